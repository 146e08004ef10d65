"""Values from the papers, Stata's manuals, plm and other implementations."""

import numpy as np
import pytest
from sklearn import linear_model as lm

import sktests as st
from sktests import datasets
from tests.cases import printed, result

JOCHMANS = "Jochmans (2019), the birthweight study"
XTSERIALPM = "published from Stata's xtserialpm"
XTABOND = "published from Stata's xtabond, for Arellano and Bond (1991), Table 4"
PLM = "R's plm 2.6-2"
LINEARMODELS = "IV3SLS of linearmodels"
SECOND = "an independent implementation, written from the papers"

WITHIN, TWO_WAY = st.FixedEffects(), st.FixedEffects(time_effects=True)
DIFFERENCED = st.DynamicThreeStage(differenced=True)
ONE_STEP, TWO_STEP = (st.DynamicGMM(lags=2, steps=s, time_effects=True) for s in (1, 2))


def published_covariance_test(estimator=None, variance="homoskedastic", **options):
    return st.CovarianceStructureTest(
        estimator, variance=variance, center=True, **options
    )


def with_sources(table):
    """The rows, each with its source in its name."""
    return [
        pytest.param(*row, id=f"{row[0]} {number}: {source}")
        for source, rows in table.items()
        for number, row in enumerate(rows)
    ]


STATISTICS = {
    JOCHMANS: [
        ("birthweight", st.PortmanteauTest(compat="xtserialpm"), "112.64", 2),
    ],
    XTSERIALPM: [
        ("nlswork_early", st.PortmanteauTest(compat="xtserialpm"), "25.658", 2),
        (
            "nlswork_early",
            st.PortmanteauTest(compat="xtserialpm", center=True),
            "26.180",
            2,
        ),
    ],
    XTABOND: [
        (
            "employment_with_lags",
            st.ArellanoBondTest(ONE_STEP, order=1),
            "-3.5996",
            None,
        ),
        ("employment_with_lags", st.ArellanoBondTest(ONE_STEP), "-0.51603", None),
        (
            "employment_with_lags",
            st.ArellanoBondTest(TWO_STEP, order=1),
            "-2.1255",
            None,
        ),
        ("employment_with_lags", st.ArellanoBondTest(TWO_STEP), "-0.35166", None),
    ],
    PLM: [
        ("employment_with_lags", st.OveridentificationTest(TWO_STEP), "31.381416", 25),
        (
            "wages",
            st.CrossSectionalCorrelationTest(regime="large_t"),
            "28.729240",
            None,
        ),
        ("wages", st.GroupEffectTest(regime="large_n"), "59.796195", None),
        ("wages", st.PesaranCDTest(), "7.811281", None),
        ("wages", st.HausmanTest(robust=False), "112.11822", 3),
        ("unions", st.OveridentificationTest(), "130.26969", 20),
        (
            "grunfeld",
            st.CrossSectionalCorrelationTest(regime="large_t"),
            "-2.512871",
            None,
        ),
        ("grunfeld", st.GroupEffectTest(regime="large_n"), "29.576207", None),
        ("grunfeld", st.PesaranCDTest(), "5.822822", None),
        ("grunfeld", st.PesaranCDTest(kind="lm"), "274.85215", 55),
        ("grunfeld", st.PesaranCDTest(kind="scaled_lm"), "20.962080", None),
        ("grunfeld", st.PesaranCDTest(kind="bias_corrected_lm"), "20.672607", None),
        ("grunfeld", st.HausmanTest(robust=False), "3.967532", 2),
        ("grunfeld", st.ChowTest(), "27.699913", (30, 187)),
        ("grunfeld", st.ChowTest(WITHIN), "5.721825", (20, 187)),
    ],
    SECOND: [
        ("birthweight", st.PortmanteauTest(), "58.908953", 2),
        ("birthweight", st.PortmanteauTest(TWO_WAY), "61.315462", 2),
        ("birthweight", st.ParameterConstancyTest(), "24.607568", None),
        ("nlswork_early", st.PortmanteauTest(), "2.742029", 2),
        ("nlswork_early", st.InoueSolonTest(), "1.629", 1),
        ("nlswork", st.PortmanteauTest(), "388.00018", 104),
        ("nlswork", st.WooldridgeTest(), "88.4846", (1, 1472)),
        ("wages", st.PortmanteauTest(), "137.55940", 27),
        ("wages", st.ParameterConstancyTest(), "13.281584", None),
        ("wages", st.ParameterConstancyTest(lm.LinearRegression()), "13.281584", None),
        ("wages", st.ParameterConstancyTest(lm.Ridge(1e4)), "13.281584", None),
        ("unions", published_covariance_test(), "64.29896", 26),
        ("unions", published_covariance_test(structure="ma"), "57.04888", 25),
        ("unions", published_covariance_test(variance="normal"), "129.21414", 26),
        ("unions", published_covariance_test(DIFFERENCED), "80.86581", 20),
        (
            "unions",
            published_covariance_test(DIFFERENCED, structure="ma"),
            "78.50967",
            19,
        ),
        ("unions", published_covariance_test(DIFFERENCED, "normal"), "126.14857", 20),
    ],
}


