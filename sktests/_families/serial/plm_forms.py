"""Wooldridge's regressions of a residual on its lag, as plm runs them."""

import numpy as np

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError
from sktests._families.pivoting import backed_by, unconfirmed
from sktests._inference.laws import fisher
from sktests._inference.outcome import Outcome
from sktests._inference.reducer import moment_weights
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model
from sktests._solvers.transformations import Differencing


def as_in_plm(
    model: Model, null_slope: float, pivot: Outcome
) -> tuple[Outcome, float, float]:
    """The outcome, the slope and its null value. Both regressions have a constant."""
    panel, differencing = model.panel, Differencing(model.panel)
    if (refittable := model.get(Refittable)) is None:
        raise InfeasibleTestError(
            "compat='plm' needs strictly exogenous regressors. Use compat=None."
        )
    follows, residuals = differencing.has_previous, model.levels()
    is_within = bool(null_slope) and not model.removed.levels
    if is_within:
        series, null_slope = model.deviations(), -1 / (panel.n_periods - 1)
    else:
        if model.removed.levels and not model.removed.periods:
            # plm's fit in differences has a constant, which is a trend in levels.
            trend = 1.0 * panel.steps[panel.period]
            left = refittable.solver.refit(trend[None].copy())[0]
            weighed = differencing.weigh(left)
            length, along, count = overall.add(
                (weighed @ left, weighed @ residuals, len(differencing.rows))
            )
            if length > 1e-10 * count:
                residuals = residuals - left * along / length
        series = differencing.differences(residuals)
        follows = follows & np.roll(follows, 1)
    slope, variance = _on_its_lag(series, follows, model)
    statistic = float(ratio((slope - null_slope) ** 2, variance, np.nan))
    law, doubts = fisher(1, max(overall.count(follows) - 2, 1)), pivot.doubts
    if is_within and not panel.census.is_balanced:
        cause = "plm's null slope is that of a balanced panel"
        doubts += unconfirmed(cause, pivot, statistic, law)
    return backed_by(pivot, statistic, law, doubts), slope, null_slope


def _on_its_lag(series: Array, usable: Array, model: Model) -> tuple[float, float]:
    """The slope, and its clustered variance with no small-sample factor."""
    panel, by_group = model.panel, moment_weights(model.panel)
    weights = usable * (1.0 if by_group is None else panel.expand(by_group))
    both = np.array([series, np.roll(series, 1)])
    y, x = both - (overall.add(both @ weights) / overall.sum(weights))[:, None]
    moves = ratio(weights * x, overall.add(weights @ x**2))
    slope = float(overall.add(moves @ y))
    shares = panel.cluster_sums(panel.total(moves * (y - slope * x)))
    return slope, float(overall.add(shares @ shares))
