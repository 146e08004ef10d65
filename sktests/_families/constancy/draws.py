"""Bootstrap draws of the constancy statistic."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.panel import Panel
from sktests._families.constancy.statistics import DisjointPairs, PairedScores, Terms
from sktests._inference.draws import Draw, Randomiser
from sktests._limits import MAX_CELLS
from sktests._linalg import Array, transposed


def flipped_scores(form: PairedScores | DisjointPairs, randomiser: Randomiser) -> Draw:
    """Flip the sign of each row's score, take a Newton step, and recompute it all."""
    if isinstance(form, PairedScores) and (parts := form.scores.single_index):
        (n_obs, width), sizes = parts[0].shape, randomiser.panel.sizes
        n_pairs = int(sizes @ (sizes - 1)) // 2
        if n_pairs <= 10 * n_obs and (n_obs + n_pairs) * width**2 <= MAX_CELLS:
            return FlippedPairs(form, randomiser, *parts)
    return FlippedScores(form, randomiser)


@dataclass(frozen=True, eq=False)
class FlippedScores:
    """The draw for any scores."""

    form: PairedScores | DisjointPairs
    randomiser: Randomiser

    @property
    def cells(self) -> int:
        return self.randomiser.panel.n_obs * self.form.weighting.selection.shape[1]

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        form = self.form.flipped(self.randomiser, rng, size)
        return form.terms(form.directions()).statistic


@dataclass(frozen=True, eq=False)
class FlippedPairs:
    """The same draw, several times faster, for small groups and a score ``r * z``.

    Only the residuals r change between draws, so every sum over rows or pairs of rows
    is the product of a batch of residuals with a fixed matrix.
    """

    form: PairedScores
    randomiser: Randomiser
    z: Array
    residuals: Array
    curvature: Array

    @property
    def cells(self) -> int:
        sizes = self.randomiser.panel.sizes
        return int(sizes @ sizes) // 6 + self.z.shape[1] ** 2

    @cached_property
    def _pairs(self) -> "_Pairs":
        return _Pairs(self.randomiser.panel, self.z, self.curvature)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        pairs, z, bread = self._pairs, self.z, self.form.bread
        r = self.randomiser.row_signs(rng, size) * self.residuals
        if bread is not None:
            moved = r @ z @ bread @ z.T
            r -= np.multiply(moved, self.curvature, out=moved)
        left, right = r.take(pairs.first, axis=1), r.take(pairs.second, axis=1)
        products = left * right

        squares = np.square(r)
        if self.form.weighting.kind == "within":
            squares[:, pairs.lone_rows] = 0.0
        variance = total = pairs.unpack(squares @ pairs.own.T)
        if self.form.weighting.kind == "within":
            variance = total - pairs.unpack(products @ pairs.crossed.T)
        directions = self.form.weighting.directions(variance, total)
        kernel = pairs.pack(transposed(directions) @ directions) @ pairs.crossed
        raw = pairs.total(np.multiply(products, kernel, out=products))
        if bread is None:
            return Terms(raw, raw).statistic
        gradient = np.multiply(right, kernel, out=right) @ pairs.first_slopes
        gradient += np.multiply(left, kernel, out=left) @ pairs.second_slopes
        r *= gradient @ bread @ z.T
        return Terms(raw, raw - self.randomiser.panel.total(r)).statistic


class _Pairs:
    """The pairs of rows that share a group, and the distinct entries of their z z'."""

    def __init__(self, panel: Panel, z: Array, curvature: Array) -> None:
        rows, sizes = np.arange(panel.n_obs), panel.sizes
        n_later = panel.expand(panel.starts[1:]) - rows - 1
        self.first = np.repeat(rows, n_later)
        skipped = (np.cumsum(n_later) - n_later - rows - 1)[self.first]
        self.second = np.arange(len(self.first)) - skipped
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
        totals[:, self._has_pairs] = np.add.reduceat(by_pair, self._starts, axis=1)
        return totals


@dataclass(frozen=True, eq=False)
class ResampledTerms:
    """Resample the groups' recentred terms, and studentise each draw."""

    terms: Array
    randomiser: Randomiser

    @property
    def cells(self) -> int:
        return 2 * len(self.terms)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        counts = self.randomiser.group_counts(rng, size)
        centred = self.terms - self.terms.mean()
        return counts @ centred / np.sqrt(counts @ centred**2)
