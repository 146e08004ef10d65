"""Time labels of any type, as ordered periods on a calendar.

A period's *step* is its position on the calendar, in units of the data's own
frequency: two periods are adjacent if their steps differ by one.
"""

import datetime
import re
from fractions import Fraction
from math import lcm
from typing import Any

import numpy as np
import pandas as pd

from sktests._errors import listing
from sktests._linalg import Array
from sktests._panel.labels import factorize

_DAY = 86_400 * 10**6  # microseconds
_YEAR_AND_PART = [
    (r"(?P<year>\d{4})[-/ ]?q(?P<part>[1-4])", 4),
    (r"q(?P<part>[1-4])[-/ ]?(?P<year>\d{4})", 4),
    (r"(?P<year>\d{4})[-/ ]?[hs](?P<part>[12])", 2),
    (r"(?P<year>\d{4})(?:[-/]|-?m)(?P<part>0?[1-9]|1[0-2])", 12),
    (r"(?P<part>0?[1-9]|1[0-2])[-/](?P<year>\d{4})", 12),
]
_CLEAR_FORMATS = ["%Y/%m/%d", "%b %Y", "%B %Y", "%b-%Y", "%d %b %Y", "%d %B %Y"]
_CLEAR_FORMATS += ["%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"]


def encode_time(column: Any) -> tuple[Array, Any, Array]:
    """Return each row's period code, and each period's label and step."""
    codes, labels = factorize(column, "time")
    positions = _positions(labels)
    order = np.argsort(positions)
    tied = np.flatnonzero(np.diff(positions[order]) == 0)
    if len(tied):
        twins = labels[order[tied[0] : tied[0] + 2]]
        raise ValueError(
            f"The time labels {listing(twins)} are spelled differently but read as "
            "the same period. Use one spelling, or pass dates or an ordered "
            "categorical."
        )
    if (np.diff(order) < 0).any():
        codes = np.argsort(order)[codes]
    return codes, labels[order], _in_own_units(positions[order])


def _positions(labels: Any) -> Array:
    """Place distinct labels on an integer axis."""
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        return labels.codes.astype(np.int64)
    if labels.dtype.kind == "O" or not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(labels.tolist())  # let pandas see what the objects are
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.dtype.kind == "m":
        return labels.to_numpy().view(np.int64)
    if labels.dtype.kind in "biuf":
        return _number_positions(labels.to_numpy())
    if labels.dtype.kind == "M" or all(isinstance(x, datetime.date) for x in labels):
        offsets_differ = labels.dtype.kind == "O"
        return _date_positions(pd.to_datetime(labels, utc=offsets_differ))
    return _text_positions([str(label).strip() for label in labels])


def _in_own_units(positions: Array) -> Array:
    positions = positions - positions.min()
    return positions // max(np.gcd.reduce(positions), 1)


def _number_positions(numbers: Array) -> Array:
    if numbers.dtype.kind == "f" and (numbers != np.round(numbers)).any():
        return _fraction_positions(numbers.astype(float))
    numbers = numbers.astype(np.int64)
    # 202012 (or week 202053) is followed by 202101, 20204 by 20211, and so on.
    for base, per_year in (10, 4), (100, 12):
        year, part = np.divmod(numbers, base)
        if ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= per_year)).all():
            halves = base == 10 and part.max() == 2
            return year * (2 if halves else per_year) + part
    if ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= 53)).all():
        weeks = _parse(
            [f"{y} {w} 1" for y, w in zip(year, part, strict=True)], "%G %V %u"
        )
        if weeks is not None and weeks.is_unique and np.ptp(year):
            return _date_positions(weeks)
    if ((numbers > 1800_00_00) & (numbers < 2200_00_00)).all():
        dates = _parse(numbers.astype(str).tolist(), "%Y%m%d")
        if dates is not None:
            return _date_positions(dates)
    return numbers


def _fraction_positions(numbers: Array) -> Array:
    """Place numbers such as 1990.25, or 1990.083 for a rounded twelfth."""
    order = np.argsort(numbers)
    gaps = np.diff(numbers[order])
    if not len(gaps) or gaps.min() == 0:
        return np.unique(numbers, return_inverse=True)[1]
    multiples = gaps / gaps.min()
    multiples = gaps / gaps[multiples < 1.5].mean()
    fractions = [Fraction(x).limit_denominator(12) for x in multiples[:100]]
    if np.abs(multiples - np.round(multiples)).max() > 0.15:  # no gap is one step
        multiples = multiples * lcm(*(f.denominator for f in fractions))
    positions = np.zeros(len(numbers), dtype=np.int64)
    positions[order[1:]] = np.cumsum(np.clip(np.round(multiples), 1, 1e9))
    return positions


