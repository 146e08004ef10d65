"""The residuals of each period, in levels or differences, and their products."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._families.block_moments import Moments
from sktests._inference.draws import Randomiser, finer, uniforms_at
from sktests._linalg import Array, transposed
from sktests._solvers.structures import Cells
from sktests._solvers.transformations import Differencing


@dataclass(frozen=True, eq=False)
class PeriodErrors:
    """Lays residuals out as periods by groups, differenced if the model is."""

    panel: Panel
    differenced: bool
    chosen: Array | None = None  # the periods, if a larger panel has settled them

    def on(self, block: Block) -> "PeriodErrors":
        return PeriodErrors(block.panel, self.differenced, self.periods)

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
        if self.chosen is not None:
            return self.chosen
        return np.flatnonzero(
            overall.add(
                np.bincount(self.panel.period, self.has_error, self.panel.n_periods)
            )
        )

    @cached_property
    def observed(self) -> Array:
        return self.panel.wide(self.has_error)[self.periods]

    def __call__(self, residuals: Array) -> Array:
        if self.differenced:
            residuals = self._differencing.differences(residuals)
        return self.panel.wide(residuals * self.has_error)[..., self.periods, :]


@dataclass(frozen=True, eq=False)
class CellMisfits(Moments):
    """Each group's products of residuals less a ``target``, for each pair of periods.

    ``mixing`` turns them into shares of the cells' means, or of restrictions on those.
    """

    layout: PeriodErrors
    cells: Cells
    target: Array
    mixing: Array  # a vector scales each cell, and a matrix combines them

    @cached_property
    def _errors(self) -> PeriodErrors:
        return self.layout.on(self.block)

    @cached_property
    def _expected(self) -> Array:
        seen = self._errors.observed
        return self.target[:, None] * (seen[self.cells.first] & seen[self.cells.second])

    def _mixed(self, misfits: Array) -> Array:
        mixing = self.mixing
        return mixing @ misfits if mixing.ndim == 2 else mixing[:, None] * misfits

    def __call__(self, residuals: Array) -> Array:
        return self.of_errors(self._errors(residuals))

    def of_errors(self, wide: Array) -> Array:
        products = wide[..., self.cells.first, :] * wide[..., self.cells.second, :]
        return self._mixed(products - self._expected)

    def total(self, residuals: Array) -> Array:
        wide = self._errors(residuals)
        sums = ((wide * self.weights) @ transposed(wide))[
            ..., self.cells.first, self.cells.second
        ]
        return self._mixed((sums - self._expected @ self.weights)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class NormalErrors:
    """Draws of normal errors in levels with a given covariance between periods."""

    layout: PeriodErrors
    covariance: Array  # NaN where no group has both periods
    randomiser: Randomiser

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        panel, periods = self.layout.panel, self.layout.periods
        known = np.where(
            np.isnan(self.covariance), np.nanmin(self.covariance), self.covariance
        )
        values, vectors = np.linalg.eigh(known)
        root = np.zeros((panel.n_periods, len(periods)))
        root[periods] = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        by_group = replace(self.randomiser, panel=replace(panel, clusters=None))
        places = finer(by_group.ranks[None], np.arange(len(periods))[:, None])
        wide = root @ special.ndtri(uniforms_at(rng, size, places))
        return wide[:, panel.period, panel.group]
