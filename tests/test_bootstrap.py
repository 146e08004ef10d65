"""The bootstrap engine, and the bootstrap of an estimator."""

import io
import pickle
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import sktests as st
from sktests import Bootstrap, _progress
from sktests._families.constancy.draws import FlippedScores
from sktests._families.constancy.listed_sums import PairList, RowList
from sktests._inference import bootstrap as engine
from tests.cases import arrays, each_test, result, rows, statistic
from tests.test_inputs import GROUP_LABELS
from tests.workers import two_workers

DATA = X, Y, GROUPS, TIME = arrays()
parametrize = pytest.mark.parametrize


def draws(test, **options):
    return test.test(
        Bootstrap(n_resamples=600, random_state=3, **options)
    ).null_distribution


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_draws_do_not_depend_on_workers(backend):
    for test in st.PortmanteauTest(), st.MomentTest(moments=lambda e, X: e**3):
        test.fit(*DATA)
        with joblib.parallel_config(backend=backend):
            assert draws(test, n_jobs=2) == approx(draws(test), rel=1e-9)


def test_a_dask_cluster_gives_the_same_draws_and_gets_the_data_once():
    distributed = pytest.importorskip("distributed")
    test = st.PortmanteauTest().fit(*arrays(2000))
    with (
        two_workers() as client,
        distributed.get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        found = draws(test, n_jobs=-1)
        story = client.run_on_scheduler(
            lambda dask_scheduler: list(dask_scheduler.get_events("all"))
        )
    assert found == approx(draws(test), rel=1e-9)
    assert len(stream.data) > 2
    assert sum(event["action"] == "scatter" for _, event in story) == 1


def test_a_draw_is_the_statistic_of_refitted_data():
    """The batched refit against calling fit on the flipped errors."""
    X, y, groups, time = arrays(missing=0.2)
    for estimator in (
        st.FixedEffects(),
        st.FirstDifference(time_effects=True),
        LinearRegression(),
    ):
        for test in st.PortmanteauTest(estimator), st.WooldridgeTest(estimator):
            draw = test.fit(X, y, groups, time)._outcome.schemes["rows"].draw
            errors = draw.errors(np.random.default_rng(0), 3)
            expected = [statistic(test, X, e + X[:, 0], groups, time) for e in errors]
            assert draw(np.random.default_rng(0), 3) == approx(expected)


@parametrize("options", [{}, {"weighting": "total", "features": ["x1"]}])
@parametrize(
    ("model", "n_periods", "layout"),
    [(LogisticRegression(), 3, PairList), (st.FixedEffects(), 6, RowList)],
)
def test_the_two_routes_to_constancy_draws_agree(
    options, model, n_periods, layout, monkeypatch
):
    X, y, groups, _ = arrays(n_periods=n_periods, missing=0.3)
    test = st.ParameterConstancyTest(model, **options)
    test.fit(X, y > 0, groups)
    fast = test._outcome.schemes["rows"].draw
    draws = fast(np.random.default_rng(0), 5)
    monkeypatch.setattr(layout, "suits", lambda given: False)
    general = FlippedScores(fast.statistic, fast.randomiser, fast.design)
    assert general(np.random.default_rng(0), 5) == approx(draws)
    assert general.cells != fast.cells


def test_the_result_describes_its_draws():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    found = result(st.PortmanteauTest(), *DATA, method="bootstrap")
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    exceeding = np.sum(found.null_distribution >= found.statistic)
    assert (found.method, found.scheme, found.n_failed) == ("bootstrap", "rows", 0)
    assert found.pvalue == (1 + exceeding) / 1000
    assert found.critical_values[0.05] == np.sort(found.null_distribution)[-50]
    assert found.monte_carlo_error == approx(
        np.sqrt(found.pvalue * (1 - found.pvalue) / 999)
    )


@each_test
def test_a_fitted_test_pickles_with_its_bootstrap(test):
    test, method = (
        pickle.loads(pickle.dumps(test)).fit(*DATA),
        Bootstrap(n_resamples=9, random_state=0),
    )
    copy = pickle.loads(pickle.dumps(test))
    assert repr(pickle.loads(pickle.dumps(copy.test(method)))) == repr(
        test.test(method)
    )


@parametrize(
    ("test", "method", "message"),
    [
        (st.PortmanteauTest(), Bootstrap("periods"), "not valid.*'rows', 'groups'"),
        (st.PortmanteauTest(st.DynamicGMM()), Bootstrap("rows"), "not valid.*'groups'"),
        (
            st.PesaranCDTest(kind="lm"),
            Bootstrap("groups"),
            "not valid.*'both', 'periods'",
        ),
        (st.PortmanteauTest(), Bootstrap(block_length=2), "no blocks"),
        (st.PortmanteauTest(), "boot", "'asymptotic', 'bootstrap'"),
    ],
)
def test_invalid_schemes_are_refused_with_the_valid_ones(test, method, message):
    with pytest.raises(ValueError, match=message):
        result(test, *DATA, method=method)


def test_blocks_as_long_as_the_panel_are_whole_groups():
    test = st.CrossSectionalCorrelationTest().fit(*DATA)
    assert draws(test, over="both", block_length=6) == approx(
        draws(test, over="groups")
    )


class Failing:
    cells = 2**17

    def __init__(self, share):
        self.share, self.sizes = share, []

    def __call__(self, rng, size):
        self.sizes.append(size)
        return np.where(rng.random(size) < self.share, np.nan, 1.0)


def test_failed_draws_are_counted_and_batches_are_bounded():
    kept, n_failed = engine.run(draw := Failing(0.03), Bootstrap(random_state=0))
    assert 0 < n_failed == 999 - len(kept) and max(draw.sizes) == 8
    with pytest.raises(
        st.InfeasibleTestError, match=r"\d+ of 999 bootstrap draws failed"
    ):
        engine.run(Failing(0.5), Bootstrap(random_state=0))


def test_an_interrupted_run_leaves_the_test_usable(monkeypatch):
    test = st.PortmanteauTest().fit(*DATA)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("sktests._model.influence.SolvedInfluence.along", interrupt)
        draws(test)
    assert draws(test) == approx(draws(st.PortmanteauTest().fit(*DATA)))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_progress_bar_shows_only_when_wanted(monkeypatch):
    test = st.PortmanteauTest().fit(*DATA)

    def shown(action):
        monkeypatch.setattr(sys, "stderr", Terminal())
        action()
        return sys.stderr.getvalue()

    def search():
        scorer, indexed = (
            st.spec_scorer(test, method="bootstrap", groups="g"),
            _indexed(),
        )
        cross_val_score(
            Ridge(), indexed, Y, groups=GROUPS, cv=GroupKFold(2), scoring=scorer
        )

    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1e3)  # every run is short
    assert shown(lambda: draws(test)) == ""
    assert "600/600" in shown(lambda: draws(test, progress=True))
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)  # every run is long
    assert "600/600" in shown(lambda: draws(test))
    assert shown(search) == ""
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert shown(lambda: draws(test)) == ""


