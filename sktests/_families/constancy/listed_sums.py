"""The sums over pairs of rows, laid out so that many draws share each pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sktests._data.pairs import pairs_of_rows
from sktests._data.panel import Panel
from sktests._limits import MAX_CELLS
from sktests._linalg import Array, ratio, transposed
from sktests._solvers.scores import Scores


class Entries:
    """The distinct entries of symmetric matrices."""

    def __init__(self, width: int) -> None:
        self.width, (self.first, self.second) = width, np.triu_indices(width)

    def unpack(self, entries: Array) -> Array:
        a, b = self.first, self.second
        matrices = np.empty((len(entries), self.width, self.width))
        matrices[:, a, b] = matrices[:, b, a] = entries
        return matrices

    def pack(self, matrices: Array) -> Array:
        """Each counted as often as it occurs."""
        a, b = self.first, self.second
        return matrices[:, a, b] * np.where(a == b, 1.0, 2.0)


class PairList:
    """The pairs of rows that share a group, and the distinct entries of their z z'."""

    @staticmethod
    def suits(scores: Scores) -> bool:
        """Whether the groups are small and unweighted, and a score is ``r * z``."""
        panel = scores.panel
        n_pairs = int(panel.sizes @ (panel.sizes - 1)) // 2
        is_small = (panel.n_obs + n_pairs) * scores.width**2 <= MAX_CELLS
        is_small = is_small and n_pairs <= 10 * panel.n_obs
        return bool(scores.single_index and is_small and panel.weights is None)

    def __init__(self, scores: Scores) -> None:
        assert scores.single_index is not None
        panel, (z, _, curvature) = scores.panel, scores.single_index
        sizes, (self.first, self.second) = panel.sizes, pairs_of_rows(panel)
        self.lone_rows = panel.starts[:-1][sizes == 1]
        self._has_pairs = sizes > 1
        self._starts = np.searchsorted(self.first, panel.starts[:-1][sizes > 1])

        self.entries = Entries(z.shape[1])
        a, b = self.entries.first, self.entries.second
        left, right = z[self.first].T, z[self.second].T
        self.own = z.T[a] * z.T[b]
        self.crossed = left[a] * right[b] + left[b] * right[a]
        self.crossed /= sizes[panel.group[self.first]] - 1
        slopes = z * curvature[:, None]
        self.first_slopes, self.second_slopes = slopes[self.first], slopes[self.second]

    def total(self, by_pair: Array) -> Array:
        totals = np.zeros((len(by_pair), len(self._has_pairs)))
        if len(self._starts):
            totals[:, self._has_pairs] = np.add.reduceat(by_pair, self._starts, axis=1)
        return totals


@dataclass(frozen=True, eq=False)
class ListedPairSums:
    """The same sums for a batch of draws, several times faster.

    Only the residuals r change between draws, so every sum over rows or pairs of rows
    is the product of a batch of residuals with a fixed matrix.
    """

    scores: Scores
    pairs: PairList

    @cached_property
    def _residuals(self) -> tuple[Array, Array, Array, Array]:
        """Of all rows, of each pair's first and second, and the pairs' products."""
        assert self.scores.single_index is not None
        r = self.scores.single_index[1]
        left = r.take(self.pairs.first, axis=1)
        right = r.take(self.pairs.second, axis=1)
        return r, left, right, left * right

    def variances(self, within: bool) -> tuple[Array, Array]:
        pairs, (r, _, _, products) = self.pairs, self._residuals
        squares = np.square(r)
        if within:
            squares[:, pairs.lone_rows] = 0.0
        total = pairs.entries.unpack(squares @ pairs.own.T)
        return total - pairs.entries.unpack(
            products @ pairs.crossed.T
        ) if within else total, total

    def terms(self, directions: Array, separately: bool) -> tuple[Array, Array | None]:
        assert not separately
        pairs, (_, left, right, products) = self.pairs, self._residuals
        kernel = pairs.entries.pack(transposed(directions) @ directions) @ pairs.crossed
        terms = pairs.total(np.multiply(products, kernel, out=products))[:, None]
        if not self.scores.estimated:
            return terms, None
        gradient = np.multiply(right, kernel, out=right) @ pairs.first_slopes
        gradient += np.multiply(left, kernel, out=left) @ pairs.second_slopes
        return terms, -gradient[:, None]


class RowList:
    """A block's demeaned columns, laid out for many draws with group effects."""

    @staticmethod
    def suits(regressors: Array) -> bool:
        return regressors.size * regressors.shape[1] <= MAX_CELLS

    def __init__(self, panel: Panel, regressors: Array) -> None:
        x = panel.demean(np.ascontiguousarray(regressors.T))
        self.entries = Entries(len(x))
        self.own = x[self.entries.first] * x[self.entries.second]
        firsts = panel.starts[:-1] + panel.n_obs * np.arange(len(x))[:, None]
        arrays = (
            x.ravel(),
            np.tile(np.arange(panel.n_obs), len(x)),
            np.append(firsts, x.size),
        )
        self.summing = sparse.csr_array(arrays)  # columns and groups, by rows


@dataclass(frozen=True, eq=False)
class ListedDisjointSums:
    """The sums of ``DisjointPairSums`` as products of a batch with fixed matrices."""

    panel: Panel
    rows: RowList
    residuals: Array

    @cached_property
    def _squares(self) -> Array:
        return np.square(self.residuals)

    def variances(self, within: bool) -> tuple[Array, Array]:
        variance = self.rows.entries.unpack(self._squares @ self.rows.own.T)
        return variance, variance

    def terms(self, directions: Array, separately: bool) -> tuple[Array, None]:
        assert not separately
        panel, rows, n = self.panel, self.rows, self.panel.sizes
        lengths = rows.entries.pack(transposed(directions) @ directions) @ rows.own
        terms = panel.total(self._squares) * panel.total(lengths)
        terms *= ratio(1.0, (n - 1) * (n - 2))
        lengths *= self._squares
        terms -= ratio(n, n - 2) * panel.total(lengths)
        sums = np.ascontiguousarray((rows.summing @ self.residuals.T).T)
        sums = directions @ sums.reshape(len(sums), -1, panel.n_groups)
        terms += np.einsum("bdg,bdg->bg", sums, sums)
        return (terms * ratio(1.0, n - 3))[:, None], None
