"""Small simulated panels, each with a null and one alternative."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import LogisticRegression

import sktests as st

ERRORS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: (rng.chisquare(4, shape) - 4) / 8**0.5,
    "heavy": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "heteroskedastic": lambda rng, shape: rng.standard_normal(shape),
}
SCALED = "scaled"  # normal, and multiplied by a function of X after any AR(1)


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
    memory=0.0,
    shift=0.0,
    drift=0.0,
    fresh=False,
    feedback=0.0,
    spread=0.0,
    uneven=0.0,
    confounding=None,
    binary=False,
):
    """Regressors with unit slopes; each option from `ar` on breaks a null.

    Heteroskedastic errors have a variance that grows with the first regressor and,
    if `falling`, falls over time. Given `confounding`, there are instruments too.
    `memory` makes the regressors AR(1), and a `fresh` y starts without its effect.
    """
    n_groups, n_periods = shape
    burn_in = 20 if (ar or lag) and not fresh else 0
    full = (n_groups, n_periods + burn_in)
    effects = rng.standard_normal((n_groups, 1))
    X = rng.standard_normal((*full, n_features)) + loading * effects[..., None]
    for t in range(1, full[1] if memory else 0):
        X[:, t] = memory * X[:, t - 1] + np.sqrt(1 - memory**2) * X[:, t]
    noise = ERRORS["normal" if errors == SCALED else errors](rng, full)
    if errors == "heteroskedastic":
        period = np.maximum(np.arange(full[1]) - burn_in + 1, 1)
        variance = (1 + X[..., 0] ** 2) * period ** (-falling / 3)
        noise *= np.sqrt(variance / variance[:, burn_in:].mean())
    noise *= np.exp(
        spread * X[..., 0] + uneven * effects + drift * np.arange(full[1]) / n_periods
    )
    X[:, 1:, 1] += feedback * noise[:, :-1]
    instruments = []
    if confounding is not None:
        instruments = [X[:, burn_in:, 0].flatten()]
        X[..., 0] += confounding * noise + rng.standard_normal(full)
    y = (X * (1 + slopes * rng.standard_normal((n_groups, 1, n_features)))).sum(axis=2)
    y += (
        effect * effects + shock * rng.standard_normal(full[1]) + curve * X[..., 1] ** 2
    )
    y[:, -(n_periods // 2) :] += shift * X[:, -(n_periods // 2) :, 1]
    scales = np.sqrt((1 + X[..., 0] ** 2) / 2) if errors == SCALED else np.ones(full)
    y[:, 0] += scales[:, 0] * noise[:, 0] - fresh * effect * effects[:, 0]
    for t in range(1, full[1]):
        noise[:, t] += ar * noise[:, t - 1]
        y[:, t] += scales[:, t] * noise[:, t] + lag * y[:, t - 1]
    X, y = X[:, burn_in:].reshape(-1, n_features), y[:, burn_in:].ravel()
    if binary:  # logistic errors, so that the logit is the true model
        y = y - noise[:, burn_in:].ravel() + rng.logistic(size=len(y)) > 0
    return X, y, *np.indices(shape).reshape(2, -1), *instruments


def curvature(residuals, X):
    return residuals * X[:, 1] ** 2


@dataclass
class Study:
    tests: dict
    shape: tuple
    null: dict
    alternative: dict
    errors: tuple = tuple(ERRORS)


STEADY, POOLED, DYNAMIC = {"falling": False}, {"effect": 0}, {"lag": 0.4}
STUDIES = {
    "serial": Study(
        {
            "Portmanteau": st.PortmanteauTest(),
            "Arellano-Bond": st.ArellanoBondTest(),
            "Born-Breitung": st.BornBreitungTest(),
        },
        (50, 6),
        {},
        {"ar": -0.35},
    ),
    "steady": Study(
        {
            "Wooldridge": st.WooldridgeTest(),
            "Inoue-Solon": st.InoueSolonTest(),
            "Born-Breitung, lm": st.BornBreitungTest(kind="lm"),
            "Born-Breitung, q": st.BornBreitungTest(kind="q", order=2),
        },
        (50, 5),
        STEADY,
        {"ar": 0.3},
    ),
    "constancy": Study(
        {"Constancy": st.ParameterConstancyTest()},
        (50, 2),
        POOLED | {"n_features": 3},
        {"effect": 1.0},
    ),
    "logit": Study(
        {"Constancy, logit": st.ParameterConstancyTest(LogisticRegression())},
        (100, 4),
        {"effect": 0, "binary": True},
        {"effect": 1.2},
        ("normal",),
    ),
    "slopes": Study(
        {"Constancy, within": st.ParameterConstancyTest(st.FixedEffects())},
        (50, 6),
        {},
        {"slopes": 0.4},
    ),
    "covariance": Study(
        {"Covariance": st.CovarianceStructureTest()},
        (100, 5),
        DYNAMIC | STEADY,
        {"ar": 0.4},
    ),
    "initial": Study(
        {"Initial condition": st.InitialConditionTest()},
        (100, 5),
        DYNAMIC | POOLED,
        {"effect": 0.4},
    ),
    "gmm": Study(
        {
            "Overidentification": st.OveridentificationTest(),
            "Portmanteau, GMM": st.PortmanteauTest(st.DynamicGMM()),
            "Arellano-Bond, GMM": st.ArellanoBondTest(st.DynamicGMM()),
        },
        (100, 6),
        DYNAMIC,
        {"ar": -0.4},
    ),
    "separate": Study(
        {
            "Chow, within": st.ChowTest(st.FixedEffects()),
            "Slope homogeneity": st.SlopeHomogeneityTest(),
        },
        (30, 10),
        {},
        {"slopes": 0.25},
    ),
    "hausman": Study(
        {
            "Hausman": st.HausmanTest(),
            "Hausman, classical": st.HausmanTest(robust=False),
        },
        (100, 5),
        {},
        {"loading": 0.1},
    ),
    "moment": Study(
        {"Moment": st.MomentTest(moments=curvature)},
        (50, 5),
        {},
        {"curve": 0.12},
    ),
}

# With AR(1) errors, in two shapes: the test, and a fault.
PERSISTENT = {
    "Functional form": (st.FunctionalFormTest(), {"curve": 0.15}),
    "Functional form, fitted": (st.FunctionalFormTest(terms="fitted"), {"curve": 0.25}),
    "Constancy allowing serial": (
        st.ParameterConstancyTest(allow_serial=True),
        {"slopes": 0.4},
    ),
    "Strict exogeneity": (st.StrictExogeneityTest(), {"feedback": 0.2}),
    "Strict exogeneity, chamberlain": (
        st.StrictExogeneityTest(kind="chamberlain"),
        {"feedback": 0.3},
    ),
    "Stability": (st.StabilityTest(), {"shift": 0.5}),
    "Stability, known": (st.StabilityTest(break_at=4), {"shift": 1.2}),
    "Heteroskedasticity": (st.HeteroskedasticityTest(), {"spread": 0.2}),
    "Heteroskedasticity, groups": (
        st.HeteroskedasticityTest(by="groups"),
        {"uneven": 0.25},
    ),
    "Heteroskedasticity, periods": (
        st.HeteroskedasticityTest(by="periods"),
        {"drift": 0.6},
    ),
}
for shape in (300, 7), (40, 25):
    for name, (test, fault) in PERSISTENT.items():
        errors = ("normal",) if name.startswith("Hetero") else (*ERRORS, SCALED)
        STUDIES[name, shape] = Study(
            {name: test}, shape, {"ar": 0.5, "memory": 0.6}, fault, errors
        )
for name, test, null, fault in [
    ("Durbin-Watson", st.DurbinWatsonTest(), STEADY, {"ar": 0.25}),
    ("Error components", st.ErrorComponentsTest(), {}, {"ar": 0.4}),
    (
        "Error components, effects",
        st.ErrorComponentsTest(kind="effects"),
        POOLED | {"ar": 0.4},
        {"effect": 1.0},
    ),
    (
        "Wooldridge, differences",
        st.WooldridgeTest(null="differences"),
        {"ar": 1.0},
        {"ar": 0.5},
    ),
    ("Effects F", st.EffectsFTest(), POOLED, {"effect": 0.4}),
    (
        "Endogeneity",
        st.EndogeneityTest(st.InstrumentalVariables([0])),
        {"confounding": 0.0},
        {"confounding": 0.3},
    ),
    (
        "Hausman, logit",
        st.HausmanTest(LogisticRegression()),
        {"binary": True},
        {"loading": 0.4},
    ),
    (
        "Overidentification, levels",
        st.OveridentificationTest(
            st.DynamicGMM(system=True, endogenous=[0, 1], collapse=True),
            subset="levels",
        ),
        DYNAMIC,
        {"fresh": True},
    ),
]:
    STUDIES[name] = Study({name: test}, (100, 6), null, fault)
for label, shape, shock in ("long", (5, 100), 0.3), ("wide", (100, 5), 0.2):
    STUDIES[f"cross_{label}"] = Study(
        {
            "Cross-section, pooled": st.CrossSectionalCorrelationTest(),
            "CD": st.PesaranCDTest(),
        },
        shape,
        POOLED,
        {"shock": shock},
    )
    STUDIES[f"squares_{label}"] = Study(
        {"CD, bias_corrected_lm": st.PesaranCDTest(kind="bias_corrected_lm")},
        shape,
        POOLED,
        {"shock": 0.4},
    )
    STUDIES[f"effect_{label}"] = Study(
        {"Group effects": st.GroupEffectTest()},
        shape,
        POOLED,
        {"effect": 0.5 - shock},
    )
