"""Time labels that are numbers: counts, or a year and its part packed into digits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sktests._data.time.text_dates import read_dates
from sktests._data.time.timeline import (
    DAY,
    Counts,
    Dates,
    Timeline,
    UnclearOrderError,
    full_years,
)
from sktests._linalg import Array

_DATE_DIGITS = {7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_DATE_DIGITS[14] = "%Y%m%d%H%M%S"
# Origins and microseconds in a unit: Excel's, Stata's and R's days; then Unix time in
# seconds to nanoseconds, and Stata's milliseconds.
_DAY_COUNTS = [("1899-12-30", DAY), ("1960-01-01", DAY), ("1970-01-01", DAY)]
_CLOCK_COUNTS = [("1970-01-01", 10.0**power) for power in (6, 3, 0, -3)]
_CLOCK_COUNTS.append(("1960-01-01", 1e3))


def read_numbers(numbers: Array) -> Timeline:
    """Place distinct numbers in time."""
    is_whole = numbers.dtype.kind != "f" or (numbers == np.round(numbers)).all()
    if not is_whole or np.abs(numbers).max() >= 2.0**63:
        return _read_decimals(numbers.astype(float))
    numbers = numbers.astype(np.int64)
    if _wraps_a_century(np.unique(numbers)):
        raise UnclearOrderError.of(
            np.sort(numbers),
            " (if these are two-digit years, add 1900 to the high ones and 2000 to "
            "the low ones)",
        )
    return _read_digits(numbers) or Counts(numbers, "year" * are_years(numbers))


def are_years(numbers: Array) -> bool:
    return bool(((numbers >= 1800) & (numbers <= 2200)).all())


def year_parts(years: Array, parts: Array, per_year: int) -> Timeline | None:
    """Parts of a year, such as quarters, that count from one."""
    if parts.min() < 1 or parts.max() > per_year:
        return None
    return Dates.of_months(years, (parts - 1) * (12 // per_year) + 1)


def weeks(years: Array, parts: Array, iso: bool) -> Timeline | None:
    """ISO weeks if they are valid; otherwise a year has 52, or 53 if the labels say."""
    if parts.min() < 1 or parts.max() > 53:
        return None
    january_4 = Dates.of_months(years, np.ones_like(years)).clock.astype("M8[D]") + 3
    mondays = january_4 - (january_4.view(np.int64) + 3) % 7 + 7 * (parts - 1)
    if iso and ((mondays + 3).astype("M8[Y]").view(np.int64) + 1970 == years).all():
        return Dates.naive(mondays, name_periods=True)
    long_years_before = np.searchsorted(np.unique(years[parts == 53]), years)
    return Counts(52 * years + long_years_before + parts, "week")


def as_dates(counts: Counts) -> Iterator[Dates]:
    """The readings of unnamed numbers as a program's count of days or seconds."""
    low, high = counts.values.min(), counts.values.max()
    if counts.unit or not (5_000 < high < 60_000 or high > 1e8):
        return
    for origin, unit in _DAY_COUNTS if high < 60_000 else _CLOCK_COUNTS:
        start = np.datetime64(origin, "us")
        first, last = start.view(np.int64) + np.array([low, high], float) * unit
        if first > -70 * 365 * DAY and 3 * 365 * DAY < last < 90 * 365 * DAY:
            elapsed = np.round(counts.values * float(unit)).astype("timedelta64[us]")
            yield Dates.naive(start + elapsed)


def _read_digits(numbers: Array) -> Timeline | None:
    """202012 (or week 202053) is followed by 202101, 20204 by 20211, and so on."""
    year, part = np.divmod(numbers, 10)
    if are_years(year):
        return year_parts(year, part, 2 if part.max() == 2 else 4)
    year, part = np.divmod(numbers, 100)
    if are_years(year):
        if ((year + 1) % 100 == part).all():  # the school year 201920
            return Counts(year, "year")
        months = year_parts(year, part, 12)
        return months or (weeks(year, part, iso=True) if np.ptp(year) else None)
    if len(numbers) > 2 and (year < 100).all() and ((year + 1) % 100 == part).all():
        return Counts(full_years(year), "year")  # 9899, 9900, 0001
    for digits, layout in _DATE_DIGITS.items():
        if are_years(numbers // 10 ** (digits - 4)):
            dates = pd.to_datetime(numbers.astype(str), format=layout, errors="coerce")
            if (dates.strftime(layout) == numbers.astype(str)).all():
                return Dates.naive(dates)
    return _read_year_last(numbers)


def _read_year_last(numbers: Array) -> Timeline | None:
    """092019 is a month and 31122019 a day, with or without the leading zero."""
    front, year = np.divmod(numbers, 10_000)
    if not ((year >= 1900) & (year <= 2100)).all() or not 0 < front.min() < front.max():
        return None
    if front.max() <= 12:
        return year_parts(year, front, 12)
    texts = [f"{n // 100}/{n % 100}/{y}" for n, y in zip(front, year, strict=True)]
    return read_dates(texts, numbers.astype(str).tolist())


def _read_decimals(numbers: Array) -> Timeline:
    """2018.4 is a quarter and 2018.09 a month, but 2018.75 is a fraction of a year."""
    if not are_years(numbers):
        return Counts(numbers)
    hundredths = np.round(100 * numbers).astype(np.int64)
    year, part = np.divmod(hundredths, 100)
    found = None
    if np.abs(100 * numbers - hundredths).max() < 0.02:  # allows for single precision
        tenths = part % 10 == 0
        if tenths.all():
            found = year_parts(year, part // 10, 2 if part.max() == 20 else 4)
        elif part.max() <= 12:
            found = year_parts(year, part, 12)
        elif np.isin(part[~tenths], [11, 12]).all() and part.min() >= 10:
            raise UnclearOrderError.of(np.sort(numbers), " (is .9 before .11?)")
        elif np.ptp(year) and np.median(np.diff(np.unique(hundredths))) == 1:
            found = weeks(year, part, iso=True)
    return found or Counts(numbers, "year")


def _wraps_a_century(distinct: Array) -> bool:
    """Whether the numbers run like 98, 99, 0, 1."""
    if len(distinct) < 3 or distinct[0] < 0 or distinct[-1] > 99:
        return False
    *others, widest = np.sort(np.diff(distinct))
    return bool(widest >= 50 and distinct[0] + 100 - distinct[-1] <= min(others[-1], 5))
