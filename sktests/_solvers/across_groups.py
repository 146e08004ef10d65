"""Variances of a sum whose rows may depend on other groups' rows.

Each takes the rows' shares, ``(..., n_parameters, n_rows)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sktests import _overall as overall
from sktests._linalg import Array, in_bounds, transposed

AcrossGroups = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Cameron, Gelbach and Miller (2011)."""

    period: Array
    cluster: Array
    n_periods: int

    @cached_property
    def _cell(self) -> Array:
        cells = self.cluster * self.n_periods + self.period
        return np.unique(cells, return_inverse=True)[1]

    def __call__(self, shares: Array) -> Array:
        sums = overall.add(_sums(shares, self.period, self.n_periods))
        by_period = sums @ transposed(sums)
        by_cluster, by_cell = (
            overall.add((sums := _sums(shares, c, c.max() + 1)) @ transposed(sums))
            for c in (self.cluster, self._cell)
        )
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
        steps = self.steps
        sums = overall.add(_sums(shares, self.period, len(steps)))
        half = sums @ transposed(sums) / 2
        for back in range(1, min(self.max_lag, len(steps) - 1) + 1):
            distances = steps[back:] - steps[:-back]
            weights = np.maximum(1 - distances / (self.max_lag + 1), 0)
            half += (sums[..., back:] * weights) @ transposed(sums[..., :-back])
        return half + transposed(half)


def _sums(series: Array, codes: Array, count: int) -> Array:
    arrays = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
    dummies = in_bounds(sparse.csc_array(arrays, shape=(count, len(codes))))
    sums = dummies @ series.reshape(-1, len(codes)).T
    return sums.T.reshape(*series.shape[:-1], -1)
