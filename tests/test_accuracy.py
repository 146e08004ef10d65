"""Ill-conditioned data, against exact rational arithmetic; and the size limits."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import sktests as st
from tests.cases import arrays, statistic

X, Y, GROUPS, TIME = arrays(30, 4, n_features=3)
exact = np.vectorize(Fraction, otypes=[object])


def solve(matrix, right):
    rows = np.column_stack([matrix, right])
    for j in range(len(rows)):
        rows[j] = rows[j] / rows[j, j]
        others = np.arange(len(rows)) != j
        rows[others] -= np.outer(rows[others, j], rows[j])
    return rows[:, len(rows) :]


def exact_within_fit(X, y):
    """The slopes and the portmanteau statistic, without any rounding."""
    X, y = exact(X).reshape(30, 4, -1), exact(y).reshape(30, 4)
    X, y = X - X.sum(axis=(0, 1)) / 120, y - y.sum() / 120
    within = X - X.sum(axis=1, keepdims=True) / 4
    flat = within.reshape(120, -1)
    slopes = solve(flat.T @ flat, flat.T @ y.ravel())[:, 0]
    u = y - X @ slopes
    influence = solve(flat.T @ flat, (within * u[..., None]).sum(axis=1).T)
    pairs = [(s, t) for t in range(1, 4) for s in range(4) if s <= t - 2 or s == t + 1]
    moments = np.array([u[:, s] * (u[:, t] - u[:, t - 1]) for s, t in pairs])
    jacobian = np.array(
        [
            u[:, s] @ (X[:, t - 1] - X[:, t]) - (u[:, t] - u[:, t - 1]) @ X[:, s]
            for s, t in pairs
        ]
    )
    corrected = (moments + jacobian @ influence).astype(float)
    total = moments.sum(axis=1).astype(float)
    return slopes.astype(float), total @ np.linalg.solve(corrected @ corrected.T, total)


YEAR = 2000.0 + TIME + GROUPS % 7
HARD = {
    "nearly collinear": (X[:, :1] + [0, 1e-7, 1e-7] * X, Y),
    "huge offsets": (X + [1e9, -1e6, 0], Y + 1e9),
    "extreme scales": (X * [1e-60, 1, 1e60], Y * 1e-30),
    "a cubic in the year": (np.column_stack([YEAR, YEAR**2, YEAR**3]), Y),
    "huge effects in X": (X + 1e4 * np.sin(GROUPS)[:, None], Y + 3e4 * np.sin(GROUPS)),
    "a close fit": (X, Y + 1e8 * X[:, 0]),
}


@pytest.mark.parametrize("name", HARD)
def test_against_exact_arithmetic(name):
    slopes, expected = exact_within_fit(*HARD[name])
    test = st.PortmanteauTest().fit(*HARD[name], GROUPS)
    assert test.estimator_.coef_ == approx(slopes, rel=1e-6, abs=0)
    assert test.test().statistic == approx(expected, rel=1e-6)


def test_moments_that_rounding_cannot_tell_apart_are_reported():
    found = st.PortmanteauTest().fit(X, Y + 1e7 * np.sin(GROUPS), GROUPS).test()
    assert found.df == 3 and "moments='differences'" in found.notes[0]


@pytest.mark.parametrize("estimator", [None, st.FixedEffects()])
def test_constancy_on_nearly_collinear_columns(estimator):
    hard = HARD["nearly collinear"][0]
    tame = np.column_stack([hard[:, 0], (hard[:, 1:] - hard[:, :1]) * 1e7])  # exact
    test = st.ParameterConstancyTest(estimator)
    assert statistic(test, hard, Y, GROUPS) == approx(statistic(test, tame, Y, GROUPS))


PAST_THE_LIMITS = """
import resource
import numpy as np
import sktests as st

resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
n, rng = 200_000, np.random.default_rng(0)
X, y, rows = rng.normal(size=(n, 2)), rng.normal(size=n), np.arange(n)
stamps, long = (rows // 4, rng.permutation(n)), (rows // 400,)
for test, labels in [
    (st.PortmanteauTest(), stamps),
    (st.PortmanteauTest(), long),
    (st.PortmanteauTest(st.FixedEffects(time_effects=True)), stamps),
    (st.OveridentificationTest(), long),
    (st.CovarianceStructureTest(st.FixedEffects()), long),
    (st.InoueSolonTest(), long),
    (st.PesaranCDTest(), stamps),
]:
    try:
        test.fit(X, y, *labels).test()
    except st.InfeasibleTestError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
def test_input_past_a_limit_is_refused_under_a_memory_cap():
    run = subprocess.run(
        [sys.executable, "-c", PAST_THE_LIMITS], capture_output=True, text=True
    )
    lines = run.stdout.splitlines()
    assert len(lines) == 7, run.stderr
    assert all(len(line.partition("the limit is")[2]) > 30 for line in lines)
