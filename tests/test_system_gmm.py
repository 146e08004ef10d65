"""System GMM, orthogonal deviations and difference-in-Hansen.

The values are from pydynpd 0.2.2, on the UK firms. The differences of Hansen's
statistic round to those of Stata's xtabond2, where its benchmark prints them.
"""

import numpy as np
import pytest
from pytest import approx
from sklearn.base import clone

import sktests as st
from tests.cases import arrays, result
from tests.oracles.system_gmm import dynamic_gmm

parametrize = pytest.mark.parametrize
FORWARD, SYSTEM = {"transformation": "orthogonal"}, {"system": True}
MODELS = {
    1: st.DynamicGMM(time_effects=True, endogenous=["wage_0", "capital_0"]),
    2: st.DynamicGMM(lags=2, instrument_lags=(2, 4), predetermined=["wage"]),
    3: st.DynamicGMM(),
}
FITS = [
    (
        1,
        SYSTEM | {"steps": 1},
        [0.93261972, -0.63053218, 0.45975051, 0.48208069, -0.42030436],
        [0.026522358, 0.11958128, 0.14582028, 0.053858762, 0.058766592],
        [109.86849, 100, -5.369385, -0.2713002],  # with the fit's own residuals
    ),
    (
        1,
        SYSTEM,
        [0.92963788, -0.63377781, 0.47529406, 0.48752272, -0.42382396],
        [0.027392423, 0.11939582, 0.14032542, 0.059793482, 0.063533027],
        [109.86849, 100, -5.5362162, -0.24667407],
    ),
    (
        1,
        {},
        [0.67878667, -0.71982984, 0.46269092, 0.45390485, -0.19149239],
        [0.089078042, 0.12214075, 0.11347557, 0.1275536, 0.10446702],
        [88.796542, 79, -4.4618579, -0.16874849],
    ),
    (
        2,
        SYSTEM,
        [0.94538095, -0.086006903, -0.44777959, 0.12358079, 1.563085],
        [0.14297621, 0.10823172, 0.1521918, 0.05088355, 0.49934841],
        [96.442062, 46, -2.3536317, -1.1471088],
    ),
    (
        2,
        {},
        [0.17006178, -0.011338063, -0.95105824, 0.46372225],
        [0.1046652, 0.037720475, 0.12772983, 0.071832818],
        [47.859656, 32, -1.1878197, -0.81124766],
    ),
    (
        2,
        FORWARD,
        [0.090552734, -0.040039965, -0.83796357, 0.60882848],
        [0.11799954, 0.039708853, 0.11972206, 0.095257784],
        [37.92138, 32, -1.0063832, -0.58922576],
    ),
    (
        2,
        SYSTEM | FORWARD,
        [0.97918115, -0.08563513, -0.40480619, 0.093860797, 1.3773702],
        [0.13759895, 0.1097151, 0.14143552, 0.043352994, 0.4688332],
        [100.26307, 46, -2.3632463, -1.1766252],
    ),
    (
        3,
        FORWARD,
        [0.33316419, -0.47443456, 0.46606279],
        [0.12929227, 0.10103579, 0.083542835],
        [52.615444, 27, -1.6161642, -0.57558351],
    ),
]


@pytest.fixture
def fitting(employment, employment_with_lags):
    def arguments(number, options):
        model = clone(MODELS[number]).set_params(**options)
        if number > 1:
            return model, employment
        X = employment_with_lags[0][["wage_0", "wage_1", "capital_0", "capital_1"]]
        return model.set_params(endogenous=list(X)), (X, *employment[1:])

    return arguments


@parametrize(("number", "options", "slopes", "errors", "tests"), FITS)
def test_pydynpd(fitting, number, options, slopes, errors, tests):
    model, data = fitting(number, options)
    table = clone(model).fit(*data).summary()
    hansen = result(st.OveridentificationTest(model), *data)
    serial = [result(st.ArellanoBondTest(model, order=k), *data) for k in (1, 2)]
    assert table["coef"].to_list() == approx(slopes, rel=1e-6)
    assert table["std_error"].to_list() == approx(errors, rel=1e-6)
    found = [hansen.statistic, hansen.df, *(each.statistic for each in serial)]
    assert found == approx(tests, rel=1e-6)


@parametrize("transformation", ["difference", "orthogonal"])
def test_the_transformations_agree_on_a_balanced_panel(wages, transformation):
    model = st.DynamicGMM(transformation=transformation)
    table = model.fit(wages[0].iloc[:, :0], *wages[1:]).summary()
    assert table.iloc[0, :2].to_list() == approx([0.50860545, 0.08531753], rel=1e-6)


