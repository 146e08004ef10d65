"""Learners are judged on their groups, and on the columns that they read."""

import copy
import warnings

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from pytest import approx
from scipy import sparse
from sklearn import ensemble
from sklearn import linear_model as lm
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.feature_selection import RFECV, SelectFromModel, SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import (
    FunctionTransformer,
    PolynomialFeatures,
    StandardScaler,
    TargetEncoder,
)
from sklearn.tree import DecisionTreeRegressor

import sktests as st
from tests.cases import arrays, result, rows, statistic

X, Y, GROUPS, TIME = DATA = arrays(200, 8, effect_scale=0)
SKEWED = X.sum(axis=1) + np.random.default_rng(0).exponential(size=len(Y))
FRAME = pd.DataFrame(X, columns=["a", "b"])
TREE = DecisionTreeRegressor(min_samples_leaf=40, random_state=0)
LEVEL_TESTS = st.ParameterConstancyTest, st.GroupEffectTest
parametrize = pytest.mark.parametrize


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


@parametrize(
    ("learner", "y"),
    [
        (
            ensemble.HistGradientBoostingClassifier(
                class_weight="balanced", max_iter=9
            ),
            Y > 1.5,
        ),
        (
            ensemble.HistGradientBoostingRegressor(loss="absolute_error", max_iter=9),
            SKEWED,
        ),
        (lm.QuantileRegressor(quantile=0.8, alpha=0), SKEWED),
        (
            TransformedTargetRegressor(func=np.log, inverse_func=np.exp),
            np.exp(Y / 2),
        ),
        (FrozenEstimator(lm.LinearRegression().fit(X, Y - 0.5)), Y),
        (FrozenEstimator(lm.PoissonRegressor().fit(X, np.exp(Y / 4))), np.exp(Y / 4)),
        (FrozenEstimator(st.Probit().fit(X, Y > 1)), Y > 0),
        (lm.ElasticNet(), Y),
        (lm.SGDRegressor(learning_rate="constant", eta0=0.1, random_state=0), Y),
        (lm.Lasso(0.3), Y),
    ],
)
@parametrize("kind", LEVEL_TESTS)
def test_an_overall_bias_or_shrinkage_is_no_group_effect(learner, y, kind):
    """The rates are in examples/learners.py; without centring these are below 1e-9."""
    test = kind(learner).fit(X, y, GROUPS)
    found, draws = test.test(), test.test(st.Bootstrap(random_state=0))
    assert found.pvalue > 0.01 and abs(found.pvalue - draws.pvalue) < 0.15
    assert any("overall bias" in note for note in found.notes)


@parametrize("kind", [*LEVEL_TESTS, st.CrossSectionalCorrelationTest])
def test_a_shift_of_the_predictions_changes_nothing_and_effects_still_show(kind):
    X, y, groups, time = arrays(effect_loading=0.3, period_scale=1.0)
    test = kind(FrozenEstimator(lm.LinearRegression().fit(X, y)))
    found = result(test, X, y + 3, groups, time)
    assert found.statistic == approx(statistic(test, X, y, groups, time))
    assert found.reject() and "y is on average 3 above" in found.notes[0]


@parametrize("kind", [st.GroupEffectTest, st.CrossSectionalCorrelationTest])
def test_a_fitted_model_whose_residuals_do_not_average_zero(kind):
    data = X, SKEWED**2, GROUPS, TIME
    for model in lm.HuberRegressor(), lm.LinearRegression():
        assert result(kind(model), *data).pvalue > 0.01
    found = result(kind(lm.LinearRegression(fit_intercept=False)), *data)
    assert found.reject() and "set fit_intercept=True" in found.notes[0]


