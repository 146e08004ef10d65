"""Size and power of the asymptotic tests, and of the workflows built on them.

    python examples/size.py [--quick] [study ...]

Prints the figures for the calibration page: rejections in percent at the 5% level.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import toeplitz
from sklearn import linear_model as lm
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import sktests as st
from sktests.datasets import make_panel
from sktests.power import portmanteau_power, simulate_rejections

QUICK = "--quick" in sys.argv
N_JOBS = None if QUICK else -1


def rates(tests, generator, n_runs=2000):
    table = simulate_rejections(
        tests, generator, n_runs=2 if QUICK else n_runs, random_state=0, n_jobs=N_JOBS
    )
    return 100 * table.set_index("test")["rate"]


def shares(one_run, n_runs):
    """The mean, in percent, of what `one_run(rng)` returns."""
    seeds = range(2 if QUICK else n_runs)
    runs = Parallel(N_JOBS)(
        delayed(one_run)(np.random.default_rng(seed)) for seed in seeds
    )
    return 100 * pd.DataFrame(runs).mean()


def panels(*shape, **options):
    return lambda rng: make_panel(*shape, random_state=rng, **options)


def portmanteau():
    """Jochmans' design: 250 groups, a quadratic trend, a falling variance"""

    def design(rng, n_periods, missing):
        groups, time = np.nonzero(rng.random((250, n_periods)) >= missing)
        X = np.column_stack([time + 1, (time + 1) ** 2])
        errors = rng.standard_normal(len(time)) * (time + 1) ** (-1 / 6)
        return (
            X,
            X @ [1, -0.05] + rng.standard_normal(250)[groups] + errors,
            groups,
            time,
        )

    return {
        f"{m} periods, {missing:.0%} missing": rates(
            st.PortmanteauTest(), partial(design, n_periods=m, missing=missing), 10_000
        )
        for m, missing in [(3, 0), (6, 0), (9, 0), (12, 0), (6, 1 / 3)]
    }


def constancy():
    """500 groups of 2 to 8 rows, whose regressors differ in mean and spread"""

    def design(rng, outcome, spread):
        groups = np.repeat(np.arange(500), rng.integers(2, 9, 500))
        X = (
            rng.standard_normal((len(groups), 2))
            * rng.uniform(0.5, 1.5, (500, 2))[groups]
        )
        X += rng.standard_normal((500, 2))[groups] / 2
        index = (X * (0.5 + spread * rng.standard_normal((500, 2))[groups])).sum(axis=1)
        return X, outcome(rng, index, X, groups), groups

    def linear(rng, index, X, groups):
        return index + rng.standard_normal(len(X)) * np.sqrt((1 + X[:, 0] ** 2) / 2)

    def with_effects(rng, index, X, groups):
        return linear(rng, index, X, groups) + np.bincount(groups, X[:, 0])[groups]

    def counts(rng, index, X, groups):
        return rng.poisson(np.exp(index) * rng.gamma(2, 0.5, len(X)))

    models = [
        ({"least squares": None, "ridge": lm.Ridge(100)}, linear),
        (
            {"logit": lm.LogisticRegression()},
            lambda r, i, *_: i > r.logistic(size=len(i)),
        ),
        ({"probit": st.Probit()}, lambda r, i, *_: i > r.standard_normal(len(i))),
        ({"over-dispersed Poisson": lm.PoissonRegressor()}, counts),
        ({"fixed effects": st.FixedEffects()}, with_effects),
    ]
    return {
        label: pd.concat(
            rates(
                {
                    name: st.ParameterConstancyTest(model)
                    for name, model in named.items()
                },
                partial(design, outcome=outcome, spread=spread),
                n_runs,
            )
            for named, outcome in models
        )
        for label, spread, n_runs in [("size", 0, 2000), ("slope spread 0.3", 0.3, 200)]
    }


