"""When the laws of Sin's statistic cannot be trusted."""

import numpy as np

from sktests._families.assumptions import UNEVEN, Variances, about_period_means
from sktests._families.cross_section.dependence import Dependence
from sktests._families.cross_section.sin_statistic import SinStatistic
from sktests._inference.doubts import Doubt, doubt
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model

_LARGE = 30
_FAR = 10  # standard deviations, which even one squared normal exceeds only rarely


def error_doubts(
    model: Model,
    statistic: SinStatistic,
    value: float,
    dependence: Dependence,
    is_matched: bool,
) -> tuple[Doubt, ...]:
    """Uneven sets widen the law; heavy tails average out in large ones."""
    panel, sets = model.panel, statistic.projection.sets
    # What the test looks for must not count as variance. And no verdict is lost to a
    # flaw that could not give so large a statistic.
    if sets.by_period:
        errors = about_period_means(model.errors(), panel)
        variances = Variances.of(errors, panel, model.removed.groups)
        widening = variances.by_period
        reach = _FAR * np.sqrt(sets.count * widening)  # all periods move as one
    else:
        demeaned = panel.census.n_obs >= 2 * panel.census.n_groups
        errors = panel.demean(model.errors()) if demeaned else model.errors()
        variances = Variances.of(errors, panel, demeaned)
        widening = variances.by_group
        # Groups that differ in their periods differ in those periods' effects.
        shift = dependence.shared * sets.largest * np.sqrt(sets.count / 2)
        reach = _FAR * np.sqrt(widening) + shift
    is_thin = sets.n_rows < 100 * variances.kurtosis * sets.count
    is_wrong = widening > 1.7 and not is_matched and statistic.variance != "robust"
    return dependence.doubts(value < reach) + doubt(
        UNEVEN,
        slight=widening > 1.05 or (is_thin and variances.has_heavy_tails),
        rough=is_wrong,
        fails=is_wrong and value < reach,
    )


def law_doubts(model: Model, statistic: SinStatistic, regime: str) -> tuple[Doubt, ...]:
    sets, panel = statistic.projection.sets, model.panel
    if statistic.limit == "exact":
        own = model.get(Refittable)
        return doubt(
            "its law is derived for least squares, and is only approximate after this "
            "estimator",
            rough=not (own and model.projection is own.solver),
        )
    needed = {"sets": sets.count, "members": sets.n_rows / sets.count}
    count = needed.get(statistic.limit, min(needed.values()))
    return doubt(
        f"regime={regime!r} is a large-sample limit, and {panel.census.n_groups:,} "
        f"groups by {panel.n_periods:,} periods is small for it (regime='auto' is not)",
        slight=count < 10 * _LARGE,
        rough=count < _LARGE,
        fails=count < 10,
    )
