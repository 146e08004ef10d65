"""Sums over all pairs of groups of their residuals' correlation, with no N x N array.

Each correlation is centred and scaled on the periods that the pair shares. A balanced
panel needs only sums over periods, block by block. Any other is no such sum, and takes
one block: groups with the same periods are taken
together or, if few are alike, the pairs are visited tile by tile.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError
from sktests._limits import MAX_CELLS
from sktests._linalg import Array, chunks, ratio, transposed

LEAST_OVERLAP = 3  # on two periods every correlation is -1 or 1
_TILE = 256
_MOST_PERIODS = 100  # whose Gram matrix the partitions exchange, for every draw


@dataclass(frozen=True)
class CorrelationSums:
    """Sums over the pairs that overlap in each number of periods (the last axis)."""

    overlap: Array
    count: Array
    correlation: Array
    squared: Array

    @property
    def n_pairs(self) -> Array:
        return self.count.sum(axis=-1)

    @property
    def scaled(self) -> Array:
        """The scaled LM statistic."""
        return (self.squared @ self.overlap - self.n_pairs) / np.sqrt(2 * self.n_pairs)

    @property
    def bias(self) -> Array:
        """The scaled LM statistic's null mean: each term's is T / (T - 1), not 1."""
        return self.count @ ratio(1.0, self.overlap - 1) / np.sqrt(2 * self.n_pairs)


@dataclass(frozen=True, eq=False)
class Correlations:
    """Computes those sums. A series within ``floor`` counts as constant."""

    panel: Panel
    floor: float
    with_squares: bool

    def require_sum(self) -> None:
        """Refuse, on a Dask frame, what takes one block."""
        census, n_periods = self.panel.census, self.panel.n_periods
        if not overall.is_partitioned():
            return
        if not census.is_balanced:
            raise InfeasibleTestError(
                "On a Dask DataFrame the test needs a balanced panel: with gaps, it "
                "visits the pairs of groups. Use CrossSectionalCorrelationTest."
            )
        if self.with_squares and n_periods > min(census.n_groups, _MOST_PERIODS):
            raise InfeasibleTestError(
                f"On a Dask DataFrame the LM tests take at most {_MOST_PERIODS} "
                "periods, and no more than there are groups. Use kind='cd'."
            )

    def __call__(self, errors: Array) -> CorrelationSums:
        panel = self.panel
        if panel.census.is_balanced:
            return self._balanced(errors)
        method = self._by_tile if self._patterns is None else self._by_pattern
        draws = panel.wide(panel.demean(errors)).reshape(-1, *panel.observed.shape)
        sums = np.stack([method(wide) for wide in draws], axis=1)
        sums[..., :LEAST_OVERLAP] = 0.0
        sums = sums.reshape(3, *errors.shape[:-1], -1)
        return CorrelationSums(np.arange(panel.n_periods + 1), *sums)

    @property
    def work(self) -> int:
        """The number of rows whose sums would take as long as these."""
        panel = self.panel
        if panel.census.is_balanced:
            return panel.census.n_obs
        if self._patterns is None:
            return panel.n_obs + panel.n_groups**2
        return panel.n_obs * len(self._patterns[0])

    def _scales(self, sums: Array, squares: Array, count: Array | int) -> Array:
        """One over the length of each centred series, or zero if it is constant."""
        spread = squares - sums**2 / np.maximum(count, 1)
        varies = spread > 1e-10 * squares + count * self.floor**2
        return varies / np.sqrt(np.where(varies, spread, 1.0))

    def _balanced(self, errors: Array) -> CorrelationSums:
        panel, n_periods = self.panel, self.panel.n_periods
        # For the squares either Gram matrix will do, and only the periods' is a sum.
        is_sum = not self.with_squares or n_periods <= panel.census.n_groups
        count = total = gram = np.zeros(())
        for block in panel.blocks if is_sum else [panel.whole]:
            z = errors[..., block.rows].reshape(*errors.shape[:-1], -1, n_periods)
            z = z - (z @ np.ones(n_periods) / n_periods)[..., None]
            scales = self._scales(
                np.zeros(1), np.einsum("...t,...t->...", z, z), n_periods
            )
            z *= scales[..., None]
            count = count + np.count_nonzero(scales, axis=-1)
            total = total + np.ones(block.panel.n_groups) @ z
            if self.with_squares:
                gram = gram + (transposed(z) @ z if is_sum else z @ transposed(z))
        count, total, gram = overall.add((count, total, gram))
        correlation = np.square(total).sum(axis=-1)
        squared = np.square(gram).sum(axis=(-2, -1)) if self.with_squares else count
        sums = (
            np.asarray(each - count)[..., None] / 2
            for each in (count**2, correlation, squared)
        )
        return CorrelationSums(np.array([n_periods]), *sums)

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array] | None:
        """The distinct sets of periods, the groups sorted by set, and their starts."""
        observed = self.panel.observed
        n_periods, n_groups = observed.shape
        packed = np.packbits(observed, axis=0)
        order = np.lexsort(packed)
        changes = (packed[:, order[1:]] != packed[:, order[:-1]]).any(axis=0)
        starts = np.flatnonzero(np.append(True, changes))
        size = len(starts) * n_periods
        if size > n_groups or size**2 > MAX_CELLS / 2:
            return None
        return observed[:, order[starts]].T, order, starts

    def _by_pattern(self, wide: Array) -> Array:
        assert self._patterns is not None
        patterns, order, starts = self._patterns
        (n, n_periods), wide = patterns.shape, wide[:, order]
        # Entry [a, b] describes the groups of pattern a on the periods shared with b.
        counts, sums = np.empty((n, n)), np.empty((n, n, n_periods))
        grams = np.zeros((n, n, n_periods**2 if self.with_squares else 0))
        for a, members in enumerate(np.split(wide, starts[1:], axis=1)):
            shared = 1.0 * (patterns & patterns[a])
            size = shared.sum(axis=1, keepdims=True)
            scales = self._scales(shared @ members, shared @ members**2, size)
            centring = shared[:, None] * np.eye(n_periods)
            centring -= ratio(shared, size)[:, :, None] * shared[:, None]
            counts[a] = np.count_nonzero(scales, axis=1)
            sums[a] = (centring @ (scales @ members.T)[..., None])[..., 0]
            if self.with_squares:
                raw = np.stack(
                    [(scales**2 * row) @ members.T for row in members], axis=1
                )
                grams[a] = (centring @ raw @ centring).reshape(n, -1)
        overlap = (patterns @ patterns.T.astype(int)).ravel()
        totals = []
        for part in counts[..., None], sums, grams:
            pairs = np.einsum("abk,bak->ab", part, part) - np.diag(np.diag(counts))
            totals.append(np.bincount(overlap, pairs.ravel() / 2, n_periods + 1))
        return np.array(totals)

    def _by_tile(self, wide: Array) -> Array:
        n_periods, n_groups = wide.shape
        seen, squares = self.panel.observed.astype(float), wide**2
        totals = np.zeros((3, n_periods + 1))
        for a, b in combinations_with_replacement(chunks(n_groups, 1, _TILE), 2):
            overlap = seen[:, a].T @ seen[:, b]
            left, right = wide[:, a].T @ seen[:, b], seen[:, a].T @ wide[:, b]
            scale = self._scales(left, squares[:, a].T @ seen[:, b], overlap)
            scale *= self._scales(right, seen[:, a].T @ squares[:, b], overlap)
            scale = np.triu(scale, 1) if a == b else scale
            rho = (
                wide[:, a].T @ wide[:, b] - left * right / np.maximum(overlap, 1)
            ) * scale
            bins = overlap.astype(np.intp).ravel()
            for total, values in zip(totals, (scale > 0, rho, rho**2), strict=True):
                total += np.bincount(bins, values.ravel(), n_periods + 1)
        return totals
