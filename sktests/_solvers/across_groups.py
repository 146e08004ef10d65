"""Variances of a sum whose rows may depend on other groups' rows.

Each takes the rows' shares, ``(..., n_parameters, n_rows)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sktests._linalg import Array, transposed

AcrossGroups = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Cameron, Gelbach and Miller (2011)."""

    period: Array
    cluster: Array

    @cached_property
    def _cell(self) -> Array:
        cells = self.cluster * (self.period.max() + 1) + self.period
        return np.unique(cells, return_inverse=True)[1]

    def __call__(self, shares: Array) -> Array:
        sums = (_sums(shares, c) for c in (self.period, self.cluster, self._cell))
        by_period, by_cluster, by_cell = (each @ transposed(each) for each in sums)
        return by_period + by_cluster - by_cell


@dataclass(frozen=True, eq=False)
class DriscollKraay:
    """Driscoll and Kraay (1998), with Bartlett's weights.

    Lags count calendar steps, so a period that no group has is a gap.
    """

    period: Array
    steps: Array
    max_lag: int

    def __call__(self, shares: Array) -> Array:
        sums, steps = _sums(shares, self.period), self.steps
        half = sums @ transposed(sums) / 2
        for back in range(1, min(self.max_lag, len(steps) - 1) + 1):
            distances = steps[back:] - steps[:-back]
            weights = np.maximum(1 - distances / (self.max_lag + 1), 0)
            half += (sums[..., back:] * weights) @ transposed(sums[..., :-back])
        return half + transposed(half)


def _sums(series: Array, codes: Array) -> Array:
    arrays = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
    dummies = sparse.csc_array(arrays, shape=(codes.max() + 1, len(codes)))
    sums = dummies @ series.reshape(-1, len(codes)).T
    return sums.T.reshape(*series.shape[:-1], -1)
