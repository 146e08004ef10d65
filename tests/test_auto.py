"""method="auto" and result.reliable: what is chosen, said and counted."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import sktests as st
from sktests._inference.auto import Auto
from sktests.power import simulate_rejections
from tests.cases import arrays, each, each_test, result, rows

WITHIN = st.FixedEffects()
QUICK = Auto(99, 99)


def uneven(n_groups=60, n_periods=8, seed=0, ar=0.0):
    """True nulls, but the groups' error scales differ widely."""
    X, y, groups, time = arrays(n_groups, n_periods, seed, effect_scale=0, ar=ar)
    scales = np.exp(np.random.default_rng(seed).standard_normal(n_groups))
    return X, X.sum(axis=1) + (y - X.sum(axis=1)) * scales[groups], groups, time


def says(found, pattern):
    return any(re.search(pattern, note) for note in found.notes)


@each_test
def test_the_answer_is_the_same_for_any_call_order_of_rows_and_labels(test):
    X, y, groups, time = uneven()
    fitted = clone(test).fit(X, y, groups, time)
    first = fitted.test(QUICK)
    assert says(first, "method='auto' chose .* because")
    assert pickle.loads(pickle.dumps(fitted)).test(QUICK).pvalue == first.pvalue
    order = np.random.default_rng(0).permutation(len(y))
    labels = np.char.add("firm ", (7 * groups % 60).astype(str))
    again = result(test, *rows((X, y, labels, time), order), method=QUICK)
    assert again.pvalue == pytest.approx(first.pvalue)
    assert again.statistic == pytest.approx(fitted.test().statistic)
    critical = first.critical_value(0.05)
    if isinstance(test, st.DurbinWatsonTest):  # small values reject
        assert first.reject() == (first.statistic < critical)
    else:
        assert (
            first.reject() == (abs(first.statistic) > critical) or first.statistic < 0
        )


@each(
    "test",
    [
        st.PortmanteauTest(),
        st.ParameterConstancyTest(),
        st.ParameterConstancyTest(WITHIN),
        st.CovarianceStructureTest(WITHIN),
        st.CrossSectionalCorrelationTest(WITHIN),
        st.GroupEffectTest(),
        st.WooldridgeTest(),
        st.ChowTest(WITHIN),
        st.SlopeHomogeneityTest(),
        st.HausmanTest(),
        st.WaldTest(hypothesis="x0 = 1"),
    ],
)
def test_large_tidy_data_keep_the_asymptotic_law(test):
    fitted = clone(test).fit(*arrays(10_000, 6, effect_scale=0))
    found = fitted.test("auto")
    assert (found.method, found.pvalue) == ("asymptotic", fitted.test().pvalue)
    assert found.reliable and says(found, "kept the asymptotic law")


@pytest.mark.parametrize("kind", ["cd", "lm", "scaled_lm", "bias_corrected_lm"])
def test_many_short_groups_get_the_limit_for_their_length(kind):
    fitted = st.PesaranCDTest(kind=kind).fit(*arrays(1000, 5))
    found = fitted.test("auto")
    assert found.method == "asymptotic" and says(found, "its limit for 5 periods")
    # The same statistic of independent normal errors, by its definition.
    errors = np.random.default_rng(0).standard_normal((2000, 1000, 5))
    errors -= errors.mean(axis=2, keepdims=True)
    z, pairs = errors / np.linalg.norm(errors, axis=2, keepdims=True), 1000 * 999 / 2
    cd = (np.square(z.sum(axis=1)).sum(axis=1) - 1000) / 2 * np.sqrt(5 / pairs)
    lm = 5 * (np.square(z.transpose(0, 2, 1) @ z).sum(axis=(1, 2)) - 1000) / 2
    scaled = (lm - pairs) / np.sqrt(2 * pairs)
    values = {"cd": abs(cd), "lm": lm, "scaled_lm": scaled}.get(kind, scaled - 1000 / 8)
    assert 0.035 < np.mean(values > found.critical_value(0.05)) < 0.065


