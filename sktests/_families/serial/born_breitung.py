"""Born and Breitung's tests of serial correlation."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._errors import check_choice, check_count
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import few_clusters, short_groups
from sktests._families.base import TimeUse
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test
from sktests._families.serial import common
from sktests._families.serial.constant_variance import constant_variance_test
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model


class BornBreitungTest(common.SerialTest):
    r"""Test for serial correlation at a given lag, or up to it.

    The null is that a group's errors are uncorrelated. The tests need many groups,
    and suit long panels, where a portmanteau test would have too many moments.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    kind : {"robust", "lm", "q"}
        ``"robust"`` (a z-score) allows the variance to change over time; it needs four
        periods and has little power in short panels. ``"lm"`` (a z-score for one lag)
        and ``"q"`` (chi-square, for all lags up to ``order``) assume that it does not.
    order : int, default=1
        The lag, in calendar steps.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`u_{it}` the residual of group i in period t, the robust form sums

    .. math::

        m_i = \sum_t (u_{i,t-k} - \bar u_{i,\le t-k}) (u_{it} - \bar u_{i,\ge t})

    over the groups, for lag k, and divides by the sum's standard error. The bars are
    the group's means up to and from those periods. :doc:`/background/serial` has the
    other kinds.

    References
    ----------
    Born, B. and Breitung, J. (2016). Testing for serial correlation in fixed-effects
    panel data models. Econometric Reviews 35, 1290-1316.
    :doi:`10.1080/07474938.2014.976524`

    Examples
    --------
    >>> from sktests import BornBreitungTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = BornBreitungTest(kind="q", order=2)
    >>> test.fit(wages.data, wages.target, wages.groups).test().reject()
    True
    """

    _name = "Serial correlation test (Born-Breitung)"
    _default_estimator = FixedEffects
    _time = TimeUse.LAGS

    def __init__(
        self, estimator: Any = None, *, kind: str = "robust", order: int = 1
    ) -> None:
        self.estimator = estimator
        self.kind = kind
        self.order = order

    def _null_hypothesis(self) -> str:
        return (
            common.NULL if self.kind == "robust" else common.NULL_WITH_CONSTANT_VARIANCE
        )

    def _check_options(self) -> None:
        check_choice("kind", self.kind, ["robust", "lm", "q"])
        check_count("order", self.order)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return short_groups(model) or few_clusters(model)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, is_robust = model.panel, self.kind == "robust"
        lags = range(1, self.order + 1) if self.kind == "q" else [self.order]
        moments = partial(_Autocovariances, kind=self.kind, lags=list(lags))
        for lag, earlier in zip(lags, moments(panel.whole).earlier, strict=True):
            common.require_pairs(panel, earlier, lag + 2 + is_robust)
        model.require_variation_within_groups()
        recipe = MomentStatistic(
            moments,
            model.design,
            centre=True,
            signed=self.kind != "q",
            corrected=model.get(Refittable) is None,
        )
        remedy = "Lower order."
        if is_robust:
            form, outcome = moment_test(model, recipe, draw="flip", remedy=remedy)
        else:
            form, outcome = constant_variance_test(model, recipe, remedy)
        table = pd.DataFrame({"z": form.standardised}, pd.Index(lags, name="lag"))
        return replace(outcome, details={"moments": table})


@dataclass(frozen=True, eq=False)
class _Autocovariances(Moments):
    """Sums of lagged products, each freed in its own way of the bias from demeaning."""

    kind: str
    lags: list[int]

    @cached_property
    def earlier(self) -> list[Array]:
        panel = self.panel
        usable = panel.expand(panel.sizes > 2)
        if self.kind == "robust":  # a first row has no past, and a last row no future
            usable[panel.starts[:-1]] = usable[panel.starts[1:] - 1] = False
        return [common.earlier_rows(panel, lag, usable) for lag in self.lags]

    def __call__(self, residuals: Array) -> Array:
        within = self.panel.demean(residuals)
        return np.stack([self._moment(within, rows) for rows in self.earlier], axis=-2)

    def _moment(self, e: Array, earlier: Array) -> Array:
        panel, n = self.panel, self.panel.sizes
        if self.kind == "robust":
            position = panel.positions
            so_far = np.cumsum(e, axis=-1)  # within residuals: it restarts by itself
            against_past = e - so_far / (position + 1)
            against_future = e + (so_far - e) / (panel.expand(n) - position)
            return panel.total(common.lagged(against_past, earlier) * against_future)
        before = common.lagged(e, earlier)
        if self.kind == "lm":
            bias = ratio(panel.total(before**2), n - 1)
        else:
            bias = ratio(
                panel.total(1.0 * (earlier >= 0)) * panel.total(e**2), n * (n - 1)
            )
        return panel.total(e * before) + bias
