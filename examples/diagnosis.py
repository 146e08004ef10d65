"""How often diagnose names the planted fault, and whether apply() mends it.

    python examples/diagnosis.py [--quick] [--runs N] [planted] [real] [models]

"planted" has one row for each fault and design. "real" makes true nulls from the real
panels, three of which need SKTESTS_DATA. "models" is clean data for other estimators.
"""

import argparse
import os
import warnings
import zlib
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor
from yardstick.planted import FAULTS, planted
from yardstick.real import SHARED, real_panel

from sktests import MeanGroup, RandomEffects, diagnose

DESIGNS = [(300, 7, False), (40, 25, False), (300, 7, True), (40, 25, True)]
CASES = [[], *([fault] for fault in FAULTS), ["period_effects", "serial_correlation"]]
REAL = [
    ("grunfeld", 11),
    ("wages", 545),
    ("rand", 300),
    ("empluk", 140),
    ("nlswork", 300),
    ("births", 500),
]
MOST_STEPS = 3
LABELS = {"groups": "group", "time": "time"}


def generator(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def mend(faults, design, run):
    """The first faults; whether three steps end it; whether the intervals cover."""
    formula, frame = planted(
        faults, *design[:2], generator(faults, design, run), design[2]
    )
    found = diagnose(formula, frame, **LABELS)
    first = tuple(found.faults)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "apply.. has no remedy")
        for _ in range(MOST_STEPS):
            found = found.apply()
    table = found.coefficients.loc[["x0", "x1"]]
    return first, not found.faults, *((table["low"] <= 1) & (table["high"] >= 1))


def null_of(name, n_groups, run):
    """The real X, gaps, slopes and effects, with skewed errors of one variance."""
    X, y, groups, time = real_panel(name, n_groups, "logs").draw(
        generator(name, run), "even"
    )
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, group=groups, time=time)
    terms = " + ".join(f"x{j}" for j in range(X.shape[1]))
    return tuple(diagnose(f"y ~ {terms} | group", frame, time="time").faults)


def clean(name, run):
    rng = generator(name, run)
    group, time = np.indices((300, 7)).reshape(2, -1)
    x0, x1, noise, z, z2 = rng.normal(size=(5, len(group)))
    x0 += rng.normal(size=300)[group]
    frame = pd.DataFrame({"x0": x0, "x1": x1, "group": group, "time": time})
    frame["y"], options = x0 + x1 + noise, {}
    model = "y ~ x0 + x1"
    if name in ("logit", "poisson"):
        index, options = (x0 + x1) / 2, {"family": name}
        outcomes = {"logit": index > rng.logistic(size=len(x0))}
        frame["y"] = outcomes.get(name, rng.poisson(np.exp(index)))
    elif name == "instrumented":
        frame = frame.assign(z=z, z2=z2, x1=x1 + z + z2 + noise)
        model, frame["y"] = "y ~ x0 | group | x1 ~ z + z2", x0 + frame["x1"] + noise
    elif name != "pooled":
        model, options = ESTIMATORS[name], {"y": "y"}
        frame["y"] += rng.normal(size=300)[group] * (name != "boosting")
    return tuple(diagnose(model, frame, **LABELS, **options).faults)


ESTIMATORS = {
    "random effects": RandomEffects(),
    "mean group": MeanGroup(),
    "boosting": HistGradientBoostingRegressor(max_iter=40, max_depth=3, random_state=0),
}


def repeated(job, runs, *arguments):
    return Parallel(n_jobs=-1)(delayed(job)(*arguments, run) for run in range(runs))


def percent(flags):
    return f"{100 * np.mean(flags):.1f}"


def commonest(found, wanted):
    wrong = Counter(each for each in found if set(each) != set(wanted))
    return "; ".join(f"{'+'.join(f) or 'none'} {n}" for f, n in wrong.most_common(3))


def run_planted(runs):
    print("| planted | design | exact | ends | x0 covered | x1 covered | otherwise |")
    for faults in CASES:
        for design in DESIGNS:
            found, *flags = zip(*repeated(mend, runs, faults, design), strict=True)
            exact = [set(each) == set(faults) for each in found]
            cells = ["+".join(faults) or "nothing", "{} x {}".format(*design)]
            cells[1] += " messy" * design[2]
            cells += [*map(percent, [exact, *flags]), commonest(found, faults)]
            print("|", " | ".join(cells), "|", flush=True)


def run_real(runs):
    print("| real panel | any fault | which |")
    for name, n_groups in REAL:
        if name not in SHARED or os.environ.get("SKTESTS_DATA"):
            found = repeated(null_of, runs, name, n_groups)
            cells = percent(list(map(bool, found))), commonest(found, [])
            print(f"| {name}, {n_groups} groups |", " | ".join(cells), "|", flush=True)


def run_models(runs):
    print("| model | any fault | which |")
    for name in ["pooled", "logit", "poisson", "instrumented", *ESTIMATORS]:
        found = repeated(
            clean, max(runs // 10, 1) if name == "boosting" else runs, name
        )
        cells = percent(list(map(bool, found))), commonest(found, [])
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    sections = {"planted": run_planted, "real": run_real, "models": run_models}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    for section in given.sections:
        sections[section](1 if given.quick else given.runs)
