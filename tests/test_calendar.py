"""Time labels: their order, their step, and what is said about them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as s
from pytest import approx

import sktests as st
from tests.calendars import CALENDARS, CONTAINERS
from tests.cases import arrays, printed, result, rows, statistic

X, Y, GROUPS, TIME = DATA = arrays(200, 8, ar=0.4)
T = TIME - 1
ENDS = pd.Series(pd.to_datetime([f"{2010 + t}-12-31" for t in T]))
HANSEN, SERIAL = st.OveridentificationTest(), st.WooldridgeTest()
parametrize = pytest.mark.parametrize


def moved(dates, where, to):
    return dates.mask(where, pd.to_datetime(pd.Series(to, dates.index)))


def test_a_few_groups_that_move_their_year_end():
    march = [f"{2010 + t}-03-31" for t in T]
    time = moved(ENDS, (GROUPS < 3) & (T >= 5), march)
    model = st.FirstDifference().fit(X, Y, GROUPS, time)
    assert model.coef_.tolist() == [printed("1.024"), printed("1.015")]
    assert model.time_step_ == "1 year"
    assert "In 9 rows" in model.notes_[0] and "2015-03-31 counts as" in model.notes_[0]


@parametrize(
    "time",
    [
        moved(ENDS, (GROUPS == 5) & (T == 7), "2017-09-30"),
        ENDS - pd.to_timedelta(92 * (GROUPS % 4), "D"),
        ENDS - pd.to_timedelta(GROUPS % 3, "D"),
        ENDS - pd.to_timedelta(np.random.default_rng(0).integers(365, size=1600), "D"),
        ENDS + pd.to_timedelta((GROUPS % 2) * (T % 3 - 1) * 3, "D"),
        ENDS + pd.to_timedelta(np.random.default_rng(0).integers(-90, 70, 1600), "D"),
        1980 + 5 * T + ((GROUPS < 3) & (T == 4)),
        2000 + 2 * T + GROUPS % 2,
    ],
    ids=[
        "one date",
        "year ends by group",
        "last trading days",
        "any day of the year",
        "years of 52 or 53 weeks",
        "field work over New Year",
        "a late census",
        "cohorts in turn",
    ],
)
def test_dates_that_differ_within_a_period(time):
    found = result(st.PortmanteauTest(), X, Y, GROUPS, time)
    assert (found.statistic, found.df) == (printed("100.18"), 27)
    assert st.DynamicGMM().fit(X, Y, GROUPS, time).lag_coef_[0] == printed("0.1008")
    assert "year" in found.time_step and found.time_step in repr(found)


SHOCKS = np.random.default_rng(0).normal(size=2100)


@parametrize("kind", [st.FixedEffects, st.FirstDifference, st.DynamicGMM])
def test_cohorts_seen_in_turn_keep_their_own_period_effects(kind):
    year, model = 2000 + 2 * T + GROUPS % 2, kind(time_effects=True)
    expected = model.fit(X, Y, GROUPS, year).coef_
    found = model.fit(X + SHOCKS[year, None], Y + 5 * SHOCKS[year], GROUPS, year).coef_
    assert found == approx(expected) and found == approx([1, 1], abs=0.1)


@parametrize("as_dates", [False, True])
def test_a_few_groups_on_a_finer_calendar_keep_their_periods(as_dates):
    year = np.where(GROUPS < 10, 2000 + T, 2000 + 2 * T)
    time = pd.to_datetime(year.astype(str)) if as_dates else year
    test = st.PesaranCDTest()
    expected = statistic(test, X, Y, GROUPS, pd.Categorical(year, ordered=True))
    assert statistic(test, X, Y, GROUPS, time) == approx(expected)
    with pytest.warns(UserWarning, match="1 year.*1,330 follow a gap and 70 do not"):
        st.FirstDifference().fit(X, Y, GROUPS, time)


def test_a_prediction_keeps_the_step_of_the_fit():
    model, data = st.DynamicGMM().fit(X, Y, GROUPS, ENDS), (X, Y, GROUPS, ENDS)
    assert np.isnan(model.predict(*rows(data, T % 2 == 0))).all()
    assert model.predict(*rows(data, T < 2))[1] == approx(model.predict(*data)[1])


@parametrize(
    "time",
    [
        (48 + T) % 52 + 1,
        [f"M{(t + 8) % 12 + 1:02}" for t in T],
    ],
)
def test_a_count_that_starts_again_is_warned_of(time):
    for model in st.FirstDifference(), st.PortmanteauTest():
        with pytest.warns(UserWarning, match="round to.*starts again"):
            model.fit(X, Y, GROUPS, time)


BERLIN = pd.bdate_range("2021-03-01", periods=8, tz="Europe/Berlin")[T]
QUARTERS = np.array(["Q3", "Q4", "Q1", "Q2", "R3", "R4", "R1", "R2"])
ORDERED = pa.DictionaryArray.from_arrays(T, QUARTERS, ordered=True)
MONTH_ENDS = pd.period_range("2019-09", periods=8, freq="M").end_time.normalize()[T]


@parametrize(
    "time",
    [
        pl.from_pandas(pd.Series(BERLIN)),
        pa.array(BERLIN),
        BERLIN.astype(str),
        np.array([2018.3, 2018.4, 2019.1, 2019.2, 2019.3, 2019.4, 2020.1, 2020.2])[T],
        MONTH_ENDS.strftime("M%Y%m"),
        [f"FY{(96 + t) % 100:02}" for t in T],
        (MONTH_ENDS - pd.Timestamp("1960-01-01")).days,
        (MONTH_ENDS - pd.Timestamp("1899-12-30")).days,
        (MONTH_ENDS - pd.Timestamp("1970-01-01")).total_seconds(),
        (MONTH_ENDS - MONTH_ENDS[0]).days,
        [f"{2015 + t}/{16 + t}" for t in T],
        [f"{2015 + t} [YR{2015 + t}]" for t in T],
        [f"Q{t % 4 + 1}.{1999 + t // 4}" for t in T],
        MONTH_ENDS.strftime("%b-%y"),
        [f"{1980 + 5 * t}-{1984 + 5 * t}" for t in T],
        [f"{['Spring', 'Fall'][t % 2]} {2019 + t // 2}" for t in T],
        [f"{2020 + (48 + t) // 52}w{(48 + t) % 52 + 1}" for t in T],
        [f"{2015 + t}{'AE'[t // 6]}" for t in T],
        [f"SY{(96 + t) % 100:02}{(97 + t) % 100:02}" for t in T],
        MONTH_ENDS.strftime("%m%Y").astype(int),
        MONTH_ENDS.strftime("%d%m%Y"),
        MONTH_ENDS.strftime("X%Y.%m.%d"),
        [f"{9 + t // 2:02}:{30 * (t % 2):02}" for t in T],
        [f"t{t - 3:+}" for t in T],
        pd.to_datetime(
            [
                f"{2000 + 2 * t}-{3 + (g + t * t) % 8}"
                for g, t in zip(GROUPS, T, strict=True)
            ]
        ),
        ORDERED,
        pd.Series(ORDERED, dtype=pd.ArrowDtype(ORDERED.type)),
        pl.Series(QUARTERS[T], dtype=pl.Enum(QUARTERS)),
    ],
)
def test_other_spellings_give_the_clean_statistics(time):
    found = result(HANSEN, X, Y, GROUPS, time)
    assert (found.statistic, found.df) == (printed("26.59"), 20)
    assert statistic(SERIAL, X, Y, GROUPS, time) == printed("58.13")


@parametrize(
    ("time", "step"),
    [
        (None, "1 row"),
        (T, "1 unit"),
        (1960 + 5 * T, "5 years"),
        (MONTH_ENDS, "1 month"),
        (BERLIN, "1 business day"),
        (pd.date_range("2021-03-01", periods=8, freq="28D")[T], "4 weeks"),
        (pd.date_range("2021-03-01", periods=8, freq="90min")[T], "90 minutes"),
        (pd.period_range("2019Q3", periods=8, freq="Q")[T], "1 quarter"),
    ],
)
def test_every_result_and_estimator_names_its_step(time, step):
    assert st.FixedEffects().fit(X, Y, GROUPS, time).time_step_ == step
    report = st.SpecTestSuite().fit(X, Y, GROUPS, time).test()
    assert {found.time_step for found in report.results.values()} == {step}
    assert step in report._repr_html_() and step in report["HausmanTest"]._repr_html_()


@settings(max_examples=400)
@given(data=s.data(), seed=s.integers(0, 2**31), missing=s.sampled_from([0, 0.15]))
def test_one_calendar_in_any_form_gives_the_clean_statistic(data, seed, missing):
    unit = data.draw(s.sampled_from(sorted(CALENDARS)))
    periods, spellings = CALENDARS[unit]
    name = data.draw(s.sampled_from(sorted(spellings)))
    container = data.draw(s.sampled_from(sorted(CONTAINERS)))
    if name in ("period", "a zone for each row") and container in ("Arrow", "polars"):
        container = "list"  # those have no such type
    rng = np.random.default_rng(seed)
    X, y, groups, time = clean = arrays(60, 7, seed, ar=0.3, missing=missing)
    first, usual = periods(f"{rng.choice([1996, 1999, 2011, 2019])}-01", 7)
    dates = pd.Series(usual[time - 1])
    room = (usual - first).days.to_numpy()[time - 1]
    strays = np.isin(groups, rng.choice(60, rng.integers(4))) & (
        rng.random(len(y)) < 0.6
    )
    dates -= pd.to_timedelta(strays * rng.integers(room + 1), "D")
    order = rng.permutation(len(y))
    labels = CONTAINERS[container](spellings[name](dates[order].reset_index(drop=True)))
    for test in st.PortmanteauTest(), SERIAL, st.CrossSectionalCorrelationTest():
        try:
            found = statistic(test, X[order], y[order], groups[order], labels)
        except ValueError as error:
            assert "the day or the month could come first" in str(error)
        else:
            assert found == approx(statistic(test, *clean))


@parametrize("labels", [list("hcafbedg"), [f"0{k}/02/2020" for k in range(1, 9)]])
def test_an_order_is_asked_for_only_where_it_matters(labels):
    time = np.array(labels)[T]
    within = st.FixedEffects(time_effects=True)
    assert within.fit(X, Y, GROUPS, time).time_step_ is None
    for test in (
        st.ParameterConstancyTest(within),
        st.CrossSectionalCorrelationTest(),
        st.PesaranCDTest(),
        st.HausmanTest(),
    ):
        found = result(test, X, Y, GROUPS, time, method="bootstrap")
        assert found.statistic == approx(statistic(test, *DATA))
    for model in SERIAL, st.PortmanteauTest(), st.FirstDifference(), st.DynamicGMM():
        with pytest.raises(
            ValueError, match="order of the time labels.*pd.Categorical"
        ):
            model.fit(X, Y, GROUPS, time)
    with pytest.raises(ValueError, match="order of the time labels"):
        st.bootstrap_estimator(within, X, Y, GROUPS, time, method=st.Bootstrap("both"))
    remedy = pd.Categorical(time, categories=labels, ordered=True)
    assert statistic(SERIAL, X, Y, GROUPS, remedy) == printed("58.13")


@parametrize(
    ("labels", "cause", "remedy"),
    [
        ((96 + T) % 100, "two-digit years", lambda t: t + np.where(t > 50, 1900, 2000)),
        (
            pd.date_range("2021-09-26", periods=8).strftime("%b-%d")[T],
            "days with no year",
            lambda t: pd.to_datetime("2021 " + t, format="%Y %b-%d"),
        ),
        (
            pd.DataFrame({"year": 2019 + T // 4, "quarter": T % 4 + 1}),
            r"4 \* year \+ quarter",
            lambda t: 4 * t.year + t.quarter,
        ),
    ],
)
def test_ambiguous_labels_name_the_cause_and_the_remedy_works(labels, cause, remedy):
    with pytest.raises(ValueError, match=cause):
        SERIAL.fit(X, Y, GROUPS, labels)
    assert statistic(SERIAL, X, Y, GROUPS, remedy(labels)) == printed("58.13")


def test_categories_that_hide_a_gap_or_an_order_are_noted():
    X, y, groups, time = data = rows(DATA, TIME != 4)
    years = pd.Series(pd.Categorical(2000 + time, ordered=True))
    (note,) = result(SERIAL, X, y, groups, years).notes
    assert "2003 counts as adjacent, with no gap, to 2005" in note
    assert note in st.FirstDifference().fit(X, y, groups, years).notes_
    assert statistic(SERIAL, X, y, groups, years.astype(str)) == statistic(
        SERIAL, *data
    )
    waves = pd.Categorical([f"wave{t + 5}" for t in time], ordered=True)
    with pytest.warns(UserWarning, match="'wave13' is declared to come before"):
        st.FirstDifference().fit(X, y, groups, waves)


def visit_number(time, groups):
    return time.groupby(groups).rank(method="first")


@parametrize("test", [SERIAL, st.PortmanteauTest(), HANSEN, st.BornBreitungTest()])
@parametrize("gaps", [(1, 60), (20, 200), (25, 45)])
@parametrize("as_dates", [False, True])
def test_visit_days_get_advice_that_works(test, gaps, as_dates):
    days = np.random.default_rng(0).integers(*gaps, size=(200, 8)).cumsum(axis=1)
    time = pd.Series(days.ravel())
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(time, "D") if as_dates else time
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result(test, X, Y, GROUPS, time)
            messages = [str(warning.message) for warning in caught]
        except ValueError as error:
            messages = [str(error)]
    assert "time.groupby(groups).rank(method='first')" in " ".join(messages)
    assert "ordered categorical" not in " ".join(messages)
    found = statistic(test, X, Y, GROUPS, visit_number(time, GROUPS))
    assert found == approx(statistic(test, *DATA))


def test_uneven_waves_warn_with_counts_and_the_remedy_works():
    waves = np.array([1996, 1997, 1999, 2001, 2003, 2005, 2007, 2009])
    message = (
        "1 year. Of the 1,400 rows.*1,200 follow a gap and 200 do not.*Categorical"
    )
    for model in st.FirstDifference(), st.InstrumentalVariables(effects="difference"):
        with pytest.warns(UserWarning, match=message):
            model.fit(X, Y, GROUPS, waves[T])
    remedy = pd.Categorical(waves[T], categories=waves, ordered=True)
    assert statistic(SERIAL, X, Y, GROUPS, remedy) == printed("58.13")
    # The portmanteau test passes over a period that no group has, and loses nothing.
    assert statistic(st.PortmanteauTest(), X, Y, GROUPS, waves[T]) == printed("100.18")


def test_two_dates_of_a_group_in_one_period_are_named():
    time = moved(ENDS, (GROUPS == 9) & (T == 3), "2014-03-31")
    time = moved(time, (GROUPS == 10) & (T == 3), "2013-03-31")
    with pytest.raises(ValueError, match="2014-03-31 and 2014-12-31 fall in one"):
        SERIAL.fit(X, Y, GROUPS, time)
    assert statistic(SERIAL, X, Y, GROUPS, visit_number(time, GROUPS)) == printed(
        "58.13"
    )
    kept = (time != "2014-03-31").to_numpy()
    assert statistic(SERIAL, *rows((X, Y, GROUPS, time), kept)) == approx(
        statistic(SERIAL, *rows(DATA, kept))
    )


def test_with_duplicates_the_suite_runs_the_tests_that_need_no_time():
    time = np.where((GROUPS < 4) & (TIME == 2), 1, TIME)
    with pytest.warns(UserWarning, match="Skipped PortmanteauTest.*4 extra rows"):
        report = st.SpecTestSuite().fit(X, Y, GROUPS, time).test()
    expected = st.SpecTestSuite().fit(*DATA).test()
    assert set(report.results) == {
        "ParameterConstancyTest",
        "GroupEffectTest",
        "HausmanTest",
    }
    for name, found in report.results.items():
        assert found.statistic == approx(expected[name].statistic)
    assert "more than once" in report.skipped["PortmanteauTest"]


def test_row_order_taken_as_time_is_noted():
    report = st.SpecTestSuite().fit(*rows(DATA[:3], np.lexsort((Y, GROUPS)))).test()
    notes = {
        name: [note for note in found.notes if not note.startswith("method='auto'")]
        for name, found in report.results.items()
    }
    (note,) = notes["PortmanteauTest"]
    assert "row order was taken as time" in note and "sorted by y" in note
    assert "row order" in result(HANSEN, X, Y, GROUPS).notes[0]
    assert not notes["HausmanTest"]
