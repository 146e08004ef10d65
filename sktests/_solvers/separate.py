"""A separate regression for every group, all at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.panel import Block, Panel
from sktests._inference.reducer import moment_weights
from sktests._limits import check_cells
from sktests._linalg import Array, chunks, inverse_root, ratio, transposed
from sktests._solvers.least_squares import Solver
from sktests._solvers.transformations import Demeaning


@dataclass(frozen=True, eq=False)
class GroupRegressions:
    """Each group's own slopes, with its own intercept. Its rank may fall short."""

    block: Block
    regressors: Array
    weighs_rows: bool = False  # whether a group's own fit heeds its rows' weights

    @classmethod
    def by_block(cls, panel: Panel, regressors: Array) -> "list[GroupRegressions]":
        return [cls(block, regressors[block.rows]) for block in panel.blocks]

    @property
    def panel(self) -> Panel:
        return self.block.panel

    @property
    def weights(self) -> Array:
        weights = moment_weights(self.panel)
        return np.ones(self.panel.n_groups) if weights is None else weights

    @cached_property
    def _demeaned(self) -> Array:
        return self._deviations(np.ascontiguousarray(self.regressors.T))

    def _deviations(self, series: Array) -> Array:
        if self.weighs_rows:
            return Demeaning(self.panel, 1.0).apply(series)
        return self.panel.demean(series)

    @cached_property
    def grams(self) -> Array:
        """Groups by columns by columns."""
        panel, x = self.panel, self._demeaned
        shape = (panel.n_groups, len(x) ** 2)
        check_cells(
            "groups by pairs of columns", shape, panel.n_obs, "Use fewer columns."
        )
        return panel.group_inner(np.ascontiguousarray(x.T), x)

    @cached_property
    def roots(self) -> Array:
        """Square roots of the Gram matrices' generalised inverses."""
        # What demeaning leaves of a constant column is rounding, not variation.
        weights = self.panel.weights if self.weighs_rows else None
        floor = 1e-8 * self.panel.group_sums(np.square(self.regressors), weights)
        scale = np.maximum(np.diagonal(self.grams, axis1=1, axis2=2), floor)
        blocks = chunks(self.panel.n_groups, 1, 2**14)
        return np.concatenate([inverse_root(self.grams[b], scale[b]) for b in blocks])

    @cached_property
    def ranks(self) -> Array:
        return np.count_nonzero(np.abs(self.roots).sum(axis=2), axis=1)

    def scores(self, within_residuals: Array) -> Array:
        """Each group's X'e, as ``(..., n_groups, n_columns)``."""
        return transposed(
            self.panel.total(self._demeaned * within_residuals[..., None, :])
        )

    @cached_property
    def leverage(self) -> Array:
        """Of each row, in its group's own slopes."""
        leverage, group = np.zeros(self.panel.n_obs), self.panel.group
        for rows in chunks(self.panel.n_obs, len(self._demeaned) ** 2, 2**18):
            z = np.einsum(
                "nab,bn->an", self.roots[group[rows]], self._demeaned[:, rows]
            )
            leverage[rows] = np.einsum("an,an->n", z, z)
        return leverage

    @cached_property
    def noise_weights(self) -> Array:
        """Times squared deviations, these estimate what noise alone would explain.

        The estimate is unbiased whatever the rows' variances are. In a group of three
        it is all that is explained: variances and slopes cannot be told apart.
        """
        n, expand = self.panel.sizes, self.panel.expand
        weights = (self.leverage - expand(ratio(self.ranks, n * (n - 1.0)))) * expand(
            ratio(n, n - 2.0)
        )
        return np.where(expand(n == 2), 2 * self.leverage, weights)

    def less(self, deviations: Array, slopes: Array) -> Array:
        """Deviations from group means, less those of X times common slopes."""
        return deviations - slopes @ self._demeaned

    def slopes(self, series: Array) -> Array:
        """Each group's, ``(..., n_groups, n_columns)``; arbitrary if not identified."""
        scores = self.scores(self._deviations(series))[..., None]
        return (transposed(self.roots) @ (self.roots @ scores))[..., 0]

    def left(self, residuals: Array) -> Array:
        """What each group's own fit leaves of a series."""
        slopes = self.panel.expand(transposed(self.slopes(residuals)))
        left = self._deviations(residuals) - (slopes * self._demeaned).sum(axis=-2)
        weights = self.panel.weights if self.weighs_rows else None
        return left if weights is None else left / np.sqrt(weights)

    def explained(self, scores: Array) -> Array:
        """The sum of squares that each group's own slopes remove."""
        draws = np.moveaxis(scores.reshape(-1, *scores.shape[-2:]), 0, -1)
        explained = np.square(self.roots @ draws).sum(axis=1)
        return explained.T.reshape(scores.shape[:-1])


@dataclass(frozen=True, eq=False)
class SeparateSolver(Solver):
    """Refits each group's own slopes. No parameter is shared, so its rank is zero."""

    separate: GroupRegressions | None = None

    def refit(self, draws: Array) -> Array:
        assert self.separate is not None
        return self.separate.left(draws)
