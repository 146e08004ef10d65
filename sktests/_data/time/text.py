"""Time labels that are text, as statistical offices and spreadsheets write them."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from sktests._data.time.numbers import are_years, read_numbers, weeks, year_parts
from sktests._data.time.text_dates import MONTHS, read_dates
from sktests._data.time.timeline import (
    Counts,
    Dates,
    Timeline,
    UnclearOrderError,
    full_years,
)

_MARKERS = {
    2: "h s b hy hj half sem semester",
    4: "q qtr quarter quartal k kv t trim trimestre",
    12: "m mm month 月",
    52: "w wk u week",
}
_PER_YEAR = {word: n for n, words in _MARKERS.items() for word in words.split()}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_SEASONS = {"spring": 1, "summer": 2, "fall": 3, "autumn": 3}
_FISCAL = {"fy", "sy", "ay", "fiscal", "school", "academic"}
_YEAR_WORDS = _FISCAL | {"y", "yr", "year", "cy", "年"}
_FILLER = _YEAR_WORDS | {"st", "nd", "rd", "th", "of", "kw"}
# Footnotes, and the repeated year in "2015 [YR2015]".
_FLAGS = re.compile(r"(?<=\w) *([*†‡]+|\[[^]]*\]|\([a-z. ]+\))$|^'|jj00$")
_SPAN = re.compile(r"(?<!\d)(\d{4}|\d\d) ?(?:[-/_]|to) ?'?(\d{4}|\d\d)(?!\d)")
_DASHES = dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")


def read_text(labels: list[str]) -> Timeline:
    """Place distinct labels in time, or raise ``UnclearOrderError``."""
    texts = [label.strip().casefold() for label in labels]
    if not "".join(texts).isascii():
        texts = [unicodedata.normalize("NFKC", t).translate(_DASHES) for t in texts]
    if all(re.match(r"x\d", text) for text in texts):  # R's names for columns
        texts = [text[1:] for text in texts]
    if all(re.fullmatch(r"\d\d?:[0-5]\d(:\d\d)?", text) for text in texts):
        clock = pd.to_timedelta(
            [text + ":00" * (2 - text.count(":")) for text in texts]
        )
        return Counts(clock.to_numpy().astype("m8[us]").view(np.int64), "microsecond")
    if dates := read_dates(texts, labels):
        return dates
    texts = [_FLAGS.sub("", text) for text in texts]
    for read in _plain_numbers, _year_spans, _parts_of_years, _counter, _lone_years:
        if timeline := read(texts, labels):
            return timeline
    raise UnclearOrderError.of(labels)


def _words(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", text)


def _plain_numbers(texts: list[str], labels: list[str]) -> Timeline | None:
    if not all(re.fullmatch(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", text) for text in texts):
        return None
    if all(re.fullmatch(r"(0[1-9]|1[0-2])\.(1[89]|20)\d\d", text) for text in texts):
        return None  # 09.2019 is a month
    parts = [text.partition(".")[2] for text in texts]
    is_month = all(part.isdecimal() and 1 <= int(part) <= 12 for part in parts)
    is_unpadded = any(len(part) == 1 and part != "1" for part in parts)
    if is_month and is_unpadded and max(map(len, parts)) == 2:
        raise UnclearOrderError.of(labels, " (is .9 before .11?)")
    numbers = np.asarray(pd.to_numeric(texts))
    if {len(text) for text in texts} == {2} and numbers.dtype.kind == "i":
        return _two_digits(numbers, are_named_years=False)
    return read_numbers(numbers)


def _two_digits(numbers: np.ndarray, are_named_years: bool) -> Timeline:
    """In 98, 99, 00, 01 the zeros show that the century has turned."""
    if numbers.min() >= 0:
        years = full_years(numbers)
        is_tight = np.diff(np.unique(years)).max(initial=0) <= 5
        if are_named_years or (is_tight and np.ptp(years) < np.ptp(numbers)):
            return Counts(years, "year")
    return Counts(numbers)


def _year_spans(texts: list[str], labels: list[str]) -> Timeline | None:
    """School and fiscal years such as 2019/20, and periods such as 1990-94."""
    spans = [match for text in texts if (match := _SPAN.search(text))]
    if len(spans) < len(texts) or len({_SPAN.sub("", text) for text in texts}) > 1:
        return None
    start, end = np.array([[int(m[1]), int(m[2])] for m in spans]).T
    lengths = (end - start) % 100
    are_alike = not np.ptp(lengths) and 1 <= lengths[0] <= 10
    if (are_years(start) and are_years(end)) or (are_alike and (end < 100).all()):
        years = full_years(start)
        if len(np.unique(years)) == len(set(zip(years, lengths, strict=True))):
            return Counts(years, "year")
    return None


class _Part(NamedTuple):
    year: str
    part: str
    per_year: int  # 0 if the label does not say
    word: str = ""  # the name of a month or season


def _split(text: str) -> _Part | None:
    """Find the year and its part in one label, such as "1Q19" or "2019/20 Q3"."""
    words = _words(text)
    if len([word for word in words if word.isdecimal()]) == 3:
        words = _words(_SPAN.sub(r"\1", text, count=1))
    numbers = [word for word in words if word.isdecimal()]
    others = [word for word in words if not word.isdecimal() and word not in _FILLER]
    if len(numbers) == 1 and others:
        name, year = others[0], numbers[0]
        if set(others) <= set(MONTHS) and not _FISCAL & set(words):  # Jan, or Jan-Mar
            return _Part(year, str(MONTHS[name]), 12, name)
        if len(others) == 1 and name in _SEASONS and not _FISCAL & set(words):
            return _Part(year, str(_SEASONS[name]), 3, name)
        numbers += [str(_ROMAN[word]) for word in others if word in _ROMAN]
        others = [word for word in others if word not in _ROMAN]
    if len(numbers) != 2 or len(others) > 1 or not set(others) <= set(_PER_YEAR):
        return None
    first, second = numbers
    part_leads = len(first) < len(second) or (
        len(first) == len(second) and words[0] in _PER_YEAR
    )
    year, part = (second, first) if part_leads else (first, second)
    return _Part(year, part, _PER_YEAR[others[0]] if others else 0)


def _parts_of_years(texts: list[str], labels: list[str]) -> Timeline | None:
    found = [part for text in texts if (part := _split(text))]
    if len(found) < len(texts) or not all(len(f.year) in (2, 4) for f in found):
        return None
    years, parts = np.array([[int(f.year), int(f.part)] for f in found]).T
    are_short, kinds = (years < 100).all(), {f.per_year for f in found} - {0}
    if len(kinds) > 1 or not are_years(full_years(years)):
        return None
    if kinds == {3}:  # a year has the terms that occur
        terms, term = np.unique(parts, return_inverse=True)
        return Counts(full_years(years) * len(terms) + term, "term")
    if are_short and not kinds:  # 09/19, or 19/09
        if (years.max() <= 12) == (parts.max() <= 12):
            return None
        years, parts = (parts, years) if years.max() <= 12 else (years, parts)
    is_padded = any(f.part.startswith("0") for f in found) and "kw" not in texts[0]
    per_year = kinds.pop() if kinds else _parts_in_a_year(years, parts, is_padded)
    if per_year == 52:
        is_stata = all(re.fullmatch(r"\d+w\d+", label.strip()) for label in labels)
        return weeks(full_years(years), parts, iso=not is_stata)
    timeline = year_parts(full_years(years), parts, per_year)
    if (
        timeline
        and are_short
        and found[0].word
        and 1 <= years.min() <= years.max() < 32
    ):
        days = Dates.of_months(np.full(len(years), 2000), parts).clock
        as_days = Dates.naive(days + (years - 1).astype("timedelta64[D]"))
        if min(_gaps(as_days), _gaps(as_days, turn=True)) < _gaps(timeline):
            raise UnclearOrderError.of(labels, " (they look like days with no year)")
    return timeline


def _parts_in_a_year(years: np.ndarray, parts: np.ndarray, is_padded: bool) -> int:
    if parts.max() > 12:
        return 52
    if is_padded or parts.max() > 4 or not np.ptp(years):
        return 12
    return 2 if parts.max() == 2 else 4


def _gaps(timeline: Timeline, turn: bool = False) -> int:
    """The steps with no label; with ``turn``, apart from the longest run of them."""
    gaps = np.sort(np.diff(np.unique(timeline.finest().positions)) - 1)
    return int(gaps[: len(gaps) - (turn and len(gaps) > 2 and gaps[-1] > 150)].sum())


def _counter(texts: list[str], labels: list[str]) -> Timeline | None:
    """One wording around a number, as in "wave10", "FY96" or "M201909"."""
    pattern = re.compile(r"(\D*?)([-+]?)(\d+)(\D*?)s?")
    found = [match for text in texts if (match := pattern.fullmatch(text))]
    wordings = {(*_words(m[1]), "|", *_words(m[4])) for m in found}
    if len(found) < len(texts) or len(wordings) > 1:
        return None
    numbers, lengths = np.array([int(m[3]) for m in found]), {len(m[3]) for m in found}
    prefix, signs = found[0][1], {m[2] for m in found}
    if "-" in signs and len(signs) > 1:  # days around an event, if one is day 0 or +1
        is_signed = "+" in signs or 0 in numbers
        return (
            Counts(np.array([int(m[2] + m[3]) for m in found])) if is_signed else None
        )
    if "-" in signs and (prefix == "t" or prefix.endswith(" ")):
        raise UnclearOrderError.of(labels, " (the dash could be a minus sign)")
    are_named_years = bool((_FISCAL | {"cy"}) & set(wordings.pop()))
    if lengths == {2} or (are_named_years and numbers.max() < 100):
        return _two_digits(numbers, are_named_years)
    return read_numbers(numbers)


def _lone_years(texts: list[str], labels: list[str]) -> Timeline | None:
    """A different year in each label, whatever stands beside it: 2019A, 2020E."""
    numbers = [set(re.findall(r"\d+", text)) for text in texts]
    if any(len(found) != 1 for found in numbers):
        return None
    years = np.array([int(found.pop()) for found in numbers])
    is_clear = are_years(years) and len(np.unique(years)) == len(years)
    return Counts(years, "year") if is_clear else None