def instrumented():
    """The portmanteau test on 1,000 groups; the lag slope is 0.5, or X is endogenous"""

    def endogenous(rng, ar):
        data = make_panel(1000, 5, ar=ar, effect_loading=0.5, random_state=rng)
        Z = data.data.to_numpy()
        errors = data.target.to_numpy() - Z.sum(axis=1)
        x = Z.sum(axis=1) + errors / 2
        return x[:, None], x + errors, data.groups, data.time, Z

    def autoregression(rng, ar):
        frame = make_panel(1000, 54, 1, ar=ar, effect_scale=0, random_state=rng).frame
        errors = (frame.y - frame.x0).to_numpy().reshape(1000, 54)
        y = errors @ np.triu(toeplitz(0.5 ** np.arange(54)))
        return np.empty((4000, 0)), y[:, -4:].ravel(), np.repeat(np.arange(1000), 4)

    hsiao = st.PortmanteauTest(st.DynamicGMM(instrument_lags=(2, 2)))
    gmm = {
        "Anderson-Hsiao": hsiao,
        "Arellano-Bond": st.PortmanteauTest(st.DynamicGMM()),
    }
    two_stage = {"2SLS": st.PortmanteauTest(st.InstrumentalVariables([0]))}
    return {
        f"rho {ar}": pd.concat(
            [
                rates(gmm, panels(1000, 6, lag_coef=0.5, ar=ar), n_runs),
                rates(two_stage, partial(endogenous, ar=ar), n_runs),
                rates(
                    {"Anderson-Hsiao, no X, 3 waves": hsiao},
                    partial(autoregression, ar=ar),
                    n_runs,
                ),
            ]
        )
        for ar, n_runs in [
            (0, 2000),
            (-0.5, 200),
            (-0.25, 200),
            (0.25, 200),
            (0.5, 200),
        ]
    }


def cross_section():
    """regime="auto" with a trend and a regressor; power against a period effect"""

    def design(rng, shape, shock):
        groups, time = np.indices(shape).reshape(2, -1)
        X = np.column_stack([time, rng.standard_normal(len(time))])
        errors = (
            rng.standard_normal(len(time)) + shock * rng.standard_normal(shape[1])[time]
        )
        return X, X.sum(axis=1) + errors, groups, time

    tests = {
        "pooled": st.CrossSectionalCorrelationTest(),
        "within": st.CrossSectionalCorrelationTest(st.FixedEffects()),
    }
    return pd.DataFrame(
        {
            "{} x {}".format(*shape): pd.concat(
                {
                    "size": rates(tests, partial(design, shape=shape, shock=0), 5000),
                    "power": rates(tests, partial(design, shape=shape, shock=0.5), 200),
                }
            )
            for shape in product([2, 5, 20, 200], [3, 5, 10, 50])
        }
    ).T


def classical():
    """Each test under its own assumptions, then against its own alternative"""

    def curvature(residuals, X):
        return residuals * X["x0"] ** 2

    def curved(rng, size=0.0):
        data = make_panel(500, 6, random_state=rng)
        return data.data, data.target + size * data.data["x0"] ** 2, data.groups

    serial = {
        "Wooldridge": st.WooldridgeTest(),
        "InoueSolon": st.InoueSolonTest(),
        "ArellanoBond": st.ArellanoBondTest(),
        **{f"BornBreitung {k}": st.BornBreitungTest(kind=k) for k in ("robust", "lm")},
        "BornBreitung q": st.BornBreitungTest(kind="q", order=2),
    }
    hausman = {
        "Hausman": st.HausmanTest(),
        "Hausman classical": st.HausmanTest(robust=False),
    }
    slopes = {
        "Chow slopes": st.ChowTest(st.FixedEffects()),
        "delta_adjusted": st.SlopeHomogeneityTest(),
    }
    long = {
        "Chow": st.ChowTest(),
        **{kind: st.SlopeHomogeneityTest(kind=kind) for kind in ("delta", "swamy")},
    }
    studies = [
        (serial, (500, 6), {"missing": 0.1}, {"ar": 0.2}),
        (hausman, (500, 6), {"missing": 0.1}, {"effect_loading": 0.05}),
        (slopes, (200, 10), {"missing": 0.1}, {"slope_scale": 0.15}),
        (long, (50, 100), {"effect_scale": 0}, {"slope_scale": 0.07}),
    ]
    moment = {"Moment": st.MomentTest(moments=curvature)}
    return {
        "size": pd.concat(
            [rates(t, panels(*shape, **null)) for t, shape, null, _ in studies]
            + [rates(moment, curved)]
        ),
        "power": pd.concat(
            [
                rates(t, panels(*shape, **null, **alt), 200)
                for t, shape, null, alt in studies
            ]
            + [rates(moment, partial(curved, size=0.05), 200)]
        ),
    }


