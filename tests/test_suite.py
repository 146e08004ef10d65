"""The suite, its report, and the plots."""

import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import sktests as st
from sktests import power
from sktests._workflow.multiplicity import adjust
from tests.cases import arrays, each_test, result, statistic

matplotlib.use("Agg")
DATA = X, Y, GROUPS, TIME = arrays(200)
parametrize = pytest.mark.parametrize
CORE = {"PortmanteauTest", "ParameterConstancyTest", "CrossSectionalCorrelationTest"}


@parametrize(
    ("estimator", "shape", "expected"),
    [
        (None, (200, 6), CORE | {"GroupEffectTest", "HausmanTest"}),
        (st.FixedEffects(), (200, 6), CORE),
        (st.FirstDifference(), (200, 6), CORE | {"WooldridgeTest"}),
        (
            st.FixedEffects(),
            (50, 12),
            CORE | {"PesaranCDTest", "BornBreitungTest", "SlopeHomogeneityTest"},
        ),
        (
            st.FixedEffects(),
            (6, 30),
            {"CrossSectionalCorrelationTest", "PesaranCDTest", "ChowTest"},
        ),
        (KNeighborsRegressor(), (200, 6), CORE | {"GroupEffectTest"}),
        (
            st.DynamicGMM(time_effects=True),
            (200, 6),
            {"PortmanteauTest", "OveridentificationTest", "ArellanoBondTest"},
        ),
        (
            st.DynamicThreeStage(),
            (200, 6),
            {"PortmanteauTest", "CovarianceStructureTest"},
        ),
    ],
)
def test_the_plan_suits_the_estimator_and_the_shape(estimator, shape, expected):
    report = st.SpecTestSuite(estimator).fit(*arrays(*shape)).test()
    assert set(report.to_frame().index) == expected
    assert len(report.skipped) + len(expected) == 14 and all(report.skipped.values())


def test_the_suite_takes_classifiers_and_known_errors():
    report = st.SpecTestSuite(LogisticRegression()).fit(X, Y > 0, GROUPS).test()
    assert (
        "GroupEffectTest" in report.rejected
        and "time" in report.skipped["PesaranCDTest"]
    )
    assert "GroupEffectTest" in st.SpecTestSuite().fit(None, Y, GROUPS).test().rejected


@parametrize(
    ("options", "name", "advice"),
    [
        ({"ar": 0.5}, "PortmanteauTest", "Cluster"),
        ({"period_scale": 1}, "CrossSectionalCorrelationTest", "period effects"),
        ({"slope_scale": 0.5}, "ParameterConstancyTest", "differ by group"),
        ({"effect_loading": 0.5}, "HausmanTest", "FixedEffects"),
    ],
)
def test_each_fault_gets_its_advice(options, name, advice):
    report = st.SpecTestSuite().fit(*arrays(200, **options)).test()
    assert advice in report.to_frame().loc[name, "advice"]
    assert advice in repr(report) and advice in report._repr_html_()


def test_each_model_is_fitted_once(monkeypatch):
    calls, fit = [], LinearRegression.fit
    monkeypatch.setattr(LinearRegression, "fit", lambda *a: calls.append(1) or fit(*a))
    report = st.SpecTestSuite(LinearRegression()).fit(*DATA).test()
    assert len(calls) == 1 and len(report.results) == 5


def test_given_tests_keep_their_options_and_estimators():
    tests = [
        st.PortmanteauTest(max_lag=2),
        st.PortmanteauTest(st.RandomEffects()),
        st.InitialConditionTest(),
    ]
    report = st.SpecTestSuite(st.FirstDifference(), tests).fit(*DATA).test()
    direct = st.PortmanteauTest(st.FirstDifference(), max_lag=2), tests[1]
    assert report.to_frame()["statistic"].tolist() == approx(
        [statistic(t, *DATA) for t in direct]
    )
    assert list(report.skipped) == ["InitialConditionTest"]


def test_adjustments_by_hand():
    pvalues = np.array([0.04, 0.01, 0.5, 0.03])
    assert adjust(pvalues, "holm") == approx([0.09, 0.04, 0.5, 0.09])
    assert adjust(pvalues, "bonferroni") == approx([0.16, 0.04, 1, 0.12])
    assert adjust(pvalues, "fdr_bh") == approx([0.16 / 3, 0.04, 0.5, 0.16 / 3])


def test_the_guard():
    with pytest.warns(UserWarning, match="GroupEffectTest rejects"):
        st.SpecTestSuite(on_reject="warn").fit(*DATA)
    with pytest.raises(ValueError, match="GroupEffectTest rejects.*FixedEffects"):
        st.SpecTestSuite(on_reject="raise").fit(*DATA)
    with pytest.raises(st.InfeasibleTestError, match="step__groups"):
        st.SpecTestSuite(on_reject="raise").fit(X, Y)


@parametrize("estimator", [None, KNeighborsRegressor()])
def test_without_data_the_size_does_not_grow_with_the_rows(estimator):
    suite = st.SpecTestSuite(estimator, keep_data=False)
    small, large = (len(pickle.dumps(suite.fit(*arrays(n)))) for n in (200, 4000))
    assert large < 1.1 * small
    with pytest.raises(ValueError, match="keep_data"):
        suite.test("bootstrap")


def test_the_suite_can_bootstrap():
    method = st.Bootstrap(n_resamples=199, random_state=0)
    report = st.SpecTestSuite().fit(*DATA).test(method)
    expected = result(st.PortmanteauTest(), *DATA, method=method).pvalue
    assert report["PortmanteauTest"].pvalue == expected
    with pytest.warns(UserWarning, match="cannot reject"):
        st.SpecTestSuite(method=st.Bootstrap(n_resamples=39)).fit(*DATA)


def rendered(draw, **options):
    ax = Figure().subplots()
    assert draw(ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


@each_test
def test_every_result_and_detail_can_be_plotted(test):
    labels = np.char.add("$\\bad{$", GROUPS.astype(str))
    found = result(test, X, Y, labels, TIME)
    legend = rendered(found.plot).get_legend().get_texts()
    assert f"{found.statistic:.4g}" in legend[-1].get_text()
    for detail in found.details:
        assert rendered(found.plot, detail=detail).has_data()


def test_the_other_plots():
    draws = result(st.PortmanteauTest(), *DATA, method="bootstrap")
    assert len(rendered(draws.plot).patches) == 40
    report = st.SpecTestSuite().fit(*DATA).test()
    assert [t.get_text() for t in rendered(report.plot).get_yticklabels()] == list(
        report.results
    )
    intervals = st.bootstrap_estimator(st.FixedEffects(), *DATA)
    assert len(rendered(intervals.plot).patches) == 2
    curve = power.power_curve(
        st.WooldridgeTest(), lambda ar, _: arrays(ar=ar), [0, 0.5], n_runs=1
    )
    assert rendered(lambda ax: power.plot_power_curve(curve, ax)).containers


def test_tests_that_lack_the_chosen_scheme_are_skipped():
    report = st.SpecTestSuite(method=st.Bootstrap("rows", 99)).fit(*DATA).test()
    assert set(report.results) == {
        "PortmanteauTest",
        "ParameterConstancyTest",
        "GroupEffectTest",
    }
    assert "not valid" in report.skipped["HausmanTest"]
