"""The tests and estimators that shared checks run over, and small helpers."""

from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.base import clone

import sktests as st
from sktests.datasets import make_panel


# Callable objects, not functions: a function's address would end up in test ids.
@dataclass(frozen=True)
class VarianceMovesWithX:
    def __call__(self, residuals, X):
        x = np.asarray(X, dtype=float)[:, 0]
        return (residuals**2 - np.mean(residuals**2)) * (x - x.mean())


@dataclass(frozen=True)
class SquaredError:
    def __call__(self, theta, X, y):
        return (y - theta[0] - X @ theta[1:]) ** 2


variance_moves_with_x, squared_error = VarianceMovesWithX(), SquaredError()
STATIC = [
    st.PortmanteauTest(),
    st.PortmanteauTest(st.RandomEffects(time_effects=True), moments="differences"),
    st.ParameterConstancyTest(),
    st.ParameterConstancyTest(st.FixedEffects()),
    st.CovarianceStructureTest(st.FixedEffects(), structure="ma"),
    st.CrossSectionalCorrelationTest(),
    st.GroupEffectTest(),
    st.PesaranCDTest(),
    st.PesaranCDTest(kind="weighted_cd", random_state=0),
    st.WooldridgeTest(),
    st.ArellanoBondTest(),
    st.InoueSolonTest(),
    st.BornBreitungTest(),
    st.SlopeHomogeneityTest(),
    st.ChowTest(),
    st.HausmanTest(),
    st.HausmanTest(robust=False),
    st.MomentTest(moments=variance_moves_with_x),
    st.WaldTest(),
    st.WaldTest(st.RandomEffects(time_effects=True), covariance="cr2"),
    st.FunctionalFormTest(),
    st.FunctionalFormTest(st.RandomEffects(time_effects=True), terms="fitted"),
    st.ParameterConstancyTest(allow_serial=True),
    st.StrictExogeneityTest(),
    st.HeteroskedasticityTest(),
    st.HeteroskedasticityTest(by="groups"),
    st.StabilityTest(),
    st.ErrorComponentsTest(),
    st.DurbinWatsonTest(),
    st.EffectsFTest(),
]
DYNAMIC = [
    st.CovarianceStructureTest(),
    st.InitialConditionTest(),
    st.OveridentificationTest(st.DynamicGMM(time_effects=True)),
]
ESTIMATORS = [
    st.FixedEffects(),
    st.RandomEffects(),
    st.FirstDifference(),
    st.InstrumentalVariables(),
    st.DynamicGMM(),
    st.DynamicThreeStage(),
    st.MEstimator(squared_error),
    st.MeanGroup(),
]


def each(name, items):
    labels = [f"{type(item).__name__}{j}" for j, item in enumerate(items)]
    return pytest.mark.parametrize(name, items, ids=labels)


each_test = each("test", STATIC + DYNAMIC)
each_static_test = each("test", STATIC)


def arguments(data):
    return data.data, data.target, data.groups, data.time


def arrays(n_groups=80, n_periods=6, seed=0, **options):
    data = make_panel(n_groups, n_periods, random_state=seed, **options)
    return tuple(np.array(part) for part in arguments(data))


def rows(data, which):
    return tuple(part[which] for part in data)


def result(test, *data, method="asymptotic", **more):
    return clone(test).fit(*data, **more).test(method)


def statistic(test, *data, **more):
    return result(test, *data, **more).statistic


def printed(text):
    """Equal to a number as far as its printed digits go."""
    digits = len(text.partition(".")[2])
    return pytest.approx(float(text), abs=0.501 * 10**-digits, rel=0)
