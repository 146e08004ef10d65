"""Arellano and Bond's m statistics, and Yamagata's joint test."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._errors import check_count, listing
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import unless
from sktests._families.base import TimeUse
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test
from sktests._families.serial import common
from sktests._inference.outcome import Outcome
from sktests._linalg import Array
from sktests._model.capabilities import Refittable, ReportedCovariance
from sktests._model.protocol import Model
from sktests._solvers.design import Design
from sktests._solvers.transformations import Differencing


class ArellanoBondTest(common.SerialTest):
    r"""Test for autocorrelation of a given order in the differenced errors.

    If the errors in levels are uncorrelated, their differences are correlated at
    order 1 and at no higher order. So expect order 1 to reject; a rejection at order
    2 says that ``DynamicGMM``'s instruments are invalid. The test needs many groups,
    and allows heteroskedasticity and gaps.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    order : int or sequence of int, default=2
        One order gives the signed m statistic; several give a joint chi-square test.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`\Delta u_{it}` the change in group i's residual, the statistic for order
    k is

    .. math::

        z = \frac{\sum_i m_i}{\sqrt{\sum_i \tilde m_i^2}}, \qquad
        m_i = \sum_t \Delta u_{it} \, \Delta u_{i,t-k},

    where :math:`\tilde m_i` adds the group's influence on the estimated parameters.
    After ``DynamicGMM`` the variance uses that fit's own covariance. See
    :doc:`/background/serial`.

    References
    ----------
    Arellano, M. and Bond, S. (1991). Some tests of specification for panel data: Monte
    Carlo evidence and an application to employment equations. Review of Economic
    Studies 58, 277-297. :doi:`10.2307/2297968`

    Yamagata, T. (2008). A joint serial correlation test for linear panel data models.
    Journal of Econometrics 146, 135-145.

    Examples
    --------
    >>> from sktests import ArellanoBondTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = ArellanoBondTest(order=[2, 3])
    >>> test.fit(wages.data, wages.target, wages.groups, wages.time).test().df
    2
    """

    _name = "Arellano-Bond test of autocorrelation in differences"
    _default_estimator = FixedEffects
    _time = TimeUse.LAGS

    def __init__(self, estimator: Any = None, *, order: Any = 2) -> None:
        self.estimator = estimator
        self.order = order

    @property
    def _orders(self) -> list[int]:
        return sorted(set(self.order)) if np.ndim(self.order) else [self.order]

    def _null_hypothesis(self) -> str:
        lags = listing(self._orders, 10)
        return f"The changes in the errors are uncorrelated at lag {lags}."

    def _check_options(self) -> None:
        for order in self._orders or [self.order]:
            check_count("order", order)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        is_instrumented = model.get(Refittable) is None
        return unless(
            model.removed.levels and is_instrumented, "Meant for differenced GMM."
        )

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, orders = model.panel, self._orders
        for order, earlier in zip(
            orders, _LaggedChanges(panel.whole, orders).earlier, strict=True
        ):
            common.require_pairs(panel, earlier, order + 2)
        model.require_variation_within_groups()
        # A model that reports its own covariance gets the classical variance in full.
        reported = model.get(ReportedCovariance)
        moments = partial(
            _ClassicalChanges if reported else _LaggedChanges, orders=orders
        )
        form, outcome = moment_test(
            model,
            MomentStatistic(
                moments, model.design, signed=isinstance(self.order, Integral)
            ),
            # Uncorrelated levels, which the draws impose, say nothing of order 1.
            draw="flip" if min(orders) > 1 else None,
            remedy="Test fewer orders.",
            extra_covariance=reported.extra if reported else None,
        )
        table = pd.DataFrame({"z": form.standardised}, pd.Index(orders, name="order"))
        outcome = replace(outcome, details={"moments": table})
        if 1 in orders:
            return outcome.noted(
                "Order 1 is expected to reject: differencing uncorrelated errors "
                "makes neighbouring changes negatively correlated."
            )
        return outcome


@dataclass(frozen=True, eq=False)
class _LaggedChanges(Moments):
    orders: list[int]

    @cached_property
    def differencing(self) -> Differencing:
        return Differencing(self.panel)

    @cached_property
    def earlier(self) -> list[Array]:
        usable = self.differencing.has_previous
        return [common.earlier_rows(self.panel, k, usable) for k in self.orders]

    def __call__(self, residuals: Array) -> Array:
        changes, total = self.differencing.differences(residuals), self.panel.total
        sums = [total(changes * common.lagged(changes, rows)) for rows in self.earlier]
        return np.stack(sums, axis=-2)


class _ClassicalChanges(_LaggedChanges):
    """Arellano and Bond differentiate through the later change alone.

    The other half of the derivative has mean zero if the regressors are predetermined.
    """

    def jacobian(self, residuals: Array, design: Design) -> Array:
        changes = self.differencing.differences(residuals)
        lagged = np.stack([common.lagged(changes, rows) for rows in self.earlier])
        return design.inner(
            np.diff(lagged * self.panel.expand(self.weights), append=0.0)
        )
