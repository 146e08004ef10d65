"""Other libraries' fitted results give the diagnosis of the same model's formula."""

import subprocess
import sys

import numpy as np
import pytest

import sktests as st
from sktests import diagnose
from tests.planted import LABELS, assert_same, panel

sm = pytest.importorskip("statsmodels.api")
smf = pytest.importorskip("statsmodels.formula.api")
lm = pytest.importorskip("linearmodels")
pf = pytest.importorskip("pyfixest")
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning",
    "ignore:::(statsmodels|linearmodels|pyfixest)",
)
parametrize = pytest.mark.parametrize


def make_frame():
    frame = panel("period_effects", "serial_correlation", n_groups=80)[1]
    rng, count = np.random.default_rng(0), len(frame)
    frame = frame.assign(
        w=rng.uniform(1, 2, count),
        region=frame["group"] // 2,
        kind=rng.integers(4, size=count),
        z=frame["x1"] + rng.normal(size=count),
        high=1 * (frame["y"] > 0),
        count=rng.poisson(np.exp(frame["x0"] / 2)),
    )
    frame.loc[[5, 77], "x0"] = np.nan
    return frame.sample(frac=1, random_state=0).rename(index=lambda row: row + 1_000)


DF = make_frame()
FULL, PANEL = DF.dropna(), DF.set_index(["group", "time"]).sort_index()
WITHIN, POOLED = "y ~ x0 + x1 | group", "y ~ x0 + x1"
WEIGHTED = {"weights": "w", "clusters": "region"}
BY_REGION = {"cov_type": "cluster", "cov_kwds": {"groups": FULL["region"]}}


def panel_fit(kind, terms="", weights=None, **covariance):
    formula = f"y ~ 1 + x0 + x1 {terms}"
    return kind.from_formula(formula, PANEL, weights=weights).fit(**covariance)


def glm(outcome, family, **options):
    return smf.glm(f"{outcome} ~ x0 + x1", DF, family=family, **options).fit()


# A formula and its options, and the fits of the same model.
SAME = [
    (
        (WITHIN, {}),
        lambda: smf.ols("y ~ x0 + x1 + C(group)", DF).fit(),
        lambda: panel_fit(lm.PanelOLS, "+ EntityEffects"),
        lambda: pf.feols(WITHIN, DF),
    ),
    (
        (WITHIN + " + time", WEIGHTED),
        lambda: smf.wls("y ~ x0 + x1 + C(group) + C(time)", DF, weights=DF["w"]).fit(
            **BY_REGION
        ),
        lambda: panel_fit(
            lm.PanelOLS,
            "+ EntityEffects + TimeEffects",
            PANEL["w"],
            cov_type="clustered",
            clusters=PANEL["region"],
        ),
        lambda: pf.feols(WITHIN + " + time", DF, weights="w", vcov={"CRV1": "region"}),
    ),
    (
        (WITHIN + " + kind", {}),
        lambda: lm.PanelOLS(
            PANEL["y"],
            PANEL[["x0", "x1"]],
            entity_effects=True,
            other_effects=PANEL["kind"],
        ).fit(),
        lambda: pf.feols(WITHIN + " + kind", DF),
    ),
    (
        (POOLED, {}),
        lambda: smf.ols(POOLED, DF).fit(),
        lambda: sm.OLS(
            DF["y"], sm.add_constant(DF[["x0", "x1"]]), missing="drop"
        ).fit(),
        lambda: glm("y", sm.families.Gaussian()),
        lambda: panel_fit(lm.PooledOLS),
        lambda: pf.feols(POOLED, DF),
    ),
    (
        ("high ~ x0 + x1", {"family": "logit"}),
        lambda: smf.logit("high ~ x0 + x1", DF).fit(disp=0),
        lambda: glm("high", sm.families.Binomial()),
        lambda: pf.feglm("high ~ x0 + x1", DF, family="logit"),
    ),
    (
        ("high ~ x0 + x1", {"family": "probit"}),
        lambda: smf.probit("high ~ x0 + x1", DF).fit(disp=0),
        lambda: glm("high", sm.families.Binomial(sm.families.links.Probit())),
        lambda: pf.feglm("high ~ x0 + x1", DF, family="probit"),
    ),
    (
        ("count ~ x0 + x1", {"family": "poisson"}),
        lambda: smf.poisson("count ~ x0 + x1", DF).fit(disp=0),
        lambda: glm("count", sm.families.Poisson()),
        lambda: pf.fepois("count ~ x0 + x1", DF),
    ),
    (
        ("I(count / w) ~ x0 + x1", {"family": "poisson", "weights": "w"}),
        lambda: glm("count", sm.families.Poisson(), exposure=DF["w"]),
    ),
    (
        ("y ~ x0 | x1 ~ z", {}),
        lambda: lm.IV2SLS.from_formula("y ~ 1 + x0 + [x1 ~ z]", DF).fit(),
        lambda: pf.feols("y ~ x0 | x1 ~ z", DF),
    ),
    (("y ~ x0 | group | x1 ~ z", {}), lambda: pf.feols("y ~ x0 | group | x1 ~ z", DF)),
]


