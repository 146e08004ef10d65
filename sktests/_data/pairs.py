"""The pairs of rows that share a group, and how far apart they are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._linalg import Array, in_bounds, ratio

_MOST_LAGS = 30
_RUN_ROWS = 2**13
_CORRELATIONS = np.arange(-18, 20) / 20


def pairs_of_rows(panel: Panel) -> tuple[Array, Array]:
    """Each pair's earlier and later row, sorted by the former."""
    rows = np.arange(panel.n_obs)
    n_later = panel.expand(panel.starts[1:]) - rows - 1
    skipped = np.repeat(np.cumsum(n_later) - n_later - rows - 1, n_later)
    return np.repeat(rows, n_later), np.arange(len(skipped)) - skipped


def row_times(panel: Panel) -> Array:
    """Each row's time, in units of a short gap between two rows of a group."""
    steps = panel.steps[panel.period]
    gaps = np.diff(steps)[np.diff(panel.group) == 0]
    if 10 * overall.count(gaps == 1) >= overall.add(len(gaps)):
        return steps
    lengths, counts = overall.tally(gaps)
    tenth = counts.cumsum().searchsorted((counts.sum() - 1) // 10, "right")
    return steps / max(lengths[tenth], 1)


def lags_between(times: Array, earlier: Array, later: Array, longest: int) -> Array:
    """Whole units of time, from one up to a limit."""
    lags = times.take(later) - times.take(earlier)
    lags = lags if lags.dtype.kind == "i" else np.rint(lags).astype(np.intp)
    return np.clip(lags, 1, longest, out=lags)


@dataclass(frozen=True, eq=False)
class Stretches:
    """The groups, cut evenly where they are long, so that their pairs stay few.

    Half the squared difference of a pair's errors is free of the group effect. If the
    errors are stationary, its mean depends on the lag alone: that is the variogram.
    """

    panel: Panel  # whose groups are the stretches
    group: Array  # of each stretch
    times: Array
    n_lags: int  # the last stands for all longer ones

    @classmethod
    def of(cls, panel: Panel, longest: int) -> "Stretches":
        counts, times = -(-panel.sizes // longest), row_times(panel)
        cut = replace(panel, weights=None, clusters=None)
        group = np.repeat(np.arange(panel.n_groups), counts)
        if len(group) > panel.n_groups:
            place = panel.positions
            codes = place * panel.expand(counts) // panel.expand(panel.sizes)
            codes += panel.expand(np.cumsum(counts) - counts)
            cut = replace(cut, group=codes, group_labels=pd.RangeIndex(len(group)))
        most = min(2 * int(overall.max(cut.sizes)), _MOST_LAGS)
        spans = lags_between(times, cut.starts[:-1], cut.starts[1:] - 1, most)
        return cls(cut, group, times, int(overall.max(spans)))

    def pairs(self) -> "Iterator[Pairs]":
        """Run by run, since all at once would far outweigh the rows."""
        known: dict[int, _Pattern] = {}  # a balanced panel has only a few
        for block in self.panel.cut(_RUN_ROWS):
            panel, times = block.panel, self.times[block.rows]
            pattern = known.get(panel.n_obs)
            if pattern is None or not pattern.is_of(panel, times):
                pattern = _Pattern.of(panel, times, self.n_lags)
                known |= {panel.n_obs: pattern} if self.panel.is_balanced else {}
            yield Pairs(block, pattern.earlier, pattern.later, pattern.lag, pattern)

    def half_squares(self, series: Array) -> tuple[Array, Array]:
        """Their sums and their counts, stretches by lags."""
        sums, counts = np.empty((2, self.panel.n_groups, self.n_lags))
        for pairs in self.pairs():
            sums[pairs.block.groups] = pairs.by_lag(pairs.half_squares(series))
            counts[pairs.block.groups] = pairs.by_lag(np.ones(len(pairs.lag)))
        return sums, counts

    def by_group(self, values: Array) -> Array:
        """Sum the stretches' values, which are on the last axis."""
        if len(self.group) == self.group[-1] + 1:
            return values
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return np.add.reduceat(values, starts, axis=-1)


@dataclass(frozen=True, eq=False)
class _Pattern:
    """The pairs of any run whose stretches have these sizes and times."""

    sizes: Array
    times: Array
    earlier: Array
    later: Array
    lag: Array
    n_lags: int

    @classmethod
    def of(cls, panel: Panel, times: Array, n_lags: int) -> "_Pattern":
        earlier, later = pairs_of_rows(panel)
        lags = lags_between(times, earlier, later, n_lags)
        return cls(panel.sizes, times, earlier, later, lags - 1, n_lags)

    def is_of(self, panel: Panel, times: Array) -> bool:
        same_sizes = np.array_equal(self.sizes, panel.sizes)
        return same_sizes and np.array_equal(self.times, times)

    @cached_property
    def into_cells(self) -> Any:
        count, n_cells = len(self.lag), len(self.sizes) * self.n_lags
        firsts = np.arange(0, n_cells, self.n_lags)
        cells = np.repeat(firsts, self.sizes * (self.sizes - 1) // 2) + self.lag
        arrays = (np.ones(count), cells, np.arange(count + 1))
        return in_bounds(sparse.csc_array(arrays, (n_cells, count)))


@dataclass(frozen=True, eq=False)
class Pairs:
    """All pairs of rows within a run of stretches."""

    block: Block
    earlier: Array
    later: Array
    lag: Array  # less one
    pattern: _Pattern

    def half_squares(self, series: Array) -> Array:
        """Of the differences in a series of all rows."""
        series = series[..., self.block.rows]
        changes = series.take(self.later, axis=-1)
        changes -= series.take(self.earlier, axis=-1)
        changes *= changes
        changes /= 2
        return changes

    def products(self, table: Array) -> Array:
        """The inner products of the two rows, in a table of all rows."""
        table = table[self.block.rows]
        rows = (table.take(each, axis=0) for each in (self.earlier, self.later))
        return np.einsum("pk,pk->p", *rows)

    def centred(self, values: Array) -> Array:
        """Less a part for each row, so that every row's pairs sum to zero.

        Neither a group effect nor a row's own variance then moves a weighted sum.
        """
        panel, n = self.block.panel, self.block.panel.sizes
        parts = np.bincount(self.earlier, values, panel.n_obs)
        parts += np.bincount(self.later, values, panel.n_obs)
        parts -= panel.expand(ratio(panel.total(parts), 2.0 * (n - 1)))
        parts *= panel.expand(ratio(1.0, n - 2))
        return values - parts.take(self.earlier) - parts.take(self.later)

    def expand(self, per_stretch: Array) -> Array:
        """Give each pair the value of its stretch in this run."""
        sizes = self.block.panel.sizes
        return np.repeat(per_stretch, sizes * (sizes - 1) // 2)

    def by_lag(self, values: Array) -> Array:
        """Sum the pairs' values into ``(..., n_stretches, n_lags)``."""
        sums = (self.pattern.into_cells @ values.T).T
        return sums.reshape(*values.shape[:-1], -1, self.pattern.n_lags)


def scaled_variogram(sums: Array, counts: Array) -> tuple[Array, Array]:
    """Fit a table of half squares as each stretch's scale times each lag's mean."""
    variogram = np.ones(sums.shape[:-2] + sums.shape[-1:])
    by_stretch, by_lag = sums @ np.ones(sums.shape[-1]), overall.sum(sums, axis=-2)
    for _ in range(3):
        scales = ratio(by_stretch, variogram @ counts.T)
        variogram = ratio(by_lag, overall.add(scales @ counts))
    return scales, variogram


def closest_autoregression(variogram: Array, n_pairs: Array) -> float:
    """The coefficient, to the nearest 0.05, of the AR(1) whose variogram fits best."""
    if np.count_nonzero(n_pairs) < 2 or not variogram.any():
        return 0.0
    shapes = 1 - _CORRELATIONS[:, None] ** np.arange(1, len(variogram) + 1)
    fits = (shapes @ (n_pairs * variogram)) ** 2 / (shapes**2 @ n_pairs)
    # Even lags alone do not tell the sign: prefer the positive one.
    return float(_CORRELATIONS[np.flatnonzero(fits >= fits.max() * (1 - 1e-12))[-1]])
