"""AR(1) errors on a panel with gaps: their innovations, and draws that flip those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.pairs import lags_between, row_times
from sktests._data.panel import Panel
from sktests._inference.draws import Randomiser
from sktests._linalg import Array

_FORGOTTEN = 100  # the longest lag that is told from a longer one


@dataclass(frozen=True, eq=False)
class Autoregression:
    panel: Panel
    coefficient: float

    @cached_property
    def lags(self) -> Array:
        """From the row before; zero for a group's first."""
        rows = np.arange(self.panel.n_obs)
        lags = lags_between(row_times(self.panel), rows - 1, rows, _FORGOTTEN)
        lags[self.panel.starts[:-1]] = 0
        return lags

    @cached_property
    def _carried(self) -> Array:
        powers = self.coefficient ** np.arange(self.lags.max() + 1.0)
        powers[0] = 0.0
        return powers[self.lags]

    def innovations(self, errors: Array) -> Array:
        return errors - self._carried * np.roll(errors, 1, axis=-1)

    def accumulate(self, innovations: Array) -> Array:
        """Overwrite innovations with their errors, by doubling the reach."""
        carried, reach = self._carried.copy(), 1
        while np.abs(carried).max() > 1e-12:
            innovations[..., reach:] += carried[reach:] * innovations[..., :-reach]
            carried[reach:] = carried[reach:] * carried[:-reach]
            reach *= 2
        return innovations


@dataclass(frozen=True, eq=False)
class FlippedInnovations:
    """Errors with the same persistence and the same variances, but new signs."""

    errors: Array
    process: Autoregression
    randomiser: Randomiser

    @cached_property
    def _innovations(self) -> Array:
        return self.process.innovations(self.errors)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        signs = self.randomiser.row_signs(rng, size)
        return self.process.accumulate(signs * self._innovations)
