"""The routine behind every test of moments of the residuals.

A test says which moments should average zero. This module allows for the estimated
parameters, handles rank, forms the statistic and supplies the bootstrap draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sktests._families.resampled_errors import FlippedErrors, Refitted, ShuffledErrors
from sktests._inference.draws import Randomiser, ResampledClusters
from sktests._inference.laws import chi_square, normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array
from sktests._model.protocol import Model
from sktests._solvers.design import Design
from sktests._solvers.least_squares import Solver

FEW_GROUPS = 50


class Moments(ABC):
    """Functions of each group's residuals that have mean zero under the null."""

    @property
    def relative_step(self) -> float:
        """Central differences are exact for a quadratic; a long step rounds least."""
        return 1.0

    @abstractmethod
    def __call__(self, residuals: Array) -> Array:
        """Map a series of residuals to ``(..., n_moments, n_groups)``."""

    def total(self, residuals: Array) -> Array:
        """The moments summed over groups."""
        return self(residuals).sum(axis=-1)

    def jacobian(self, residuals: Array, design: Design) -> Array:
        """The derivative of the summed moments, ``(..., n_moments, n_parameters)``."""
        size = self.relative_step * np.sqrt(np.mean(residuals**2))
        columns = []
        for unit in np.eye(design.width):
            direction = design.times(unit)
            step = size / (np.sqrt(np.mean(direction**2)) or 1.0)
            direction *= step
            change = self.total(residuals - direction) - self.total(
                residuals + direction
            )
            columns.append(change / (2 * step))
        return np.stack(columns, axis=-1)

    def with_jacobian(self, residuals: Array, design: Design) -> tuple[Array, Array]:
        """Both at once, for moments whose two computations share work."""
        return self(residuals), self.jacobian(residuals, design)

    def for_draws(self, design: Design) -> "Moments":
        """The same moments, with whatever speeds up many calls on this design."""
        return self


@dataclass(frozen=True, eq=False)
class MomentStatistic:
    """A moment test's recipe, applied alike to the sample and to each draw.

    ``takes_part`` marks the groups that count, by default those of two rows or more;
    ``centre`` centres the variance; ``signed`` reports one moment as a z-score;
    ``demean`` removes the residuals' overall mean first; ``corrected`` allows for
    the estimated parameters.
    """

    moments: Moments
    design: Design
    takes_part: Array | None = None
    centre: bool = False
    signed: bool = False
    demean: bool = False
    corrected: bool = True

    @cached_property
    def counted_groups(self) -> Array:
        sizes = self.design.panel.sizes
        return sizes > 1 if self.takes_part is None else self.takes_part

    @cached_property
    def _row_weights(self) -> Array:
        rows = self.design.panel.expand(self.counted_groups)
        return rows / np.count_nonzero(rows)

    @cached_property
    def _design(self) -> Design:
        return self.design.centred(self._row_weights) if self.demean else self.design

    def centred(self, residuals: Array) -> Array:
        """The residuals that enter the moments."""
        if not self.demean:
            return residuals
        return residuals - (residuals @ self._row_weights)[..., None]

    def parts(self, residuals: Array) -> tuple[Array, Array | None]:
        """Each group's moments, and the Jacobian if there is a correction."""
        residuals = self.centred(residuals)
        if not (self.corrected and self.design.width):
            return self.moments(residuals), None
        return self.moments.with_jacobian(residuals, self._design)

    def for_draws(self) -> "MomentStatistic":
        """The same recipe, prepared for many draws."""
        if not (self.corrected and self.design.width):
            return self
        return replace(self, moments=self.moments.for_draws(self._design))

    def form(self, moments: Array, correction: Any, extra: Any = None) -> QuadraticForm:
        n_groups = int(np.count_nonzero(self.counted_groups))
        return QuadraticForm.of(moments, correction, n_groups, extra)

    def value(self, form: QuadraticForm, residuals: Array) -> Array:
        """The reported statistic."""
        return form.statistic(self.centre, self.signed)


def moment_test(
    model: Model,
    recipe: MomentStatistic,
    *,
    remedy: str,
    residuals: Array | None = None,
    rows: str | None = "flip",
    extra_covariance: Array | None = None,
) -> tuple[QuadraticForm, Outcome]:
    """Test that the moments average zero.

    ``remedy`` says how to get fewer moments. ``rows`` says how errors that obey the
    null can be drawn: by "flip"ping their signs, by "shuffle" within groups, or not.
    ``extra_covariance`` is added to the parameters' covariance.
    """
    residuals = model.residuals if residuals is None else residuals
    moments, jacobian = recipe.parts(residuals)
    correction = extra = None
    if jacobian is not None:
        correction = jacobian @ model.influence.T
        if extra_covariance is not None:
            extra = jacobian @ extra_covariance @ jacobian.T
    form = recipe.form(moments, correction, extra)
    n_informative = int(np.count_nonzero(moments.any(axis=0)))
    form.require_feasible(n_informative, remedy)

    randomiser = Randomiser(model.panel, model.residuals)
    schemes = {}
    if rows and model.solver is not None:
        errors = (FlippedErrors if rows == "flip" else ShuffledErrors)(
            residuals, randomiser
        )
        cells = len(moments) * sum(moments.shape)
        statistic = _Recomputed(recipe, model.solver)
        schemes["rows"] = Scheme(Refitted(errors, model.solver, statistic, cells))
    resampled = form if extra is None else recipe.form(form.contributions, None)
    schemes["groups"] = Scheme(
        ResampledClusters(resampled, randomiser, recipe.centre, recipe.signed)
    )
    return form, Outcome(
        statistic=float(recipe.value(form, residuals)),
        law=normal("two-sided") if recipe.signed else chi_square(form.rank),
        n_groups=form.n_groups,
        n_obs=int(model.panel.sizes @ recipe.counted_groups),
        schemes=schemes,
        asymptotic_notes=few_groups_notes(n_informative, form.rank, recipe.centre),
    )


def few_groups_notes(n_groups: int, n_moments: int, centre: bool) -> tuple[str, ...]:
    """Warn when a law for many groups is applied to few."""
    if centre and n_moments > 1 and n_moments**2 > n_groups / 2:
        return (
            f"With a centred variance, {n_moments:,} moments and {n_groups:,} groups, "
            "the test rejects too often. Use test('bootstrap') or an uncentred form.",
        )
    if n_groups < max(FEW_GROUPS, 3 * n_moments):
        return (
            f"{n_groups:,} groups are few for {n_moments:,} degrees of freedom, so the "
            "asymptotic p-value is rough. Use test('bootstrap').",
        )
    return ()


@dataclass(frozen=True, eq=False)
class _Recomputed:
    """The statistic of a batch of refitted residuals."""

    recipe: MomentStatistic
    solver: Solver

    @cached_property
    def _recipe(self) -> MomentStatistic:
        return self.recipe.for_draws()

    def __call__(self, residuals: Array) -> Array:
        moments, jacobians = self._recipe.parts(residuals)
        correction = None
        if jacobians is not None:
            correction = self.solver.correction(jacobians, residuals)
        return self._recipe.value(self._recipe.form(moments, correction), residuals)
