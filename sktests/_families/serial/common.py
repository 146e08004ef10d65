"""What the tests of serial correlation share."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._errors import InfeasibleTestError
from sktests._linalg import Array, ratio
from sktests._panel.panel import Panel

NULL = (
    "Apart from a shared group effect, the errors of a group are uncorrelated with "
    "one another."
)
ADVICE = (
    "Cluster the standard errors by group; if the dependence matters in itself, add "
    "period effects or a lagged outcome."
)
_MOST_PERIODS_TABULATED = 500


def require_rows(panel: Panel, needed: int, remedy: str = "") -> None:
    """Refuse a panel whose longest group is too short."""
    if panel.sizes.max() < needed:
        raise InfeasibleTestError(
            f"The test needs groups with residuals in at least {needed} periods, but "
            f"the longest has {panel.sizes.max()}. {remedy or 'Use a longer panel.'}"
        )


def covariance_details(panel: Panel, residuals: Array) -> dict[str, Any]:
    """The mean product of the residuals of each pair of periods, if they are few."""
    if panel.n_periods > _MOST_PERIODS_TABULATED:
        return {}
    wide = panel.wide(residuals)
    covariance = ratio(wide @ wide.T, pair_counts(panel), otherwise=np.nan)
    labels = panel.period_labels
    return {"residual_covariance": pd.DataFrame(covariance, labels, labels)}


def pair_counts(panel: Panel) -> Array:
    """How many groups are observed in each pair of periods."""
    if panel.is_balanced:
        return np.full((panel.n_periods, panel.n_periods), float(panel.n_groups))
    observed = panel.observed.astype(float)
    return observed @ observed.T
