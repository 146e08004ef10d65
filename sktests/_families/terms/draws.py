"""The restricted wild cluster bootstrap of a score statistic, after least squares.

A draw gives each cluster's residuals a sign and refits. Both steps are linear, so it
works on sums by cluster. Signs alone would miss that a few heavy clusters pass their
errors on to all the others, through the slopes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._families.terms.responses import Response
from sktests._inference.draws import Randomiser
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, inverse_form, transposed
from sktests._solvers.least_squares import Solver
from sktests._solvers.steadying import steadied

MOST_CELLS = 5_000_000  # clusters times terms times parameters
_MOST_LEVELS = 64


def n_refitted(solver: Solver) -> int:
    """The slopes, and any effects if their levels are few."""
    design = solver.design
    is_narrow = design.width <= len(solver.bread) + _MOST_LEVELS
    fits = design.width * design.panel.census.n_obs <= 10 * MOST_CELLS
    return design.width if is_narrow and fits else len(solver.bread)


@dataclass(frozen=True, eq=False)
class WildScores:
    """The largest statistic among some sets of the terms."""

    response: Response
    scores_of: Callable[[Array], Array]  # of errors: terms by groups
    form: QuadraticForm
    places: Array  # of each set's terms
    randomiser: Randomiser

    @property
    def cells(self) -> int:
        return 3 * len(self.form.total) * self.randomiser.panel.n_clusters

    @cached_property
    def _sums(self) -> tuple[Array, Array, Array]:
        """The clusters' scores and influence, and how each parameter moves those."""
        solver = self.response.solver
        errors = self.response.errors
        panel = self.response.panel
        assert solver is not None and errors is not None
        within = solver.transformation.removes_constants
        errors = steadied(errors, solver.design, within)
        columns, influence = solver.design.dense, solver.slope_influence(errors)
        if solver.effects and n_refitted(solver) > len(solver.bread):
            weighed = solver.transformation.weigh(errors)
            sums = panel.group_sums(solver.effects.dummies.matrix, weighed).toarray()
            columns = solver.design.rows()
            influence = np.hstack([influence, solver.effects.solve(sums)])
        own, *moved = (
            panel.cluster_sums(self.scores_of(series))
            for series in (errors, *columns.T)
        )
        influence = panel.cluster_sums(influence, axis=0)
        return own, influence, np.reshape(moved, (len(moved), own.size))

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        own, influence, moved = self._sums
        signs = self.randomiser.cluster_signs(rng, size)
        scores = own * signs[:, None, :]
        scores -= (overall.add(signs @ influence) @ moved).reshape(scores.shape)
        scores = scores[:, self.places]
        scale = self.form.scale[self.places] * np.ones((size, 1, 1))
        variances, totals = overall.add(
            (scores @ transposed(scores), scores.sum(axis=-1))
        )
        return inverse_form(variances, scale, totals).max(axis=1)