@parametrize(
    ("number", "options", "subset", "expected", "df"),
    [
        (2, {}, "y", 24.105779, 17),
        (2, {}, ["emp"], 24.105779, 17),
        (2, {}, "wage", 30.612995, 18),
        (2, {}, ["capital"], 9.5342401, 1),
        (1, SYSTEM, "levels", 26.268695, 21),
        (2, SYSTEM, "levels", 30.45666, 14),
    ],
)
def test_difference_in_hansen(fitting, number, options, subset, expected, df):
    model, data = fitting(number, options)
    found = result(st.OveridentificationTest(model, subset=subset), *data)
    assert (found.statistic, found.df) == (approx(expected, rel=1e-6), df)


@parametrize("kind", [SYSTEM, FORWARD, SYSTEM | FORWARD])
@parametrize(
    "options",
    [
        {},
        {"time_effects": True, "predetermined": [1]},
        {"collapse": True, "endogenous": [0], "instrument_lags": (3, 4), "steps": 1},
    ],
)
def test_the_second_implementation_with_gaps_and_clusters(kind, options):
    data = arrays(200, 7, lag_coef=0.4, missing=0.1)
    clusters, model = data[2] // 2, st.DynamicGMM(**kind, **options)
    expected = dynamic_gmm(*data, **kind, **options, clusters=clusters)
    table = clone(model).fit(*data, clusters=clusters).summary()
    assert table["coef"].to_numpy() == approx(expected.coef)
    assert table["std_error"].to_numpy() == approx(expected.errors)
    tests = {
        st.OveridentificationTest(model): (expected.hansen, expected.hansen_df),
        st.OveridentificationTest(model, subset="x1"): expected.difference_in_hansen(
            [1]
        ),
        st.ArellanoBondTest(model): (expected.ar2, None),
    }
    for test, (statistic, df) in tests.items():
        found = result(test, *data, clusters=clusters)
        assert (found.statistic, found.df) == (approx(statistic), df)


def test_a_system_identifies_a_column_that_is_constant_in_groups():
    X, y, groups, time = arrays(2000, 6, lag_coef=0.5, effect_scale=0.3)
    fixed = np.cos(groups)
    model = st.DynamicGMM(system=True)
    model.fit(np.column_stack([X, fixed]), y + 4 * fixed, groups, time)
    assert model.coef_[2] / (1 - model.lag_coef_[0]) == approx(4, abs=0.15)
    assert (
        model.covariance_.shape == (4, 4) and model.summary().index[-1] == "intercept"
    )


def test_level_instruments_fail_if_y_starts_far_from_its_mean():
    rng = np.random.default_rng(0)
    effects, y = rng.normal(size=(500, 1)), rng.normal(size=(500, 6))
    for t in range(1, 6):
        y[:, t] += 0.6 * y[:, t - 1] + effects[:, 0]
    data = np.empty((y.size, 0)), y.ravel(), *np.indices(y.shape).reshape(2, -1)
    test = st.OveridentificationTest(st.DynamicGMM(system=True), subset="levels")
    assert result(test, *data).pvalue < 1e-3
    assert result(st.OveridentificationTest(), *data).pvalue > 1e-3


def test_a_subset_must_exist_and_leave_enough():
    data = arrays(lag_coef=0.4)
    with pytest.raises(ValueError, match="'y', 'x0', 'x1'.*system=True"):
        result(st.OveridentificationTest(subset="levels"), *data)
    with pytest.raises(st.InfeasibleTestError, match="out of subset"):
        result(st.OveridentificationTest(subset="y"), *data)
    with pytest.raises(ValueError, match="must be 'levels'"):
        result(st.OveridentificationTest(subset=[0]), *data)


@parametrize("kind", [st.DynamicGMM, st.DynamicThreeStage])
def test_explosive_lags_get_a_note(kind):
    X, y, groups, time = arrays(300, 6)
    for slope in 0.5, 1.2:
        grown = y.reshape(-1, 6).copy()
        for t in range(1, 6):
            grown[:, t] += slope * grown[:, t - 1]
        notes = kind().fit(X, grown.ravel(), groups, time).notes_
        assert any("explosive" in note for note in notes) == (slope > 1)


def test_a_column_that_moves_with_the_effects_gets_a_note_whose_advice_works():
    model = st.DynamicGMM(system=True)
    assert not model.fit(*arrays(1000, 6, lag_coef=0.5)).notes_
    data = arrays(1000, 6, n_features=1, lag_coef=0.5, effect_loading=1)
    assert "changes of 'x0' give different slopes" in model.fit(*data).notes_[0]
    assert model.coef_ > 1.2
    model.set_params(predetermined=["x0"]).fit(*data)
    assert not model.notes_ and model.coef_ == approx(1, abs=0.06)
