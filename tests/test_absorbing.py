"""FixedEffects(absorb=...): slopes, degrees of freedom, spellings and refusals."""

from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktests as st
from sktests._solvers import absorbing
from tests.cases import arrays, result, statistic

X, Y, GROUPS, TIME = arrays(120, 6, missing=0.1)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(
    y=Y,
    firm=GROUPS,
    year=TIME,
    job=RNG.choice(list("pqrs"), len(Y)),
    age=TIME + GROUPS % 9,  # with the years and the groups, one trend too many
    state=GROUPS % 4,
    industry=GROUPS % 5,
)
LABELS = "y", "firm", "year"
parametrize = pytest.mark.parametrize


def used(*effects):
    names = [n for e in effects for n in ((e,) if isinstance(e, str) else e)]
    return FRAME[list(dict.fromkeys(["a", "b", *LABELS, *names]))]


@pytest.fixture(params=["factored", "iterated"])
def solver(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(absorbing, "MOST_FACTORED", 0)


@parametrize(
    "effects",
    [
        ["job"],
        ["state"],
        ["year", "age", "job"],
        [("state", "year"), ("industry", "year"), "year"],
    ],
)
@parametrize("weights", [None, RNG.lognormal(size=len(Y))])
def test_slopes_and_degrees_of_freedom_in_any_order(effects, weights, solver):
    labels = [
        FRAME[np.atleast_1d(e)].astype(str).agg("|".join, axis=1)
        for e in ["firm", *effects]
    ]
    design = np.hstack([X, *map(pd.get_dummies, labels)]).astype(float)
    root = np.ones(len(Y)) if weights is None else np.sqrt(weights)
    scaled = design * root[:, None]
    inverse = np.linalg.pinv(scaled, rcond=1e-10)
    residuals = root * Y - scaled @ inverse @ (root * Y)
    df = len(Y) - np.linalg.matrix_rank(scaled)
    errors = np.sqrt(residuals @ residuals / df * (inverse[:2] ** 2).sum(axis=1))
    statistics = []
    for order in permutations(effects):
        test = st.PortmanteauTest(st.FixedEffects(absorb=list(order)))
        test.fit(used(*effects), *LABELS, sample_weight=weights)
        table = test.estimator_.summary(covariance="classical")
        assert table["coef"].to_numpy() == approx(inverse[:2] @ (root * Y))
        assert table["std_error"].to_numpy() == approx(errors)
        statistics.append(test.test(st.Bootstrap("groups", 1)).statistic)
    assert statistics == approx([statistics[0]] * len(statistics))


def test_both_solvers_give_the_same_tests(monkeypatch):
    effects = [("state", "year"), "age", "job"]
    tests = [
        kind(st.FixedEffects(absorb=effects))
        for kind in (st.PortmanteauTest, st.HausmanTest)
    ]
    expected = [tuple(result(test, used(*effects), *LABELS)) for test in tests]
    monkeypatch.setattr(absorbing, "MOST_FACTORED", 0)
    for test, values in zip(tests, expected, strict=True):
        assert tuple(result(test, used(*effects), *LABELS)) == approx(values, rel=1e-5)


def test_effects_within_clusters_do_not_count_in_the_factor():
    frame, effect = used("state"), [("state", "year")]
    table = st.FixedEffects(absorb=effect).fit(frame, *LABELS, clusters=FRAME.state)
    dummies = pd.get_dummies(FRAME.state * 10 + FRAME.year.clip(lower=1))
    dummies = dummies.loc[:, dummies.columns % 10 > 1].add_prefix("d")
    counted = st.FixedEffects().fit(used().join(dummies), *LABELS, clusters=FRAME.state)
    ratio = (len(Y) - 3 - dummies.shape[1]) / (len(Y) - 3)
    assert table.covariance_ == approx(ratio * counted.covariance_[:2, :2])


def test_spellings_of_absorb():
    expected = st.FixedEffects(absorb=["job"]).fit(used("job"), *LABELS)
    codes = pd.factorize(FRAME.job)[0]
    scaled = make_column_transformer((StandardScaler(with_std=False), ["a", "b"]))
    for model, table in [
        (st.FixedEffects(absorb="job"), pl.from_pandas(FRAME[["a", "job", "b"]])),
        (st.FixedEffects(absorb=[0]), np.column_stack([codes, X])),
        (st.FixedEffects(absorb=["job"]), FRAME.set_index("job")[["a", "b"]]),
        (
            make_pipeline(scaled, st.FixedEffects(absorb=["job"])),
            FRAME[["a", "b", "job"]],
        ),
    ]:
        test = st.WooldridgeTest(model).fit(table, Y, GROUPS, TIME)
        fitted = test.estimator_[-1] if hasattr(model, "steps") else test.estimator_
        assert fitted.coef_ == approx(expected.coef_)
        assert test.transform(table).shape == table.shape
    assert list(expected.feature_names_in_) == ["a", "b"]
    assert expected.predict(used("job")) == approx(expected.predict(FRAME[["a", "b"]]))


def test_a_frozen_model_refits_its_absorbed_effects():
    model = st.FixedEffects(absorb=["job"]).fit(used("job"), *LABELS)
    errors = used("job").drop(columns=["a", "b"]).assign(y=Y - X @ model.coef_)
    found = statistic(st.PortmanteauTest(FrozenEstimator(model)), used("job"), *LABELS)
    refit = st.PortmanteauTest(st.FixedEffects(absorb=["job"]))
    assert found == approx(statistic(refit, errors, *LABELS))


def test_a_column_that_the_effects_absorb_is_dropped(solver):
    frame = used("job", "age").assign(c=FRAME.age**2 + (FRAME.job == "p") + GROUPS / 7)
    with pytest.warns(UserWarning, match="Dropped 'c'"):
        st.FixedEffects(absorb=["job", "age"]).fit(frame, *LABELS)


def test_effects_that_hold_the_periods_are_refused_where_those_are():
    model = st.FixedEffects(absorb=[("state", "year")])
    for test in st.CrossSectionalCorrelationTest(model), st.PesaranCDTest(model):
        with pytest.raises(st.InfeasibleTestError, match="has period effects"):
            result(test, used("state"), *LABELS)
    report = st.SpecTestSuite(model).fit(used("state"), *LABELS).test()
    assert set(report.results) == {"PortmanteauTest", "ParameterConstancyTest"}


def test_levels_of_few_rows_get_a_matched_law():
    """Each group stays in a level for three periods, which looks like correlation."""
    X, y, groups, time = arrays(1800, 6)
    table = np.column_stack(
        [X, np.where(time < 4, groups // 2, (groups + 1) // 2 * 7 % 900)]
    )
    test = st.PortmanteauTest(st.FixedEffects(absorb=[2]))
    found = result(test, table, y, groups, time)
    assert found.pvalue > 0.01
    assert "levels of few rows" in found.notes[0] and "matched" in repr(found)
    correlated = arrays(1800, 6, ma=0.3)
    table[:, :2] = correlated[0]
    assert result(test, table, *correlated[1:]).pvalue < 1e-6
    with pytest.MonkeyPatch.context() as patch:  # as the dummies themselves would fare
        patch.setattr("sktests._families.matched_laws._VISIBLE_BIAS", np.inf)
        table[:, :2] = X
        assert statistic(test, table, y, groups, time) > 10 * found.df


@parametrize(
    ("absorb", "message"),
    [
        (["work"], "'work'.*'a', 'b'"),
        (FRAME.job, "Put the labels themselves in X"),
        ([1.5], "by name or position"),
    ],
)
def test_bad_effects_are_named(absorb, message):
    with pytest.raises(ValueError, match=message):
        st.FixedEffects(absorb=absorb).fit(used(), *LABELS)


def test_missing_labels_are_counted():
    frame = used("job").assign(job=FRAME.job.mask(FRAME.index < 2))
    with pytest.raises(ValueError, match=r"absorb \(column 'job'\) is missing.*2 rows"):
        st.FixedEffects(absorb=["job"]).fit(frame, *LABELS)


def test_effects_that_do_not_converge_are_an_error_and_the_remedy_works():
    groups = np.arange(36_000) // 3  # a chain: each group links two neighbouring levels
    levels = groups + (np.arange(len(groups)) % 3 == 0)
    x = np.random.default_rng(0).standard_normal(len(groups))
    model = st.FixedEffects(absorb=[1])
    with pytest.raises(
        st.InfeasibleTestError, match="did not converge.*coarser effect"
    ):
        model.fit(np.column_stack([x, levels]), x + np.sin(levels), groups)
    assert model.fit(
        np.column_stack([x, levels // 20]), x + np.sin(1e3 * x), groups
    ).coef_ == approx([1], abs=0.02)


def test_a_position_beside_named_columns_is_refused():
    with pytest.raises(ValueError, match="position 2.*column's name"):
        st.FixedEffects(absorb=[2]).fit(used("job"), *LABELS)


def test_resampling_that_splits_small_levels_warns_and_the_remedy_works():
    data = np.column_stack([X, GROUPS // 2 * 10 + TIME]), Y, GROUPS, TIME
    model, method = (
        st.FixedEffects(absorb=[2]),
        st.Bootstrap(n_resamples=50, random_state=0),
    )
    with pytest.warns(UserWarning, match="overstates.*clusters that hold whole levels"):
        st.bootstrap_estimator(model, *data, method=method)
    draws = st.bootstrap_estimator(model, *data, method=method, clusters=GROUPS // 2)
    expected = model.fit(*data, clusters=GROUPS // 2).summary()["std_error"]
    assert draws.standard_error.to_numpy() == approx(expected, rel=0.25)
