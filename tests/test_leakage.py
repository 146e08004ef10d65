"""Leakage in the user's metric, forward folds, and classifiers of several classes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, median_absolute_error
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sktests as st
from examples.leakage import panel
from sktests import InfeasibleTestError
from tests.cases import arrays, result, rows

parametrize = pytest.mark.parametrize
LEAKING = X, Y, GROUPS, TIME = panel(0, 200, between=0.99, correlation=0.7)
CLASSES = np.array(["low", "mid", "high"])[np.digitize(Y, [-0.7, 0.7])]
NEAREST = KNeighborsRegressor()


def leakage(estimator, *data, **options):
    return result(st.LeakageTest(estimator, random_state=0, **options), *data)


@parametrize(
    ("estimator", "y", "scoring"),
    [
        (NEAREST, Y, None),
        (NEAREST, Y, "neg_mean_absolute_error"),
        (NEAREST, Y, make_scorer(median_absolute_error, greater_is_better=False)),
        (
            NEAREST,
            Y,
            lambda model, X, y: -np.abs(model.predict(X) - y).mean() + 0 * len(X),
        ),
        (KNeighborsClassifier(), Y > 0, "roc_auc"),
        (SVC(gamma=20), Y > 0, "average_precision"),
        (KNeighborsClassifier(), CLASSES, None),
        (KNeighborsClassifier(), CLASSES, "f1_macro"),
        (KNeighborsClassifier(), CLASSES, "roc_auc_ovr"),
    ],
    ids=range(9),
)
def test_the_scores_are_those_of_scikit_learn(estimator, y, scoring):
    found = leakage(estimator, X, y, GROUPS, scoring=scoring)
    expected = [
        cross_val_score(estimator, X, y, groups=groups, cv=cv, scoring=scoring).mean()
        for cv, groups in [
            (KFold(5, shuffle=True, random_state=0), None),
            (GroupKFold(5), GROUPS),
        ]
    ]
    scores, effect = found.details["scores"]["score"], found.effect
    assert scores.to_list() == approx(expected, abs=(effect.high - effect.low) / 2)
    assert (
        found.statistic
        == effect.estimate
        == approx(scores["shuffled"] - scores["honest"])
    )
    assert found.reject() and "GroupKFold(5)" in found.notes[0]


@parametrize("by", ["groups", "time"])
@parametrize("estimator", [Ridge(), NEAREST, None])
def test_meaningless_labels_show_no_leak(estimator, by):
    found = leakage(estimator, *panel(1), by=by)
    assert not found.reject() and found.effect.low < 0.01 and found.effect.high > -0.01


def test_a_tolerance_is_in_the_metrics_units():
    test = st.LeakageTest(NEAREST, random_state=0).fit(*LEAKING)
    effect = test.test().effect
    assert test.test(tolerance=effect.low).pvalue == approx(0.025)
    assert test.test("auto").pvalue == test.test().pvalue
    with pytest.raises(InfeasibleTestError, match="no bootstrap"):
        test.test("bootstrap")


def test_a_groups_history_adds_what_a_random_effect_says():
    X, y, groups, time = arrays(2000, 5)
    gain = leakage(None, X, y, groups, time).details["history"].loc["gain"]
    # Of a unit effect beside unit noise, m earlier rows reveal m / (m + 1).
    expected = np.mean([m / (m + 1) for m in range(5)]) / y.var()
    assert gain["low"] < expected < gain["high"] < gain["low"] + 0.04
    none = leakage(None, *arrays(2000, 5, effect_scale=0))
    assert "would not help" in none.notes[1]


def test_shuffled_folds_see_the_shocks_of_the_future():
    X, y, groups, time = arrays(60, 12, period_scale=2, effect_scale=0)
    tree, dated = DecisionTreeRegressor(min_samples_leaf=10), np.column_stack([X, time])
    found = leakage(tree, dated, y, groups, time, by="time")
    assert found.reject() and "TimeSeriesSplit" in found.notes[0]
    assert found.n_obs == 60 * 10  # whole periods, less the first span
    assert leakage(tree, dated, y, None, time, by="time").effect.estimate > 0.3
    with pytest.raises(InfeasibleTestError, match="Pass time"):
        leakage(tree, dated, y, groups, by="time")


class Counting(RegressorMixin, BaseEstimator):
    sizes = []

    def fit(self, X, y):
        self.sizes.append(len(y))
        return self

    def predict(self, X):
        return X[:, 0]


@parametrize("by", ["groups", "time"])
def test_it_takes_fewer_fits_than_six_cross_validations_and_of_like_size(by):
    Counting.sizes.clear()
    assert leakage(Counting(), *LEAKING, by=by).statistic == approx(0)
    sizes = np.reshape(Counting.sizes[1:], (5, 5))
    assert (sizes == sizes[0]).all()


def test_workers_labels_and_the_order_of_rows_do_not_matter():
    expected = leakage(NEAREST, *LEAKING)
    order = np.random.default_rng(0).permutation(len(Y))
    moved = rows((X, Y, np.char.add("g", GROUPS.astype(str)), TIME), order)
    assert tuple(leakage(NEAREST, *moved, n_jobs=2)) == approx(tuple(expected))


def test_weights_and_clusters_reach_the_folds_and_the_metric():
    tree = DecisionTreeRegressor(random_state=0)
    test, halves = st.LeakageTest(tree, random_state=0), 2 * GROUPS + (TIME > 2)
    by_cluster = result(test, X, Y, halves, clusters=GROUPS)
    assert by_cluster.statistic > result(test, X, Y, halves).statistic + 0.1
    assert by_cluster.n_clusters == 200
    noisy, weights = np.where(TIME == 0, 1e3, Y), np.where(TIME == 0, 1e-12, 1)
    weighted = result(
        test.set_params(estimator=Ridge()), X, noisy, GROUPS, sample_weight=weights
    )
    expected = result(test, *rows(LEAKING, TIME > 0)).details["scores"]["score"]
    assert weighted.details["scores"]["score"].to_list() == approx(
        list(expected), abs=0.03
    )


def boosters():
    yield lambda: HistGradientBoostingClassifier(
        max_iter=10, min_samples_leaf=3, learning_rate=0.5
    )
    yield lambda: pytest.importorskip("lightgbm").LGBMClassifier(
        n_estimators=20, min_child_samples=3, verbose=-1, n_jobs=1
    )
    yield lambda: pytest.importorskip("xgboost").XGBClassifier(
        n_estimators=10, enable_categorical=True, n_jobs=1
    )


@parametrize("make", boosters(), ids=["scikit-learn", "LightGBM", "XGBoost"])
def test_categories_and_missing_values(make):
    frame = (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(kind=pd.Categorical((GROUPS % 40).astype(str)))
    )
    frame.loc[::7, "x1"] = np.nan
    y = np.digitize(Y, [-0.7, 0.7])
    found = leakage(make(), frame, y, GROUPS, scoring="neg_log_loss", cv=3)
    assert found.reject() and "history" in found.details


def test_what_leakage_refuses():
    with pytest.raises(InfeasibleTestError, match="not frozen"):
        leakage(FrozenEstimator(Ridge().fit(X, Y)), *LEAKING)
    with pytest.raises(InfeasibleTestError, match="Lower cv"):
        leakage(None, X, Y, GROUPS % 3)
    with pytest.raises(InfeasibleTestError, match="one row"):
        leakage(None, X, Y, np.arange(len(Y)))
    with pytest.raises(ValueError, match="one metric"):
        leakage(None, *LEAKING, scoring=["r2"])


BY_TIME = rows(
    arrays(101, 12, effect_scale=0), np.argsort(np.tile(range(12), 101), kind="stable")
)
FORWARD = st.CrossFitted(Ridge(), cv=TimeSeriesSplit(4))  # it cuts through periods


@parametrize(
    "kind",
    [
        st.StabilityTest,
        st.FunctionalFormTest,
        st.HeteroskedasticityTest,
        st.GroupEffectTest,
        st.ParameterConstancyTest,
    ],
)
def test_forward_folds_are_accepted(kind):
    found = result(kind(FORWARD), *BY_TIME)
    assert (
        found.pvalue > 0.01
        and found.n_obs == 4 * (1212 // 5)
        and found.effect.low < 0.01
    )
    assert any("go forward" in note for note in found.notes)


@parametrize(
    "kind",
    [st.PortmanteauTest, st.CrossSectionalCorrelationTest, st.StrictExogeneityTest],
)
def test_tests_that_forward_folds_would_mislead_refuse(kind):
    with pytest.raises(InfeasibleTestError, match=f"Forward folds.*{kind.__name__}"):
        result(kind(FORWARD), *BY_TIME)


def test_folds_that_only_look_forward_are_refused():
    for data in BY_TIME[:3], arrays(101, 12):
        with pytest.raises(ValueError, match="sort the rows by time and pass time"):
            result(st.StabilityTest(FORWARD), *data)


def test_drift_shows_under_forward_folds_with_tied_times():
    X, y, groups, time = BY_TIME
    found = result(
        st.StabilityTest(FORWARD), X, y + (time > 8), groups, (time + 1) // 2
    )
    assert found.pvalue < 1e-4 and "break is at 5" in found.notes[0]


def test_a_scorer_takes_forward_folds():
    X, y, groups, time = BY_TIME
    frame = pd.DataFrame(X, pd.MultiIndex.from_arrays([groups, time], names=["g", "t"]))
    scorer = st.spec_scorer(st.GroupEffectTest(), groups="g", time="t", tolerance=0.2)
    for effects, passes in (0, True), (2 * np.sin(groups), False):
        pvalues = cross_val_score(
            Ridge(), frame, y + effects, cv=TimeSeriesSplit(2), scoring=scorer
        )
        assert ((pvalues > 0.05) == passes).all()


@parametrize(
    "model", [LogisticRegression(), DecisionTreeClassifier(max_depth=3, random_state=0)]
)
def test_several_classes_get_the_group_effect_and_serial_tests(model):
    X, y, groups, time = arrays(1000, 6, ar=0.8)
    classes = np.array(["a", "b", "c"])[np.digitize(y, [-1, 1])]
    report = st.SpecTestSuite(model).fit(X, classes, groups, time).test()
    assert {"GroupEffectTest", "PortmanteauTest"} <= set(report.rejected)
    found = report["GroupEffectTest"]
    table = found.details["classes"]
    assert list(table.index) == ["a", "b", "c"]
    assert (
        found.pvalue == approx(3 * table.loc[table["statistic"].idxmax(), "pvalue"])
        and found.effect.low > 0.1
    )


def test_a_class_is_tested_as_its_own_residual_would_be():
    model = st.CrossFitted(DecisionTreeClassifier(max_depth=3, random_state=0))
    test = st.PortmanteauTest(model).fit(X, CLASSES, GROUPS, TIME)
    residual = test.estimator_.residuals_[:, 1]
    expected = result(st.PortmanteauTest(), None, residual, GROUPS, TIME).statistic
    assert test.test().details["classes"].loc["mid", "statistic"] == approx(expected)


@parametrize("seed", range(3))
def test_random_groups_add_nothing_to_a_model_that_is_too_sure(seed):
    groups = np.random.default_rng(seed).permutation(GROUPS)
    found = leakage(KNeighborsClassifier(), X, Y > 1, groups, scoring="neg_log_loss")
    assert found.details["history"].loc["gain", "low"] <= 0


def test_a_class_of_one_group():
    classes = np.where(GROUPS == 3, "rare", CLASSES)
    tree = DecisionTreeClassifier(max_depth=2)
    assert leakage(tree, X, classes, GROUPS, scoring="neg_log_loss").effect.high > 0
    early = np.where(TIME == 0, "rare", CLASSES)
    with pytest.raises(InfeasibleTestError, match="Merge rare classes"):
        leakage(tree, X, early, GROUPS, TIME, scoring="neg_log_loss", by="time")


def test_a_scorer_of_ones_own():
    found = leakage(Ridge(), *LEAKING, scoring=lambda model, X, y: model.score(X, y))
    assert found.statistic == approx(leakage(Ridge(), *LEAKING).statistic)
    with pytest.raises(TypeError, match="the very X"):
        leakage(Ridge(), *LEAKING, scoring=lambda model, X, y: model.score(0 * X, y))
    with pytest.raises(ValueError, match="make_scorer"):
        leakage(Ridge(), *LEAKING, scoring=median_absolute_error)
