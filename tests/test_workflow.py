"""Tests inside pipelines, cross-validation and searches; scorers; cross-fitting."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from pytest import approx
from sklearn import model_selection as ms
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

import sktests as st
from tests.cases import (
    STATIC,
    arrays,
    each,
    each_test,
    result,
    rows,
    statistic,
)

DATA = X, Y, GROUPS, TIME = arrays(150, 8)
INDEX = pd.MultiIndex.from_arrays([GROUPS, TIME], names=["g", "t"])
FRAME = pd.DataFrame(X, INDEX, ["a", "b"])
parametrize = pytest.mark.parametrize

SPLITTERS = {
    "GroupKFold": ms.GroupKFold(3),
    "GroupShuffleSplit": ms.GroupShuffleSplit(2, random_state=0),
    "LeaveOneGroupOut": ms.LeaveOneGroupOut(),
    "by period": ms.PredefinedSplit(np.where(TIME > 5, 0, -1)),
}


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def guarded():
    return Pipeline(
        [
            ("first", st.PortmanteauTest(max_lag=2)),
            ("scale", StandardScaler()),
            ("second", st.ParameterConstancyTest()),
            ("third", st.SpecTestSuite(tests=[st.WooldridgeTest()])),
            ("model", Ridge()),
        ]
    )


def step_params(routing, groups=GROUPS, time=TIME):
    labels = {"groups": groups, "time": time}
    if routing:
        return labels
    return {
        f"{s}__{k}": v for s in ("first", "second", "third") for k, v in labels.items()
    }


def assert_matches_direct_calls(pipeline, data):
    found = [pipeline[step].test().statistic for step in ("first", "second")]
    found.append(pipeline["third"].test()["WooldridgeTest"].statistic)
    tests = (
        st.PortmanteauTest(max_lag=2),
        st.ParameterConstancyTest(),
        st.WooldridgeTest(),
    )
    assert found == approx([statistic(test, *data) for test in tests])


@parametrize("output", ["default", "pandas", "polars"])
def test_several_tests_in_a_pipeline(routing, output):
    pipeline = (
        guarded().set_output(transform=output).fit(FRAME, Y, **step_params(routing))
    )
    assert_matches_direct_calls(pickle.loads(pickle.dumps(pipeline)), DATA)
    plain = make_pipeline(StandardScaler(), Ridge()).fit(FRAME, Y)
    assert pipeline.predict(FRAME) == approx(plain.predict(FRAME))
    assert list(pipeline[:-1].get_feature_names_out()) == ["a", "b"]


@each_test
def test_every_test_as_the_last_step_with_index_levels(test, routing):
    pipeline = Pipeline([("scale", StandardScaler()), ("test", clone(test))])
    names = (
        {"groups": "g", "time": "t"}
        if routing
        else {"test__groups": "g", "test__time": "t"}
    )
    pipeline.set_output(transform="pandas").fit(FRAME, Y, **names)
    assert pipeline[-1].test().statistic == approx(statistic(test, *DATA))


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@parametrize("n_jobs", [None, 2])
@parametrize("name", SPLITTERS)
def test_cross_validate(routing, name, n_jobs):
    keep = (25 if name == "LeaveOneGroupOut" else 150) > GROUPS
    data = X, y, groups, time = rows(DATA, keep)
    folds = ms.cross_validate(
        guarded(),
        X,
        y,
        groups=None if routing else groups,
        cv=SPLITTERS[name],
        params=step_params(routing, groups, time),
        n_jobs=n_jobs,
        return_estimator=True,
        return_indices=True,
        error_score="raise",
    )
    for pipeline, train in zip(
        folds["estimator"], folds["indices"]["train"], strict=True
    ):
        assert_matches_direct_calls(pipeline, rows(data, train))


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@parametrize("name", SPLITTERS)
def test_grid_search(routing, name):
    data = X, y, groups, time = rows(
        DATA, (25 if name == "LeaveOneGroupOut" else 150) > GROUPS
    )
    grid = {"model__alpha": [1, 100]}
    search = ms.GridSearchCV(
        guarded(), grid, cv=SPLITTERS[name], n_jobs=2, error_score="raise"
    )
    search.fit(X, y, **{"groups": groups, **step_params(routing, groups, time)})
    assert_matches_direct_calls(search.best_estimator_, data)


@parametrize("name", ["GroupKFold", "GroupShuffleSplit"])
def test_nested_cross_validation(routing, name):
    search = ms.GridSearchCV(guarded(), {"model__alpha": [1, 100]}, cv=SPLITTERS[name])
    folds = ms.cross_validate(
        search,
        X,
        Y,
        groups=None if routing else GROUPS,
        cv=SPLITTERS[name],
        params={"groups": GROUPS, **step_params(routing)},
        return_estimator=True,
        return_indices=True,
        error_score="raise",
    )
    for fitted, train in zip(
        folds["estimator"], folds["indices"]["train"], strict=True
    ):
        assert_matches_direct_calls(fitted.best_estimator_, rows(DATA, train))


def test_transform_changes_nothing_and_shares_no_names():
    frame = pd.DataFrame(X).astype({0: "float32"})
    test = st.PortmanteauTest().fit(frame, Y, GROUPS)
    pd.testing.assert_frame_equal(test.transform(frame), frame)
    test.set_output(transform="pandas").transform(frame)
    assert list(frame.columns) == [0, 1]
    polars = pl.DataFrame({"a": X[:, 0]})
    assert st.PortmanteauTest().fit_transform(polars, Y, groups=GROUPS).equals(polars)


def test_a_failed_refit_does_not_leave_the_old_result():
    test = st.PortmanteauTest().fit(*DATA)
    with pytest.raises(ValueError, match="inconsistent"):
        test.fit(X, Y[1:], GROUPS)
    with pytest.raises(sklearn.exceptions.NotFittedError):
        test.test()


# Frozen and cross-fitted models


@parametrize(
    "model",
    [Ridge(500), make_pipeline(StandardScaler(), DecisionTreeRegressor(max_depth=3))],
)
def test_a_frozen_model_is_tested_as_it_is(model):
    model.fit(X[GROUPS < 50], Y[GROUPS < 50])
    X_new, y, groups, time = rows(DATA, GROUPS >= 50)
    found = statistic(
        st.PortmanteauTest(FrozenEstimator(model)), X_new, y, groups, time
    )
    assert found == approx(
        statistic(st.PortmanteauTest(), None, y - model.predict(X_new), groups, time)
    )


@parametrize(
    "model",
    [
        st.FixedEffects(time_effects=True),
        st.DynamicGMM(),
        st.DynamicThreeStage(),
        st.InstrumentalVariables(),
    ],
)
def test_our_estimators_can_be_frozen(model):
    model = clone(model).fit(*rows(DATA, GROUPS < 75))
    X_new, y, groups, time = held_out = rows(DATA, GROUPS >= 75)
    errors = y - (
        model.predict(*held_out)
        if hasattr(model, "lag_coef_")
        else model.predict(X_new)
    )
    known = ~np.isnan(errors)
    refit = st.FixedEffects(time_effects=hasattr(model, "period_effects_"))
    expected = statistic(
        st.PortmanteauTest(refit), *rows((X_new[:, :0], errors, groups, time), known)
    )
    assert statistic(st.PortmanteauTest(FrozenEstimator(model)), *held_out) == approx(
        expected
    )


@parametrize("model", [LinearRegression(), LogisticRegression()])
def test_cross_fitted_residuals_are_out_of_fold(model):
    is_classifier = hasattr(model, "predict_proba")
    y, folds = (
        1 * (Y > 0) if is_classifier else Y,
        list(ms.GroupKFold(4).split(X, Y, GROUPS)),
    )
    method = "predict_proba" if is_classifier else "predict"
    predicted = ms.cross_val_predict(model, X, y, cv=folds, method=method).reshape(
        len(y), -1
    )[:, -1]
    test = st.PortmanteauTest(st.CrossFitted(model, cv=folds)).fit(X, y, GROUPS)
    assert test.estimator_.residuals_ == approx(y - predicted)
    assert test.test().statistic == approx(
        statistic(st.PortmanteauTest(), None, y - predicted, GROUPS)
    )


@parametrize("cv", [3, ms.LeaveOneGroupOut(), ms.GroupShuffleSplit(2, random_state=0)])
def test_cross_fitting_takes_any_group_splitter_and_ignores_labels(cv):
    test = st.ParameterConstancyTest(st.CrossFitted(Ridge(), cv=cv))
    found = result(test, X, Y, -GROUPS)
    assert found.statistic == approx(statistic(test, X, Y, GROUPS))
    assert (found.n_groups < 150) == any(
        "never held out" in note for note in found.notes
    )


def test_cross_fitting_many_classes():
    test, y = (
        st.ParameterConstancyTest(st.CrossFitted(LogisticRegression())),
        np.digitize(Y, [-1, 1]),
    )
    assert "x1 [2]" in result(test, X, y, GROUPS).details["parameters"].index
    with pytest.raises(st.InfeasibleTestError, match="several classes"):
        result(st.PesaranCDTest(test.estimator), X, y, GROUPS)


@parametrize(
    ("model", "message"),
    [
        (st.CrossFitted(Ridge(), cv=ms.KFold(7)), r"cuts through \d+ group"),
        (st.CrossFitted(LinearSVC()), "predict_proba"),
        (st.CrossFitted(st.FixedEffects()), "needs no cross-fitting"),
    ],
)
def test_cross_fitting_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y > 0, GROUPS)


# Scorers


@each("test", [test for test in STATIC if not isinstance(test, st.WaldTest)])
def test_the_scorer_gives_the_pvalue_of_a_direct_call(test, routing):
    scorer = (
        st.spec_scorer(test) if routing else st.spec_scorer(test, groups="g", time="t")
    )
    folds = ms.cross_validate(
        Ridge(),
        FRAME,
        Y,
        groups=None if routing else GROUPS,
        cv=ms.GroupKFold(2),
        params={"groups": GROUPS, "time": TIME} if routing else None,
        scoring={"r2": "r2", "spec": scorer},
        return_estimator=True,
        return_indices=True,
        error_score="raise",
    )
    for pvalue, model, held_out in zip(
        folds["test_spec"], folds["estimator"], folds["indices"]["test"], strict=True
    ):
        direct = clone(test).set_params(estimator=FrozenEstimator(model))
        labels = GROUPS[held_out], TIME[held_out]
        assert pvalue == approx(
            result(direct, FRAME.iloc[held_out], Y[held_out], *labels).pvalue
        )


def test_own_moments_see_the_columns_given_to_fit():
    test = st.MomentTest(moments=lambda residuals, X: residuals * X["a"] ** 2)
    scaled = make_pipeline(StandardScaler(), st.FixedEffects())
    expected = statistic(test, FRAME, Y, "g")
    assert statistic(test.set_params(estimator=scaled), FRAME, Y, "g") == approx(
        expected
    )


def curve_search(degrees, score, **scorer):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300).repeat(5) + rng.normal(size=1500) / 3
    frame = pd.DataFrame({"x": x}, pd.Index(np.arange(1500) // 5, name="g"))
    search = ms.GridSearchCV(
        make_pipeline(PolynomialFeatures(include_bias=False), LinearRegression()),
        {"polynomialfeatures__degree": degrees},
        scoring={
            "score": score,
            "spec": st.spec_scorer(st.ParameterConstancyTest(), **scorer),
        },
        refit=st.best_passing("score", "spec"),
        cv=ms.GroupKFold(3),
    )
    return search.fit(frame, x + x**2 + rng.normal(size=1500), groups=frame.index)


def test_best_passing_rejects_the_line_and_picks_the_curve():
    def simplicity(model, X, y):  # on its own this would pick the straight line
        return -model[0].degree

    assert (
        curve_search([1, 2, 3], simplicity, groups="g").best_estimator_[0].degree == 2
    )
    with pytest.raises(ValueError, match="No candidate passes"):
        curve_search([1], "r2", groups="g")


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
def test_nan_scores_never_pick_the_first_candidate():
    with (
        pytest.warns(UserWarning, match="No groups reached the scorer"),
        pytest.raises(ValueError, match="2 of 2 candidates have NaN"),
    ):
        curve_search([1, 2], "r2")
    results = {"split0_test_r2": [1, 0], "split0_test_p": [np.nan, 0.03]}
    with pytest.warns(UserWarning, match="left out"):
        assert st.best_passing("r2", "p")(results) == 1  # twice 0.03 passes
    with pytest.raises(ValueError, match="not a key of scoring"):
        st.best_passing("r2", "spec")(results)
