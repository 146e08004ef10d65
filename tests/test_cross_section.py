"""The laws, refusals and notes of the cross-sectional tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats
from sklearn.linear_model import Lasso

import sktests as st
from sktests._inference.fixed_length import FixedLength
from sktests._inference.laws import Law
from tests.cases import arrays, result

DATA = X, Y, GROUPS, TIME = arrays(effect_scale=0)
parametrize = pytest.mark.parametrize


@parametrize("length", [2, 3, 40])
@parametrize("a", [0.0, 0.3, 0.999])
@parametrize("x", [-0.9, 0.0, 2.0, 9.0])
def test_the_fixed_length_law_against_adaptive_quadrature(length, a, x):
    total = x * np.sqrt(2 * length) + length

    def integrand(z):
        return stats.halfnorm.pdf(z) * stats.chi2.sf(total - (1 - a) * z**2, length - 1)

    kink = [min(np.sqrt(total / (1 - a)), 11)]
    expected = integrate.quad(integrand, 0, 12, points=kink, epsabs=0, epsrel=1e-9)[0]
    law = FixedLength(length, a)
    assert (law.sf(x), law.cdf(x)) == approx((expected, 1 - expected), rel=1e-6)


def test_sins_printed_critical_values():
    path = (
        Path(__file__).parents[1]
        / "examples/replication/printed/sin_critical_values.csv"
    )
    for (alternative, length), row in pd.read_csv(path, index_col=[0, 1]).iterrows():
        for a in "0.0", "0.9":
            law = Law(FixedLength(length, float(a)), "", alternative)
            assert law.critical_value(0.05) == approx(row[a], abs=0.03)


@parametrize("estimator", [None, st.FixedEffects()])
@parametrize("subsample", [None, (2000, 3)])
def test_the_fixed_length_law_is_the_limit_of_the_exact_one(estimator, subsample):
    data = arrays(4000, 4, effect_scale=0)
    exact, limit = (
        result(
            st.CrossSectionalCorrelationTest(estimator, regime=r, subsample=subsample),
            *data,
        )
        for r in ("auto", "large_n")
    )
    assert limit.statistic == exact.statistic
    assert limit.critical_value(0.05) == approx(exact.critical_value(0.05), abs=0.02)


@parametrize("regime", ["auto", "joint", "large_t", "large_n"])
@parametrize("alternative", ["greater", "less", "two-sided"])
def test_critical_values_invert_pvalues(regime, alternative):
    found = result(
        st.CrossSectionalCorrelationTest(regime=regime, alternative=alternative), *DATA
    )
    expected = abs(found.statistic) if alternative == "two-sided" else found.statistic
    assert found.critical_value(found.pvalue) == approx(expected)


@pytest.mark.filterwarnings("ignore:Dropped")
@parametrize("kind", [st.CrossSectionalCorrelationTest, st.PesaranCDTest])
def test_period_effects_are_refused_with_the_remedy(kind):
    dummies = np.column_stack([X, TIME[:, None] == np.arange(1, 7)])
    for test, columns in (
        (kind(st.FixedEffects(time_effects=True)), X),
        (kind(), dummies),
    ):
        with pytest.raises(st.InfeasibleTestError, match="period effects.*weighted_cd"):
            result(test, columns, *DATA[1:])


def test_group_effects_are_refused_by_the_test_for_them():
    with pytest.raises(st.InfeasibleTestError, match="already has group effects"):
        result(st.GroupEffectTest(st.RandomEffects()), *DATA)


@parametrize(
    ("test", "options", "note"),
    [
        (st.CrossSectionalCorrelationTest(), {}, "group effects.*bootstrap"),
        (
            st.CrossSectionalCorrelationTest(st.FixedEffects()),
            {"ar": 0.7},
            "serial.*bootstrap",
        ),
        (st.CrossSectionalCorrelationTest(regime="large_t"), {}, "large-sample limit"),
        (st.CrossSectionalCorrelationTest(variance="robust"), {}, "plays no part"),
        (st.GroupEffectTest(), {"period_scale": 2}, "period effects"),
        (st.PesaranCDTest(kind="lm"), {}, "built for large T"),
        (
            st.PesaranCDTest(),
            {"missing": 0.3},
            r"mean correlation.*Skipped [\d,]+ pairs",
        ),
    ],
)
def test_notes_say_when_the_law_is_doubtful(test, options, note):
    assert pd.Series(result(test, *arrays(**options)).notes).str.contains(note).any()


def test_with_two_groups_of_three_the_law_is_exact():
    rng, labels = np.random.default_rng(0), np.indices((2, 3)).reshape(2, -1)
    X = np.column_stack([labels[1], rng.normal(size=6)])
    test = st.CrossSectionalCorrelationTest(st.FixedEffects())
    pvalues = [result(test, X, rng.normal(size=6), *labels).pvalue for _ in range(300)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_clean_data_get_no_warning_note():
    assert result(st.CrossSectionalCorrelationTest(), *DATA).notes == ()


@parametrize("kind", [st.CrossSectionalCorrelationTest, st.PesaranCDTest])
@parametrize("estimator", [st.Probit(), st.RandomEffects(), Lasso(1e-4)])
def test_period_dummies_are_seen_in_any_model(kind, estimator):
    X, y, groups, time = arrays(missing=0.2)
    dummies = np.column_stack([X, time[:, None] == np.arange(2, 7)])
    with pytest.raises(st.InfeasibleTestError, match="period effects"):
        result(kind(estimator), dummies, y > 0, groups, time)


def test_the_bias_corrected_lm_is_centred_on_unbalanced_data():
    test = st.PesaranCDTest(kind="bias_corrected_lm")
    pvalues = [
        result(test, *arrays(150, 20, seed, missing=0.25)).pvalue for seed in range(20)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
