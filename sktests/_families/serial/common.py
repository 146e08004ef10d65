"""What the tests of serial correlation share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.gaps import gap_remedy
from sktests._data.panel import Panel
from sktests._effect_sizes.correlations import autoregression
from sktests._errors import InfeasibleTestError
from sktests._families.base import SpecTest
from sktests._inference.effect import Measurement
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model

NULL = (
    "Apart from a shared group effect, the errors of a group are uncorrelated with "
    "one another."
)
NULL_WITH_CONSTANT_VARIANCE = (
    "Apart from a shared group effect, the errors of a group are uncorrelated and have "
    "the same variance in every period."
)
_MOST_PERIODS_TABULATED = 500


def require_rows(panel: Panel, needed: int, remedy: str = "") -> None:
    """Refuse a panel whose longest group is too short."""
    if panel.census.longest < needed:
        raise InfeasibleTestError(
            f"The test needs groups with residuals in at least {needed} periods, but "
            f"the longest has {panel.census.longest}. {remedy or 'Use a longer panel.'}"
        )


def earlier_rows(panel: Panel, lag: int, usable: Array) -> Array:
    """Each usable row's usable row ``lag`` steps before, or -1."""
    earlier = panel.lagged_rows(lag)
    return np.where(usable & usable[earlier], earlier, -1)


def require_pairs(panel: Panel, earlier: Array, needed: int) -> None:
    """Refuse a panel in which no row has an earlier one."""
    require_rows(panel, needed)
    if overall.all(earlier < 0):
        raise InfeasibleTestError(
            f"The test needs a group with {needed} adjacent periods, and gaps leave "
            f"none of the {panel.census.n_groups:,} with enough. {gap_remedy(panel)}"
        )


def lagged(series: Array, earlier: Array) -> Array:
    """A series at the rows from :func:`earlier_rows`, and zero where there is none."""
    return series.take(earlier, axis=-1) * (earlier >= 0)


def periods_in_use(panel: Panel) -> Array:
    """Which periods hold a row of a group of two or more."""
    lone = panel.period[panel.starts[:-1][panel.sizes == 1]]
    return panel.period_sizes > overall.add(
        np.bincount(lone, minlength=panel.n_periods)
    )


def covariance_details(panel: Panel, residuals: Array) -> dict[str, Any]:
    """The mean product of the residuals of each pair of periods, if they are few."""
    if panel.n_periods > _MOST_PERIODS_TABULATED:
        return {}
    wide = panel.wide(residuals)
    covariance = ratio(
        *overall.add((wide @ wide.T, pair_counts(panel))), otherwise=np.nan
    )
    labels = panel.period_labels
    return {"residual_covariance": pd.DataFrame(covariance, labels, labels)}


def pair_counts(panel: Panel) -> Array:
    """How many groups are observed in each pair of periods."""
    if panel.is_balanced:
        return np.full((panel.n_periods, panel.n_periods), float(panel.n_groups))
    observed = panel.observed.astype(float)
    return observed @ observed.T


class SerialTest(SpecTest):
    """Its effect is the errors' AR(1) coefficient, and it takes several classes."""

    _fault = "serial_correlation"
    _takes_classes = True

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        return partial(autoregression, model)
