"""How each partition of a Dask frame reads a diagnosis's model."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sktests._adapters.adapt import require_partitionable
from sktests._adapters.specifications.formulas import Formula, effect_columns
from sktests._partitions.arguments import ColumnNames, not_on_dask
from sktests._partitions.passes import Remote
from sktests._workflow.diagnosis.changes import Change, together
from sktests._workflow.diagnosis.labels import NO_GROUPS, looks_like_time
from sktests._workflow.diagnosis.request import Request
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.verdicts import Settings

# Beside NumPy's ufuncs, these give a row's value from that row, or from its group.
_BY_ROW = {"I", "C", "Q", "lag", "lead", "diff", "abs", "exp10", "where", "clip"}
_BY_ROW |= {"astype", "isin", "isna", "notna", "fillna", "between", "treatment"}
_BY_ROW |= {"Treatment"}


@dataclass(frozen=True)
class RemoteStudy:
    """The user's request, and the remedies that were made since."""

    remote: Remote
    request: Request
    settings: Settings
    remedies: tuple[dict[str, Change], ...] = ()

    @classmethod
    def of(cls, frame: Any, request: Request, settings: Settings) -> "RemoteStudy":
        """Refuse what cannot run, and then bring each cluster's rows together."""
        for test in filter(None, (settings.tests or {}).values()):
            test._check_options()
            test._require_partitionable()
        given, effects = dict(request.given), []
        if isinstance(request.model, str):
            formula = Formula.read(request.model)
            _require_rowwise(formula)
            request = replace(request, context=_constants(formula, request.context))
            effects = effect_columns(formula.effects) if formula.effects else []
        else:
            require_partitionable(request.model)
        of_effects = [name for effect in effects for name in effect] or None
        named = ColumnNames.of(frame, y=request.y, effects=of_effects, **given)
        if given["groups"] is None:
            given["groups"] = _default_groups(named, effects)
        rows = ColumnNames(named.frame, given).arranged()
        return cls(Remote(rows), replace(request, given=given), settings)

    def with_remedies(self, changes: dict[str, Change]) -> "RemoteStudy":
        return replace(self, remedies=(*self.remedies, changes))

    def program(self, question: Callable[[Study], Any]) -> Callable[[Any], Any]:
        """What a partition runs. It holds nothing of the frame."""
        return _Program(self.request, self.remedies, question)


@dataclass(frozen=True)
class _Program:
    request: Request
    remedies: tuple[dict[str, Change], ...]
    question: Callable[[Study], Any]

    def __call__(self, rows: Any) -> Any:
        study = self.request.study(rows)
        for changes in self.remedies:
            study = together(changes, study)[0]
        return self.question(study)


def _default_groups(named: ColumnNames, effects: list[list[str]]) -> list[str]:
    """As in memory: the first effect that is not time, or else the clusters."""
    clusters = named.columns("clusters")
    effects = [each for each in effects if each != named.columns("time")]
    if effects and clusters in effects and looks_like_time(named.frame[effects[0][0]]):
        return clusters
    if not (effects or clusters):
        raise ValueError(NO_GROUPS)
    return effects[0] if effects else clusters


def _require_rowwise(formula: Formula) -> None:
    """Refuse a term that each partition would centre, scale or cut in its own way."""
    remedy = "Compute that column with Dask, and name it in the formula."
    text = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "name", " + ".join(formula.evaluated))
    for name in re.findall(r"(\w+)\s*\(", text):
        if name not in _BY_ROW and not isinstance(getattr(np, name, None), np.ufunc):
            raise not_on_dask(f"A formula that calls {name}()", remedy)
    if found := re.search(
        r"[\w)]\[|\.(size|shape|index)\b|\bC\((?!\s*\w+\s*[,)])", text
    ):
        raise not_on_dask(f"A formula with {text[found.start() :][:20]!r}", remedy)


def _constants(formula: Formula, context: Mapping[str, Any]) -> dict[str, Any]:
    """Of the caller's names, only those of numbers and text go to the workers."""
    return {
        name: value
        for name, value in context.items()
        if isinstance(value, Real | str) and formula.mentions(name)
    }