FAILURES = {
    "uneven": (st.ChowTest(WITHIN), uneven(), "variance is uneven"),
    "serial": (st.CrossSectionalCorrelationTest(WITHIN), arrays(ar=0.7), "serial corr"),
    "effects": (st.CrossSectionalCorrelationTest(), arrays(), "group effects"),
    "short": (st.PesaranCDTest(kind="lm"), arrays(), "built for large T"),
    "few": (st.HausmanTest(), arrays(12), "12 groups are few"),
    "tiny": (st.ParameterConstancyTest(), arrays(50, 2, effect_scale=0), "2 rows"),
    "periods": (
        st.WaldTest(covariance="driscoll-kraay"),
        arrays(),
        "6 periods are few",
    ),
}


@pytest.mark.parametrize("case", FAILURES)
def test_a_law_that_fails_gives_no_verdict_and_its_advice_works(case):
    test, data, cause = FAILURES[case]
    fitted = clone(test).fit(*data)
    found = fitted.test()
    assert not found.reliable and not found.to_frame()["reliable"].item()
    assert says(found, rf"unreliable: .*{cause}.*Use test\('auto'\)")
    for text in str(found), found._repr_html_():
        assert "not reliable" in text and "ejected at" not in text
    mended = fitted.test("auto")
    assert mended.reliable and says(mended, cause) and "ejected at" in str(mended)


@pytest.mark.parametrize(
    ("test", "alternative"),
    [
        (st.ChowTest(WITHIN), {"slope_scale": 2}),
        (st.SlopeHomogeneityTest(), {"slope_scale": 2}),
        (st.GroupEffectTest(), {"effect_scale": 5, "period_scale": 3}),
        (st.CrossSectionalCorrelationTest(WITHIN), {"period_scale": 5}),
        (st.PesaranCDTest(), {"period_scale": 5}),
        (st.WooldridgeTest(), {"ar": 0.9}),
    ],
)
def test_the_fault_that_a_test_looks_for_does_not_cost_it_its_verdict(
    test, alternative
):
    found = result(test, *arrays(200, 12, **alternative))
    assert found.reject() and found.reliable


def one_treated():
    X, y, groups, time = arrays(50, 10)
    return np.column_stack([(groups == 0) & (time > 5), X]), y, groups, time


def weakly_instrumented():
    X, y, groups, time = arrays(100, 8, lag_coef=0.4)
    return np.random.default_rng(1).standard_normal(X.shape), y, groups, time


@pytest.mark.parametrize(
    ("test", "data", "cause"),
    [
        (
            st.SlopeHomogeneityTest(),
            (uneven(200, 3)[0][:, :1], *uneven(200, 3)[1:]),
            "three rows",
        ),
        (st.WooldridgeTest(), uneven(200, 3), "three periods"),
        (st.PesaranCDTest(kind="scaled_lm"), arrays(ar=0.7), "kind='cd'"),
        (st.WaldTest(hypothesis="x0 = 0"), one_treated(), "all but alone"),
        (st.HausmanTest(), (arrays(5)[0][:, :1], *arrays(5)[1:]), "too few distinct"),
        (st.CovarianceStructureTest(), weakly_instrumented(), "weak instruments"),
    ],
)
def test_where_nothing_holds_auto_says_so(test, data, cause):
    fitted = clone(test).fit(*data)
    found = fitted.test(QUICK)
    assert not found.reliable and says(found, cause)
    assert not says(fitted.test(), r"Use test\('auto'\), which")


def test_blocks_that_are_too_short_are_flagged_and_the_length_advised_works():
    fitted = st.PesaranCDTest().fit(*arrays(4, 30, ar=0.9))
    found = fitted.test("auto")
    length = int(re.search(r"block_length=(\d+)", found.notes[-1])[1])
    assert not found.reliable
    assert fitted.test(st.Bootstrap(block_length=length, n_resamples=19)).reliable


