"""One block's sums over the pairs of rows that share a group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sktests._data.pairs import pairs_of_rows
from sktests._data.panel import Panel
from sktests._limits import MAX_CELLS
from sktests._linalg import Array, chunks, ratio, transposed
from sktests._solvers.scores import Scores


class PairSums(Protocol):
    def variances(self, within: bool) -> tuple[Array, Array]:
        """The scores' variance within groups or overall, and a scale to judge it by."""

    def terms(self, directions: Array, separately: bool) -> tuple[Array, Array | None]:
        """Each group's terms, and their sum's derivative in any parameters."""


@dataclass(frozen=True, eq=False)
class RowPairSums:
    """For any scores: a row's pairs sum to its score times the sum of the others."""

    scores: Scores
    n_draws: int
    factors: Array | float = 1.0  # of each group's products

    @cached_property
    def group_sums(self) -> Array:
        return self.scores.group_sums()

    @cached_property
    def _pair_weights(self) -> Array:
        return ratio(self.factors, self.scores.panel.sizes - 1)

    @property
    def _runs(self) -> list[slice]:
        return list(chunks(self.scores.panel.n_obs, self.scores.width * self.n_draws))

    def variances(self, within: bool) -> tuple[Array, Array]:
        panel, sums, weights = self.scores.panel, self.group_sums, self._pair_weights
        counts = (
            panel.sizes * weights if within else self.factors * np.ones(len(weights))
        )
        total = self.scores.outer(panel.expand(counts), self.n_draws)
        return total - (sums * weights) @ transposed(sums) if within else total, total

    def terms(self, directions: Array, separately: bool) -> tuple[Array, Array | None]:
        scores, panel = self.scores, self.scores.panel
        sums = directions @ self.group_sums
        terms = np.zeros(sums.shape if separately else sums[..., :1, :].shape)
        gradient = np.zeros(directions.shape)
        for rows in self._runs:
            group = panel.group[rows]
            own = scores.along(rows, directions)
            others = sums.take(group, axis=-1)  # to become the other rows' mean
            others -= own
            others *= self._pair_weights[group]
            panel.add_block_totals(terms, _products(own, others, separately), rows)
            if scores.estimated:
                gradient += 2 * scores.derivatives(rows, directions, others)
        if not scores.estimated:
            return terms, None
        return terms, gradient if separately else gradient.sum(axis=-2, keepdims=True)

    def squares(self, directions: Array, separately: bool) -> Array:
        """Each group's sum of its rows' products with themselves."""
        panel, totals = self.scores.panel, None
        for rows in self._runs:
            own = self.scores.along(rows, directions)
            squares = _products(own, own, separately)
            if totals is None:
                totals = np.zeros((*squares.shape[:-1], panel.n_groups))
            panel.add_block_totals(totals, squares, rows)
        assert totals is not None
        return totals * self.factors


def _products(left: Array, right: Array, separately: bool) -> Array:
    if separately:
        return left * right
    return np.einsum("...dn,...dn->...n", left, right)[..., None, :]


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

        a, b = self._upper = np.triu_indices(z.shape[1])
        left, right = z[self.first].T, z[self.second].T
        self.own = z.T[a] * z.T[b]
        self.crossed = left[a] * right[b] + left[b] * right[a]
        self.crossed /= sizes[panel.group[self.first]] - 1
        slopes = z * curvature[:, None]
        self.first_slopes, self.second_slopes = slopes[self.first], slopes[self.second]

    def unpack(self, entries: Array) -> Array:
        (a, b), width = self._upper, self._upper[0][-1] + 1
        matrices = np.empty((len(entries), width, width))
        matrices[:, a, b] = matrices[:, b, a] = entries
        return matrices

    def pack(self, matrices: Array) -> Array:
        a, b = self._upper
        return matrices[:, a, b] * np.where(a == b, 1.0, 2.0)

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
        left, right = (
            r.take(self.pairs.first, axis=1),
            r.take(self.pairs.second, axis=1),
        )
        return r, left, right, left * right

    def variances(self, within: bool) -> tuple[Array, Array]:
        pairs, (r, _, _, products) = self.pairs, self._residuals
        squares = np.square(r)
        if within:
            squares[:, pairs.lone_rows] = 0.0
        total = pairs.unpack(squares @ pairs.own.T)
        return total - pairs.unpack(
            products @ pairs.crossed.T
        ) if within else total, total

    def terms(self, directions: Array, separately: bool) -> tuple[Array, Array | None]:
        assert not separately
        pairs, (_, left, right, products) = self.pairs, self._residuals
        kernel = pairs.pack(transposed(directions) @ directions) @ pairs.crossed
        terms = pairs.total(np.multiply(products, kernel, out=products))[:, None]
        if not self.scores.estimated:
            return terms, None
        gradient = np.multiply(right, kernel, out=right) @ pairs.first_slopes
        gradient += np.multiply(left, kernel, out=left) @ pairs.second_slopes
        return terms, -gradient[:, None]


@dataclass(frozen=True, eq=False)
class DisjointPairSums:
    """For group effects, where demeaned scores are dependent.

    The differences within two disjoint pairs of rows are not, and the mean over all
    such pairs has a closed form in group sums.
    """

    panel: Panel
    regressors: Array
    residuals: Array  # a series, demeaned within groups

    @cached_property
    def _means(self) -> Array:
        return self.panel.group_sums(self.regressors) / self.panel.sizes[:, None]

    @property
    def _runs(self) -> list[slice]:
        n_draws = self.residuals.size // self.panel.n_obs
        return list(chunks(self.panel.n_obs, self.regressors.shape[1] * n_draws))

    def _demeaned(self, rows: slice) -> Array:
        block = self.regressors[rows] - self._means.take(self.panel.group[rows], axis=0)
        return np.ascontiguousarray(block.T)

    def variances(self, within: bool) -> tuple[Array, Array]:
        variance = np.zeros((self.regressors.shape[1],) * 2)
        for rows in self._runs:
            scores = self._demeaned(rows) * self.residuals[..., None, rows]
            variance = variance + scores @ transposed(scores)
        return variance, variance

    def terms(self, directions: Array, separately: bool) -> tuple[Array, None]:
        panel, n = self.panel, self.panel.sizes
        errors = self.residuals[..., None, :]
        spread = panel.total(errors**2) * ratio(1.0, (n - 1) * (n - 2))
        own_weight = ratio(n, n - 2)
        sums = np.zeros((*directions.shape[:-1], panel.n_groups))
        terms = np.zeros(sums.shape if separately else sums[..., :1, :].shape)
        for rows in self._runs:
            x, group = directions @ self._demeaned(rows), panel.group[rows]
            panel.add_block_totals(sums, x * errors[..., rows], rows)
            weight = (
                spread.take(group, axis=-1) - own_weight[group] * errors[..., rows] ** 2
            )
            panel.add_block_totals(terms, _products(x, x, separately) * weight, rows)
        terms += _products(sums, sums, separately)
        return terms * ratio(1.0, n - 3), None