def test_centred_constancy_against_its_definition():
    X, y, groups, _ = arrays(30, 4, missing=0.2)
    model = lm.Lasso(0.5).fit(X, y + 1)
    errors = y - model.predict(X)
    scores = (errors - errors.mean())[:, None] * np.column_stack([np.ones(len(y)), X])
    scores -= scores.mean(axis=0)
    W = np.linalg.inv(scores.T @ scores)
    parts = [scores[groups == g] for g in np.unique(groups)]
    # Centring makes any two rows' scores covary by this much.
    expected = -np.trace(scores @ W @ scores.T) / len(y) / (len(y) - 1)
    products = [(s @ W @ s.T - expected)[~np.eye(len(s), dtype=bool)] for s in parts]
    terms = np.array(
        [p.sum() / max(len(s) - 1, 1) for p, s in zip(products, parts, strict=True)]
    )
    test = st.ParameterConstancyTest(FrozenEstimator(model), weighting="total")
    assert statistic(test, X, y, groups) == approx(terms.sum() / np.linalg.norm(terms))


class FirstTwo(TransformerMixin, BaseEstimator):
    """Stateless: nothing about it says that it is fitted."""

    def fit(self, X, y):
        return self

    def transform(self, X):
        return X[["a", "b"]] if hasattr(X, "columns") else X[:, :2]


def keeps_two():
    return make_column_transformer(("passthrough", [0, 1]))


WIDE = FRAME.assign(id=GROUPS, leak=Y)


@parametrize(
    "model",
    [
        make_pipeline(keeps_two(), TREE),
        make_pipeline(FirstTwo(), "passthrough", TREE),
        make_pipeline(make_pipeline(keeps_two()), make_pipeline(TREE)),
        GridSearchCV(make_pipeline(keeps_two(), TREE), {}, cv=2),
        TransformedTargetRegressor(make_pipeline(keeps_two(), TREE)),
        ensemble.VotingRegressor([("only", make_pipeline(keeps_two(), TREE))]),
    ],
)
@parametrize("convert", [pd.DataFrame, np.array, pl.from_pandas, sparse.csr_matrix])
def test_columns_that_a_pipeline_drops_play_no_part(model, convert):
    found = result(st.ParameterConstancyTest(model), convert(WIDE), Y, GROUPS)
    expected = statistic(st.ParameterConstancyTest(TREE), X, Y, GROUPS)
    assert found.statistic == approx(expected)
    assert len(found.details["parameters"]) == 3


@parametrize("last", [TREE, lm.Ridge(), st.FixedEffects()])
def test_a_frozen_pipeline_with_a_stateless_step(last):
    more = {"groups": GROUPS} if isinstance(last, st.FixedEffects) else {}
    plain = clone(last).fit(FRAME, Y, **more)
    pipeline = make_pipeline(FirstTwo(), plain)
    test = st.ParameterConstancyTest()
    expected = result(
        test.set_params(estimator=FrozenEstimator(plain)), FRAME, Y, GROUPS
    )
    found = st.spec_scorer(test)(pipeline, WIDE, Y, groups=GROUPS)
    assert found == approx(expected.pvalue)


@parametrize("kind", [st.ChowTest, st.HausmanTest, st.SlopeHomogeneityTest])
@parametrize(
    ("model", "name"),
    [
        (TREE, "DecisionTreeRegressor"),
        (
            st.CrossFitted(make_pipeline(StandardScaler(), TREE)),
            "DecisionTreeRegressor",
        ),
        (FrozenEstimator(clone(TREE).fit(X, Y)), "DecisionTreeRegressor"),
        (FrozenEstimator(lm.LogisticRegression().fit(X, Y > 0)), "LogisticRegression"),
        (lm.PoissonRegressor(), "PoissonRegressor"),
        (make_pipeline(PolynomialFeatures(), lm.Lasso(1e-4)), "Lasso"),
    ],
)
def test_a_test_of_linear_models_refuses_a_learner_by_name(kind, model, name):
    if kind is st.HausmanTest and name == "PoissonRegressor":
        assert result(kind(model), X, 1 * (Y > 0), GROUPS).df == 2  # by group means
        return
    with pytest.raises(st.InfeasibleTestError, match=f"linear model.*{name} is not"):
        result(kind(model), X, 1 * (Y > 0), GROUPS)


