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
