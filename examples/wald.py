"""Size and power of WaldTest, by covariance and method.

    python examples/wald.py [--quick]

Prints the table in the docs. Each design tests that the slope of its first column is
zero. Exits with an error if "auto" or the bootstrap rejects over 8% of true nulls.
"""

import sys
from functools import partial

import numpy as np
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression

import sktests as st
from sktests.datasets import make_panel
from sktests.power import simulate_rejections

QUICK = "--quick" in sys.argv


def persistent(rng, *shape):
    """Series with an autocorrelation of 0.5 along the last axis."""
    return lfilter([1], [1, -0.5], rng.standard_normal(shape))


def unequal(slope, rng, count=10, is_binary=False):
    """Clusters of 2 to about 30 groups, whose column and errors share shocks."""
    cluster = np.repeat(np.arange(count), np.geomspace(2, 30, count).astype(int))
    group, time = np.indices((len(cluster), 5)).reshape(2, -1)
    x, errors = (
        (persistent(rng, count, 5)[cluster] + persistent(rng, len(cluster), 5)).ravel()
        for _ in range(2)
    )
    y = slope * x + errors
    X = np.column_stack([x, rng.standard_normal(len(x))])
    y = y > 0 if is_binary else y
    return {"X": X, "y": y, "groups": group, "time": time, "clusters": cluster[group]}


def treated(slope, rng):
    """Three of 50 groups are treated in the last five of ten periods."""
    group, time = np.indices((50, 10)).reshape(2, -1)
    x = 1.0 * (group < 3) * (time >= 5)
    return x[:, None], 4 * slope * x + persistent(rng, 50, 10).ravel(), group, time


def dynamic(slope, rng):
    panel = make_panel(100, 5, lag_coef=0.4, random_state=rng)
    x = rng.standard_normal(len(panel.target))
    X = np.column_stack([x, panel.data])
    return X, panel.target + slope / 3 * x, panel.groups, panel.time


def shocks(slope, rng):
    """40 groups of 60 periods, whose column and errors share each period's shock."""
    group, time = np.indices((40, 60)).reshape(2, -1)
    x, errors = (
        (rng.standard_normal(60) + persistent(rng, 40, 60)).ravel() for _ in range(2)
    )
    return x[:, None], slope / 2 * x + errors, group, time


METHODS = {"bootstrap": st.Bootstrap(n_resamples=399), "auto": "auto"}
BY_CLUSTER = ["clustered", "cr2", "jackknife", "bootstrap", "auto"]
DESIGNS = {
    "10 unequal clusters": (st.FixedEffects(), unequal, BY_CLUSTER),
    "3 treated groups of 50": (st.FixedEffects(time_effects=True), treated, BY_CLUSTER),
    "logit, 20 unequal clusters": (
        LogisticRegression(),
        partial(unequal, count=20, is_binary=True),
        ["clustered", "bootstrap", "auto"],
    ),
    "GMM, 100 groups": (st.DynamicGMM(), dynamic, ["clustered", "bootstrap", "auto"]),
    "shared shocks, 40 x 60": (
        st.FixedEffects(),
        shocks,
        ["clustered", "two-way", "driscoll-kraay"],
    ),
}


def rate(estimator, generator, column, n_runs):
    covariance = "clustered" if column in METHODS else column
    table = simulate_rejections(
        st.WaldTest(estimator, hypothesis="x0 = 0", covariance=covariance),
        generator,
        method=METHODS.get(column, "asymptotic"),
        n_runs=1 if QUICK else n_runs,
        random_state=0,
    )
    return 100 * table["rate"].iloc[0]


if __name__ == "__main__":
    columns = [*BY_CLUSTER, "two-way", "driscoll-kraay"]
    print("| design |", " | ".join(columns), "|\n" + "|---" * 8 + "|")
    is_calibrated = True
    for name, (estimator, design, chosen) in DESIGNS.items():
        cells = dict.fromkeys(columns, "")
        for column in chosen:
            size = rate(estimator, partial(design, 0.0), column, 2000)
            power = rate(estimator, partial(design, 0.3), column, 200)
            cells[column] = f"{size:.1f} / {power:.0f}"
            is_calibrated &= column not in METHODS or size <= 8
        print(f"| {name} |", " | ".join(cells.values()), "|", flush=True)
    sys.exit(0 if QUICK or is_calibrated else "A method rejects too often.")
