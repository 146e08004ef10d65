"""Calls to other libraries' estimators: on copies, and with the labels they ask for."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from sktests._linalg import Array
from sktests._panel.frames import private_copy, take_rows
from sktests._panel.sample import Sample


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a sample, by their input positions; None is all of them."""

    sample: Sample
    positions: Array | None = None

    def table(self) -> Any:
        """A copy of X, which the estimator may overwrite."""
        X = self.sample.X
        return private_copy(X) if self.positions is None else self._of(X)

    def fit(self, estimator: Any, method: str = "fit", X: Any = None) -> Any:
        """Call ``fit`` or ``fit_transform`` on an estimator that is ours to change."""
        _request_groups(estimator)
        return self.call(estimator, method, X, self._of(self.sample.y).copy())

    def call(self, estimator: Any, method: str, X: Any = None, *more: Any) -> Any:
        """Call a method on ``X``, by default :meth:`table`."""
        X = self.table() if X is None else X
        try:
            wanted, routed = self._requested(estimator, method), True
        except NotImplementedError:  # a search over AdaBoost, say, cannot route
            splitter = get_routing_for_object(getattr(estimator, "cv", None))
            wanted = splitter.consumes("split", self._offered if more else [])
            routed = False
        labels = {name: self._of(self._labels(name)) for name in wanted}
        routing = config_context(enable_metadata_routing=True)  # for this thread alone
        with routing if wanted and routed else nullcontext():
            return getattr(estimator, method)(X, *more, **labels)

    @property
    def _offered(self) -> list[str]:
        sample = self.sample
        given = {
            "groups": sample.has_groups,
            "time": sample.panel.timed,
            "instruments": sample.instruments is not None,
        }
        return [name for name, is_given in given.items() if is_given]

    def _requested(self, estimator: Any, method: str) -> set[str]:
        with config_context(enable_metadata_routing=True):
            return get_routing_for_object(estimator).consumes(method, self._offered)

    def _labels(self, name: str) -> Any:
        panel = self.sample.panel
        if name == "instruments":
            return self.sample.instruments
        if name == "time":
            times = panel.period_labels[panel.unsort(panel.period)]
            return times.array if times.dtype == "category" else np.asarray(times)
        if isinstance(panel.group_labels, pd.MultiIndex):
            return panel.unsort(panel.group)
        return np.asarray(panel.group_labels)[panel.unsort(panel.group)]

    def _of(self, values: Any) -> Any:
        return values if self.positions is None else take_rows(values, self.positions)


def parts_of(estimator: Any) -> Iterator[Any]:
    """The estimator and all those inside it, apart from frozen ones."""
    inside = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
    for part in estimator, *inside:
        if hasattr(part, "fit") and not isinstance(part, FrozenEstimator | type):
            yield part


def _request_groups(estimator: Any) -> None:
    """Take a ``groups`` argument of ``fit`` as a request, unless it was declined."""
    for part in parts_of(estimator):
        if not hasattr(part, "set_fit_request") or hasattr(part, "cv"):
            continue
        try:
            request = part.get_metadata_routing()
        except NotImplementedError:
            continue
        if (
            isinstance(request, MetadataRequest)
            and request.fit.requests.get("groups", False) is None
            and "groups" not in request.transform.requests
        ):
            with config_context(enable_metadata_routing=True):
                part.set_fit_request(groups=True)
