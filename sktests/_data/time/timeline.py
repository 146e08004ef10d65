"""Where the distinct time labels lie, and the finest calendar that holds them all."""

from dataclasses import dataclass
from fractions import Fraction
from math import lcm
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._errors import listing
from sktests._linalg import Array

DAY = 86_400 * 10**6  # microseconds
MONTH_DAYS = 365.25 / 12
_CLOCK_UNITS = {"day": DAY, "hour": DAY // 24, "minute": 60 * 10**6, "second": 10**6}


def ordering_code() -> str:
    """What a user writes to give time an order."""
    if overall.is_partitioned():
        return "time.astype(pd.CategoricalDtype([...], ordered=True))"
    return "pd.Categorical(time, categories=[...], ordered=True)"


class UnclearOrderError(ValueError):
    """The labels tell the periods apart, but not which comes first."""

    @classmethod
    def of(cls, labels: Any, why: str = "") -> "UnclearOrderError":
        return cls(
            f"The order of the time labels {listing(labels)} is unclear{why}. Pass "
            "dates, as in pd.to_datetime(time, format=...), or an ordered categorical, "
            f"as in {ordering_code()}."
        )


@dataclass(frozen=True, eq=False)
class Steps:
    """A whole number for each label; labels one apart are adjacent."""

    positions: Array
    name: str  # of one step, such as "5 years"


@dataclass(frozen=True, eq=False)
class Counts:
    """Labels that count something: years, waves, or a unit that is not known."""

    values: Array
    unit: str = ""

    @property
    def keys(self) -> Array:
        """Numbers that sort as the labels do."""
        return self.values

    def finest(self) -> Steps:
        if self.values.dtype.kind == "f":
            positions = _fraction_positions(self.values)
            length = np.ptp(self.values) / max(positions.max(), 1)
        else:
            positions, length = _in_own_units(self.values)
        return Steps(positions, self.name(length or 1))

    def name(self, length: float) -> str:
        if self.unit == "microsecond":
            return duration_name(length)
        if self.unit == "year" and 0.08 < length < 0.9:
            return duration_name(length * 365.25 * DAY)
        return quantity(length, self.unit or "unit")


@dataclass(frozen=True, eq=False)
class Dates:
    """Labels that are moments. Days and longer units follow the local clock."""

    clock: Array  # datetime64[us], as read on the wall
    instants: Array  # the same in UTC
    name_periods: bool = False  # as "2020-03" does, and 31 March 2020 does not

    @classmethod
    def naive(cls, clock: Any, name_periods: bool = False) -> "Dates":
        clock = np.asarray(clock).astype("datetime64[us]")
        return cls(clock, clock, name_periods)

    @classmethod
    def of_months(cls, years: Array, months: Array) -> "Dates":
        """The first day of each month, for months that count from one."""
        since_1970 = (years - 1970) * 12 + months - 1
        return cls.naive(since_1970.astype("datetime64[M]"), name_periods=True)

    @property
    def keys(self) -> Array:
        return self.instants.view(np.int64)

    def finest(self) -> Steps:
        """Count in the calendar unit that leaves the fewest gaps."""
        distinct = np.unique(self.clock)
        closest = np.diff(distinct.view(np.int64)).min(initial=400 * DAY) / DAY
        positions, length = _in_own_units(self.keys)
        exact = Steps(positions, duration_name(length or DAY))
        if closest < 0.75 or len(distinct) == 1:
            return exact
        days = self.clock.astype("datetime64[D]")
        months = self.clock.astype("datetime64[M]").view(np.int64)
        units = [  # name, the least gap that it tolerates, its length, the positions
            ("year", 270, 365.25, months // 12),
            ("quarter", 75, 3 * MONTH_DAYS, months // 3),
            ("month", 25, MONTH_DAYS, months),
            ("week", 4, 7, (days.view(np.int64) + 3) // 7),  # from Monday
            ("day", 0, 1, days.view(np.int64)),
        ]
        if np.is_busday(days).all():
            units.append(("business day", 0, 1.4, np.busday_count(days.min(), days)))
        span, options = np.ptp(distinct.view(np.int64)) / DAY, []
        for unit, least, unit_days, counts in units:
            if closest >= least and len(np.unique(counts)) == len(distinct):
                positions, count = _in_own_units(counts)
                is_true = abs(span / np.ptp(counts) / unit_days - 1) < 0.05
                steps = Steps(positions, quantity(count, unit))
                options.append((positions.max(), not is_true, steps))
        options.append((exact.positions.max(), True, exact))
        return min(options, key=lambda option: option[:2])[2]


Timeline = Counts | Dates


def quantity(count: float, unit: str) -> str:
    """Write ``1 year`` or ``5 years``."""
    number = f"{count:,.0f}" if count >= 1000 else f"{count:.3g}"
    return f"{number} {unit}{'' if number == '1' else 's'}"


def duration_name(microseconds: float) -> str:
    """A length of time in the largest unit that nearly divides it."""
    months = microseconds / DAY / MONTH_DAYS
    if (whole := round(months)) and abs(months - whole) < 0.04:
        for unit, size in ("year", 12), ("quarter", 3), ("month", 1):
            if whole % size == 0:
                return quantity(whole // size, unit)
    for unit, size in {"week": 7 * DAY, **_CLOCK_UNITS}.items():
        count = microseconds / size
        if round(count) and abs(count - round(count)) < 0.02:
            return quantity(round(count), unit)
        if count > 3 and unit != "week":
            return quantity(count, unit)
    return quantity(microseconds / 10**6, "second")


def full_years(years: Array) -> Array:
    """Give two-digit years the centuries that keep them closest together."""
    short = years < 100
    if short.all():
        seen = np.unique(years)
        start = seen[np.argmax(np.diff(seen, prepend=seen[-1] - 100))]
        start += 1900 if start >= 50 else 2000
    else:
        start = int(np.median(years[~short])) - 50
    return np.where(short, start + (years - start) % 100, years)


def _in_own_units(counts: Array) -> tuple[Array, int]:
    """Positions from zero, and the greatest common divisor that is their unit."""
    counts = counts - counts.min()
    divisor = int(np.gcd.reduce(counts))
    return counts // max(divisor, 1), divisor


def _fraction_positions(numbers: Array) -> Array:
    """Place numbers such as 1990.25, or 1990.083 for a rounded twelfth."""
    distinct, codes = np.unique(numbers, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps):
        return codes
    multiples = gaps / gaps.min()
    multiples = gaps / gaps[multiples < 1.5].mean()
    fractions = [Fraction(x).limit_denominator(12) for x in multiples[:100]]
    if np.abs(multiples - np.round(multiples)).max() > 0.15:  # no gap is one step
        multiples = multiples * lcm(*(f.denominator for f in fractions))
    jumps = np.clip(np.round(multiples), 1, 1e9).astype(np.int64)
    return np.concatenate([[0], np.cumsum(jumps)])[codes]
