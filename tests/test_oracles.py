"""Agreement with the slow second implementations, on shuffled data with gaps."""

import numpy as np
import pytest
from pytest import approx
from sklearn import linear_model as lm

import sktests as st
from tests.cases import arrays, result, rows, statistic
from tests.oracles import classical, constancy, cross_section, gmm, three_stage
from tests.oracles.portmanteau import portmanteau

parametrize = pytest.mark.parametrize


def ragged(n_groups=90, n_periods=7, **options):
    """Missing rows, a period missing for all, and groups of one row."""
    data = arrays(n_groups, n_periods, missing=0.2, effect_loading=0.5, **options)
    _, _, groups, time = data
    keep = np.flatnonzero((time != 5) & ((groups > 4) | (time == 2)))
    return rows(data, np.random.default_rng(0).permutation(keep))


@parametrize(
    "options",
    [
        {},
        {"moments": "differences"},
        {"max_lag": 2},
        {"collapse": True},
        {"moments": "differences", "max_lag": 3, "collapse": True},
        {"center": True},
    ],
)
@parametrize(
    ("estimator", "model"),
    [
        (st.FixedEffects(), {}),
        (st.FixedEffects(time_effects=True), {"time_effects": True}),
        (st.FirstDifference(), {"model": "difference"}),
        (lm.LinearRegression(), {"model": "pooled"}),
    ],
)
def test_portmanteau(estimator, model, options):
    data = ragged(ar=0.3)
    if "center" in options:  # the two centre a lone row's influence differently
        data = rows(data, np.bincount(data[2])[data[2]] > 1)
    found = result(st.PortmanteauTest(estimator, **options), *data)
    assert (found.statistic, found.df) == approx(portmanteau(*data, **model, **options))


def test_portmanteau_of_known_errors():
    data = (None, *ragged()[1:])
    assert statistic(st.PortmanteauTest(), *data) == approx(portmanteau(*data)[0])


@parametrize(
    ("options", "theirs"),
    [
        ({}, {}),
        ({"weighting": "total"}, {"weighting": "total"}),
        ({"features": ["x1", "intercept"]}, {"components": [2, 0]}),
        (
            {"features": [1, "intercept"], "weighting": [[2, 1], [1, 3]]},
            {"components": [2, 0], "weighting": np.array([[2.0, 1], [1, 3]])},
        ),
    ],
)
@parametrize(
    ("estimator", "fit", "outcome"),
    [
        (None, constancy.least_squares, lambda y: y),
        (lm.LogisticRegression(), constancy.logit, lambda y: 1 * (y > 0)),
        (st.Probit(), constancy.probit, lambda y: 1 * (y > 0)),
        (lm.PoissonRegressor(), constancy.poisson, lambda y: np.round(np.exp(y / 4))),
    ],
)
def test_constancy(estimator, fit, outcome, options, theirs):
    X, y, groups, _ = ragged()
    X, y = X + 1, outcome(y)
    found = statistic(st.ParameterConstancyTest(estimator, **options), X, y, groups)
    assert found == approx(constancy.constancy(*fit(X, y), groups, **theirs), rel=1e-5)


def test_constancy_of_a_multinomial_logit_with_any_labels():
    X, y, groups, _ = ragged()
    codes = np.digitize(y, [-1, 1])
    labels = np.array(["low", "mid", "high"])[codes]
    found = statistic(
        st.ParameterConstancyTest(lm.LogisticRegression()), X, labels, groups
    )
    expected = constancy.constancy(*constancy.multinomial_logit(X, codes), groups)
    assert found == approx(expected, rel=1e-5)


def test_constancy_details_are_the_tests_of_single_scores():
    data = ragged(slope_scale=0.5)
    for estimator in None, st.FixedEffects():
        details = result(st.ParameterConstancyTest(estimator), *data).details
        for name, value in details["parameters"]["statistic"].items():
            alone = st.ParameterConstancyTest(estimator, features=[name])
            assert value == approx(statistic(alone, *data))


def test_constancy_with_fixed_effects():
    data = ragged(slope_scale=0.3)[:3]
    found = statistic(st.ParameterConstancyTest(st.FixedEffects()), *data)
    assert found == approx(constancy.fixed_effects_constancy(*data))


@parametrize("differenced", [False, True])
@parametrize("structure", ["white_noise", "ma", "ar"])
def test_covariance_structures_and_gls(differenced, structure):
    data = arrays(200, lag_coef=0.4, ar=0.2, distribution="skewed")
    options = {"differenced": differenced, "structure": structure}
    for variance, center in (
        ("robust", False),
        ("homoskedastic", True),
        ("normal", False),
    ):
        more = {"variance": variance, "center": center}
        estimator = st.DynamicThreeStage(differenced=differenced)
        test = st.CovarianceStructureTest(estimator, structure=structure, **more)
        found = result(test, *data)
        expected = three_stage.covariance_test(*data, **options, **more)
        assert (found.statistic, found.df) == approx(expected, rel=1e-5)
    gls = st.DynamicThreeStage(**options).fit(*data)
    expected = np.hstack(three_stage.efficient_gls(*data, **options))
    assert np.append(gls.lag_coef_, gls.coef_) == approx(expected, rel=1e-5)


@parametrize("differenced", [False, True])
@parametrize("center", [False, True])
def test_initial_condition(differenced, center):
    data = arrays(200, lag_coef=0.4)
    test = st.InitialConditionTest(
        st.DynamicThreeStage(differenced=differenced), center=center
    )
    found = result(test, *data)
    expected = three_stage.initial_condition(
        *data, differenced=differenced, center=center
    )
    assert (found.statistic, found.df) == approx(expected)


