"""The routine behind every test of moments of the residuals.

A test says which moments should average zero in a block of groups, and how errors that
obey its null can be drawn. This module differentiates the moments, hands them to the
reducer, and applies the same recipe to the sample and to each draw.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block
from sktests._families.assumptions import form_doubts, too_few_signs
from sktests._families.base import taking_part
from sktests._families.block_moments import Moments, Unbiased
from sktests._families.matched_laws import biases_products, with_matched_law
from sktests._families.resampled_errors import (
    ErrorDraw,
    FlippedErrors,
    Refitted,
    ShuffledErrors,
)
from sktests._inference.draws import Randomiser, SignedClusters
from sktests._inference.laws import chi_square, normal
from sktests._inference.matched import fixed_draws
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import Influence, Part, moment_weights, reduce
from sktests._limits import MAX_SHARED_LABELS
from sktests._linalg import Array
from sktests._model.capabilities import Refittable
from sktests._model.influence import SolvedInfluence
from sktests._model.protocol import Model
from sktests._solvers.design import Design
from sktests._solvers.least_squares import Solver

_ERROR_DRAWS = {"flip": FlippedErrors, "shuffle": ShuffledErrors}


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
    n_tested: int | None = None  # if later moments only serve ``value``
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
        return rows / overall.sum(rows)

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
        return residuals - overall.add(residuals @ self._row_weights)[..., None]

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

    def unbiased(self, errors: ErrorDraw, solver: Solver) -> "MomentStatistic":
        """The recipe less the mean that refitting gives its moments under the null."""
        totals = _Totals(replace(self, corrected=False), solver)
        draw = Refitted(errors, solver, totals, 30 * self.design.panel.n_groups)
        *means, squares = fixed_draws(
            draw, self.design.panel.census.n_obs, seed=1
        ).mean(axis=0)
        bias = np.array(means) / squares
        bias[self.n_tested or len(bias) :] = 0.0
        return replace(self, moments=partial(Unbiased, make=self.moments, bias=bias))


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
    With None a draw only gives each cluster's moments a sign, which suits any moments.

    ``remedy`` says how to get fewer moments. ``extra_covariance`` is added to that of
    the parameters.
    """
    panel, residuals = model.panel, model.levels() if residuals is None else residuals
    randomiser, schemes = Randomiser(panel, model.levels()), {}
    refittable = model.get(Refittable)
    errors = _ERROR_DRAWS[draw](residuals, randomiser) if draw and refittable else None
    if errors and refittable and biases_products(model):
        recipe = recipe.unbiased(errors, refittable.solver)
    whole = recipe.form(residuals, model.influence, extra_covariance)
    form = whole.select(slice(recipe.n_tested)) if recipe.n_tested else whole
    form.require_feasible(panel.unit, remedy)
    matching = None
    if errors and refittable:
        matching = rows = redrawn(recipe, errors, refittable.solver, len(whole.total))
        if isinstance(errors, FlippedErrors):
            rows = replace(rows, errors=replace(errors, design=model.design))
        schemes["rows"] = Scheme(rows)
    signed = form
    if extra_covariance is not None:  # the draws cannot show it
        signed = form.with_variance(form.contributions @ form.contributions.T)
    schemes["groups"] = cluster_signs(signed, randomiser, recipe.centre, recipe.signed)
    outcome = Outcome(
        statistic=float(recipe.value(whole)),
        law=normal("two-sided") if recipe.signed else chi_square(form.rank),
        **taking_part(panel, recipe.counted_groups),
        schemes=schemes,
        doubts=form_doubts(panel, form, recipe.centre),
        careful="groups" if _repeats_itself(form, residuals) else "auto",
    )
    return whole, with_matched_law(outcome, model, matching)


def _repeats_itself(form: QuadraticForm, residuals: Array) -> bool:
    """Whether a discrete y has made moments redundant, as new errors would not."""
    if form.rank == len(form.total):
        return False
    most = min(-(-overall.add(len(residuals)) // 10), MAX_SHARED_LABELS)
    return len(overall.distinct(residuals, most)) < most


def cluster_signs(
    form: QuadraticForm,
    randomiser: Randomiser,
    centre: bool = False,
    signed: bool = False,
) -> Scheme:
    """The scheme that suits any moments."""
    draw = SignedClusters(form, randomiser, centre, signed)
    flaw = too_few_signs(randomiser.panel, form.n_informative)
    return Scheme(draw, flaw=flaw, work=form.n_clusters)


def redrawn(
    recipe: MomentStatistic,
    errors: ErrorDraw,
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


@dataclass(frozen=True, eq=False)
class _Recomputed:
    """The statistic of a batch of refitted residuals."""

    recipe: MomentStatistic
    solver: Solver

    def __call__(self, residuals: Array) -> Array:
        influence = SolvedInfluence(self.solver, residuals)
        return self.recipe.value(self.recipe.form(residuals, influence))


@dataclass(frozen=True, eq=False)
class _Totals:
    """A batch's summed moments, and then its weighted sum of squared deviations."""

    recipe: MomentStatistic
    solver: Solver

    def __call__(self, residuals: Array) -> Array:
        panel = self.recipe.design.panel
        squares = panel.total(panel.demean(residuals) ** 2)
        weights = moment_weights(panel)
        totals = self.recipe.form(
            residuals, SolvedInfluence(self.solver, residuals)
        ).total
        return np.column_stack(
            [totals, overall.sum(squares if weights is None else squares * weights)]
        )
