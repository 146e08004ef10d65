"""Bootstrap draws that make new errors under the null and refit the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._inference.draws import Randomiser
from sktests._linalg import Array
from sktests._solvers.design import Design
from sktests._solvers.least_squares import Solver
from sktests._solvers.steadying import steadied

ErrorDraw = Callable[[np.random.Generator, int], Array]
_SHARING = 6  # batches that share one pass over the design
_SMALL = 2**17


@dataclass(frozen=True, eq=False)
class FlippedErrors:
    """A random sign for each row: no correlation, but each row keeps its variance.

    With ``keep_means`` only the deviations from the group means are flipped. Given the
    ``design``, they are first made closer to the true errors: the residuals are
    steadied, and a group's centre moves halfway to its median. About the mean, a large
    error would leak into the other rows; about the median, one row would have none.
    """

    residuals: Array
    randomiser: Randomiser
    keep_means: bool = True
    design: Design | None = None

    @cached_property
    def _parts(self) -> tuple[Array | float, Array]:
        panel, residuals = self.randomiser.panel, self.residuals
        if self.design is not None:
            residuals = steadied(residuals, self.design, self.keep_means)
        if not self.keep_means:
            return 0.0, residuals
        deviations = panel.demean(residuals)
        if self.design is not None:
            deviations -= panel.expand(panel.medians(deviations)) / 2
        restore = panel.expand(np.sqrt(panel.sizes / np.maximum(panel.sizes - 1, 1)))
        return residuals - deviations, deviations * restore

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        means, deviations = self._parts
        errors = self.randomiser.row_signs(rng, size) * deviations
        errors += means
        return errors


@dataclass(frozen=True, eq=False)
class ShuffledErrors:
    """Each group's errors in random order: for nulls that need a constant variance."""

    residuals: Array
    randomiser: Randomiser

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self.residuals[self.randomiser.row_orders(rng, size)]


@dataclass(frozen=True, eq=False)
class Refitted:
    """Draw errors, refit the model to them, and recompute the statistic."""

    errors: ErrorDraw
    solver: Solver
    statistic: Callable[[Array], Array]  # of a batch of residuals
    more_cells: int = 0

    @property
    def cells(self) -> int:
        return (self.solver.design.panel.n_obs + self.more_cells) // _SHARING

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        residuals = self.solver.refit(self.errors(rng, size))
        step = -(-size // _SHARING)
        if residuals.size < _SMALL or overall.is_partitioned():
            return self.statistic(residuals)
        batches = (residuals[j : j + step] for j in range(0, size, step))
        return np.concatenate(list(map(self.statistic, batches)))