@pytest.mark.parametrize(("data", "test", "value", "df"), with_sources(STATISTICS))
@pytest.mark.filterwarnings("ignore:One step is")  # nlswork skips years
def test_statistic(request, data, test, value, df):
    found = result(test, *request.getfixturevalue(data))
    assert (found.statistic, found.df) == (printed(value), df)


COEFFICIENTS = {
    PLM: [
        ("wages", WITHIN, "coef", "0.003699092 0.10734288 0.08276249"),
        (
            "wages",
            st.RandomEffects(),
            "coef",
            "1.4052082 0.003191720 0.13155517 0.10345076",
        ),
        ("unions", st.DynamicGMM(), "coef", "0.3549337"),
        ("unions", st.DynamicGMM(), "std_error", "0.0792908"),
        ("employment_with_lags", ONE_STEP, "coef", "0.6862259 -0.0853582"),
        ("employment_with_lags", ONE_STEP, "std_error", "0.1445941 0.0560155"),
        ("employment_with_lags", TWO_STEP, "coef", "0.6287089 -0.0651880"),
        ("employment_with_lags", TWO_STEP, "std_error", "0.1934135 0.0450501"),
    ],
    LINEARMODELS: [
        ("unions", st.DynamicThreeStage(), "coef", "0.51822146 0.06183308 0.07057034"),
    ],
    SECOND: [
        ("unions", DIFFERENCED, "coef", "-0.46058074"),
    ],
}


@pytest.mark.parametrize(
    ("data", "estimator", "column", "values"), with_sources(COEFFICIENTS)
)
def test_leading_coefficients(request, data, estimator, column, values):
    expected = [printed(value) for value in values.split()]
    found = estimator.fit(*request.getfixturevalue(data)).summary()[column]
    assert found.tolist()[: len(expected)] == expected


# Jochmans (2019), Table 2: slope and error with random, then fixed effects.
TABLE_2 = """
smoke -241.3 11.23 -153.3 18.43
cigar 0.00565 0.381 -0.471 0.493
male 134.8 4.741 135.8 5.158
dmage 36.73 4.773 23.32 7.305
agesq -0.373 0.0822 -0.103 0.122
novisit 12.56 30.73 15.93 39.27
adeqcode2 -79.85 9.435 -69.28 10.97
adeqcode3 -168.8 20.10 -116.1 24.05
pretri2 72.01 11.06 52.09 12.53
pretri3 144.6 24.72 109.3 29.21
"""


def test_jochmans_table_2(birthweight):
    random, fixed = st.RandomEffects().fit(*birthweight), WITHIN.fit(*birthweight)
    tables = [random.summary(covariance="classical"), fixed.summary()]
    for name, *values in map(str.split, TABLE_2.strip().splitlines()):
        found = [table.loc[name, c] for table in tables for c in ("coef", "std_error")]
        assert found == [printed(value) for value in values]
    effects = [random.effect_variance_, fixed.group_effects_.var()]
    shares = [variance / (variance + random.noise_variance_) for variance in effects]
    assert np.floor(1e4 * np.array(shares)).tolist() == [3922, 4996]  # printed cut off


@pytest.mark.filterwarnings("ignore")  # scikit-learn's solvers, on unscaled columns
@pytest.mark.parametrize("unscaled", [False, True])
@pytest.mark.parametrize(
    ("estimator", "target", "value"),
    [
        (lm.LogisticRegression(C=np.inf), "union", "11.065940"),
        (lm.LogisticRegression(), "union", "11.065940"),
        (st.Probit(), "union", "12.263768"),
        (lm.LinearRegression(), "lwage", "13.281584"),
        (lm.Ridge(), "lwage", "13.281584"),
        (lm.PoissonRegressor(alpha=0), "mdvis", "10.684896"),
        (lm.PoissonRegressor(), "mdvis", "10.684896"),
        (lm.LogisticRegression(), "binexp", "20.368415"),
    ],
)
def test_constancy_of_m_estimators(estimator, target, value, unscaled):
    """All these values are from the independent implementation."""
    is_rand = target in ("mdvis", "binexp")
    data = datasets.load_rand_hie() if is_rand else datasets.load_wage_panel()
    X = data.frame[["married", "educ"]] if target == "union" else data.data
    if unscaled:
        X = X * np.logspace(-4, 7, X.shape[1])
    test = st.ParameterConstancyTest(estimator)
    assert result(test, X, data.frame[target], data.groups).statistic == printed(value)
