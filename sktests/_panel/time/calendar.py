"""Ordered periods, and what a user should know about how they were found.

A period's *step* is its position on the calendar: two periods are adjacent if their
steps differ by one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktests._errors import counted, label_text, listing
from sktests._linalg import Array
from sktests._panel.labels import factorize, natural_order
from sktests._panel.time.grids import Pairs, choose_steps
from sktests._panel.time.reading import read_labels
from sktests._panel.time.timeline import (
    Counts,
    Dates,
    Steps,
    Timeline,
    UnclearOrderError,
)

_MOST_STRAYS = 0.2  # the share of rows that may lie beside their period's main label


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods of a data set."""

    labels: Any  # each period's most frequent label
    steps: Array
    step: str | None  # one step in words; None if the order is not known
    period_of: Array | None = None  # each label's period, if some labels share one
    notes: tuple[str, ...] = ()
    disorder: str = ""  # why the order is not known
    clash: str = ""  # which different labels of one group fell into one period
    # Cohorts that are seen in turns, as in odd and even years, keep their own periods
    # for effects and shocks. Lags and differences then use this coarser calendar.
    for_lags: "Calendar | None" = None

    @classmethod
    def of_row_order(cls, length: int) -> "Calendar":
        return cls(pd.RangeIndex(1, length + 1), np.arange(length), "1 row")

    def periods(self, label: Array) -> Array:
        """The periods of these label codes."""
        return label if self.period_of is None else self.period_of[label]

    def select(self, keep: Array) -> "Calendar":
        """The calendar of the periods that a mask marks."""
        labels, steps = self.labels[keep], self.steps[keep]
        return replace(self, labels=labels, steps=steps, period_of=None, for_lags=None)


@dataclass(frozen=True, eq=False)
class TimeLabels:
    """A column of time labels, coded in their order in time."""

    codes: Array
    labels: Any
    timeline: Timeline | str  # of the sorted labels, or why there is none

    @classmethod
    def read(cls, column: Any) -> "TimeLabels":
        codes, labels = factorize(column, "time")
        timeline: Timeline | str
        try:
            timeline = _declared(labels) or read_labels(labels)
            order = np.argsort(timeline.keys, kind="stable")
            timeline = _taken(timeline, order)
        except UnclearOrderError as error:
            timeline, order = str(error), natural_order(labels)
        if (np.diff(order) < 0).any():
            codes = np.argsort(order)[codes]
        return cls(codes, labels[order], timeline)

    def calendar(self, group: Array, label: Array) -> Calendar:
        """The calendar of rows that are sorted by group and label."""
        labels, timeline = self.labels, self.timeline
        if isinstance(timeline, str):
            return Calendar(labels, np.arange(len(labels)), None, disorder=timeline)
        finest = timeline.finest()
        plain = Calendar(labels, finest.positions, finest.name)
        if _declared(labels):
            return replace(plain, notes=_declared_notes(labels, finest))
        if _is_settled(timeline, finest, group, label):
            return plain
        pairs = Pairs.of(group, label, len(labels))
        steps = choose_steps(timeline, finest, pairs)
        if np.diff(steps.positions).all():
            return Calendar(labels, steps.positions, steps.name)
        merged, strays = _merged(labels, steps, pairs)
        take_turns = strays > _MOST_STRAYS and _names_periods(timeline)
        if take_turns and np.diff(finest.positions).all():
            return replace(plain, for_lags=merged)
        return merged


def _declared(labels: Any) -> Counts | None:
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        return Counts(labels.codes.astype(np.int64), "level")
    return None


def _taken(timeline: Timeline, order: Array) -> Timeline:
    if isinstance(timeline, Counts):
        return replace(timeline, values=timeline.values[order])
    clock, instants = timeline.clock[order], timeline.instants[order]
    return replace(timeline, clock=clock, instants=instants)


def _names_periods(timeline: Timeline) -> bool:
    """Whether a label is a whole period, such as 1990, and not a moment in one."""
    if isinstance(timeline, Dates):
        return timeline.name_periods
    return timeline.values.dtype.kind == "i" and timeline.values.max() < 5_000


def _is_settled(timeline: Timeline, finest: Steps, group: Array, label: Array) -> bool:
    """Whether so many rows are adjacent already that no coarser grid could win."""
    if (np.diff(finest.positions) != 1).any():
        return False
    n_groups = int(group[-1]) + 1
    if len(group) == n_groups * len(finest.positions):
        return True
    n_adjacent = np.count_nonzero((group[1:] == group[:-1]) & (np.diff(label) == 1))
    needed = 0.5 if isinstance(timeline, Counts) else 1.0
    return bool(n_adjacent >= needed * (len(group) - n_groups))


def _merged(labels: Any, steps: Steps, pairs: Pairs) -> tuple[Calendar, float]:
    """The calendar in which labels share periods, and the share of rows that stray."""
    positions, period_of = np.unique(steps.positions, return_inverse=True)
    by_rows = np.lexsort((pairs.rows, period_of))
    main = by_rows[np.cumsum(np.bincount(period_of)) - 1]
    is_stray = np.ones(len(labels), dtype=bool)
    is_stray[main] = False
    n_strays, example = pairs.rows @ is_stray, np.flatnonzero(is_stray)[0]
    note = (
        f"One step is {steps.name}, so the {len(labels):,} time labels make "
        f"{counted(len(main), 'period')}. In {counted(n_strays, 'row')} the label is "
        f"not the period's usual one: {label_text(labels[example])} counts as "
        f"{label_text(labels[main[period_of[example]]])}, for example."
    )
    clash = ""
    if len(clashes := np.flatnonzero(pairs.gaps(period_of) == 0)):
        twins = labels[[pairs.earlier[clashes[0]], pairs.later[clashes[0]]]]
        clash = (
            f"A group's rows are usually {steps.name} apart, so "
            f"{' and '.join(map(label_text, twins))} fall in one period."
        )
    calendar = Calendar(
        labels[main], positions, steps.name, period_of, (note,), clash=clash
    )
    return calendar, float(n_strays / pairs.rows.sum())


def _declared_notes(labels: Any, declared: Steps) -> tuple[str, ...]:
    """Say so if the categories spell times whose order or spacing is another."""
    try:
        spelled = read_labels(pd.Index(labels.tolist(), tupleize_cols=False)).finest()
    except UnclearOrderError:
        return ()
    own, given = np.diff(spelled.positions), np.diff(declared.positions)
    for where, what in (
        (own < 0, "is declared to come before"),
        ((own > 1) & (given == 1), "counts as adjacent, with no gap, to"),
    ):
        if where.any():
            first = int(np.argmax(where))
            before, after = (listing([labels[first + k]]) for k in (0, 1))
            return (
                f"time is an ordered categorical, so {before} {what} {after}. If that "
                "is wrong, pass the labels as they are spelled: time.astype(str).",
            )
    return ()
