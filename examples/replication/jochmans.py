"""Jochmans (2019): the birthweight study, Figures 1 to 8 and the January draft.

    python examples/replication/jochmans.py [--quick] [folder]

Prints the numbers, and saves the figures in the folder if one is given. The birthweight
study needs birthweight.csv.gz in the folder that SKTESTS_DATA names.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import sktests as st
from sktests import power

QUICK = "--quick" in sys.argv
FOLDER = next((Path(arg) for arg in sys.argv[1:] if arg != "--quick"), None)
RUNS = {
    "n_runs": 2 if QUICK else 500,
    "random_state": 0,
    "n_jobs": None if QUICK else -1,
}
VALUES = [0.0, 0.5] if QUICK else [-0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75]
GRID = np.linspace(-0.95, 0.95, 5 if QUICK else 77)


def birthweight():
    if "SKTESTS_DATA" not in os.environ:
        print("The birthweight study is skipped, because SKTESTS_DATA is not set.")
        return
    frame = pd.read_csv(Path(os.environ["SKTESTS_DATA"]) / "birthweight.csv.gz")
    data = frame.loc[:, "smoke":"pretri3"], frame.dbirwt, frame.momid3, frame.idx
    tables = {
        "random": st.RandomEffects().fit(*data).summary(covariance="classical"),
        "fixed": st.FixedEffects().fit(*data).summary(),
    }
    print(
        pd.concat(
            {k: t[["coef", "std_error"]] for k, t in tables.items()}, axis=1
        ).round(3)
    )
    for test in (
        st.PortmanteauTest(compat="xtserialpm"),
        st.PortmanteauTest(),
        st.InoueSolonTest(),
    ):
        print("{}: {:.2f}, p = {:.3g}".format(test, *test.fit(*data).test()))


def save(number, draw, panels):
    """One row of axes; `draw(ax, *key)` fills each."""
    figure = Figure(figsize=(4.5 * len(panels), 3.6), layout="constrained")
    for ax, (title, key) in zip(
        figure.subplots(1, len(panels)), panels.items(), strict=True
    ):
        draw(ax, *key)
        ax.set(title=title, ylim=(0, 1.02))
    if FOLDER:
        FOLDER.mkdir(parents=True, exist_ok=True)
        figure.savefig(FOLDER / f"jochmans_{number}.png")


# Figures 1 to 4: local power with 100 groups


def loadings(kind, value, n_periods):
    """How the errors of periods 1, 2, ... load on the innovations of 0, 1, ..."""
    column = (
        value ** np.arange(n_periods + 1)
        if kind == "ar"
        else np.r_[1, value, [0] * (n_periods - 1)]
    )
    return np.tril(toeplitz(column))[1:]


def ours(kind, value, variances, effect=0.0, start=None):
    """As in the paper, the variances stay those of the innovations."""
    first = 1 / (1 - value**2) if start is None else start
    weights = loadings(kind, value, len(variances))
    covariance = weights * [first, *variances] @ weights.T
    small = np.diag(variances) + 1e-3 * (covariance - np.diag(np.diag(covariance)))
    each = power.portmanteau_noncentrality(small, effect_variance=effect) / 1e-6
    return each, (len(variances) + 1) * (len(variances) - 2) // 2


def rival(name, kind, value):
    """The paper's closed forms for the other tests, which have one moment each."""
    drift = value if kind == "ma" else value / (1 + value)
    correlation = value / (1 - value + value**2) if kind == "ma" else value
    return {
        "Wooldridge": correlation**2 / 3,
        "Inoue-Solon (1, 2)": (drift / 3) ** 2,
        "Inoue-Solon (1, 3)": (2 * drift / 3) ** 2,
        "m2": (drift * (1 - value * (kind == "ar"))) ** 2 / 4,
    }[name], 1


def draw_local(ax, kind, curves):
    for label, curve in curves.items():
        each, df = np.array([curve(kind, value) for value in GRID]).T
        ax.plot(
            GRID,
            stats.ncx2.sf(stats.chi2.isf(0.05, df), df, 100 * each + 1e-9),
            label=label,
        )
    ax.axhline(0.05, color="grey", linestyle=":")
    ax.legend(fontsize="small")


