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
    refusal,
)
from sktests._data.arguments import Arguments
from sktests._data.categories import are_alike
from sktests._data.frames import columns_of
from sktests._data.tables import is_numeric
from sktests._errors import listing
from sktests._model.capabilities import Linear
from sktests._workflow.advice import LEAST_SQUARES
from sktests._workflow.diagnosis.assembling import study_of
from sktests._workflow.diagnosis.labels import Labels
from sktests._workflow.diagnosis.reading import as_frame, with_index_levels
from sktests._workflow.diagnosis.study import Study

_AGREEMENT = 0.02  # standard errors
_OTHER_COMPONENTS = 0.5  # what other estimates of the two variances can account for


def from_result(result: Any, data: Any, given: dict[str, Any]) -> Study:
    if given["weights"] is not None:
        raise ValueError(
            "A fitted result brings its own weights. Leave weights at None."
        )
    found = translate(result)
    table, index = with_index_levels(found.table.rename(columns=str)), found.index
    if data is not None:
        frame = _used_rows(as_frame(data), found, "data")
        more = with_index_levels(frame)
        _require_same_rows(more, table, found.specification.y)
        table = table.assign(**more)
        index = frame.index if frame.index.nlevels == 2 else index
    lookup = Arguments(table, None)
    aligned = {
        name: value
        if value is None or lookup.refers(value)
        else [
            numbered(_used_rows(c, found, name, value)) for c in columns_of(value, name)
        ]
        for name, value in given.items()
    }
    labels = replace(Labels.read(aligned, lookup), weights=_named(found.weights))
    labels, covariance = _with_clusters(labels, found, index)
    study = study_of(found.specification, labels)
    study = replace(
        study,
        covariance=covariance,
        n_dropped=study.n_dropped + int(np.count_nonzero(~found.is_used)),
        notes=(*study.notes, *found.notes),
    )
    if study.own_covariance != "clustered" and study.traits.kind not in LEAST_SQUARES:
        raise refusal(
            f"{covariance} errors for this model", "Fit it with clustered ones."
        )
    _require_agreement(study, found.slopes, library_of(result))
    return study


def _named(weights: Any) -> Any:
    is_named = weights is None or isinstance(weights.name, str)
    return weights if is_named else weights.rename("weights")


def _used_rows(values: Any, found: Translation, name: str, given: Any = None) -> Any:
    """Those that the fit used: by their pandas labels if they have any, or by place."""
    index, is_used = found.index, found.is_used
    has_labels = given is None or isinstance(given, pd.Series | pd.DataFrame)
    if has_labels and index is not None and values.index.is_unique:
        places = values.index.get_indexer(index)
        if values.index.nlevels == index.nlevels and (places >= 0).all():
            return values.iloc[places]
    if len(values) in (len(is_used), is_used.sum()):
        return values[is_used] if len(values) == len(is_used) else values
    raise ValueError(
        f"{name} has {len(values):,} rows, but the model was given {len(is_used):,} "
        f"and used {is_used.sum():,}. Pass the rows that it was fitted to."
    )


def _require_same_rows(given: Any, own: Any, y: Any) -> None:
    own = own if y.name in own else own.assign(**{str(y.name): y})
    for name in own.columns.intersection(given.columns):
        if is_numeric(own[name]) and is_numeric(given[name]):
            a, b = (t[name].to_numpy(float, na_value=np.nan) for t in (own, given))
            if not np.allclose(a, b, equal_nan=True):
                raise ValueError(
                    f"The column {name!r} of data is not what the model was fitted to. "
                    "Pass the same frame, with its rows in the same order."
                )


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
        raise refusal(
            "clusters by period alone" if not units else "clusters in several ways",
            "If one of two ways is by period, name it with time=. Otherwise pass "
            "clusters= that hold whole groups.",
        )
    covariance = "two-way" if len(own) > 1 else "clustered"
    return replace(labels, clusters=units[0]).completed(index, effects), covariance


def _require_agreement(study: Study, theirs: Any, library: str) -> None:
    table, linear = study.table[0], study.model.get(Linear)
    theirs = theirs.rename(index=str)
    if linear is not None:  # collinear columns can share their slopes in many ways
        basis = linear.regressors
        slopes = theirs.reindex(basis.names).fillna(0.0).to_numpy()
        theirs = pd.Series(basis.transform @ basis.loadings @ slopes, basis.names)
    names = table.index.intersection(study.X.columns).intersection(theirs.index)
    gaps = (theirs[names] - table["coef"][names]).abs() / table["std_error"][names]
    most = _OTHER_COMPONENTS if study.traits.kind is Kind.RANDOM else _AGREEMENT
    if (gaps > most).any():
        name = gaps.idxmax()
        raise refusal(
            f"this {library} result: refitted as {study.estimator!r}, it gives "
            f"{listing([name])} the slope {table['coef'][name]:.6g} and not "
            f"{theirs[name]:.6g}",
            "Check that the fit converged, and has no penalty, constraint or collinear "
            "columns; or pass its formula.",
        )
