"""One block's sums over the pairs of rows that share a group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sktests._data.panel import Panel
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
        if scores.single_index and scores.single_index[1].ndim == 1:
            return self._terms_of_one_index(directions, separately)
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

    def _terms_of_one_index(
        self, directions: Array, separately: bool
    ) -> tuple[Array, Array | None]:
        """The same for a sample whose scores are ``r * z``, in fewer products."""
        assert self.scores.single_index is not None
        panel, (z, r, curvature) = self.scores.panel, self.scores.single_index
        sums, weights = directions @ self.group_sums, self._pair_weights
        terms = np.zeros(sums.shape if separately else (1, panel.n_groups))
        gradient = np.zeros((len(terms), z.shape[1]))
        for rows in self._runs:
            group, along = panel.group[rows], directions @ z[rows].T
            others = sums.take(group, axis=-1)
            others -= along * r[rows]
            slopes = _products(along, others, separately)  # of a row's terms in its r
            slopes *= weights[group]
            panel.add_block_totals(terms, slopes * r[rows], rows)
            if self.scores.estimated:
                slopes *= curvature[rows]
                gradient -= 2 * slopes @ z[rows]
        return terms, gradient if self.scores.estimated else None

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
