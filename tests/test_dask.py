"""A Dask frame gives what its rows give in memory, however it is partitioned."""

import gc
import os
import pickle
import re
import signal
import time
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktests as st
from sktests import _progress
from sktests._families.variance import pool
from sktests._partitions import passes
from sktests.datasets import load_grunfeld, make_panel
from tests.cases import STATIC, each, variance_moves_with_x
from tests.workers import two_workers

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

NAMES = {"y": "y", "groups": "group", "time": "time"}
SUMS = [t for t in STATIC if not re.search("cr2|MomentTest|weighted_cd", repr(t))]
CORE = [
    st.PortmanteauTest(),
    st.ParameterConstancyTest(),
    st.CovarianceStructureTest(st.FixedEffects(), structure="ma"),
    st.CrossSectionalCorrelationTest(),
]
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def count_passes(monkeypatch):
    counted, one_pass = [], passes._one_pass
    monkeypatch.setattr(
        passes, "_one_pass", lambda *a: counted.append(1) or one_pass(*a)
    )
    return counted.__len__


def panel(n_groups=150, n_periods=7, **faults):
    return make_panel(n_groups, n_periods, random_state=0, **faults).frame


def messy():
    """Gaps, weights and clusters. The first third of the groups lack a period."""
    frame, rng = panel(ar=0.2), np.random.default_rng(0)
    frame["w"] = rng.exponential(size=len(frame)) * (rng.random(len(frame)) > 0.03)
    frame["region"] = "r" + (frame["group"] // 3).astype(str)
    is_lost = (frame["group"] < 50) & (frame["time"] == 1)
    frame = frame[~is_lost & (rng.random(len(frame)) > 0.15)]
    return frame, NAMES | {"sample_weight": "w", "clusters": "region"}


def cut(frame, *shares):
    """Partitions that end at these shares of the rows. Equal ones leave one empty."""
    ends = [0, *(round(share * len(frame)) for share in shares), len(frame)]
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in pairwise(ends)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def scattered(frame):
    return cut(frame.sample(frac=1, random_state=0), 0.1, 0.1, 0.6)


def assert_same(ours, theirs):
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-8)
    for name in "n_obs", "n_groups", "n_clusters", "time_step", "reliable":
        assert getattr(ours, name) == getattr(theirs, name)
    if getattr(theirs._law, "description", "").count("matched") == 0:  # to draws
        assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-6)
    assert str(ours.effect) == str(theirs.effect)
    if theirs.effect:
        assert ours.effect.high == pytest.approx(theirs.effect.high, rel=1e-7)
    assert ours.details.keys() == theirs.details.keys()


def check(test, frame, lazy, names=NAMES):
    assert_same(*(clone(test).fit(X, **names).test() for X in (lazy, frame)))


@each("test", SUMS)
def test_whole_groups_and_an_empty_partition(test):
    frame = panel(ar=0.2)
    check(test, frame, cut(frame, 0.2, 0.2, 0.6))


@each("test", CORE)
def test_core_tests_on_messy_rows_that_are_scattered(test):
    frame, names = messy()
    check(test, frame, scattered(frame), names)


@slow
@each("test", [t for t in SUMS if not isinstance(t, st.PesaranCDTest)])
def test_messy_rows_with_a_period_that_a_partition_lacks(test):
    frame, names = messy()
    del names["clusters"]
    frame = frame.drop(columns="region")
    share = (frame["group"] < 40).mean()
    check(test, frame, cut(frame, share), names)


def test_without_time_a_shuffle_keeps_the_order_of_a_groups_rows():
    frame = panel(ar=0.3).sort_values("time", kind="stable").drop(columns="time")
    names = {"y": "y", "groups": "group"}
    check(st.PortmanteauTest(), frame, cut(frame, 0.3, 0.7), names)


@pytest.mark.parametrize(
    "estimator",
    [
        st.PooledLeastSquares(time_effects=True),
        st.FixedEffects(time_effects=True, absorb=["kind"]),
        st.RandomEffects(),
        st.FirstDifference(),
        st.MeanGroup(),
        st.InstrumentalVariables(["x0"]),
        st.Probit(),
    ],
    ids=repr,
)
def test_estimators(estimator):
    (frame, names), rng = messy(), np.random.default_rng(1)
    if "absorb" in repr(estimator):  # whose levels differ between partitions
        frame = frame.assign(
            kind=frame["group"] // 40 + rng.integers(3, size=len(frame))
        )
    if isinstance(estimator, st.Probit):
        frame = frame.assign(y=np.where(frame["y"] > 0, "yes", "no"))
    if isinstance(estimator, st.InstrumentalVariables):
        frame = frame.assign(z=frame["x0"] + rng.normal(size=len(frame)))
        names |= {"instruments": "z"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not all 150 groups identify")
        ours, theirs = (
            clone(estimator).fit(X, **names) for X in (cut(frame, 0.5), frame)
        )
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), rtol=1e-8)
    assert not hasattr(ours, "group_effects_")


