"""Moments of one block's residuals, and their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._data.panel import Block, Panel
from sktests._inference.reducer import moment_weights
from sktests._linalg import Array
from sktests._solvers.design import Design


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
class Unbiased(Moments):
    """Other moments, less a multiple of each group's sum of squared deviations."""

    make: Callable[[Block], Moments]
    bias: Array  # of each moment, for a unit of those squares
    prepared: Moments | None = None

    @cached_property
    def _plain(self) -> Moments:
        return self.prepared or self.make(self.block)

    def __call__(self, residuals: Array) -> Array:
        return self._plain(residuals) - self._biases(residuals)

    def with_jacobian(self, residuals: Array, design: Design) -> tuple[Array, Array]:
        """The fit minimises the squares, so they add nothing to the derivative."""
        moments, jacobian = self._plain.with_jacobian(residuals, design)
        return moments - self._biases(residuals), jacobian

    def for_draws(self, design: Design) -> "Unbiased":
        return replace(self, prepared=self._plain.for_draws(design))

    def _biases(self, residuals: Array) -> Array:
        squares = self.panel.total(self.panel.demean(residuals) ** 2)
        return self.bias[:, None] * squares[..., None, :]
