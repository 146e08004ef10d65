"""Time labels of any type, placed on a timeline."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.time.numbers import read_numbers
from sktests._data.time.text import read_text
from sktests._data.time.timeline import Counts, Dates, Timeline


def read_labels(labels: Any) -> Timeline:
    """Place an index of distinct labels in time, or raise ``UnclearOrderError``."""
    is_plain = isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O"
    if not (is_plain or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)):
        labels = pd.Index(labels.tolist(), tupleize_cols=False)  # infers the type
    if isinstance(labels, pd.PeriodIndex):
        return Dates.naive(labels.to_timestamp(), name_periods=True)
    if isinstance(labels, pd.IntervalIndex):  # from pd.cut
        return read_labels(labels.left)
    if labels.dtype.kind == "m":
        return Counts(labels.to_numpy().astype("m8[us]").view(np.int64), "microsecond")
    if labels.dtype.kind in "biuf":
        return read_numbers(labels.to_numpy())
    if labels.dtype.kind == "M":
        return _read_timestamps(labels)
    if all(isinstance(label, datetime.date) for label in labels):
        return _read_moments(labels.tolist())
    if all(isinstance(label, Real | Decimal) for label in labels):
        return read_numbers(labels.to_numpy(dtype=float))
    return read_text([str(label) for label in labels])


def _read_timestamps(labels: Any) -> Timeline:
    instants = labels if labels.tz is None else labels.tz_convert(None)
    clock = labels.tz_localize(None).to_numpy().astype("datetime64[us]")
    dates = Dates(clock, instants.to_numpy().astype("datetime64[us]"))
    if len(np.unique(dates.instants)) < len(labels):  # they differ by nanoseconds
        return Counts(labels.asi8, "nanosecond")
    return dates


def _read_moments(moments: list[Any]) -> Dates:
    """Dates and times as objects, each of which may have its own zone."""
    clocks, offsets = [], []
    for moment in moments:
        has_clock = isinstance(moment, datetime.datetime)
        clocks.append(moment.replace(tzinfo=None) if has_clock else moment)
        offsets.append((has_clock and moment.utcoffset()) or datetime.timedelta(0))
    clock = np.array(clocks, dtype="datetime64[us]")
    return Dates(clock, clock - np.array(offsets, dtype="timedelta64[us]"))