def test_other_covariances_and_lazy_predictions():
    frame = panel(30, 25)
    lazy = cut(frame, 0.3, 0.3)
    ours, theirs = (st.FixedEffects().fit(X, **NAMES) for X in (lazy, frame))
    for kind in "classical", "two-way", "driscoll-kraay":
        tables = (model.summary(covariance=kind) for model in (ours, theirs))
        pd.testing.assert_frame_equal(*tables, rtol=1e-8)
    np.testing.assert_allclose(ours.predict(lazy).compute(), theirs.predict(frame))
    with pytest.raises(st.InfeasibleTestError, match="needs the rows in memory"):
        ours.summary(covariance="cr2")
    assert ours.fit(frame, **NAMES).summary(covariance="cr2").shape == (2, 7)


@pytest.mark.parametrize(
    ("estimator", "outcome"),
    [
        (lm.LinearRegression(), lambda y: y),
        (lm.LogisticRegression(C=np.inf, tol=1e-12), lambda y: y > 0),
        (lm.PoissonRegressor(alpha=0, tol=1e-12), lambda y: np.floor(np.exp(y / 2))),
    ],
    ids=["linear", "logit", "poisson"],
)
@pytest.mark.filterwarnings("ignore:Setting penalty=None")
def test_scikit_learns_models(estimator, outcome):
    frame = panel().assign(y=lambda rows: outcome(rows["y"]))
    test = st.ParameterConstancyTest(estimator)
    ours, theirs = (clone(test).fit(X, **NAMES) for X in (cut(frame, 0.4), frame))
    assert_same(ours.test(), theirs.test())
    X = frame[["x0", "x1"]]
    np.testing.assert_allclose(
        1.0 * ours.estimator_.predict(X), 1.0 * theirs.estimator_.predict(X), atol=1e-5
    )


def test_a_penalty_is_said_to_be_left_out():
    fitted = st.PortmanteauTest(lm.Ridge(1e4)).fit(cut(panel(), 0.4), **NAMES)
    assert "without its penalty" in " ".join(fitted.test().notes)


def test_the_suite_shares_its_passes_and_keeps_nothing_large(count_passes):
    frame = panel(3_000, 6, ar=0.2)
    suite = st.SpecTestSuite(method="asymptotic")
    ours, theirs = (clone(suite).fit(X, **NAMES) for X in (cut(frame, 0.5), frame))
    for name, result in theirs.test().results.items():
        assert_same(ours.test()[name], result)
    assert ours.test().skipped == theirs.test().skipped
    tolerance = {"GroupEffectTest": 0.9}
    assert (
        ours.test(tolerance=tolerance).rejected
        == theirs.test(tolerance=tolerance).rejected
    )
    assert count_passes() <= 9 < 3 * len(ours.tests_)
    assert len(pickle.dumps(ours)) < 50_000 < frame.memory_usage().sum() / 10
    assert ours.transform(lazy := cut(frame)) is lazy
    again = pickle.loads(pickle.dumps(ours))
    assert str(again.test()) == str(ours.test())
    with pytest.raises(ValueError, match="Fit it again"):
        again.test("bootstrap")


@pytest.mark.parametrize(
    ("test", "over"),
    [
        (st.PortmanteauTest(), "groups"),
        (st.WaldTest(), "groups"),
        (st.ParameterConstancyTest(), "groups"),
        pytest.param(st.PortmanteauTest(), "rows", marks=slow),
        pytest.param(st.ParameterConstancyTest(), "rows", marks=slow),
        pytest.param(st.CrossSectionalCorrelationTest(), "auto", marks=slow),
        pytest.param(st.HausmanTest(), "auto", marks=slow),
        pytest.param(st.HeteroskedasticityTest(by="groups"), "auto", marks=slow),
    ],
    ids=str,
)
def test_draws_depend_on_the_seed_and_have_the_law_of_those_in_memory(test, over):

    frame = panel(400, 5)
    method = partial(st.Bootstrap, over, 499)
    whole, parts, in_memory = (
        clone(test).fit(X, **NAMES) for X in (cut(frame), scattered(frame), frame)
    )
    draws = whole.test(method(random_state=1)).null_distribution
    same, theirs = (t.test(method(random_state=1)) for t in (parts, in_memory))
    np.testing.assert_allclose(same.null_distribution, draws, rtol=1e-7, atol=1e-9)
    assert not np.allclose(whole.test(method()).null_distribution, draws)
    assert ks_2samp(draws, theirs.null_distribution).pvalue > 1e-3


