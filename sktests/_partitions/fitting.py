"""An estimator or a test whose ``fit`` takes a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sklearn.base import clone

from sktests._partitions.arguments import ColumnNames, not_on_dask
from sktests._partitions.passes import Remote


class Partitionable:
    """The workers fit clones. The client keeps what is small, and asks for more."""

    _runs_on_dask = False
    _on_dask: "OnDask | None" = None

    def _require_partitionable(self) -> None:
        """Refuse, without reading a row, what needs all the rows in one place."""
        if not self._runs_on_dask:
            raise not_on_dask(type(self).__name__)

    def _let_go(self) -> None:
        """Drop whatever is the size of the rows or of the groups."""

    def _attach(self, remote: Remote, given: dict[str, Any]) -> None:
        self._on_dask = OnDask(remote, given)

    def _fit_dask(self, frame: Any, **given: Any) -> Any:
        self._require_partitionable()
        remote = Remote(ColumnNames.of(frame, **given).arranged())
        fitted = OnDask(remote, given).ask(self, _fitted_state)
        vars(self).update(fitted)
        self._attach(remote, given)
        return self


@dataclass(frozen=True)
class OnDask:
    """The frame and the other arguments of a fit."""

    remote: Remote
    given: dict[str, Any]

    def ask(self, estimator: Any, question: Callable[[Any], Any]) -> Any:
        """``question(fitted)``, of a clone that the workers fit."""
        return self.remote.run(partial(_answer, clone(estimator), self.given, question))


def _answer(
    estimator: Any, given: dict[str, Any], question: Callable[[Any], Any], rows: Any
) -> Any:
    return question(clone(estimator).fit(rows, **given))


def _fitted_state(fitted: Any) -> dict[str, Any]:
    fitted._let_go()
    options = fitted.get_params(deep=False)
    return {name: value for name, value in vars(fitted).items() if name not in options}
