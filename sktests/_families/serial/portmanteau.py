"""Jochmans' portmanteau test of within-group correlation."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sktests._data.gaps import gap_remedy
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_choice, check_count, check_flags
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import few_clusters, n_clusters
from sktests._families.base import SpecTest, TimeUse
from sktests._families.moments import MomentStatistic, moment_test
from sktests._families.serial import common
from sktests._families.serial.portmanteau_moments import (
    FEWER_MOMENTS,
    Products,
    ProductSet,
)
from sktests._inference.outcome import Outcome
from sktests._inference.quadratic import require_more_units
from sktests._model.protocol import Model

_THIN_SUPPORT = 10
_CLUSTERS_PER_MOMENT = 4
_MOST_MOMENTS = 120


class PortmanteauTest(common.SerialTest):
    r"""Test for any within-group correlation beyond a shared group effect.

    The null is that the errors, less their group effect, are uncorrelated. Then a
    residual is uncorrelated with the change in the residuals between two other
    periods, and the test checks all such products at once. It needs many
    independent groups, some with three rows or more. It allows any
    heteroskedasticity, gaps, and predetermined or endogenous regressors (given an
    estimator that suits them). Omitted period effects also make it reject: when in
    doubt, use ``FixedEffects(time_effects=True)``.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    moments : {"levels", "differences"}
        ``"differences"`` multiplies two changes. It needs four periods, and keeps
        its power when the group effects are large.
    max_lag : int, optional
        Keep the products of periods at most this many calendar steps apart.
    collapse : bool, default=False
        Sum the products of each lag into one moment.
    center : bool, default=False
        Centre the moments' variance. This over-rejects with many moments.
    compat : {None, "xtserialpm"}
        Reproduce the Stata command, whose statistic changes when a constant is
        added to y, and whose correction is incomplete for lagged outcomes.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`u_{it}` the residual of group i in period t, group effect included, the
    group's moments :math:`m_i` are

    .. math::

        u_{is} (u_{it} - u_{i,t-1}), \qquad s \le t - 2 \text{ or } s = t + 1.

    The statistic is

    .. math::

        Q = \Big(\sum_i m_i\Big)' \Big(\sum_i \tilde m_i \tilde m_i'\Big)^{-1}
        \Big(\sum_i m_i\Big),

    where :math:`\tilde m_i` adds the group's influence on the estimated parameters. It
    is chi-square, with (T + 1)(T - 2) / 2 degrees of freedom on T full periods. See
    :doc:`/background/serial`.

    References
    ----------
    Jochmans, K. (2019). Testing for correlation in error-component models. Cambridge
    Working Papers in Economics 1993.

    Jochmans, K. and Verardi, V. (2020). A portmanteau test for serial correlation in a
    linear panel model. Stata Journal 20, 149-161. :doi:`10.1177/1536867X20909695`

    Examples
    --------
    >>> from sktests import PortmanteauTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = PortmanteauTest().fit(wages.data, wages.target, wages.groups, wages.time)
    >>> result = test.test()
    >>> round(result.statistic, 2), result.df
    (137.56, 27)
    >>> list(result.details)
    ['residual_covariance', 'moments']
    """

    _name = "Portmanteau test of within-group correlation (Jochmans)"
    _null = common.NULL
    _default_estimator = FixedEffects
    _time = TimeUse.CHANGES

    def __init__(
        self,
        estimator: Any = None,
        *,
        moments: str = "levels",
        max_lag: int | None = None,
        collapse: bool = False,
        center: bool = False,
        compat: str | None = None,
    ) -> None:
        self.estimator = estimator
        self.moments = moments
        self.max_lag = max_lag
        self.collapse = collapse
        self.center = center
        self.compat = compat

    def _check_options(self) -> None:
        check_choice("moments", self.moments, ["levels", "differences"])
        least = 2 if self.moments == "differences" else 1
        check_count("max_lag", self.max_lag, least, optional=True)
        check_flags(collapse=self.collapse, center=self.center)
        check_choice("compat", self.compat, [None, "xtserialpm"])
        stata_has_it = self.moments == "levels" and not (self.max_lag or self.collapse)
        if self.compat and not stata_has_it:
            raise ValueError(
                "compat='xtserialpm' reproduces the test with all moments in levels; "
                "leave moments, max_lag and collapse at their defaults."
            )

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return few_clusters(model, 10)

    @classmethod
    def _for_suite(cls, estimator: Any, model: Model) -> SpecTest:
        """As many moments as the clusters can bear."""
        test, turns = super()._for_suite(estimator, model), model.panel.calendar.turns
        length = model.panel.n_periods
        if turns is not None and not model.removed.periods:
            length = len(turns.merged.steps)
        room = min(n_clusters(model) / _CLUSTERS_PER_MOMENT, _MOST_MOMENTS)
        if length * (length - 1) / 2 - 1 <= room:
            return test
        return test.set_params(max_lag=int(np.clip(room, 2, 8)), collapse=True)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, stata = model.panel, self.compat is not None
        differences = self.moments == "differences"
        common.require_rows(panel, 3 + differences)
        chosen = ProductSet.of(panel, differences, self.max_lag, self.collapse)
        support = chosen.support
        if not len(support):
            raise InfeasibleTestError(
                f"None of the {panel.census.n_groups:,} groups has two adjacent "
                f"periods and a third within reach (max_lag={self.max_lag}). "
                f"{gap_remedy(panel)}"
            )
        if panel.census.is_balanced and not self.collapse:
            require_more_units(
                len(support), panel.census.n_clusters, panel.unit, FEWER_MOMENTS
            )
        model.require_variation_within_groups()
        products = partial(Products, chosen=chosen, partial_jacobian=stata)
        recipe = MomentStatistic(
            products, model.design, centre=self.center, demean=not stata
        )
        given = model.require_residuals()
        residuals = given.values + given.level if stata else given.values
        form, outcome = moment_test(
            model, recipe, draw="flip", remedy=FEWER_MOMENTS, residuals=residuals
        )
        details = common.covariance_details(panel, recipe.centred(model.levels()))
        details["moments"] = chosen.table(panel.period_labels, form.standardised)
        outcome = replace(outcome, details=details)
        if redundant := len(form.total) - form.rank:
            outcome = outcome.noted(
                f"{redundant:,} of the {len(form.total):,} moments repeat others and "
                "were left out. If the group effects dwarf the errors, use "
                "moments='differences'."
            )
        thin = np.count_nonzero(support < _THIN_SUPPORT)
        if thin and not self.collapse and not panel.census.is_balanced:
            outcome = outcome.noted(
                f"{thin:,} of the {len(support):,} moments rest on fewer than "
                f"{_THIN_SUPPORT} groups, which costs power. {FEWER_MOMENTS}"
            )
        return outcome