@parametrize(
    "options",
    [
        {},
        {"steps": 1, "time_effects": True},
        {"lags": 2, "collapse": True, "time_effects": True},
        {"instrument_lags": (2, 2)},
        {"instrument_lags": (2, 3), "predetermined": [0], "endogenous": [1]},
    ],
)
def test_gmm(options):
    data = ragged(300, 12, lag_coef=0.4)
    model, expected = st.DynamicGMM(**options), gmm.difference_gmm(*data, **options)
    assert model.fit(*data).summary()["coef"].to_numpy() == approx(expected.coef)
    assert model.covariance_ == approx(expected.covariance)
    assert statistic(st.ArellanoBondTest(model), *data) == approx(
        expected.m_statistic(2)
    )
    joint = statistic(st.ArellanoBondTest(model, order=[2, 3]), *data)
    assert joint == approx(expected.joint_test([2, 3])[0])
    if model.steps == 2:
        assert statistic(st.OveridentificationTest(model), *data) == approx(
            expected.hansen
        )


@parametrize("within", [False, True])
@parametrize(
    ("regime", "variance"),
    [
        ("joint", "exogenous"),
        *[("large_t", v) for v in ("exogenous", "general", "robust")],
    ],
)
def test_sin(within, regime, variance):
    data, options = arrays(8, 15), {"regime": regime, "variance": variance}
    test = st.CrossSectionalCorrelationTest(
        st.FixedEffects() if within else None, **options
    )
    expected = cross_section.sin_statistic(*data, within=within, **options)
    assert statistic(test, *data) == approx(expected)


def test_sin_on_a_subsample():
    data = arrays(12, 15)
    test = st.CrossSectionalCorrelationTest(subsample=(5, 7))
    expected = cross_section.sin_statistic(*data, regime="joint", subsample=(5, 7))
    assert statistic(test, *data) == approx(expected)


@parametrize("within", [False, True])
@parametrize("data", [arrays(5, 9), ragged(30), ragged(9, 30)])
def test_finite_sample_law(within, data):
    test = st.CrossSectionalCorrelationTest(st.FixedEffects() if within else None)
    expected = cross_section.exact_beta_pvalue(*data, within=within)
    assert result(test, *data).pvalue == approx(expected)


def test_group_effect_test_is_the_mirror_image():
    X, y, groups, time = ragged(30, effect_scale=0.2)
    found = result(st.GroupEffectTest(), X, y, groups, time).pvalue
    assert found == approx(cross_section.exact_beta_pvalue(X, y, time, groups))


@parametrize("kind", ["cd", "lm", "scaled_lm", "bias_corrected_lm"])
@parametrize(
    "data",
    [arrays(20, 6), arrays(5, 30), ragged(270, 9), arrays(150, 4, missing=0.2)],
    ids=["wide", "long", "by tile", "by pattern"],
)
def test_pesaran(kind, data):
    found = statistic(st.PesaranCDTest(kind=kind), None, *data[1:])
    assert found == approx(cross_section.pesaran(*data[1:], kind))


@parametrize(
    ("test", "oracle", "options"),
    [
        (st.WooldridgeTest, classical.wooldridge, {}),
        (st.InoueSolonTest, classical.inoue_solon, {}),
        (st.InoueSolonTest, classical.inoue_solon, {"max_lag": 2}),
        (st.BornBreitungTest, classical.born_breitung, {}),
        (st.BornBreitungTest, classical.born_breitung, {"kind": "lm", "order": 2}),
        (st.BornBreitungTest, classical.born_breitung, {"kind": "q", "order": 2}),
        (st.SlopeHomogeneityTest, classical.slope_homogeneity, {}),
        (st.SlopeHomogeneityTest, classical.slope_homogeneity, {"kind": "delta"}),
        (st.SlopeHomogeneityTest, classical.slope_homogeneity, {"kind": "swamy"}),
        (st.ChowTest, classical.chow, {}),
        (st.HausmanTest, classical.mundlak, {}),
    ],
)
def test_classical(test, oracle, options):
    data = ragged(ar=0.3)
    assert statistic(test(**options), *data) == approx(
        np.ravel(oracle(*data, **options))[0]
    )


def test_mundlak_with_columns_that_vary_one_way_only():
    X, y, groups, time = arrays(effect_loading=0.3)
    data = (np.column_stack([X, np.sin(groups), time]), y, groups, time)
    found = result(st.HausmanTest(), *data)
    assert (found.statistic, found.df) == approx(classical.mundlak(*data))


def test_moment_test_against_its_formula():
    X, y, groups, _ = ragged()
    dummies = 1.0 * (groups[:, None] == np.unique(groups))
    demean = np.eye(len(y)) - dummies @ np.linalg.pinv(dummies)
    x, z = demean @ X, X**2
    e = demean @ y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    # The correction amounts to partialling the regressors out of the instruments.
    sums = dummies.T @ ((z - x @ np.linalg.lstsq(x, z, rcond=None)[0]) * e[:, None])
    expected = z.T @ e @ np.linalg.solve(sums.T @ sums, z.T @ e)
    test = st.MomentTest(moments=lambda residuals, X: residuals[:, None] * X**2)
    assert statistic(test, X, y, groups) == approx(expected)
