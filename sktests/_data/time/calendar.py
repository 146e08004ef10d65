"""Ordered periods, and what a user should know about how they were found.

A period's *step* is its position on the calendar: two periods are adjacent if their
steps differ by one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.labels import factorize, natural_order, shared
from sktests._data.time.grids import LabelPairs, choose_steps
from sktests._data.time.reading import read_labels
from sktests._data.time.timeline import (
    Counts,
    Dates,
    Steps,
    Timeline,
    UnclearOrderError,
    ordering_code,
)
from sktests._errors import CalendarError, counted, label_text, listing
from sktests._linalg import Array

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
    doubt: str = ""  # why the order may be wrong
    turns: "Turns | None" = None

    @classmethod
    def of_row_order(cls, length: int) -> "Calendar":
        return cls(pd.RangeIndex(1, length + 1), np.arange(length), "1 row")

    def periods(self, label: Array) -> Array:
        """The periods of these label codes."""
        return label if self.period_of is None else self.period_of[label]

    def select(self, keep: Array) -> "Calendar":
        """The calendar of the periods that a mask marks."""
        labels, steps = self.labels[keep], self.steps[keep]
        return replace(self, labels=labels, steps=steps, period_of=None, turns=None)


@dataclass(frozen=True, eq=False)
class Turns:
    """Calendars for the lags of cohorts that are seen in odd and even years, say.

    Effects and shocks belong to the years, but a lag is two years long.
    """

    merged: Calendar  # 2000 and 2001 are one period
    by_cohort: Calendar  # they stay two, each on its own cohort's stretch of steps


@dataclass(frozen=True, eq=False)
class TimeLabels:
    """A column of time labels, coded in their order in time."""

    codes: Array
    labels: Any
    timeline: Timeline | str  # of the sorted labels, or why there is none

    @classmethod
    def read(cls, column: Any) -> "TimeLabels":
        codes, labels = shared(*factorize(column, "time"), "time")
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

    def calendar(self, group: Array, label: Array, order: Array | None) -> Calendar:
        """The calendar of rows that ``order`` has sorted by group and label."""
        labels, timeline = self.labels, self.timeline
        if isinstance(timeline, str):
            return Calendar(labels, np.arange(len(labels)), None, disorder=timeline)
        finest = timeline.finest()
        plain = Calendar(labels, finest.positions, finest.name)
        if _declared(labels):
            return _checked_against_spelling(plain)
        if isinstance(timeline, Counts) and not timeline.unit:
            plain = replace(plain, doubt=_wrap_around(labels, group, label, order))
        if _is_settled(timeline, finest, group, label):
            return plain
        pairs = LabelPairs.of(group, label, len(labels))
        steps = choose_steps(timeline, finest, pairs)
        if np.diff(steps.positions).all():
            return replace(plain, steps=steps.positions, step=steps.name)
        merged, strays = _merged(plain, steps, pairs)
        if not np.diff(finest.positions).all():  # two spellings of one period
            return merged
        if merged.clash and (
            _names_periods(timeline)
            or _has_finer_groups(group, merged.periods(label), label)
        ):
            return plain
        if strays > _MOST_STRAYS and _names_periods(timeline):
            return replace(plain, turns=Turns(merged, _by_cohort(plain, merged, pairs)))
        return merged

    def on_steps_of(self, fitted: Calendar) -> Calendar:
        """The calendar with the step of an earlier one, for rows that skip periods."""
        known = pd.Series(self.labels.append(fitted.labels))
        together = TimeLabels.read(known)
        if not isinstance(together.timeline, str):
            finest = together.timeline.finest()
            if finest.name == fitted.step:
                steps = finest.positions[together.codes[: len(self.labels)]]
                return Calendar(self.labels, steps, finest.name)
        raise CalendarError(
            f"The model was fitted with a step of {fitted.step}, on periods such as "
            f"{listing(fitted.labels, 3)}, and {listing(self.labels, 3)} are not on "
            "that calendar. Pass time as in fit, for adjacent periods."
        )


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
    n_obs, n_groups = overall.add((len(group), int(group[-1]) + 1))
    if n_obs == n_groups * len(finest.positions):
        return True
    n_adjacent = overall.count((group[1:] == group[:-1]) & (np.diff(label) == 1))
    needed = 0.5 if isinstance(timeline, Counts) else 1.0
    return bool(n_adjacent >= needed * (n_obs - n_groups))


def _has_finer_groups(group: Array, period: Array, label: Array) -> bool:
    """Whether some group has two labels in a period as a rule, and not once."""
    clashes = (np.diff(group) == 0) & (np.diff(period) == 0) & (np.diff(label) > 0)
    sizes = np.bincount(group)
    counts = np.bincount(group[1:][clashes], minlength=len(sizes))
    return bool(overall.any((counts > 1) & (counts > sizes / 8)))


def _by_cohort(plain: Calendar, merged: Calendar, pairs: LabelPairs) -> Calendar:
    """One cohort's periods after another's; ``plain`` if groups change cohorts."""
    gaps = pairs.gaps(plain.steps)
    stride = int(pairs.usual(gaps))
    if (gaps % stride).any():
        return plain
    turn, cohort = np.divmod(plain.steps, stride)
    steps = cohort * 2 * (turn.max() + 1) + turn
    order = np.argsort(steps)
    return Calendar(plain.labels[order], steps[order], merged.step, np.argsort(order))


def _wrap_around(labels: Any, group: Array, label: Array, order: Array | None) -> str:
    """Say so if every group's rows run like 51, 52, 1, 2, which sort otherwise."""
    follows = group[1:] == group[:-1]
    back = np.flatnonzero(
        False if order is None else follows & (order[1:] < order[:-1])
    )
    n_back, n_groups = overall.add((len(back), group[-1] + 1))
    if len(labels) < 3 or not 5 <= n_back <= n_groups:
        return ""
    last = overall.max(label[back], initial=0)
    first = overall.min(label[back + 1], initial=len(labels))
    crosses = follows & (label[:-1] < first) & (label[1:] >= first)
    is_alphabetical = isinstance(labels[0], str) and labels[-1] < labels[0]
    if last >= first or overall.count(crosses) > n_back or is_alphabetical:
        return ""
    return (
        f"In every group the rows run from {label_text(labels[first])} round to "
        f"{label_text(labels[last])}, but time is read as starting at "
        f"{label_text(labels[0])}. If the count starts again, as weeks do each year, "
        f"pass dates, or {ordering_code()}."
    )