def _indexed():
    return pd.DataFrame(X, index=pd.Index(GROUPS, name="g"))


def bootstrapped(estimator, *data, statistic=None, **options):
    method = Bootstrap(**{"n_resamples": 30, "random_state": 0} | options)
    return st.bootstrap_estimator(estimator, *data, method=method, statistic=statistic)


@parametrize("estimator", [st.FixedEffects(), st.FirstDifference(), LinearRegression()])
def test_a_newton_step_is_exact_for_least_squares(estimator):
    data = arrays(missing=0.2)
    refitted = bootstrapped(
        estimator, *data, statistic=lambda e: e.coef_, n_resamples=16
    )
    fast = bootstrapped(estimator, *data, n_resamples=16)
    assert fast.distribution == approx(refitted.distribution)


def test_a_group_drawn_twice_counts_as_two():
    found = bootstrapped(
        st.FixedEffects(), *DATA, statistic=lambda e: len(e.group_effects_)
    )
    assert (found.distribution == 80).all()


@parametrize(
    "estimator", [st.RandomEffects(), st.Probit(), st.FixedEffects(time_effects=True)]
)
def test_bootstrap_errors_are_near_the_clustered_ones(estimator):
    X, y, groups, time = arrays(300)
    data = X, y > 0, groups, time
    found = bootstrapped(estimator, *data, n_resamples=300)
    expected = np.sqrt(np.diag(estimator.fit(*data).covariance_))
    assert found.standard_error.to_numpy() == approx(expected, rel=0.15)
    percentile, basic = (
        found.confidence_interval(0.9, kind=k) for k in ("percentile", "basic")
    )
    assert (percentile["low"] + basic["high"]).tolist() == approx(
        (2 * found.estimate).tolist()
    )


@parametrize("over", ["groups", "periods", "both"])
def test_estimator_draws_ignore_labels_and_row_order(over):
    expected = bootstrapped(st.FirstDifference(), *DATA, over=over).distribution
    order = np.random.default_rng(0).permutation(len(Y))
    data = rows((X, Y, GROUP_LABELS[1], TIME), order)
    assert bootstrapped(st.FirstDifference(), *data, over=over).distribution == approx(
        expected
    )


def test_blocks_of_periods_are_not_bridged():
    """Blocks of one period then leave nothing to difference."""
    with pytest.raises(st.InfeasibleTestError, match="draws failed"):
        bootstrapped(st.FirstDifference(), *DATA, over="periods", block_length=1)


@parametrize(
    "estimator",
    [st.FixedEffects(), st.RandomEffects(), make_pipeline(LinearRegression())],
)
def test_draws_that_lose_a_coefficient_count_as_failed(estimator):
    rare = np.column_stack([X, (GROUPS == 0) & (TIME == 1)])
    with pytest.raises(st.InfeasibleTestError, match="identify a coefficient"):
        bootstrapped(estimator, rare, *DATA[1:])


def test_intervals_are_for_the_optimum_if_the_solver_misses_it():
    y = np.round(np.exp(Y / 4))
    expected = bootstrapped(PoissonRegressor(alpha=0, tol=1e-10), X, y, GROUPS)
    with pytest.warns(UserWarning, match="short of the optimum"):
        found = bootstrapped(PoissonRegressor(alpha=0, tol=1e3), X, y, GROUPS)
    assert found.to_frame().to_numpy() == approx(
        expected.to_frame().to_numpy(), rel=1e-5
    )


@parametrize(
    ("over", "effects"), [("groups", "group_effects_"), ("periods", "period_effects_")]
)
def test_a_statistic_of_particular_groups_or_periods_is_refused(over, effects):
    model = st.FixedEffects(time_effects=True)
    with pytest.raises(st.InfeasibleTestError, match="labels changed"):
        bootstrapped(model, *DATA, over=over, statistic=lambda m: getattr(m, effects))
