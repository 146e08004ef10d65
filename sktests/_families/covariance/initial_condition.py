"""Arellano's test of whether the first observation is exogenous."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_flags
from sktests._estimators.dynamic.three_stage import DynamicThreeStage
from sktests._families.base import SpecTest
from sktests._families.covariance.products import PeriodErrors
from sktests._families.moments import Moments, MomentStatistic, moment_test
from sktests._inference.outcome import Outcome
from sktests._linalg import Array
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

    References
    ----------
    Arellano, M. (1990). Testing for autocorrelation in dynamic random effects
    models. Review of Economic Studies 57, 127-134.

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

    def __init__(self, estimator: Any = None, *, center: bool = False) -> None:
        self.estimator = estimator
        self.center = center

    def _check_options(self) -> None:
        check_flags(center=self.center)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        if model.reduced_form is None:
            raise InfeasibleTestError(
                "The test needs the first period's reduced form, which only a "
                "DynamicThreeStage fitted to these rows has."
            )
        errors = PeriodErrors(model.panel, model.differenced)
        moments = _WithFirstPeriod(errors, model.reduced_form)
        everyone = model.panel.sizes > 0
        recipe = MomentStatistic(moments, model.design, everyone, centre=self.center)
        form, outcome = moment_test(
            model, recipe, remedy="Use fewer periods.", rows=None
        )
        table = pd.DataFrame(
            {"covariance": form.total / form.n_groups, "z": form.standardised},
            index=model.panel.period_labels[errors.periods],
        )
        return replace(outcome, details={"moments": table})


@dataclass(frozen=True, eq=False)
class _WithFirstPeriod(Moments):
    errors: PeriodErrors
    first: ReducedForm

    def __call__(self, residuals: Array) -> Array:
        # Removing the later errors' projection on the instruments leaves the sum as
        # it is, and allows for the estimated reduced form.
        later, axes = self.errors(residuals), self.first.axes
        return (later - later @ axes @ axes.T) * self.first.residuals