def test_random_signs_without_a_seed_are_the_same_in_every_pass():
    test = st.PesaranCDTest(kind="weighted_cd").fit(cut(panel(), 0.4), **NAMES)
    assert test.test(st.Bootstrap(n_resamples=19)).statistic == pytest.approx(
        test.test().statistic
    )


@slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x0 + x1 + kind + C(level) | group", {}),
        ("y ~ x0 + lag(some) | group + time + level^kind", {"clusters": "pair"}),
        ("I(y > 0) ~ x0 + x1", {"groups": "group", "family": "logit"}),
    ],
)
def test_diagnose(formula, options):
    """The first partition lacks some categories, and every value of ``some``."""
    frame, rng = panel(1_500, 6, period_scale=0.5, ar=0.4), np.random.default_rng(0)
    is_first = frame["group"] < 300
    frame["kind"] = np.where(is_first, "a", rng.choice(["b", "c"], len(frame)))
    frame["level"] = rng.integers(3, size=len(frame)) + ~is_first
    frame["some"], frame["pair"] = frame["x1"].mask(is_first), frame["group"] // 2
    ours, theirs = (
        st.diagnose(formula, X, time="time", **options)
        for X in (cut(frame, 0.2, 0.6), frame)
    )
    assert (ours.faults, ours.n_dropped) == (theirs.faults, theirs.n_dropped)
    assert ours.faults
    pd.testing.assert_frame_equal(ours.coefficients, theirs.coefficients, rtol=1e-8)
    for name, finding in theirs.findings.items():
        found = ours.findings[name]
        assert found.result.statistic == pytest.approx(
            finding.result.statistic, rel=1e-8
        )
        assert repr(found) == repr(finding)
    pd.testing.assert_frame_equal(
        ours.data.compute().select_dtypes(float).reset_index(drop=True),
        theirs.data.select_dtypes(float),
    )


def test_a_diagnosis_applies_its_remedies():
    frame = panel(600, 5, period_scale=0.5)
    ours, theirs = (
        st.diagnose(
            "y ~ x0 + x1 | group",
            X,
            time="time",
            tests=["period_effects", "serial_correlation"],
        )
        for X in (cut(frame, 0.5), frame)
    )
    assert str(ours) == str(theirs)
    assert ours.faults == ["period_effects"]
    assert str(ours.apply()) == str(theirs.apply())
    assert len(pickle.dumps(ours)) < 30_000


def spoil(column, value):
    def spoiled(frame):
        frame = frame.astype({column: type(value) if value is not None else float})
        frame.loc[901, column] = value
        return frame

    return spoiled


