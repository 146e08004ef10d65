"""Intervals and reports that would otherwise look right and mislead."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn import linear_model as lm
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sktests as st
from tests.cases import arrays

X, Y, GROUPS, TIME = DATA = arrays(200, 8, ar=0.4)
parametrize = pytest.mark.parametrize


def draws(model, X=X, y=Y, over="groups", **options):
    method = st.Bootstrap(over, 49, random_state=0)
    return st.bootstrap_estimator(model, X, y, GROUPS, TIME, method=method, **options)


def test_an_estimator_that_overwrites_its_input():
    found, expected = (draws(lm.Ridge(copy_X=copy), X + 10) for copy in (False, True))
    assert found.distribution == approx(expected.distribution)
    assert found.estimate.to_numpy() == approx(expected.estimate.to_numpy())


@parametrize(
    ("wrap", "options"),
    [
        (lambda model: model, {}),
        (lambda model: model, {"over": "both"}),
        (lambda model: model, {"statistic": lambda fitted: fitted.coef_}),
        (lambda model: make_pipeline(FunctionTransformer(), model), {}),
    ],
)
def test_a_solver_that_stops_short_on_unscaled_columns(wrap, options):
    model, scale = wrap(lm.LinearRegression()), np.array([1e7, 1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = draws(model, X * scale, **options)
    expected = draws(model, **options)
    assert found.estimate.to_numpy() * scale == approx(expected.estimate.to_numpy())
    assert found.distribution * scale == approx(expected.distribution)
    stops_short = lm.LinearRegression().fit(X * scale, Y).coef_[1] < 0.5
    assert ["stopped short" in str(w.message) for w in caught] == [True] * int(
        stops_short
    )


@parametrize("front", ["passthrough", FunctionTransformer(np.array)])
def test_draws_that_select_other_columns_are_matched_by_name(front):
    frame = pd.DataFrame(X, columns=["a", "b"])
    y = Y - 2 * frame.b  # equally strong, with opposite signs
    model = make_pipeline(front, SelectKBest(f_regression, k=1), lm.LinearRegression())
    found = draws(model, frame, y)
    signs = np.sign(found.distribution * found.estimate.to_numpy())
    assert set(signs.ravel()) == {0, 1} and not found.n_failed
    assert f"{found.estimate.index[0]!r} is left out of" in found.notes[0]


def test_a_penalty_that_matters_is_noted_and_the_remedy_works():
    counts = np.random.default_rng(0).poisson(np.exp(X @ [0.5, 0]))
    with pytest.warns(UserWarning, match="penalised.*unpenalised optimum.*alpha=0"):
        found = draws(lm.PoissonRegressor(), y=counts)
    assert "unpenalised" in repr(found) and "unpenalised" in found._repr_html_()
    low, high = (
        draws(lm.PoissonRegressor(alpha=0), y=counts).confidence_interval().iloc[0]
    )
    assert found.confidence_interval().high.iloc[0] < low < 0.5 < high


def test_any_penalty_and_components_are_noted():
    assert "penalised" in draws(lm.ElasticNet()).notes[0]
    assert "sign" in draws(make_pipeline(PCA(1), lm.LinearRegression())).notes[0]
    fixed = make_pipeline(FrozenEstimator(PCA(1).fit(X)), lm.LinearRegression())
    assert not draws(fixed).notes


def test_a_lag_of_y_beside_its_change():
    _, y, groups, time = arrays(100, 5, lag_coef=0.5)
    later = np.flatnonzero(time > 1)
    with pytest.warns(UserWarning, match="'x0' in X is a lag of y"):
        st.FixedEffects().fit(
            y[later - 1, None], (y - np.roll(y, 1))[later], groups[later]
        )


def test_bootstraps_in_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    method = st.Bootstrap(n_resamples=64, random_state=0, n_jobs=4)
    with joblib.parallel_config(backend="threading"):
        for _ in range(3):
            st.bootstrap_estimator(lm.Ridge(), *DATA, method=method)
    assert warnings.filters == before


@parametrize(
    "model",
    [
        st.FixedEffects(),
        st.FirstDifference(),
        st.RandomEffects(),
        st.SpecTestSuite(),
        st.PortmanteauTest(make_pipeline(StandardScaler(), st.FixedEffects())),
    ],
)
@parametrize("lag", [1, 2])
def test_a_lag_of_y_among_the_columns_points_to_dynamic_gmm(model, lag):
    X, y, groups, time = arrays(100, 4 + lag, lag_coef=0.5)
    frame = pd.DataFrame({"x": X[:, 0], "y": y, "g": groups, "t": time})
    frame["before"] = frame.groupby("g").y.shift(lag).astype("float32")
    with pytest.warns(UserWarning, match="'before' in X is a lag of y.*DynamicGMM"):
        model.fit(frame.dropna().sample(frac=1, random_state=0), "y", "g", "t")


def test_the_advice_on_serial_correlation_is_no_lagged_outcome():
    advice = st.SpecTestSuite().fit(*DATA).test().advice["PortmanteauTest"]
    assert "DynamicGMM" in advice and "lagged outcome" not in advice


@parametrize(
    "model",
    [
        st.FixedEffects(),
        st.FixedEffects(time_effects=True),
        st.RandomEffects(),
        st.FirstDifference(),
        st.InstrumentalVariables(),
        st.DynamicGMM(),
    ],
)
@parametrize("n_groups", [50, 5000])
def test_a_coefficient_that_one_cluster_identifies(model, n_groups):
    X, y, groups, time = arrays(n_groups, 6)
    frame = pd.DataFrame({"x": X[:, 0], "treated": (groups == 7) & (time > 3)})
    with pytest.warns(UserWarning, match=r"one cluster.*chiefly 7.*'treated'"):
        model.fit(frame, y, groups, time).summary()
    model.fit(
        frame.assign(treated=(groups < 25) & (time > 3)), y, groups, time
    ).summary()


def test_the_suite_gives_the_true_reason_for_skipping_hansen():
    with pytest.warns(UserWarning, match="outnumber"):
        report = st.SpecTestSuite(st.DynamicGMM()).fit(*arrays(30, 12)).test()
    assert "more groups than instruments" in report.skipped["OveridentificationTest"]
    remedy = st.SpecTestSuite(st.DynamicGMM(collapse=True)).fit(*arrays(30, 12)).test()
    assert "OveridentificationTest" in remedy.results
