"""The numbers that other software gives for the tests of shape, variance and effects.

The sources are R 4.2.2 with plm 2.6-2, lmtest 0.9-40 and sandwich 3.0-2, and
linearmodels 7.1; the modified Wald statistics are from their definition.
Triples are for Grunfeld's firms, the wage panel and the UK firms.
"""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sktests as st
from tests.cases import result
from tests.conftest import read

parametrize = pytest.mark.parametrize
POOLED, WITHIN = st.PooledLeastSquares(), st.FixedEffects()


def close(expected):
    """To the digits that were printed."""
    return approx(expected, rel=2e-7)


def components(kind):
    return st.ErrorComponentsTest(kind=kind)


def classical(estimator, by="features"):
    return st.HeteroskedasticityTest(estimator, by=by, robust=False)


VALUES = {
    "pbsytest ar": (components("serial"), [11.418144, 275.96298, 38.498805]),
    "pbsytest re": (components("effects"), [26.989897, 43.478957, 44.023686]),
    "pbsytest j": (components("joint"), [886.17018, 3851.5479, 3092.0681]),
    "pbnftest": (st.DurbinWatsonTest(), [0.68454295, 1.5318835, 0.72039306]),
    "pbnftest lbi": (
        st.DurbinWatsonTest(kind="lbi"),
        [0.95637882, 1.874586, 1.1374345],
    ),
    "pwartest": (
        st.WooldridgeTest(WITHIN, compat="plm"),
        [77.109706, 82.158613, 312.29754],
        [(1, 207), (1, 3813), (1, 889)],
    ),
    "pFtest": (
        st.EffectsFTest(),
        [49.207081, 9.3360491, 110.71711],
        [(10, 207), (544, 3812), (139, 889)],
    ),
    "pFtest twoways": (
        st.EffectsFTest(effects="both"),
        [18.475702, 10.066772, 120.65956],
        [(29, 188), (551, 3805), (147, 881)],
    ),
    "pFtest time": (
        st.EffectsFTest(WITHIN, effects="periods"),
        [1.3853222, 29.235535, 16.968868],
        [(19, 188), (7, 3805), (8, 881)],
    ),
    "bptest": (classical(POOLED), [188.21948, 80.600776, 15.919995], [2, 3, 2]),
    "bptest fitted": (classical(POOLED, "fitted"), [183.80425, 79.233874, 7.8978316]),
    "modified Wald": (
        classical(WITHIN, "groups"),
        [14884690.1, 179738.105, 22194.95],
        [11, 545, 140],
    ),
    "RESET pooled": (
        st.FunctionalFormTest(POOLED, terms="fitted"),
        [53.140388, 21.933652, 0.13581645],  # the second from standardised powers
        [2, 2, 2],
    ),
    "RESET within": (
        st.FunctionalFormTest(terms="fitted"),
        [33.500126, 106.34769, 2.5496413],
    ),
}
FORMS = [
    (components("serial"), "effects, two-sided", [728.45453, 1890.4197, 1938.0849]),
    (
        components("serial"),
        "unobserved effects (Wooldridge)",
        [1.4998249, 11.724407, 5.6048925],
    ),
    (classical(POOLED), "Koenker", [65.22801, 22.425555, 10.703736]),
    (classical(WITHIN), "Koenker", [77.871371, 24.886836, 9.4657957]),
]


@pytest.fixture(params=enumerate(["grunfeld", "wages", "employment"]), ids=str)
def each_panel(request):
    return request.param[0], request.getfixturevalue(request.param[1])


@parametrize("name", VALUES)
def test_statistics(name, each_panel):
    (j, data), (test, statistics, *df) = each_panel, VALUES[name]
    found = result(test, *data)
    assert found.statistic == close(statistics[j])
    assert not df or found.df == df[0][j]


@parametrize(("test", "form", "expected"), FORMS)
def test_further_forms(test, form, expected, each_panel):
    table = result(test, *each_panel[1]).details["forms"]
    assert table.loc[form, "statistic"] == close(expected[each_panel[0]])


@parametrize(
    ("options", "expected", "df"),
    [
        ({}, 145.7279, 139),
        ({"compat": "plm"}, 131.5482, 749),
        ({"compat": "plm", "null": "differences"}, 1.5251, 749),
    ],
)
def test_pwfdtest(employment, options, expected, df):
    found = result(st.WooldridgeTest(**options), *employment)
    assert (found.statistic, found.df) == (approx(expected, abs=5e-5), (1, df))


def test_piest(unions, birthweight):
    test = st.StrictExogeneityTest(kind="chamberlain")
    births = birthweight[0][["smoke", "male"]], *birthweight[1:]
    for data, values, df, slopes in [
        (unions, [128.08727, 0.11453741], 110, [0.032607635, 0.034713214]),
        (births, [35.080077, 0.00012099649], 10, [-162.8561, 135.12168]),
    ]:
        found = result(test, *data)
        assert (list(found), found.df) == (close(values), df)
        assert found.details["slopes"]["estimate"].to_list() == close(slopes)


@pytest.fixture(scope="module")
def instrumented():
    women = read("nlswork").eval("age2 = age**2")
    women = women[["ln_wage", "age", "age2", "tenure", "union", "south", "idcode"]]
    firms = read("empluk")
    logs = np.log(firms[["emp", "output", "wage", "capital"]]).assign(firm=firms.firm)
    lags = {
        f"{name}{lag}": logs[name].groupby(firms.firm).shift(lag)
        for name in ("wage", "capital")
        for lag in (1, 2)
    }
    on_women = women.dropna(), "ln_wage", "idcode", None, ["union", "south"]
    return {
        "pooled": (st.InstrumentalVariables("tenure", effects=None), on_women),
        "within": (st.InstrumentalVariables("tenure"), on_women),
        "firms": (
            st.InstrumentalVariables(["wage", "capital"], effects=None),
            (logs.assign(**lags).dropna(), "emp", "firm", None, list(lags)),
        ),
    }


INSTRUMENTS = pd.DataFrame(
    {
        "coef": [0.16321637, 0.24013533, [-0.41232659, 0.80791049]],
        "std_error": [0.01469627, 0.048768136, [0.24683169, 0.034221156]],
        "partial_r2": [0.026502319, 0.0029155908, [0.90017654, 0.9903142]],
        "wald": [127.35629, 26.032723, [3872.7717, 105875.95]],
        "kleibergen_paap_lm": [103.92314, 25.209588, 25.957759],
        "kleibergen_paap_f": [63.649344, 13.011159, 947.21311],
        # linearmodels does not count the 4,134 group means among the 19,007 rows.
        "cragg_donald_f": [258.65345, 27.783491 * (19003 - 4134) / 19003, 1664.3546],
        "Durbin": [647.63403, 275.83457 * (19007 - 4134) / 19007, 12.258158],
        "Wu-Hausman": [670.30321, 279.8376 * (19003 - 4134) / 19003, 6.1810009],
        "control function": [229.57876, 101.22375, 9.7470082],
    },
    ["pooled", "within", "firms"],
)


@parametrize("name", INSTRUMENTS.index)
def test_instruments(name, instrumented):
    estimator, data = instrumented[name]
    test = st.EndogeneityTest(estimator).fit(*data)
    table = test.estimator_.first_stage_.join(test.estimator_.summary())
    table["control function"] = test.test().statistic
    table = table.assign(**test.test().details["forms"]["statistic"])
    for column, expected in INSTRUMENTS.loc[name].items():
        assert table[column].to_numpy() == close(expected), column
