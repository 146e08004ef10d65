"""The periods at which a break is looked for."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError, label_text
from sktests._linalg import Array

_TRIMMED = 0.15
_MOST_DATES = 30


def candidate_periods(panel: Panel, known: int | None) -> Array:
    """Those with enough rows on either side, thinned if many; and a known one."""
    if panel.n_periods < 2:
        raise InfeasibleTestError(
            "All rows are of one period, so nothing can change. Check time."
        )
    before = np.cumsum(panel.period_sizes)[:-1] / panel.census.n_obs
    smaller = np.minimum(before, 1 - before) + 1e-12
    dates = 1 + np.flatnonzero(smaller >= min(_TRIMMED, smaller.max()))
    if len(dates) > _MOST_DATES:
        shares = before[dates - 1]
        wanted = np.linspace(shares[0], shares[-1], _MOST_DATES)
        dates = np.unique(dates[shares.searchsorted(wanted)])
    return dates if known is None else np.union1d(dates, known)


def period_of(label: Any, panel: Panel) -> int:
    """The first period that is not before the label."""
    labels = pd.Index(panel.period_labels)
    if labels.inferred_type in ("date", "datetime"):
        labels = pd.DatetimeIndex(labels)
    ends = f"from {label_text(labels[0])} to {label_text(labels[-1])}"
    period = _position(label, labels)
    if period is None:
        raise ValueError(
            f"break_at={label!r} is not among the periods, which run {ends}. Write it "
            "as in time" + "." * panel.timed + ", and pass time." * (not panel.timed)
        )
    if not 0 < period < len(labels):
        raise InfeasibleTestError(
            f"break_at={label!r} leaves no rows on one side: the periods run {ends}. "
            "Pass the first period after the break."
        )
    return period


def _position(label: Any, labels: Any) -> int | None:
    is_number = pd.api.types.is_number(label)
    is_date = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    if is_date or (is_number and pd.api.types.is_numeric_dtype(labels)):
        with suppress(TypeError, ValueError, KeyError):
            # A number among dates is a year, and not a count of nanoseconds.
            start = str(label) if is_date else label
            return int(labels.slice_locs(start)[0])
        return None
    matches = np.flatnonzero([str(each) == str(label) for each in labels])
    return int(matches[0]) if len(matches) else None
