"""The pairs of rows that share a group, and how far apart they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sktests._data.panel import Panel
from sktests._linalg import Array, ratio

_LONGEST_LAG = 30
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
    if not len(gaps) or 10 * np.count_nonzero(gaps == 1) >= len(gaps):
        return steps
    return steps / max(np.quantile(gaps, 0.1, method="lower"), 1)


def lags_between(times: Array, earlier: Array, later: Array) -> Array:
    """Whole units of time, from one up to a limit."""
    lags = times.take(later) - times.take(earlier)
    lags = lags if lags.dtype.kind == "i" else np.rint(lags).astype(np.intp)
    return np.clip(lags, 1, _LONGEST_LAG, out=lags)


@dataclass(frozen=True, eq=False)
class Pairs:
    """All pairs within *stretches*: groups, cut evenly where they are long.

    Half the squared difference of a pair's errors is free of the group effect. If the
    errors are stationary, its mean depends on the lag alone: that is the variogram.
    """

    stretches: Panel  # whose groups are the stretches, in the original clusters
    group: Array  # of each stretch
    earlier: Array
    later: Array
    lag: Array  # less one

    @classmethod
    def of(cls, panel: Panel, longest: int) -> "Pairs":
        counts = -(-panel.sizes // longest)
        stretches = replace(panel, weights=None, clusters=None)
        group = np.repeat(np.arange(panel.n_groups), counts)
        if len(group) > panel.n_groups:
            place = np.arange(panel.n_obs) - panel.expand(panel.starts[:-1])
            codes = place * panel.expand(counts) // panel.expand(panel.sizes)
            codes += panel.expand(np.cumsum(counts) - counts)
            labels = pd.RangeIndex(len(group))
            stretches = replace(stretches, group=codes, group_labels=labels)
        earlier, later = pairs_of_rows(stretches)
        lag = lags_between(row_times(panel), earlier, later) - 1
        return cls(stretches, group, earlier, later, lag)

    @cached_property
    def n_lags(self) -> int:
        return int(self.lag.max(initial=0)) + 1

    @cached_property
    def stretch(self) -> Array:
        """Of each pair."""
        sizes = self.stretches.sizes
        return np.repeat(np.arange(len(sizes)), sizes * (sizes - 1) // 2)

    @cached_property
    def counts(self) -> Array:
        """The number of pairs, stretches by lags."""
        return self.by_lag(np.ones(len(self.lag)))

    def half_squares(self, series: Array) -> Array:
        changes = series.take(self.later, axis=-1)
        changes -= series.take(self.earlier, axis=-1)
        changes *= changes
        changes /= 2
        return changes

    def by_lag(self, values: Array) -> Array:
        """Sum the pairs' values into ``(..., n_stretches, n_lags)``."""
        sums = (self._into_cells @ values.T).T
        return sums.reshape(*values.shape[:-1], -1, self.n_lags)

    def by_row(self, values: Array) -> Array:
        """For each row, the sum over the pairs that it is in."""
        count = self.stretches.n_obs
        return np.bincount(self.earlier, values, count) + np.bincount(
            self.later, values, count
        )

    def by_group(self, values: Array) -> Array:
        """Sum the stretches' values, which are on the last axis."""
        if len(self.group) == self.group[-1] + 1:
            return values
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return np.add.reduceat(values, starts, axis=-1)

    @cached_property
    def _into_cells(self) -> Any:
        count = len(self.lag)
        cells = self.stretch * self.n_lags + self.lag
        shape = (self.stretches.n_groups * self.n_lags, count)
        return sparse.csc_array((np.ones(count), cells, np.arange(count + 1)), shape)


def scaled_variogram(sums: Array, counts: Array) -> tuple[Array, Array]:
    """Fit half squares, summed by stretch and lag, as a stretch's scale times a lag's."""
    variogram = np.ones(sums.shape[:-2] + sums.shape[-1:])
    by_stretch, by_lag = sums @ np.ones(sums.shape[-1]), sums.sum(axis=-2)
    for _ in range(3):
        scales = ratio(by_stretch, variogram @ counts.T)
        variogram = ratio(by_lag, scales @ counts)
    return scales, variogram


def closest_autoregression(variogram: Array, n_pairs: Array) -> float:
    """The coefficient, to the nearest 0.05, of the AR(1) whose variogram fits best."""
    if np.count_nonzero(n_pairs) < 2 or not variogram.any():
        return 0.0
    shapes = 1 - _CORRELATIONS[:, None] ** np.arange(1, len(variogram) + 1)
    fits = (shapes @ (n_pairs * variogram)) ** 2 / (shapes**2 @ n_pairs)
    # Even lags alone do not tell the sign: prefer the positive one.
    return float(_CORRELATIONS[np.flatnonzero(fits >= fits.max() * (1 - 1e-12))[-1]])
