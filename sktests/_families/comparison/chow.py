"""Chow's test of poolability."""

from dataclasses import dataclass

import numpy as np

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._estimators.static.effects import PooledLeastSquares
from sktests._families.base import SpecTest, largest_groups
from sktests._families.comparison.group_regressions import (
    GroupRegressions,
    linear_solver,
)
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
    _uses_time = False

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, within = model.panel, model.group_effects
        solver = linear_solver(model, within)
        if not solver.rank:
            raise InfeasibleTestError(
                "No column of X varies within groups: no slopes to test."
            )
        separate = GroupRegressions(panel, solver.design.dense)
        n_separate = panel.n_groups + int(separate.ranks.sum())
        n_shared = solver.rank + within * panel.n_groups
        df = (n_separate - n_shared, panel.n_obs - n_separate)
        if min(df) < 1:
            raise InfeasibleTestError(
                f"Separate regressions have {n_separate:,} coefficients, which must be "
                f"fewer than the {panel.n_obs:,} rows and more than the {n_shared:,} "
                "shared ones. For small groups use ParameterConstancyTest."
            )
        model.require_noise(model.within_residuals)
        residuals = model.residuals - solver.design.times(solver.solve(model.residuals))
        statistic = _FRatio(separate, within, df)
        gains, left = statistic.parts(residuals)
        model.require_noise(np.sqrt(np.maximum(left - 1e-14 * gains.sum(), 0.0)))
        errors = FlippedErrors(
            residuals, Randomiser(panel, residuals), keep_means=within
        )
        cells = panel.n_obs * solver.rank
        return Outcome(
            statistic=float(statistic(residuals)),
            law=fisher(*df),
            n_groups=panel.n_groups,
            n_obs=panel.n_obs,
            schemes={"rows": Scheme(Refitted(errors, solver, statistic, cells))},
            details=largest_groups(panel, share=gains / gains.sum()),
            notes=("The model has group effects, so only its slopes are tested.",)
            * within,
            asymptotic_notes=(
                "The F law needs one error variance for all rows; test('bootstrap') "
                "does not.",
            ),
        )


@dataclass(frozen=True, eq=False)
class _FRatio:
    separate: GroupRegressions
    within: bool
    df: tuple[int, int]

    def parts(self, residuals: Array) -> tuple[Array, Array]:
        """What each group gains from its own fit, and what all leave unexplained."""
        panel = self.separate.panel
        demeaned = panel.demean(residuals)
        gains = self.separate.explained(self.separate.scores(demeaned))
        left = np.square(demeaned).sum(axis=-1) - gains.sum(axis=-1)
        if not self.within:
            gains = gains + panel.total(residuals) ** 2 / panel.sizes
        return gains, left

    def __call__(self, residuals: Array) -> Array:
        gains, left = self.parts(residuals)
        return (gains.sum(axis=-1) / self.df[0]) / (left / self.df[1])
