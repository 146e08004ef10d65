"""Effects, their intervals, and tests against a tolerance."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as s
from pytest import approx
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold

import sktests as st
from examples import effects
from sktests._effect_sizes import correlations
from sktests.datasets import make_panel
from tests.cases import STATIC, arrays, each, result, rows

parametrize = pytest.mark.parametrize
DATA = X, Y, GROUPS, TIME = arrays(150, 6, ar=0.3, slope_scale=0.3, missing=0.1)
WITHOUT = (st.CovarianceStructureTest, st.MomentTest, st.WaldTest)
each_measured = each("test", [t for t in STATIC if not isinstance(t, WITHOUT)])


def figures(effect):
    return [effect.estimate, effect.low, effect.high]


def members():
    return [np.flatnonzero(group == GROUPS) for group in np.unique(GROUPS)]


def within_residuals():
    return Y - X @ st.FixedEffects().fit(*DATA).coef_


def test_the_intraclass_correlation_is_a_mixed_models():
    """By maximum likelihood, of the slopes and the variances together."""
    X, y, groups, _ = arrays(200, 5, effect_scale=0.8)
    design = np.column_stack([np.ones(len(y)), X])

    def deviance(share):
        root = np.linalg.inv(np.linalg.cholesky(share + (1 - share) * np.eye(5)))
        A, b = root @ design.reshape(200, 5, 3), y.reshape(200, 5) @ root.T
        squares = np.linalg.lstsq(A.reshape(-1, 3), b.ravel(), rcond=None)[1][0]
        return len(y) * np.log(squares) - 400 * np.log(np.diag(root)).sum()

    best = optimize.minimize_scalar(deviance, bounds=(0, 0.9), method="bounded").x
    effect = result(st.GroupEffectTest(), X, y, groups).effect
    assert effect.estimate == approx(best, abs=0.002)
    assert effect.details.loc["design effect"].item() == approx(1 + 4 * effect.estimate)


def test_the_autoregression_is_that_of_the_changes():
    e, pairs = within_residuals(), []
    for own in members():
        at = dict(zip(TIME[own], e[own], strict=True))
        pairs += [
            (at[t] - at[t - 1], at[t - 1] - at[t - 2])
            for t in at
            if {t - 1, t - 2} <= set(at)
        ]
    later, earlier = np.transpose(pairs)
    expected = 1 + 4 * (later @ earlier) / (later @ later + earlier @ earlier)
    assert result(st.PortmanteauTest(), *DATA).effect.estimate == approx(expected)


def test_varying_parameters_are_a_regression_over_pairs():
    x = np.column_stack([np.ones(len(Y)), X])
    e = Y - x @ np.linalg.lstsq(x, Y, rcond=None)[0]
    leverage = ((x @ np.linalg.inv(x.T @ x / len(x))) * x).mean(axis=1)
    table = []
    for own in members():
        root = 1 / np.sqrt(len(own) - 1) / (1 + leverage[own].mean())
        table += [
            root * np.r_[e[a] * e[b], np.outer(x[a], x[b]).ravel()]
            for a, b in permutations(own, 2)
        ]
    table = np.array(table)
    covariance = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0].reshape(3, 3)
    effect = result(st.ParameterConstancyTest(), *DATA).effect
    assert effect.estimate == approx(np.vdot(covariance, x.T @ x) / (e @ e))
    assert effect.details.to_numpy().ravel() == approx(np.sqrt(np.diag(covariance)))


def test_a_share_of_terms_is_the_partial_r_squared_less_chance():
    y = Y + X[:, 0] ** 2
    terms = np.column_stack([X, X**2, X.prod(axis=1)])
    small, large = (1 - LinearRegression().fit(x, y).score(x, y) for x in (X, terms))
    effect = result(st.FunctionalFormTest(st.PooledLeastSquares()), X, y, GROUPS).effect
    assert 0 < 1 - large / small - effect.estimate < 10 / len(y)


def test_the_interval_allows_for_the_slopes_as_the_jackknife_does():
    data = X, y, groups, _ = arrays(150, 4, effect_loading=1)
    test = st.GroupEffectTest()
    left_out = [
        result(test, *rows(data, groups != g)).effect.estimate
        for g in np.unique(groups)
    ]
    effect = result(test, X, y, groups).effect
    assert (effect.high - effect.low) / 4 == approx(
        np.sqrt(149 * np.var(left_out)), rel=0.1
    )


@each_measured
@settings(max_examples=2)
@given(seed=s.integers(0, 2**31), scale=s.floats(1e-3, 1e3))
def test_an_effect_has_no_units_and_no_labels(test, seed, scale):
    rng = np.random.default_rng(seed)
    more = {"sample_weight": rng.lognormal(0, 0.3, len(Y)), "clusters": GROUPS // 2}
    expected = result(test, *DATA, **more).effect
    assert expected.low <= expected.estimate <= expected.high > expected.low
    order = rng.permutation(len(Y))
    moved = rows((X / scale + 3, scale * Y - 7, -GROUPS, TIME), order)
    found = result(test, *moved, **{k: v[order] for k, v in more.items()}).effect
    if "weighted_cd" not in repr(test):
        assert figures(found) == approx(figures(expected), abs=1e-6)


@each_measured
def test_a_tolerance_agrees_with_the_interval(test):
    fitted = clone(test).fit(*arrays(150, 6, ar=0.5, slope_scale=0.5, period_scale=0.5))
    effect = fitted.test().effect
    assert fitted.test(tolerance=max(effect.high, -effect.low)).pvalue > 0.9
    if effect.low > 0:
        found = fitted.test("auto", tolerance=effect.low)
        assert found.pvalue == approx(0.025, abs=1e-3)
        assert f"{effect.name} is at most" in found.null_hypothesis
        assert found.statistic > found.critical_value(0.05)


def test_a_tolerance_bounds_a_negative_correlation_too():
    fitted = st.PortmanteauTest().fit(*arrays(500, 6, ar=-0.4))
    assert (
        fitted.test(tolerance=0.2).reject() and not fitted.test(tolerance=0.5).reject()
    )


def test_what_a_tolerance_refuses():
    with pytest.raises(st.InfeasibleTestError, match="has none"):
        st.WaldTest().fit(*DATA).test(tolerance=0.1)
    for bad in -0.1, "small", np.nan, True:
        with pytest.raises(ValueError, match="at least 0"):
            st.GroupEffectTest().fit(*DATA).test(tolerance=bad)
    with pytest.raises(ValueError, match="Write 5% as 0.05"):
        st.GroupEffectTest().fit(*DATA).test(tolerance=5)
    few = st.GroupEffectTest().fit(*arrays(6, 20)).test("bootstrap", tolerance=0.1)
    assert not few.reliable and "no bootstrap draws" in few.notes[0]


def test_an_effect_is_computed_once_and_only_on_demand(monkeypatch):
    calls, original = [], correlations.ratio_of_sums
    monkeypatch.setattr(
        correlations, "ratio_of_sums", lambda *a: calls.append(1) or original(*a)
    )
    fitted = st.GroupEffectTest().fit(*DATA)
    assert fitted.test().reject() and not calls
    assert figures(fitted.test().effect) == figures(fitted.test("auto").effect)
    assert len(calls) == 1


def test_a_pickled_result_has_its_effect_and_no_rows():
    data = arrays(2000, 6)
    found = result(st.GroupEffectTest(), *data)
    stored = pickle.dumps(found)
    assert len(stored) < data[1].nbytes / 4
    assert figures(pickle.loads(stored).effect) == figures(found.effect)


def test_every_form_shows_the_effect():
    found = result(st.GroupEffectTest(), *DATA)
    report = st.SpecTestSuite(method="asymptotic").fit(*DATA).test()
    shown = found.effect._figures
    for text in repr(found), found._repr_html_(), repr(report), report._repr_html_():
        assert f"Intraclass correlation: {shown}" in text
    columns = ["effect", "effect_low", "effect_high"]
    for row in found.to_frame().iloc[0], report.to_frame().loc["GroupEffectTest"]:
        assert row[columns].to_list() == approx(figures(found.effect))
    assert result(st.WaldTest(), *DATA).to_frame()[columns].isna().all(axis=None)
    figure = pytest.importorskip("matplotlib.figure").Figure
    assert found.plot(figure().subplots(), detail="effect").get_xlabel() == shown
    legend = found.plot(figure().subplots()).get_legend().get_texts()
    assert shown in legend[-2].get_text().replace("\n", " ")


def test_the_suite_takes_tolerances_by_name():
    data = arrays(2000, 6, effect_scale=0.25)
    suite = st.SpecTestSuite(method="asymptotic").fit(*data)
    tolerance = {"GroupEffectTest": 0.1, "ChowTest": 0.1}
    assert suite.test().rejected == ["GroupEffectTest"]
    assert suite.test(tolerance=tolerance).rejected == []
    guard = st.SpecTestSuite(tolerance=tolerance, on_reject="raise", keep_data=False)
    assert "at most 0.1" in repr(guard.fit(*data).test())
    with pytest.raises(ValueError, match="names 'GroupEffects', but"):
        suite.test(tolerance={"GroupEffects": 0.1})
    with pytest.raises(ValueError, match="dict by test name"):
        suite.test(tolerance=0.1)


def search(tolerance, **options):
    scorer = st.spec_scorer(st.GroupEffectTest(), groups="group", tolerance=tolerance)
    return GridSearchCV(
        Ridge(),
        {"alpha": [1e4, 1]},
        scoring={"r2": "r2", "spec": scorer},
        refit=st.best_passing("r2", "spec", **options),
        cv=GroupKFold(2),
    ).fit(pd.DataFrame(X, pd.Index(GROUPS, name="group")), Y, groups=GROUPS)


def test_a_search_in_which_nothing_passes():
    assert search(0.7).best_params_ == {"alpha": 1}
    with pytest.warns(UserWarning, match="No candidate passes.*best 'r2' was chosen"):
        assert search(None, otherwise="warn").best_params_ == {"alpha": 1}
    with pytest.raises(
        ValueError, match=r"(?s)otherwise='warn'.*'alpha': 1\}"
    ) as caught:
        search(0.01)
    table = pickle.loads(pickle.dumps(caught.value)).table
    assert table["score"].to_list() == approx(table["mean_test_r2"].to_list())


def test_a_classifier_gets_effects_too():
    for test in st.ParameterConstancyTest, st.FunctionalFormTest, st.HausmanTest:
        effect = result(test(LogisticRegression()), X, Y > 0, GROUPS).effect
        assert 0 <= effect.low <= effect.estimate < effect.high < 1


@pytest.mark.slow
@parametrize("name", effects.CASES)
def test_coverage(name):
    n_runs = 100
    covered = effects.cell(name, effects.CASES[name][2][1], n_runs)[2]
    assert covered >= stats.binom.ppf(0.001, n_runs, 0.94)


def test_an_overall_mean_is_no_difference_between_groups():
    noise = np.random.default_rng(0).normal(5, 1, len(Y))
    assert result(st.ChowTest(), None, noise, GROUPS).effect.high < 0.1


def test_the_dummies_of_periods_do_not_spoil_the_share_of_varying_parameters():
    frame = make_panel(2_000, 6, effect_scale=1.0, random_state=0).frame
    dummies = pd.get_dummies(frame["time"], prefix="t", drop_first=True, dtype=float)
    X, test = frame[["x0", "x1"]], st.ParameterConstancyTest()
    plain, *others = (
        test.fit(columns, frame["y"], frame["group"]).test().effect.estimate
        for columns in (X, X.join(dummies), dummies.join(X))
    )
    assert plain > 0.3
    assert others == pytest.approx([plain, plain], abs=0.01)
