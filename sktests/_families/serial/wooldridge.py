"""The Wooldridge-Drukker test of first-order serial correlation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._effect_sizes.correlations import autoregression, correlation_of_changes
from sktests._errors import check_choice
from sktests._estimators.static.effects import FirstDifference
from sktests._families.applicability import COVERED, few_clusters, unless
from sktests._families.autoregression import Autoregression, FlippedInnovations
from sktests._families.base import TimeUse
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test, redrawn
from sktests._families.serial import common
from sktests._families.serial.constant_variance import constant_variance_test
from sktests._families.serial.plm_forms import as_in_plm
from sktests._inference.draws import Randomiser
from sktests._inference.effect import Measurement
from sktests._inference.laws import fisher
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model
from sktests._solvers.design import Design
from sktests._solvers.transformations import Differencing


class WooldridgeTest(common.SerialTest):
    r"""Test for first-order serial correlation, as Stata's ``xtserial`` does.

    If the errors are uncorrelated and have a constant variance, regressing their
    first difference on its lag gives a slope of -1/2. A variance that changes over
    time also makes the test reject; ``PortmanteauTest`` allows that. Lags follow the
    calendar, and some groups need three adjacent periods.

    Parameters
    ----------
    estimator : estimator, default=FirstDifference()
    null : {"levels", "differences"}
        Which errors are uncorrelated. ``"differences"`` is a random walk, for which the
        slope is 0 and first differences are the efficient estimator.
    compat : {None, "plm"}
        ``"plm"`` gives the statistic of ``pwfdtest``, whose fit and regression have
        constants. With ``FixedEffects()`` and ``null="levels"`` it gives that of
        ``pwartest``, which regresses the within residual on its lag. Unlike plm, it
        takes no lag across a gap.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`\Delta u_{it}` the change in group i's residual,

    .. math::

        F = \frac{(\hat\rho + 1/2)^2}{\widehat{\mathrm{var}}(\hat\rho)}, \qquad
        \hat\rho = \frac{\sum \Delta u_{it} \Delta u_{i,t-1}}{\sum \Delta u_{i,t-1}^2}.

    The variance is clustered, and the law is F(1, C - 1) for C clusters.

    References
    ----------
    Drukker, D. M. (2003). Testing for serial correlation in linear panel-data models.
    Stata Journal 3, 168-177. :doi:`10.1177/1536867X0300300206`

    Examples
    --------
    >>> from sktests import WooldridgeTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> WooldridgeTest().fit(wages.data, wages.target, wages.groups).test().df
    (1, 544)
    """

    _name = "Serial correlation test (Wooldridge-Drukker)"
    _null = common.NULL_WITH_CONSTANT_VARIANCE
    _default_estimator = FirstDifference
    _time = TimeUse.LAGS

    def __init__(
        self, estimator: Any = None, *, null: str = "levels", compat: str | None = None
    ) -> None:
        self.estimator = estimator
        self.null = null
        self.compat = compat

    def _check_options(self) -> None:
        check_choice("null", self.null, ["levels", "differences"])
        check_choice("compat", self.compat, [None, "plm"])

    def _null_hypothesis(self) -> str:
        walk = "The changes in a group's errors are uncorrelated, as in a random walk."
        return self._null if self.null == "levels" else walk

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        is_differenced = model.removed.levels and model.get(Refittable)
        return unless(is_differenced, COVERED) or few_clusters(model)

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        is_walk = self.null == "differences"
        return partial(correlation_of_changes if is_walk else autoregression, model)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, earlier = model.panel, _NormalEquation(model.panel.whole).earlier
        common.require_pairs(panel, earlier, 3)
        model.require_variation_within_groups()
        null = -0.5 if self.null == "levels" else 0.0
        recipe = _ClusteredF(
            partial(_NormalEquation, slope=null),
            model.design,
            takes_part=panel.total(1.0 * (earlier >= 0)) > 0,
            centre=True,
            n_tested=1,
            corrected=model.get(Refittable) is None,
        )
        test = constant_variance_test if null else _random_walk_test
        form, outcome = test(model, recipe, "Add groups.")
        slope = form.total[0] / form.total[1] + null
        outcome = replace(outcome, law=fisher(1, form.n_clusters - 1))
        if self.compat:
            outcome, slope, null = as_in_plm(model, null, outcome)
        table = pd.DataFrame({"estimate": [slope], "null": [null]}, index=["slope"])
        return replace(outcome, details={"slope": table})


def _random_walk_test(
    model: Model, recipe: MomentStatistic, remedy: str
) -> tuple[QuadraticForm, Outcome]:
    form, outcome = moment_test(model, recipe, draw=None, remedy=remedy)
    if (refittable := model.get(Refittable)) is None:
        return form, outcome
    panel, residuals = model.panel, model.levels()
    walks = FlippedInnovations(
        residuals, Autoregression(panel, 1.0), Randomiser(panel, residuals)
    )
    rows = Scheme(redrawn(recipe, walks, refittable.solver, len(form.total)))
    return form, replace(outcome, schemes={"rows": rows, **outcome.schemes})


@dataclass(frozen=True, eq=False)
class _NormalEquation(Moments):
    """The normal equation at the null slope, and the regressor's squares."""

    slope: float = -0.5

    @cached_property
    def differencing(self) -> Differencing:
        return Differencing(self.panel)

    @cached_property
    def earlier(self) -> Array:
        return common.earlier_rows(self.panel, 1, self.differencing.has_previous)

    def __call__(self, residuals: Array) -> Array:
        change = self.differencing.differences(residuals)
        before = common.lagged(change, self.earlier)
        products = before * (change - self.slope * before), before**2
        return np.stack([self.panel.total(each) for each in products], axis=-2)

    def jacobian(self, residuals: Array, design: Design) -> Array:
        """The squares only scale the equation, so they need no correction."""
        return super().jacobian(residuals, design) * [[1.0], [0.0]]


class _ClusteredF(MomentStatistic):
    """The Wald statistic: its variance is taken at the estimated slope."""

    def value(self, form: QuadraticForm) -> Array:
        excess, v = form.total[..., 0] / form.total[..., 1], form.variance
        variance = v[..., 0, 0] - 2 * excess * v[..., 0, 1] + excess**2 * v[..., 1, 1]
        return ratio(form.total[..., 0] ** 2, variance, np.nan) * (
            1 - 1 / form.n_clusters
        )
