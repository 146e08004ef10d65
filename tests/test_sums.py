"""What blocks, weights, clusters and absorbed effects must leave unchanged."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as s
from pytest import approx
from sklearn.base import clone
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

import sktests as st
from sktests import _limits
from sktests._data.sample import Sample
from tests.cases import DYNAMIC, ESTIMATORS, STATIC, arrays, each, result, rows

SEEDED = st.Bootstrap(n_resamples=9, random_state=0)
MORE = [
    st.PortmanteauTest(st.FirstDifference(), max_lag=2, collapse=True),
    st.ParameterConstancyTest(st.CrossFitted(Ridge(100))),
    st.CrossSectionalCorrelationTest(
        st.FixedEffects(), regime="large_t", variance="general"
    ),
    st.GroupEffectTest(Lasso(0.1), regime="joint", variance="robust"),
    st.PesaranCDTest(kind="bias_corrected_lm"),
    st.BornBreitungTest(kind="q", order=2),
    st.WooldridgeTest(st.DynamicGMM(time_effects=True)),
    st.ArellanoBondTest(st.DynamicGMM(time_effects=True)),
    st.SlopeHomogeneityTest(kind="swamy"),
]
each_test = each("test", STATIC + DYNAMIC + MORE)
each_estimator = each("model", [*ESTIMATORS, st.PooledLeastSquares()])
seeds = s.integers(0, 2**31)
few = settings(max_examples=2)


def data_for(model, seed, n_groups=200):
    """Data, with weights for the rows and clusters of two or three groups."""
    needs_balance = "ThreeStage" in repr(model) or model in DYNAMIC
    data = arrays(n_groups, 5, seed, missing=0.0 if needs_balance else 0.1 * (seed % 2))
    rng = np.random.default_rng(seed)
    clusters = (rng.permutation(n_groups) // 2.5)[data[2]]
    return data, {
        "sample_weight": rng.lognormal(size=len(clusters)),
        "clusters": clusters,
    }


def numbers(model, *data, **more):
    """Everything that a fit reports."""
    fitted = clone(model).fit(*data, **more)
    if not hasattr(fitted, "test"):
        return np.append(fitted.summary(), fitted.intercept_)
    found = fitted.test()
    return np.append([*found, found.n_groups], fitted.test(SEEDED).null_distribution)


@each_test
@few
@given(seed=seeds)
def test_any_number_of_blocks(test, seed):
    data, more = data_for(test, seed, n_groups=250)
    for extra in {}, more:
        found = []
        for n_blocks in 1, 7, 100:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(_limits, "BLOCK_ROWS", -(-len(data[1]) // n_blocks))
                patch.setattr("sktests._inference.matched._MOST_DRAWS", 9)
                found.append(numbers(test, *data, **extra))
        assert found[1] == approx(found[0]) and found[2] == approx(found[0])


def test_the_blocks_hold_whole_clusters(monkeypatch):
    data, more = data_for(st.PortmanteauTest(), 0, n_groups=250)
    monkeypatch.setattr(_limits, "BLOCK_ROWS", len(data[1]) // 7 + 1)
    panel = Sample.from_user(*data, **more).panel
    assert len(panel.blocks) == 7
    assert (
        sum(block.panel.n_clusters for block in panel.blocks) == panel.n_clusters == 100
    )


@each("model", STATIC + DYNAMIC + MORE + ESTIMATORS)
@few
@given(seed=seeds, power=s.floats(-200, 200))
def test_the_scale_of_the_weights(model, seed, power):
    data, more = data_for(model, seed)
    weights, scale = more["sample_weight"], 10**power
    expected = numbers(model, *data, sample_weight=weights)
    assert numbers(model, *data, sample_weight=scale * weights) == approx(
        expected, rel=1e-5
    )
    plain = numbers(model, *data)
    assert numbers(model, *data, sample_weight=np.full(len(weights), scale)) == approx(
        plain
    )
    assert expected[0] != approx(plain[0])


@each("model", STATIC + DYNAMIC + MORE + ESTIMATORS)
@few
@given(seed=seeds)
def test_a_weight_of_zero_drops_its_row(model, seed):
    (X, y, groups, time), more = data_for(model, seed)
    keep = (groups % 7 > 0) & (time < 5)
    if "ThreeStage" not in repr(model) and model not in DYNAMIC:
        keep = (groups % 7 > 0) & ((groups % 5 > 0) | (time != 3))
    expected = numbers(
        model,
        *rows((X, y, groups, time), keep),
        **{k: v[keep] for k, v in more.items()},
    )
    more["sample_weight"] *= keep
    found = numbers(model, X, np.where(keep, y, np.nan), groups, time, **more)
    assert found == approx(expected, rel=1e-5)


@each("model", STATIC + DYNAMIC + MORE + ESTIMATORS)
@few
@given(seed=seeds)
def test_clusters_equal_to_the_groups(model, seed):
    data, _ = data_for(model, seed)
    labels = np.char.add("c", (-data[2]).astype(str))
    assert numbers(model, *data, clusters=labels) == approx(numbers(model, *data))


@each("model", STATIC + DYNAMIC + MORE + ESTIMATORS)
@few
@given(seed=seeds)
def test_the_order_of_rows_and_the_labels_of_clusters(model, seed):
    data, more = data_for(model, seed)
    order = np.random.default_rng(seed).permutation(len(data[1]))
    shuffled = {
        "sample_weight": more["sample_weight"][order],
        "clusters": -more["clusters"][order],
    }
    found = numbers(model, *rows(data, order), **shuffled)
    assert found == approx(numbers(model, *data, **more), rel=1e-5)


AFTER_ABSORBING = [
    st.PortmanteauTest(),
    st.PortmanteauTest(moments="differences", collapse=True),
    st.ParameterConstancyTest(features=["a", "b"]),
    st.CovarianceStructureTest(structure="ar"),
    st.CrossSectionalCorrelationTest(),
    st.PesaranCDTest(),
    st.WooldridgeTest(),
    st.ArellanoBondTest(),
    st.InoueSolonTest(),
    st.BornBreitungTest(),
    st.MomentTest(moments=lambda e, X: (e**2 - np.mean(e**2)) * X["a"]),
]


def with_levels(data, seed, *counts):
    """X with columns of labels, and the same with their dummies."""
    rng, frame = np.random.default_rng(seed), pd.DataFrame(data[0], columns=["a", "b"])
    labels = pd.DataFrame(
        {
            f"e{j}": rng.integers(n, size=len(frame)).astype(str)
            for j, n in enumerate(counts)
        }
    )
    dummies = pd.get_dummies(labels, drop_first=True)
    return frame.join(labels), frame.join(dummies), list(labels)


@each("test", AFTER_ABSORBING)
@pytest.mark.parametrize("counts", [(6,), (70, 3)])
@few
@given(seed=seeds)
def test_an_absorbed_effect_against_its_dummies(test, counts, seed):
    data, more = data_for(test, seed)
    labelled, written_out, names = with_levels(data, seed, *counts)
    for extra in {}, more:
        absorbing = clone(test).set_params(estimator=st.FixedEffects(absorb=names))
        found = result(absorbing, labelled, *data[1:], method=SEEDED, **extra)
        plain = clone(test).set_params(estimator=st.FixedEffects())
        expected = result(plain, written_out, *data[1:], method=SEEDED, **extra)
        assert (found.statistic, found.df) == (approx(expected.statistic), expected.df)
        assert found.null_distribution == approx(expected.null_distribution)


@each("test", [*AFTER_ABSORBING[:4], st.HausmanTest(), st.HausmanTest(robust=False)])
def test_absorbed_periods_are_period_effects(test):
    data, more = data_for(test, 1)
    frame = pd.DataFrame(data[0], columns=["a", "b"]).assign(year=data[3])
    found, expected = (
        numbers(
            clone(test).set_params(estimator=model), frame, *data[1:3], "year", **more
        )
        for model in (
            st.FixedEffects(absorb="year"),
            st.FixedEffects(time_effects=True),
        )
    )
    assert found == approx(expected)


def test_weights_that_balance_classes_are_no_group_effect():
    X, y, groups, _ = arrays(2000, 4, effect_scale=0)
    weights = np.where(y > 2, 8.0, 1.0)
    for model in LogisticRegression(), st.CrossFitted(LogisticRegression()):
        for test in st.ParameterConstancyTest(model), st.GroupEffectTest(model):
            assert result(test, X, y > 2, groups, sample_weight=weights).pvalue > 0.01


@pytest.mark.parametrize("n_periods", [4, 120])
def test_inner_products_by_group_are_right_for_short_and_long_groups(n_periods):
    X, y, groups, time = arrays(6, n_periods=n_periods, missing=0.2)
    X, series = np.asarray(X), np.vstack([y, time])
    found = Sample.from_user(X, y, groups, time).panel.group_inner(X, series)
    rows = [np.asarray(groups) == group for group in np.unique(groups)]
    assert found == approx(np.array([series[:, own] @ X[own] for own in rows]))
