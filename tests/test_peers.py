"""Weights, absorbed effects and clusters: the numbers that other software gives.

The sources are pyfixest 0.60.0, linearmodels 7.1, and R 4.2.2 with sandwich 3.0-2
and clubSandwich 0.5.8. Raw errors are clustered, with no small-sample factor.
"""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sktests as st
from sktests.datasets import load_wage_panel
from tests.conftest import read

parametrize = pytest.mark.parametrize
WAGE = ["expersq", "married", "union"]
NLSWORK = ["ttl_exp", "tenure", "south"]


@pytest.fixture(scope="module")
def men():
    return load_wage_panel().frame


@pytest.fixture(scope="module")
def women():
    return read("nlswork").dropna(subset=["ln_wage", *NLSWORK, "age"])


def agree(found, expected):
    """Compare with values that were printed to eight significant digits."""
    assert_allclose(found, expected, rtol=1e-7)


def raw_errors(table, n_clusters, n_rows, n_parameters):
    factor = n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_parameters)
    return table["std_error"] / np.sqrt(factor)


def added_rank(frame, group, effects):
    """Count the dummies of the effects that the groups' own do not span."""
    labels = [frame.groupby(list(np.atleast_1d(e))).ngroup() for e in effects]
    dummies = pd.concat([pd.get_dummies(c, dtype=float) for c in labels], axis=1)
    dummies.columns = range(dummies.shape[1])
    within = (dummies - dummies.groupby(frame[group]).transform("mean")).to_numpy()
    return np.linalg.matrix_rank(within.T @ within, tol=1e-6)


def orders(*effects):
    """Every order of the effects, with years absorbed or as the period effects."""
    models = [st.FixedEffects(absorb=list(order)) for order in permutations(effects)]
    if "year" in effects:
        others = [effect for effect in effects if effect != "year"]
        models.append(st.FixedEffects(time_effects=True, absorb=others))
    return models


def fit(model, frame, outcome, regressors, group):
    labels = dict.fromkeys(name for e in model.absorb for name in np.atleast_1d(e))
    X = frame[[*regressors, *map(str, labels)]]
    return model.fit(X, frame[outcome], frame[group], frame["year"]).summary()


@parametrize("scale", [1, 1e-6])
def test_weighted_within_fit_of_wages(men, scale):
    model = st.FixedEffects()
    model.fit(men[WAGE], men.lwage, men.nr, sample_weight=scale * men.hours)
    table = model.summary()
    raw = raw_errors(table, 545, 4360, 4)
    # pyfixest and linearmodels
    agree(table["coef"], [0.0035114186, 0.097407045, 0.074293909])
    agree(raw, [0.00023234657, 0.020511254, 0.02377072])
    # pyfixest's default
    agree(table["std_error"], [0.00023264009, 0.020537166, 0.023800749])
    # linearmodels' default
    agree(raw * np.sqrt(4360 / 4357), [0.00023242655, 0.020518315, 0.023778902])


def test_weighted_within_fit_of_employment(employment):
    capital = read("empluk").capital
    table = st.FixedEffects().fit(*employment, sample_weight=capital).summary()
    raw = raw_errors(table, 140, 1031, 3)
    agree(table["coef"], [-0.77632729, 0.41353419])  # pyfixest and linearmodels
    agree(raw, [0.50558659, 0.17102333])  # pyfixest and sandwich
    agree(table["std_error"], [0.50789533, 0.1718043])  # pyfixest's default
    agree(raw * np.sqrt(1031 / 1029), [0.50607769, 0.17118946])  # linearmodels'


def logit_loss(theta, X, y):
    index = theta[0] + X @ theta[1:]
    return np.logaddexp(0, index) - y * index


def poisson_loss(theta, X, y):
    index = theta[0] + X @ theta[1:]
    return np.exp(index) - y * index


def poisson_hessian(theta, X, y):
    design = np.column_stack([np.ones(len(y)), X])
    return np.einsum("i,ij,ik->ijk", np.exp(design @ theta), design, design)


def poisson_gradient(theta, X, y):
    design = np.column_stack([np.ones(len(y)), X])
    return design * (np.exp(design @ theta) - y)[:, None]


def test_weighted_logit(men):
    model = st.MEstimator(logit_loss)
    model.fit(men[["married", "educ"]], men.union, men.nr, sample_weight=men.hours)
    table = model.summary()
    # R's glm, and sandwich with the factor C / (C - 1)
    agree(table["coef"], [-1.148067, 0.17612653, -0.0082410644])
    agree(table["std_error"], [0.40752925, 0.12505245, 0.034302918])


def test_weighted_poisson(men):
    # Numerical derivatives give only six of the errors' eight digits.
    model = st.MEstimator(poisson_loss, poisson_gradient, poisson_hessian, [7, 0, 0, 0])
    table = model.fit(men[WAGE], men.hours, men.nr, sample_weight=men.educ).summary()
    # R's glm, and sandwich with the factor C / (C - 1)
    agree(table["coef"], [7.6186952, 0.00089272889, 0.08638693, -0.035976662])
    agree(table["std_error"], [0.013649704, 0.00013786756, 0.012283242, 0.012215897])


@parametrize(
    ("effects", "coef", "raw"),
    [  # pyfixest
        (
            ["year"],
            [0.032576629, 0.010547735, -0.072033844],
            [0.0024395662, 0.001489959, 0.017210789],
        ),
        (
            ["year", "age"],
            [0.033982988, 0.010569626, -0.067106895],
            [0.0023937123, 0.0014702504, 0.016988769],
        ),
        *[
            (
                effects,
                [0.032659842, 0.010532248, -0.072454417],
                [0.0024307873, 0.0014852907, 0.01728977],
            )
            # Years add nothing to their interaction with race.
            for effects in ([("race", "year")], [("year", "race"), "year"])
        ],
    ],
    ids=["year", "year and age", "race by year", "race by year and year"],
)
def test_absorbed_effects_of_women(women, effects, coef, raw):
    assert len(women) == 28093
    assert (women.groupby("idcode").size() > 1).sum() == 4147
    n_parameters = 4 + added_rank(women, "idcode", effects)
    for model in orders(*effects):
        table = fit(model, women, "ln_wage", NLSWORK, "idcode")
        agree(table["coef"], coef)
        agree(raw_errors(table, 4147, 28093, n_parameters), raw)


def test_absorbed_effects_of_men(men):
    assert 4 + added_rank(men, "nr", ["year"]) == 11  # pyfixest, with nr first
    n_parameters = 4 + added_rank(men, "nr", ["year", "occupation"])
    for model in orders("year", "occupation") + orders("nr", "year", "occupation"):
        table = fit(model, men, "lwage", WAGE, "nr")
        raw = raw_errors(table, 545, 4360, n_parameters)
        agree(table["coef"], [-0.0050996385, 0.045922667, 0.080381002])  # pyfixest
        agree(raw, [0.00078380214, 0.020754352, 0.022415311])  # pyfixest


def test_firms_clustered_by_sector(employment):
    sector = read("empluk").sector
    table = st.FixedEffects().fit(*employment, clusters=sector).summary()
    agree(table["coef"], [-0.36777408, 0.64036747])  # plm 2.6-2
    agree(raw_errors(table, 9, 1031, 3), [0.13672212, 0.050351314])  # clubSandwich
    agree(table["std_error"], [0.1451567, 0.05345756])  # pyfixest
    agree(table["pvalue"], [0.035056461, 2.1726888e-06])  # pyfixest, from t(8)
