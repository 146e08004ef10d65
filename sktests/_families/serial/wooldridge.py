"""The Wooldridge-Drukker test of first-order serial correlation."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._estimators.static.effects import FirstDifference
from sktests._families.base import SpecTest
from sktests._families.moments import Moments, MomentStatistic, moment_test
from sktests._families.serial import common
from sktests._inference.laws import fisher
from sktests._inference.outcome import Outcome
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array
from sktests._model.protocol import Model
from sktests._solvers.transformations import Differencing


class WooldridgeTest(SpecTest):
    """Test for first-order serial correlation, as Stata's ``xtserial`` does.

    If the errors are uncorrelated and have a constant variance, regressing their
    first difference on its lag gives a slope of -1/2. A variance that changes over
    time also makes the test reject; ``PortmanteauTest`` allows that. Lags follow the
    calendar, and some groups need three adjacent periods.

    Parameters
    ----------
    estimator : estimator, default=FirstDifference()

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    References
    ----------
    Drukker, D. M. (2003). Testing for serial correlation in linear panel-data models.
    Stata Journal 3, 168-177.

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
    _advice = common.ADVICE
    _default_estimator = FirstDifference

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        differencing = Differencing(model.panel)
        earlier = common.lagged_pairs(model.panel, 1, 3, differencing.has_previous)
        _ = model.within_residuals  # refuses a perfect fit
        moments = _NormalEquation(differencing, earlier)
        takes_part = model.panel.total(1.0 * (earlier >= 0)) > 0
        recipe = _ClusteredF(
            moments,
            model.design,
            takes_part,
            centre=True,
            corrected=model.solver is None,
        )
        form, outcome = moment_test(model, recipe, remedy="Add groups.", rows="shuffle")
        slope = form.total[0] / moments.weights(model.residuals).sum() - 0.5
        table = pd.DataFrame({"estimate": [slope], "null": [-0.5]}, index=["slope"])
        return replace(
            outcome, law=fisher(1, form.n_groups - 1), details={"slope": table}
        )


@dataclass(frozen=True, eq=False)
class _NormalEquation(Moments):
    """The regression's normal equation at the null slope."""

    differencing: Differencing
    earlier: Array

    def __call__(self, residuals: Array) -> Array:
        change = self.differencing.differences(residuals)
        before = common.lagged(change, self.earlier)
        return self.differencing.panel.total(before * (change + before / 2))[
            ..., None, :
        ]

    def weights(self, residuals: Array) -> Array:
        """Each group's sum of squared lagged changes."""
        before = common.lagged(self.differencing.differences(residuals), self.earlier)
        return self.differencing.panel.total(before**2)


class _ClusteredF(MomentStatistic):
    """The Wald statistic: its variance is taken at the estimated slope."""

    def value(self, form: QuadraticForm, residuals: Array) -> Array:
        assert isinstance(self.moments, _NormalEquation)
        weights = self.moments.weights(residuals)
        shares = weights / weights.sum(axis=-1, keepdims=True)
        scores = form.contributions[..., 0, :] - form.total * shares
        variance = np.square(scores).sum(axis=-1) * form.n_groups / (form.n_groups - 1)
        return form.total[..., 0] ** 2 / variance
