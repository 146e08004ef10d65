"""Time labels that spell a day, perhaps with a time and a zone."""

import re

import numpy as np
import pandas as pd

from sktests._data.time.timeline import Dates, UnclearOrderError, full_years
from sktests._linalg import Array

_NAMES = "january february march april may june july august september october"
_NAMES += " november december"
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_ZONED = re.compile(
    r"(?P<clock>.*?(?:\d:\d\d(?:\.\d+)?(?: ?[ap]m)?|\dt\d+)) ?(?:z|[a-z]{3,5})? ?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?(?: ?\[.*\])?"
)
_ISO = re.compile(r"\d{4}-\d\d?-\d\d?([t ].*)?|\d{8}t\d+")
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th)\b"
    r"|[年月日]|(?<=\d)t(?=\d)"
)
_DAY_AND_TIME = re.compile(
    r"(?P<day>.*?)(?:[ ,:]+(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?)?"
)


def read_dates(texts: list[str], labels: list[str]) -> Dates | None:
    """Read lower-case ``texts`` as days; ``labels`` are how the user wrote them."""
    clocks, offsets = list(texts), np.zeros(len(texts), dtype="timedelta64[m]")
    for j, match in enumerate(map(_ZONED.fullmatch, texts)):
        if match:
            clocks[j] = match["clock"]
            if match["sign"]:
                minutes = 60 * int(match["hours"]) + int(match["minutes"] or 0)
                offsets[j] = -minutes if match["sign"] == "-" else minutes
    clock = _iso(clocks) if all(map(_ISO.fullmatch, clocks)) else None
    clock = _spelled(clocks, labels) if clock is None else clock
    return None if clock is None else Dates(clock, clock - offsets)


def _iso(texts: list[str]) -> Array | None:
    try:
        dates = pd.to_datetime([text.upper() for text in texts], format="ISO8601")
    except ValueError:
        return None
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]")


def _spelled(texts: list[str], labels: list[str]) -> Array | None:
    """Days written with three fields in any of the usual orders."""
    fields, fixed_orders, seconds = [], [], []
    for text in texts:
        match = _DAY_AND_TIME.fullmatch(_FILLER.sub(" ", text).strip())
        words = re.findall(r"\d+|[^\W\d]+", match["day"]) if match else []
        if not match or len(words) != 3:
            return None
        if not all(w in MONTHS or (w.isdecimal() and len(w) <= 4) for w in words):
            return None
        fields.append([MONTHS.get(word) or int(word) for word in words])
        fixed_orders.append(_own_order(words))
        seconds.append(_seconds(match))
    readings = {}
    for order in "dmy", "mdy", "ymd":
        orders = [fixed or order for fixed in fixed_orders]
        if (days := _days(np.array(fields), orders)) is not None:
            readings[order] = days
    if not readings:
        return None
    year_first = readings.pop("ymd", None)
    usual = list(readings.values())
    if year_first is not None and all(_span(year_first) < _span(d) for d in usual):
        usual = [year_first]
    if (usual[0] != usual[-1]).any():
        raise UnclearOrderError.of(labels, " (the day or the month could come first)")
    return usual[0] + np.round(np.array(seconds) * 1e6).astype("timedelta64[us]")


def _own_order(words: list[str]) -> str:
    """The order of one label's fields, if it leaves no doubt."""
    if len(words[0]) == 4 and words[0].isdecimal():
        return "ymd"
    return "mdy" if words[0] in MONTHS else "dmy" if words[1] in MONTHS else ""


def _seconds(match: re.Match[str]) -> float:
    hours = int(match["h"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "pm")
    return 3600 * hours + 60 * int(match["m"] or 0) + float(match["s"] or 0)


def _days(fields: Array, orders: list[str]) -> Array | None:
    places = np.array([[order.index(field) for field in "ymd"] for order in orders])
    year, month, day = np.take_along_axis(fields, places, axis=1).T
    first = Dates.of_months(full_years(year), month).clock.astype("datetime64[D]")
    days = first + day - 1
    in_month = days.astype("datetime64[M]") == first.astype("datetime64[M]")
    return days if (in_month & (month >= 1) & (month <= 12)).all() else None


def _span(days: Array) -> int:
    """The length of the calendar: a wrong reading scatters the labels."""
    return int(Dates.naive(days).finest().positions.max())
