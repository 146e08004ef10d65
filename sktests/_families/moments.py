"""The routine behind every test of moments of the residuals.

A test says which moments should average zero in a block of groups, and how errors that
obey its null can be drawn. This module differentiates the moments, hands them to the
reducer, and applies the same recipe to the sample and to each draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sktests._data.panel import Block, Panel
from sktests._families.matching import with_matched_law
from sktests._families.resampled_errors import FlippedErrors, Refitted, ShuffledErrors
from sktests._inference.draws import Randomiser, ResampledClusters
from sktests._inference.laws import chi_square, normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import Influence, Part, moment_weights, reduce
from sktests._linalg import Array
from sktests._model.capabilities import Refittable
from sktests._model.influence import SolvedInfluence
from sktests._model.protocol import Model
from sktests._solvers.design import Design
from sktests._solvers.least_squares import Solver

FEW_CLUSTERS = 50
_ERROR_DRAWS = {"flip": FlippedErrors, "shuffle": ShuffledErrors}


@dataclass(frozen=True, eq=False)
class Moments(ABC):
    """Functions of each group's residuals that have mean zero under the null."""

    block: Block

    @property
    def panel(self) -> Panel:
        return self.block.panel

    @property
    def relative_step(self) -> float:
        """Central differences are exact for a quadratic; a long step rounds least."""
        return 1.0

    @cached_property
    def weights(self) -> Array:
        """What the reducer multiplies each group's moments by."""
        weights = moment_weights(self.panel)
        return np.ones(self.panel.n_groups) if weights is None else weights

    @abstractmethod
    def __call__(self, residuals: Array) -> Array:
        """Map the block's series of residuals to ``(..., n_moments, n_groups)``."""

    def total(self, residuals: Array) -> Array:
        """The weighted sum of the groups' moments."""
        return self(residuals) @ self.weights

    def jacobian(self, residuals: Array, design: Design) -> Array:
        """The derivative of the total, ``(..., n_moments, n_parameters)``."""
        if design.dummies is not None and design.width > self.panel.sizes.max():
            return -design.inner(self.gradient(residuals))
        return self.jacobian_by_column(residuals, design)

    def jacobian_by_column(self, residuals: Array, design: Design) -> Array:
        size, columns = self._step(residuals), []
        for j in range(design.width):
            direction = design.times(1.0 * (np.arange(design.width) == j))
            step = size / (np.sqrt(np.mean(direction**2)) or 1.0)
            direction *= step
            change = self.total(residuals - direction) - self.total(
                residuals + direction
            )
            columns.append(change / (2 * step))
        return np.stack(columns, axis=-1)

    def gradient(self, residuals: Array) -> Array:
        """The derivative of the total in each residual, ``(..., n_moments, n_obs)``.

        A group's moments depend on its own rows, so all groups' t-th rows move at once.
        """
        panel, step, gradient = self.panel, self._step(residuals), None
        for position in range(panel.sizes.max()):
            has_it = panel.sizes > position
            rows, shift = panel.starts[:-1][has_it] + position, np.zeros(panel.n_obs)
            shift[rows] = step
            change = self(residuals + shift) - self(residuals - shift)
            if gradient is None:
                gradient = np.empty((*change.shape[:-1], panel.n_obs))
            gradient[..., rows] = (change * (self.weights / (2 * step)))[..., has_it]
        assert gradient is not None
        return gradient

    def with_jacobian(self, residuals: Array, design: Design) -> tuple[Array, Array]:
        """Both at once, for moments whose two computations share work."""
        return self(residuals), self.jacobian(residuals, design)

    def for_draws(self, design: Design) -> "Moments":
        """The same moments, with whatever speeds up many calls on this design."""
        return self

    def _step(self, residuals: Array) -> float:
        return self.relative_step * (float(np.sqrt(np.mean(residuals**2))) or 1.0)


