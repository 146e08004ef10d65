"""Weights and clusters in workflows and adapters, and the errors for bad ones."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from pytest import approx
from sklearn import ensemble
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktests as st
from tests.cases import (
    DYNAMIC,
    ESTIMATORS,
    STATIC,
    arrays,
    each,
    result,
    rows,
    statistic,
)

X, Y, GROUPS, TIME = DATA = arrays(180, 5)
W = np.random.default_rng(0).lognormal(size=len(Y))
STATES = GROUPS % 60
BOTH = {"clusters": STATES, "sample_weight": W}
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(
    y=Y, g=GROUPS, t=TIME, state=STATES, w=W
)
each_class = each("model", [*STATIC, *DYNAMIC, *ESTIMATORS, st.SpecTestSuite()])
parametrize = pytest.mark.parametrize


@each_class
def test_bad_weights_and_clusters_name_the_cause(model):
    for more, message in [
        ({"sample_weight": np.where(GROUPS == 3, -1, W)}, "negative in 5 rows"),
        ({"sample_weight": np.where(GROUPS == 3, np.nan, W)}, "missing.*5 rows"),
        ({"sample_weight": 0 * W}, "zero in every row"),
        ({"sample_weight": W.astype(str)}, "column of numbers"),
        ({"sample_weight": W[1:]}, "sample_weight has 899"),
        ({"clusters": 0 * GROUPS}, "1 cluster.*at least 2"),
        (
            {"clusters": np.where(GROUPS == 3, np.nan, STATES)},
            "clusters.*missing.*5 rows",
        ),
        (
            {"clusters": STATES + (GROUPS == 7) * (TIME > 3)},
            "group 7 .*clusters 7 and 8",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(model).fit(*DATA, **more)


def test_the_remedies_for_clusters_that_cut_through_groups_work():
    groups, clusters = FRAME.g, FRAME.state + (GROUPS == 7) * (TIME > 3)
    first, model = clusters.groupby(groups).transform("first"), st.FixedEffects()
    expected = clone(model).fit(*DATA, clusters=STATES).covariance_
    assert model.fit(*DATA, clusters=first).covariance_ == approx(expected)
    model.fit(X, Y, [groups, clusters], TIME, clusters=clusters)
    assert len(model.group_effects_) == 181


def test_by_name_and_in_the_result():
    test = st.PortmanteauTest().fit(
        FRAME, "y", "g", "t", clusters="state", sample_weight="w"
    )
    found = test.test()
    assert found.statistic == approx(statistic(st.PortmanteauTest(), *DATA, **BOTH))
    assert list(test.estimator_.feature_names_in_) == ["a", "b"]
    assert (found.n_groups, found.n_clusters) == (180, 60) and "60 clusters" in repr(
        found
    )


def test_too_few_clusters_for_the_moments():
    with pytest.raises(
        st.InfeasibleTestError, match="more clusters than moments.*max_lag"
    ):
        result(st.PortmanteauTest(), *DATA, clusters=GROUPS % 8)
    remedy = st.PortmanteauTest(max_lag=2, collapse=True)
    assert "8 clusters are few" in result(remedy, *DATA, clusters=GROUPS % 8).notes[0]


def test_a_pooled_model_needs_only_clusters():
    found = st.PooledLeastSquares().fit(X, Y, clusters=STATES).covariance_
    assert found == approx(st.PooledLeastSquares().fit(X, Y, STATES).covariance_)


@parametrize("kind", [st.CrossSectionalCorrelationTest, st.PesaranCDTest])
def test_tests_between_groups_allow_shocks_inside_clusters_and_say_so(kind):
    X, y, groups, time = arrays(400, 30)
    shocks = np.random.default_rng(0).standard_normal((20, 31))[groups % 20, time]
    test = kind(st.FixedEffects())
    assert result(test, X, y + shocks, groups, time).pvalue < 1e-6
    found = result(test, X, y + shocks, groups, time, clusters=groups % 20)
    assert found.pvalue > 0.01 and any("different clusters" in n for n in found.notes)
    common = y + shocks + np.sin(time)
    assert result(test, X, common, groups, time, clusters=groups % 20).pvalue < 1e-3


@parametrize(
    ("model", "final"),
    [
        (lm.LinearRegression(), lambda m: m),
        (
            make_pipeline(StandardScaler(with_std=False), lm.LinearRegression()),
            lambda m: m[-1],
        ),
        (lm.Lasso(1e-9), lambda m: m),
        (TransformedTargetRegressor(), lambda m: m.regressor_),
        (
            GridSearchCV(make_pipeline(lm.LinearRegression()), {}, cv=GroupKFold(2)),
            lambda m: m.best_estimator_[-1],
        ),
        (
            ensemble.VotingRegressor([("one", lm.LinearRegression())]),
            lambda m: m.estimators_[0],
        ),
    ],
)
@parametrize("routing", [False, True])
def test_the_weights_reach_the_model(model, final, routing):
    train, test = np.flatnonzero(STATES < 30), np.flatnonzero(STATES >= 30)
    with sklearn.config_context(enable_metadata_routing=routing):
        folds = st.CrossFitted(model, cv=[(train, test)]).fit(*DATA, **BOTH)
    expected = lm.LinearRegression().fit(X[train], Y[train], sample_weight=W[train])
    assert final(folds.estimators_[0]).coef_ == approx(expected.coef_)
    assert not any("sample_weight" in note for note in folds.notes_)


def test_an_estimator_that_takes_no_weights_is_noted():
    test = st.PortmanteauTest(KNeighborsRegressor()).fit(*DATA, sample_weight=W)
    assert any(
        "KNeighborsRegressor takes no sample_weight" in n for n in test.test().notes
    )
    plain = st.CrossFitted(KNeighborsRegressor()).fit(*DATA)
    assert test.estimator_.residuals_ == approx(plain.residuals_)


def test_folds_keep_clusters_whole_and_rows_in_their_places():
    weights = W * (TIME != 2)
    train, test = np.flatnonzero(GROUPS < 90), np.flatnonzero(GROUPS >= 90)
    model = st.CrossFitted(lm.LinearRegression(), cv=[(train, test)])
    with pytest.raises(ValueError, match="cuts through 60 clusters"):
        model.fit(*DATA, clusters=STATES)
    fitted = lm.LinearRegression().fit(X[train], Y[train], sample_weight=weights[train])
    expected = np.where((GROUPS >= 90) & (TIME != 2), Y - fitted.predict(X), np.nan)
    assert model.fit(*DATA, sample_weight=weights).residuals_ == approx(
        expected, nan_ok=True
    )


@parametrize("routing", [False, True])
def test_a_scorer_takes_them_by_routing_or_by_name(routing):
    test, folds = st.PortmanteauTest(max_lag=1), [(STATES < 20, STATES >= 20)]
    folds = [tuple(map(np.flatnonzero, folds[0]))]
    names = {"groups": "g", "time": "t", "clusters": "state", "sample_weight": "w"}
    frame = FRAME.set_index(list(names.values()))[["a", "b"]]
    with sklearn.config_context(enable_metadata_routing=routing):
        model = (
            lm.Ridge().set_fit_request(sample_weight=False) if routing else lm.Ridge()
        )
        found = cross_validate(
            model,
            frame,
            Y,
            cv=folds,
            scoring=st.spec_scorer(test) if routing else st.spec_scorer(test, **names),
            params={"groups": GROUPS, "time": TIME, **BOTH} if routing else None,
            error_score="raise",
        )["test_score"]
    train, held_out = folds[0]
    test.set_params(estimator=FrozenEstimator(lm.Ridge().fit(X[train], Y[train])))
    more = {name: values[held_out] for name, values in BOTH.items()}
    assert found[0] == approx(result(test, *rows(DATA, held_out), **more).pvalue)


def test_a_pipeline_that_routes_weights_gives_them_to_its_tests():
    with sklearn.config_context(enable_metadata_routing=True):
        model = lm.Ridge().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(st.PortmanteauTest(), model)
        pipeline.fit(X, Y, groups=GROUPS, time=TIME, **BOTH)
    assert pipeline[0].test().statistic == approx(
        statistic(st.PortmanteauTest(), *DATA, **BOTH)
    )


@parametrize(
    "model", [st.FixedEffects(), lm.LinearRegression(), st.FixedEffects(absorb=[2])]
)
def test_intervals_resample_whole_clusters_with_their_weights(model):
    shocks = np.random.default_rng(1).standard_normal((2, 60, 6))[:, STATES, TIME]
    table = np.column_stack([X + 2 * shocks[0][:, None], (GROUPS + TIME**2) % 3])
    data = table, Y + 2 * shocks[0] + 3 * shocks[1], GROUPS, TIME
    method = st.Bootstrap(n_resamples=200, random_state=0)
    found = st.bootstrap_estimator(model, *data, method=method, **BOTH)
    refitted = st.bootstrap_estimator(
        model, *data, method=method, statistic=lambda m: m.coef_, **BOTH
    )
    own = model if hasattr(model, "summary") else st.PooledLeastSquares()
    summary = clone(own).fit(*data, **BOTH).summary().drop("intercept", errors="ignore")
    for draws in found, refitted:
        assert draws.estimate.to_numpy() == approx(summary["coef"].to_numpy())
        assert draws.standard_error.to_numpy() == approx(summary["std_error"], rel=0.2)


def test_the_suite_and_the_search_for_a_structure_pass_them_on():
    report = st.SpecTestSuite().fit(*DATA, **BOTH).test()
    assert report["HausmanTest"].statistic == approx(
        statistic(st.HausmanTest(), *DATA, **BOTH)
    )
    search = st.select_covariance_structure(*DATA, candidates=["white_noise"], **BOTH)
    expected = statistic(st.CovarianceStructureTest(), *DATA, **BOTH)
    assert search.table["statistic"].iloc[0] == approx(expected)


def test_the_classical_variances_of_a_structure_refuse_them():
    with pytest.raises(st.InfeasibleTestError, match="without weights or clusters"):
        result(st.CovarianceStructureTest(variance="normal"), *DATA, sample_weight=W)


@parametrize("robust", [True, False])
def test_hausman_counts_what_its_clusters_are_worth(robust):
    test = st.HausmanTest(robust=robust)
    with pytest.raises(st.InfeasibleTestError, match="worth only 1.4.*finer clusters"):
        result(test, *DATA, clusters=np.maximum(GROUPS, 150))
    found = result(test, *DATA, clusters=GROUPS % 6)
    nearly = result(test, *DATA, clusters=GROUPS % 6, sample_weight=1 + 1e-9 * GROUPS)
    assert found.pvalue == approx(nearly.pvalue, rel=1e-4) and "effective" in repr(
        found
    )


def test_one_heavy_group_is_noted_and_not_taken_for_removed_means():
    found = result(st.GroupEffectTest(), *DATA, sample_weight=np.where(GROUPS, 1, 1e6))
    assert any("worth about 1 equal" in note for note in found.notes)


def test_a_scorer_that_misses_the_clusters_of_the_fit_warns():
    model = st.FixedEffects().fit(FRAME[["a", "state"]], Y, GROUPS, clusters="state")
    test, table = st.WooldridgeTest(), FRAME[["a", "state"]]
    with pytest.warns(UserWarning, match="fitted with clusters.*clusters='column'"):
        st.spec_scorer(test)(model, table, Y, groups=GROUPS)
    assert st.spec_scorer(test, clusters="state")(model, table, Y, groups=GROUPS) > 0
