"""From label columns to a panel: code them, and sort the rows once."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.clusters import group_by_cluster
from sktests._data.labels import encode_groups
from sktests._data.panel import Panel
from sktests._data.time.calendar import Calendar, TimeLabels
from sktests._data.weights import normalised
from sktests._linalg import Array


def panel_from_labels(
    groups: list[Any],
    time: Any | None,
    clusters: list[Any] | None = None,
    weights: Array | None = None,
    fitted: Calendar | None = None,
) -> Panel:
    """Code, check and sort label columns, with the step of ``fitted`` if given."""
    group, labels = encode_groups(groups)
    coded = None
    if clusters is not None:
        group, labels, coded = group_by_cluster(group, labels, clusters)
    panel = _sorted(group, labels, time, fitted)
    weights = None if weights is None else normalised(panel.sort(weights))
    return replace(panel, weights=weights, clusters=coded)


def _sorted(
    group: Array, group_labels: Any, time: Any | None, fitted: Calendar | None
) -> Panel:
    if time is None:
        order = _sorting_order(group)
        group = group if order is None else group[order]
        sizes = np.bincount(group)
        period = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
        calendar = Calendar.of_row_order(overall.max(sizes))
        return Panel(group, period, calendar, group_labels, order, timed=False)
    times = TimeLabels.read(time)
    label = times.codes
    order = _sorting_order(group * len(times.labels) + label)
    if order is not None:
        group, label = group[order], label[order]
    calendar = times.calendar(group, label, order)
    if fitted is not None and calendar.step != fitted.step:
        turns = calendar.turns
        if turns is None or turns.merged.step != fitted.step:
            calendar = times.on_steps_of(fitted)
    return Panel(group, calendar.periods(label), calendar, group_labels, order)


def _sorting_order(keys: Array) -> Array | None:
    """A stable sort order, or None if the keys are sorted."""
    if (keys[1:] >= keys[:-1]).all():
        return None
    if keys.max() < 2 * len(keys):  # nearly every key occurs: drop each row in its slot
        slots = np.full(keys.max() + 1, -1)
        slots[keys] = np.arange(len(keys))
        if len(order := slots[slots >= 0]) == len(keys):
            return order
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 62:
        return np.argsort(keys, kind="stable")
    # Sorting values is several times faster than argsort: carry the row along.
    return np.sort((keys << bits) | np.arange(len(keys))) & ((1 << bits) - 1)