def _merged(plain: Calendar, steps: Steps, pairs: LabelPairs) -> tuple[Calendar, float]:
    """The calendar in which labels share periods, and the share of rows that stray."""
    labels = plain.labels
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
        labels[main],
        positions,
        steps.name,
        period_of,
        (note,),
        clash=clash,
        doubt=plain.doubt,
    )
    return calendar, float(n_strays / pairs.rows.sum())


def _checked_against_spelling(declared: Calendar) -> Calendar:
    """Say so if the categories spell times whose order or spacing is another."""
    labels = declared.labels
    try:
        spelled = read_labels(pd.Index(labels.tolist(), tupleize_cols=False)).finest()
    except UnclearOrderError:
        return declared

    def note(where: Array, what: str) -> str:
        before, after = map(label_text, labels[np.argmax(where) :][:2])
        return (
            f"time is an ordered categorical, so {before} {what} {after}. If that is "
            "wrong, pass the labels as they are spelled: time.astype(str)."
        )

    jumps = np.diff(spelled.positions)
    if (jumps < 0).any():
        text = note(jumps < 0, "is declared to come before")
        is_default = labels.astype(str).tolist() == sorted(labels.astype(str))
        return (
            replace(declared, doubt=text)
            if is_default
            else replace(declared, notes=(text,))
        )
    if (bridged := (jumps > 1) & (np.diff(declared.steps) == 1)).any():
        return replace(
            declared, notes=(note(bridged, "counts as adjacent, with no gap, to"),)
        )
    return declared
