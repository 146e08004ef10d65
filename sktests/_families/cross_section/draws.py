"""Errors that are independent across units, but keep each unit's own pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._families.assumptions import LEAST_SIGNS
from sktests._families.cross_section.dependence import Dependence
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.draws import Randomiser, finer, signs_at
from sktests._inference.outcome import Scheme
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.steadying import steadied

FEW_UNITS = 9  # with fewer, a sign for each gives too few distinct draws


@dataclass(frozen=True, eq=False)
class UnitSeries:
    """The errors as one series for each unit: a cluster or, mirrored, a period."""

    model: Model
    randomiser: Randomiser
    mirrored: bool

    @cached_property
    def errors(self) -> Array:
        model, within = self.model, self.model.removed.groups
        errors = steadied(model.errors(), model.projection.design, within)
        return model.panel.demean(errors) if within else errors

    @property
    def shape(self) -> tuple[int, int]:
        """The number of units, and of positions along a series."""
        panel = self.randomiser.panel
        shape = (panel.census.n_clusters, panel.n_periods)
        return (shape[1], shape[0]) if self.mirrored else shape

    @cached_property
    def codes(self) -> tuple[Array, Array]:
        """Each row's unit and position."""
        panel = self.randomiser.panel
        codes = (panel.expand(self.randomiser.ranks[panel.cluster]), panel.period)
        return (codes[1], codes[0]) if self.mirrored else codes


@dataclass(frozen=True, eq=False)
class BlockSigns:
    """One sign for each unit and block of positions."""

    series: UnitSeries
    block_length: int

    @cached_property
    def _blocks(self) -> Array:
        (unit, position), length = self.series.codes, self.series.shape[1]
        if self.series.mirrored and overall.is_partitioned():  # the positions are keys
            return finer(unit, position % np.uint64(-(-length // self.block_length)))
        return finer(unit, position // self.block_length)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return signs_at(rng, size, self._blocks) * self.series.errors


@dataclass(frozen=True, eq=False)
class Rotations:
    """Each unit's series rotated by its own random shift."""

    series: UnitSeries

    @cached_property
    def _layout(self) -> tuple[Array, ...]:
        unit, position = self.series.codes
        order, sizes = np.lexsort((position, unit)), np.bincount(unit)
        starts = (np.cumsum(sizes) - sizes)[unit]
        return self.series.errors[order], sizes, starts, np.argsort(order) - starts

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        (errors, sizes, starts, places), unit = self._layout, self.series.codes[0]
        shifts = rng.integers(sizes, size=(size, len(sizes))).take(unit, axis=1)
        return errors[starts + (places + shifts) % sizes[unit]]


@dataclass(frozen=True, eq=False)
class AboutPeriodMeans:
    """Flip each row's deviation from its period's mean, and so keep period effects."""

    flips: FlippedErrors

    @cached_property
    def _parts(self) -> tuple[Array, FlippedErrors]:
        panel, errors = self.flips.randomiser.panel, self.flips.residuals
        sets = RowSets(panel, by_period=True)
        is_shared = sets.sizes > 2
        means = ratio(is_shared * sets.sum(panel.weighted(errors)), sets.masses)
        means = means[panel.period]
        return means, replace(self.flips, residuals=errors - means)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        means, flips = self._parts
        return flips(rng, size) + means


@dataclass(frozen=True, eq=False)
class _OfErrors:
    statistic: Callable[[Array], Array]
    demean: Callable[[Array], Array] | None

    def __call__(self, residuals: Array) -> Array:
        return self.statistic(
            residuals if self.demean is None else self.demean(residuals)
        )


@dataclass(frozen=True, eq=False)
class _WithBlocks:
    draw: Refitted
    series: UnitSeries
    dependence: Dependence

    def __call__(self, block_length: int) -> Scheme:
        has_signs = self.series.shape[0] >= LEAST_SIGNS
        flaw = (
            ""
            if self.series.mirrored
            else self.dependence.flaw(block_length, has_signs)
        )
        return Scheme(self.blocks(block_length), with_block_length=self, flaw=flaw)

    def blocks(self, length: int) -> Refitted:
        return replace(self.draw, errors=BlockSigns(self.series, length))


def independence_schemes(
    model: Model,
    statistic: Callable[[Array], Array],
    dependence: Dependence,
    mirrored: bool = False,
    block_length: int | None = None,
) -> tuple[dict[str, Scheme], Refitted]:
    """The schemes for a statistic of a batch of errors, and a plain draw by rows."""
    panel = model.panel
    series = UnitSeries(model, Randomiser(panel, model.levels()), mirrored)
    of_errors = _OfErrors(statistic, panel.demean if model.removed.groups else None)
    rotated = Refitted(Rotations(series), model.projection, of_errors, panel.n_obs)
    with_blocks = _WithBlocks(rotated, series, dependence)
    n_units, length = series.shape
    units, positions = ("periods", "groups") if mirrored else ("groups", "periods")
    few = f"With {n_units} {units} there are few distinct draws"
    by_unit = Scheme(
        with_blocks.blocks(length),
        note=f"{few}, so the p-value is coarse." * (LEAST_SIGNS <= n_units < FEW_UNITS),
        flaw=f"{few}, too few to reject. Use over='both'." * (n_units < LEAST_SIGNS),
    )
    flips = FlippedErrors(model.errors(), series.randomiser, keep_means=False)
    by_row = replace(rotated, errors=flips)
    if panel.calendar.disorder and not mirrored:
        note = (
            "The periods have no known order, so each row got its own sign, which does "
            "not allow for serial correlation."
        )
        flaw = dependence.flaw(1, n_units >= LEAST_SIGNS, has_order=False)
        schemes = {units: by_unit, "both": Scheme(by_row, note, flaw=flaw)}
        return (
            dict(reversed(schemes.items())) if n_units < FEW_UNITS else schemes
        ), by_row
    both = with_blocks(block_length or round(length**0.5))
    schemes = {"both": both, units: by_unit}
    # Rotating would part errors from weights and clusters, and move them far.
    if panel.is_plain and not overall.is_partitioned():
        schemes[positions] = Scheme(
            rotated,
            f"This scheme assumes that the variance is the same in all {positions}; "
            "over='both' does not.",
        )
    if mirrored:
        steady = replace(flips, design=model.projection.design)
        errors = AboutPeriodMeans(flips) if dependence.has_effects else steady
        schemes["rows"] = Scheme(replace(by_row, errors=errors))
    return schemes, by_row


def careful_scheme(model: Model, schemes: dict[str, Scheme]) -> str:
    """The scheme that allows for most, among those with enough distinct draws."""
    if "rows" in schemes:
        return "rows"
    needed = LEAST_SIGNS if schemes["both"].flaw else FEW_UNITS
    return "groups" if model.panel.census.n_clusters >= needed else "both"
