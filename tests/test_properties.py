"""What must leave every statistic unchanged."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as s
from pytest import approx

import sktests as st
from tests.cases import DYNAMIC, STATIC, arrays, each, each_test, rows, statistic

seeds = s.integers(0, 2**31)
scales = s.floats(-8, 8).map(lambda power: 10**power)


def data_for(test, seed):
    missing = 0.0 if test in DYNAMIC else 0.1
    return arrays(seed=seed, missing=missing, effect_loading=0.2)


@each_test
@given(seed=seeds)
def test_shuffling_rows_and_relabelling_groups(test, seed):
    data, rng = data_for(test, seed), np.random.default_rng(seed)
    X, y, groups, time = rows(data, rng.permutation(len(data[1])))
    names = np.array([f"g{k}" for k in rng.permutation(groups.max() + 1)])
    assert statistic(test, X, y, names[groups], time) == approx(statistic(test, *data))


@each_test
@given(seed=seeds, first=scales, second=scales, shift=s.floats(-1e3, 1e3))
def test_rescaling_and_shifting_x(test, seed, first, second, shift):
    X, *rest = data_for(test, seed)
    moved = (X + shift) * [first, second]
    assert statistic(test, moved, *rest) == approx(statistic(test, X, *rest))


@each_test
@given(seed=seeds, scale=scales, shift=s.floats(-1e6, 1e6))
def test_rescaling_and_shifting_y(test, seed, scale, shift):
    X, y, *labels = data_for(test, seed)
    found = statistic(test, X, (y + shift) * scale, *labels)
    assert found == approx(statistic(test, X, y, *labels), abs=1e-7, rel=1e-6)


@each("test", [t for t in STATIC + DYNAMIC if not isinstance(t, st.MomentTest)])
@given(seed=seeds)
def test_a_linear_reparametrisation_of_x(test, seed):
    X, *rest = data_for(test, seed)
    mixing = np.random.default_rng(seed).normal(size=(2, 2))
    assert statistic(test, X @ mixing + 3, *rest) == approx(statistic(test, X, *rest))


@given(seed=seeds)
def test_the_portmanteau_test_in_differences_ignores_group_effects(seed):
    X, y, groups, time = arrays(seed=seed, missing=0.1)
    test = st.PortmanteauTest(moments="differences")
    found = statistic(test, X, y + 100 * np.sin(groups), groups, time)
    assert found == approx(statistic(test, X, y, groups, time))


@given(seed=seeds)
def test_period_effects_are_removed_exactly(seed):
    X, y, groups, time = arrays(seed=seed, missing=0.3)
    for kind in st.FixedEffects, st.RandomEffects, st.FirstDifference:
        test = st.PortmanteauTest(kind(time_effects=True))
        found = statistic(test, X + np.cos(time)[:, None], y + time**3, groups, time)
        assert found == approx(statistic(test, X, y, groups, time))
