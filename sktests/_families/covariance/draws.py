"""Draws of the covariance statistic in which the errors follow the fitted scheme."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._families.covariance.products import CellMisfits
from sktests._families.moments import MomentStatistic, cluster_signs, redrawn
from sktests._inference.draws import Draw, Randomiser, finer, uniforms_at
from sktests._inference.outcome import Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import Part, reduce
from sktests._linalg import Array, transposed
from sktests._model.protocol import Model
from sktests._solvers.least_squares import Solver
from sktests._solvers.steadying import steadied


def robust_schemes(
    form: QuadraticForm,
    misfits: CellMisfits,
    recipe: MomentStatistic,
    model: Model,
    solver: Solver | None,
) -> dict[str, Scheme]:
    """Those of the statistic with the robust variance; a ``solver`` refits draws."""
    residuals, randomiser = model.levels(), Randomiser(model.panel, model.levels())
    errors = ShuffledInnovations(misfits, recipe.centred(residuals), randomiser)
    draw: Draw = _WithKnownParameters(errors, recipe.centre)
    if solver is not None and solver.rank:
        steady = recipe.centred(steadied(residuals, model.design, within=True))
        errors = replace(errors, residuals=steady)
        draw = redrawn(recipe, errors.in_rows, solver, len(misfits.target))
    return {
        "groups": cluster_signs(form, randomiser, recipe.centre),
        "rows": Scheme(draw),
    }


@dataclass(frozen=True, eq=False)
class ShuffledInnovations:
    """Whiten each group's errors, shuffle them, and colour them again.

    That keeps the group's own scale and the errors' tails, on which the statistic's law
    depends in small samples.
    """

    misfits: CellMisfits  # of the whole panel
    residuals: Array
    randomiser: Randomiser

    def wide(self, rng: np.random.Generator, size: int) -> Array:
        """Draws by periods by groups."""
        seen = self.misfits.layout.observed.T
        roots, pattern, innovations = self._whitened
        keys = uniforms_at(rng, size, self._cells) + ~seen
        shuffled = np.take_along_axis(innovations[None], np.argsort(keys), axis=-1)
        shuffled = np.take_along_axis(shuffled, self._places[None], axis=-1)
        return np.ascontiguousarray((roots[pattern] @ shuffled.transpose(1, 2, 0)).T)

    def in_rows(self, rng: np.random.Generator, size: int) -> Array:
        """The same as series; a group of one row keeps its residual."""
        layout, panel = self.misfits.layout, self.misfits.panel
        has_error, errors = layout.has_error, np.tile(self.residuals, (size, 1))
        places = np.searchsorted(layout.periods, panel.period[has_error])
        errors[:, has_error] = self.wide(rng, size)[:, places, panel.group[has_error]]
        return errors

    @cached_property
    def _cells(self) -> Array:
        """The random numbers' places, groups by periods."""
        ranks = self.randomiser.ranks[self.misfits.panel.cluster]
        return finer(ranks[:, None], np.arange(len(self.misfits.layout.periods)))

    @cached_property
    def _places(self) -> Array:
        """Each period's place among its group's, with those that it lacks last."""
        seen = self.misfits.layout.observed.T
        return np.argsort(np.argsort(~seen, kind="stable"))

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """The scheme's root for each set of periods; each group's set and errors."""
        layout = self.misfits.layout
        scheme = self.misfits.cells.matrix(self.misfits.target)
        scheme = np.where(np.isnan(scheme), np.nanmin(scheme), scheme)
        sets, pattern = np.unique(layout.observed.T, axis=0, return_inverse=True)
        values, vectors = np.linalg.eigh(scheme * sets[:, :, None] * sets[:, None])
        lengths = np.sqrt(np.maximum(values, 1e-6 * overall.max(values)))[:, None]
        roots, inverses = (
            (vectors * scale) @ transposed(vectors) * sets[:, :, None]
            for scale in (lengths, 1 / lengths)
        )
        errors = layout(self.residuals).T[..., None]
        return roots, pattern.ravel(), (inverses[pattern.ravel()] @ errors)[..., 0]


@dataclass(frozen=True, eq=False)
class _WithKnownParameters:
    """The statistic allows for the parameters, which leaves its limit as it is."""

    errors: ShuffledInnovations
    centre: bool

    @property
    def cells(self) -> int:
        return len(self.errors.misfits.target) * self.errors.misfits.panel.n_groups

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        misfits = self.errors.misfits
        moments = misfits.of_errors(self.errors.wide(rng, size))
        return reduce([Part(misfits.panel.whole, moments)]).statistic(self.centre)
