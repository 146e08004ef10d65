"""One calendar in many spellings, zones and containers."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def text(layout):
    return lambda d: d.dt.strftime(layout).to_numpy(dtype=str)


def fields(layout):
    """Text from a date's fields; y2 is the year's last two digits, and n the next."""

    def spell(d):
        return np.array(
            [
                layout.format(
                    y=x.year,
                    y2=x.year % 100,
                    n=x.year + 1,
                    n2=(x.year + 1) % 100,
                    h=(x.month + 5) // 6,
                    q=x.quarter,
                    roman=["I", "II", "III", "IV"][x.quarter - 1],
                    m=x.month,
                    d=x.day,
                )
                for x in d
            ]
        )

    return spell


def count(origin, unit):
    return lambda d: ((d - pd.Timestamp(origin)) // pd.Timedelta(1, unit)).to_numpy()


def zoned(zone):
    return lambda d: d.dt.tz_localize(zone)


def own_zones(d):
    zones = [ZoneInfo(z) for z in ("Asia/Tokyo", "Europe/Berlin", "America/Denver")]
    moments = [x.to_pydatetime().replace(tzinfo=zones[j % 3]) for j, x in enumerate(d)]
    return np.array(moments, dtype=object)


DATES = {
    "timestamps": lambda d: d,
    "seconds": lambda d: d.to_numpy().astype("datetime64[s]"),
    "date objects": lambda d: [datetime.date(x.year, x.month, x.day) for x in d],
    "Berlin": zoned("Europe/Berlin"),
    "Auckland": zoned("Pacific/Auckland"),
    "Los Angeles, evening": lambda d: zoned("America/Los_Angeles")(
        d + pd.Timedelta(hours=20)
    ),
    "a zone for each row": own_zones,
    "ISO": text("%Y-%m-%d"),
    "ISO with offsets": lambda d: [x.isoformat() for x in zoned("Europe/Berlin")(d)],
    "zone names": lambda d: text("%Y-%m-%d %H:%M:%S %Z")(zoned("Europe/Berlin")(d)),
    "Stata": text("%d%b%Y"),
    "SAS": text("%d%b%Y:00:00:00"),
    "Excel, English": text("%d-%b-%y"),
    "Excel, American": fields("{m}/{d}/{y} 12:00:00 AM"),
    "German": text("%d.%m.%Y"),
    "long": text("%A, %B %d, %Y"),
    "Japanese": fields("{y}年{m}月{d}日"),
    "digits": lambda d: text("%Y%m%d")(d).astype(int),
    "Excel's days": count("1899-12-30", "D"),
    "Stata's days": count("1960-01-01", "D"),
    "R's days": lambda d: count("1970-01-01", "D")(d).astype(float),
    "Unix seconds": count("1970-01-01", "s"),
    "Unix milliseconds": count("1970-01-01", "ms"),
    "Stata's milliseconds": count("1960-01-01", "ms"),
}
YEARS = {
    "year": lambda d: d.dt.year,
    "decimal year": lambda d: d.dt.year + (d.dt.dayofyear - 1) / 366,
    "period": lambda d: d.dt.to_period("Y"),
    "school digits": lambda d: fields("{y}{n2:02}")(d).astype(int),
    **{
        layout: fields(layout)
        for layout in [
            "FY{y2:02}",
            "FY {y}",
            "FY'{y2:02}",
            "{y}/{n2:02}",
            "{y}-{n2:02}",
            "{y}\N{EN DASH}{n}",
            "SY{y2:02}-{n2:02}",
            "{y} [YR{y}]",
            "{y}JJ00",
            "{y}*",
            "{y2:02}",
        ]
    },
}
QUARTERS = {
    "period": lambda d: d.dt.to_period("Q"),
    "decimal": lambda d: d.dt.year + d.dt.quarter / 10,
    "single precision": lambda d: (d.dt.year + d.dt.quarter / 10).astype("float32"),
    "fraction": lambda d: d.dt.year + (d.dt.quarter - 1) / 4,
    "digits": lambda d: 10 * d.dt.year + d.dt.quarter,
    **{
        layout: fields(layout)
        for layout in [
            "{y}Q{q}",
            "{y} q{q}",
            "Q{q}.{y}",
            "Q{q} '{y2:02}",
            "{q}Q{y2:02}",
            "{y2:02}Q{q}",
            "{y}K{q}",
            "{y}KW0{q}",
            "{y}-T{q}",
            "{y}:{q}",
            "{y}.{q}",
            "{y} {roman}",
            "Quarter {q}, {y}",
            "FY{y}/{n2:02} Q{q}",
        ]
    },
}
MONTHS = {
    "period": lambda d: d.dt.to_period("M"),
    "decimal": lambda d: d.dt.year + d.dt.month / 100,
    "digits": lambda d: 100 * d.dt.year + d.dt.month,
    "Stata's months": lambda d: 12 * (d.dt.year - 1960) + d.dt.month - 1,
    **{layout: text(layout) for layout in ["%b-%y", "%Y %b", "%B %Y", "%b%Y"]},
    **{
        layout: fields(layout)
        for layout in [
            "M{y}{m:02}",
            "{y}M{m:02}",
            "{y}m{m}",
            "{y}MM{m:02}",
            "{m:02}/{y}",
            "{m:02}.{y}",
            "{y}.{m:02}",
            "{y}年{m}月",
        ]
    },
}


def months_apart(step):
    """Periods of some months, and the last day of each."""

    def periods(first, length):
        starts = pd.period_range(first, periods=length * step, freq="M")
        return starts[::step].start_time, starts[step - 1 :: step].end_time.normalize()

    return periods


def weeks(first, length):
    mondays = pd.date_range(first, periods=length, freq="W-MON")
    return mondays, mondays + pd.Timedelta(days=4)


def business_days(first, length):
    days = pd.bdate_range(pd.Timestamp(first) + pd.Timedelta(days=80), periods=length)
    return days, days


# Each period's first day and its usual date; then the spellings.
CALENDARS = {
    "year": (months_apart(12), DATES | YEARS | MONTHS),
    "quarter": (months_apart(3), DATES | QUARTERS),
    "month": (months_apart(1), DATES | MONTHS),
    "week": (weeks, DATES | {"ISO week": text("%G-W%V")}),
    "business day": (business_days, DATES),
}
CONTAINERS = {
    "as it is": lambda labels: labels,
    "list": list,
    "unordered categorical": lambda labels: pd.Series(labels).astype("category"),
    "Arrow": lambda labels: pa.chunked_array([pa.array(pd.Series(labels))]),
    "polars": lambda labels: pl.from_pandas(pd.Series(labels)),
}
