"""Each test names its own fault, takes the models that suit it, and refuses others."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as s
from pytest import approx
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import HuberRegressor, LinearRegression, LogisticRegression

import sktests as st
from sktests import InfeasibleTestError
from tests.cases import arrays, result, rows, squared_error, statistic

parametrize = pytest.mark.parametrize
DATA = X, Y, GROUPS, TIME = arrays(300, 6, n_features=3, ar=0.4)
SEEDED = st.Bootstrap(n_resamples=19, random_state=0)
ADDED_TERMS = [st.FunctionalFormTest, st.StrictExogeneityTest, st.StabilityTest]


def says(found, text):
    return any(text in note for note in found.notes)


@parametrize(("term", "name"), [(X[:, 1] ** 2, "x1^2"), (X[:, 0] * X[:, 2], "x0*x2")])
def test_the_missing_term_comes_first_and_adding_it_mends_the_model(term, name):
    y = Y + 0.4 * term
    found = result(st.FunctionalFormTest(), X, y, GROUPS)
    assert found.pvalue < 1e-6 and found.details["terms"].index[0] == name
    mended = result(st.FunctionalFormTest(), np.column_stack([X, term]), y, GROUPS)
    assert mended.pvalue > 1e-3 and name not in mended.details["terms"].index


def test_many_columns_keep_the_terms_that_matter():
    rng = np.random.default_rng(0)
    wide = np.hstack([rng.normal(size=(len(Y), 37)), X])
    found = result(st.FunctionalFormTest(), wide, Y + X[:, 0] * X[:, 1], GROUPS)
    assert found.df == 55 and says(found, "Of 820 squares and products")
    assert found.details["terms"].index[0] == "x37*x38"


def test_a_column_of_two_values_has_no_square():
    binary = 1.0 * (X > 0)
    assert result(st.FunctionalFormTest(), binary, Y, GROUPS).df == 3
    with pytest.raises(InfeasibleTestError, match="any shape fits"):
        result(st.FunctionalFormTest(), binary[:, :1], Y, GROUPS)


def test_feedback_names_its_column_and_leads_cross_no_gap():
    fed = X.copy()
    fed[1:, 2] += 0.4 * (Y - X.sum(axis=1))[:-1] * (TIME[1:] > 1)
    found = result(st.StrictExogeneityTest(), fed, Y + fed[:, 2] - X[:, 2], *DATA[2:])
    assert found.pvalue < 1e-6 and found.details["terms"].index[0] == "next x2"
    gapped = rows(DATA, (TIME != 3) | (GROUPS % 4 > 0))
    assert result(st.StrictExogeneityTest(), *gapped).n_obs == 300 * 5 - 75 * 2


@parametrize("kind", ADDED_TERMS)
@parametrize("same", [LinearRegression(), st.MEstimator(squared_error)])
def test_least_squares_by_any_route_gives_the_same_score(kind, same):
    expected = statistic(kind(st.PooledLeastSquares()), *DATA)
    # On the rows with a lead, least squares is refitted and an objective is not.
    tolerance = 0.05 if kind is st.StrictExogeneityTest else 1e-5
    assert statistic(kind(same), *DATA) == approx(expected, rel=tolerance)


@parametrize("kind", ADDED_TERMS)
def test_absorbed_effects_act_as_their_dummies(kind):
    labels = np.random.default_rng(0).integers(30, size=len(Y))
    frame = pd.DataFrame(X, columns=list("abc")).assign(level=labels)
    model = st.FixedEffects(absorb=["level"])
    expected = statistic(kind(model), frame, *DATA[1:])
    assert statistic(kind(model), frame, Y + 9 * np.sin(labels), *DATA[2:]) == approx(
        expected
    )
    assert result(kind(model), frame, *DATA[1:], method=SEEDED).n_failed == 0


@parametrize("kind", ADDED_TERMS)
@parametrize("model", [LogisticRegression(), st.CrossFitted(LogisticRegression())])
def test_each_class_gets_its_terms(kind, model):
    classes = np.array(["low", "mid", "high"])[np.digitize(Y, [-1, 1])]
    found = result(kind(model), X, classes, GROUPS, TIME)
    binary = result(kind(model), X, Y > 0, GROUPS, TIME)
    assert found.df == 2 * binary.df
    assert found.details["terms"].index.str.endswith(("[low]", "[mid]")).all()


@parametrize("kind", [*ADDED_TERMS, st.HeteroskedasticityTest])
def test_instrumented_models_are_refused(kind):
    with pytest.raises(InfeasibleTestError, match="exogenous regressors"):
        result(kind(st.DynamicGMM()), *DATA)
    assert result(kind(HuberRegressor()), *DATA).pvalue > 1e-3


@parametrize(
    ("time", "break_at"),
    [
        (2000 + TIME, 2004),
        (2000 + TIME, 2003.5),
        (pd.to_datetime((2000 + TIME).astype(str)), "2004-01-01"),
        (pd.to_datetime((2000 + TIME).astype(str)), 2004),
        (pd.PeriodIndex((2000 + TIME).astype(str), freq="Y"), "2004"),
        (pd.to_datetime((2000 + TIME).astype(str)).date, pd.Timestamp("2004")),
        (pd.PeriodIndex((2000 + TIME).astype(str), freq="Y"), pd.Period("2004")),
        (np.char.add("wave ", TIME.astype(str)), "wave 4"),
    ],
)
def test_a_break_is_written_as_time_is(time, break_at):
    expected = statistic(st.StabilityTest(break_at=4), *DATA)
    found = statistic(st.StabilityTest(break_at=break_at), X, Y, GROUPS, time)
    assert found == approx(expected)


def test_a_break_must_lie_inside():
    with pytest.raises(InfeasibleTestError, match="no rows on one side.*1 to 6"):
        result(st.StabilityTest(break_at=1), *DATA)
    with pytest.raises(ValueError, match="not among the periods"):
        result(st.StabilityTest(break_at="spring"), *DATA)
    with pytest.raises(ValueError, match="not one period"):
        result(st.StabilityTest(break_at=[2, 3]), *DATA)


def test_an_unknown_break_is_dated_and_drawn():
    found = result(st.StabilityTest(), X, Y + 0.6 * X[:, 1] * (TIME >= 3), *DATA[2:])
    assert found.pvalue < 1e-6 and says(found, "break is at 3")
    assert found.details["terms"].index[0] == "x1"
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = found.plot(pyplot.Figure().subplots(), detail="path")
    assert ax.lines[0].get_ydata() == approx(found.details["path"]["statistic"])


def test_a_learners_errors_drift():
    learner = HistGradientBoostingRegressor(max_iter=20, random_state=0)
    frozen = FrozenEstimator(learner.fit(*arrays(300, 6, 1, n_features=3)[:2]))
    for model in frozen, st.CrossFitted(learner):
        assert result(st.StabilityTest(model), *DATA).pvalue > 1e-3
        found = result(st.StabilityTest(model), X, Y + 0.2 * TIME, GROUPS, TIME)
        assert found.pvalue < 1e-6 and found.details["terms"].index[0] == "intercept"


def test_serial_correlation_is_told_from_slopes():
    persistent = np.cumsum(X.reshape(300, 6, 3), axis=1).reshape(X.shape)
    other = arrays(300, 6, 1, ar=0.8)
    noise = other[1] - other[0].sum(axis=1)
    y = persistent.sum(axis=1) + noise * TIME
    allowing = st.ParameterConstancyTest(allow_serial=True)
    data = persistent, y, GROUPS, TIME
    assert result(st.ParameterConstancyTest(st.FixedEffects()), *data).pvalue < 1e-3
    assert result(allowing, *data).pvalue > 1e-2
    varying = noise + 3 * np.sin(GROUPS) * persistent[:, 1]
    for features, rejects in (None, True), (["x1"], True), (["x0"], False):
        allowing.set_params(features=features)
        assert (
            result(allowing, persistent, varying, *data[2:]).pvalue < 1e-3
        ) == rejects


def test_what_allowing_serial_correlation_refuses():
    test = st.ParameterConstancyTest(allow_serial=True)
    with pytest.raises(InfeasibleTestError, match="as a trend does"):
        result(test, TIME[:, None], *DATA[1:])
    with pytest.raises(InfeasibleTestError, match="4 rows or more"):
        result(test, *rows(DATA, TIME < 4))
    with pytest.raises(InfeasibleTestError, match="needs a linear model"):
        result(test.set_params(estimator=LogisticRegression()), X, Y > 0, GROUPS)


@parametrize("timed", [False, True])
def test_group_sizes_that_move_with_x_are_no_heteroskedasticity(timed):
    X, y, groups, time = arrays(3000, 8, ar=0.7 * timed)
    is_short = groups % 2 == 0
    X, y = X + 2.0 * is_short[:, None], y + 4.0 * is_short
    data = rows((X, y, groups, time), ~is_short | (time <= 2))[: 3 + timed]
    assert result(st.HeteroskedasticityTest(), *data).pvalue > 1e-2
    classical = result(st.HeteroskedasticityTest(robust=False), *data)
    assert classical.pvalue < 1e-9 and not classical.reliable


def test_the_right_weights_remove_heteroskedasticity():
    scale = np.exp(X[:, 0] / 2)
    y = X.sum(axis=1) + GROUPS + scale * np.random.default_rng(0).normal(size=len(Y))
    found = result(st.HeteroskedasticityTest(), X, y, GROUPS)
    assert found.pvalue < 1e-6 and found.details["terms"].index[0] == "x0"
    weighted = result(
        st.HeteroskedasticityTest(), X, y, GROUPS, sample_weight=scale**-2
    )
    assert weighted.pvalue > 1e-2


def test_a_class_label_has_no_variance_to_test():
    with pytest.raises(InfeasibleTestError, match="follows from its probability"):
        result(st.HeteroskedasticityTest(LogisticRegression()), X, Y > 0, GROUPS)


def test_a_fragile_law_gives_no_verdict_unless_the_robust_form_agrees():
    test = st.ErrorComponentsTest().fit(*arrays(1000, 5, effect_scale=2))
    assert test.test().reject() and not test.test().reliable
    assert test.test("auto").pvalue > 0.01 and test.test("auto").reliable
    assert result(st.ErrorComponentsTest(), *arrays(1000, 5, ar=0.5)).reliable


def test_durbin_watson_says_what_it_does_not_count():
    found = result(st.DurbinWatsonTest(), *arrays(200, 6, ar=-0.5))
    assert found.pvalue > 0.99 and says(found, "negatively correlated")


def test_mean_group_averages_each_slope_where_it_is_identified():
    dummy = 1.0 * (TIME > 3) * (GROUPS % 3 > 0)
    frame = pd.DataFrame({"x": X[:, 0], "dummy": dummy})
    model = st.MeanGroup().fit(
        frame, np.sin(GROUPS) * X[:, 0] + 2 * dummy + Y / 1e6, GROUPS
    )
    assert model.group_coef_["x"].to_numpy() == approx(np.sin(range(300)), abs=1e-4)
    assert model.group_coef_.count().to_list() == [300, 200]
    assert (
        model.coef_ == approx(model.group_coef_.mean())
        and "'dummy' 200" in model.notes_[0]
    )


def test_mean_group_suits_few_tests():
    assert result(st.WaldTest(st.MeanGroup()), *DATA, method="auto").pvalue < 0.01
    with pytest.raises(InfeasibleTestError, match="fits each group alone"):
        result(st.PortmanteauTest(st.MeanGroup()), *DATA)
    with pytest.raises(InfeasibleTestError, match="more rows than"):
        st.MeanGroup().fit(*rows(DATA, TIME < 5))


def instrumented(seed=0, strength=1.0):
    X, y, groups, time = arrays(200, 5, seed, missing=0.1)
    Z = np.random.default_rng(seed).normal(size=X.shape)
    added = strength * Z.sum(axis=1)
    return X + np.outer(added, [1, 0]), y + added, groups, time, Z


def test_weak_instruments_warn():
    model = st.InstrumentalVariables([0])
    assert model.fit(*instrumented()).first_stage_["kleibergen_paap_f"].item() > 100
    with pytest.warns(UserWarning, match="for 'x0' are weak"):
        found = result(st.EndogeneityTest(model), *instrumented(strength=0))
    assert says(found, "are weak")


def test_the_endogeneity_test_needs_instruments():
    with pytest.raises(
        InfeasibleTestError, match=r"InstrumentalVariables\(endogenous="
    ):
        result(st.EndogeneityTest(), *DATA)
    with pytest.raises(InfeasibleTestError, match="exactly"):
        result(st.EndogeneityTest(st.InstrumentalVariables([0])), *DATA, X[:, :1])


@parametrize("effects", ["within", "difference", None])
def test_instruments_with_period_effects_act_as_with_their_dummies(effects):
    X, y, groups, time, Z = instrumented()
    dummies = np.hstack([X, time[:, None] == np.arange(2, 6)])
    plain = st.InstrumentalVariables([0], effects=effects)
    model = st.InstrumentalVariables([0], effects=effects, time_effects=True)
    for kind in st.EndogeneityTest, st.PortmanteauTest, st.OveridentificationTest:
        found = kind(model).fit(X, y + time**2, groups, time, Z)
        expected = kind(plain).fit(dummies, y, groups, time, Z)
        assert found.test().statistic == approx(expected.test().statistic)
    assert found.estimator_.coef_ == approx(expected.estimator_.coef_[:2])


@parametrize(
    "test",
    [
        st.EndogeneityTest(st.InstrumentalVariables([0])),
        st.StrictExogeneityTest(kind="chamberlain"),
        st.HausmanTest(LogisticRegression()),
        st.HeteroskedasticityTest(by="periods"),
        st.WooldridgeTest(null="differences", compat="plm"),
    ],
    ids=lambda test: type(test).__name__,
)
@given(seed=s.integers(0, 2**31), scale=s.floats(0.01, 100), shift=s.floats(-100, 100))
def test_units_labels_and_the_order_of_rows_do_not_matter(test, seed, scale, shift):
    rng = np.random.default_rng(seed)
    X, y, groups, time = arrays(150, 4, seed)
    y = y > 0 if isinstance(test, st.HausmanTest) else y
    more = [X + rng.normal(size=X.shape)] * isinstance(test, st.EndogeneityTest)
    options = {"sample_weight": np.exp(np.cos(groups)), "clusters": groups // 2}
    expected = statistic(test, X, y, groups, time, *more, **options)
    order = rng.permutation(len(y))
    moved = rows((scale * X + shift, y, -groups, time, *more), order)
    options = {name: 3 * values[order] for name, values in options.items()}
    assert statistic(test, *moved, **options) == approx(expected, rel=1e-5)
