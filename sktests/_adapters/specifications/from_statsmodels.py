"""statsmodels' least-squares, GLM, logit, probit and Poisson results."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.specifications.specification import (
    Specification,
    Translation,
    label_columns,
    untranslatable,
)

_MODELS = {
    "OLS": "linear",
    "WLS": "linear",
    "Logit": "logit",
    "Probit": "probit",
    "Poisson": "poisson",
}
_FAMILIES = {
    ("Gaussian", "identity"): "linear",
    ("Binomial", "logit"): "logit",
    ("Binomial", "probit"): "probit",
    ("Poisson", "log"): "poisson",
    ("Gamma", "log"): "gamma",
}
_COVARIANCES = {
    "nonrobust": "classical",
    "cluster": "clustered",
    "hac-groupsum": "driscoll-kraay",
}


def translate(result: Any) -> Translation:
    model, data = result.model, result.model.data
    family = _family(model)
    if not hasattr(result, "cov_type") or "L1" in type(result).__name__:
        raise untranslatable("a penalised statsmodels fit", "Pass the result of fit().")
    if model.exog is None or model.endog is None:
        raise untranslatable("a result whose data were removed", "Fit it again.")
    if np.ndim(data.orig_endog) > 1 and np.shape(data.orig_endog)[1] > 1:
        raise untranslatable(
            "an outcome of several columns",
            "Give it one row a trial, and code the outcome as 0 and 1.",
        )
    y = pd.Series(np.ravel(model.endog), name=str(model.endog_names))
    X = pd.DataFrame(model.exog, columns=model.exog_names)
    weights, y, notes = _weights_and_rate(model, family, y)
    dropped = list(getattr(data, "missing_row_idx", ()))
    is_used = np.ones(len(y) + len(dropped), dtype=bool)
    is_used[dropped] = False
    index = data.row_labels
    index = index[is_used] if index is not None and len(index) > len(y) else index
    frame = getattr(data, "frame", None)
    clusters = result.cov_kwds.get("groups") if result.cov_type == "cluster" else None
    return Translation(
        Specification.of(y, X, family=family),
        pd.Series(np.asarray(result.params), model.exog_names),
        is_used,
        X if index is None else X.set_axis(index, axis=0),
        index,
        weights,
        () if clusters is None else label_columns(clusters),
        _COVARIANCES.get(result.cov_type.lower(), "robust"),
        notes,
        frame if isinstance(frame, pd.DataFrame) else None,
    )


def _family(model: Any) -> str:
    name = type(model).__name__
    if name == "GLM":
        key = type(model.family).__name__, type(model.family.link).__name__.lower()
        if key in _FAMILIES:
            return _FAMILIES[key]
        name = "GLM of the {} family with the {} link".format(*key)
    if name not in _MODELS:
        raise untranslatable(
            f"statsmodels' {name}",
            "It reads OLS, WLS, Logit, Probit and Poisson, GLMs of those kinds, and "
            "the Gamma GLM with a log link. Otherwise pass a formula: for any count, "
            "family='poisson' estimates the same mean.",
        )
    return _MODELS[name]


def _weights_and_rate(
    model: Any, family: str, y: Any
) -> tuple[Any, Any, tuple[str, ...]]:
    """A count with an exposure has the slopes of a rate that is weighted by it."""
    is_glm, notes = type(model).__name__ == "GLM", []
    weights = np.ones(len(y))
    for name in ("freq_weights", "var_weights") if is_glm else ("weights",):
        weights = weights * getattr(model, name, 1.0)
    if is_glm and np.ptp(model.freq_weights):
        notes.append("The frequency weights were taken as analytic weights.")
    # Both are kept in logs.
    shifts = [getattr(model, name, None) for name in ("offset", "exposure")]
    if np.any(shift := sum(each for each in shifts if each is not None)):
        if family != "poisson":
            raise untranslatable(
                f"the offset of a {family} model", "Make it a regressor."
            )
        y, weights = y / np.exp(shift), weights * np.exp(shift)
        notes.append("The outcome is the count's rate, weighted by its exposure.")
    return pd.Series(weights) if np.ptp(weights) else None, y, tuple(notes)
