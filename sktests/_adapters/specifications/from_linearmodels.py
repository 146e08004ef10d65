"""linearmodels' panel and instrumental-variable results."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.specifications.specification import (
    Specification,
    Translation,
    label_columns,
    numbered,
    untranslatable,
)

_PANELS = {
    "PanelOLS": "linear",
    "PooledOLS": "linear",
    "RandomEffects": "random",
    "FirstDifferenceOLS": "difference",
}
_COVARIANCES = {
    "unadjusted": "classical",
    "homoskedastic": "classical",
    "clustered": "clustered",
    "driscoll-kraay": "driscoll-kraay",
}


def translate(result: Any) -> Translation:
    name = type(result.model).__name__
    if name in _PANELS:
        return _panel(result, _PANELS[name])
    if name in ("IV2SLS", "_OLS"):
        return _instrumented(result)
    raise untranslatable(
        f"linearmodels' {name}", f"It reads IV2SLS and {', '.join(_PANELS)}."
    )


def _panel(result: Any, family: str) -> Translation:
    model = result.model
    y, X = model.dependent.dataframe.iloc[:, 0], model.exog.dataframe
    groups, time = (numbered(y.index.get_level_values(j).to_series()) for j in (0, 1))
    effects = [groups] * getattr(model, "entity_effects", False)
    effects += [time] * getattr(model, "time_effects", False)
    if getattr(model, "other_effects", False):
        effects += [numbered(c) for _, c in model._other_effect_cats.dataframe.items()]
    weights = numbered(model.weights.dataframe.iloc[:, 0])
    estimate, clusters = result._deferred_cov.__self__, ()
    covariance = _COVARIANCES.get(result._cov_type.lower(), "robust")
    if covariance == "clustered":
        labels = estimate._clusters
        if family == "difference":
            labels = _of_all_rows(labels, estimate._entity_ids, groups)
        clusters = label_columns(labels)
        if len(clusters) == 1 and clusters[0].is_unique:  # linearmodels' default
            covariance, clusters = "robust", ()
    is_used = np.ones(len(model._original_index), dtype=bool)
    if len(is_used) > len(y):
        is_used = model._original_index.isin(y.index)
    return Translation(
        Specification.of(y, X, family=family, effects=tuple(effects)),
        result.params,
        is_used,
        X,
        y.index,
        weights if weights.nunique() > 1 else None,
        clusters,
        covariance,
    )


def _of_all_rows(clusters: Any, entities: Any, groups: Any) -> Any:
    """Differencing leaves clusters for fewer rows. Those of the groups need none."""
    counts = pd.DataFrame(np.column_stack([entities, clusters]))
    if not (counts.nunique() == len(counts.drop_duplicates())).all():
        raise untranslatable(
            "clusters other than the entities after FirstDifferenceOLS",
            "Fit it without them, and pass them to diagnose as clusters.",
        )
    return groups


def _instrumented(result: Any) -> Translation:
    model = result.model
    y, weights = model.dependent.pandas.iloc[:, 0], model.weights.pandas.iloc[:, 0]
    endogenous, instruments = model.endog.pandas, model.instruments.pandas
    parts = [part for part in (model.exog.pandas, endogenous) if part.shape[1]]
    X = pd.concat(map(numbered, parts), axis=1)
    clusters = result.cov_config.get("clusters")
    return Translation(
        Specification.of(
            y,
            X,
            endogenous=tuple(map(str, endogenous.columns)),
            instruments=numbered(instruments) if instruments.shape[1] else None,
        ),
        result.params,
        np.asarray(model.notnull),
        X.set_axis(y.index, axis=0),
        y.index,
        numbered(weights) if weights.nunique() > 1 else None,
        () if clusters is None else label_columns(clusters),
        _COVARIANCES.get(result.cov_type.lower(), "robust"),
    )
