"""Agreement with the slow implementations under weights, clusters and effects at once.

The rows are shuffled, the weights vary within groups, and the clusters are uneven.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from sklearn import linear_model as lm
from sklearn.base import clone

import sktests as st
from tests.cases import arrays, rows, squared_error
from tests.oracles import constancy, weighted

parametrize = pytest.mark.parametrize


def make(n_groups=120, n_periods=6, missing=0.15, **options):
    """With missing rows come groups of one row: two are a cluster of their own."""
    rng = np.random.default_rng(1)
    data = arrays(n_groups, n_periods, missing=missing, effect_loading=0.5, **options)
    rank, time = np.unique(data[2], return_inverse=True)[1], data[3]
    keep = np.flatnonzero((rank > 4) | (time == 2) | (missing == 0))
    X, y, groups, time = rows((*data[:2], rank, time), rng.permutation(keep))
    clusters = rng.integers(n_groups // 2, size=n_groups)
    clusters[:2] = -1
    weights = rng.uniform(1, 9, n_groups)[groups] * rng.uniform(0.3, 3, len(y))
    return weighted.Panel(X + 1, y + 3, groups, time, clusters[groups], weights)


def by_group(panel):
    """Give all of a group's rows the same weight."""
    return replace(panel, weights=panel.in_group @ panel.c)


PANEL = make(ar=0.3, slope_scale=0.2)
JOB, SHIFT = np.random.default_rng(2).integers([5, 3], size=(len(PANEL.y), 2)).T
PANEL = replace(PANEL, y=PANEL.y + np.sin(JOB) + 0.3 * SHIFT * np.cos(PANEL.time))
# The columns that `absorb` refers to, from position 2 on.
LABELS = np.column_stack([JOB, SHIFT, PANEL.time, PANEL.clusters])
EXCLUDED = PANEL.X[:, :1] + np.random.default_rng(3).normal(size=(len(PANEL.y), 3))

# Each estimator, with the labels of its further effects.
WITHIN = {
    "within": (st.FixedEffects(), []),
    "periods": (st.FixedEffects(time_effects=True), [PANEL.time]),
    "absorbed": (st.FixedEffects(absorb=[2]), [JOB]),
    "both": (
        st.FixedEffects(time_effects=True, absorb=[3, 2]),
        [PANEL.time, *LABELS.T[:2]],
    ),
    "interaction": (
        st.FixedEffects(absorb=[2, (3, 4)]),
        [JOB, 10 * PANEL.time + SHIFT],
    ),
}
# Not connected, so that its residuals in levels are not unique.
NESTED = st.FixedEffects(absorb=[2, (3, 5)]), [JOB, 10 * PANEL.clusters + SHIFT]
OTHERS = {
    "pooled": (st.PooledLeastSquares(), weighted.pooled),
    "difference": (st.FirstDifference(), weighted.first_difference),
    "difference, periods": (
        st.FirstDifference(time_effects=True),
        lambda panel: weighted.first_difference(panel, time_effects=True),
    ),
    "random": (st.RandomEffects(), lambda panel: weighted.random_effects(panel)[0]),
    "random, periods": (
        st.RandomEffects(time_effects=True),
        lambda panel: weighted.random_effects(panel, time_effects=True)[0],
    ),
}


@cache
def model(name):
    """Return an estimator and the oracle's fit."""
    if name in OTHERS:
        estimator, oracle = OTHERS[name]
        return estimator, oracle(PANEL)
    estimator, effects = NESTED if name == "nested" else WITHIN[name]
    return estimator, weighted.fixed_effects(PANEL, effects)


def fitted(item, panel=PANEL, instruments=None):
    """Fit an estimator or a test, with the columns that it absorbs added to X."""
    item, X = clone(item), panel.X
    estimator = getattr(item, "estimator", item)
    if getattr(estimator, "absorb", None):
        used = sorted(set(np.hstack(estimator.absorb).tolist()))
        X = np.column_stack([X, LABELS[:, np.array(used) - 2]])
        at = {column: j for j, column in enumerate(used, start=2)}
        estimator.absorb = [
            tuple(map(at.get, e)) if isinstance(e, tuple) else at[e]
            for e in estimator.absorb
        ]
    data = X, panel.y, panel.groups, panel.time, instruments
    return item.fit(*data, clusters=panel.clusters, sample_weight=panel.weights)


