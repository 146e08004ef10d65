"""What a test supplies to the bootstrap: draws of its statistic under the null."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import stats

from sktests import _overall as overall
from sktests._data.labels import keys_of
from sktests._data.panel import Panel
from sktests._inference.keyed import Stream, finer_keys
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, chunks


class Draw(Protocol):
    """One resampling scheme for one fitted test."""

    @property
    def cells(self) -> int:
        """About how many numbers one draw holds in memory."""

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        """Return ``size`` draws along the first axis; NaN marks a failed one."""


def random_signs(rng: np.random.Generator, size: int, length: int) -> Array:
    """A ``(size, length)`` array of -1 and 1, as int8."""
    octets = np.frombuffer(rng.bytes(-(-size * length // 8)), dtype=np.uint8)
    bits = np.unpackbits(octets, count=size * length).view(np.int8)
    return (2 * bits - 1).reshape(size, length)


def signs_at(rng: np.random.Generator, size: int, places: Array) -> Array:
    """Draws by places, as int8; equal places get equal signs."""
    if isinstance(rng, Stream):
        return rng.signs(size, places)
    return random_signs(rng, size, int(places.max()) + 1).take(places, axis=1)


def uniforms_at(rng: np.random.Generator, size: int, places: Array) -> Array:
    """The same for numbers between 0 and 1."""
    if isinstance(rng, Stream):
        return rng.uniforms(size, places.ravel()).reshape(size, *places.shape)
    return rng.random((size, int(places.max()) + 1)).take(places, axis=1)


def finer(places: Array, codes: Array) -> Array:
    """A place for each pair of a place and a code."""
    if overall.is_partitioned():
        return finer_keys(places.astype(np.uint64), codes)
    pairs = places * (codes.max() + 1) + codes
    return np.unique(pairs, return_inverse=True)[1].reshape(pairs.shape)


@dataclass(frozen=True, eq=False)
class Randomiser:
    """Deals random numbers to clusters and rows, whatever their labels and order.

    ``fingerprint`` is any series that tells different clusters apart. The rows of a
    cluster's groups in one period get the same number, so that a draw keeps any shock
    that they share.

    Numbers go to *places*: ranks by the fingerprint or, on a partition, which cannot
    rank the others' clusters, keys that are made from the labels.
    """

    panel: Panel
    fingerprint: Array

    @cached_property
    def ranks(self) -> Array:
        """The clusters' places."""
        if overall.is_partitioned():
            return keys_of(self.panel.cluster_labels)
        return self.panel.canonical_ranks(self.fingerprint)

    @cached_property
    def _row_ranks(self) -> Array:
        panel, rows = self.panel, np.arange(self.panel.n_obs)
        if panel.clusters is None and not overall.is_partitioned():
            sizes = panel.sizes[np.argsort(self.ranks)]
            moved_by = (np.cumsum(sizes) - sizes)[self.ranks] - panel.starts[:-1]
            return rows + panel.expand(moved_by)
        own = panel.group * panel.n_periods + panel.period
        repeat = rows - np.searchsorted(own, own)  # a group's rows never share one
        cells = finer(panel.expand(self.ranks[panel.cluster]), panel.period)
        return finer(cells, repeat)

    @cached_property
    def _n_cells(self) -> int:
        return int(self._row_ranks.max()) + 1

    def row_signs(self, rng: np.random.Generator, size: int) -> Array:
        """One sign for each row, as int8."""
        if isinstance(rng, Stream):
            return rng.signs(size, self._row_ranks)
        shape = (-(-size // 8), self._n_cells)  # a byte serves eight draws
        octets = rng.integers(256, size=shape, dtype=np.uint8).take(
            self._row_ranks, axis=1
        )
        bits = (octets[:, None] >> np.arange(8, dtype=np.uint8)[:, None]) & 1
        return 2 * bits.reshape(-1, self.panel.n_obs)[:size].view(np.int8) - 1

    def row_orders(self, rng: np.random.Generator, size: int) -> Array:
        """Permutations of the rows that stay within groups."""
        keys = uniforms_at(rng, size, self._row_ranks)
        return np.argsort(keys + 2 * self.panel.group, axis=1)

    def cluster_signs(self, rng: np.random.Generator, size: int) -> Array:
        """One sign for each cluster."""
        return 1.0 * signs_at(rng, size, self.ranks)

    def fixed_signs(self, seed: int) -> Array:
        """One sign for each cluster, outside any bootstrap."""
        is_keyed = overall.is_partitioned()
        rng: Any = Stream(seed, 0) if is_keyed else np.random.default_rng(seed)
        return self.cluster_signs(rng, 1)[0]

    def cluster_counts(self, rng: np.random.Generator, size: int) -> Array:
        """How often each cluster occurs in a sample drawn with replacement."""
        if isinstance(rng, Stream):  # the limit for many clusters, where each is alone
            steps = stats.poisson.cdf(np.arange(20), 1)
            return steps.searchsorted(rng.uniforms(size, self.ranks))
        count = self.panel.n_clusters
        picks = rng.integers(count, size=(size, count))
        picks += count * np.arange(size)[:, None]
        counts = np.bincount(picks.ravel(), minlength=size * count)
        return counts.reshape(size, count).take(self.ranks, axis=1)


@dataclass(frozen=True, eq=False)
class SignedClusters:
    """Give each cluster's moments a sign, which leaves their variance as it is.

    That is exact if the moments are symmetric. Skewed ones raise the statistic's mean,
    and the draws are scaled to match.
    """

    form: QuadraticForm
    randomiser: Randomiser
    centre: bool = False
    signed: bool = False

    @property
    def cells(self) -> int:
        return 2 * self.randomiser.panel.n_clusters

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        signs = self.randomiser.cluster_signs(rng, size)
        totals = overall.add(signs @ self.form.contributions.T)
        values = self._factor * np.square(totals @ self.form.root.T).sum(axis=1)
        return self.form.finish(values, totals, self.centre, self.signed)

    @cached_property
    def _factor(self) -> float:
        """If P holds the products of whitened terms, skewness adds to the mean the sum
        over pairs of P_gg P_gh P_hh + P_gh ** 3.

        Its estimate moves with the statistic if the moments are few, so it is shrunk.
        """
        z = self.form.root @ self.form.contributions
        own = np.square(z).sum(axis=0)
        excess = np.where(own > 0, own - overall.sum(own) / overall.count(own), 0.0)
        bias = np.square(overall.add(z @ excess)).sum()
        bias -= overall.sum((excess**2 + own**2) * own)
        if len(z) ** 2 < len(own) or overall.is_partitioned():  # the cheaper route
            bias += sum(np.square(overall.add((z * row) @ z.T)).sum() for row in z)
        else:
            bias += sum(
                ((z[:, rows].T @ z) ** 3).sum() for rows in chunks(len(own), 128)
            )
        return 1 + max(float(bias), 0.0) / (self.form.rank + 1)


@dataclass(frozen=True, eq=False)
class Pivoted:
    """Draws of a pivot: a version of the statistic that is free of some bias.

    They are moved so that the statistic ranks among them as the sample's pivot did.
    """

    draw: Draw
    statistic: float
    of_sample: Callable[[], Array] | float  # the pivot, which can wait for the draws
    is_signed: bool = False  # whether only the sizes count
    unit: float = 1.0  # of the pivot, on the statistic's scale

    @property
    def cells(self) -> int:
        return self.draw.cells

    @cached_property
    def _observed(self) -> float:
        return float(self.of_sample() if callable(self.of_sample) else self.of_sample)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        pivots = self.draw(rng, size)
        if not self.is_signed:
            return self.unit * (pivots - self._observed) + self.statistic
        sizes = self.unit * (np.abs(pivots) - abs(self._observed)) + abs(self.statistic)
        return np.sign(pivots) * np.maximum(sizes, 0.0)
