"""pyfixest's least-squares, instrumental-variable and pooled GLM results."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.specifications.formulas import effect_labels
from sktests._adapters.specifications.specification import (
    Specification,
    Translation,
    numbered,
    refusal,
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
        raise refusal(
            f"pyfixest's {name}",
            "It reads one result of feols, feglm or fepois; of several, pass "
            "fetch_model(0).",
        )
    if not hasattr(result, "_data") or result._lean or not result._store_data:
        raise refusal(
            "a pyfixest result without its data",
            "Fit it with store_data=True and lean=False.",
        )
    if getattr(result, "_offset_name", None):
        raise refusal("pyfixest's offset", "Model the rate, weighted by the exposure.")
    table, stages = numbered(result._data), result._model_spec

    def matrix(spec: Any) -> Any:
        return pd.DataFrame(spec.get_model_matrix(table, context=_context(result)))

    y, X = matrix(stages.second_stage.lhs).iloc[:, 0], matrix(stages.second_stage.rhs)
    endogenous, instruments = [], None
    if result._is_iv:
        endogenous = list(matrix(stages.first_stage.lhs))
        X = X.assign(**matrix(stages.first_stage.lhs))
        instruments = matrix(stages.first_stage.rhs)
        instruments = instruments.drop(columns=[*X, "Intercept"], errors="ignore")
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


def _context(result: Any) -> dict[str, Any]:
    """pyfixest's own transformations, and the caller's."""
    from pyfixest.estimation.formula.factor_interaction import factor_interaction

    return {"i": factor_interaction, **result._context}