def test_a_few_treated_groups_get_the_law_of_cr2():
    X, y, groups, time = arrays(50, 10)
    data = np.column_stack([(groups < 3) & (time > 5), X]), y, groups, time
    found = result(st.WaldTest(hypothesis="x0 = 0"), *data, method="auto")
    cr2 = result(st.WaldTest(hypothesis="x0 = 0", covariance="cr2"), *data)
    assert found.pvalue == pytest.approx(cr2.pvalue) and says(found, "CR2")
    assert found.reliable and cr2.reliable


def test_a_discrete_outcome_keeps_its_redundant_moments_in_the_draws(wages):
    X, _, men, years = rows(wages, wages[2].isin(wages[2].unique()[:60]))
    found = result(st.PortmanteauTest(), None, X["union"], men, years, method="auto")
    assert found.null_distribution.mean() == pytest.approx(found.df, rel=0.2)
    stuck = result(
        st.CovarianceStructureTest(), None, X["union"], men, years, method="auto"
    )
    assert not stuck.reliable and says(stuck, "hardly varies")


def test_draws_stop_early_only_when_the_pvalue_is_above_5_percent():
    for ar, is_early in (0, True), (0.6, False):
        found = result(st.PortmanteauTest(), *arrays(ar=ar), method="auto")
        assert (len(found.null_distribution) < 999) == is_early == (found.pvalue > 0.05)


def test_auto_leaves_the_global_generator_alone():
    np.random.seed(0)  # noqa: NPY002
    result(st.PortmanteauTest(), *arrays(), method="auto")
    assert np.random.random() == np.random.RandomState(0).random()  # noqa: NPY002


def test_the_suite_takes_auto_and_counts_no_unreliable_rejection(grunfeld):
    suite = st.SpecTestSuite().fit(*grunfeld)
    assert suite.method == "auto" and suite.test().to_frame()["reliable"].all()
    report = suite.test("asymptotic")
    assert report["PesaranCDTest"].reject() and "PesaranCDTest" not in report.rejected
    assert re.search(r"PesaranCDTest +unreliable", str(report))
    assert (
        "no verdict from 3" in " ".join(str(report).split())
        and "unreliable" in report._repr_html_()
    )
    labels = [label.get_text() for label in report.plot().get_yticklabels()]
    assert "PesaranCDTest (unreliable)" in labels
    guard = st.SpecTestSuite(
        tests=[st.PesaranCDTest()], method="asymptotic", on_reject="raise"
    )
    assert guard.fit(*grunfeld).test().rejected == []


@pytest.mark.parametrize(("alpha", "is_extrapolated"), [(0.002, False), (1e-5, True)])
def test_the_suite_can_reject_at_a_small_level(alpha, is_extrapolated):
    tests = [st.PortmanteauTest(), st.BornBreitungTest()]
    report = (
        st.SpecTestSuite(tests=tests, alpha=alpha).fit(*arrays(200, 6, ar=-0.8)).test()
    )
    assert report.rejected == ["PortmanteauTest", "BornBreitungTest"]
    assert says(report["PortmanteauTest"], "extrapolated") == is_extrapolated


def test_a_scorer_and_the_simulator_take_auto():
    X, y, groups, time = arrays(ar=0.7)
    X = pd.DataFrame(X, index=pd.Index(groups, name="firm"))
    scorer = st.spec_scorer(st.PortmanteauTest(), method="auto", groups="firm")
    assert scorer(LinearRegression().fit(X, y), X, y) == 1 / 1000
    table = simulate_rejections(
        st.WooldridgeTest(), lambda _: (X, y, groups, time), n_runs=1, method="auto"
    )
    assert table[["method", "rate"]].to_numpy().tolist() == [["auto", 1.0]]


def test_a_search_of_structures_passes_on_that_its_tests_are_unreliable():
    search = st.select_covariance_structure(*weakly_instrumented())
    assert re.search("No verdict: .*weak instruments", str(search))
