"""Chow's test of poolability."""

from dataclasses import dataclass

import numpy as np

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.applicability import (
    MANY_CLUSTERS,
    not_fitted_linear,
    short_groups,
    unless,
)
from sktests._families.base import SpecTest, TimeUse, largest_groups
from sktests._families.comparison.group_regressions import (
    GroupRegressions,
    restricted_fit,
)
from sktests._families.matching import weights_or_clusters, with_matched_law
from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.draws import Randomiser
from sktests._inference.laws import fisher
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array
from sktests._model.protocol import Model


class ChowTest(SpecTest):
    """Test one regression for all groups against a separate one for each.

    The null is that all groups share their coefficients; with group effects in the
    model, their slopes. The F law is exact for independent normal errors with one
    variance, and fails if the variance differs; the bootstrap allows that. Groups
    need more rows than coefficients.

    Parameters
    ----------
    estimator : estimator, default=least squares
        ``FixedEffects()`` tests the slopes alone.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    References
    ----------
    Chow, G. C. (1960). Econometrica 28, 591-605.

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
    _advice = "Fit the groups separately, or add interactions with the group."
    _default_estimator = PooledLeastSquares
    _time = TimeUse.NONE

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        are_few = np.count_nonzero(model.panel.sizes > 1) < MANY_CLUSTERS
        return (
            not_fitted_linear(model)
            or short_groups(model)
            or unless(are_few, "Meant for few, long groups.")
        )

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, within = model.panel, model.removed.groups
        solver, residuals = restricted_fit(model, within)
        separate = GroupRegressions.by_block(panel, solver.design.dense)
        n_separate = panel.n_groups + sum(int(each.ranks.sum()) for each in separate)
        n_shared = solver.rank + within * panel.n_groups
        df = (n_separate - n_shared, panel.n_obs - n_separate)
        if min(df) < 1:
            raise InfeasibleTestError(
                f"Separate regressions have {n_separate:,} coefficients, which must be "
                f"fewer than the {panel.n_obs:,} rows and more than the {n_shared:,} "
                "shared ones. For small groups use ParameterConstancyTest."
            )
        model.require_variation_within_groups()
        statistic = _FRatio(separate, within, df)
        gains, left = statistic.parts(residuals)
        unexplained = np.sqrt(np.maximum(left - 1e-14 * gains.sum(), 0.0))
        model.require_residuals().require_noise(unexplained)
        errors = FlippedErrors(
            residuals, Randomiser(panel, residuals), keep_means=within
        )
        draw = Refitted(errors, solver, statistic, panel.n_obs * solver.rank)
        outcome = Outcome(
            statistic=float(statistic(residuals)),
            law=fisher(*df),
            n_groups=panel.n_groups,
            n_obs=panel.n_obs,
            schemes={"rows": Scheme(draw)},
            details=largest_groups(panel, share=gains / gains.sum()),
            notes=("The model has group effects, so only its slopes are tested.",)
            * within,
            asymptotic_notes=(
                "The F law needs one error variance for all rows; test('bootstrap') "
                "does not.",
            )
            * panel.is_plain,
        )
        return with_matched_law(outcome, model, draw, weights_or_clusters(panel))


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
        return np.concatenate(gains, axis=-1), left

    def __call__(self, residuals: Array) -> Array:
        gains, left = self.parts(residuals)
        return (gains.sum(axis=-1) / self.df[0]) / (left / self.df[1])
