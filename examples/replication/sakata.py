"""Sakata (2008), Tables 1 to 3: rejection rates in percent, ours beside the printed.

    python examples/replication/sakata.py [--quick]

Groups have five rows, an intercept and three normal regressors. The intercept or the
first slope is +a in half the groups and -a in the rest.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from sktests import ParameterConstancyTest
from sktests.power import simulate_rejections

QUICK = "--quick" in sys.argv
N_RUNS = {50: 4_000, 100: 4_000, 500: 10_000}


def design(rng, n_groups, intercept, slope, heteroskedastic):
    groups = np.repeat(np.arange(n_groups), 5)
    X = rng.standard_normal((len(groups), 3))
    scale = np.sqrt((1 + X[:, 0] ** 2) / 2) if heteroskedastic else 1
    y = (-1.0) ** groups * (intercept + slope * X[:, 0])
    return X, y + scale * rng.standard_normal(len(groups)), groups


def simulate(n_groups, intercept, slope):
    tables = [
        simulate_rejections(
            ParameterConstancyTest(),
            partial(
                design,
                n_groups=n_groups,
                intercept=intercept,
                slope=slope,
                heteroskedastic=h,
            ),
            n_runs=2 if QUICK else N_RUNS[n_groups],
            alpha=[0.1, 0.05, 0.01],
            random_state=0,
            n_jobs=None if QUICK else -1,
        )
        for h in (False, True)
    ]
    return 100 * pd.concat(tables)["rate"].to_numpy()


if __name__ == "__main__":
    printed = pd.read_csv(
        Path(__file__).parent / "printed/sakata.csv", index_col=[0, 1, 2]
    )
    ours = pd.DataFrame(
        [simulate(*cell) for cell in printed.index], printed.index, printed.columns
    )
    print((ours.round(1).astype(str) + " (" + printed.astype(str) + ")").to_string())
    print("\nOurs less printed, in points, over all cells of each table:")
    print(
        (ours - printed).stack().groupby("groups").agg(["min", "mean", "max"]).round(1)
    )
