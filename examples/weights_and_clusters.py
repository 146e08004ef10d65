"""Size and power with weights, clusters and absorbed effects.

    python examples/weights_and_clusters.py [--quick] [design ...]

Prints the table in the docs, and exits with an error if a size is outside 3 to 7.5%.
Every design has groups of five rows with random effects, and the default asymptotic
method. The weights are log-normal with a standard deviation of one in logs.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import sktests as st
from sktests.power import simulate_rejections

QUICK = "--quick" in sys.argv
LENGTH = 5


def panel(design, fault, rng):
    """The arguments of fit."""
    n_groups = 600 if design == "clusters" else 300
    shape = (n_groups, LENGTH)
    group, time = np.indices(shape).reshape(2, -1)
    effects = rng.standard_normal(n_groups)[group]
    X = pd.DataFrame(rng.standard_normal((len(group), 2)), columns=["a", "b"])
    X += rng.standard_normal((n_groups, 2))[group]
    errors, more = rng.standard_normal(shape), {}
    if fault == "serial":
        errors[:, 1:] += 0.3 * errors[:, :-1]
    errors = errors.ravel()
    if design == "row weights":
        more["sample_weight"] = rng.lognormal(size=len(group))
    elif design in ("group weights", "precision weights"):
        more["sample_weight"] = rng.lognormal(size=n_groups)[group]
    elif design == "clusters":  # half of the variance is a shock to a cluster's period
        more["clusters"] = cluster = group // 6
        shocks = rng.standard_normal((100, LENGTH))[cluster, time]
        errors = (errors + shocks) / np.sqrt(2)
        X["a"] += rng.standard_normal((100, LENGTH))[cluster, time]
    else:
        levels = {
            "scattered levels": rng.permutation(len(group)) // 10,
            "cells of ten groups": group // 10 * LENGTH + time,
            "spells": spells(rng, n_groups),
        }[design]
        X["level"] = levels
    y = X.a + X.b
    if "level" in X:
        y += rng.standard_normal(X.level.max() + 1)[X.level]
    if fault == "slopes":
        y += 0.3 * rng.standard_normal(n_groups)[group] * X.a
    elif fault == "shocks":
        y += 0.15 * rng.standard_normal(LENGTH)[time]
    elif fault == "correlated effects":
        y += 0.3 * X.a.groupby(group).transform("mean")
    y += effects * (fault != "pooled") + errors
    if design == "precision weights":  # all that is random has the variance 1 / weight
        y = X.a + X.b + (y - X.a - X.b) / np.sqrt(more["sample_weight"])
    return {"X": X, "y": y, "groups": group, "time": time, **more}


def spells(rng, n_groups):
    """Each group spends two periods in one level and three in another, as in jobs."""
    first, second = (rng.permutation(n_groups) // 2 for _ in range(2))
    return np.where(np.arange(LENGTH) < 2, first[:, None], second[:, None]).ravel()


def cases(design):
    """By the null's design: each test with the fault that it should find."""
    absorbs = design in ABSORBED
    within = st.FixedEffects(absorb=["level"] if absorbs else [])
    tests = {
        "portmanteau": (st.PortmanteauTest(within), "serial"),
        "constancy within": (st.ParameterConstancyTest(within), "slopes"),
        "covariance structure": (st.CovarianceStructureTest(within), "serial"),
        "Hausman": (st.HausmanTest(within), "correlated effects"),
    }
    if design != "cells of ten groups":  # those hold the period effects
        tests["cross-section"] = (st.CrossSectionalCorrelationTest(within), "shocks")
    if absorbs:
        return {None: tests}
    tests["Wooldridge"] = (st.WooldridgeTest(within), "serial")
    tests["Chow"] = (st.ChowTest(within), "slopes")
    pooled = {
        "constancy": (st.ParameterConstancyTest(), None),
        "group effects": (st.GroupEffectTest(), None),
    }
    return {None: tests, "pooled": pooled}


def rates(tests, design, fault, n_runs):
    table = simulate_rejections(
        {name: test for name, (test, _) in tests.items()},
        partial(panel, design, fault),
        n_runs=1 if QUICK else n_runs,
        random_state=0,
    )
    return 100 * table.set_index("test")["rate"]


ABSORBED = ["scattered levels", "cells of ten groups", "spells"]
DESIGNS = ["row weights", "group weights", "precision weights", "clusters", *ABSORBED]

if __name__ == "__main__":
    n_runs = next((int(a[7:]) for a in sys.argv if a.startswith("--runs=")), 2000)
    cells, is_calibrated = {}, True
    for design in [name for name in sys.argv if name in DESIGNS] or DESIGNS:
        for null, tests in cases(design).items():
            for name, size in rates(tests, design, null, n_runs).items():
                power = rates({name: tests[name]}, design, tests[name][1], n_runs // 10)
                cells.setdefault(design, {})[name] = f"{size:.1f} / {power[name]:.0f}"
                is_calibrated &= 3 <= size <= 7.5
        print(design, cells[design], file=sys.stderr, flush=True)
    table = pd.DataFrame(cells).fillna("")
    print("| test |", " | ".join(table), "|\n" + "|---" * (table.shape[1] + 1) + "|")
    for name, row in table.iterrows():
        print(f"| {name} |", " | ".join(row), "|")
    sys.exit(0 if QUICK or is_calibrated else "A size is outside its band.")
