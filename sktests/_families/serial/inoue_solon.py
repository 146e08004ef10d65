"""Inoue and Solon's portmanteau test."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_count
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import COVERED
from sktests._families.base import TimeUse
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic
from sktests._families.serial import common
from sktests._families.serial.constant_variance import constant_variance_test
from sktests._inference.outcome import Outcome
from sktests._limits import MAX_MOMENTS, check_cells, check_limit
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model

_FEWER = "Lower max_lag, or use PortmanteauTest(max_lag=2, collapse=True)."


class InoueSolonTest(common.SerialTest):
    r"""Test all the within residuals' autocovariances, assuming a constant variance.

    The null is that a group's errors are uncorrelated and equally variable. A variance
    that changes over time also makes the test reject; ``PortmanteauTest`` allows that.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    max_lag : int, optional
        Use all pairs of periods at most this many calendar steps apart. By default,
        all pairs that leave out the last period.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`e_{it}` the within residuals of a group of :math:`n_i` rows, its moments
    are

    .. math::

        m_{i,st} = e_{is} e_{it} + \frac{\sum_r e_{ir}^2}{n_i (n_i - 1)}, \qquad s < t.

    The statistic is the chi-square form of those that ``max_lag`` chooses, as in
    :class:`PortmanteauTest`.

    References
    ----------
    Inoue, A. and Solon, G. (2006). A portmanteau test for serially correlated errors in
    fixed effects models. Econometric Theory 22, 835-851.

    Examples
    --------
    >>> from sktests import InoueSolonTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> InoueSolonTest().fit(wages.data, wages.target, wages.groups).test().df
    21
    """

    _name = "Portmanteau test for constant variance (Inoue-Solon)"
    _null = common.NULL_WITH_CONSTANT_VARIANCE
    _default_estimator = FixedEffects
    _time = TimeUse.ORDER

    def __init__(self, estimator: Any = None, *, max_lag: int | None = None) -> None:
        self.estimator = estimator
        self.max_lag = max_lag

    def _check_options(self) -> None:
        check_count("max_lag", self.max_lag, optional=True)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return COVERED

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel = model.panel
        common.require_rows(panel, 3)
        check_limit("periods", panel.n_periods, MAX_MOMENTS, "Use BornBreitungTest.")
        periods = np.flatnonzero(common.periods_in_use(panel))
        periods = periods[:-1] if self.max_lag is None else periods
        s, t = periods[np.array(np.triu_indices(len(periods), 1))]
        # In a group of two rows the moment is zero by construction.
        long_enough = (panel.observed & (panel.sizes > 2)).astype(np.float32)
        keep = overall.add(1 * ((long_enough @ long_enough.T)[s, t] > 0)) > 0
        keep &= panel.steps[t] - panel.steps[s] <= (self.max_lag or np.inf)
        s, t = s[keep], t[keep]
        if not len(s):
            raise InfeasibleTestError(
                f"No group of three rows has two within max_lag={self.max_lag}. Raise "
                "it."
            )
        check_limit("moments", len(s), MAX_MOMENTS, _FEWER)
        check_cells("groups by moments", (panel.n_groups, len(s)), panel.n_obs, _FEWER)
        within = model.deviations()
        recipe = MomentStatistic(
            partial(_Covariances, s=s, t=t),
            model.design,
            corrected=model.get(Refittable) is None,
        )
        form, outcome = constant_variance_test(model, recipe, _FEWER)
        labels = panel.period_labels
        table = pd.DataFrame(
            {"first": labels[s], "second": labels[t], "z": form.standardised}
        )
        details = {**common.covariance_details(panel, within), "moments": table}
        return replace(outcome, details=details)


@dataclass(frozen=True, eq=False)
class _Covariances(Moments):
    """Products of within residuals, less the bias that demeaning gives them."""

    s: Array
    t: Array

    def __call__(self, residuals: Array) -> Array:
        panel, n = self.panel, self.panel.sizes
        within = panel.demean(residuals)
        bias = ratio(panel.total(within**2), n * (n - 1))[..., None, :]
        wide, seen = panel.wide(within), panel.observed & (n > 2)
        products = wide[..., self.s, :] * wide[..., self.t, :] + bias
        return products * (seen[self.s] & seen[self.t])
