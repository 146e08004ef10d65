"""diagnose takes formulas, frames and estimators as people have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sktests as st
from sktests import diagnose
from tests.planted import LABELS, assert_same, panel, run_code

parametrize = pytest.mark.parametrize
FORMULA, FRAME = panel("serial_correlation", n_groups=80)
FRAME["y"] += FRAME["time"] % 2
RNG = np.random.default_rng(0)
RICH = FRAME.assign(
    kind=RNG.choice(["a", "b", "c"], len(FRAME)),
    size=RNG.uniform(1, 2, len(FRAME)),
    region=FRAME["group"] // 2,
)
FOUND = diagnose(FORMULA, FRAME, time="time")
ONE = {"tests": ["functional_form"], "method": "asymptotic"}


def slopes(formula, frame=RICH, **options):
    return diagnose(formula, frame, time="time", **ONE, **options).coefficients


@parametrize(
    "make",
    [
        lambda: diagnose("y ~ x0 + x1 | group", FRAME.set_index(["group", "time"])),
        lambda: diagnose("y ~ x0 + x1 | group", FRAME.set_index(["time", "group"])),
        lambda: diagnose("y ~ x0 + x1 + C(group)", FRAME, **LABELS),
        lambda: diagnose(
            "y ~ I(x0) + x1 | group", pl.from_dict(FRAME.to_dict("list")), time="time"
        ),
        lambda: diagnose(FORMULA, FRAME.convert_dtypes(), time="time"),
        lambda: diagnose(st.FixedEffects(), FRAME, y="y", **LABELS),
        lambda: diagnose(st.FixedEffects(), FRAME.set_index(["group", "time"]), y="y"),
        lambda: diagnose(
            st.FixedEffects(),
            FRAME[["x0", "x1"]].to_numpy(),
            y=FRAME["y"].to_numpy(),
            groups=FRAME["group"].to_numpy(),
            time=FRAME["time"].to_numpy(),
        ),
        lambda: diagnose(
            st.FixedEffects().fit(FRAME[["x0", "x1"]], FRAME["y"], FRAME["group"]),
            RICH,
            y="y",
            **LABELS,
        ),
        lambda: diagnose(
            LinearRegression(),
            FRAME.assign(firm=FRAME["group"].astype("category")),
            y="y",
            **LABELS,
        ),
    ],
)
def test_the_same_model_in_any_form(make):
    assert_same(make(), FOUND)


@parametrize(
    ("family", "estimator"),
    [
        (None, LinearRegression()),
        ("logit", LogisticRegression()),
        ("probit", st.Probit()),
        ("poisson", PoissonRegressor()),
    ],
)
def test_a_family_is_its_estimator(family, estimator):
    frame = FRAME.assign(y=1 * (FRAME["y"] > 0))
    found = diagnose("y ~ x0 + x1", frame, family=family, **LABELS)
    assert_same(found, diagnose(estimator, frame, y="y", **LABELS), rtol=1e-4)
    assert run_code(found) and found.apply().coefficients is not None


def test_terms_effects_weights_and_clusters():
    def halved(x):
        return x / 2

    found = diagnose(
        "y ~ halved(x0) * log(size) + kind | group + region^time",
        RICH,
        time="time",
        weights="size",
        clusters="region",
        **ONE,
    )
    X = pd.DataFrame({"a": RICH["x0"] / 2, "b": np.log(RICH["size"])})
    X = X.assign(c=RICH["kind"] == "b", d=RICH["kind"] == "c", e=X["a"] * X["b"])
    expected = st.FixedEffects(absorb=[("region", "time")]).fit(
        X.join(RICH[["region", "time", "y", "group", "size"]]),
        "y",
        "group",
        "time",
        clusters=RICH["region"],
        sample_weight="size",
    )
    np.testing.assert_allclose(found.coefficients, expected.summary(), rtol=1e-6)


def test_text_in_an_estimator_is_encoded_as_in_a_formula_or_a_pipeline():
    frame, formula = RICH.drop(columns=["size", "region"]), "y ~ x0 + x1 + kind | group"
    encoder = make_column_transformer(
        ("passthrough", ["x0", "x1"]), (OneHotEncoder(drop="first"), ["kind"])
    )
    for model in st.FixedEffects(), make_pipeline(encoder, st.FixedEffects()):
        found = diagnose(model, frame, y="y", **LABELS)
        assert_same(found, diagnose(formula, frame, time="time"))
        assert "period_effects" in run_code(found)


def test_missing_rows_are_dropped_and_counted_and_the_input_is_left_alone():
    frame = RICH.astype({"time": float, "kind": object})
    for row, name in enumerate(["y", "x0", "kind", "time", "size", "region"]):
        frame.loc[10 * row, name] = np.nan
    frame.loc[99, "size"] = 0.0
    before, formula = frame.copy(), "y ~ center(x0) + kind | group"
    found = diagnose(formula, frame, time="time", weights="size")
    complete = frame.drop(index=[0, 10, 20, 30, 40, 99])
    assert found.n_dropped == 5 and "5 were dropped" in repr(found)
    assert_same(found, diagnose(formula, complete, time="time", weights="size"))
    pd.testing.assert_frame_equal(frame, before)
    data = found.data
    data.iloc[:, 0] = 0.0
    assert found.data.iloc[:, 0].any()


def test_models_that_take_missing_values_keep_them():
    frame = FRAME.assign(x0=FRAME["x0"].where(FRAME.index % 9 > 0))
    for model in (
        HistGradientBoostingRegressor(max_iter=3),
        make_pipeline(SimpleImputer(), LinearRegression()),
    ):
        assert diagnose(model, frame, y="y", **LABELS, **ONE).n_dropped == 0


def test_a_lost_period_stays_a_gap():
    """Without every other year, the rest would look like a biennial panel."""
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["time"] % 2 == 0))
    assert (
        "serial_correlation" in diagnose(FORMULA, frame.dropna(), time="time").findings
    )
    assert "adjacent" in diagnose(FORMULA, frame, time="time").unchecked["feedback"]


def test_lags_go_by_group_and_calendar():
    frame = FRAME.drop(index=[3, 17]).sample(frac=1, random_state=0)
    frame.loc[30, "y"] = np.nan  # whose x0 still serves the next period
    x0 = frame.set_index(["group", "time"])["x0"]

    def shifted(periods):
        keys = zip(frame["group"], frame["time"] - periods, strict=True)
        return x0.reindex(list(keys)).to_numpy()

    by_hand = frame.assign(a=shifted(2), b=shifted(-1), c=frame["x0"] - shifted(1))
    np.testing.assert_allclose(
        slopes("y ~ lag(x0, 2) + lead(x0) + diff(x0) | group", frame),
        slopes("y ~ a + b + c | group", by_hand),
    )


def test_a_lagged_outcome_is_feedback_and_gets_instruments():
    frame = st.datasets.make_panel(1_000, 7, lag_coef=0.5, random_state=0).frame
    found = diagnose("y ~ lag(y) + x0 + x1 | group", frame, time="time", alpha=0.001)
    before, _, after, error = found.apply().comparison.loc["lag(y)"]
    assert (
        found.faults[0] == "feedback" and abs(after - 0.5) < 3.3 * error < 0.5 - before
    )


@parametrize(
    ("make", "note"),
    [
        (
            lambda: diagnose(
                "y ~ lag(x0) + x1 | group",
                FRAME.assign(x1=FRAME["x1"].drop(3)),
                time="time",
            ),
            "missing in 'x1' (1 row); and in a lag or a term (80 rows).",
        ),
        (lambda: diagnose("y ~ x0 | time + group", FRAME), "pass time='time'"),
        (
            lambda: diagnose(FORMULA, pd.concat([FRAME, FRAME[:1]]), time="time"),
            "several rows in one period",
        ),
        (lambda: diagnose(RidgeCV(), FRAME, y="y", **LABELS), "without its penalty"),
    ],
)
def test_the_first_note_says_what_may_surprise(make, note):
    assert note in make().notes[0]


@parametrize("name", ["lightgbm.LGBMRegressor", "xgboost.XGBRegressor", None])
def test_text_is_encoded_for_any_model_that_cannot(name):
    model = make_pipeline(StandardScaler(), Lasso(0.01))
    if name:
        module, _, kind = name.partition(".")
        model = getattr(pytest.importorskip(module), kind)(n_estimators=2, n_jobs=1)
    assert {"kind_1", "kind_2"} < set(
        diagnose(model, RICH, y="y", **LABELS, **ONE).data
    )


def test_a_label_can_be_a_regressor_too():
    found = diagnose("y ~ x0 + time | group", FRAME, time="time")
    assert list(found.coefficients.index) == ["x0", "time"]
    with pytest.warns(UserWarning, match="Dropped 'time'"):
        run_code(found)
    assert "absorbs 'time'" in found.findings["period_effects"].impact


@parametrize(
    ("model", "options", "message"),
    [
        ("y ~ x0**2 | group", {}, "no power.*I.x .. 2"),
        ("y ~ . | group", {}, "List the columns"),
        ("y ~ lag(C(kind)) | group", {}, "lose its categories"),
        ("log(time) ~ x0 | group", {}, "infinite in 80 rows.*log of zero"),
        (Ridge().fit(np.eye(2), [0, 1]), {"y": "y", **LABELS}, "fitted to 2 columns"),
        ("y ~ x0", {}, "needs the groups"),
        ("y x0", {}, "not of the form"),
        ("y ~ x0 | group | time | kind", {}, "not of the form"),
        ("y ~ x0 + (1 | group)", {}, "mixed model.*RandomEffects"),
        ("y ~ nothing | group", {}, "nothing.*columns of data"),
        ("y ~ x0 | firm", {}, "effect 'firm' is no column"),
        ("y + x1 ~ x0 | group", {}, "2 columns"),
        ("y ~ lag(x0) | group", {}, "Pass time"),
        ("y ~ x0 | group", {"y": "y"}, "own outcome"),
        ("y ~ x0 | group", {"family": "tobit"}, "family='tobit'"),
        ("I(y > 0) ~ x0 | group", {"family": "logit"}, "effect for each group.*means"),
        ("y ~ x0 | group", {"time": [1, 2]}, "time has 2 rows"),
        ("y ~ spoiled | group", {}, "numeric but for 1 row.*'n/a'"),
        ("y ~ empty | group", {}, "None of the 560 rows.*'empty'"),
        (st.FixedEffects(), {"groups": "group"}, "needs the outcome"),
        (st.FixedEffects(), {"y": "y", "family": "logit"}, "family is for formulas"),
        (st.InstrumentalVariables(["x0"]), {"y": "y"}, "instruments in a formula"),
        (RICH, {}, "formula.*first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(model, options, message):
    spoiled = RICH["size"].astype(str).where(RICH.index > 0, "n/a")
    with pytest.raises(ValueError, match=message):
        diagnose(model, RICH.assign(spoiled=spoiled, empty=np.nan), **options)
