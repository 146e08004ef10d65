"""Row scores of an M-estimator and their derivatives.

A score is minus the gradient of a row's loss. Scores come in blocks of rows, as
``(..., n_parameters, n_rows)``; leading axes hold bootstrap draws. Weights are part
of the loss, and so of the scores.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._linalg import Array, chunks, ratio, transposed, weighted_inner


@dataclass(frozen=True, eq=False)
class Scores(ABC):
    """Scores in a well-conditioned basis; the user's are ``loadings' @ scores``."""

    panel: Panel
    names: list[str]
    loadings: Array

    @property
    def width(self) -> int:
        return len(self.loadings)

    @property
    @abstractmethod
    def estimated(self) -> bool:
        """Whether the parameters were fitted to these rows."""

    @property
    @abstractmethod
    def hessian(self) -> Array:
        """Minus the derivative of the summed scores."""

    @abstractmethod
    def block(self, rows: slice) -> Array:
        """The scores of some rows."""

    @abstractmethod
    def group_sums(self) -> Array:
        """The scores summed within groups, ``(..., n_parameters, n_groups)``."""

    @abstractmethod
    def derivatives(self, rows: slice, directions: Array, weights: Array) -> Array:
        """For each direction d, the gradient of ``sum_i weights[d, i] * d's_i``."""

    @abstractmethod
    def group_hessians(self, direction: Array) -> Array:
        """Each group's Hessian times a direction, ``(n_parameters, n_groups)``."""

    @abstractmethod
    def flipped(self, signs: Array) -> "Scores":
        """Multiply each row's score by a sign, then take one Newton step."""

    @abstractmethod
    def on(self, block: Block) -> "Scores":
        """The scores of one block."""

    def total(self) -> Array:
        """The scores summed over all rows."""
        return overall.sum(self.group_sums())

    def group_totals(self, directions: Array) -> Array:
        """``directions @ group_sums()``."""
        return directions @ self.group_sums()

    @property
    def single_index(self) -> tuple[Array, Array, Array] | None:
        """Regressors, residuals and curvature, if there is just one linear index."""
        return None

    @cached_property
    def bread(self) -> Array:
        """The inverse of the Hessian."""
        unit = ratio(1.0, np.sqrt(np.abs(np.diag(self.hessian))))
        scale = np.outer(unit, unit)
        return np.linalg.pinv(self.hessian * scale, 1e-13, hermitian=True) * scale

    def influence(self) -> Array:
        """Each group's share of the estimation error, groups by parameters."""
        return self.group_sums().T @ self.bread

    @property
    def units(self) -> Array:
        """The rough size of each component."""
        return np.sqrt(
            np.abs(
                np.diag(self.hessian if self.estimated else overall.add(self.outer()))
            )
        )

    def along(self, rows: slice, directions: Array) -> Array:
        """``directions @ block(rows)``."""
        return directions @ self.block(rows)

    def outer(self, weights: Array | None = None, n_draws: int = 1) -> Array:
        """The sum of ``weight * score * score'`` over the rows at hand."""
        total = np.zeros((self.width, self.width))
        for rows in chunks(self.panel.n_obs, self.width * n_draws):
            block = self.block(rows)
            left = block if weights is None else block * weights[rows]
            total = total + left @ transposed(block)
        return total


