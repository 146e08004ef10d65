"""Rows sorted by group and period, with the sums, lags and blocks built on them.

Two layouts are used throughout the library. A *table* has one row an observation,
``(n_obs, k)``. A *series* has the observations on its last axis, ``(..., n_obs)``,
so that the same code serves one vector of residuals or a batch of bootstrap draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from sktests import _limits
from sktests import _overall as overall
from sktests._data.census import Census
from sktests._data.clusters import Clusters
from sktests._data.time.calendar import Calendar
from sktests._data.weights import normalised
from sktests._errors import CalendarError, counted, label_text
from sktests._limits import check_cells
from sktests._linalg import Array, chunks, in_bounds

VISIT_NUMBER = (
    "If each group's rows are its consecutive visits, number them: "
    "time=time.groupby(groups).rank(method='first'), for time as dates or numbers."
)
COARSER_TIME = (
    f"{VISIT_NUMBER} If not, keep one row for each group and coarser period (a month, "
    "say), and pass that as time."
)
_LONG = 50  # rows a group, from which a matrix product for each is fastest


@dataclass(frozen=True, eq=False)
class Panel:
    """The layout of the data: which sorted row belongs to which group and period."""

    group: Array  # code of each row, non-decreasing
    period: Array  # code of each row, non-decreasing within a group
    calendar: Calendar
    group_labels: Any
    order: Array | None = None  # input position of each row; None if already sorted
    timed: bool = True  # False if the periods are only positions within groups
    weights: Array | None = None  # of each row, with mean one; None if they are equal
    clusters: Clusters | None = None  # None if each group is one

    def for_lags(self, period_effects: bool = False) -> "Panel":
        """The panel on which to take lags; refuse labels that allow none."""
        panel = self
        if (turns := self.calendar.turns) is not None:
            calendar = turns.by_cohort if period_effects else turns.merged
            panel = replace(
                self, period=calendar.periods(self.period), calendar=calendar
            )
        panel.require_order()
        panel.require_unique_periods()
        return panel

    # Shape

    @property
    def n_obs(self) -> int:
        return len(self.group)

    @property
    def n_groups(self) -> int:
        return len(self.group_labels)

    @property
    def n_clusters(self) -> int:
        return len(self.cluster_labels)

    @cached_property
    def census(self) -> Census:
        """The counts over all partitions, where those above are of this one."""
        return Census.of(self.sizes, self.n_clusters, self.is_balanced)

    @property
    def cluster_labels(self) -> Any:
        return self.group_labels if self.clusters is None else self.clusters.labels

    @property
    def cluster(self) -> Array:
        """The cluster of each group."""
        clusters = self.clusters
        return np.arange(self.n_groups) if clusters is None else clusters.of_group

    @property
    def unit(self) -> str:
        """What the independent units are called in a message."""
        return "group" if self.clusters is None else "cluster"

    @property
    def is_plain(self) -> bool:
        """Whether the rows have equal weights and the groups are the clusters."""
        return self.weights is None and self.clusters is None

    @property
    def n_periods(self) -> int:
        return len(self.steps)

    @property
    def steps(self) -> Array:
        """The calendar position of each period."""
        return self.calendar.steps

    @property
    def period_labels(self) -> Any:
        return self.calendar.labels

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each group."""
        return np.bincount(self.group)

    @cached_property
    def starts(self) -> Array:
        """The first row of each group, then the number of rows."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def period_sizes(self) -> Array:
        """The number of rows of each period, over all partitions."""
        return overall.add(np.bincount(self.period, minlength=self.n_periods))

    @cached_property
    def is_balanced(self) -> bool:
        """Whether every group has exactly one row in every period."""
        full = self.n_obs == self.n_groups * self.n_periods
        return full and not len(self._repeats)

    @cached_property
    def _common_size(self) -> int:
        """The size that all groups share, or 0."""
        return int(self.sizes[0]) if (self.sizes == self.sizes[0]).all() else 0

    @cached_property
    def _repeats(self) -> Array:
        same_group = self.group[1:] == self.group[:-1]
        return np.flatnonzero(same_group & (self.period[1:] == self.period[:-1]))

    def require_order(self) -> None:
        """Refuse time labels that do not say which comes first."""
        if self.calendar.disorder:
            raise CalendarError(self.calendar.disorder)

    def require_unique_periods(self) -> None:
        """Refuse a group that has two rows in one period."""
        if count := overall.add(len(self._repeats)):
            pairs = [
                f"({self.group_labels[self.group[row]]}, "
                f"{label_text(self.period_labels[self.period[row]])})"
                for row in self._repeats[:5]
            ]
            pairs = list(dict.fromkeys(overall.first(pairs, 5)))
            clash = self.calendar.clash
            raise CalendarError(
                "The same group and time occur more than once, in "
                f"{counted(count, 'extra row')}: {', '.join(pairs)}. "
                + (f"{clash} Drop one of each such pair. " if clash else "")
                + ("" if clash else "Drop or aggregate the duplicates. ")
                + VISIT_NUMBER
            )

    # Order

    def sort(self, values: Array) -> Array:
        """Put a table in panel order. The result may be the argument itself."""
        return values if self.order is None else values.take(self.order, axis=0)

    def unsort(self, values: Array) -> Array:
        """Put a table in the order in which its rows were given."""
        return values if self.order is None else values[np.argsort(self.order)]

    def subset(self, keep: Array) -> "Panel":
        """The panel of some rows, without the groups and periods that lose all."""
        if overall.all(keep):
            return self
        if overall.any(keep) and not keep.any():
            raise overall.TooFewRows
        order = np.flatnonzero(keep) if self.order is None else self.order[keep]
        weights = None if self.weights is None else normalised(self.weights[keep])
        rows = replace(
            self,
            group=self.group[keep],
            period=self.period[keep],
            order=order,
            weights=weights,
        )
        return rows.compacted()

    def compacted(self) -> "Panel":
        """The same rows, without the groups and periods that have none."""
        groups_left = np.bincount(self.group, minlength=self.n_groups) > 0
        periods_left = self.period_sizes > 0
        return replace(
            self,
            group=(np.cumsum(groups_left) - 1)[self.group],
            period=(np.cumsum(periods_left) - 1)[self.period],
            calendar=self.calendar.select(periods_left),
            group_labels=self.group_labels[groups_left],
            clusters=self.clusters and self.clusters.select(groups_left),
        )

    def canonical_ranks(self, values: Array) -> Array:
        """Number the clusters by their data, whatever their labels or the row order.

        Random draws are dealt to clusters by these ranks, which is what makes a seed
        mean the same for any labelling. A fixed shuffle breaks the link between a
        cluster's rank and the size of its values.
        """
        weights = 2 + np.cos(np.arange(self.n_periods) + 1.0)
        first = self.cluster_sums(self.period[self.starts[:-1]])
        order = np.lexsort(
            (first, self.cluster_sums(self.total(values * weights[self.period])))
        )
        ranks = np.empty(self.n_clusters, dtype=np.intp)
        ranks[order] = np.random.default_rng(0).permutation(self.n_clusters)
        return ranks

    # Blocks

    @property
    def blocks(self) -> "list[Block]":
        """Runs of whole clusters, over which a statistic is summed."""
        return self._parts or [self.whole]

    @property
    def whole(self) -> "Block":
        """All rows as one block, for a statistic that is no sum."""
        return Block(self, slice(0, self.n_groups), slice(0, self.n_obs))

    @cached_property
    def _parts(self) -> "list[Block]":
        return self.cut(_limits.BLOCK_ROWS) if self.n_obs > _limits.BLOCK_ROWS else []

    def cut(self, n_rows: int) -> "list[Block]":
        """Runs of whole clusters, of about so many rows."""
        n_blocks = min(-(-self.n_obs // n_rows), self.n_clusters)
        if n_blocks < 2:
            return [self.whole]
        firsts = (
            np.arange(self.n_groups) if self.clusters is None else self.clusters.starts
        )
        targets = np.linspace(0, self.n_obs, n_blocks, endpoint=False)
        chosen = np.searchsorted(self.starts[firsts], targets, "right") - 1
        edges = [*np.unique(firsts[chosen]).tolist(), self.n_groups]
        return [self._block(slice(a, b)) for a, b in pairwise(edges)]

    def _block(self, groups: slice) -> "Block":
        rows = slice(int(self.starts[groups.start]), int(self.starts[groups.stop]))
        panel = Panel(
            self.group[rows] - groups.start,
            self.period[rows],
            self.calendar,
            self.group_labels[groups],
            timed=self.timed,
            weights=None if self.weights is None else self.weights[rows],
            clusters=self.clusters and self.clusters.select(groups),
        )
        return Block(panel, groups, rows)

    # Weights

    @cached_property
    def masses(self) -> Array:
        """The summed weights of each group."""
        return self.sizes if self.weights is None else self.total(self.weights)

    @property
    def effective_clusters(self) -> float:
        """Kish's count: how many equal clusters would give as precise a mean."""
        masses = self.cluster_sums(1.0 * self.masses)
        return float(overall.sum(masses) ** 2 / overall.add(masses @ masses))

    @cached_property
    def shared_weights(self) -> Array | None:
        """For each group, the part of its rows' weights that they have in common.

        Weights that vary from row to row may depend on y, as those that balance classes
        do. A group's plain mean weight would then carry its errors.
        """
        if self.weights is None or self.census.longest == 1:
            return self.weights
        n_obs, n_groups = self.census.n_obs, self.census.n_groups
        logs = np.log(self.weights)
        within = overall.sum(np.square(self.demean(logs))) / (n_obs - n_groups)
        reliability = max(1 - within * (1 - 1 / n_obs) / overall.std(logs) ** 2, 0.0)
        return np.exp(reliability * self.total(logs) / self.sizes)

    def weighted(self, series: Array) -> Array:
        """A series times the weights. The result may be the argument itself."""
        return series if self.weights is None else series * self.weights

    def mean(self, series: Array) -> Array:
        """The weighted mean of a series, over all partitions."""
        if self.weights is None:
            return overall.mean(series)
        total, mass = overall.add((series @ self.weights, self.weights.sum()))
        return total / mass

    # Sums

    def group_sums(self, table: Any, weights: Array | None = None) -> Any:
        """Sum a table's rows, each times its weight, within groups."""
        weights = np.ones(self.n_obs) if weights is None else weights
        shape = (self.n_groups, self.n_obs)
        return sparse.csr_array((weights, self._rows, self.starts), shape=shape) @ table

    def group_inner(self, table: Array, series: Array) -> Array:
        """Each group's ``series @ table``: groups by series by columns."""
        if (size := self._common_size) and len(series) > 1:
            stacked = series.reshape(len(series), -1, size).swapaxes(0, 1)
            return stacked @ table.reshape(self.n_groups, size, table.shape[1])
        if self.n_obs < _LONG * self.n_groups:
            return np.stack([self.group_sums(table, each) for each in series], axis=1)
        runs = (slice(*ends) for ends in pairwise(self.starts))
        return np.array([series[:, rows] @ table[rows] for rows in runs])

    def period_sums(self, table: Array, weights: Array | None = None) -> Array:
        """Sum a table's rows, each times its weight, within periods."""
        weights = np.ones(self.n_obs) if weights is None else weights
        arrays = (weights, self.period, np.arange(self.n_obs + 1))
        return (
            in_bounds(sparse.csc_array(arrays, shape=(self.n_periods, self.n_obs)))
            @ table
        )

    def incidence(self, weights: Array) -> Any:
        """The sparse groups-by-periods matrix that holds each row's weight."""
        shape = (self.n_groups, self.n_periods)
        return in_bounds(
            sparse.csr_array((weights, self.period, self.starts), shape, copy=True)
        )

    def total(self, series: Array) -> Array:
        """Sum a series within groups."""
        if 1 < (size := self._common_size) <= 4:  # too short for a matrix product
            return sum(
                (series[..., t::size] for t in range(1, size)), series[..., ::size]
            )
        if size:
            sums = series.reshape(-1, size) @ np.ones(size)
            return sums.reshape(*series.shape[:-1], self.n_groups)
        return np.add.reduceat(series, self.starts[:-1], axis=-1, dtype=float)

    def period_total(self, series: Array) -> Array:
        """Sum a series within periods."""
        if series.ndim > 1:
            return self.period_sums(series.T).T
        if self.is_balanced:
            return np.ones(self.n_groups) @ series.reshape(self.n_groups, -1)
        return np.bincount(self.period, series, self.n_periods)

    def cluster_sums(self, per_group: Array, axis: int = -1) -> Array:
        """Sum within clusters. The result may be the argument itself."""
        if self.clusters is None:
            return per_group
        return np.add.reduceat(1.0 * per_group, self.clusters.starts, axis=axis)

    def count_clusters(self, groups: Any) -> int:
        """How many clusters hold one of the groups that a mask marks."""
        return overall.count(self.cluster_sums(groups))

    def add_block_totals(self, totals: Array, block: Array, rows: slice) -> None:
        """Add a slice of a series to its groups' totals; it may cut through groups."""
        first, last = self.group[rows.start], self.group[rows.stop - 1]
        starts = np.maximum(self.starts[first : last + 1] - rows.start, 0)
        totals[..., first : last + 1] += np.add.reduceat(block, starts, axis=-1)

    @property
    def positions(self) -> Array:
        """Each row's place in its group, from zero."""
        return np.arange(self.n_obs) - self.expand(self.starts[:-1])

    def expand(self, per_group: Array) -> Array:
        """Give each row its group's value."""
        return per_group.take(self.group, axis=-1, mode="clip")  # skips a bounds check

    def demean(self, series: Array) -> Array:
        """Subtract plain group means from a series."""
        return series - self.expand(self.total(series) / self.sizes)

    def medians(self, series: Array) -> Array:
        """The median of each group's values."""
        ordered, starts = series[np.lexsort((series, self.group))], self.starts[:-1]
        lower, upper = (self.sizes - 1) // 2, self.sizes // 2
        return (ordered[starts + lower] + ordered[starts + upper]) / 2

    @cached_property
    def _rows(self) -> Array:
        return np.arange(self.n_obs)

    # Time

    def lagged_rows(self, lag: int) -> Array:
        """For each row, its group's row ``lag`` calendar steps before, or -1."""
        if lag == 1:
            step = self.steps[self.period]
            follows = (np.diff(step) == 1) & (np.diff(self.group) == 0)
            return np.concatenate([[-1], np.where(follows, self._rows[:-1], -1)])
        wanted = np.searchsorted(self.steps, self.steps - lag)
        exists = self.steps[wanted] == self.steps - lag
        if self.is_balanced:
            moved = self._rows + (wanted - np.arange(self.n_periods))[self.period]
            return np.where(exists[self.period], moved, -1)
        cells = self.group * self.n_periods + self.period
        target = cells + (wanted - np.arange(self.n_periods))[self.period]
        rows = np.searchsorted(cells, target)
        return np.where(exists[self.period] & (cells[rows] == target), rows, -1)

    def wide(self, series: Array) -> Array:
        """Lay a series out as ``(..., n_periods, n_groups)``, zero where unobserved."""
        lead = series.shape[:-1]
        if self.is_balanced:
            stacked = series.reshape(*lead, self.n_groups, self.n_periods)
            return np.ascontiguousarray(np.swapaxes(stacked, -1, -2))
        self.require_wide()
        flat = np.zeros((*lead, self.n_periods * self.n_groups), dtype=series.dtype)
        flat[..., self.period * self.n_groups + self.group] = series
        return flat.reshape(*lead, self.n_periods, self.n_groups)

    @cached_property
    def observed(self) -> Array:
        """Which cells of the wide layout hold a row."""
        return self.wide(np.ones(self.n_obs, dtype=bool))

    def require_wide(self) -> None:
        """Refuse a panel too sparse to be laid out as groups by periods."""
        shape = (self.n_groups, self.n_periods)
        check_cells("groups by periods", shape, self.n_obs, COARSER_TIME)

    def runs(self, width: int) -> Iterator[tuple[slice, slice]]:
        """Cache-sized runs of whole groups: their group codes and their rows."""
        for groups in chunks(self.n_groups, width):
            yield groups, slice(self.starts[groups.start], self.starts[groups.stop])

    def wide_block(self, table: Array, groups: slice, rows: slice) -> Array:
        """Lay one block's table out as ``(groups, n_periods, k)``."""
        shape = (groups.stop - groups.start, self.n_periods, table.shape[1])
        if self.is_balanced:
            return table.reshape(shape)
        block = np.zeros(shape)
        block[self.group[rows] - groups.start, self.period[rows]] = table
        return block


@dataclass(frozen=True, eq=False)
class Block:
    """Some whole clusters: their own panel, and their place in the full one."""

    panel: Panel
    groups: slice
    rows: slice
