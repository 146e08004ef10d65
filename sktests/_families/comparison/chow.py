"""Chow's test of poolability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._effect_sizes.parameters import varying_coefficients
from sktests._errors import InfeasibleTestError
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.applicability import (
    MANY_CLUSTERS,
    not_fitted_linear,
    short_groups,
    unless,
)
from sktests._families.assumptions import has_long_groups
from sktests._families.base import SpecTest, TimeUse, largest_groups, taking_part
from sktests._families.comparison.group_regressions import (
    SHORT_GROUPS,
    restricted_fit,
    unseen_variances,
    variance_doubts,
)
from sktests._families.matched_laws import weights_or_clusters, with_matched_law
from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.draws import Randomiser
from sktests._inference.effect import Measurement
from sktests._inference.laws import fisher
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.separate import GroupRegressions


class ChowTest(SpecTest):
    r"""Test one regression for all groups against a separate one for each.

    The null is that all groups share their coefficients; with group effects in the
    model, their slopes. The F law is exact for independent normal errors with one
    variance, and fails if the variance differs; ``"auto"`` allows that. Groups
    need more rows than coefficients.

    Parameters
    ----------
    estimator : estimator, default=least squares
        ``FixedEffects()`` tests the slopes alone.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`S_0` the residual sum of squares of one fit with :math:`k_0`
    coefficients, and :math:`S_1` that of separate fits with :math:`k_1` in all, on n
    rows,

    .. math::

        F = \frac{(S_0 - S_1) / (k_1 - k_0)}{S_1 / (n - k_1)}.

    References
    ----------
    Chow, G. C. (1960). Tests of equality between sets of coefficients in two linear
    regressions. Econometrica 28, 591-605. :doi:`10.2307/1910133`

    Examples
    --------
    >>> from sktests import ChowTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> result = ChowTest().fit(firms.data, firms.target, firms.groups).test()
    >>> round(result.statistic, 2), result.df
    (27.7, (30, 187))
    """

    _name = "Poolability test (Chow)"
    _null = "All groups share the model's coefficients."
    _fault = "varying_slopes"
    _default_estimator = PooledLeastSquares
    _time = TimeUse.NONE

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        are_few = model.panel.census.groups_of(2) < MANY_CLUSTERS
        return (
            not_fitted_linear(model)
            or short_groups(model)
            or unless(are_few, "Meant for few, long groups.")
        )

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        return partial(varying_coefficients, model, model.removed.groups)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, within = model.panel, model.removed.groups
        solver, residuals = restricted_fit(model, within)
        separate = GroupRegressions.by_block(panel, solver.design.dense)
        n_obs, n_groups = panel.census.n_obs, panel.census.n_groups
        n_separate = n_groups + overall.add(
            sum(int(each.ranks.sum()) for each in separate)
        )
        n_shared = solver.rank + within * n_groups
        df = (n_separate - n_shared, n_obs - n_separate)
        if min(df) < 1:
            raise InfeasibleTestError(
                f"Separate regressions have {n_separate:,} coefficients, which must be "
                f"fewer than the {n_obs:,} rows and more than the {n_shared:,} "
                "shared ones. For small groups use ParameterConstancyTest."
            )
        model.require_variation_within_groups()
        statistic = _FRatio(separate, within, df)
        gains, left = statistic.parts(residuals)
        unexplained = np.sqrt(np.maximum(left - 1e-14 * overall.sum(gains), 0.0))
        model.require_residuals().require_noise(unexplained)
        errors = FlippedErrors(
            residuals, Randomiser(panel, residuals), keep_means=within
        )
        plain = Refitted(errors, solver, statistic, panel.n_obs * solver.rank)
        draw = replace(plain, errors=replace(errors, design=solver.design))
        doubts = variance_doubts(panel, separate, residuals, by_precision=False)
        if is_long := not within or has_long_groups(panel):
            draw = replace(draw, statistic=_Studentised(statistic, residuals))
        outcome = Outcome(
            statistic=float(statistic(residuals)),
            law=fisher(*df),
            **taking_part(panel),
            schemes={"rows": Scheme(draw)},
            details=largest_groups(panel, share=gains / overall.sum(gains)),
            notes=("The model has group effects, so only its slopes are tested.",)
            * within,
            doubts=doubts + unseen_variances(panel) * is_long,
            flaw=SHORT_GROUPS * bool(doubts and not is_long),
        )
        return with_matched_law(outcome, model, plain, weights_or_clusters(panel))


@dataclass(frozen=True, eq=False)
class _FRatio:
    separate: list[GroupRegressions]
    within: bool
    df: tuple[int, int]

    def parts(self, residuals: Array) -> tuple[Array, Array]:
        """What each group gains from its own fit, and what all leave unexplained."""
        gains, left = [], np.zeros(residuals.shape[:-1])
        for separate in self.separate:
            panel, own = separate.panel, residuals[..., separate.block.rows]
            demeaned = panel.demean(own)
            gain = separate.explained(separate.scores(demeaned))
            left = left + (panel.total(demeaned**2) - gain) @ separate.weights
            if not self.within:
                gain = gain + panel.total(own) ** 2 / panel.sizes
            gains.append(gain * separate.weights)
        return np.concatenate(gains, axis=-1), overall.add(left)

    def __call__(self, residuals: Array) -> Array:
        gains, left = self.parts(residuals)
        return (overall.sum(gains) / self.df[0]) / (left / self.df[1])


@dataclass(frozen=True, eq=False)
class _Studentised:
    """F by way of a pivot: the gain less what noise explains, over its spread.

    A draw's variances are more even than the true ones, so F itself would be biased.
    """

    f_ratio: _FRatio
    sample: Array  # of residuals

    def __call__(self, residuals: Array) -> Array:
        (gained, _, noise, spread), df = self._sums(residuals), self.f_ratio.df
        _, total, own_noise, own_spread = self._of_sample
        gained = own_noise + own_spread * ratio(gained - noise, spread)
        share = np.clip(gained / total, 0.0, 1 - 1e-12)
        return share / (1 - share) * df[1] / df[0]

    @cached_property
    def _of_sample(self) -> tuple[Array, ...]:
        return self._sums(self.sample)

    def _sums(self, residuals: Array) -> tuple[Array, ...]:
        gains, left = self.f_ratio.parts(residuals)
        noise = variance = np.zeros(())
        for separate in self.f_ratio.separate:
            panel, own = separate.panel, residuals[..., separate.block.rows]
            if self.f_ratio.within:
                squares, weights = np.square(panel.demean(own)), separate.noise_weights
                leverage = separate.leverage * panel.expand(panel.sizes > 3)
            else:
                squares = np.square(own)
                leverage = weights = separate.leverage + panel.expand(1 / panel.sizes)
            noise = noise + squares @ (weights * panel.expand(separate.weights))
            squares *= leverage
            pairs = panel.total(squares) ** 2 - panel.total(squares**2)
            variance = variance + pairs @ ratio(
                separate.weights**2, panel.total(leverage)
            )
        gained = overall.sum(gains)
        noise, variance = overall.add((noise, variance))
        return gained, gained + left, noise, np.sqrt(np.maximum(variance, 0.0))
