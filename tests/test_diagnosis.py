"""diagnose names the cause, and its remedies run and mend it."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktests as st
from sktests import CrossFitted, diagnose
from sktests._families.variance.heteroskedasticity import BroadHeteroskedasticityTest
from sktests._workflow.advice import FAULTS as ALL_FAULTS
from sktests._workflow.diagnosis import changes
from sktests.datasets import load_wage_panel, make_panel
from tests.planted import FAULTS, LABELS, assert_same, diagnosed, panel, run_code

parametrize = pytest.mark.parametrize
WAGES = load_wage_panel().frame
# Tests of one sample use a small level, so that no false alarm depends on its seed.
STRICT = {"alpha": 0.001, "method": "asymptotic", **LABELS}


def rng():
    return np.random.default_rng(1)


def binary(*faults):
    frame = panel(*faults, n_groups=800)[1]
    return frame.assign(y=frame["y"] > 0)


def with_factor():
    formula, frame = panel(n_groups=80, n_periods=24)
    loadings, factor = rng().normal(size=80), rng().normal(size=104)[80:]
    return formula, frame.assign(y=frame["y"] + np.outer(loadings, factor).ravel())


def instrumented(strength=1.0, leak=0.0):
    frame = panel()[1]
    z0, z1, shock = rng().normal(size=(3, len(frame)))
    price = strength * (z0 + z1) + shock
    y = frame["y"] + price + shock + leak * z1
    return "y ~ x0 + x1 | group | price ~ z0 + z1", frame.assign(
        y=y, price=price, z0=z0, z1=z1
    )


def dynamic(**options):
    return make_panel(600, 8, lag_coef=0.4, random_state=0, **options).frame


def endogenous():
    frame = panel(n_groups=2_000)[1]
    shock = rng().normal(size=len(frame))
    return frame.assign(x0=frame["x0"] + shock, y=frame["y"] + 3 * shock)


def pooled_with_effects():
    return "y ~ x0 + x1", make_panel(300, 7, random_state=0).frame


def stumps(frame):
    model = HistGradientBoostingRegressor(max_iter=30, max_depth=2, random_state=0)
    return diagnose(model, frame, y="y", tests=STUMP_CHECKS, **STRICT)


def reshaped(change):
    frame = make_panel(200, 7, effect_scale=0, random_state=0).frame
    return frame.assign(y=frame["y"] + change(frame))


def neighbours():
    frame = panel(n_groups=60)[1]
    frame["x1"] = rng().normal(size=60)[frame["group"]] * 100
    return diagnose(KNeighborsRegressor(), frame, y="y", groups="group")


STUMP_CHECKS = ["period_effects", "functional_form", "instability"]
LOGIT = {"family": "logit", **STRICT}
# By fault and model: a diagnosis that finds it, and a part of the remedy's code.
CASES = {
    **{
        (fault, "linear"): (lambda f=fault: diagnose(*panel(f), **STRICT), code)
        for fault, code in {
            "period_effects": "FixedEffects(time_effects=True)",
            "functional_form": "data['x0'] ** 2",
            "feedback": "predetermined=['x0'",
            "varying_slopes": "MeanGroup()",
            "serial_correlation": "model.summary()",
            "heteroskedasticity": "model.summary()",
            "instability": "(data['time'] >= 3)",
            "correlated_effects": "FixedEffects()",
        }.items()
    },
    ("group_effects", "linear"): (
        lambda: diagnose(*pooled_with_effects(), **STRICT),
        "RandomEffects()",
    ),
    ("cross_sectional_dependence", "linear"): (
        lambda: diagnose(*with_factor(), **LABELS),
        "covariance='two-way'",
    ),
    ("period_effects", "ridge"): (
        lambda: diagnose(Ridge(), reshaped(lambda f: f["time"] % 2), y="y", **STRICT),
        "data['time 6']",
    ),
    ("correlated_effects", "logit"): (
        lambda: diagnose("y ~ x0 + x1", binary(), **LOGIT),
        "transform('mean')",
    ),
    ("period_effects", "logit"): (
        lambda: diagnose("y ~ x0 + x1", binary("period_effects"), **LOGIT),
        "data['time 1']",
    ),
    ("serial_correlation", "gmm"): (
        lambda: diagnose(st.DynamicGMM(), dynamic(ar=0.5), y="y", **STRICT),
        "DynamicGMM(lags=2)",
    ),
    ("invalid_instruments", "gmm"): (
        lambda: diagnose(
            st.DynamicGMM(lags=0, predetermined=["x0"]),
            endogenous(),
            y="y",
            tests=["invalid_instruments"],
            **STRICT,
        ),
        "endogenous=['x0']",
    ),
    ("invalid_instruments", "iv"): (
        lambda: diagnose(*instrumented(leak=0.5), **STRICT),
        "",
    ),
    ("weak_instruments", "iv"): (lambda: diagnose(*instrumented(0.02), **STRICT), ""),
    ("period_effects", "learner"): (
        lambda: stumps(reshaped(lambda f: f["time"])),
        "rank(",
    ),
    ("instability", "learner"): (
        lambda: stumps(reshaped(lambda f: 2 * f["x0"] * (f["time"] > 3))),
        "rank(",
    ),
    ("functional_form", "learner"): (
        lambda: stumps(reshaped(lambda f: 3 * f["x0"] * f["x1"])),
        "data['x0'] * data['x1']",
    ),
    ("leakage", "learner"): (neighbours, "GroupKFold(5)"),
}


@parametrize("case", CASES, ids="-".join)
def test_each_remedy_runs_and_its_code_is_what_apply_does(case):
    (fault, model), (make, code) = case, CASES[case]
    found = make()
    finding, spaces = found.findings[fault], run_code(found)
    assert found.faults == [fault] if model == "linear" else fault in found.faults
    assert code in finding.code and finding.remedy in " ".join(repr(found).split())
    assert "nan" not in repr(found).split() and len(repr(found).splitlines()) <= 45
    if not code:
        with pytest.warns(UserWarning, match=f"no remedy for {fault}"):
            assert found.apply() is found
        return
    mended, space = found.apply(), spaces[fault]
    if found.faults == [fault]:
        pd.testing.assert_frame_equal(space["data"], mended.data)
    if model in ("linear", "gmm") and found.faults == [fault]:
        np.testing.assert_allclose(space["model"].coef_, mended.estimator.coef_)
    if "mended" in space:  # the model that the code fits has the new columns
        names = set(space["data"]) - {"y", *LABELS.values()}
        assert names <= set(space["mended"].coefficients.index)
    assert fault not in mended.faults or model in ("learner", "gmm")
    assert "approximate" in repr(mended) and "approximate" not in repr(found)
    run_code(mended)


def test_the_cases_cover_every_fault_and_every_remedy():
    assert {fault for fault, _ in CASES} == set(ALL_FAULTS)
    makers = {
        (
            changes._FOR_LEARNERS if model == "learner" else changes._FOR_COEFFICIENTS
        ).get(fault)
        for fault, model in CASES
    }
    assert makers >= {
        *changes._FOR_COEFFICIENTS.values(),
        *changes._FOR_LEARNERS.values(),
    }


@parametrize("fault", FAULTS)
def test_apply_brings_the_slopes_near_the_truth(fault):
    found = diagnose(*panel(fault, n_groups=2_000, messy=True), **STRICT)
    mended = found.apply()
    assert (found.faults, mended.faults) == ([fault], []) and mended.apply() is mended
    table = mended.coefficients.loc[["x0", "x1"]]
    assert ((table["coef"] - 1).abs() < 3.3 * table["std_error"]).all()
    sides = mended.comparison.loc[["x0", "x1"]]
    assert sides["after"].equals(table["coef"].rename("after"))
    assert (sides["before"] == found.coefficients["coef"][["x0", "x1"]]).all()


def test_a_later_rejection_is_only_possible_unless_it_is_too_large_to_follow():
    found = diagnose(*panel("functional_form", n_groups=3_000), **STRICT)
    assert found.faults == ["functional_form"] and "varying_slopes" in found.possible
    assert found.findings["varying_slopes"].follows == ("functional_form",)
    formula, frame = panel("serial_correlation", n_groups=3_000)
    frame["y"] += 0.06 * frame["x0"] ** 2
    both = ["functional_form", "serial_correlation"]
    assert diagnose(formula, frame, **STRICT).faults == both
    pooled = diagnose("y ~ x0 + x1", frame, **STRICT)
    assert pooled.faults[:2] == ["functional_form", "correlated_effects"]
    both[0] = "period_effects"
    assert diagnose(*panel(*both), **STRICT).faults == both


def test_serial_correlation_explains_only_as_much_of_a_group_effect_as_it_can():
    for scale, faults in (0, []), (2, ["group_effects"]):
        frame = make_panel(500, 7, ar=0.4, effect_scale=scale, random_state=0).frame
        found = diagnose("y ~ x0 + x1", frame, **STRICT)
        assert found.faults == ["serial_correlation", *faults]


def test_the_impact_is_the_change_that_the_remedy_makes():
    found = diagnose("lwage ~ expersq + married + union | nr", WAGES, time="year")
    table = WAGES[["lwage", "expersq", "married", "union", "nr", "year"]]
    one_way, two_way = (
        st.FixedEffects(time_effects=flag).fit(table, "lwage", "nr", "year")
        for flag in (False, True)
    )
    pd.testing.assert_frame_equal(found.coefficients, one_way.summary())
    periods, serial = (
        found.findings[f] for f in ("period_effects", "serial_correlation")
    )
    assert f"from {one_way.coef_[0]:.3g} to {two_way.coef_[0]:.3g}" in periods.impact
    errors = (
        one_way.summary(covariance=c)["std_error"] for c in ("clustered", "classical")
    )
    ratios = np.divide(*errors)
    assert f"{ratios.min():.2f} to {ratios.max():.2f} times" in serial.impact
    assert (periods.biases, serial.biases) == ("coefficients", "standard errors")
    assert serial.remedy.startswith("Already allowed for: nothing to do")
    assert_same(pickle.loads(pickle.dumps(found)), found)


def test_without_time_nothing_needs_an_order():
    formula, frame = panel("serial_correlation", "period_effects")
    found = diagnose(formula, frame)
    assert set(found.findings) == {
        "functional_form",
        "varying_slopes",
        "heteroskedasticity",
    }
    assert "serial correlation (needs time)" in " ".join(repr(found).split())
    assert_same(found, diagnose(formula, frame.sample(frac=1, random_state=0)))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(some.integers(0, 10**6), some.sampled_from(FAULTS), some.floats(1e-3, 1e3))
def test_order_labels_and_units_change_nothing(seed, fault, scale):
    formula, frame = panel(fault, n_groups=60, messy=True, seed=seed)
    other = frame.assign(
        y=frame["y"] * scale + 7,
        group="g" + frame["group"].astype(str),
        time=pd.to_datetime((frame["time"] + 1990).astype(str)),
    ).sample(frac=1, random_state=seed)
    first, second = (diagnose(formula, f, **LABELS).to_frame() for f in (frame, other))
    columns = ["verdict", "statistic", "pvalue"]
    pd.testing.assert_frame_equal(first[columns], second[columns], rtol=1e-4)


def test_the_broad_test_of_the_variance_is_the_public_one_with_two_more_columns():
    frame = make_panel(100, 6, heteroskedasticity=1, missing=0.1, random_state=0).frame
    X, labels = frame[["x0", "x1"]], (frame["group"], frame["time"])
    distance = np.sqrt((((X - X.mean()) / X.std(ddof=0)) ** 2).sum(axis=1))
    wide = X.assign(distance=distance, trend=frame["time"])
    # Both fits have the same residuals, if y is already orthogonal to all four columns.
    y = frame["y"] - st.FixedEffects().fit(wide, frame["y"], *labels).predict(wide)
    broad = BroadHeteroskedasticityTest().fit(X, y, *labels).test()
    public = st.HeteroskedasticityTest().fit(wide, y, *labels).test()
    assert tuple(broad) == pytest.approx(tuple(public)) and broad.reject(1e-3)


def test_the_test_of_strength_is_that_of_the_first_stage():
    found = diagnose(*instrumented(0.05), **LABELS)
    row = found.estimator.first_stage_.iloc[0]
    expected = row["kleibergen_paap_lm"], row["kleibergen_paap_pvalue"]
    assert tuple(found.findings["weak_instruments"].result) == pytest.approx(expected)


def test_remedies_that_the_data_cannot_bear_together_are_not_all_made():
    formula, frame = panel("varying_slopes", n_groups=4_000, n_periods=5)
    frame["y"] += 0.2 * (frame["x0"] + frame["x1"]) * (frame["time"] > 2)
    found = diagnose(formula, frame, **STRICT)
    assert found.faults == ["instability", "varying_slopes"]
    assert "MeanGroup" in found.findings["varying_slopes"].code
    mended = found.apply()
    assert isinstance(mended.estimator, st.FixedEffects) and not mended.faults


def test_few_groups_get_no_clean_bill():
    firms = st.datasets.load_grunfeld().frame
    found = diagnose("invest ~ value + capital | firm", firms, time="year")
    assert found.findings["serial_correlation"].verdict == "inconclusive"
    assert "inconclusive" in repr(found).splitlines()[0] and "little power" in repr(
        found
    )


def test_a_lag_of_y_in_a_pooled_model_is_a_fault_only_beside_group_effects():
    for scale, faults in (0, []), (1, ["group_effects"]):
        frame = dynamic(effect_scale=scale)
        found = diagnose("y ~ lag(y) + x0 + x1", frame, **STRICT)
        assert found.faults[-1:] == faults
    assert found.findings["group_effects"].biases == "coefficients"
    row = found.apply().coefficients.loc["lag(y)"]
    assert abs(row["coef"] - 0.4) < 3.3 * row["std_error"] and run_code(found)


@parametrize(
    "model",
    [CrossFitted(Ridge()), GridSearchCV(Ridge(), {"alpha": [1]}, cv=GroupKFold(2))],
)
def test_the_code_passes_groups_to_a_model_that_needs_them(model):
    frame = pooled_with_effects()[1]
    found = diagnose(model, frame, y="y", tests=["group_effects"], **LABELS)
    scores = run_code(found)["group_effects"]["test"].test().details["scores"]
    assert "GroupKFold(5)" in list(scores["splitter"])


def test_the_code_runs_with_instruments_dates_weights_and_arrays():
    formula, frame = instrumented()
    frame["y"] += frame["time"] % 2
    space = run_code(diagnose(formula, frame, **STRICT))["period_effects"]
    assert list(space["model"].first_stage_.index) == ["price"]

    frame = binary("period_effects").assign(w=lambda f: 1 + f["group"] % 2)
    frame["time"] = pd.to_datetime((frame["time"] + 1990).astype(str))
    found = diagnose(
        "y ~ x0 + x1", frame, weights="w", tests=["period_effects"], **LOGIT
    )
    table = run_code(found)["period_effects"]["mended"].coefficients
    pd.testing.assert_frame_equal(table, found.apply().coefficients)

    frame, model = (
        pooled_with_effects()[1],
        make_pipeline(StandardScaler(), Lasso(0.01)),
    )
    X, y, groups = (frame[c].to_numpy() for c in (["x0", "x1"], "y", "group"))
    found = diagnose(model, X, y=y, groups=groups, tests=["group_effects"])
    np.testing.assert_array_equal(run_code(found)["group_effects"]["X"], X)


def test_chosen_tests():
    formula, frame = panel("serial_correlation")
    for tests in [st.WooldridgeTest()], {"serial_correlation": st.WooldridgeTest()}:
        found = diagnose(formula, frame, time="time", tests=tests)
        assert list(found.findings) == found.faults == ["serial_correlation"]
        assert "Wooldridge" in found.findings["serial_correlation"].result.name
    with pytest.raises(ValueError, match="names of faults"):
        diagnose(formula, frame, tests=[st.WaldTest()])
    with pytest.raises(st.InfeasibleTestError, match="feedback: Needs time"):
        diagnose(formula, frame, tests=["feedback"])
    with pytest.warns(UserWarning, match="n_resamples=19"):
        diagnose(formula, frame, method=st.Bootstrap(n_resamples=19))


@parametrize(
    "model",
    [LogisticRegression(), HistGradientBoostingRegressor(max_iter=5, random_state=0)],
)
def test_other_models_are_not_told_to_use_fixed_effects(model):
    frame = reshaped(lambda f: 3 * (f["time"] % 2) - 1.5).eval("y = y > 0")
    found = diagnose(model, frame, y="y", **LABELS)
    advice = st.SpecTestSuite(model).fit(frame, "y", "group", "time").test().advice
    texts = [*advice.values(), *(f.remedy + f.code for f in found.findings.values())]
    assert found.faults and not re.search("FixedEffects|time_effects", " ".join(texts))
    assert found.findings["period_effects"].remedy.startswith(
        advice["CrossSectionalCorrelationTest"]
    )


def test_a_model_with_period_effects_is_not_told_to_add_them():
    frame, model = with_factor()[1], st.FixedEffects(time_effects=True)
    found = diagnose(model, frame, y="y", **LABELS)
    tests = [st.PortmanteauTest(max_lag=2), st.PesaranCDTest(kind="weighted_cd")]
    report = st.SpecTestSuite(model, tests).fit(frame, "y", "group", "time").test()
    texts = [*report.advice.values(), *(f.remedy for f in found.findings.values())]
    assert found.faults and "period effects" not in " ".join(texts)


@pytest.mark.slow
def test_a_clean_panel_rarely_has_a_fault():
    # At a true 5%, more than 12 of 100 has a chance of 0.15%.
    runs = (diagnosed(n_groups=60, n_periods=5, seed=seed) for seed in range(100))
    assert sum(bool(found.faults) for found in runs) <= 12


def test_group_means_leave_age_its_slope_beside_period_dummies():
    """Age rises with the period in every group, so it has no slope within groups."""
    rng = np.random.default_rng(0)
    group, time = np.indices((3000, 5)).reshape(2, -1)
    stays, age = rng.random(3000)[group] < 0.5, rng.normal(0, 5, 3000)[group] + time
    index = 0.1 * age + 0.5 * (time == 1) + stays - 0.5
    frame = pd.DataFrame({"group": group, "time": time, "age": age})
    frame["y"] = 1 * (index > rng.logistic(size=len(time)))
    found = diagnose("y ~ age", frame[stays | (time < 3)], **LOGIT)
    while found.faults and (mended := found.apply()) is not found:
        found = mended
    table = found.coefficients
    assert "mean of time 1" in table.index and "mean of age" not in table.index
    assert table.loc["age", "coef"] == pytest.approx(0.1, abs=0.02)


def test_an_added_product_keeps_the_slopes_near_the_data():
    frame = make_panel(300, 7, effect_scale=0, random_state=0).frame
    frame["y"] += 0.5 * frame["x0"] * frame["x1"]
    found = diagnose("y ~ x0 + x1", frame.assign(x1=frame["x1"] + 100), **STRICT)
    scope = {"found": found}
    exec(found.findings["functional_form"].code, scope)
    for table in found.apply().coefficients, scope["model"].summary():
        slopes = table["coef"][["x0", "x1", "x0*(x1 - 100)"]]
        assert slopes.tolist() == pytest.approx([1, 1, 0.5], abs=0.1)
    assert any("where the other factor is zero" in n for n in found.apply().notes)


def test_correlated_effects_that_may_follow_still_show_their_impact():
    frame = binary()
    frame["y"] = frame["y"].mask((frame["time"] == 0) & (frame["group"] % 2 == 0), 0)
    found = diagnose("y ~ x0 + x1", frame, **LOGIT)
    assert "correlated_effects" in found.possible
    assert found.findings["correlated_effects"].impact in found.notes[0]


def test_a_check_that_gaps_leave_few_rows_says_so():
    formula, frame = panel()
    waves = frame["time"].map(dict(enumerate([0, 1, 2, 4, 7, 10, 14])))
    (note,) = diagnose(formula, frame.assign(time=waves), **STRICT).notes
    assert re.search("Gaps in time .* feedback .* ordered categorical", note)
    ordered = frame.assign(time=pd.Categorical(waves, ordered=True))
    assert "Gaps" not in " ".join(diagnose(formula, ordered, **STRICT).notes)


def test_a_rate_with_its_exposure_as_weights_is_a_count_with_an_offset():
    api = pytest.importorskip("statsmodels.formula.api")
    frame = make_panel(200, 4, random_state=0).frame
    frame["days"] = rng().integers(1, 30, len(frame))
    frame["claims"] = rng().poisson(frame["days"] * np.exp(0.3 * frame["x0"] - 2))
    ours = diagnose(
        "I(claims / days) ~ x0", frame, weights="days", family="poisson", **STRICT
    )
    theirs = api.poisson("claims ~ x0", frame, exposure=frame["days"]).fit(disp=0)
    assert ours.coefficients["coef"].tolist() == pytest.approx(list(theirs.params))
