"""The residuals of each period, in levels or differences, and their products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.panel import Panel
from sktests._families.moments import Moments
from sktests._linalg import Array
from sktests._solvers.structures import Cells
from sktests._solvers.transformations import Differencing


@dataclass(frozen=True, eq=False)
class PeriodErrors:
    """Lays residuals out as periods by groups, differenced if the model is."""

    panel: Panel
    differenced: bool

    @cached_property
    def _differencing(self) -> Differencing:
        return Differencing(self.panel)

    @cached_property
    def has_error(self) -> Array:
        """Groups of one row take no part."""
        if self.differenced:
            return self._differencing.has_previous
        return self.panel.expand(self.panel.sizes > 1)

    @cached_property
    def periods(self) -> Array:
        return np.flatnonzero(np.bincount(self.panel.period, self.has_error))

    @cached_property
    def observed(self) -> Array:
        return self.panel.wide(self.has_error)[self.periods]

    def __call__(self, residuals: Array) -> Array:
        if self.differenced:
            residuals = self._differencing.differences(residuals)
        return self.panel.wide(residuals * self.has_error)[..., self.periods, :]


@dataclass(frozen=True, eq=False)
class CellProducts(Moments):
    """Each group's product of residuals for each pair of periods."""

    errors: PeriodErrors
    cells: Cells

    def __call__(self, residuals: Array) -> Array:
        wide = self.errors(residuals)
        return wide[..., self.cells.first, :] * wide[..., self.cells.second, :]

    def total(self, residuals: Array) -> Array:
        wide = self.errors(residuals)
        return (wide @ wide.T)[self.cells.first, self.cells.second]
