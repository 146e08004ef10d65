"""Tables and labels from any library, in any precision, by value or by name."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import sktests as st
from tests.cases import ESTIMATORS, arrays, each, each_test, result, statistic

X, Y, GROUPS, TIME = DATA = arrays(200, 8, ar=0.4)
FRAME = pd.DataFrame(X, columns=["a", "b"])
WHOLE = FRAME.assign(wage=Y, firm=GROUPS, year=TIME)
TEST = st.PortmanteauTest()
parametrize = pytest.mark.parametrize
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.table,
    "batch": pa.RecordBatch.from_pandas,
    "arrow-backed": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_records(index=False),
}
each_library = parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


@parametrize("position", range(4))
def test_masked_values_are_missing(position):
    data = list(DATA)
    hidden = data[position].copy()
    hidden[:3] = -999
    data[position] = np.ma.masked_equal(hidden, -999)
    with pytest.raises(ValueError, match="missing.*3 rows"):
        st.FixedEffects().fit(*data)
    data[position] = np.ma.masked_equal(DATA[position], -999)  # nothing is masked
    assert statistic(TEST, *data) == statistic(TEST, *DATA)


def test_a_learner_gets_masked_values_as_nan():
    test = st.GroupEffectTest(HistGradientBoostingRegressor(max_iter=5))
    found = statistic(test, np.ma.masked_greater(X, 2), Y, GROUPS)
    assert found == statistic(test, np.where(X > 2, np.nan, X), Y, GROUPS)


@each("model", [e for e in ESTIMATORS if not isinstance(e, st.MEstimator)])
@parametrize("offset", [0, 1000])
@parametrize("kind", ["float32", "upcast", "polars"])
def test_collinear_columns_of_single_precision_are_dropped(model, offset, kind):
    frame = (FRAME + offset).eval("c = a - b").astype("float32")
    expected = clone(model).fit(frame[["a", "b"]], *DATA[1:]).coef_
    table = {"upcast": frame.astype(float), "polars": pl.from_pandas(frame)}
    with pytest.warns(UserWarning, match="Dropped 'c'"):
        found = clone(model).fit(table.get(kind, frame), *DATA[1:]).coef_
    assert found == approx([*expected, 0])


def test_half_precision_and_a_perfect_fit_in_single():
    with pytest.warns(UserWarning, match="Dropped 'c'"):
        st.FixedEffects().fit(FRAME.eval("c = a - b").astype("float16"), *DATA[1:])
    single = X.astype("float32")
    with pytest.raises(st.InfeasibleTestError, match="perfect"):
        result(TEST, single, single @ np.float32([0.3, 0.7]), GROUPS)


def test_whole_numbers_of_single_precision_are_exact():
    year = 2000 + TIME % 3
    table = np.column_stack([year, year**2])
    expected = st.FixedEffects().fit(table, Y, GROUPS).coef_
    assert st.FixedEffects().fit(table.astype("float32"), Y, GROUPS).coef_ == approx(
        expected
    )


@parametrize("other", ["{:06}", "{}.0", "'{}"])
def test_ids_that_differ_by_zeros_are_named_and_the_remedy_works(other):
    labels = pd.Series(
        [
            (other if t > 4 else "{}").format(g)
            for g, t in zip(GROUPS, TIME, strict=True)
        ]
    )
    with pytest.warns(UserWarning, match=r"differ only by.*pd.to_numeric\(groups\)"):
        TEST.fit(X, Y, labels, TIME)
    if "'" not in other:
        found = statistic(TEST, X, Y, pd.to_numeric(labels), TIME)
        assert found == approx(statistic(TEST, *DATA))


def test_ids_that_a_cast_has_spoiled():
    with pytest.warns(UserWarning, match="rounded to one"):
        st.FixedEffects().fit(X, Y, (GROUPS + 2**25).astype("float32"))
    with pytest.warns(UserWarning, match="'nan'.*missing label"):
        st.FixedEffects().fit(X, Y, np.where(GROUPS < 3, np.nan, GROUPS).astype(str))


def test_nested_columns_of_groups_point_to_clusters():
    groups = pd.DataFrame({"school": GROUPS // 10, "child": GROUPS})
    (note,) = result(TEST, X, Y, groups, TIME).notes
    assert "'child' alone" in note and "20 values" in note and "clusters" in note
    with pytest.warns(UserWarning, match="'child' alone"):
        st.FixedEffects().fit(X, Y, groups)


@each_library
@parametrize("estimator", [None, Ridge(), HistGradientBoostingRegressor(max_iter=3)])
def test_any_library_by_value_and_by_name(convert, estimator):
    test = st.PortmanteauTest(estimator)
    expected = statistic(test, *DATA)
    assert statistic(test, convert(FRAME), *DATA[1:]) == approx(expected)
    assert statistic(test, convert(WHOLE), "wage", "firm", "year") == approx(expected)


@parametrize("convert", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_decimal_columns(convert):
    rounded = WHOLE.round(4)
    decimals = {
        name: [Decimal(f"{value:.4f}") for value in column]
        for name, column in rounded.items()
    }
    found = statistic(TEST, convert(decimals), "wage", "firm", "year")
    assert found == approx(statistic(TEST, rounded, "wage", "firm", "year"))


@parametrize("wrap", [list, pd.Series, np.array])
def test_numbers_in_an_object_y(wrap):
    for test, y in (
        (st.GroupEffectTest(HistGradientBoostingRegressor(max_iter=3)), Y),
        (st.GroupEffectTest(LogisticRegression()), 1 * (Y > 0)),
    ):
        found = statistic(test, X, wrap(y.astype(object)), GROUPS)
        assert found == approx(statistic(test, X, y, GROUPS))


@parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
@parametrize("name", ["b", "wage"])
def test_a_spoiled_number_is_named_and_the_remedy_works(convert, name):
    frame = WHOLE.astype({name: str})
    frame.loc[[3, 50], name] = "#DIV/0!"
    message = r"('b' of X|y) is numeric.*'#DIV/0!' \(2 rows\).*errors='coerce'"
    with pytest.raises(ValueError, match=message):
        TEST.fit(convert(frame), "wage", "firm", "year")
    frame[name] = pd.to_numeric(frame[name], errors="coerce")
    assert statistic(TEST, frame.dropna(), "wage", "firm", "year") == approx(
        statistic(TEST, WHOLE.drop([3, 50]), "wage", "firm", "year")
    )


def test_numbers_as_text_are_not_taken_for_categories():
    frame = FRAME.assign(b=FRAME.b.map(repr))
    with pytest.raises(ValueError, match=r"as text.*pd.to_numeric\(X\['b'\]\)"):
        TEST.fit(frame, *DATA[1:])
    with pytest.raises(ValueError, match="such as '.*,.*thousands="):
        TEST.fit(FRAME.assign(b=(1e4 * FRAME.b).map("{:,.1f}".format)), *DATA[1:])


@each_test
def test_every_test_takes_names_and_passes_all_of_x_on(test):
    fitted = clone(test).fit(WHOLE, "wage", "firm", "year")
    assert fitted.test().statistic == approx(statistic(test, *DATA))
    pd.testing.assert_frame_equal(fitted.transform(WHOLE), WHOLE)
    pd.testing.assert_frame_equal(fitted.transform(FRAME), FRAME)
    assert list(fitted.get_feature_names_out()) == list(WHOLE)


@each("model", ESTIMATORS)
def test_every_estimator_takes_names(model):
    named = clone(model).fit(WHOLE.astype({"firm": str}), "wage", "firm", "year")
    expected = clone(model).fit(*DATA)
    assert list(named.feature_names_in_) == ["a", "b"]
    assert named.coef_ == approx(expected.coef_)
    for table in WHOLE, FRAME:
        assert named.predict(table) == approx(expected.predict(X))


def test_lists_of_names_and_columns():
    state, county = WHOLE.firm % 9, WHOLE.firm // 9
    frame = FRAME.assign(state=state, county=county)
    for table, groups in [
        (FRAME, [state, county]),
        (FRAME, (state.to_numpy(), pl.Series(county))),
        (frame, ["state", "county"]),
        (frame.drop(columns="county"), ["state", county]),
        (frame.set_index("state"), ["state", "county"]),
    ]:
        assert statistic(TEST, table, Y, groups, TIME) == approx(statistic(TEST, *DATA))
    with pytest.raises(ValueError, match="indexes of X and groups disagree"):
        TEST.fit(FRAME, Y, [state, county.sort_values(ascending=False)])


@each_library
def test_instruments_by_name(convert):
    frame = WHOLE.assign(z=WHOLE.a + np.sin(1e3 * Y), w=np.sin(WHOLE.a))
    model = st.InstrumentalVariables(["a"])
    expected = clone(model).fit(FRAME, Y, GROUPS, instruments=frame[["z", "w"]]).coef_
    found = model.fit(convert(frame), "wage", "firm", "year", ["z", "w"]).coef_
    assert found == approx(expected)


def test_an_index_level_comes_before_a_column_which_then_stays():
    frame = FRAME.assign(year=TIME).set_index([GROUPS, "year"], drop=False)
    assert len(st.FixedEffects().fit(frame, Y, GROUPS, "year").coef_) == 3


def test_a_scorer_reads_its_labels_from_columns():
    model = make_pipeline(make_column_transformer(("passthrough", ["a", "b"])), Ridge())
    frame, folds = WHOLE.drop(columns="wage"), list(GroupKFold(2).split(X, Y, GROUPS))
    scorer = st.spec_scorer(TEST, groups="firm", time="year")
    found = cross_val_score(model, frame, Y, cv=folds, scoring=scorer)
    train, held_out = folds[0]
    frozen = FrozenEstimator(Ridge().fit(X[train], Y[train]))
    expected = result(st.PortmanteauTest(frozen), *(part[held_out] for part in DATA))
    assert found[0] == approx(expected.pvalue)


@parametrize("digits", [15, 4])
def test_errors_whose_means_were_removed_are_refused(digits):
    keep = np.sin(1e3 * Y) < 0.8
    dummies = pd.get_dummies(pd.DataFrame({"g": GROUPS, "t": TIME})[keep].astype(str))
    design = np.column_stack([X[keep], dummies])
    errors = Y[keep] - LinearRegression().fit(design, Y[keep]).predict(design)
    data = None, errors.round(digits), GROUPS[keep], TIME[keep]
    report = st.SpecTestSuite().fit(*data).test()
    for test in (
        st.GroupEffectTest(),
        st.CrossSectionalCorrelationTest(),
        st.ParameterConstancyTest(),
        st.PesaranCDTest(),
    ):
        with pytest.raises(st.InfeasibleTestError, match="means were already removed"):
            result(test, *data)
        assert type(test).__name__ in report.skipped


def test_slips_with_names_are_explained():
    with pytest.raises(ValueError, match="still holds the column 'wage'.*y='wage'"):
        st.FixedEffects().fit(WHOLE, WHOLE.wage, "firm", "year")
    encoder = make_column_transformer(("passthrough", ["a", "year"]))
    test = st.GroupEffectTest(make_pipeline(encoder, Ridge()))
    with pytest.raises(ValueError, match=r"'year' was given by name.*X\['year'\]"):
        test.fit(WHOLE, "wage", "firm", "year")
    assert test.fit(WHOLE, ["wage"], "firm", WHOLE["year"]).test().reject()
    test = st.PortmanteauTest(st.FixedEffects(absorb=["year", "town"]))
    with pytest.raises(ValueError, match=r"'town'.*Keep that column in X\.$"):
        test.fit(WHOLE, "wage", "firm", "year")
