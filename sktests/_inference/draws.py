"""What a test supplies to the bootstrap: draws of its statistic under the null."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sktests._data.panel import Panel
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array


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


@dataclass(frozen=True, eq=False)
class Randomiser:
    """Deals random numbers to groups and rows, whatever their labels and order.

    ``fingerprint`` is any series that tells different groups apart.
    """

    panel: Panel
    fingerprint: Array

    @cached_property
    def ranks(self) -> Array:
        return self.panel.canonical_ranks(self.fingerprint)

    @cached_property
    def _row_ranks(self) -> Array:
        panel = self.panel
        sizes = panel.sizes[np.argsort(self.ranks)]
        moved_by = (np.cumsum(sizes) - sizes)[self.ranks] - panel.starts[:-1]
        return np.arange(panel.n_obs) + panel.expand(moved_by)

    def row_signs(self, rng: np.random.Generator, size: int) -> Array:
        """One sign for each row, as int8."""
        shape = (-(-size // 8), self.panel.n_obs)  # a byte serves eight draws
        octets = rng.integers(256, size=shape, dtype=np.uint8).take(
            self._row_ranks, axis=1
        )
        bits = (octets[:, None] >> np.arange(8, dtype=np.uint8)[:, None]) & 1
        return 2 * bits.reshape(-1, shape[1])[:size].view(np.int8) - 1

    def row_orders(self, rng: np.random.Generator, size: int) -> Array:
        """Permutations of the rows that stay within groups."""
        keys = rng.random((size, self.panel.n_obs)).take(self._row_ranks, axis=1)
        return np.argsort(keys + 2 * self.panel.group, axis=1)

    def group_counts(self, rng: np.random.Generator, size: int) -> Array:
        """How often each group occurs in a sample drawn with replacement."""
        n_groups = self.panel.n_groups
        picks = rng.integers(n_groups, size=(size, n_groups))
        picks += n_groups * np.arange(size)[:, None]
        counts = np.bincount(picks.ravel(), minlength=size * n_groups)
        return counts.reshape(size, n_groups).take(self.ranks, axis=1)


@dataclass(frozen=True, eq=False)
class ResampledClusters:
    """Resample groups, recentre their moments, and keep the sample's weight matrix.

    Re-estimating the weights in each draw would cost nearly all the power.
    """

    form: QuadraticForm
    randomiser: Randomiser
    centre: bool = False
    signed: bool = False

    @property
    def cells(self) -> int:
        return 2 * self.randomiser.panel.n_groups

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        # The counts average one, so subtracting one recentres the moments.
        totals = (
            self.randomiser.group_counts(rng, size) - 1.0
        ) @ self.form.contributions.T
        values = ((totals @ self.form.root.T) ** 2).sum(axis=1)
        return self.form.finish(values, totals, self.centre, self.signed)