def result(test, panel=PANEL, instruments=None):
    return fitted(test, panel, instruments).test()


def check_table(estimator, coef, std_error, names=None):
    table = estimator.summary()
    table = table if names is None else table.loc[names]
    assert table["coef"].to_numpy() == approx(coef)
    assert table["std_error"].to_numpy() == approx(std_error)


@parametrize("name", [*WITHIN, "nested", *OTHERS])
def test_least_squares(name):
    estimator, fit = model(name)
    names = ["x0", "x1", "intercept"][: len(fit.coef)]
    check_table(fitted(estimator), fit.coef, fit.std_error, names)


@parametrize("time_effects", [False, True])
def test_variance_components(time_effects):
    found = fitted(st.RandomEffects(time_effects=time_effects))
    _, effect, noise = weighted.random_effects(PANEL, time_effects)
    assert effect > 0
    assert (found.effect_variance_, found.noise_variance_) == approx((effect, noise))


@parametrize("effects", ["within", "difference", None])
def test_instrumental_variables(effects):
    estimator = st.InstrumentalVariables([0], effects=effects)
    fit, hansen = weighted.instrumental_variables(PANEL, EXCLUDED, effects)
    test = fitted(st.OveridentificationTest(estimator), instruments=EXCLUDED)
    check_table(test.estimator_, fit.coef, fit.std_error, ["x0", "x1"])
    assert test.test().statistic == approx(hansen)
    found = result(st.PortmanteauTest(estimator), instruments=EXCLUDED)
    assert (found.statistic, found.df) == approx(weighted.portmanteau_test(PANEL, fit))


DYNAMIC = make(150, 7, lag_coef=0.4)
each_gmm = parametrize(
    "options",
    [
        {},
        {"steps": 1, "time_effects": True},
        {"lags": 2, "collapse": True, "time_effects": True},
    ],
)


@each_gmm
def test_gmm(options):
    coef, std_error, hansen, _ = weighted.dynamic_gmm(DYNAMIC, **options)
    test = fitted(st.OveridentificationTest(st.DynamicGMM(**options)), DYNAMIC)
    check_table(test.estimator_, coef, std_error)
    assert test.test().statistic == approx(hansen)


@each_gmm
@parametrize("weights", ["group", "row"])
def test_arellano_bond_after_gmm(options, weights):
    panel = by_group(DYNAMIC) if weights == "group" else DYNAMIC
    found = result(st.ArellanoBondTest(st.DynamicGMM(**options)), panel)
    assert found.statistic == approx(weighted.dynamic_gmm(panel, **options)[3])


@parametrize("differenced", [False, True])
def test_three_stage(differenced):
    panel = make(150, 5, missing=0, lag_coef=0.4)
    found = fitted(st.DynamicThreeStage(differenced=differenced), panel)
    check_table(found, *weighted.dynamic_three_stage(panel, differenced))


BINARY = replace(PANEL, y=1 * (PANEL.y > np.median(PANEL.y)))
COUNTS = replace(PANEL, y=np.round(np.exp(PANEL.y / 4)))


@parametrize(
    ("estimator", "oracle", "panel"),
    [
        (st.Probit(), constancy.probit, BINARY),
        (st.MEstimator(squared_error), constancy.least_squares, PANEL),
    ],
    ids=["probit", "own loss"],
)
def test_m_estimators(estimator, oracle, panel):
    check_table(fitted(estimator, panel), *weighted.m_estimator(panel, oracle))


@parametrize(
    "options",
    [
        {},
        {"moments": "differences"},
        {"max_lag": 2, "collapse": True},
        {"center": True},
    ],
    ids=str,
)
@parametrize("name", [*WITHIN, *OTHERS])
def test_portmanteau(name, options):
    estimator, fit = model(name)
    found = result(st.PortmanteauTest(estimator, **options))
    expected = weighted.portmanteau_test(PANEL, fit, **options)
    assert (found.statistic, found.df) == approx(expected)


