"""The panel Durbin-Watson statistic, and Baltagi and Wu's LBI."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._errors import check_choice
from sktests._estimators.static.effects import FixedEffects
from sktests._families.assumptions import UNEVEN, form_doubts
from sktests._families.base import TimeUse
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic
from sktests._families.pivoting import backed_by, unconfirmed
from sktests._families.serial import common
from sktests._families.serial.constant_variance import constant_variance_test
from sktests._inference.doubts import doubt
from sktests._inference.laws import Law, ScipyLaw, normal
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model

_KINDS = {"bnf": "Bhargava, Franzini and Narendranathan", "lbi": "Baltagi and Wu's LBI"}


class DurbinWatsonTest(common.SerialTest):
    r"""Test for positive first-order correlation in the within residuals.

    Small values reject. Without correlation the statistic is near 2 in long groups, but
    not in short ones or with gaps, so go by the p-value. That is from a normal law with
    the mean and variance of white noise, whose scale may differ by group.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    kind : {"bnf", "lbi"}
        ``"bnf"`` sums the squared changes, and after a gap the squared residual itself.
        ``"lbi"`` is 2 less twice the sum of neighbours' products. Both are divided by
        the sum of squares.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`e_{it}` the within residual of group i in period t, and no gaps,

    .. math::

        d = \frac{\sum_i \sum_{t \ge 2} (e_{it} - e_{i,t-1})^2}{\sum_i \sum_t e_{it}^2}.

    References
    ----------
    Bhargava, A., Franzini, L. and Narendranathan, W. (1982). Serial correlation and the
    fixed effects model. Review of Economic Studies 49, 533-549. :doi:`10.2307/2297285`

    Baltagi, B. H. and Wu, P. X. (1999). Unequally spaced panel data regressions with
    AR(1) disturbances. Econometric Theory 15, 814-823. :doi:`10.1017/S0266466699156020`

    Examples
    --------
    >>> from sktests import DurbinWatsonTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = DurbinWatsonTest().fit(wages.data, wages.target, wages.groups)
    >>> round(test.test().statistic, 4), test.test().reject()
    (1.5319, True)
    """

    _null = (
        "Apart from a shared group effect, a group's neighbouring errors are not "
        "positively correlated."
    )
    _default_estimator = FixedEffects
    _time = TimeUse.LAGS

    def __init__(self, estimator: Any = None, *, kind: str = "bnf") -> None:
        self.estimator = estimator
        self.kind = kind

    def _check_options(self) -> None:
        check_choice("kind", self.kind, _KINDS)

    def _title(self) -> str:
        return f"Durbin-Watson test ({_KINDS[self.kind]})"

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, is_exogenous = model.panel, model.get(Refittable) is not None
        changes = _Changes(panel.whole, is_lbi=self.kind == "lbi")
        make = partial(_Changes, is_lbi=True)  # uneven variances move that one less
        common.require_pairs(panel, panel.lagged_rows(1), 3)
        squares = panel.total(model.deviations() ** 2) * changes.weights
        recipe = MomentStatistic(
            make, model.design, panel.sizes > 2, signed=True, corrected=not is_exogenous
        )
        form, pivot = constant_variance_test(
            model, recipe, "Add groups.", one_sided=True
        )
        total, (means, variances) = overall.sum(squares), changes.white_noise
        mean = float(overall.add(squares @ means) / total)
        spread = float(np.sqrt(overall.add(squares**2 @ variances)) / total)
        statistic = mean + float(overall.sum(changes.total(model.levels())) / total)
        law = Law(
            ScipyLaw("norm", (mean, spread)),
            f"a normal law with mean {mean:.4g} and standard deviation {spread:.2g}",
            "less",
        )
        pivot, few = replace(pivot, law=normal("less")), form_doubts(panel, form, False)
        doubts = doubt(
            "the rows are few for a law that ignores the regressors",
            slight=panel.census.n_obs < 200 * (1 + model.design.width) ** 2,
        )
        if set(pivot.doubts) - set(few):
            doubts += unconfirmed(UNEVEN, pivot, statistic, law)
        holds = is_exogenous and panel.is_plain and pivot.matching is None
        outcome = backed_by(pivot, statistic, law, doubts if holds else None, spread)
        if outcome.law.pvalue(statistic) > 0.995:
            return outcome.noted(
                "The errors look negatively correlated, which this one-sided test does "
                "not count. PortmanteauTest does."
            )
        return outcome


@dataclass(frozen=True, eq=False)
class _Changes(Moments):
    """The numerator e'Ae, less what white noise would give it. A is tridiagonal."""

    is_lbi: bool

    @cached_property
    def _follows(self) -> Array:
        return 1.0 * (self.panel.lagged_rows(1) >= 0)

    @cached_property
    def _diagonal(self) -> Array:
        if self.is_lbi:
            return np.full(self.panel.n_obs, 2.0)
        diagonal = 1 + np.roll(self._follows, -1)
        diagonal[self.panel.starts[:-1]] -= 1
        return diagonal

    @cached_property
    def white_noise(self) -> tuple[Array, Array]:
        """The mean and variance of each group's own ratio, for normal errors."""
        total, n, follows = self.panel.total, self.panel.sizes, self._follows
        row_sums = self._diagonal - follows - np.roll(follows, -1)
        trace = total(self._diagonal) - total(row_sums) / n
        of_square = total(self._diagonal**2 + 2 * follows) - 2 * total(row_sums**2) / n
        of_square += (total(row_sums) / n) ** 2
        means = ratio(trace, n - 1)
        return means, ratio(2 * np.maximum(of_square - trace * means, 0), n**2 - 1)

    @cached_property
    def _own_weights(self) -> Array:
        return self._diagonal - self.panel.expand(self.white_noise[0])

    def __call__(self, residuals: Array) -> Array:
        errors = self.panel.demean(residuals)
        others = self._own_weights * errors
        others -= 2 * self._follows * np.roll(errors, 1, axis=-1)
        return (self.panel.total(errors * others) * (self.panel.sizes > 2))[
            ..., None, :
        ]
