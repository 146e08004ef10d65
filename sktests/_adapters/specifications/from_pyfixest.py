"""pyfixest's least-squares, instrumental-variable and pooled GLM results."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.specifications.formulas import effect_labels
from sktests._adapters.specifications.specification import (
    Specification,
    Translation,
    numbered,
    untranslatable,
)

_CLASSES = {
    "Feols": "linear",
    "Feiv": "linear",
    "Fegaussian": "linear",
    "Felogit": "logit",
    "Feprobit": "probit",
    "Fepois": "poisson",
}
_COVARIANCES = {"iid": "classical", "DK": "driscoll-kraay"}


def translate(result: Any) -> Translation:
    name = type(result).__name__
    if name not in _CLASSES:
        raise untranslatable(
            f"pyfixest's {name}",
            "It reads one result of feols, feglm or fepois; of several, pass "
            "fetch_model(0).",
        )
    if not hasattr(result, "_data") or result._lean or not result._store_data:
        raise untranslatable(
            "a pyfixest result without its data",
            "Fit it with store_data=True and lean=False.",
        )
    if getattr(result, "_offset_name", None):
        raise untranslatable(
            "pyfixest's offset", "Model the rate, weighted by the exposure."
        )
    table = numbered(result._data)
    y, X, endogenous, instruments = _design(result, table)
    effects = effect_labels(result._fixef, table) if result._has_fixef else ()
    is_used = np.zeros(len(table) + len(result._na_index), dtype=bool)
    is_used[np.setdiff1d(np.arange(len(is_used)), list(result._na_index))[: len(y)]] = 1
    clusters = result._clustervar if result._is_clustered else ()
    is_counted = result._has_weights and result._weights_type == "fweights"
    return Translation(
        Specification.of(
            y,
            X,
            family=_CLASSES[name],
            effects=effects,
            endogenous=tuple(endogenous),
            instruments=instruments,
        ),
        result.coef(),
        is_used,
        table,
        None,
        table[result._weights_name] if result._has_weights else None,
        effect_labels("+".join(clusters), table) if clusters else (),
        "clustered"
        if clusters
        else _COVARIANCES.get(result._vcov_type_detail, "robust"),
        ("The frequency weights were taken as analytic weights.",) * is_counted,
    )


def _design(result: Any, table: Any) -> tuple[Any, Any, list[str], Any]:
    """y, X, the endogenous columns and the excluded instruments, before demeaning."""
    from pyfixest.estimation.formula.model_matrix import create_model_matrix

    found = create_model_matrix(
        result.FixestFormula,
        table.copy(),
        drop_intercept=result._drop_intercept,
        context=result._context,
    )
    y, X = pd.DataFrame(found.dependent).iloc[:, 0], pd.DataFrame(found.independent)
    X = X[[name for name in X if name in result._coefnames]]  # less collinear ones
    if not result._is_iv:
        return y, X, [], None
    instruments = pd.DataFrame(found.instruments).drop(columns=list(X), errors="ignore")
    return y, X, list(found.endogenous), numbered(instruments)
