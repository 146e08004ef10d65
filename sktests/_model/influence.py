"""Each group's share of the error in a model's parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.panel import Block
from sktests._linalg import Array
from sktests._solvers.least_squares import Solver

_FEW_LEVELS = 64


@dataclass(frozen=True, eq=False)
class KnownInfluence:
    """Shares that a fit has worked out, groups by parameters."""

    shares: Array
    is_narrow = True

    def of(self, block: Block) -> Array:
        return self.shares[block.groups].T

    def along(self, jacobian: Array) -> Callable[[Block], Array]:
        return lambda block: jacobian @ self.of(block)


@dataclass(frozen=True, eq=False)
class SolvedInfluence:
    """The shares of least squares, for the sample's residuals or a batch of draws."""

    solver: Solver
    residuals: Array

    @property
    def is_narrow(self) -> bool:
        dummies = self.solver.design.dummies
        return self.residuals.ndim == 1 and (
            not dummies or dummies.width <= _FEW_LEVELS
        )

    @cached_property
    def slopes(self) -> Array:
        """The shares in the parameters of the dense columns, groups by parameters."""
        return self.solver.slope_influence(self.residuals)

    @cached_property
    def _weighed(self) -> Array:
        return self.solver.transformation.weigh(self.residuals)

    def of(self, block: Block) -> Array:
        slopes, effects = self.slopes[block.groups], self.solver.effects
        if effects is None:
            return slopes.T
        dummies = effects.dummies.on(block.rows).matrix
        sums = block.panel.group_sums(dummies, self._weighed[block.rows]).toarray()
        return np.hstack([slopes, effects.solve(sums)]).T

    def along(self, jacobian: Array) -> Callable[[Block], Array]:
        solver = self.solver
        if solver.effects is None:
            return lambda block: self._along_slopes(jacobian, block)
        directions = solver.sensitivity(jacobian)

        def correction(block: Block) -> Array:
            moved = solver.design.on(block).times(directions)
            moved *= self._weighed[..., None, block.rows]
            return block.panel.total(moved)

        return correction

    def _along_slopes(self, jacobian: Array, block: Block) -> Array:
        total, leverage = block.panel.total, self.solver.leverage[:, block.rows]
        residuals = self.residuals[..., None, block.rows]
        n_moments, width = jacobian.shape[-2:]
        if n_moments >= width and self.residuals.ndim == 2:  # sum the narrower product
            table = self.solver.row_leverage[block.rows]
            sums = block.panel.group_inner(table, self.residuals[:, block.rows])
            return jacobian @ sums.transpose(1, 2, 0)
        if n_moments >= width:
            return jacobian @ total(leverage * residuals)
        moved = (jacobian.reshape(-1, width) @ leverage).reshape(
            *jacobian.shape[:-1], -1
        )
        return total(np.multiply(moved, residuals, out=moved))
