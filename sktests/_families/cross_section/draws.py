"""Errors that are independent across units, but keep each unit's own pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.draws import Draw, Randomiser, random_signs
from sktests._inference.outcome import Scheme
from sktests._linalg import Array
from sktests._model.protocol import Model

_FEW_UNITS = 12


@dataclass(frozen=True, eq=False)
class Series:
    """The errors as one series for each unit: a cluster or, mirrored, a period."""

    errors: Array
    randomiser: Randomiser
    mirrored: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The number of units, and of positions along a series."""
        panel = self.randomiser.panel
        shape = (panel.n_clusters, panel.n_periods)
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

    series: Series
    block_length: int

    @cached_property
    def _blocks(self) -> Array:
        (unit, position), length = self.series.codes, self.series.shape[1]
        return np.unique(
            unit * length + position // self.block_length, return_inverse=True
        )[1]

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        signs = random_signs(rng, size, int(self._blocks.max()) + 1)
        return signs.take(self._blocks, axis=1) * self.series.errors


@dataclass(frozen=True, eq=False)
class Rotations:
    """Each unit's series rotated by its own random shift."""

    series: Series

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
    series: Series

    def __call__(self, block_length: int) -> Refitted:
        return replace(self.draw, errors=BlockSigns(self.series, block_length))


def independence_schemes(
    model: Model,
    statistic: Callable[[Array], Array],
    mirrored: bool = False,
    block_length: int | None = None,
) -> tuple[dict[str, Scheme], Draw]:
    """The schemes for a statistic of a batch of errors, and a draw by rows."""
    series = Series(model.errors(), Randomiser(model.panel, model.levels()), mirrored)
    of_errors = _OfErrors(
        statistic, model.panel.demean if model.removed.groups else None
    )
    rotated = Refitted(
        Rotations(series), model.projection, of_errors, model.panel.n_obs
    )
    with_blocks = _WithBlocks(rotated, series)
    n_units, length = series.shape
    units, positions = ("periods", "groups") if mirrored else ("groups", "periods")
    few = (
        f"With {n_units} {units} there are few distinct draws, so the p-value is "
        "coarse. Use over='both'."
    )
    by_unit = Scheme(with_blocks(length), few if n_units < _FEW_UNITS else "")
    by_row = replace(
        rotated, errors=FlippedErrors(series.errors, series.randomiser, False)
    )
    if model.panel.calendar.disorder and not mirrored:
        note = (
            "The periods have no known order, so each row got its own sign, which does "
            "not allow for serial correlation."
        )
        schemes = {"both": Scheme(by_row, note), units: by_unit}
        return schemes if n_units < _FEW_UNITS else dict(
            reversed(schemes.items())
        ), by_row
    both = with_blocks(block_length or round(length**0.5))
    schemes = {"both": Scheme(both, with_block_length=with_blocks), units: by_unit}
    if model.panel.is_plain:  # rotating would part errors from weights and clusters
        schemes[positions] = Scheme(
            rotated,
            f"This scheme assumes that the variance is the same in all {positions}; "
            "over='both' does not.",
        )
    return schemes, by_row