def test_a_cross_fitted_model_that_is_linear_in_x_is_not_refused():
    scaled = TransformedTargetRegressor(
        lm.LinearRegression(), transformer=StandardScaler()
    )
    expected = statistic(st.ChowTest(st.CrossFitted(lm.LinearRegression())), *DATA)
    assert statistic(st.ChowTest(scaled), *DATA) == approx(expected)


def test_a_step_fitted_to_y_before_effects_gets_other_advice():
    step = SelectKBest(f_regression, k=1)
    model = make_pipeline(step, st.FixedEffects())
    assert "FrozenEstimator" in result(st.PortmanteauTest(model), *DATA).notes[0]
    with pytest.warns(UserWarning, match="effects stay in the residuals"):
        st.CrossFitted(model).fit(*DATA)
    model = make_pipeline(FrozenEstimator(step.fit(X[:99], Y[:99])), st.FixedEffects())
    assert not result(st.PortmanteauTest(model), *DATA).notes


class MeanOfY(FirstTwo):
    def fit(self, X, y=None):
        self.mean_ = np.mean(y)
        return self


@parametrize(
    ("step", "is_noted"),
    [
        (SelectKBest(f_regression, k=1), True),
        (SelectFromModel(lm.Ridge()), True),
        (
            make_union(StandardScaler(), make_pipeline(SelectKBest(f_regression, k=1))),
            True,
        ),
        (make_column_transformer((TargetEncoder(), ["kind"])), True),
        (MeanOfY(), True),
        (FirstTwo(), False),
        (make_column_transformer((StandardScaler(), ["a"])), False),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_step_fitted_to_y_is_noted_and_the_remedy_works(step, is_noted):
    model, frame = make_pipeline(step, lm.Ridge()), FRAME.assign(kind=TIME % 3)
    notes = result(st.GroupEffectTest(model), frame, Y, GROUPS).notes
    assert any("fitted to y" in note for note in notes) == is_noted
    notes = result(st.GroupEffectTest(st.CrossFitted(model)), frame, Y, GROUPS).notes
    assert not any("fitted to y" in note for note in notes)


class NeedsGroups(FirstTwo):
    def fit(self, X, y=None, groups=None):
        assert (np.asarray(X)[:, 2] == groups).all()
        return self


class TransformsByGroup(NeedsGroups):
    def transform(self, X, groups=None):
        assert groups is not None and len(groups) == len(X)
        return X


class RequestsLabels(FirstTwo):
    __metadata_request__fit = {"firm": "groups", "time": True}

    def fit(self, X, y=None, firm=None, time=None):
        assert (np.asarray(X)[:, 2] == firm).all() and set(time) == set(TIME)
        return self


def search(model, **grid):
    return GridSearchCV(model, grid, cv=GroupKFold(3), error_score="raise")


@parametrize(
    "model",
    [
        make_pipeline(NeedsGroups(), lm.Ridge()),
        make_pipeline(NeedsGroups(), st.FixedEffects()),
        make_pipeline(RequestsLabels(), TREE),
        search(make_pipeline(NeedsGroups(), lm.Ridge()), ridge__alpha=[1, 9]),
        make_pipeline(FirstTwo(), search(TREE, max_depth=[2, 3])),
        make_pipeline(FirstTwo(), lm.RidgeCV(cv=GroupKFold(3))),
        make_pipeline(FirstTwo(), lm.LassoCV(cv=GroupKFold(3))),
        search(ensemble.AdaBoostRegressor(n_estimators=2)),
        make_pipeline(TransformsByGroup(), ensemble.AdaBoostRegressor(n_estimators=2)),
        make_pipeline(RFECV(lm.Ridge(), cv=GroupKFold(2)), lm.Ridge()),
        make_pipeline(SelectFromModel(lm.LassoCV(cv=GroupKFold(2))), lm.Ridge()),
        ensemble.StackingRegressor([("tree", TREE)], cv=GroupKFold(2)),
    ],
)
def test_groups_reach_steps_and_searches(model, routing):
    order = np.random.default_rng(0).permutation(len(Y))
    data = rows((WIDE.drop(columns="leak").to_numpy(), Y, GROUPS, TIME), order)
    assert 0 < result(st.PortmanteauTest(model), *data).pvalue <= 1
    assert sklearn.get_config()["enable_metadata_routing"] == routing


def test_a_search_is_fitted_as_it_would_be_by_hand():
    model, folds = (
        search(lm.Ridge(), alpha=[1, 300]),
        list(GroupKFold(2).split(X, Y, GROUPS)),
    )
    fitted = st.CrossFitted(model, cv=folds).fit(X, Y, GROUPS).estimators_[0]
    by_hand = clone(model).fit(*rows((X, Y), folds[0][0]), groups=GROUPS[folds[0][0]])
    assert fitted.best_score_ == approx(by_hand.best_score_)


@pytest.mark.filterwarnings("ignore:invalid value")  # from the learner's own bins
def test_infinity_goes_to_a_learner_that_takes_it():
    holes = np.where(X > 2, np.inf, np.where(X < -2, np.nan, X))
    test = st.ParameterConstancyTest(ensemble.HistGradientBoostingRegressor(max_iter=5))
    assert test.fit(holes, Y + GROUPS % 2, GROUPS).test().reject()
    assert test.transform(holes) is holes


def test_a_search_with_several_scorers_and_weights():
    frame = FRAME.set_index(pd.Index(GROUPS, name="g"))
    spec = st.spec_scorer(st.GroupEffectTest(), groups="g")
    found = GridSearchCV(
        lm.Ridge(), {}, scoring={"r2": "r2", "spec": spec}, refit="r2", cv=GroupKFold(2)
    ).fit(frame, Y, groups=GROUPS, sample_weight=np.ones(len(Y)))
    expected = cross_val_score(
        lm.Ridge(), frame, Y, groups=GROUPS, scoring=spec, cv=GroupKFold(2)
    )
    assert found.cv_results_["mean_test_spec"] == approx(expected.mean())


def overwrite(X):
    X *= 2
    return X


IN_PLACE = [
    lm.Ridge(copy_X=False),
    lm.LinearRegression(copy_X=False),
    lm.Lasso(0.01, copy_X=False, random_state=0),
    make_pipeline(StandardScaler(copy=False), st.FixedEffects()),
    make_pipeline(FunctionTransformer(overwrite), lm.Ridge()),
]


@parametrize("model", IN_PLACE)
@parametrize("backend", ["sequential", "threading", "loky"])
def test_no_input_and_no_global_state_is_changed(model, backend):
    data = [np.asfortranarray(X + 10), Y.copy(), GROUPS.copy(), TIME.copy()]
    before = copy.deepcopy(data)
    state = list(warnings.filters), sklearn.get_config(), np.geterr()
    random = np.random.get_state()[1].copy()  # noqa: NPY002
    method = st.Bootstrap("both", 40, random_state=0, n_jobs=2)
    with joblib.parallel_config(backend=backend):
        st.bootstrap_estimator(model, *data, method=method)
        test = st.CrossSectionalCorrelationTest(model).fit(*data)
        test.test(method)
        if isinstance(model, lm.Lasso):
            st.CrossFitted(model, n_jobs=2).fit(*data).predict(data[0])
        st.spec_scorer(st.PortmanteauTest())(test.estimator_, *data[:2], groups=GROUPS)
    assert all((now == then).all() for now, then in zip(data, before, strict=True))
    assert (warnings.filters, sklearn.get_config(), np.geterr()) == state
    assert (np.random.get_state()[1] == random).all()  # noqa: NPY002
