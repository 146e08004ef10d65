"""Size and power of every test and bootstrap scheme, on small samples.

    python examples/calibration.py [--quick] [study ...]

Prints the rows of the table in docs/calibration.md: rejection rates in percent at
the 5% level, from 2,000 runs a cell and 199 draws a bootstrap.
"""

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.linear_model import LogisticRegression

import sktests as st
from sktests.power import simulate_rejections

QUICK = "--quick" in sys.argv
N_RUNS, N_DRAWS = (2, 19) if QUICK else (2000, 199)
ERRORS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: (rng.chisquare(4, shape) - 4) / 8**0.5,
    "heavy": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "heteroskedastic": lambda rng, shape: rng.standard_normal(shape),
}


def panel(
    rng,
    *,
    shape,
    errors,
    n_features=2,
    effect=1.0,
    falling=True,
    ar=0.0,
    lag=0.0,
    slopes=0.0,
    shock=0.0,
    loading=0.0,
    curve=0.0,
    binary=False,
):
    """Regressors with unit slopes; each option from `ar` on breaks a null.

    Heteroskedastic errors have a variance that grows with the first regressor and,
    if `falling`, falls over time.
    """
    n_groups, n_periods = shape
    burn_in = 20 if ar or lag else 0
    full = (n_groups, n_periods + burn_in)
    effects = rng.standard_normal((n_groups, 1))
    X = rng.standard_normal((*full, n_features)) + loading * effects[..., None]
    noise = ERRORS[errors](rng, full)
    if errors == "heteroskedastic":
        period = np.maximum(np.arange(full[1]) - burn_in + 1, 1)
        variance = (1 + X[..., 0] ** 2) * period ** (-falling / 3)
        noise *= np.sqrt(variance / variance[:, burn_in:].mean())
    y = (X * (1 + slopes * rng.standard_normal((n_groups, 1, n_features)))).sum(axis=2)
    y += (
        effect * effects + shock * rng.standard_normal(full[1]) + curve * X[..., 1] ** 2
    )
    y[:, 0] += noise[:, 0]
    for t in range(1, full[1]):
        noise[:, t] += ar * noise[:, t - 1]
        y[:, t] += noise[:, t] + lag * y[:, t - 1]
    X, y = X[:, burn_in:].reshape(-1, n_features), y[:, burn_in:].ravel()
    if binary:  # logistic errors, so that the logit is the true model
        y = y - noise[:, burn_in:].ravel() + rng.logistic(size=len(y)) > 0
    return X, y, *np.indices(shape).reshape(2, -1)


def curvature(residuals, X):
    return residuals * X[:, 1] ** 2


@dataclass
class Study:
    tests: dict
    schemes: list  # the first is what over="auto" picks
    shape: tuple
    null: dict
    alternative: dict
    errors: tuple = tuple(ERRORS)


