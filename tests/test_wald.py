"""WaldTest: other software's values, the literal bootstrap, and its hypotheses.

The values are from clubSandwich 0.5.8, wildboottest 0.3.2, and R's glm with sandwich.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from sklearn import linear_model as lm
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import sktests as st
from sktests.datasets import load_wage_panel
from tests.cases import arrays, result, squared_error
from tests.conftest import read
from tests.oracles import coefficients as oracle
from tests.test_covariances import MODELS, agree, fit_both, uneven_panel

parametrize = pytest.mark.parametrize
EVERY = st.Bootstrap(n_resamples=2048)


@parametrize(
    ("data", "by_sector", "expected"),
    [
        ("grunfeld", False, [6.4385479, 2, 0.78422349, 0.32611338]),
        ("wages", False, [113.75863, 3, 339.82643, 5.1707272e-51]),
        ("employment", False, [172.11839, 2, 54.774966, 2.404016e-24]),
        ("employment", True, [70.260855, 2, 5.5733882, 0.00011143686]),
    ],
)
def test_joint_test_with_cr2(request, data, by_sector, expected):
    clusters = read("empluk").sector if by_sector else None
    data = request.getfixturevalue(data)
    found = result(st.WaldTest(covariance="cr2"), *data, clusters=clusters)
    agree([found.statistic, *found.df, found.pvalue], expected)


@parametrize(
    ("estimator", "name", "count"),
    [
        (st.FixedEffects(), "value", 4),
        (st.FixedEffects(), "capital", 50),
        (st.PooledLeastSquares(), "value", 10),
        (lm.LinearRegression(), "capital", 46),
    ],
)
def test_every_pattern_of_eleven_firms(grunfeld, estimator, name, count):
    found = result(st.WaldTest(estimator, hypothesis=name), *grunfeld, method=EVERY)
    assert (found.pvalue, found.monte_carlo_error) == (count / 2048, 0)
    assert "all 2,048 patterns" in str(found)


@parametrize(("column", "count"), [(0, 32), (1, 2)])
def test_every_pattern_of_nine_sectors(employment, column, count):
    test = st.WaldTest(hypothesis=f"{employment[0].columns[column]} = 0")
    test.fit(*employment, clusters=read("empluk").sector)
    assert test.test("bootstrap").pvalue == count / 512
    assert len(test.test(st.Bootstrap(n_resamples=511)).null_distribution) == 511
    assert test.test(st.Bootstrap(n_resamples=511)).monte_carlo_error > 0


@parametrize("kind", ["clustered", "cr2", "jackknife"])
@parametrize("name", MODELS)
def test_the_literal_bootstrap(name, kind):
    frame = uneven_panel(n_clusters=5)
    R, values = np.array([[1, -2.0], [0, 1]]), np.array([0.5, 1])
    for count, text in (1, "a - 2*b = .5"), (2, "a = 2*b + .5, b = 1"):
        test = st.WaldTest(MODELS[name][0], hypothesis=text, covariance=kind)
        data = *fit_both(test, frame, name), R[:count], values[:count], kind
        found = test.test("bootstrap")
        draws = np.append(found.null_distribution / found.statistic, 1)
        assert_allclose(np.sort(draws), np.sort(oracle.wild(*data)), rtol=1e-6)
        if kind == "cr2":
            df = oracle.hotelling_df(data[0], data[2], R[:count])
            assert found.df == approx((count, df - count + 1))
            assert found.statistic == approx(
                oracle.wald(*data) / count * found.df[1] / df
            )


def test_scores_of_least_squares_give_its_own_bootstrap():
    data = arrays(8, 6)
    exact, by_scores = (
        result(st.WaldTest(model, hypothesis="x0 = 1"), *data, method="bootstrap")
        for model in (st.PooledLeastSquares(), st.MEstimator(squared_error))
    )
    assert by_scores.pvalue == exact.pvalue
    assert_allclose(
        np.sort(by_scores.null_distribution) / by_scores.statistic,
        np.sort(exact.null_distribution) / exact.statistic,
        atol=1e-5,
        rtol=1e-4,
    )


def test_clustered_errors_for_scikit_learn():
    men = load_wage_panel().frame
    logit, poisson = (
        result(st.WaldTest(model), men[X], y, men.nr, sample_weight=w).details[
            "coefficients"
        ]
        for model, X, y, w in [
            (lm.LogisticRegression(), ["married", "educ"], men.union, men.hours),
            (
                lm.PoissonRegressor(solver="newton-cholesky"),
                ["expersq", "married", "union"],
                men.hours,
                men.educ,
            ),
        ]
    )
    agree(logit["coef"], [-1.148067, 0.17612653, -0.0082410644], 1e-6)
    agree(logit["std_error"], [0.40752925, 0.12505245, 0.034302918], 1e-6)
    agree(poisson["coef"], [7.6186952, 0.00089272889, 0.08638693, -0.035976662])
    agree(poisson["std_error"], [0.013649704, 0.00013786756, 0.012283242, 0.012215897])


@parametrize(
    "estimator",
    [
        st.FirstDifference(time_effects=True),
        st.RandomEffects(),
        st.InstrumentalVariables(),
        st.DynamicGMM(time_effects=True),
        st.DynamicThreeStage(),
        st.Probit(),
        st.MEstimator(squared_error),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_one_restriction_is_the_summarys_t_test(estimator):
    X, y, groups, time = arrays(300, 5)
    X[:, 1] = np.random.default_rng(0).normal(size=len(y))
    y = y > 0 if isinstance(estimator, st.Probit) else y
    test = st.WaldTest(estimator, hypothesis="x1").fit(X, y, groups, time)
    found, table = test.test(), test.estimator_.summary()
    pd.testing.assert_frame_equal(found.details["coefficients"], table)
    assert found.statistic == approx(table["statistic"]["x1"] ** 2)
    assert found.pvalue == approx(table["pvalue"]["x1"])
    drawn = test.test(st.Bootstrap(n_resamples=3999, random_state=0))
    assert drawn.pvalue == approx(found.pvalue, abs=0.04)


def test_slopes_of_several_classes_and_a_scaler():
    X, y, groups, _ = arrays(200)
    y = np.digitize(y, np.quantile(y, [0.3, 0.7]))
    plain, scaled = (
        result(st.WaldTest(model), X, y, groups, method=st.Bootstrap(random_state=0))
        for model in (
            lm.LogisticRegression(),
            make_pipeline(StandardScaler(), lm.LogisticRegression()),
        )
    )
    assert plain.df == (2 * X.shape[1], 199)
    assert (scaled.statistic, scaled.pvalue) == approx((plain.statistic, plain.pvalue))


def test_a_cubic_in_the_year():
    X, y, groups, time = arrays(100, 8)
    raw, centred = (
        result(st.WaldTest(), np.column_stack([X, t, t**2, t**3]), y, groups).statistic
        for t in (time + 200.0, time - 4.0)
    )
    assert raw == approx(centred, rel=1e-6)


NAMES = ["a", "a b", "log(c, 2)", "2001"]


def awkward():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 4)), columns=NAMES)
    return X, rng.normal(size=600), np.arange(600) // 6


@parametrize(
    ("text", "R", "values"),
    [
        ("a", [[1, 0, 0, 0]], [0]),
        ("a=-1e-1", [[1, 0, 0, 0]], [-0.1]),
        ("a b == a * -2", [[2, 1, 0, 0]], [0]),
        ("a = a b = log(c, 2)", [[1, -1, 0, 0], [0, 1, -1, 0]], [0, 0]),
        ("(`2001` + a) / 2001 = 0, a = 0, 2 * a = 0", np.eye(4)[[0, 3]], [0, 0]),
        ("1 - a = 0.9", [[1, 0, 0, 0]], [0.1]),
        ("-a - (a b - .1) = -(2 * `2001`)", [[-1, -1, 0, 2]], [-0.1]),
        (None, np.eye(4), np.zeros(4)),
    ],
)
def test_hypotheses(text, R, values):
    test, R = st.WaldTest(hypothesis=text).fit(*awkward()), np.array(R)
    gaps = R @ test.estimator_.coef_ - values
    expected = gaps @ np.linalg.solve(R @ test.estimator_.covariance_ @ R.T, gaps)
    assert test.test().statistic == approx(expected / len(R))
    assert test.test().df == (len(R), 99)


@parametrize(
    ("text", "message"),
    [
        ("ab = 0", "'ab', which is no coefficient. The model has 'a', 'a b'"),
        ("a * a = 1", "linear equations"),
        ("1 / a = 1", "linear equations"),
        ("a > 0", "linear equations"),
        ("a <= 0", "linear equations"),
        ("a != 0", "linear equations"),
        ("a / 0 = 1", "linear equations"),
        ("a = 0,", "linear equations"),
        ("", "linear equations"),
        ("a = 0, a = 1", "contradicts"),
        ("2001 = 0", "restricts no coefficient"),
        (["a"], "not text"),
    ],
)
def test_bad_hypotheses(text, message):
    with pytest.raises(ValueError, match=message):
        st.WaldTest(hypothesis=text).fit(*awkward())


def test_what_cannot_be_tested():
    X, y, groups = awkward()
    time, fitted = np.arange(600) % 6, lm.LinearRegression().fit(X, y)

    def refuses(message, test, X=X, **more):
        with pytest.raises(st.InfeasibleTestError, match=message):
            result(test, X, y, groups, time, **more)

    refuses("needs coefficients", st.WaldTest(DecisionTreeRegressor(max_depth=2)))
    refuses("needs coefficients", st.WaldTest(FrozenEstimator(fitted)))
    refuses("too few clusters", st.WaldTest(), clusters=groups % 4)
    treated = X.assign(a=(groups == 0) & (time > 2))
    refuses("One cluster alone", st.WaldTest(hypothesis="a", covariance="cr2"), treated)
    with pytest.warns(UserWarning, match="Dropped"):
        refuses("was dropped", st.WaldTest(hypothesis="a"), X.assign(a=groups))


@parametrize("kind", ["clustered", "cr2", "jackknife"])
@parametrize("scale", [1e-9, 1e9])
def test_the_columns_units_play_no_part(kind, scale):
    X, y, groups = awkward()
    plain, scaled = (
        result(
            st.WaldTest(hypothesis=f"{s} * a = a b = `2001`", covariance=kind),
            X.assign(a=X.a * s),
            y,
            groups,
        )
        for s in (1, scale)
    )
    assert (scaled.statistic, *scaled.df) == approx((plain.statistic, *plain.df))


def test_restrictions_that_one_column_dominates():
    X, y, groups = awkward()
    X = X.assign(a=X.a * 1e-9)
    first, second = (
        result(st.WaldTest(hypothesis=text), X, y, groups).statistic
        for text in ("a = a b, a = `2001`", "a = a b, a b = `2001`")
    )
    assert first == approx(second, rel=1e-5)


def test_ambiguous_names():
    X, y, groups = awkward()
    X.columns = ["a", "b", "a-b", "intercept"]
    for text, message in ("a-b", "backticks"), ("intercept", "several coefficients"):
        with pytest.raises(ValueError, match=message):
            st.WaldTest(st.PooledLeastSquares(), hypothesis=text).fit(X, y, groups)
    name, formula, spaced = (
        result(st.WaldTest(hypothesis=text), X, y, groups).statistic
        for text in ("`a-b`", "`a`-`b`", "a + -b")
    )
    assert name != approx(formula) and formula == approx(spaced)


def test_it_is_no_scorer_and_names_separation():
    with pytest.raises(ValueError, match="cannot be a scorer"):
        st.spec_scorer(st.WaldTest())
    X, y, groups = awkward()
    with pytest.raises(st.InfeasibleTestError, match="separation in some rows"):
        result(st.WaldTest(lm.LogisticRegression()), X.assign(a=y > 2), y > 0, groups)