def analytic():
    """Portmanteau power on 2,000 groups with MA(1) errors and group effects"""
    table = {}
    for n_periods, ma in product([3, 4, 6], [0.04, 0.08]):
        covariance = toeplitz([1 + ma**2, ma] + [0] * (n_periods - 2))
        table[f"{n_periods} periods, theta {ma}"] = {
            "analytic": 100 * portmanteau_power(covariance, 2000, effect_variance=1),
            "simulated": rates(
                st.PortmanteauTest(), panels(2000, n_periods, ma=ma), 1000
            ).item(),
        }
    return table


def intervals():
    """Coverage of 95% intervals: 100 groups of 5, clustered and uneven errors"""

    def one_run(rng):
        options = {"ar": 0.5, "heteroskedasticity": 1, "effect_loading": 0}
        data = make_panel(100, 5, random_state=rng, **options)
        shared = rng.standard_normal(100)[
            data.groups
        ]  # makes the regressor cluster too
        X, y = data.data.assign(x1=data.data.x1 + shared), data.target + shared
        covered = {}
        for estimator in lm.LinearRegression(), st.FixedEffects():
            draws = st.bootstrap_estimator(
                estimator, X, y, data.groups, method=st.Bootstrap(random_state=rng)
            )
            for kind in "percentile", "basic":
                for name, (low, high) in draws.confidence_interval(
                    kind=kind
                ).iterrows():
                    covered[f"{type(estimator).__name__}, {kind}, {name}"] = (
                        low < 1 < high
                    )
        return covered

    return {"coverage": shares(one_run, 2000)}


def learners():
    """Cross-fitted tests on 300 groups of 5: a smooth truth and independent errors"""

    def design(rng, persistence):
        groups = np.repeat(np.arange(300), 5)
        X = persistence * rng.standard_normal((300, 2))[groups]
        X += np.sqrt(1 - persistence**2) * rng.standard_normal((1500, 2))
        return X, np.sin(X[:, 0]) + X[:, 1] / 2 + rng.standard_normal(1500), groups

    models = {
        "tree": DecisionTreeRegressor(min_samples_leaf=30, random_state=0),
        "neighbours": KNeighborsRegressor(30),
    }
    kinds = {"portmanteau": st.PortmanteauTest, "constancy": st.ParameterConstancyTest}
    tests = {f"{k}, {m}": kinds[k](models[m]) for k, m in product(kinds, models)}
    return {
        label: rates(tests, partial(design, persistence=persistence), 1000)
        for label, persistence in [("independent X", 0), ("persistent X", 0.9)]
    }


def scorer():
    """A correct linear model on 500 groups of 5, under five-fold GroupKFold"""

    def one_run(rng):
        data = make_panel(500, 5, effect_scale=0, random_state=rng)
        X, y, rejected = data.data.set_index(data.groups), data.target.to_numpy(), {}
        for test in st.PortmanteauTest(), st.ParameterConstancyTest():
            scoring = st.spec_scorer(test, groups="group")
            pvalues = cross_val_score(
                lm.LinearRegression(),
                X,
                y,
                groups=X.index,
                cv=GroupKFold(5),
                scoring=scoring,
            )
            rejected[f"{type(test).__name__}, one fold"] = np.mean(pvalues <= 0.05)
            rejected[f"{type(test).__name__}, twice the median"] = (
                2 * np.median(pvalues) <= 0.05
            )
        return rejected

    return {"size": shares(one_run, 1000)}


def suite():
    """How often the default suite rejects anything when every null holds"""

    def one_run(rng):
        rejects = {}
        for shape in (200, 6), (50, 12), (10, 30):
            data = make_panel(*shape, effect_scale=0, random_state=rng)
            report = (
                st.SpecTestSuite()
                .fit(data.data, data.target, data.groups, data.time)
                .test()
            )
            rejects["{} x {}".format(*shape)] = bool(report.rejected)
        return rejects

    return {"any rejection": shares(one_run, 1000)}


STUDIES = [portmanteau, constancy, instrumented, cross_section, classical]
STUDIES += [analytic, intervals, learners, scorer, suite]

if __name__ == "__main__":
    chosen = [arg for arg in sys.argv[1:] if arg != "--quick"]
    for study in STUDIES:
        if study.__name__ in chosen or not chosen:
            table = pd.DataFrame(study()).round(2).to_string()
            print(f"{study.__doc__}\n{table}\n", flush=True)