@pytest.mark.parametrize(
    "spoiled",
    [
        spoil("x1", np.nan),
        spoil("x0", np.inf),
        spoil("y", np.nan),
        spoil("w", -1.0),
        spoil("group", None),
        spoil("time", 4),
        spoil("pair", 0),
        spoil("x1", "n/a"),
    ],
)
def test_a_bad_value_deep_in_one_partition_gives_the_error_that_it_does_in_memory(
    spoiled,
):
    frame = spoiled(panel().assign(w=1.0, pair=lambda rows: rows["group"] // 2))
    names, messages = NAMES | {"sample_weight": "w", "clusters": "pair"}, []
    for X in frame, cut(frame, 0.2, 0.6):
        with pytest.raises(ValueError) as caught:
            st.PortmanteauTest().fit(X, **names)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def unreadable():
    def fail():
        raise AssertionError("The rows were read.")

    return dd.from_delayed([dask.delayed(fail)()], meta=panel(3).iloc[:0])


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (st.DynamicGMM(), "DynamicGMM"),
        (st.CovarianceStructureTest(), "DynamicThreeStage"),
        (st.PortmanteauTest(RandomForestRegressor()), "RandomForestRegressor"),
        (st.SpecTestSuite(make_pipeline(StandardScaler(), lm.Ridge())), "Pipeline"),
        (st.SpecTestSuite(tests=[st.LeakageTest(lm.Ridge())]), "LeakageTest"),
        (st.MomentTest(moments=variance_moves_with_x), "MomentTest"),
        (st.CrossFitted(lm.Ridge()), "CrossFitted"),
        (st.WaldTest(covariance="cr2"), "cr2"),
        (st.WaldTest(lm.RidgeCV()), "RidgeCV"),
        (st.GroupEffectTest(subsample=(5, 3)), "subsample"),
        (st.StrictExogeneityTest(kind="chamberlain"), "chamberlain"),
        ("y ~ center(x0) | group", "center"),
        ("y ~ I(x0 - x0.mean()) | group", "mean"),
        ("y ~ C(time // 2) | group", "time // 2"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_no_sum_is_refused_by_name_before_any_work(estimator, name):
    with pytest.raises(ValueError, match=f"{name}.* cannot run on a Dask DataFrame"):
        if isinstance(estimator, str):
            st.diagnose(estimator, unreadable())
        else:
            estimator.fit(unreadable(), **NAMES)


def test_the_arguments_must_be_names():
    frame = unreadable()
    with pytest.raises(ValueError, match="y must name a column"):
        st.FixedEffects().fit(frame, frame["y"], "group")
    with pytest.raises(ValueError, match="groups='firm' names no column"):
        st.FixedEffects().fit(frame, "y", "firm")


def test_rows_that_change_between_passes_are_refused():
    frame, rng = panel(), np.random.default_rng(0)
    lazy = cut(frame, 0.4).map_partitions(lambda r: r.assign(y=rng.normal(size=len(r))))
    with pytest.raises(ValueError, match="gave other rows"):
        st.FixedEffects().fit(lazy, **NAMES)


def test_progress_is_shown_and_a_shuffle_leaves_no_files(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(_progress, "_someone_is_watching", lambda: True)
    with dask.config.set({"temporary-directory": tmp_path, "scheduler": "threads"}):
        fitted = st.FixedEffects().fit(scattered(panel()), **NAMES)
    assert "pass" in capsys.readouterr().err
    assert list(tmp_path.glob("sktests-*"))
    del fitted
    gc.collect()
    assert not list(tmp_path.glob("sktests-*"))


def exit_once(rows, folder):
    """End this worker at the tenth read of any partition."""
    Path(folder, f"read-{time.time_ns()}").touch()
    if len(list(Path(folder).iterdir())) >= 10:
        try:
            Path(folder, "ended").touch(exist_ok=False)
        except FileExistsError:
            return rows
        os._exit(1)
    return rows


def check_draws(fitted, frame):
    method = st.Bootstrap("groups", 99, random_state=0)
    found = fitted.test(method)
    with dask.config.set(scheduler="synchronous"):
        expected = clone(fitted).fit(cut(frame), **NAMES).test(method)
    assert_same(found, expected)
    np.testing.assert_allclose(found.null_distribution, expected.null_distribution)


@slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_ending_a_worker_in_mid_run_changes_nothing(tmp_path):
    frame = panel(600, 5)
    lazy = cut(frame, 0.25, 0.5, 0.75)
    lazy = lazy.map_partitions(exit_once, str(tmp_path), meta=frame.iloc[:0])
    with two_workers():
        check_draws(st.PortmanteauTest().fit(lazy, **NAMES), frame)
    assert (tmp_path / "ended").exists()


@slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_shuffled_partitions_that_end_with_their_worker_are_made_again():
    frame = panel(600, 5)
    with two_workers() as client:
        fitted = st.PortmanteauTest().fit(scattered(frame), **NAMES)
        held = client.who_has()
        (holder,) = next(held[key] for key in held if "shuffle" in key[0])
        # Not restart_workers, which at times waits in vain for the worker's return.
        os.kill(client.run(os.getpid)[holder], signal.SIGTERM)
        check_draws(fitted, frame)
        assert holder not in client.nthreads()


def with_sectors():
    """Each third of the groups lacks some sectors, so no partition has all levels."""
    frame = panel(ar=0.2)
    frame = frame.assign(sector=frame["group"] // 50 * 2 + frame["group"] % 3)
    return frame[(frame["sector"] != 3) | (frame["time"] > 1)]


@each("lay_out", [lambda frame: cut(frame, 0.3, 0.7), scattered])
def test_an_interaction_whose_levels_differ_between_partitions(lay_out):
    frame, model = with_sectors(), st.FixedEffects(absorb=[("sector", "time")])
    ours, theirs = (clone(model).fit(X, **NAMES) for X in (lay_out(frame), frame))
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), rtol=1e-8)


def test_numbers_that_are_categories_stay_so_through_a_shuffle():
    lazy = scattered(with_sectors()).astype({"sector": "category"})
    options = NAMES | {"y": None, "tests": ["group_effects"], "method": "asymptotic"}
    ours, theirs = (
        st.diagnose("y ~ x0 + sector", X, **options).coefficients
        for X in (lazy, with_sectors().astype({"sector": "category"}))
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8)
    with pytest.raises(ValueError, match="not numeric: 'sector'"):
        st.FixedEffects().fit(lazy, **NAMES)


@each("sort", ["set_index", "sort_values"])
def test_a_frame_that_the_user_sorts_is_sorted_once(sort):
    frame, reads = panel(ar=0.2), []
    lazy = scattered(frame).map_partitions(
        lambda rows: reads.append(1) or rows, meta=frame.iloc[:0]
    )
    with dask.config.set(scheduler="threads"):
        test = st.WooldridgeTest().fit(getattr(lazy, sort)("group"), **NAMES)
        n_reads = len(reads)
        assert test.test(st.Bootstrap(n_resamples=19)).reject(0.1)
    assert len(reads) == n_reads
    assert_same(test.test(), st.WooldridgeTest().fit(frame, **NAMES).test())


def test_our_shuffle_starts_from_the_rows_that_the_user_sorted():
    frame, reads = panel(ar=0.2), []
    frame["region"] = pd.Categorical(frame["group"] // 3)
    lazy = (
        cut(frame, 0.3, 0.6)
        .sort_values("x0")
        .map_partitions(lambda rows: reads.append(1) or rows, meta=frame.iloc[:0])
    )
    check(st.PortmanteauTest(), frame, lazy, NAMES | {"clusters": "region"})
    assert len(reads) == lazy.npartitions


@slow
def test_numbers_that_are_held_as_objects_do_not_become_text():
    frame = panel(ar=0.2)
    lazy = scattered(frame).astype({"y": object})
    check(st.PortmanteauTest(), frame, lazy)
    found = st.diagnose("y ~ x0 + x1 | group", lazy, time="time")
    assert found.data["y"].compute().sum() == pytest.approx(frame["y"].sum())


def test_draws_of_the_variance_keep_the_skewness_of_real_squares():
    """Signs would give 0.001, where swapped squares give about 0.14."""
    firms, test = load_grunfeld().frame, st.HeteroskedasticityTest(by="fitted")
    frame = firms[["invest", "value", "capital", "firm", "year"]]
    method = st.Bootstrap(random_state=0)
    ours, theirs = (
        test.fit(X, "invest", "firm", "year").test(method).pvalue
        for X in (cut(frame, 5 / 11), frame)
    )
    assert ours == pytest.approx(theirs, abs=0.05)  # three standard errors


@each("by", ["periods", "groups"])
def test_a_pool_of_some_short_series_is_the_same_for_any_partitions(by, monkeypatch):
    """The first partition holds only singletons, which add nothing to it."""
    monkeypatch.setattr(pool, "_MOST_GROUPS", 40)
    monkeypatch.setattr(pool, "_MOST_VALUES", 200)
    frame = panel().query("group >= 20 or time == 1")
    test, method = st.HeteroskedasticityTest(by=by), st.Bootstrap("auto", 19, None, 0)
    whole, parts = (
        test.fit(X, **NAMES).test(method).null_distribution
        for X in (cut(frame), cut(frame, 20 / len(frame), 370 / len(frame)))
    )
    np.testing.assert_allclose(parts, whole, rtol=1e-7)
    assert len(set(whole)) == 19


def test_the_advice_on_uneven_waves_works():
    frame = panel().assign(time=lambda rows: rows["time"] + (rows["time"] > 3))
    lazy, test = cut(frame, 0.4), st.PortmanteauTest()
    (note,) = (n for n in test.fit(lazy, **NAMES).test().notes if "waves" in n)
    code = note.split(": ")[-1].removesuffix(".")
    code = code.replace("[...]", str(sorted(set(frame["time"]))))
    lazy = lazy.assign(time=eval(code, {"pd": pd, "time": lazy["time"]}))
    expected = clone(test).fit(panel(), **NAMES).test().statistic
    assert test.fit(lazy, **NAMES).test().statistic == pytest.approx(expected)
