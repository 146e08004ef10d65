"""What lags and differences lose to gaps in the calendar, and what to do about it."""

from collections.abc import Collection

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import VISIT_NUMBER, Panel
from sktests._data.sample import Sample
from sktests._data.time.timeline import ordering_code
from sktests._errors import counted, label_text
from sktests._warnings import warn

_MANY = 0.4


def gap_remedy(panel: Panel) -> str:
    """How to make a group's rows adjacent: that depends on whether waves are shared."""
    lost, total = _lost(panel, by_step=False)
    if lost > total / 2 or panel.calendar.period_of is not None:
        return VISIT_NUMBER
    return (
        "If unevenly spaced waves should count as adjacent, pass time as an ordered "
        f"categorical of the waves in use: {ordering_code()}."
    )


def is_scattered(panel: Panel) -> bool:
    """Whether groups have times of their own, and not waves that they share."""
    lost, total = _lost(panel, by_step=False)
    return lost > 2 * total / 3


def report_losses(
    panel: Panel, by_step: bool = True, known: Collection[str] = ()
) -> tuple[str, ...]:
    """A note of the rows that follow a gap, which is a warning too if they are many.

    Without ``by_step``, a period that no group has is no gap. A note that is
    ``known`` already is not warned of again.
    """
    lost, total = _lost(panel, by_step)
    if not lost:
        return ()
    note = (
        f"One step is {panel.calendar.step}. Of the {counted(total, 'row')} that "
        f"follow another of their group, {lost:,} follow a gap and {total - lost:,} do "
        "not; lags and differences never bridge a gap."
    )
    if lost > max(_MANY * total, 4):
        note = f"{note} {gap_remedy(panel)}"
        if note not in known:
            warn(note)
    return (note,)


def report_doubt(panel: Panel, known: Collection[str] = ()) -> tuple[str, ...]:
    """Warn if the order of the periods may be wrong, unless that is ``known``."""
    if (doubt := panel.calendar.doubt) and doubt not in known:
        warn(doubt)
    return (doubt,) if doubt else ()


def calendar_notes(sample: Sample, lags: bool = True) -> tuple[str, ...]:
    """What was assumed about time, for a statistic that depends on it."""
    panel = sample.panel
    if panel.timed:
        return (*(_shared_gap_notes(panel) if lags else ()), *panel.calendar.notes)
    note = (
        "No time was given, so the row order was taken as time: each group's rows are "
        "periods 1, 2, ... Pass time if that is wrong; if the rows have no order, "
        "ignore the tests that need one."
    )
    if (
        sample.y.dtype.kind in "biuf"
        and panel.census.n_obs > panel.census.n_groups + 20
    ):
        changes = np.diff(sample.outcome)[panel.group[1:] == panel.group[:-1]]
        if overall.all(changes >= 0) or overall.all(changes <= 0):
            note += " The rows are sorted by y, which alone looks like correlation."
    return (note,)


def _shared_gap_notes(panel: Panel) -> tuple[str, ...]:
    """A note of the steps at which no group has a row."""
    gaps = np.flatnonzero(np.diff(panel.steps) > 1)
    if not len(gaps) or _lost(panel, by_step=True) == _lost(panel, by_step=False):
        return ()
    return (
        f"The calendar has {counted(len(gaps), 'gap')} that all groups share, the "
        f"first after {label_text(panel.period_labels[gaps[0]])}. {gap_remedy(panel)}",
    )


def _lost(panel: Panel, by_step: bool) -> tuple[int, int]:
    """How many rows follow a gap, of those that follow a row of their group."""
    total = panel.census.n_obs - panel.census.n_groups
    shared = np.diff(panel.steps) > 1 if by_step else np.zeros(0, dtype=bool)
    if panel.census.is_balanced:
        return int(shared.sum()) * panel.census.n_groups, total
    position = panel.steps[panel.period] if shared.any() else panel.period
    skips = (np.diff(position) > 1) & (panel.group[1:] == panel.group[:-1])
    return overall.count(skips), total
