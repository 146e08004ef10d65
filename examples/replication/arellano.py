"""Arellano (1990) prints no numbers, so this checks its claims by simulation.

    python examples/replication/arellano.py [--quick]

The model is y = 0.5 * (its lag) + X @ (1, 1) + group effect + error, on six periods.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

from sktests import CovarianceStructureTest, DynamicThreeStage
from sktests.power import simulate_rejections

QUICK = "--quick" in sys.argv
N_RUNS, N_JOBS = (2, None) if QUICK else (1000, -1)
# The errors' filter, and the structure's true parameters after the effect's variance.
SCHEMES = {
    "white_noise": (([1], [1]), [1]),
    "ma": (([1, 0.5], [1]), [1.25, 0.5]),
    "ar": (([1], [1, -0.4]), [1 / 0.84, 0.4]),
}


def design(rng, structure="white_noise", n_groups=1000, skewed=False):
    shape = (n_groups, 26)
    shocks = (
        rng.exponential(size=shape) - 1
        if skewed
        else rng.standard_t(8, shape) * 0.75**0.5
    )
    X = rng.standard_normal((*shape, 2))
    errors = rng.standard_normal((n_groups, 1)) + lfilter(
        *SCHEMES[structure][0], shocks
    )
    y = lfilter([1], [1, -0.5], X.sum(axis=2) + errors)
    return (
        X[:, -6:].reshape(-1, 2),
        y[:, -6:].ravel(),
        np.repeat(np.arange(n_groups), 6),
    )


def one_run(seed, structure, differenced):
    data = design(np.random.default_rng(seed), structure)
    estimator = DynamicThreeStage(differenced=differenced)
    test = CovarianceStructureTest(estimator, structure=structure).fit(*data)
    wald = CovarianceStructureTest(estimator, structure=structure, statistic="wald")
    truth = [1] * (not differenced) + SCHEMES[structure][1]
    gls = DynamicThreeStage(differenced=differenced, structure=structure).fit(*data)
    interval = gls.summary().iloc[0]
    return {
        "size": 100 * test.test().reject(),
        "wald size": 100 * wald.fit(*data).test().reject(),
        **(test.test().details["parameters"]["estimate"] / truth),
        "3sls": test.estimator_.lag_coef_[0],
        "gls": gls.lag_coef_[0],
        "gls covers": 100 * (interval.low < 0.5 < interval.high),
    }


def structures():
    """1,000 groups, t(8) errors. Parameters are means of estimate over truth."""
    rows = {}
    for structure in SCHEMES:
        for differenced in False, True:
            jobs = (
                delayed(one_run)(seed, structure, differenced) for seed in range(N_RUNS)
            )
            runs = pd.DataFrame(Parallel(N_JOBS)(jobs))
            rows[structure, "differences" if differenced else "levels"] = {
                **runs.mean(),
                "gls spread / 3sls": runs["gls"].std() / runs["3sls"].std(),
            }
    return pd.DataFrame(rows).round(3)


def skewed_errors():
    """Size under exponential errors, 2,000 groups."""
    variances = ["robust", "homoskedastic", "normal"]
    return simulate_rejections(
        {
            variance: CovarianceStructureTest(variance=variance)
            for variance in variances
        },
        partial(design, n_groups=2000, skewed=True),
        n_runs=N_RUNS,
        random_state=0,
        n_jobs=N_JOBS,
    )


if __name__ == "__main__":
    for study in structures, skewed_errors:
        print(f"{study.__doc__}\n{study().to_string()}\n")