@dataclass(frozen=True, eq=False)
class IndexScores(Scores):
    """Scores of a loss that sees the parameters only through linear indices.

    Index a is ``regressors[a] @ parameters[a]``. A row's score is its ``residuals``
    (minus the loss's derivative in each index) times its regressors; ``curvature``
    holds the second derivatives, or is None if nothing was estimated.
    """

    regressors: list[Array]
    residuals: Array  # (..., n_indices, n_obs)
    curvature: Array | None  # (n_indices, n_indices, n_obs)
    gram: Array | None = None  # the Hessian, if the curvature is one throughout

    @property
    def estimated(self) -> bool:
        return self.curvature is not None

    @property
    def single_index(self) -> tuple[Array, Array, Array] | None:
        if len(self.regressors) > 1:
            return None
        curvature = np.zeros(1) if self.curvature is None else self.curvature[0, 0]
        return self.regressors[0], self.residuals[..., 0, :], curvature

    @cached_property
    def _spans(self) -> list[slice]:
        ends = np.cumsum([table.shape[1] for table in self.regressors])
        return [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(product(range(len(self.regressors)), range(len(self.regressors))))

    @cached_property
    def hessian(self) -> Array:
        if self.gram is not None:
            return self.gram
        assert self.curvature is not None
        hessian = np.zeros((self.width, self.width))
        for a, b in self._pairs:
            hessian[self._spans[a], self._spans[b]] = weighted_inner(
                self.regressors[a], self.curvature[a, b], self.regressors[b]
            )
        return overall.add(hessian)

    def block(self, rows: slice) -> Array:
        parts = [
            np.ascontiguousarray(table[rows].T) * self.residuals[..., a, None, rows]
            for a, table in enumerate(self.regressors)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    def along(self, rows: slice, directions: Array) -> Array:
        if len(self.regressors) > 1:
            return super().along(rows, directions)
        flat = directions.reshape(-1, self.width) @ self.regressors[0][rows].T
        projected = flat.reshape(*directions.shape[:-1], -1)
        projected *= self.residuals[..., rows]
        return projected

    def group_sums(self) -> Array:
        if self.residuals.ndim > 2:
            return self.panel.total(self.block(slice(None)))
        pairs = zip(self.regressors, self.residuals, strict=True)
        return np.vstack([self.panel.group_sums(table, r).T for table, r in pairs])

    def total(self) -> Array:
        pairs = zip(self.regressors, self.residuals, strict=True)
        return overall.add(
            np.concatenate([residuals @ table for table, residuals in pairs])
        )

    def outer(self, weights: Array | None = None, n_draws: int = 1) -> Array:
        if self.residuals.shape[:-1] != (1,):
            return super().outer(weights, n_draws)
        squares = np.square(self.residuals[0])
        table = self.regressors[0]
        return weighted_inner(
            table, squares if weights is None else squares * weights, table
        )

    def derivatives(self, rows: slice, directions: Array, weights: Array) -> Array:
        assert self.curvature is not None
        gradients = np.zeros(directions.shape)
        for a, b in self._pairs:
            along = directions[..., self._spans[a]] @ self.regressors[a][rows].T
            along *= weights
            if self.gram is None:
                along *= self.curvature[a, b, rows]
            gradients[..., self._spans[b]] -= along @ self.regressors[b][rows]
        return gradients

    def group_hessians(self, direction: Array) -> Array:
        assert self.curvature is not None
        pairs = zip(self.regressors, self._spans, strict=True)
        moved = np.array([table @ direction[span] for table, span in pairs])
        return replace(
            self, residuals=(self.curvature * moved).sum(axis=1)
        ).group_sums()

    def on(self, block: Block) -> "IndexScores":
        rows = block.rows
        return replace(
            self,
            panel=block.panel,
            regressors=[table[rows] for table in self.regressors],
            residuals=self.residuals[..., rows],
            curvature=None if self.curvature is None else self.curvature[..., rows],
        )

    def group_totals(self, directions: Array) -> Array:
        return self.panel.total(self.along(slice(None), directions))

    def flipped(self, signs: Array) -> "IndexScores":
        residuals = self.residuals * signs[:, None, :]
        if self.curvature is not None:
            totals = [residuals[:, a] @ x for a, x in enumerate(self.regressors)]
            steps = overall.add(np.hstack(totals)) @ self.bread
            for b, table in enumerate(self.regressors):
                moved = steps[:, self._spans[b]] @ table.T
                if self.gram is None:
                    residuals -= self.curvature[:, b] * moved[:, None, :]
                else:
                    residuals[:, 0] -= moved
        return replace(self, residuals=residuals)


@dataclass(frozen=True, eq=False)
class DenseScores(Scores):
    """Scores with no structure to exploit: every row's Hessian is stored."""

    values: Array  # (..., n_parameters, n_obs)
    row_hessians: Array | None  # (n_parameters, n_parameters, n_obs)

    @property
    def estimated(self) -> bool:
        return self.row_hessians is not None

    @cached_property
    def hessian(self) -> Array:
        assert self.row_hessians is not None
        return self.row_hessians.sum(axis=-1)

    def block(self, rows: slice) -> Array:
        return self.values[..., rows]

    def group_sums(self) -> Array:
        return self.panel.total(self.values)

    def derivatives(self, rows: slice, directions: Array, weights: Array) -> Array:
        assert self.row_hessians is not None
        summed = np.tensordot(weights, self.row_hessians[..., rows], axes=(-1, -1))
        return -np.einsum("...da,...dab->...db", directions, summed)

    def group_hessians(self, direction: Array) -> Array:
        assert self.row_hessians is not None
        return self.panel.total(np.tensordot(direction, self.row_hessians, axes=1))

    def on(self, block: Block) -> "DenseScores":
        hessians = self.row_hessians
        return replace(
            self,
            panel=block.panel,
            values=self.values[..., block.rows],
            row_hessians=None if hessians is None else hessians[..., block.rows],
        )

    def flipped(self, signs: Array) -> "DenseScores":
        values = self.values * signs[:, None, :]
        if self.row_hessians is not None:
            steps = values.sum(axis=-1) @ self.bread
            values -= np.tensordot(steps, self.row_hessians, axes=1)
        return replace(self, values=values)