@parametrize("orders", [[1], [2], [2, 3]], ids=str)
@parametrize("name", ["within", "both", "nested", "difference, periods"])
def test_arellano_bond(name, orders, monkeypatch):
    # The oracle has the plain moments, without the bias that nested levels give them.
    monkeypatch.setattr("sktests._families.matched_laws._VISIBLE_BIAS", np.inf)
    estimator, fit = model(name)
    order = orders if len(orders) > 1 else orders[0]
    found = result(st.ArellanoBondTest(estimator, order=order))
    assert found.statistic == approx(weighted.arellano_bond(PANEL, fit, orders))


@parametrize("name", ["difference", "difference, periods", "within", "both"])
def test_wooldridge(name):
    estimator, fit = model(name)
    found = result(st.WooldridgeTest(estimator))
    assert (found.statistic, found.df[1]) == approx(weighted.wooldridge(PANEL, fit))


@parametrize("max_lag", [None, 2])
@parametrize("name", ["within", "both"])
def test_inoue_solon(name, max_lag):
    estimator, fit = model(name)
    found = result(st.InoueSolonTest(estimator, max_lag=max_lag))
    expected = weighted.inoue_solon(PANEL, fit, max_lag)
    assert (found.statistic, found.df) == approx(expected)


@parametrize(("kind", "order"), [("robust", 1), ("lm", 2), ("q", 2)])
@parametrize("name", ["within", "both"])
def test_born_breitung(name, kind, order):
    estimator, fit = model(name)
    found = result(st.BornBreitungTest(estimator, kind=kind, order=order))
    assert found.statistic == approx(weighted.born_breitung(PANEL, fit, kind, order))


@parametrize(
    ("structure", "center"), [("white_noise", False), ("ma", True), ("ar", False)]
)
@parametrize("name", ["within", "both", "interaction"])
def test_covariance_structure(name, structure, center):
    estimator, fit = model(name)
    test = st.CovarianceStructureTest(estimator, structure=structure, center=center)
    found = result(test)
    expected = weighted.covariance_structure(PANEL, fit, structure, center)
    assert (found.statistic, found.df) == approx(expected)


@parametrize(
    "weights",
    ["group", "row"],
)
@parametrize("weighting", ["within", "total"])
@parametrize(
    ("estimator", "oracle", "panel"),
    [
        (None, constancy.least_squares, PANEL),
        (st.Probit(), constancy.probit, BINARY),
        (lm.LogisticRegression(), constancy.logit, BINARY),
        (lm.PoissonRegressor(), constancy.poisson, COUNTS),
    ],
    ids=["least squares", "probit", "logit", "poisson"],
)
def test_pooled_constancy(estimator, oracle, panel, weighting, weights):
    panel = by_group(panel) if weights == "group" else panel
    found = result(st.ParameterConstancyTest(estimator, weighting=weighting), panel)
    expected = weighted.pooled_constancy(panel, oracle, weighting)
    assert found.statistic == approx(expected)


@parametrize(
    "name",
    ["within", "absorbed", "interaction", "nested", "periods", "both"],
)
def test_constancy_with_fixed_effects(name):
    estimator, fit = model(name)
    found = result(st.ParameterConstancyTest(estimator))
    assert found.statistic == approx(
        weighted.fixed_effects_constancy(PANEL, fit, name in ("periods", "both"))
    )


def test_hausman():
    found = result(st.HausmanTest())
    assert (found.statistic, found.df) == approx(weighted.mundlak(PANEL))


@parametrize("name", ["pooled", "within", "absorbed"])
def test_cross_sectional_correlation(name):
    estimator, fit = model(name)
    e = fit.residuals - (0 if name == "pooled" else PANEL.group_means(fit.residuals))
    found = result(st.CrossSectionalCorrelationTest(estimator))
    assert found.statistic == approx(weighted.sin_statistic(PANEL, e, PANEL.time))


def test_group_effects():
    expected = weighted.sin_statistic(PANEL, model("pooled")[1].residuals, PANEL.groups)
    assert result(st.GroupEffectTest()).statistic == approx(expected)


@parametrize("slopes_only", [False, True])
def test_chow(slopes_only):
    found = result(st.ChowTest(st.FixedEffects() if slopes_only else None))
    assert (found.statistic, *found.df) == approx(weighted.chow(PANEL, slopes_only))