@dataclass(frozen=True, eq=False)
class MomentStatistic:
    """A moment test's recipe, applied alike to the sample and to each draw."""

    moments: Callable[[Block], Moments]
    design: Design
    takes_part: Array | None = None  # the groups that count; by default, of two rows
    centre: bool = False  # centre the variance
    signed: bool = False  # report one moment as a z-score
    demean: bool = False  # remove the residuals' overall mean first
    corrected: bool = True  # allow for the estimated parameters
    is_sum: bool = True  # False if the moments need all rows in one block
    weigh: bool = True  # False if the moments hold the weights already
    is_prepared: bool = False  # for many draws

    @cached_property
    def counted_groups(self) -> Array:
        sizes = self.design.panel.sizes
        return sizes > 1 if self.takes_part is None else self.takes_part

    @cached_property
    def n_clusters(self) -> int:
        return self.design.panel.count_clusters(self.counted_groups)

    @property
    def is_corrected(self) -> bool:
        return self.corrected and self.design.width > 0

    @cached_property
    def _row_weights(self) -> Array:
        panel = self.design.panel
        rows = panel.weighted(panel.expand(self.counted_groups))
        return rows / rows.sum()

    @cached_property
    def _blocks(self) -> list[tuple[Moments, Design]]:
        design, panel = self.design, self.design.panel
        design = design.centred(self._row_weights) if self.demean else design
        blocks = panel.blocks if self.is_sum else [panel.whole]
        pairs = [(self.moments(block), design.on(block)) for block in blocks]
        if self.is_prepared and self.is_corrected:
            return [(moments.for_draws(own), own) for moments, own in pairs]
        return pairs

    def centred(self, residuals: Array) -> Array:
        """The residuals that enter the moments."""
        if not self.demean:
            return residuals
        return residuals - (residuals @ self._row_weights)[..., None]

    def parts(self, residuals: Array) -> Iterator[Part]:
        """Each block's moments, and their Jacobian if there is a correction."""
        residuals = self.centred(residuals)
        for moments, design in self._blocks:
            own = residuals[..., moments.block.rows]
            if self.is_corrected:
                yield Part(moments.block, *moments.with_jacobian(own, design))
            else:
                yield Part(moments.block, moments(own))

    def form(
        self,
        residuals: Array,
        influence: Influence,
        extra_covariance: Array | None = None,
    ) -> QuadraticForm:
        return reduce(
            self.parts(residuals),
            influence if self.is_corrected else None,
            weigh=self.weigh,
            n_clusters=self.n_clusters,
            extra_covariance=extra_covariance,
        )

    def value(self, form: QuadraticForm) -> Array:
        """The reported statistic."""
        return form.statistic(self.centre, self.signed)

    def tested(self, form: QuadraticForm) -> QuadraticForm:
        """The form of the moments under test, if the others only serve ``value``."""
        return form


def moment_test(
    model: Model,
    recipe: MomentStatistic,
    *,
    draw: Literal["flip", "shuffle"] | None,
    remedy: str,
    residuals: Array | None = None,
    extra_covariance: Array | None = None,
) -> tuple[QuadraticForm, Outcome]:
    """Test that the moments average zero.

    ``draw`` must make errors that obey the null and that break any alternative. To
    "flip" their signs breaks correlation and skewness but keeps every square, so it has
    no power against uneven variances; to "shuffle" a group's rows evens those out too.
    With None the bootstrap only resamples clusters, which suits any moments.

    ``remedy`` says how to get fewer moments. ``extra_covariance`` is added to that of
    the parameters.
    """
    panel, residuals = model.panel, model.levels() if residuals is None else residuals
    whole = recipe.form(residuals, model.influence, extra_covariance)
    form = recipe.tested(whole)
    form.require_feasible(panel.unit, remedy)

    randomiser, schemes = Randomiser(panel, model.levels()), {}
    if draw and (refittable := model.get(Refittable)):
        errors = _ERROR_DRAWS[draw](residuals, randomiser)
        schemes["rows"] = Scheme(
            redrawn(recipe, errors, refittable.solver, len(whole.total))
        )
    resampled = form
    if extra_covariance is not None:  # the draws cannot show it
        resampled = form.with_variance(form.contributions @ form.contributions.T)
    schemes["groups"] = Scheme(
        ResampledClusters(resampled, randomiser, recipe.centre, recipe.signed)
    )
    outcome = Outcome(
        statistic=float(recipe.value(whole)),
        law=normal("two-sided") if recipe.signed else chi_square(form.rank),
        n_groups=int(np.count_nonzero(recipe.counted_groups)),
        n_obs=int(panel.sizes @ recipe.counted_groups),
        schemes=schemes,
        asymptotic_notes=few_clusters_notes(
            panel, form.n_informative, form.rank, recipe.centre
        ),
    )
    rows = schemes["rows"].draw if "rows" in schemes else None
    return whole, with_matched_law(outcome, model, rows)


def redrawn(
    recipe: MomentStatistic,
    errors: Callable[[np.random.Generator, int], Array],
    solver: Solver,
    n_moments: int,
) -> Refitted:
    """The draw that refits the model to new errors and applies the recipe to them."""
    panel = solver.design.panel
    cells = n_moments * (
        n_moments + (panel.n_obs if solver.effects else panel.n_groups)
    )
    statistic = _Recomputed(replace(recipe, is_prepared=True), solver)
    return Refitted(errors, solver, statistic, cells)


def few_clusters_notes(
    panel: Panel, count: int, n_moments: int, centre: bool
) -> tuple[str, ...]:
    """Warn when a law for many independent units is applied to few."""
    if centre and n_moments > 1 and n_moments**2 > count / 2:
        return (
            f"With a centred variance, {n_moments:,} moments and {count:,} "
            f"{panel.unit}s, the test rejects too often. Use test('bootstrap') or an "
            "uncentred form.",
        )
    if count < max(FEW_CLUSTERS, 3 * n_moments):
        return (
            f"{count:,} {panel.unit}s are few for {n_moments:,} degrees of freedom, so "
            "the asymptotic p-value is rough. Use test('bootstrap').",
        )
    return ()


@dataclass(frozen=True, eq=False)
class _Recomputed:
    """The statistic of a batch of refitted residuals."""

    recipe: MomentStatistic
    solver: Solver

    def __call__(self, residuals: Array) -> Array:
        influence = SolvedInfluence(self.solver, residuals)
        return self.recipe.value(self.recipe.form(residuals, influence))
