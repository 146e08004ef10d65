"""Sums of residuals over sets of rows (periods, or groups), and their exact moments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sktests import _overall as overall
from sktests._data.panel import COARSER_TIME, Block, Panel
from sktests._limits import check_cells
from sktests._linalg import Array, ratio
from sktests._solvers.least_squares import Solver
from sktests._solvers.transformations import dense_gram

_TINY = 10  # residual degrees of freedom


@dataclass(frozen=True, eq=False)
class RowSets:
    """The sets of rows whose errors may share a shock; ``mask`` picks a subsample."""

    panel: Panel
    by_period: bool
    mask: Array | None = None

    def joined(self, sums: Any) -> Any:
        """Whole sums by set: a period runs through all partitions."""
        return overall.add(sums) if self.by_period else sums

    def over_sets(self, total: Any) -> Any:
        """A whole sum over the sets: a partition has only some of the groups."""
        return total if self.by_period else overall.add(total)

    def sum_table(self, table: Array) -> Array:
        sums = self.panel.period_sums if self.by_period else self.panel.group_sums
        return self.joined(sums(table, self.mask))

    def sum(self, series: Array) -> Array:
        return self.joined(self.sum_here(series))

    def sum_here(self, series: Array) -> Array:
        """Over the rows at hand, such as a block's."""
        series = series if self.mask is None else series * self.mask
        total = self.panel.period_total if self.by_period else self.panel.total
        return total(series)

    @cached_property
    def sizes(self) -> Array:
        if self.mask is None:
            return self.panel.period_sizes if self.by_period else self.panel.sizes
        return self.sum(self.mask)

    @cached_property
    def masses(self) -> Array:
        """Each set's summed weights."""
        return (
            self.sizes if self.panel.weights is None else self.sum(self.panel.weights)
        )

    @cached_property
    def scales(self) -> Array:
        """What a set's squared sum is divided by; it must not move with the errors."""
        shared = self.panel.shared_weights
        if self.by_period or shared is None:
            return self.masses
        return (
            self.sizes
            * shared
            * self.panel.census.n_obs
            / overall.add(self.panel.sizes @ shared)
        )

    def on(self, block: Block) -> "RowSets":
        mask = None if self.mask is None else self.mask[block.rows]
        return RowSets(block.panel, self.by_period, mask)

    @cached_property
    def count(self) -> int:
        return int(self.over_sets(np.count_nonzero(self.sizes)))

    @property
    def largest(self) -> int:
        return int(overall.max(self.sizes))

    @property
    def n_rows(self) -> float:
        return float(self.over_sets(self.sizes.sum()))

    def have_no_means(self, errors: Array) -> bool:
        """Whether the sets' means are so small that they must have been removed."""
        weighted = self.panel.weighted(errors)
        squares = self.sizes * overall.mean(errors**2)
        if self.panel.weights is not None:  # a heavy set must not hide the others
            squares = self.sum(weighted**2)
        explained = self.over_sets(self.sum(weighted) ** 2 @ ratio(1.0, squares))
        is_small = explained < 1e-2 * self.count and self.panel.census.n_obs > _TINY
        chance = special.chdtr(max(self.count - 1, 1), explained)
        return bool(is_small and chance < 1e-7)


@dataclass(frozen=True, eq=False)
class SetProjection:
    """The matrix A = D'MD, for unit-length set dummies D and residual maker M.

    The share of the residual sum of squares that set means explain is a ratio of
    quadratic forms, whose moments under normal errors depend only on the traces of A
    and of its square. A is ``I - P'P - C bread C'``, where P carries the group
    effects and C the regressors; it is never formed.
    """

    sets: RowSets
    solver: Solver

    @property
    def is_within(self) -> bool:
        return self.solver.transformation.removes_constants

    @property
    def residual_df(self) -> int:
        census = self.sets.panel.census
        return census.n_obs - self.solver.rank - self.is_within * census.n_groups

    @cached_property
    def _unit(self) -> Array:
        return ratio(1.0, np.sqrt(self.sets.sizes))

    @cached_property
    def _effects(self) -> Any:
        """P, sparse: the set dummies in the basis of unit-length group dummies."""
        panel, mask = self.sets.panel, self.sets.mask
        weights = self._unit[panel.period] / panel.expand(np.sqrt(panel.sizes))
        return panel.incidence(weights if mask is None else weights * mask)

    @cached_property
    def regressor_sums(self) -> Array:
        """C."""
        panel, dense = self.sets.panel, self.solver.design.dense
        sums = self.sets.sum_table(dense) * self._unit[:, None]
        if self.is_within:
            means = panel.group_sums(dense) / np.sqrt(panel.sizes)[:, None]
            sums -= overall.add(self._effects.T @ means)
        return sums

    def traces(self) -> tuple[float, float]:
        """The traces of A and of its square."""
        sums, bread = self.regressor_sums, self.solver.bread
        leverage = bread @ self.sets.over_sets(sums.T @ sums)
        first = self.sets.count - np.trace(leverage)
        second = first - np.trace(leverage) + np.trace(leverage @ leverage)
        if self.is_within:
            moved = self._effects @ sums
            absorbed, crossed = overall.add(
                (np.square(self._effects.data).sum(), np.vdot(moved @ bread, moved))
            )
            first -= absorbed
            second += self._squared_gram() - 2 * absorbed + 2 * crossed
        return float(first), float(second)

    def _squared_gram(self) -> float:
        panel = self.sets.panel
        if panel.census.is_balanced and self.sets.mask is None:
            return 1.0
        side = (
            panel.n_periods
            if overall.is_partitioned()
            else min(panel.n_groups, panel.n_periods)
        )
        check_cells("periods by periods", (side, side), panel.n_obs, COARSER_TIME)
        tall = self._effects if side == panel.n_periods else self._effects.T
        return float(np.square(overall.add(dense_gram(tall))).sum())

    def largest_share(self) -> float:
        """A's largest eigenvalue. It matters, and is computed, only in tiny panels."""
        if (
            self.residual_df > _TINY
            or self.sets.over_sets(len(self._unit)) > 20 * _TINY
        ):
            return 1.0
        table = np.column_stack([self._unit > 0, self.regressor_sums])
        if not self.sets.by_period:
            table = overall.merged(table, lambda *parts: np.vstack(parts))
        matrix = (
            np.diag(table[:, 0]) - table[:, 1:] @ self.solver.bread @ table[:, 1:].T
        )
        if self.is_within:
            matrix -= overall.add(dense_gram(self._effects))
        return float(np.linalg.eigvalsh(matrix)[-1])

    def constant_share(self) -> float:
        """Sin's ``a``: how much of a constant on these rows the model absorbs."""
        direction = np.sqrt(self.sets.sizes / self.sets.n_rows)
        along = self.sets.over_sets(direction @ self.regressor_sums)
        share = along @ self.solver.bread @ along
        if self.is_within:
            share += overall.sum(np.square(self._effects @ direction))
        return float(min(share, 1.0))
