"""Agreement with R's plm on the unbalanced UK employment data (see plm/values.R)."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sktests as st
from tests.cases import result

PLM = json.loads((Path(__file__).parent / "plm" / "values.json").read_text())


@pytest.mark.parametrize(
    ("key", "estimator", "n_parameters"),
    [
        ("within", st.FixedEffects(), 3),
        ("twoway", st.FixedEffects(time_effects=True), 11),
        ("fd", st.FirstDifference(), 3),
        ("random", st.RandomEffects(), 3),
    ],
)
def test_static_estimators(employment, key, estimator, n_parameters):
    table = estimator.fit(*employment).summary()
    factor = np.sqrt(140 / 139 * 1030 / (1031 - n_parameters))  # plm applies none
    assert_allclose(table["coef"], PLM[f"{key}_coef"], rtol=1e-9)
    assert_allclose(table["std_error"] / factor, PLM[f"{key}_se"], rtol=1e-9)


def test_variance_components(employment):
    model = st.RandomEffects().fit(*employment)
    assert_allclose(model.effect_variance_, PLM["random_effect_variance"], rtol=1e-9)
    errors = model.summary(covariance="classical")["std_error"]
    assert_allclose(errors, PLM["random_classical_se"], rtol=1e-9)


@pytest.mark.parametrize(
    ("key", "effects"), [("within", "within"), ("fd", "difference"), ("pooled", None)]
)
def test_instrumental_variables(firms, employment, key, effects):
    model = st.InstrumentalVariables(["wage"], effects=effects)
    with pytest.warns(UserWarning, match="instruments for 'wage' are weak"):
        table = model.fit(*employment, instruments=firms[0]["output"]).summary()
    assert_allclose(table["coef"], PLM[f"iv_{key}_coef"], rtol=1e-8)
    assert_allclose(table["std_error"], PLM[f"iv_{key}_se"], rtol=1e-8)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("collapsed", {"collapse": True}),
        ("onestep", {"instrument_lags": (2, 3), "steps": 1}),
        ("endogenous", {"endogenous": ["wage"]}),
    ],
)
def test_gmm(employment, key, options):
    test = st.OveridentificationTest(st.DynamicGMM(**options)).fit(*employment)
    table = test.estimator_.summary()
    assert_allclose(table["coef"], PLM[f"gmm_{key}_coef"], rtol=1e-7)
    assert_allclose(table["std_error"], PLM[f"gmm_{key}_se"], rtol=1e-7)
    assert test.test().df == PLM[f"gmm_{key}_hansen_df"]
    if key != "onestep":  # there plm evaluates it at the one-step estimate
        assert_allclose(test.test().statistic, PLM[f"gmm_{key}_hansen_statistic"])


@pytest.mark.parametrize(
    ("key", "test"),
    [
        ("honda_time", st.CrossSectionalCorrelationTest(regime="large_t")),
        ("honda_individual", st.GroupEffectTest(regime="large_n")),
        ("pcd_cd", st.PesaranCDTest()),
        ("pcd_lm", st.PesaranCDTest(kind="lm")),
        ("pcd_sclm", st.PesaranCDTest(kind="scaled_lm")),
        ("pcd_bcsclm", st.PesaranCDTest(kind="bias_corrected_lm")),
        ("pcd_by_group", st.PesaranCDTest(st.MeanGroup())),
        ("hausman", st.HausmanTest(robust=False)),
        ("chow_pooled", st.ChowTest()),
        ("chow_within", st.ChowTest(st.FixedEffects())),
    ],
)
def test_statistics(employment, key, test):
    found = result(test, *employment)
    assert_allclose(found.statistic, PLM[f"{key}_statistic"], rtol=1e-8)
    if f"{key}_df" in PLM:
        assert_allclose(found.df, PLM[f"{key}_df"])


def test_mean_correlation(employment):
    pairs = result(st.PesaranCDTest(), *employment).details["pairs"]
    assert_allclose(pairs["mean_correlation"], PLM["pcd_rho_statistic"])


def test_mean_group(employment):
    table = st.MeanGroup().fit(*employment).summary()
    assert_allclose(table["coef"], PLM["mean_group_coef"], rtol=1e-9)
    assert_allclose(table["std_error"], PLM["mean_group_se"], rtol=1e-9)


def test_the_classical_wald_statistic(employment):
    found = result(st.WaldTest(covariance="classical"), *employment)
    assert_allclose(found.statistic, PLM["wald_statistic"], rtol=1e-9)
