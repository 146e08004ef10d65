"""The inputs that users really bring."""

import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sktests as st
from sktests import InfeasibleTestError
from tests.cases import (
    DYNAMIC,
    ESTIMATORS,
    STATIC,
    arrays,
    each,
    each_static_test,
    each_test,
    result,
    rows,
    statistic,
)

DATA = X, Y, GROUPS, TIME = arrays(effect_loading=0.2)
FRAME = pd.DataFrame(X, columns=["a", "b"])
SEEDED = st.Bootstrap(n_resamples=19, random_state=0)
each_class = each("model", STATIC + DYNAMIC + ESTIMATORS)
parametrize = pytest.mark.parametrize


def test_row_level_outputs_come_in_input_order():
    order = np.lexsort((GROUPS, TIME))
    model = st.DynamicGMM().fit(*DATA)
    np.testing.assert_allclose(
        model.predict(*rows(DATA, order)), model.predict(*DATA)[order]
    )
    learner = st.CrossFitted(LinearRegression())
    expected = learner.fit(*DATA).residuals_[order]
    assert learner.fit(*rows(DATA, order)).residuals_ == approx(expected)


GROUP_LABELS = [
    GROUPS / 7,
    np.char.add("firm", GROUPS.astype(str)),
    pd.Categorical(GROUPS, categories=range(200, -1, -1)),
    pd.array(-GROUPS, dtype="Int64"),
    pd.Series(GROUPS.astype(str), dtype="string[pyarrow]"),
    GROUPS[:, None] * 10**15,
    GROUPS.tolist(),
    np.column_stack([GROUPS % 9, GROUPS // 9]),
    pd.DataFrame({"state": (GROUPS % 9).astype(str), "county": GROUPS // 9}),
    pl.Series(GROUPS.astype(str)),
]


@each_test
def test_any_group_labels_give_the_same_statistic_and_draws(test):
    expected = result(test, *DATA, method=SEEDED)
    order = np.random.default_rng(0).permutation(len(Y))
    inputs = [(X, Y, labels, TIME) for labels in GROUP_LABELS] + [rows(DATA, order)]
    for data in inputs:
        found = result(test, *data, method=SEEDED)
        assert (found.statistic, found.pvalue) == approx(tuple(expected))
        assert found.null_distribution == approx(expected.null_distribution)


def test_index_levels_name_groups_and_time():
    index = pd.MultiIndex.from_arrays(
        [GROUPS % 9, GROUPS // 9, TIME], names=list("sct")
    )
    test, expected = st.PortmanteauTest(), statistic(st.PortmanteauTest(), *DATA)
    assert statistic(test, FRAME.set_index(index), Y, ["s", "c"], "t") == approx(
        expected
    )
    with pytest.raises(ValueError, match="'c' names neither.*'a', 'b'"):
        test.fit(FRAME, Y, "c")


DAYS = pd.bdate_range("2021-03-11", periods=8)  # spans two weekends and a clock change
CALENDARS = {
    "floats": np.arange(1990.0, 1998),
    "every fifth year": np.arange(1960, 2000, 5),
    "rounded twelfths": np.round(1990.75 + np.arange(8) / 12, 3),
    "negative": np.arange(-4, 4),
    "yyyymm": np.array([202010, 202011, 202012, *range(202101, 202106)]),
    "yyyyww": np.array([202050, 202051, 202052, 202053, *range(202101, 202105)]),
    "half years": np.array([10 * y + h for y in range(2020, 2024) for h in (1, 2)]),
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
    "business days": DAYS,
    "zoned days": pd.date_range("2021-03-11", periods=8, tz="America/New_York"),
    "hours": pd.date_range("2021-03-14", periods=8, freq="h", tz="America/New_York"),
    "weeks": pd.date_range("2020-12-01", periods=8, freq="W"),
    "month ends": pd.period_range("2019-10", periods=8, freq="M").end_time.normalize(),
    "business month ends": pd.date_range(
        "2021-01", periods=8, freq=pd.offsets.BMonthEnd()
    ),
    "years": pd.Index(
        [datetime.date(y, 7, 1) for y in range(2015, 2023)], dtype=object
    ),
    "periods": pd.period_range("2019Q3", periods=8, freq="Q"),
    "durations": pd.to_timedelta(np.arange(8) * 90, unit="min"),
    "ordered": pd.Categorical(list("hgfedcba"), list("hgfedcba"), ordered=True),
    "unordered": pd.Categorical([str(k) for k in range(7, 15)]),
    "nullable": pd.array(range(7, 15), dtype="Int64"),
    "number text": np.arange(7, 15).astype(str),
    "month text": pd.period_range("2019-10", periods=8, freq="M").astype(str),
    "month names": pd.period_range("2019-10", periods=8, freq="M").strftime("%b %Y"),
    "quarter text": pd.period_range("2019Q3", periods=8, freq="Q").astype(str),
    "waves": np.array([f"wave{k}" for k in range(7, 15)]),
    "iso dates": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
}


@parametrize("name", CALENDARS)
@parametrize("gap", [None, 3])
def test_any_time_labels_give_the_true_order_and_gaps(name, gap):
    data = arrays(60, 8, ar=0.3)
    keep = np.random.default_rng(0).permutation(np.flatnonzero(data[3] != gap))
    X, y, groups, time = rows(data, keep)
    test = st.WooldridgeTest()
    found = statistic(test, X, y, groups, CALENDARS[name][time - 1])
    assert found == approx(statistic(test, X, y, groups, time))


@parametrize(
    "labels",
    [
        [f"0{k}/02/2020" for k in range(1, 7)],
        [f"t-{k}" for k in range(6)],
        [f"2020.{k}" for k in range(7, 13)],
        ["spring", "summer", "fall", "a", "b", "c"],
    ],
)
def test_unclear_time_is_refused(labels):
    with pytest.raises(ValueError, match="dates.*ordered categorical"):
        st.PortmanteauTest().fit(X, Y, GROUPS, np.array(labels)[TIME - 1])


@parametrize("missing", [TIME == 3, (TIME == 3) & (GROUPS < 30)])
def test_differences_never_bridge_a_gap(missing):
    X, y, groups, time = rows(DATA, ~missing)
    split = 2 * groups + (np.isin(groups, GROUPS[missing]) & (time > 3))
    expected = st.FirstDifference().fit(X, y, split).coef_
    assert st.FirstDifference().fit(X, y, groups, time).coef_ == approx(expected)


def test_lookalike_labels_are_named():
    labels = np.array(["Acme", "acme ", *map(str, range(78))])[GROUPS]
    with pytest.warns(UserWarning, match="'Acme', 'acme '"):
        st.PortmanteauTest().fit(X, Y, labels)


def test_duplicate_periods_are_refused_only_where_time_matters():
    time = np.where((GROUPS == 7) & (TIME == 2), 1, TIME)
    for model in st.PortmanteauTest(), st.FirstDifference(), st.DynamicGMM():
        with pytest.raises(ValueError, match=r"more than once.*\(7, 1\)"):
            model.fit(X, Y, GROUPS, time)
    test = st.ParameterConstancyTest()
    assert statistic(test, X, Y, GROUPS, time) == approx(statistic(test, *DATA))


@each_class
@parametrize("bad", [np.nan, np.inf])
def test_missing_values_are_named_and_counted(model, bad):
    def spoiled(values):
        return np.where((TIME == 4) & (GROUPS < 3), bad, values)

    for data, name in [
        ((FRAME.assign(b=spoiled(X[:, 1])), Y, GROUPS, TIME), "'b'"),
        ((X, spoiled(Y), GROUPS, TIME), "^y"),
        ((X, Y, spoiled(GROUPS), TIME), "^groups"),
        ((X, Y, GROUPS, spoiled(TIME)), "^time"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*3 rows"):
            clone(model).fit(*data)


@parametrize("missing", [None, pd.NA, np.nan, " "])
def test_missing_text_labels(missing):
    with pytest.raises(ValueError, match="groups.*1 row"):
        st.FixedEffects().fit(X, Y, [missing, *map(str, GROUPS[1:])])


def test_nan_reaches_a_learner_that_accepts_it():
    holes = np.where(X > 2, np.nan, X)
    test = st.ParameterConstancyTest(HistGradientBoostingRegressor(max_iter=5))
    assert test.fit(holes, Y, GROUPS).test().reject()
    assert np.isnan(test.transform(holes)).sum() == np.isnan(holes).sum()


@each_class
def test_indexes_that_disagree_are_refused(model):
    with pytest.raises(ValueError, match="indexes of X and y disagree"):
        clone(model).fit(FRAME, pd.Series(Y).sort_values(), GROUPS, TIME)


@each_test
def test_any_table_gives_the_float64_result(test):
    small = FRAME.astype("float32").assign(c=np.sin(Y * 1e3) > 0)
    expected = statistic(test, small.to_numpy(dtype=float), *DATA[1:])
    tables = [
        small,
        small.astype({"a": "Float64", "c": "boolean"}),
        small.astype({"a": "float32[pyarrow]", "c": "bool[pyarrow]"}),
        small.assign(a=[Decimal(float(a)) for a in small.a]),
        pl.DataFrame({name: column.to_numpy() for name, column in small.items()}),
    ]
    if not isinstance(test, st.MomentTest):  # its function is given X as it is
        tables.append(sparse.csr_matrix(small.to_numpy(dtype=float)))
    for table in tables:
        assert statistic(test, table, *DATA[1:]) == approx(expected, rel=1e-10)


@parametrize("dtype", [object, "category", "string"])
def test_text_columns_are_named_and_the_remedy_works(dtype):
    kind = pd.Series(np.array(list("xyz"))[(Y * 1e3).astype(int) % 3], dtype=dtype)
    frame = FRAME.assign(kind=kind)
    with pytest.raises(ValueError, match="'kind'.*make_pipeline.*OneHotEncoder"):
        st.PortmanteauTest().fit(frame, Y, GROUPS)
    encoder = make_column_transformer(
        (OneHotEncoder(), ["kind"]), remainder="passthrough"
    )
    for last in st.FixedEffects(), LinearRegression():
        test = st.ParameterConstancyTest(make_pipeline(encoder, last))
        with pytest.warns(UserWarning, match="kind_z"):
            found = statistic(test, frame, Y, GROUPS)
        dummies = pd.get_dummies(frame, drop_first=True)
        assert found == approx(
            statistic(st.ParameterConstancyTest(last), dummies, Y, GROUPS)
        )


@parametrize("test", [st.PortmanteauTest(), st.PesaranCDTest(), st.WooldridgeTest()])
def test_groups_of_one_row_are_counted_and_change_nothing(test):
    data = rows(DATA, TIME != 3)
    lone = np.ones((2, 2)), [50, 60], [900, 901], [3, 1]
    found = result(
        test, *(np.concatenate(pair) for pair in zip(data, lone, strict=True))
    )
    assert found.statistic == approx(statistic(test, *data))
    assert any("2 groups of one row" in note for note in found.notes)


@each_test
def test_redundant_columns_are_named_and_change_nothing(test):
    frame = FRAME.assign(both=FRAME.a - 2 * FRAME.b, flat=0.1)
    with pytest.warns(UserWarning, match="'both', 'flat'"):
        found = statistic(test, frame, *DATA[1:])
    assert found == approx(statistic(test, *DATA))


@parametrize(
    "estimator",
    [
        st.FixedEffects(time_effects=True),
        st.FirstDifference(time_effects=True),
        st.DynamicGMM(time_effects=True),
    ],
)
def test_absorbed_columns_are_named_and_change_nothing(estimator):
    test, data = st.PortmanteauTest(estimator), arrays(missing=0.1)
    frame = pd.DataFrame(data[0], columns=["a", "b"])
    frame = frame.assign(born=1950.1 + data[2] / 3, age=data[3] - data[2] / 3)
    with pytest.warns(UserWarning, match="'born', 'age'"):
        found = statistic(test, frame, *data[1:])
    assert found == approx(statistic(test, *data))


@each_static_test
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_raw_year_and_its_square(test):
    year = 2000.0 + TIME + GROUPS % 5
    raw, tame = (np.column_stack([X, t, t**2]) for t in (year, year - 2005))
    assert statistic(test, raw, *DATA[1:]) == approx(statistic(test, tame, *DATA[1:]))


@each_test
@pytest.mark.filterwarnings("ignore:.*(instruments outnumber|Dropped)")
@parametrize(
    ("data", "cause"),
    [
        ((X, np.full(len(Y), 0.1), GROUPS, TIME), "constant"),
        ((X, X @ [0.3, 0.7] + 0.1, GROUPS, TIME), "perfect"),
        ((X, Y, 0 * GROUPS, np.arange(len(Y))), "1 group"),
        ((X, Y), "step__groups"),
    ],
    ids=["constant", "perfect", "one group", "no groups"],
)
def test_hopeless_data_give_the_cause(test, data, cause):
    fitted = clone(test).fit(*data)
    with pytest.raises(InfeasibleTestError, match=cause):
        fitted.test()


@each_test
@pytest.mark.filterwarnings("ignore:.*(instruments outnumber|Dropped)")
@parametrize(
    "shape", [(2, 1), (2, 2), (3, 3), (2, 6), (30, 1), (30, 2), (30, 3), (6, 4)]
)
@parametrize("missing", [0.0, 0.3])
def test_tiny_panels_give_a_reason_or_a_proper_pvalue(test, shape, missing):
    fitted = clone(test).fit(*arrays(*shape, missing=missing))
    for method in "asymptotic", SEEDED:
        try:
            assert 0 <= fitted.test(method).pvalue <= 1
        except InfeasibleTestError as error:
            assert len(str(error)) > 60


def test_too_few_periods_gives_the_counts():
    with pytest.raises(InfeasibleTestError, match="at least 3 periods.*has 2"):
        result(st.PortmanteauTest(), *arrays(50, 2))
    with pytest.raises(
        InfeasibleTestError, match="20 usable groups and 27 moments.*max_lag"
    ):
        result(st.PortmanteauTest(), *arrays(20, 8))


@each_test
@parametrize("kind", ["one huge group", "distinct timestamps"])
@pytest.mark.filterwarnings("ignore:Dropped", "ignore:One step is")
def test_lopsided_panels_take_linear_memory_or_are_refused(test, kind):
    n, rng = 60_000, np.random.default_rng(0)
    groups, time = np.arange(n) // 4, rng.permutation(n)
    if kind == "one huge group":
        groups, time = np.maximum(groups, n // 8), None
    data = rng.normal(size=(n, 2)), rng.normal(size=n), groups, time
    tracemalloc.start()
    try:
        assert 0 <= result(test, *data).pvalue <= 1
    except InfeasibleTestError as error:
        assert any(
            word in str(error)
            for word in (
                "limit",
                "adjacent",
                "balanced",
                "coarser",
                "usable",
                "few groups",
            )
        )
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 500 * n


def test_labels_are_text_in_html():
    labels = np.char.add("<b>&", GROUPS.astype(str))
    html = result(st.ParameterConstancyTest(), X, Y, labels)._repr_html_()
    assert "&lt;b&gt;&amp;" in html and "<b>" not in html


@each_class
def test_inputs_are_neither_modified_nor_relied_on_later(model):
    data = [part.copy() for part in DATA]
    fitted = clone(model).fit(*data)
    assert all((now == before).all() for now, before in zip(data, DATA, strict=True))
    if hasattr(fitted, "test"):
        for part in data:
            part[:] = 0
        assert fitted.test(SEEDED).null_distribution == approx(
            result(model, *DATA, method=SEEDED).null_distribution
        )


@parametrize(
    ("model", "message"),
    [
        (st.PortmanteauTest(moments="level"), "moments='level'.*'levels'"),
        (st.PortmanteauTest(max_lag=0), "max_lag=0"),
        (st.PortmanteauTest(center="no"), "True or False"),
        (st.PortmanteauTest(compat="xtserialpm", collapse=True), "defaults"),
        (st.PortmanteauTest(OneHotEncoder()), "regressor or a classifier"),
        (st.ParameterConstancyTest(features=["z"]), "'z'.*'intercept', 'x0'"),
        (st.ParameterConstancyTest(weighting=np.eye(2)), "3 components"),
        (st.ParameterConstancyTest(weighting=-np.eye(3)), "semi-definite"),
        (st.CovarianceStructureTest(structure="ar", order=2), "order=2"),
        (st.CovarianceStructureTest(structure=[np.eye(2)]), r"\(5, 5\)"),
        (st.CrossSectionalCorrelationTest(subsample=3), "pair"),
        (st.ArellanoBondTest(order=[]), "order"),
        (st.DynamicGMM(instrument_lags=(1, 3)), "at least 2"),
        (st.MomentTest(), "function"),
        (st.DynamicGMM(endogenous=[True, False]), "holds True"),
        (st.PortmanteauTest(KMeans(2)), "regressor or a classifier"),
        (st.MomentTest(moments=lambda e, X: e.mean()), "Do not sum"),
    ],
)
def test_bad_options_are_refused_in_fit(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*DATA)


def test_unused_instruments_and_missing_groups_are_not_silent():
    with pytest.warns(UserWarning, match="ignores instruments"):
        st.PortmanteauTest().fit(*DATA, instruments=X)
    with pytest.warns(UserWarning, match="No groups were given"):
        model = st.FixedEffects().fit(X, Y)
    with pytest.raises(ValueError, match="two groups"):
        model.summary()


@parametrize(
    ("test", "columns", "cause"),
    [
        (st.MomentTest(moments=lambda e, X: e), X, "zero by construction"),
        (st.MomentTest(moments=lambda e, X: e[:, None] * X), X, "zero by construction"),
        (st.ChowTest(st.FixedEffects()), X[:, :0], "no slopes"),
    ],
)
def test_nothing_to_test_is_said_so(test, columns, cause):
    with pytest.raises(InfeasibleTestError, match=cause):
        result(test, columns, Y, GROUPS)


def test_a_gap_in_the_calendar_is_noted():
    notes = result(st.WooldridgeTest(), *rows(DATA, TIME != 3)).notes
    assert "1 gap that all groups share, the first after 2" in notes[0]