ROWS, GROUPS, ALL = ["rows", "groups"], ["groups"], ["both", "groups", "periods"]
STEADY, POOLED, DYNAMIC = {"falling": False}, {"effect": 0}, {"lag": 0.4}
STUDIES = {
    "serial": Study(
        {
            "Portmanteau": st.PortmanteauTest(),
            "ArellanoBond": st.ArellanoBondTest(),
            "BornBreitung robust": st.BornBreitungTest(),
        },
        ROWS,
        (50, 6),
        {},
        {"ar": -0.35},
    ),
    "steady": Study(
        {
            "Wooldridge": st.WooldridgeTest(),
            "InoueSolon": st.InoueSolonTest(),
            "BornBreitung lm": st.BornBreitungTest(kind="lm"),
            "BornBreitung q": st.BornBreitungTest(kind="q", order=2),
        },
        ROWS,
        (50, 5),
        STEADY,
        {"ar": 0.3},
    ),
    "constancy": Study(
        {"ParameterConstancy": st.ParameterConstancyTest()},
        ROWS,
        (50, 2),
        POOLED | {"n_features": 3},
        {"effect": 1.0},
    ),
    "logit": Study(
        {"ParameterConstancy logit": st.ParameterConstancyTest(LogisticRegression())},
        ROWS,
        (100, 4),
        {"effect": 0, "binary": True},
        {"effect": 1.2},
        ("normal",),
    ),
    "slopes": Study(
        {"ParameterConstancy within": st.ParameterConstancyTest(st.FixedEffects())},
        ROWS,
        (50, 6),
        {},
        {"slopes": 0.4},
    ),
    "covariance": Study(
        {"CovarianceStructure": st.CovarianceStructureTest()},
        GROUPS,
        (100, 5),
        DYNAMIC | STEADY,
        {"ar": 0.4},
    ),
    "initial": Study(
        {"InitialCondition": st.InitialConditionTest()},
        GROUPS,
        (100, 5),
        DYNAMIC | POOLED,
        {"effect": 0.4},
    ),
    "gmm": Study(
        {
            "Overidentification": st.OveridentificationTest(),
            "Portmanteau after GMM": st.PortmanteauTest(st.DynamicGMM()),
            "ArellanoBond after GMM": st.ArellanoBondTest(st.DynamicGMM()),
        },
        GROUPS,
        (100, 6),
        DYNAMIC,
        {"ar": -0.4},
    ),
    "separate": Study(
        {
            "Chow slopes": st.ChowTest(st.FixedEffects()),
            "SlopeHomogeneity": st.SlopeHomogeneityTest(),
        },
        ["rows"],
        (30, 10),
        {},
        {"slopes": 0.25},
    ),
    "hausman": Study(
        {
            "Hausman": st.HausmanTest(),
            "Hausman classical": st.HausmanTest(robust=False),
        },
        GROUPS,
        (100, 5),
        {},
        {"loading": 0.1},
    ),
    "moment": Study(
        {"Moment": st.MomentTest(moments=curvature)},
        GROUPS,
        (50, 5),
        {},
        {"curve": 0.12},
    ),
}
for label, shape, shock in ("long", (5, 100), 0.3), ("wide", (100, 5), 0.2):
    STUDIES[f"cross_{label}"] = Study(
        {
            "CrossSectionalCorrelation": st.CrossSectionalCorrelationTest(),
            "PesaranCD": st.PesaranCDTest(),
        },
        ["both", "periods"] if label == "long" else ALL,
        shape,
        POOLED,
        {"shock": shock},
    )
    STUDIES[f"squares_{label}"] = Study(
        {"PesaranCD bias_corrected_lm": st.PesaranCDTest(kind="bias_corrected_lm")},
        ["both", "periods"],
        shape,
        POOLED,
        {"shock": 0.4},
    )
    STUDIES[f"effect_{label}"] = Study(
        {"GroupEffect": st.GroupEffectTest()},
        ["both", "periods", "groups"] if label == "long" else ["both", "groups"],
        shape,
        POOLED,
        {"effect": 0.5 - shock},
    )


def rates(study, errors, options):
    bootstraps = [st.Bootstrap(over, N_DRAWS) for over in study.schemes]
    table = simulate_rejections(
        study.tests,
        partial(panel, shape=study.shape, errors=errors, **options),
        method=["asymptotic", *bootstraps],
        n_runs=N_RUNS,
        random_state=0,
        n_jobs=None if QUICK else -1,
    )
    return 100 * table.set_index(["test", "method"])["rate"]


def report(study):
    sizes = {e: rates(study, e, study.null) for e in study.errors}
    powers = {e: rates(study, e, study.null | study.alternative) for e in study.errors}
    for test, method in sizes["normal"].index:
        cells = [
            f"{sizes[e][test, method]:.1f} / {powers[e][test, method]:.0f}"
            if e in sizes
            else ""
            for e in ERRORS
        ]
        scheme = method.removeprefix("bootstrap (").removesuffix(")")
        scheme += " (auto)" * (scheme == study.schemes[0])
        shape = "{} x {}".format(*study.shape)
        print("|", " | ".join([test, shape, scheme, *cells]), "|", flush=True)


if __name__ == "__main__":
    print("| test | groups x periods | method |", " | ".join(ERRORS), "|")
    print("|---" * (3 + len(ERRORS)) + "|")
    for name in [arg for arg in sys.argv[1:] if arg != "--quick"] or STUDIES:
        report(STUDIES[name])
