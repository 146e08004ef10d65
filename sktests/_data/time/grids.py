"""The step of a calendar, from the usual gap between a group's own rows.

The finest calendar that holds every label is right unless some labels stray: one firm
moves its year end, or each country has its own last trading day. So coarser grids
compete with it. A grid may put several labels in one period, and wins if it makes
clearly more of the groups' neighbouring rows adjacent.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._data.time.numbers import as_dates
from sktests._data.time.timeline import DAY, Counts, Dates, Steps, Timeline
from sktests._linalg import Array

# As shares of the pairs of neighbouring rows:
_CLEAR_GAIN = 0.02  # in adjacent pairs, for a grid to replace an earlier one
_LEAST_ADJACENT = 1 / 3
_MOST_CLASHES = 0.1  # pairs in one period; with more, the finer step is no accident
_LEAST_REGULAR = 0.8  # pairs a whole number of steps apart, if the step has no name

_MOST_PAIRS = 20_000
_MOST_CUTS = 24
_LEAST_CLEARANCE = 0.02  # of a step: the room between labels that a cut needs
_WORKING_WEEKS = ["1111100", "1111001", "1111110", "0111110"]  # from Monday


@dataclass(frozen=True, eq=False)
class LabelPairs:
    """The distinct pairs of labels that follow one another within a group."""

    earlier: Array
    later: Array
    counts: Array
    rows: Array  # how many rows each label has

    @classmethod
    def of(cls, group: Array, label: Array, n_labels: int) -> "LabelPairs":
        """From rows sorted by group and label."""
        follows = (group[1:] == group[:-1]) & (label[1:] != label[:-1])
        keys = (label[:-1] * n_labels + label[1:])[follows]
        keys, counts = overall.tally(keys)
        rows = overall.add(np.bincount(label, minlength=n_labels))
        return cls(keys // n_labels, keys % n_labels, counts, rows)

    def thinned(self) -> "LabelPairs":
        """At most a fixed number of pairs, evenly spread."""
        keep = slice(None, None, -(-len(self.counts) // _MOST_PAIRS))
        return LabelPairs(
            self.earlier[keep], self.later[keep], self.counts[keep], self.rows
        )

    def gaps(self, positions: Array) -> Array:
        return positions[self.later] - positions[self.earlier]

    def share(self, mask: Array) -> float:
        return float(self.counts @ mask / self.counts.sum())

    def usual(self, gaps: Array) -> float:
        """The lower quartile: missing rows lengthen gaps, and only strays shorten."""
        order = np.argsort(gaps)
        seen = np.cumsum(self.counts[order])
        return float(gaps[order[np.searchsorted(seen, seen[-1] / 4)]])


@dataclass(frozen=True, eq=False)
class _Axis:
    """The labels' places in units of a step; a period runs between whole numbers."""

    places: Array
    name: str
    is_natural: bool = True  # a calendar's own unit, in which any date has a period


@dataclass(frozen=True, eq=False)
class _Grid:
    """An axis, cut into periods at a fraction of the step."""

    axis: _Axis
    pairs: LabelPairs
    cut: float = 0.0

    def positions(self, labels: Array | slice = slice(None)) -> Array:
        return np.floor(self.axis.places[labels] - self.cut).astype(np.int64)

    @cached_property
    def jumps(self) -> Array:
        return self.positions(self.pairs.later) - self.positions(self.pairs.earlier)

    @cached_property
    def adjacent(self) -> float:
        return self.pairs.share(self.jumps == 1)

    @cached_property
    def clashes(self) -> float:
        return self.pairs.share(self.jumps < 1)

    def beats(self, other: "_Grid") -> bool:
        gain, needed = self.adjacent - other.adjacent, _CLEAR_GAIN
        if other.adjacent >= _LEAST_ADJACENT:  # one or two gaps may well be real
            needed = max(needed, 2.5 / self.pairs.counts.sum())
        return gain > needed or (gain >= 0 and self.clashes < other.clashes)

    def is_credible(self) -> bool:
        pairs = self.pairs
        if self.adjacent < _LEAST_ADJACENT or self.clashes > _MOST_CLASHES:
            return False
        positions = self.positions()
        if (np.diff(positions) < 0).any():  # zones so far apart that dates overlap
            return False
        # Two waves that most groups have are no strays: the grid must fit them.
        lengths = pairs.gaps(self.axis.places)
        misfits = (self.jumps < 1) | (lengths < 0.7)
        if not self.axis.is_natural:
            misfits |= np.abs(lengths - self.jumps) > 0.3
        period = np.unique(positions, return_inverse=True)[1]
        rows = np.bincount(period, pairs.rows)[period[pairs.later]]
        groups = rows - pairs.counts * (self.jumps < 1)
        return not (misfits & (pairs.counts > np.maximum(groups / 2, 2))).any()


def choose_steps(timeline: Timeline, finest: Steps, pairs: LabelPairs) -> Steps:
    """The best of the finest calendar and the coarser grids, for sorted labels."""
    if not len(pairs.counts):
        return finest
    pairs = pairs.thinned()
    first = best = _Grid(_Axis(finest.positions, finest.name), pairs)
    for axis in _axes(timeline, pairs):
        if best.adjacent >= 1 - _CLEAR_GAIN and not best.clashes:
            break
        grid = _best_cut(axis, pairs)
        if grid.beats(best) and grid.is_credible():
            best = grid
    if best is first:
        return finest
    positions = best.positions()
    return Steps(positions - positions.min(), best.axis.name)


