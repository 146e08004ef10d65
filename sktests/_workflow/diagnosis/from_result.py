"""Another library's fitted result as a study, whose refit must agree with it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.kinds import Kind
from sktests._adapters.specifications.results import library_of, translate
from sktests._adapters.specifications.specification import (
    Translation,
    numbered,
    untranslatable,
)
from sktests._data.arguments import Arguments
from sktests._data.categories import are_alike
from sktests._data.frames import columns_of
from sktests._errors import listing
from sktests._model.capabilities import Linear
from sktests._workflow.diagnosis.aligning import check_rows, used_rows
from sktests._workflow.diagnosis.assembling import study_of
from sktests._workflow.diagnosis.labels import Labels
from sktests._workflow.diagnosis.reading import as_frame, with_index_levels
from sktests._workflow.diagnosis.study import Study

_AGREEMENT = 0.02  # standard errors
_OTHER_COMPONENTS = 0.5  # what other estimates of the two variances can account for
_CAUSES = (
    "Check that the fit converged, and has no penalty, constraint or collinear "
    "columns; or pass its formula."
)
_BRIDGES = (
    "Differences here never bridge a period that no group has. Pass FirstDifference() "
    "as the model."
)


def from_result(result: Any, data: Any, given: dict[str, Any]) -> Study:
    if given["weights"] is not None:
        raise ValueError(
            "A fitted result brings its own weights. Leave weights at None."
        )
    found = translate(result)
    table, index = with_index_levels(found.table.rename(columns=str)), found.index
    notes, data = found.notes, found.frame if data is None else data
    if data is not None:
        frame = used_rows(as_frame(data), found, "data")
        more = with_index_levels(frame)
        notes += check_rows(more, found.specification)
        table = more.join(table.drop(columns=more.columns, errors="ignore"))
        index = frame.index if frame.index.nlevels == 2 else index
    lookup = Arguments(table, None)
    aligned = {
        name: _aligned(value, name, found) if _is_values(value, lookup) else value
        for name, value in given.items()
    }
    labels = replace(Labels.read(aligned, lookup), weights=_named(found.weights))
    labels, covariance = _with_clusters(labels, found, index)
    study = study_of(found.specification, labels)
    study = replace(
        study.with_covariance(covariance),
        n_dropped=study.n_dropped + int(np.count_nonzero(~found.is_used)),
        notes=(*study.notes, *notes),
    )
    _require_agreement(study, found, library_of(result))
    return study


def _is_values(given: Any, lookup: Arguments) -> bool:
    return given is not None and not lookup.refers(given)


def _aligned(given: Any, name: str, found: Translation) -> list[Any]:
    by_label = isinstance(given, pd.Series | pd.DataFrame)
    columns = columns_of(given, name)
    return [numbered(used_rows(each, found, name, by_label)) for each in columns]


def _named(weights: Any) -> Any:
    is_named = weights is None or isinstance(weights.name, str)
    return weights if is_named else weights.rename("weights")


def _with_clusters(
    labels: Labels, found: Translation, index: Any
) -> tuple[Labels, str]:
    """The fit's own clusters, unless others were given; and its kind of covariance."""
    own, effects = found.clusters, found.specification.effects
    if index is not None and index.nlevels == 2:
        effects = ()  # a panel's index says what its groups are
    if labels.clusters is not None or not own:
        return labels.completed(index, effects), found.covariance
    time = replace(labels, clusters=own[0]).completed(index, effects).time
    units = [each for each in own if not are_alike(each, time)]
    if len(units) != 1:
        raise untranslatable(
            "clusters by period alone" if not units else "clusters in several ways",
            "If one of two ways is by period, name it with time=. Otherwise pass "
            "clusters= that hold whole groups.",
        )
    covariance = "two-way" if len(own) > 1 else "clustered"
    return replace(labels, clusters=units[0]).completed(index, effects), covariance


def _require_agreement(study: Study, found: Translation, library: str) -> None:
    table, linear = study.table[0], study.model.get(Linear)
    theirs = found.slopes.rename(index=str)
    names = table.index.intersection(study.X.columns).intersection(theirs.index)
    if linear is not None:  # collinear columns can share their slopes in many ways
        basis = linear.regressors
        slopes = theirs.reindex(basis.names).fillna(0.0).to_numpy()
        theirs = pd.Series(basis.transform @ basis.loadings @ slopes, basis.names)
    gaps = (theirs[names] - table["coef"][names]).abs() / table["std_error"][names]
    most = _OTHER_COMPONENTS if study.traits.kind is Kind.RANDOM else _AGREEMENT
    if (gaps > most).any():
        name = gaps.idxmax()
        raise untranslatable(
            f"this {library} result: refitted as {study.estimator!r}, it gives "
            f"{listing([name])} the slope {table['coef'][name]:.6g} and not "
            f"{theirs[name]:.6g}",
            _BRIDGES if found.specification.family == "difference" else _CAUSES,
        )