def local_power():
    steady = partial(ours, variances=[1, 1, 1])
    by_variance = {
        f"variances {v}": partial(ours, variances=v)
        for v in ([1, 1, 1], [1, 2, 3], [3, 2, 1])
    }
    by_start = {
        "stationary": steady,
        "zero start": partial(steady, start=0),
        "jump in wave 2": partial(ours, variances=[1, 2, 1]),
    }
    save(1, draw_local, {"MA(1)": ("ma", by_variance), "AR(1)": ("ar", by_start)})
    by_effect = {f"effect variance {e}": partial(steady, effect=e) for e in (0, 1, 2)}
    for number, own, others in [
        (2, by_effect, ["Wooldridge"]),
        (3, by_effect, ["Inoue-Solon (1, 2)", "Inoue-Solon (1, 3)"]),
        (4, {"portmanteau": partial(ours, variances=[1] * 4)}, ["m2"]),
    ]:
        curves = own | {name: partial(rival, name) for name in others}
        save(number, draw_local, {"MA(1)": ("ma", curves), "AR(1)": ("ar", curves)})
    for n_periods, effect in (3, 0), (3, 1), (4, 0), (4, 1):
        each = ours("ma", 1.0, [1] * n_periods, effect, start=1)[0]
        print(
            f"{n_periods} waves, effect variance {effect}: non-centrality {each:.4f} "
            "theta^2"
        )


# Figures 5 to 8 and the January draft: simulated power


def heteroskedastic(value, rng, kind, n_periods):
    groups, period = np.indices((250, n_periods)).reshape(2, -1)
    scales = np.maximum(np.arange(n_periods + 1), 1) ** (-1 / 6)
    errors = (
        rng.standard_normal((250, n_periods + 1))
        * scales
        @ loadings(kind, value, n_periods).T
    )
    X = np.column_stack([period + 1, (period + 1) ** 2])
    return X, X @ [1, -0.05] + rng.standard_normal(250)[groups] + errors.ravel(), groups


def stationary(value, rng, kind, shape):
    shocks = rng.standard_normal((shape[0], shape[1] + 50))
    return lfilter(*(([1], [1, -value]) if kind == "ar" else ([1, value], [1])), shocks)


def dynamic(value, rng, kind, slope):
    y = lfilter([1], [1, -slope], stationary(value, rng, kind, (100, 4)))[:, -4:]
    return np.empty((y.size, 0)), y.ravel(), np.repeat(np.arange(100), 4)


def january(value, rng, kind, shape):
    if kind == "one pair":
        errors = rng.standard_normal(shape)
        errors[:, 1] = value * errors[:, 0] + np.sqrt(1 - value**2) * errors[:, 1]
    else:
        errors = stationary(value, rng, kind, shape)[:, -shape[1] :]
    return None, errors.ravel(), np.repeat(np.arange(shape[0]), shape[1])


def draw_simulated(ax, *studies):
    curve = pd.concat(power.power_curve(*study, VALUES, **RUNS) for study in studies)
    power.plot_power_curve(curve, ax)
    print(
        (100 * curve.pivot(index="test", columns="value", values="rate")).round(1), "\n"
    )


def simulated_power():
    for number, kind in (5, "ma"), (6, "ar"):
        panels = {}
        for m in 3, 6, 9, 12:
            tests = {
                "portmanteau": st.PortmanteauTest(),
                "Inoue-Solon": st.InoueSolonTest(),
            }
            tests |= {"Born-Breitung": st.BornBreitungTest()} if m > 3 else {}
            panels[f"{m} periods"] = [
                (tests, partial(heteroskedastic, kind=kind, n_periods=m))
            ]
        print(f"Figure {number}, {kind}:", ", ".join(panels))
        save(number, draw_simulated, panels)
    for number, lag in (7, 2), (8, 3):
        test = st.PortmanteauTest(st.DynamicGMM(instrument_lags=(lag, lag)))
        panels = {
            kind: [
                ({f"slope {b}": test}, partial(dynamic, kind=kind, slope=b))
                for b in (-0.5, 0.5)
            ]
            + [
                (
                    {"known errors": st.PortmanteauTest()},
                    partial(january, kind=kind, shape=(100, 3)),
                )
            ]
            for kind in ("ma", "ar")
        }
        print(f"Figure {number}, instruments at lag {lag}:", ", ".join(panels))
        save(number, draw_simulated, panels)
    rivals = {"100 x 4": st.PortmanteauTest(), "100 x 4, m2": st.ArellanoBondTest()}
    panels = {
        kind: [
            (
                {f"{n} x 3": st.PortmanteauTest()},
                partial(january, kind=kind, shape=(n, 3)),
            )
            for n in (100, 250, 500)
        ]
        + [(rivals, partial(january, kind=kind, shape=(100, 4)))]
        for kind in ("one pair", "ar", "ma")
    }
    print("January draft:", ", ".join(panels))
    save("january", draw_simulated, panels)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Dropped")
    birthweight()
    local_power()
    simulated_power()