def _date_positions(dates: Any) -> Array:
    """Count in the calendar unit that leaves the fewest gaps."""
    instants = (dates - dates.min()).to_numpy().view(np.int64)
    clock = dates.tz_localize(None).to_numpy().astype("datetime64[us]")
    if len(dates) == 1:
        return instants
    closest = np.diff(np.sort(clock)).min().astype(np.int64) / _DAY
    days = clock.astype("datetime64[D]")
    calendars = [instants]
    if closest >= 0.75:
        calendars.append(days.astype(np.int64))
        if np.is_busday(days).all():
            calendars.append(np.busday_count(days.min(), days))
    if closest >= 4:
        calendars.append((days.astype(np.int64) + 3) // 7)  # weeks from Monday
    if closest >= 25:
        calendars.append(clock.astype("datetime64[M]").astype(np.int64))
    if closest >= 75:
        calendars.append(clock.astype("datetime64[M]").astype(np.int64) // 3)
    if closest >= 270:
        calendars.append(clock.astype("datetime64[Y]").astype(np.int64))
    usable = [c for c in calendars if len(np.unique(c)) == len(c)]
    return min(usable, key=lambda positions: _in_own_units(positions).max())


def _text_positions(texts: list[str]) -> Array:
    folded = [text.casefold() for text in texts]
    if _match_all(r"[-+]?\d+(\.\d*)?", folded):
        parts = [text.partition(".")[2] for text in folded]
        is_month = all(len(part) in (1, 2) and 1 <= int(part) <= 12 for part in parts)
        if is_month and len(set(map(len, parts))) > 1:
            raise _unclear(texts, " (is .9 before .11?)")
        return _number_positions(pd.to_numeric(folded))
    for pattern, per_year in _YEAR_AND_PART:
        if found := _match_all(pattern, folded):
            return np.array([int(m["year"]) * per_year + int(m["part"]) for m in found])
    dates = _read_dates(texts)
    if dates is not None:
        return _date_positions(dates)
    found = _match_all(r"(\D*?)(-?)(\d+)(\D*)", folded)
    # One wording around a counter. A dash in only some labels may be a minus sign.
    if found and len({(m[1], m[2], m[4]) for m in found}) == 1:
        prefix, dash = found[0][1], found[0][2]
        if dash and (prefix == "t" or prefix.endswith(" ")):
            raise _unclear(texts, " (the dash could be a minus sign)")
        return np.array([int(m[3]) for m in found])
    raise _unclear(texts, "")


def _read_dates(texts: list[str]) -> Any:
    if _match_all(r"\d{4}-?W\d\d", texts):
        return _parse([f"{text[:4]} {text[-2:]} 1" for text in texts], "%G %V %u")
    if _match_all(r"\d{4}-\d\d?-\d\d?([T ].*)?", texts):
        return _parse(texts, "ISO8601")
    if _match_all(r"\d\d?[-/.]\d\d?[-/.]\d{4}", texts):
        slashed = [re.sub(r"[-.]", "/", text) for text in texts]
        day_first, month_first = (_parse(slashed, f) for f in ("%d/%m/%Y", "%m/%d/%Y"))
        if day_first is None or month_first is None:
            return month_first if day_first is None else day_first
        if not day_first.equals(month_first):
            raise _unclear(texts, " (the day or the month could come first)")
        return day_first
    readings = (_parse(texts, layout) for layout in _CLEAR_FORMATS)
    return next((dates for dates in readings if dates is not None), None)


def _parse(texts: list[str], layout: str) -> Any:
    try:
        return pd.to_datetime(texts, format=layout, utc=True)
    except ValueError:
        return None


def _match_all(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    matches = []
    for match in map(re.compile(pattern).fullmatch, texts):
        if match is None:
            return []
        matches.append(match)
    return matches


def _unclear(texts: list[str], why: str) -> ValueError:
    return ValueError(
        f"The order of the time labels {listing(texts)} is unclear{why}. Pass dates, "
        "as in pd.to_datetime(time, format=...), or an ordered categorical, as in "
        "pd.Categorical(time, categories=[...], ordered=True)."
    )
