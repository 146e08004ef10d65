"""The groups, time, clusters and weights of a diagnosis, before any row is dropped."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._adapters.specifications.specification import interaction, numbered
from sktests._data.arguments import Arguments
from sktests._data.categories import are_alike
from sktests._data.panel import Panel
from sktests._data.sorting import panel_from_labels
from sktests._data.time.calendar import Calendar
from sktests._linalg import Array
from sktests._warnings import quiet

_TIME_NAMES = re.compile(r"year|quarter|month|week|day|date|time|period|wave", re.I)


NO_GROUPS = (
    "diagnose needs the groups. Name their column, as in groups='firm'; or put it "
    "after the bar of a formula, as in 'y ~ x | firm'; or index the data by group and "
    "time."
)


def looks_like_time(labels: Any) -> bool:
    is_dated = labels.dtype.kind == "M" or isinstance(labels.dtype, pd.PeriodDtype)
    return is_dated or bool(_TIME_NAMES.fullmatch(str(labels.name)))


def read_column(given: Any, name: str, table: Arguments) -> Any:
    """An argument as one Series, from its name or its values; None stays None."""
    if given is None or (name == "weights" and isinstance(given, Real)):
        return None
    columns = table.columns(given, name)
    if lengths := {len(column) for column in columns} - {len(table.table)}:
        raise ValueError(
            f"{name} has {lengths.pop():,} rows and data has {len(table.table):,}. "
            "Pass one value for each row, or the name of a column."
        )
    if len(columns) > 1 and name not in ("groups", "clusters"):
        raise ValueError(f"{name} has {len(columns)} columns. Combine them into one.")
    column = interaction(columns)
    return column if isinstance(column.name, str) else column.rename(name)


@dataclass(frozen=True, eq=False)
class Labels:
    groups: Any = None
    time: Any = None
    clusters: Any = None
    weights: Any = None

    @classmethod
    def read(cls, given: dict[str, Any], table: Arguments) -> "Labels":
        return cls(**{name: read_column(given[name], name, table) for name in given})

    def completed(self, index: Any, effects: tuple[Any, ...] = ()) -> "Labels":
        """Take what is missing from the effects, a two-level index or the clusters."""
        first = second = None
        if index is not None and index.nlevels == 2:
            first, second = (
                numbered(pd.Series(index.get_level_values(j), name=name or default))
                for j, (name, default) in enumerate(
                    zip(index.names, ("groups", "time"), strict=True)
                )
            )
            if are_alike(first, self.time) or are_alike(second, self.groups):
                first, second = second, first
        periods = self.time
        if periods is None and second is not None and looks_like_time(second):
            periods = second
        effects = tuple(each for each in effects if not are_alike(each, periods))
        clustered = [each for each in effects if are_alike(each, self.clusters)]
        if effects and looks_like_time(effects[0]):
            effects = (*clustered, *effects)
        choices = (self.groups, *effects, first, self.clusters)
        groups = next((each for each in choices if each is not None), None)
        if groups is None:
            raise ValueError(NO_GROUPS)
        time = self.time
        if time is None and are_alike(groups, first):
            time = second
        elif time is None and are_alike(groups, second) and looks_like_time(first):
            time = first
        clusters = None if are_alike(self.clusters, groups) else self.clusters
        return replace(self, groups=groups, time=time, clusters=clusters)

    def arguments(self) -> dict[str, Any]:
        """Those that were given, as fit names them."""
        names = ("groups", "time", "clusters", "sample_weight")
        columns = (self.groups, self.time, self.clusters, self.weights)
        return {n: c for n, c in zip(names, columns, strict=True) if c is not None}

    @cached_property
    def _layout(self) -> tuple[Panel, Array]:
        """The panel of the rows that have a group and a time, and their positions."""
        rows = np.flatnonzero(self.groups.notna() & self.time.notna())
        if not len(rows) and overall.is_partitioned():
            raise overall.TooFewRows
        with quiet():
            panel = panel_from_labels([self.groups.take(rows)], self.time.take(rows))
        return panel, panel.sort(rows)

    @cached_property
    def _in_order(self) -> Panel:
        return self._layout[0].for_lags()

    def lagged_rows(self, lag: int) -> Array:
        """For each row, its group's row so many periods before, or -1."""
        if self.time is None:
            raise ValueError("lag, lead and diff need the periods. Pass time.")
        rows, found = self._layout[1], np.full(len(self.time), -1)
        earlier = self._in_order.lagged_rows(abs(lag))
        pairs = rows[earlier >= 0], rows[earlier[earlier >= 0]]
        found[pairs[lag < 0]] = pairs[lag >= 0]
        return found

    def periods(self, keep: Array) -> tuple[Array, Calendar] | None:
        """Of the kept rows, on the calendar of all: a period that is lost is a gap."""
        if self.time is None or overall.all(keep):
            return None
        (panel, rows), period = self._layout, np.zeros(len(keep), dtype=np.intp)
        period[rows] = panel.period
        return period[keep], panel.calendar