@parametrize(
    ("formula", "options", "fit"),
    [(*model, fit) for model, *fits in SAME for fit in fits],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_result_has_the_diagnosis_of_its_formula(formula, options, fit):
    result = fit()
    data = None if "Panel" in type(result).__name__ else DF
    found = diagnose(result, data, **LABELS)
    assert_same(found, diagnose(formula, DF, **LABELS, **options), rtol=1e-4)
    assert found.n_dropped == 2


def test_a_result_brings_its_labels():
    expected = diagnose(WITHIN, DF, time="time")
    assert_same(diagnose(panel_fit(lm.PanelOLS, "+ EntityEffects")), expected)
    assert_same(diagnose(pf.feols(WITHIN, DF), time="time"), expected)
    result = smf.ols(POOLED, FULL).fit(
        cov_type="cluster", cov_kwds={"groups": FULL["group"]}
    )
    for time in "time", FULL["time"].to_numpy(), DF["time"].sort_index():
        assert_same(diagnose(result, time=time), diagnose(POOLED, DF, **LABELS))


def test_random_effects_and_differences():
    frame = DF[["y", "x0", "x1", "group", "time"]]
    differences = lm.FirstDifferenceOLS(PANEL["y"], PANEL[["x0", "x1"]])
    for result, estimator in [
        (panel_fit(lm.RandomEffects), st.RandomEffects()),
        (
            differences.fit(cov_type="clustered", cluster_entity=True),
            st.FirstDifference(),
        ),
    ]:
        assert_same(diagnose(result), diagnose(estimator, frame, y="y", **LABELS))


def test_the_remedy_knows_which_errors_the_fit_had():
    def remedy(vcov):
        found = diagnose(pf.feols(WITHIN, DF, vcov=vcov), time="time")
        return found.findings["serial_correlation"].remedy

    assert remedy("iid").startswith("Cluster the standard errors")
    assert remedy({"CRV1": "group"}).startswith("Already allowed for")


def test_two_way_clusters_are_kept():
    result = pf.feols(WITHIN, DF, vcov={"CRV1": "group+time"})
    table = diagnose(result, time="time").coefficients
    np.testing.assert_allclose(table["std_error"], result.se(), rtol=0.01)
    named = diagnose(WITHIN, DF, time="time", clusters=["group", "time"])
    np.testing.assert_allclose(named.coefficients, table)


def test_collinear_columns_agree_in_what_they_fit():
    result = smf.ols("y ~ x0 + x1 + I(x0 + x1)", DF).fit()
    assert list(diagnose(result, **LABELS).coefficients.index) == [
        "intercept",
        "x0",
        "x1",
    ]


def tampered():
    result = smf.ols(POOLED, DF).fit()
    result._results.params[1] += 0.01
    return result


@parametrize(
    ("fit", "message"),
    [
        (lambda: smf.ols(POOLED, DF), "OLS, which is not fitted"),
        (lambda: smf.rlm(POOLED, DF).fit(), "statsmodels' RLM"),
        (lambda: smf.gee(POOLED, "group", FULL).fit(), "statsmodels' GEE"),
        (lambda: smf.mixedlm(POOLED, FULL, groups="group").fit(), "MixedLM"),
        (lambda: smf.ols(POOLED, DF).fit_regularized(alpha=0.1), "penalised"),
        (lambda: glm("count", sm.families.NegativeBinomial()), "NegativeBinomial"),
        (lambda: glm("y", sm.families.Gaussian(), offset=DF["w"]), "offset"),
        (tampered, "gives 'x0' the slope"),
        (lambda: panel_fit(lm.BetweenOLS), "BetweenOLS"),
        (lambda: lm.IVLIML.from_formula("y ~ 1 + [x1 ~ z]", FULL).fit(), "IVLIML"),
        (lambda: pf.feols(WITHIN, DF, vcov={"CRV1": "time"}), "period alone"),
        (lambda: pf.feols(WITHIN, DF, lean=True), "without its data"),
        (lambda: pf.feols("y + z ~ x0", DF), "FixestMulti"),
        (lambda: pf.fepois("count ~ x0 | group", DF), "effect for each group"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_translated_is_refused_by_name(fit, message):
    with pytest.raises(ValueError, match=f"cannot translate.*{message}"):
        diagnose(fit(), **LABELS)


def test_rows_are_matched_by_their_index_and_checked_by_their_values():
    frame, formula = FULL.reset_index(drop=True), "np.log(w) ~ x0 + x1"
    expected, result = diagnose(formula, frame, **LABELS), smf.ols(formula, frame).fit()
    frame = result.model.data.frame = frame.sort_values("x0")  # as if sorted in place
    assert_same(diagnose(result, **LABELS), expected)
    unnamed = sm.OLS(result.model.endog, result.model.exog).fit()
    with pytest.raises(ValueError, match="'w' of the data is in another order"):
        diagnose(unnamed, frame, **LABELS)
    with pytest.raises(ValueError, match="data has 100 rows"):
        diagnose(result, frame.head(100), **LABELS)
    assert not diagnose(unnamed, FULL, **LABELS).notes
    assert "unchecked" in diagnose(unnamed, FULL[["group", "time"]], **LABELS).notes[0]


def test_an_event_study_and_effects_that_are_not_the_groups():
    for formula in "y ~ i(time, x0, ref=0) | group + time", "y ~ x0 | kind + time":
        result = pf.feols(formula, DF, vcov={"CRV1": "group"})
        table = diagnose(result, **LABELS).coefficients
        np.testing.assert_allclose(
            table["coef"][result.coef().index], result.coef(), 1e-4
        )


def test_none_of_the_three_is_imported():
    others = "{'statsmodels', 'linearmodels', 'pyfixest', 'formulaic'}"
    code = f"import sys, sktests; print({others} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
