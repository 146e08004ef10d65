"""Scores and Hessians of the M-estimators, and what happens without an optimum."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from sklearn import linear_model as lm
from sklearn import metrics
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktests as st
from sktests._adapters.adapt import fit_model
from sktests._data.sample import Sample
from sktests._estimators.m.index_model import IndexObjective
from sktests._linalg import central_differences
from sktests._solvers.design import pooled_regressors
from sktests._solvers.losses import Huber, Logit, ProbitLoss, Tweedie
from tests.cases import arrays, result, squared_error, statistic

X, Y, GROUPS, _ = arrays(effect_scale=0.5)
POSITIVE, BINARY, THREE = np.exp(Y / 4), 1.0 * (Y > 0), 1.0 * np.digitize(Y, [-1, 1])
parametrize = pytest.mark.parametrize


def deviance(power, link):
    return lambda i, y: (
        len(y) / 2 * metrics.mean_tweedie_deviance(y, link(i[0]), power=power)
    )


def log_loss(index, y):
    shares = special.softmax(np.vstack([0 * y, index]), axis=0).T
    return metrics.log_loss(y, shares, normalize=False)


def huber(index, y):
    z = np.abs(y - index[0]) / index[1]
    return np.sum(index[1] * (1 + np.where(z < 1.35, z**2, 2.7 * z - 1.35**2)))


@parametrize(
    ("loss", "y", "reference"),
    [
        (Tweedie(0, False), Y, deviance(0, lambda i: i)),
        *[(Tweedie(p, True), POSITIVE, deviance(p, np.exp)) for p in (0, 1, 1.5, 2, 3)],
        (Tweedie(1.5, False), POSITIVE, deviance(1.5, lambda i: i)),
        (Logit(("a", "b")), BINARY, log_loss),
        (Logit(("a", "b", "c")), THREE, log_loss),
        (
            ProbitLoss(),
            BINARY,
            lambda i, y: -stats.norm.logcdf((2 * y - 1) * i[0]).sum(),
        ),
        (Huber(1.35), Y, huber),
    ],
)
def test_derivatives_agree_with_finite_differences(loss, y, reference):
    sample = Sample.from_user(X, y, GROUPS, None)
    regressors = pooled_regressors(sample.features, sample.panel, intercept=True)
    objective = IndexObjective(loss, regressors, y, sample.panel)
    theta, steps = objective.start() + 0.05, np.full(len(objective.start()), 1e-6)

    def total_score(point):
        return objective.linearise(point)[0].group_sums().sum(axis=1)

    for function in objective.loss, lambda point: reference(objective.index(point), y):
        gradient = central_differences(function, theta, steps)
        assert total_score(theta) == approx(-gradient, rel=1e-5, abs=1e-5)
    hessian = -central_differences(total_score, theta, steps)
    assert objective.linearise(theta)[0].hessian == approx(hessian, rel=1e-5, abs=1e-5)


TIGHT = {"tol": 1e-10, "max_iter": 10_000}


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@parametrize(
    ("penalised", "plain", "y"),
    [
        (lm.RidgeCV([1e3, 1e4]), lm.LinearRegression(), Y),
        (
            lm.Ridge(1e3, fit_intercept=False),
            lm.LinearRegression(fit_intercept=False),
            Y,
        ),
        (lm.GammaRegressor(), lm.GammaRegressor(alpha=0, **TIGHT), POSITIVE),
        (
            lm.TweedieRegressor(power=1.5),
            lm.TweedieRegressor(power=1.5, alpha=0, **TIGHT),
            POSITIVE,
        ),
        (lm.TweedieRegressor(), lm.LinearRegression(), Y),
        (lm.HuberRegressor(alpha=300), lm.HuberRegressor(alpha=0, **TIGHT), Y),
        (
            lm.LogisticRegressionCV(Cs=[1e-3]),
            lm.LogisticRegression(C=1e12, **TIGHT),
            BINARY,
        ),
        (lm.LogisticRegression(C=1e-3), lm.LogisticRegression(C=1e12, **TIGHT), THREE),
    ],
)
def test_tests_work_at_scikit_learns_own_unpenalised_optimum(penalised, plain, y):
    test = st.ParameterConstancyTest(penalised).fit(X, y, GROUPS)
    expected = result(st.ParameterConstancyTest(plain), X, y, GROUPS)
    assert test.test().statistic == approx(expected.statistic)
    assert any("unpenalised optimum" in note for note in test.test().notes)
    assert not expected.notes
    assert test.estimator_.coef_ == approx(penalised.fit(X, y).coef_)
    model = fit_model(penalised, Sample.from_user(X, y, GROUPS, None)).model
    if y is not BINARY and y is not THREE:
        assert model.levels() == approx(y - plain.fit(X, y).predict(X), abs=1e-3)


def test_a_pipeline_keeps_the_names_of_its_columns(wages):
    test = st.ParameterConstancyTest(make_pipeline(StandardScaler(), lm.Ridge()))
    found = result(test, *wages)
    assert found.statistic == approx(13.281584)
    assert list(found.details["parameters"].index) == ["intercept", *wages[0]]
    assert test.fit(*wages).estimator_.predict(wages[0]).shape == (4360,)


def test_class_weight_is_refused_by_name():
    with pytest.raises(ValueError, match="class_weight"):
        result(
            st.ParameterConstancyTest(lm.LogisticRegression(class_weight="balanced")),
            X,
            BINARY,
            GROUPS,
        )


@parametrize("estimator", [lm.Lasso(0.01), lm.LinearRegression(positive=True)])
def test_models_that_select_are_cross_fitted(estimator):
    found = result(st.ParameterConstancyTest(estimator), X, Y, GROUPS)
    explicit = st.ParameterConstancyTest(st.CrossFitted(estimator))
    assert found.statistic == approx(statistic(explicit, X, Y, GROUPS))
    assert any("wrapped in CrossFitted" in note for note in found.notes)


def probit_loss(theta, X, y):
    return -special.log_ndtr((2 * y - 1) * (X @ theta[:-1] + theta[-1]))


def probit_gradient(theta, X, y):
    z = np.column_stack([X, np.ones(len(y))])
    return -z * ProbitLoss().derivatives((z @ theta)[None], y)[0][0][:, None]


def probit_hessian(theta, X, y):
    z = np.column_stack([X, np.ones(len(y))])
    curvature = ProbitLoss().derivatives((z @ theta)[None], y)[1][0, 0]
    return curvature[:, None, None] * z[:, :, None] * z[:, None]


@parametrize("derivatives", [(), (probit_gradient,), (probit_gradient, probit_hessian)])
@parametrize("columns", [X, (X + [0, 2000]) * [1e-6, 1e6]], ids=["tame", "unscaled"])
def test_an_m_estimator_of_the_probit_likelihood_is_probit(derivatives, columns):
    data, own = (columns, BINARY, GROUPS), st.MEstimator(probit_loss, *derivatives)
    expected = st.Probit().fit(*data).summary()
    found = own.fit(*data).summary().loc[expected.index]
    assert found.to_numpy() == approx(expected.to_numpy(), rel=1e-4)
    for features in None, ["intercept"], ["x0"]:
        tests = [
            st.ParameterConstancyTest(e, features=features) for e in (own, st.Probit())
        ]
        draws = [
            result(t, *data, method=st.Bootstrap(n_resamples=9, random_state=0))
            for t in tests
        ]
        assert draws[0].statistic == approx(draws[1].statistic)


def test_an_m_estimator_of_squares_serves_tests_of_residuals():
    own, plain = st.MEstimator(squared_error), lm.LinearRegression()
    found, expected = (
        statistic(st.PortmanteauTest(e), X, Y, GROUPS) for e in (own, plain)
    )
    assert found == approx(expected, rel=1e-5)


def test_an_objective_without_a_linear_index():
    def loss(theta, X, y):
        return (y - theta[0] * np.exp(theta[1] * X[:, 0])) ** 2

    y = 2 * np.exp(X[:, 0] / 2) + np.sin(1e3 * Y) / 10
    test = st.ParameterConstancyTest(st.MEstimator(loss)).fit(X, y, GROUPS)
    assert test.estimator_.theta_ == approx([2, 0.5], abs=0.01)
    assert list(test.test().details["parameters"].index) == ["theta0", "theta1"]
    with pytest.raises(ValueError, match="linear index"):
        test.estimator_.predict(X)


RARE = np.column_stack([X, (Y > 0) & (GROUPS < 3)])


@pytest.mark.filterwarnings("ignore::UserWarning:sklearn")
@parametrize(
    "estimator",
    [st.Probit(), st.MEstimator(probit_loss), lm.LogisticRegression(C=np.inf)],
)
@parametrize("data", [(X, X[:, 0] > 0), (RARE, BINARY)], ids=["complete", "partial"])
def test_separation_gives_its_cause(estimator, data):
    with pytest.raises(st.InfeasibleTestError, match="separation"):
        result(st.ParameterConstancyTest(estimator), *data, GROUPS)


def test_a_penalty_rescues_partial_separation_only():
    test = st.ParameterConstancyTest(lm.LogisticRegression())
    assert any(
        "separation" in note for note in result(test, RARE, BINARY, GROUPS).notes
    )
    with pytest.raises(st.InfeasibleTestError, match="perfect separation"):
        result(test, X, X[:, 0] > 0, GROUPS)
    with pytest.warns(ConvergenceWarning, match="separation"):
        assert st.Probit().fit(X, X[:, 0] > 0).score(X, X[:, 0] > 0) == 1


@parametrize(
    ("objective", "cause"),
    [
        (lambda t, X, y: np.log(X @ t - 1), "NaN or infinity for 480 rows"),
        (lambda t, X, y: ((y - X @ t) ** 2).sum(), "Do not sum"),
        (lambda t, X, y: -((y - X @ t) ** 2), "not converge|no finite optimum"),
        (
            lambda t, X, y: (y - X @ t) ** 2 + np.where(t[0] > 0.5, np.nan, 0),
            "not converge",
        ),
    ],
)
def test_bad_objectives_give_their_cause(objective, cause):
    with pytest.raises(ValueError, match=cause):
        result(st.ParameterConstancyTest(st.MEstimator(objective)), X, Y, GROUPS)


def test_details_point_to_the_culprits():
    y = Y + 6 * (GROUPS == 17) * X[:, 1]
    groups = result(st.ParameterConstancyTest(), X, y, GROUPS).details["groups"]
    assert groups.index[0] == 17