def _best_cut(axis: _Axis, pairs: LabelPairs) -> _Grid:
    """The calendar's own boundaries, unless a group's rows straddle them.

    Years of 52 or 53 weeks end on either side of New Year, and a survey's field work
    may run from autumn to spring. Those are cut where there are no labels.
    """
    own = _Grid(axis, pairs)
    if own.adjacent == 1 or own.clashes > 0.5:
        return own
    phases = np.unique(axis.places[np.append(pairs.earlier, pairs.later)] % 1)
    widths = np.diff(phases, append=phases[0] + 1)
    widest = np.argsort(-widths, kind="stable")[:_MOST_CUTS]
    cuts = (phases + widths / 2)[widest[widths[widest] > _LEAST_CLEARANCE]]
    grids = [_Grid(axis, pairs, cut) for cut in cuts]
    other = min(grids, key=lambda grid: (grid.clashes, -grid.adjacent), default=own)
    return other if other.beats(own) else own


def _axes(timeline: Timeline, pairs: LabelPairs) -> Iterator[_Axis]:
    """The candidates, from the most natural down."""
    if isinstance(timeline, Dates):
        yield from _calendar_axes(timeline, pairs)
        timeline = Counts(timeline.keys, "microsecond")
    else:
        for dates in sorted(as_dates(timeline), key=lambda d: -_roundness(d, pairs)):
            if _roundness(dates, pairs) > 0.5:
                yield from _calendar_axes(dates, pairs)
    yield from _regular_axes(timeline, pairs)


def _roundness(dates: Dates, pairs: LabelPairs) -> float:
    """How well a reading of numbers as dates fits month ends, or working days."""
    days = dates.clock.astype("datetime64[D]")
    day = (days - days.astype("datetime64[M]")).view(np.int64)
    to_go = ((days.astype("datetime64[M]") + 1) - days).view(np.int64)
    if pairs.usual(pairs.gaps(days.view(np.int64))) < 25:
        fits = 1.0 * np.is_busday(days)
        return float(np.average(fits, weights=pairs.rows) > 0.95)
    fits = np.select([to_go == 1, day == 0, (to_go <= 4) | (day <= 3)], [1, 0.9, 0.6])
    return float(np.average(fits, weights=pairs.rows))


def _calendar_axes(dates: Dates, pairs: LabelPairs) -> Iterator[_Axis]:
    days = dates.clock.view(np.int64) / DAY
    usual = pairs.usual(pairs.gaps(days))
    if usual > 12:
        month = dates.clock.astype("datetime64[M]")
        start, end = (
            m.astype("datetime64[D]").view(np.int64) for m in (month, month + 1)
        )
        months = month.view(np.int64) + (days - start) / (end - start)
        sizes = {"1 year": 12, "2 quarters": 6, "1 quarter": 3, "1 month": 1}
        for name, size in sizes.items():
            if 0.4 < usual / (30.4 * size) < 1.3:
                yield _Axis(months / size, name)
        for unit, size in ("year", 12), ("month", 1):
            if usual > 1.3 * 30.4 * size:
                yield from _regular_axes(
                    Counts(month.view(np.int64) // size, unit), pairs
                )
    if 3 < usual < 9:
        yield _Axis((days + 3) / 7, "1 week")  # from Monday
    if 0.4 < usual < 1.3:
        yield _Axis(days, "1 day")
        yield from _working_days(days, pairs)
    for name, size in ("1 hour", DAY // 24), ("1 minute", 60 * 10**6):
        if 0.4 < usual * DAY / size < 1.3:
            yield _Axis(dates.keys / size, name)


def _working_days(days: Array, pairs: LabelPairs) -> Iterator[_Axis]:
    """A day off belongs to the working day before it."""
    # Midnight in one zone, written in another, is near the end of the day before.
    for local in days, days + 0.5:
        day = np.floor(local).astype(np.int64).astype("datetime64[D]")
        for week in _WORKING_WEEKS[: 1 if np.ptp(days) < 14 else None]:
            is_working = np.is_busday(day, week)
            if np.average(is_working, weights=pairs.rows) > 0.95:
                count = np.busday_count(day.min(), day + 1, week)
                yield _Axis(count + 0.5, "1 business day")


def _regular_axes(counts: Counts, pairs: LabelPairs) -> Iterator[_Axis]:
    """A step of the usual gap, if nearly all gaps are close to multiples of it."""
    values = (counts.values - counts.values.min()).astype(float)
    gaps = pairs.gaps(values)
    if (usual := pairs.usual(gaps)) <= 0:
        return
    near = np.abs(gaps / usual - 1) < 0.25
    for step in dict.fromkeys([usual, np.average(gaps, weights=pairs.counts * near)]):
        multiples = gaps / step
        is_regular = np.abs(multiples - np.maximum(np.round(multiples), 1)) <= 0.1
        if pairs.share(is_regular) >= _LEAST_REGULAR and values.max() < 1e15 * step:
            places = values / step
            centre = np.angle(pairs.rows @ np.exp(2j * np.pi * places)) / (2 * np.pi)
            # A label halfway between two others belongs with the earlier.
            yield _Axis(places - centre + 0.499, counts.name(step), is_natural=False)
