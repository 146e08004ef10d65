"""Arellano's test of whether the first observation is exogenous."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._errors import check_flags
from sktests._estimators.dynamic.three_stage import DynamicThreeStage
from sktests._families.base import SpecTest, TimeUse
from sktests._families.block_moments import Moments
from sktests._families.covariance.products import PeriodErrors
from sktests._families.moments import MomentStatistic, cluster_signs, moment_test
from sktests._inference.draws import Pivoted, Randomiser
from sktests._inference.outcome import Outcome
from sktests._linalg import Array
from sktests._model.capabilities import FirstPeriod
from sktests._model.protocol import Model
from sktests._solvers.reduced_form import ReducedForm


class InitialConditionTest(SpecTest):
    """Test whether a dynamic model may treat its first outcome as exogenous.

    The null is that the first period's error is uncorrelated with all later errors.
    Group effects or serial correlation break it; in differences it fails even under
    white noise. A rejection says that least squares on the lagged outcome is biased.

    Parameters
    ----------
    estimator : DynamicThreeStage, default=DynamicThreeStage()
    center : bool, default=False
        Centre the variance, as published. That rejects too often with few groups.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`v_i` the residual of group i's first outcome on all periods' regressors,
    and :math:`u_{it}` its later residuals, the moments are :math:`m_{it} = v_i u_{it}`.
    The statistic is their chi-square form, as in :class:`PortmanteauTest`, with one
    degree of freedom for each later period.

    References
    ----------
    Arellano, M. (1990). Testing for autocorrelation in dynamic random effects models.
    Review of Economic Studies 57, 127-134.

    Examples
    --------
    >>> from sktests import InitialConditionTest
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> X = men[["married", "union"]]
    >>> InitialConditionTest().fit(X, men["lwage"], men["nr"], men["year"]).test().df
    7
    """

    _name = "Initial condition test (Arellano)"
    _null = "The first period's error is uncorrelated with the later errors."
    _advice = "Do not treat the lagged outcome as exogenous: keep instrumenting it."
    _default_estimator = DynamicThreeStage
    _time = TimeUse.ORDER

    def __init__(self, estimator: Any = None, *, center: bool = False) -> None:
        self.estimator = estimator
        self.center = center

    def _check_options(self) -> None:
        check_flags(center=self.center)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return model.why_not(FirstPeriod)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        first, panel = model.require(FirstPeriod).reduced_form, model.panel
        errors = PeriodErrors(panel, model.removed.levels)
        # Removing the later errors' projection on the instruments leaves the sum as
        # it is, and allows for the estimated reduced form.
        roots = np.sqrt(panel.masses / panel.sizes)
        projection = (errors(model.levels()) * roots) @ first.axes
        moments = partial(
            _WithFirstPeriod, layout=errors, first=first, projection=projection
        )
        recipe = MomentStatistic(
            moments, model.design, panel.sizes > 0, centre=self.center, weigh=False
        )
        form, outcome = moment_test(
            model, recipe, draw=None, remedy="Use fewer periods."
        )
        # The projection spreads a noisy group's errors over all the others, which then
        # cannot take signs of their own. Without it the same sum makes a pivot.
        apart = replace(recipe, moments=partial(moments, projection=0 * projection))
        pivot = apart.form(model.levels(), model.influence)
        signs = cluster_signs(pivot, Randomiser(panel, model.levels()), self.center)
        draw = Pivoted(signs.draw, outcome.statistic, partial(apart.value, pivot))
        table = pd.DataFrame(
            {"covariance": form.total / panel.n_groups, "z": form.standardised},
            index=model.panel.period_labels[errors.periods],
        )
        return replace(
            outcome,
            schemes={"groups": replace(signs, draw=draw)},
            details={"moments": table},
        )


@dataclass(frozen=True, eq=False)
class _WithFirstPeriod(Moments):
    """The reduced form holds the root of each group's weight; this adds the other."""

    layout: PeriodErrors
    first: ReducedForm
    projection: Array  # of the later errors on the reduced form's axes

    @cached_property
    def _errors(self) -> PeriodErrors:
        return self.layout.on(self.block)

    @cached_property
    def weights(self) -> Array:
        return np.ones(self.panel.n_groups)

    def __call__(self, residuals: Array) -> Array:
        groups, panel = self.block.groups, self.panel
        later = self._errors(residuals) * np.sqrt(panel.masses / panel.sizes)
        later = later - self.projection @ self.first.axes[groups].T
        return later * self.first.residuals[groups]
