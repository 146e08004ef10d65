"""Bootstrap draws of the constancy statistic."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sktests._families.constancy.statistics import DisjointPairs, PairedScores, Terms
from sktests._inference.draws import Dealer, Draw
from sktests._limits import MAX_CELLS
from sktests._linalg import Array, ratio, transposed


def flipped_scores(form: PairedScores | DisjointPairs, dealer: Dealer) -> Draw:
    """Flip the sign of each row's score, take a Newton step, and recompute it all."""
    if isinstance(form, PairedScores) and (parts := form.scores.single_index):
        n_obs, width = parts[0].shape
        if n_obs * width * (width + 1) / 2 <= MAX_CELLS / 2:
            return FlippedIndex(form, dealer, *parts)
    return FlippedScores(form, dealer)


@dataclass(frozen=True, eq=False)
class FlippedScores:
    """The draw for any scores."""

    form: PairedScores | DisjointPairs
    dealer: Dealer

    @property
    def cells(self) -> int:
        return self.dealer.panel.n_obs * self.form.weighting.selection.shape[1]

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        form = self.form.flipped(self.dealer, rng, size)
        return form.terms(form.directions()).statistic


@dataclass(frozen=True, eq=False)
class FlippedIndex:
    """The same draw, several times faster, when a score is a residual times z.

    Only the residuals change between draws, so every sum over rows is the product
    of a batch of residuals with a fixed matrix.
    """

    form: PairedScores
    dealer: Dealer
    z: Array
    residuals: Array
    curvature: Array

    @property
    def cells(self) -> int:
        return len(self.z) + self.z.shape[1] ** 2

    @cached_property
    def _upper(self) -> tuple[Array, ...]:
        return np.triu_indices(self.z.shape[1])

    @cached_property
    def _squares(self) -> Array:
        """The distinct entries of each row's z z'."""
        return np.ascontiguousarray(
            (self.z[:, self._upper[0]] * self.z[:, self._upper[1]]).T
        )

    @cached_property
    def _by_group(self) -> Any:
        """The matrix that takes residuals to the groups' summed scores."""
        panel, (n_obs, width) = self.dealer.panel, self.z.shape
        slots = (panel.group[:, None] * width + np.arange(width)).ravel()
        arrays = (self.z.ravel(), slots, width * np.arange(n_obs + 1))
        return sparse.csc_array(arrays, shape=(panel.n_groups * width, n_obs))

    @cached_property
    def _pair_weights(self) -> tuple[Array, Array]:
        weights = ratio(1.0, self.dealer.panel.sizes - 1)
        return weights, self.dealer.panel.expand(weights)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        panel, z, bread = self.dealer.panel, self.z, self.form.bread
        residuals = self.dealer.row_signs(rng, size)
        residuals *= self.residuals
        if bread is not None:
            moved = residuals @ z @ bread @ z.T
            residuals -= np.multiply(moved, self.curvature, out=moved)
        sums = (self._by_group @ residuals.T).T.reshape(size, panel.n_groups, -1)
        sums = np.ascontiguousarray(sums)
        weight = self._weight_matrices(residuals, sums)

        # For each row, z' W times the mean score of the group's other rows.
        others = (self._by_group.T @ (sums @ weight).reshape(size, -1).T).T
        doubled = np.where(self._upper[0] == self._upper[1], 1.0, 2.0)
        own = (weight[:, self._upper[0], self._upper[1]] * doubled) @ self._squares
        own *= residuals
        others = np.subtract(others, own, out=own)
        others *= self._pair_weights[1]
        raw = panel.total(np.multiply(residuals, others, out=residuals))
        if bread is None:
            return Terms(raw, raw).statistic
        gradient = -2 * (np.multiply(others, self.curvature, out=others) @ z)
        return Terms(
            raw, raw + (sums @ (gradient @ bread)[..., None])[..., 0]
        ).statistic

    def _weight_matrices(self, residuals: Array, sums: Array) -> Array:
        weighting, (of_group, of_row) = self.form.weighting, self._pair_weights
        squares = np.square(residuals)
        if weighting.kind == "within":
            squares *= (of_row > 0) + of_row  # n / (n - 1)
        total = np.empty((len(sums), sums.shape[2], sums.shape[2]))
        first, second = self._upper
        total[:, first, second] = total[:, second, first] = squares @ self._squares.T
        variance = total
        if weighting.kind == "within":
            weights = np.repeat(of_group, sums.shape[2]).reshape(sums.shape[1:])
            variance = total - transposed(sums * weights) @ sums
        directions = weighting.directions(variance, total)
        return transposed(directions) @ directions


@dataclass(frozen=True, eq=False)
class ResampledTerms:
    """Resample the groups' recentred terms, and studentise each draw."""

    terms: Array
    dealer: Dealer

    @property
    def cells(self) -> int:
        return 2 * len(self.terms)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        counts = self.dealer.group_counts(rng, size)
        centred = self.terms - self.terms.mean()
        return counts @ centred / np.sqrt(counts @ centred**2)
