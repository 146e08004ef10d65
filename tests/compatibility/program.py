"""A program that uses all of release 0.1.0 (commit 9659c80), as its manual describes.

Each case returns numbers, labels and tables, which `released.json` holds as that
release gave them. To add a case, run this file with that release installed.

Left free to change: the wording of notes, advice and messages; the draws for a seed,
and so whatever depends on them; and the constancy, group-effect and cross-sectional
statistics after a learner or a frozen model, of which only clear verdicts are kept.
"""

import json
import pickle
import warnings
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import sklearn
from scipy import sparse
from scipy.linalg import toeplitz
from sklearn import linear_model
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sktests import (
    ArellanoBondTest,
    Bootstrap,
    BornBreitungTest,
    ChowTest,
    CovarianceStructureTest,
    CrossFitted,
    CrossSectionalCorrelationTest,
    DynamicGMM,
    DynamicThreeStage,
    FirstDifference,
    FixedEffects,
    GroupEffectTest,
    HausmanTest,
    InfeasibleTestError,
    InitialConditionTest,
    InoueSolonTest,
    InstrumentalVariables,
    MEstimator,
    MomentTest,
    OveridentificationTest,
    ParameterConstancyTest,
    PesaranCDTest,
    PortmanteauTest,
    Probit,
    RandomEffects,
    SlopeHomogeneityTest,
    SpecTestResult,
    SpecTestSuite,
    WooldridgeTest,
    best_passing,
    bootstrap_estimator,
    datasets,
    power,
    select_covariance_structure,
    spec_scorer,
)

RECORD = Path(__file__).with_name("released.json")
EXACT = 1e-6
ITERATIVE = 1e-4  # for numerical derivatives and non-linear minimum distance
CASES = {}  # each name's function and relative tolerance


def add(name, function, *arguments, tolerance=EXACT):
    assert name not in CASES, name
    CASES[name] = partial(function, *arguments), tolerance


def case(function):
    add(function.__name__.replace("_", " "), function)
    return function


def plain(value, rows=None):
    """Turn a value into JSON's types, keeping the first `rows` rows of each table."""
    if isinstance(value, pd.DataFrame | pd.Series):
        head = value.iloc[:rows]
        found = {"rows": len(value), "index": list(head.index)}
        if value.index.name:
            found["index_name"] = value.index.name
        if isinstance(value, pd.Series):
            return plain({**found, "values": list(head)})
        return plain({**found, "columns": {name: list(head[name]) for name in head}})
    if isinstance(value, dict):
        return {str(key): plain(item, rows) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item, rows) for item in value]
    if isinstance(value, float):
        return None if np.isnan(value) else float(f"{value:.10g}")
    return value


def raises(kind, function, *arguments, **options):
    try:
        function(*arguments, **options)
    except kind:
        return True
    return False


def warns(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments)
    return any(issubclass(warning.category, UserWarning) for warning in caught)


def is_text(values):
    return all(isinstance(value, str) and value for value in values)


# Data


def simulate(n=160, length=6, *, ar=0, effect=1, shock=0, spread=0, lag=0, seed=0):
    """A panel from RandomState, whose stream NumPy keeps the same in every version."""
    normal = np.random.RandomState(seed).standard_normal
    shape = n, length + 10
    a, z0, z1, u = (normal(shape) for _ in range(4))
    b = normal(shape) + 0.7 * z0 + 0.5 * z1
    level = effect * normal((n, 1))
    a += 0.1 * level
    y = (1 + spread * normal((n, 1))) * a - 0.5 * b + level + shock * normal(shape[1])
    for t in range(1, shape[1]):
        u[:, t] += ar * u[:, t - 1]
        y[:, t] += lag * y[:, t - 1] + u[:, t]
    columns = {"y": y + 2, "a": a, "b": b, "z0": z0, "z1": z1}
    return pd.DataFrame(
        {
            "firm": np.repeat(np.arange(n) + 100, length),
            "year": np.tile(np.arange(length) + 2001, n),
            **{name: values[:, 10:].ravel() for name, values in columns.items()},
        }
    )


def arguments(frame):
    return frame[["a", "b"]], frame["y"], frame["firm"], frame["year"]


def bundled(data):
    return data.data, data.target, data.groups, data.time


def with_outcome(data, y):
    return data[0], y, *data[2:]


def folds(groups):
    held_out = [np.asarray(groups) % 2 == k for k in range(2)]
    return [(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in held_out]


# Faults are mild, so that p-values are far from zero, except in FAULTY.
FRAME = simulate(ar=0.1, shock=0.05, spread=0.1)
PANEL = X, y, firm, year = arguments(FRAME)
INSTRUMENTED = *PANEL, FRAME[["z0", "z1"]]
GAPPED = arguments(FRAME[np.random.RandomState(1).rand(len(FRAME)) > 0.15])
POOLED = arguments(simulate(effect=0.15, shock=0.05, seed=2))
DYNAMIC = arguments(simulate(300, lag=0.4, seed=3))
LONG = arguments(simulate(32, 16, shock=0.1, spread=0.1, seed=4))
FAULTY = arguments(simulate(200, 12, ar=0.7, effect=2, shock=1, spread=1, seed=5))
BINARY = with_outcome(POOLED, (POOLED[1] > 2).astype(int))
CLASSES = with_outcome(POOLED, np.digitize(POOLED[1], [1.3, 2.7]))
POSITIVE = with_outcome(POOLED, np.exp(POOLED[1] / 3))
COUNTS = with_outcome(POOLED, np.floor(POSITIVE[1]))
INDEXED = FRAME.set_index(["firm", "year"])
FOLDS = folds(firm)


# Functions of the user's own


def skewness(residuals, X):
    return residuals**3


def spread_by_column(residuals, X):
    excess = residuals**2 - (residuals**2).mean()
    return (X - X.mean()).mul(excess, axis=0)


def by_label(residuals, X, y, groups, time):
    groups, time = np.asarray(groups), np.asarray(time)
    return {
        "trend": residuals * (time - 2003),
        "odd": residuals * (groups % 2) * X["a"],
        "outcome": residuals * np.asarray(y) ** 2,
    }


def log_cosh(theta, X, y):
    error = y - theta[0] - X @ theta[1:]
    return np.logaddexp(error, -error)


def log_cosh_gradient(theta, X, y):
    design = np.column_stack([np.ones(len(y)), X])
    return -np.tanh(y - design @ theta)[:, None] * design


def log_cosh_hessian(theta, X, y):
    design = np.column_stack([np.ones(len(y)), X])
    curvature = 1 - np.tanh(y - design @ theta) ** 2
    return np.einsum("i,ij,ik->ijk", curvature, design, design)


def without_index(theta, X, y):
    return (y - theta[0] - theta[1] * X[:, 0] - theta[2] * np.tanh(X[:, 1])) ** 2


def autoregression(parameters, lags):
    effect, variance, decay = parameters
    return effect + variance * decay**lags


LOG_COSH = MEstimator(log_cosh, log_cosh_gradient, log_cosh_hessian, np.zeros(3))
TWO_STAGE = InstrumentalVariables(["b"])
NEIGHBOURS = KNeighborsRegressor(25)
MATRICES = {"effect": np.ones((5, 5)), "noise": np.eye(5)}
START = {"effect": 1.0, "variance": 1.0, "decay": 0.2}


# Tests


def figures(result):
    return result.statistic, result.pvalue, result.df, result.n_groups, result.n_obs


def run(test, data):
    return figures(clone(test).fit(*data).test())


def run_with_details(test, data):
    result = clone(test).fit(*data).test()
    return {
        "figures": figures(result),
        "critical_value": result.critical_value(),
        "details": plain(result.details, rows=2),
    }


def whole_protocol(test, data):
    """Everything that a test and its asymptotic result offer."""
    X, y, groups, time = data
    test = clone(test)
    unfitted = raises(NotFittedError, test.test)
    returned = test.fit(X=X, y=y, groups=groups, time=time, instruments=None)
    result = test.test(method="asymptotic")
    statistic, pvalue = result
    row = result.to_frame()
    return {
        "unfitted": unfitted,
        "types": [returned is test, isinstance(result, SpecTestResult)],
        "text": is_text([result.name, result.null_hypothesis, str(result)]),
        "notes": isinstance(result.notes, tuple) and is_text(result.notes),
        "unpacked": [statistic, pvalue],
        "figures": figures(result),
        "method": [result.method, result.scheme, result.n_failed],
        "draws": [result.null_distribution, result.monte_carlo_error],
        "reject": [result.reject(), result.reject(alpha=0.5)],
        "critical_value": result.critical_value(alpha=0.2),
        "critical_values": result.critical_values,
        "row": dict(row.loc[result.name]),
        "details": result.details,
        "transform": test.transform(X=X).equals(X),
        "columns": [test.n_features_in_, test.feature_names_in_],
        "names_out": test.get_feature_names_out(),
        "coef_": test.estimator_.coef_,
    }


for test, data in [
    (ArellanoBondTest(estimator=None), PANEL),
    (BornBreitungTest(estimator=None), PANEL),
    (ChowTest(estimator=None), LONG),
    (CovarianceStructureTest(estimator=None), DYNAMIC),
    (CrossSectionalCorrelationTest(estimator=None), POOLED),
    (GroupEffectTest(estimator=None), POOLED),
    (HausmanTest(estimator=None), PANEL),
    (InitialConditionTest(estimator=None), DYNAMIC),
    (InoueSolonTest(estimator=None), PANEL),
    (MomentTest(estimator=None, moments=spread_by_column), PANEL),
    (OveridentificationTest(estimator=None), DYNAMIC),
    (ParameterConstancyTest(estimator=None), POOLED),
    (PesaranCDTest(estimator=None), LONG),
    (PortmanteauTest(estimator=None), PANEL),
    (SlopeHomogeneityTest(estimator=None), LONG),
    (WooldridgeTest(estimator=None), PANEL),
]:
    add(type(test).__name__, whole_protocol, test, data)


def vary(kind, data, *options, function=run_with_details):
    """Add a case for each dict of options."""
    for chosen in options:
        words = " ".join(f"{name}={value}" for name, value in chosen.items())
        add(f"{kind.__name__} {words}", function, kind(**chosen), data)


vary(ArellanoBondTest, PANEL, {"order": 1}, {"order": 3}, {"order": [2, 3]})
vary(
    BornBreitungTest,
    LONG,
    *({"kind": kind, "order": k} for kind in ("robust", "lm", "q") for k in (1, 2)),
)
vary(
    CovarianceStructureTest,
    DYNAMIC,
    {"structure": "white_noise", "statistic": "mcs", "variance": "robust"},
    {"structure": "ma"},
    {"structure": "ma", "order": 2},
    {"statistic": "wald"},
    {"variance": "homoskedastic"},
    {"variance": "normal"},
    {"center": True},
)
for name, options in {
    "matrices by name": {"structure": MATRICES},
    "matrices": {"structure": list(MATRICES.values())},
    "ar": {"structure": "ar"},
    "ar by wald": {"structure": "ar", "statistic": "wald"},
    "function by name": {"structure": (autoregression, START)},
    "function": {"structure": (autoregression, list(START.values()))},
}.items():
    add(
        f"CovarianceStructureTest with {name}",
        run_with_details,
        CovarianceStructureTest(**options),
        DYNAMIC,
        tolerance=EXACT if name.startswith("matrices") else ITERATIVE,
    )
for kind, honda in (
    (CrossSectionalCorrelationTest, "large_t"),
    (GroupEffectTest, "large_n"),
):
    regimes = "auto", "joint", "large_t", "large_n"
    vary(
        kind,
        POOLED,
        *(
            {"regime": regime, "alternative": alternative}
            for regime in regimes
            for alternative in ("greater", "less", "two-sided")
        ),
        *({"regime": regime, "subsample": (80, 4)} for regime in regimes),
        *({"regime": honda, "variance": v} for v in ("exogenous", "general", "robust")),
        {"regime": "joint", "variance": "robust"},
        function=run,
    )
vary(HausmanTest, PANEL, {"robust": True}, {"robust": False})
vary(InitialConditionTest, DYNAMIC, {"center": True})
vary(InoueSolonTest, PANEL, {"max_lag": 2})
for moments in skewness, by_label:
    for center in False, True:
        test = MomentTest(moments=moments, center=center)
        add(f"MomentTest {moments.__name__} {center=}", run_with_details, test, PANEL)
vary(
    ParameterConstancyTest,
    POOLED,
    {"features": ["intercept", "b"]},
    {"features": [0]},
    {"weighting": "within"},
    {"weighting": "total"},
    {"features": ["a", "b"], "weighting": [[2.0, 0.5], [0.5, 1.0]]},
)
vary(
    PesaranCDTest,
    LONG,
    *({"kind": kind} for kind in ("cd", "lm", "scaled_lm", "bias_corrected_lm")),
)
vary(
    PortmanteauTest,
    PANEL,
    {"moments": "levels", "compat": None},
    {"moments": "differences"},
    {"max_lag": 2},
    {"collapse": True},
    {"max_lag": 3, "collapse": True},
    {"center": True},
    {"compat": "xtserialpm"},
)
vary(
    SlopeHomogeneityTest,
    LONG,
    *({"kind": kind} for kind in ("delta_adjusted", "delta", "swamy")),
)


@case
def weighted_cd():
    def result(seed):
        model = FixedEffects(time_effects=True)
        test = PesaranCDTest(model, kind="weighted_cd", random_state=seed)
        return test.fit(*LONG).test()

    seeds = int, np.random.default_rng, np.random.RandomState
    return {
        "repeats": [tuple(result(seed(0))) == tuple(result(seed(0))) for seed in seeds],
        "varies": result(0).statistic != result(1).statistic,
        "sample": figures(result(0))[2:],
    }


# Tests after other models and on other data

SERIAL = [
    ArellanoBondTest(),
    BornBreitungTest(),
    InoueSolonTest(),
    PortmanteauTest(),
    WooldridgeTest(),
]
STRUCTURE, CONSTANCY = CovarianceStructureTest(), ParameterConstancyTest()
SHOCKS = [CrossSectionalCorrelationTest(), PesaranCDTest()]
POOLING = [ChowTest(), SlopeHomogeneityTest()]
WITHIN = [*SERIAL, STRUCTURE, CONSTANCY, MomentTest(moments=skewness)]
STATIC = [*WITHIN, *SHOCKS, *POOLING, HausmanTest()]
SCORES = [CONSTANCY, PortmanteauTest(), GroupEffectTest()]
HANSEN = [*SERIAL, OveridentificationTest()]


def run_all(estimator, tests, data):
    return {
        type(test).__name__: run(clone(test).set_params(estimator=estimator), data)
        for test in tests
    }


for estimator, tests, data in [
    (FixedEffects(), STATIC, PANEL),
    (FixedEffects(time_effects=True), [*WITHIN, HausmanTest()], PANEL),
    (RandomEffects(), STATIC, PANEL),
    (RandomEffects(time_effects=True), [*WITHIN, HausmanTest()], PANEL),
    (FirstDifference(), [*WITHIN, *SHOCKS], PANEL),
    (LinearRegression(), [*STATIC, GroupEffectTest()], POOLED),
    (LinearRegression(fit_intercept=False), SCORES, POOLED),
    (Ridge(alpha=50), SCORES, POOLED),
    (linear_model.RidgeCV(), SCORES, POOLED),
    (linear_model.HuberRegressor(), [CONSTANCY], POOLED),
    (LogisticRegression(), SCORES, BINARY),
    (LogisticRegression(C=10), [CONSTANCY], CLASSES),
    (linear_model.PoissonRegressor(), SCORES, COUNTS),
    (linear_model.GammaRegressor(), SCORES, POSITIVE),
    (linear_model.TweedieRegressor(power=1.5), SCORES, COUNTS),
    (Probit(), SCORES, BINARY),
    (TWO_STAGE, HANSEN, INSTRUMENTED),
    (InstrumentalVariables(["b"], effects="difference"), HANSEN, INSTRUMENTED),
    (InstrumentalVariables(["b"], effects=None), HANSEN, INSTRUMENTED),
    (DynamicGMM(), [*HANSEN, STRUCTURE], DYNAMIC),
    (DynamicGMM(steps=1), HANSEN, DYNAMIC),
    (DynamicThreeStage(), [*SERIAL, STRUCTURE], DYNAMIC),
    (DynamicThreeStage(differenced=True), [STRUCTURE, InitialConditionTest()], DYNAMIC),
]:
    chosen = estimator.get_params().items()
    defaults = type(estimator)().get_params()
    words = "".join(f" {k}={v}" for k, v in chosen if v != defaults[k])
    add(f"after {type(estimator).__name__}{words}", run_all, estimator, tests, data)

SCALED = make_pipeline(StandardScaler(), Ridge())
WAGES = bundled(datasets.load_wage_panel())
GRUNFELD = bundled(datasets.load_grunfeld())
add("after MEstimator", run_all, LOG_COSH, SCORES, POOLED, tolerance=ITERATIVE)
add("after a pipeline", run_all, SCALED, SCORES, POOLED)
add("after CrossFitted", run_all, CrossFitted(NEIGHBOURS, cv=FOLDS), SERIAL, PANEL)
add("after freezing", run_all, FrozenEstimator(Ridge().fit(*LONG[:2])), SERIAL, PANEL)
add("with gaps", run_all, FixedEffects(), STATIC, GAPPED)
add("with gaps after LinearRegression", run_all, LinearRegression(), SCORES, GAPPED)
add("with gaps after DynamicGMM", run_all, DynamicGMM(), HANSEN, GAPPED)
add("without time", run_all, None, [*SERIAL, CONSTANCY], PANEL[:3])
add("of known errors", run_all, None, [*SERIAL, *SHOCKS], (None, y - 2, firm, year))
add("without columns", run_all, DynamicGMM(), HANSEN, (DYNAMIC[0][[]], *DYNAMIC[1:]))
add("on the wage panel", run_all, None, [*SERIAL, CONSTANCY, HausmanTest()], WAGES)
add("on Grunfeld's firms", run_all, None, [*SHOCKS, *POOLING], GRUNFELD)


@case
def verdicts_after_learners():
    tests = CONSTANCY, GroupEffectTest(), *SHOCKS, PortmanteauTest(max_lag=2)
    models = {
        "learner": NEIGHBOURS,
        "lasso": linear_model.Lasso(0.01),
        "cross-fitted": CrossFitted(Ridge(), cv=GroupKFold(3)),
        "frozen": FrozenEstimator(Ridge().fit(X, y)),
    }
    return {
        name: [row[1] < 0.01 for row in run_all(model, tests, FAULTY).values()]
        for name, model in models.items()
    }


@case
def cross_validated_logit():
    model = linear_model.LogisticRegressionCV(Cs=2, cv=2)
    with warnings.catch_warnings():  # scikit-learn is changing this class's defaults
        warnings.simplefilter("ignore", FutureWarning)
        return run(ParameterConstancyTest(model), BINARY)


# Inputs


@case
def forms_of_tables():
    import polars

    tables = {
        "array": X.to_numpy(),
        "lists": X.to_numpy().tolist(),
        "nullable": X.astype("Float64"),
        "arrow": X.astype("float64[pyarrow]"),
        "boolean": X > 0,
        "polars": polars.DataFrame(X.to_dict("list")),
        "sparse": sparse.csr_matrix(X.to_numpy()),
    }
    rest = [part.to_numpy() for part in PANEL[1:]]
    return {name: run(PortmanteauTest(), (t, *rest)) for name, t in tables.items()}


@case
def forms_of_groups():
    two_columns = pd.DataFrame({"tens": firm // 10, "units": firm % 10})
    shuffled = FRAME.iloc[np.random.RandomState(0).permutation(len(FRAME))]
    levels = INDEXED[["a", "b"]], INDEXED["y"], "firm", "year"
    forms = {
        "text": (X, y, "firm " + firm.astype(str), year),
        "categorical": (X, y, firm.astype("category"), year),
        "two columns": (X, y, two_columns, year),
        "index levels": levels,
        "shuffled": arguments(shuffled),
    }
    return {
        "tests": {name: run(WooldridgeTest(), data) for name, data in forms.items()},
        "estimator": FirstDifference().fit(*levels).coef_,
    }


@case
def forms_of_time():
    months = pd.period_range("2020-10", periods=7, freq="M")
    waves = ["first", "second", "third", "fourth", "fifth", "sixth", "seventh"]
    calendars = {
        "every fifth year": np.arange(1990, 2025, 5),
        "durations": pd.to_timedelta(np.arange(7), unit="h"),
        "month numbers": months.year * 100 + months.month,
        "week numbers": [202051, 202052, 202053, 202101, 202102, 202103, 202104],
        "quarter numbers": [20193, 20194, 20201, 20202, 20203, 20204, 20211],
        "date numbers": pd.date_range("2020-12-29", periods=7)
        .strftime("%Y%m%d")
        .astype(int),
        "dates": months.to_timestamp(),
        "business days": pd.bdate_range("2021-03-03", periods=7),
        "periods": months,
        "categories": pd.Categorical(waves, waves, ordered=True),
        "numbers as text": [str(k) for k in range(7, 14)],
        "months as text": months.strftime("%Y-%m"),
        "month names": months.strftime("%b %Y"),
        "quarters as text": pd.period_range("2020Q3", periods=7, freq="Q").astype(str),
        "waves": [f"wave{k}" for k in range(7, 14)],
    }
    steps = year.to_numpy() - 2001
    with_gap = steps + (steps > 3)  # all groups skip a period
    return {
        name: [
            run(WooldridgeTest(), (X, y, firm, pd.Index(labels)[at]))[0]
            for at in (steps, with_gap)
        ]
        for name, labels in calendars.items()
    }


@case
def encoded_text():
    table = X.assign(sign=np.where(FRAME["z0"] > 0, "up", "down"))
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["sign"]), remainder="passthrough"
    )
    test = PortmanteauTest(make_pipeline(encoder, LinearRegression()))
    test.fit(table, y, firm, year)
    return figures(test.test()), test.transform(table).equals(table)


@case
def malformed_input():
    def refused(*data, test=None):
        return raises(ValueError, (test or WooldridgeTest()).fit, *data)

    seasons = np.array(["spring", "rain", "summer", "harvest", "autumn", "winter"])
    return {
        "missing": refused(X.mask(X > 2), y, firm, year),
        "infinite": refused(X.mask(X > 2, np.inf), y, firm, year),
        "text": refused(X.assign(b="word"), y, firm, year),
        "lengths": refused(X, y[:-1], firm, year),
        "indexes": refused(X, y[::-1], firm, year),
        "option": refused(*PANEL, test=PortmanteauTest(moments="unknown")),
        "repeated time": raises(
            ValueError, run, WooldridgeTest(), (X, y, firm, year // 2)
        ),
        "unclear time": raises(
            ValueError, run, WooldridgeTest(), (X, y, firm, seasons[year - 2001])
        ),
        "method": raises(ValueError, WooldridgeTest().fit(*PANEL).test, "unknown"),
        "split groups": raises(
            ValueError, CrossFitted(Ridge(), cv=KFold(7)).fit, *PANEL
        ),
    }


@case
def infeasible_tests():
    two_way = FixedEffects(time_effects=True)
    fitted = {
        "no groups": PortmanteauTest().fit(X, y),
        "two periods": PortmanteauTest().fit(*arguments(FRAME[year < 2003])),
        "too many moments": PortmanteauTest().fit(*GRUNFELD),
        "group effects": GroupEffectTest(FixedEffects()).fit(*PANEL),
        "period effects": CrossSectionalCorrelationTest(two_way).fit(*PANEL),
        "no instruments": OveridentificationTest(FixedEffects()).fit(*PANEL),
        "separation": ParameterConstancyTest(Probit()).fit(X, X["a"] > 0, firm),
        "suite": SpecTestSuite(method="asymptotic").fit(X, y),
    }
    return {
        "is a ValueError": issubclass(InfeasibleTestError, ValueError),
        **{name: raises(InfeasibleTestError, t.test) for name, t in fitted.items()},
    }


@case
def documented_warnings():
    redundant = X.assign(twice=2 * X["a"], constant=1.0, absorbed=firm % 3)
    look_alike = np.where(year < 2004, "f", "F") + firm.astype(str).to_numpy(object)
    dropping, pooled = FixedEffects(), FixedEffects()
    return {
        "dropped": warns(dropping.fit, redundant, y, firm),
        "dropped coef_": dropping.coef_,
        "dropped summary": list(dropping.summary().index),
        "no groups": warns(pooled.fit, X, y),
        "no groups coef_": pooled.coef_,
        "look-alike labels": warns(FixedEffects().fit, X, y, look_alike),
        "separation": warns(Probit().fit, X, X["a"] > 0, firm),
    }


@case
def inputs_are_kept_and_pickles_load():
    copies = [part.copy() for part in PANEL]
    test = PortmanteauTest().fit(*copies)
    return {
        "kept": [a.equals(b) for a, b in zip(copies, PANEL, strict=True)],
        "test": figures(pickle.loads(pickle.dumps(test)).test()),
        "result": figures(pickle.loads(pickle.dumps(test.test()))),
    }


# Estimators


def estimate(estimator, data, *attributes):
    X, y, groups, time, instruments = (*data, None)[:5]
    model = clone(estimator)
    returned = model.fit(X=X, y=y, groups=groups, time=time, instruments=instruments)
    names = "coef_", "intercept_", "covariance_", *attributes
    found = {
        "returns itself": returned is model,
        **{name: plain(getattr(model, name), rows=6) for name in names},
        "predict": model.predict(X=X)[:3],
        "summary": model.summary(),
    }
    if hasattr(model, "lag_coef_"):
        found["lag_coef_"] = model.lag_coef_
        found["one step"] = model.predict(X=X, y=y, groups=groups, time=time)[:4]
    return found


def summaries(estimator, data, covariances):
    model = clone(estimator).fit(*data)
    return {name: model.summary(covariance=name, level=0.9) for name in covariances}


VARIANCES = "effect_variance_", "noise_variance_"
for kind, attributes in [
    (FixedEffects, ["group_effects_"]),
    (RandomEffects, VARIANCES),
    (FirstDifference, []),
]:
    name = kind.__name__
    add(name, estimate, kind(), PANEL, *attributes)
    add(f"{name} summaries", summaries, kind(), PANEL, ["clustered", "classical"])
    two_way = kind(time_effects=True)
    add(f"{name} two-way", estimate, two_way, GAPPED, "period_effects_", *attributes)
for effects in "within", "difference", None:
    model = InstrumentalVariables(endogenous=["b"], effects=effects)
    add(f"InstrumentalVariables {effects=}", estimate, model, INSTRUMENTED)
add(
    "InstrumentalVariables by position",
    estimate,
    InstrumentalVariables([1]),
    (*PANEL, FRAME["z0"]),
)
vary(
    DynamicGMM,
    DYNAMIC,
    {"steps": 2},
    {"steps": 1},
    {"lags": 2},
    {"instrument_lags": (2, 3)},
    {"instrument_lags": (2, 2), "collapse": True},
    {"time_effects": True},
    {"predetermined": ["a"], "endogenous": [1]},
    function=lambda model, data: estimate(model, data, "n_instruments_"),
)
vary(
    DynamicThreeStage,
    DYNAMIC,
    {"differenced": False},
    {"differenced": True},
    {"structure": "white_noise"},
    {"structure": "ma", "order": 2},
    function=lambda model, data: estimate(model, data, "period_effects_"),
)
for name, model, data, attributes in [
    ("DynamicThreeStage structure=ar", DynamicThreeStage(structure="ar"), DYNAMIC, []),
    ("MEstimator with derivatives", LOG_COSH, PANEL, ["theta_"]),
    ("MEstimator", MEstimator(objective=log_cosh), PANEL, ["theta_"]),
]:
    add(name, estimate, model, data, *attributes, tolerance=ITERATIVE)
add("Probit", estimate, Probit(), BINARY, "classes_")
for model, data in [
    (TWO_STAGE, INSTRUMENTED),
    (DynamicGMM(), DYNAMIC),
    (DynamicThreeStage(), DYNAMIC),
    (LOG_COSH, PANEL),
    (Probit(), BINARY),
]:
    add(f"{type(model).__name__} summaries", summaries, model, data, ["clustered"])


def loss_without_index():
    model = MEstimator(without_index, start=[0.0, 0.0, 0.0]).fit(X, y, firm)
    return model.theta_, model.coef_, model.intercept_, model.covariance_


add("MEstimator without an index", loss_without_index, tolerance=ITERATIVE)


@case
def probit_with_labels():
    labels = np.where(y > 2, "yes", "no")
    model = Probit().fit(X, labels, firm)
    return {
        "classes_": model.classes_,
        "predict": model.predict(X)[:6],
        "predict_proba": model.predict_proba(X=X)[:3],
        "decision_function": model.decision_function(X=X)[:3],
        "score": model.score(X, labels),
    }


@case
def cross_fitted_regressor():
    model = CrossFitted(estimator=Ridge(), cv=FOLDS, n_jobs=1)
    model.fit(X=X, y=y, groups=firm, time=year, instruments=None)
    half = CrossFitted(Ridge(), cv=FOLDS[:1]).fit(*PANEL)
    return {
        "estimators_": [fold.coef_ for fold in model.estimators_],
        "residuals_": model.residuals_[4:8],
        "never held out": half.residuals_[4:8],
        "predict": model.predict(X=X)[:3],
        "score": [model.score(X, y), model.score(X=X, y=y, sample_weight=firm)],
        "folds": [
            len(CrossFitted(Ridge(), **options).fit(*PANEL).estimators_)
            for options in ({}, {"cv": 3}, {"cv": GroupKFold(4)})
        ],
    }


@case
def cross_fitted_classifier():
    model = CrossFitted(GaussianNB(), cv=FOLDS).fit(*CLASSES)
    return {
        "residuals_": model.residuals_[:3],
        "predict": model.predict(CLASSES[0])[:6],
        "predict_proba": model.predict_proba(X=CLASSES[0])[:3],
        "score": model.score(*CLASSES[:2]),
    }


# The bootstrap


def schemes(test, data, names):
    """Each scheme's draws, on data that clearly break the null."""
    test, found = clone(test).fit(*data), {}
    for over in "auto", *names:
        settings = Bootstrap(over=over, n_resamples=99, random_state=0)
        result, again = test.test(settings), test.test(method=settings)
        found[over] = [
            result.method,
            result.scheme,
            len(result.null_distribution) + result.n_failed,
            np.array_equal(result.null_distribution, again.null_distribution),
            result.reject(0.1),
        ]
    return found


ROWS, ALL_WAYS = ["rows", "groups"], ["both", "groups", "periods"]
CORRELATED = FAULTY[0].assign(a=FAULTY[0]["a"] + FAULTY[1] / 2), *FAULTY[1:]
PERSISTENT = arguments(simulate(600, ar=0.7, seed=6))
INVALID = *PANEL, FRAME[["z0", "y"]]
SKEWED = with_outcome(PANEL, np.exp(y / 4))
for test, data, names in [
    (ArellanoBondTest(order=[1, 2]), FAULTY, ["groups"]),
    (ArellanoBondTest(), PERSISTENT, ROWS),
    (BornBreitungTest(), FAULTY, ROWS),
    (InoueSolonTest(max_lag=1), FAULTY, ROWS),
    (PortmanteauTest(max_lag=2), FAULTY, ROWS),
    (WooldridgeTest(), FAULTY, ROWS),
    (ParameterConstancyTest(), FAULTY, ROWS),
    (ChowTest(), FAULTY, ["rows"]),
    (SlopeHomogeneityTest(), FAULTY, ["rows"]),
    (CrossSectionalCorrelationTest(), FAULTY, ALL_WAYS),
    (GroupEffectTest(), FAULTY, ALL_WAYS),
    (PesaranCDTest(), FAULTY, ALL_WAYS),
    (HausmanTest(), CORRELATED, ["groups"]),
    (CovarianceStructureTest(FixedEffects()), PERSISTENT, ["groups"]),
    (InitialConditionTest(DynamicThreeStage(differenced=True)), DYNAMIC, ["groups"]),
    (OveridentificationTest(TWO_STAGE), INVALID, ["groups"]),
    (MomentTest(moments=skewness), SKEWED, ["groups"]),
]:
    name = f"bootstrap of {type(test).__name__} over {' or '.join(names)}"
    add(name, schemes, test, data, names)


@case
def bootstrap_result():
    test = PortmanteauTest().fit(*PANEL)
    result = test.test("bootstrap")
    draws, pvalue = result.null_distribution, result.pvalue
    return {
        "statistic": result.statistic,
        "draws": [draws.shape, result.method, result.scheme, result.n_failed],
        "pvalue": np.isclose(pvalue, (1 + (draws >= result.statistic).sum()) / 1000),
        "near the law": abs(pvalue - test.test().pvalue) < 0.15,
        "error": np.isclose(result.monte_carlo_error**2, pvalue * (1 - pvalue) / 999),
        "levels": list(result.critical_values),
        "critical_value": abs((draws > result.critical_value()).mean() - 0.05) < 0.01,
        "refused": raises(ValueError, test.test, Bootstrap("periods")),
    }


@case
def bootstrap_settings():
    def draws(*settings, data=FAULTY, **options):
        test = CrossSectionalCorrelationTest().fit(*data)
        return test.test(Bootstrap(*settings, **options)).null_distribution

    first = draws("both", 49, 2, 0, None, False)
    same = partial(draws, over="both", n_resamples=49, block_length=2)
    with joblib.parallel_config(backend="threading"):
        parallel = same(random_state=0, n_jobs=2, progress="auto")
    return {
        "shape": first.shape,
        "workers": np.allclose(first, parallel),
        "row order": np.allclose(
            first, same(random_state=0, data=[part.iloc[::-1] for part in FAULTY])
        ),
        "another seed": not np.allclose(first, same(random_state=1)),
        "other blocks": not np.allclose(first, same(random_state=0, block_length=3)),
        "generators": [
            np.allclose(same(random_state=seed(0)), same(random_state=seed(0)))
            for seed in (np.random.default_rng, np.random.RandomState)
        ],
    }


@case
def estimator_bootstrap():
    draws, again = (
        bootstrap_estimator(FixedEffects(), *PANEL, method=Bootstrap(random_state=0))
        for _ in range(2)
    )
    summary = FixedEffects().fit(*PANEL).summary(level=0.9)
    errors, table = summary["std_error"], draws.to_frame()
    intervals = [
        draws.confidence_interval(0.9),
        draws.confidence_interval(level=0.9, kind="percentile"),
        draws.confidence_interval(0.9, kind="basic"),
    ]
    return {
        "estimate": draws.estimate,
        "draws": [draws.distribution.shape, draws.scheme, draws.n_failed],
        "repeats": np.array_equal(draws.distribution, again.distribution),
        "standard_error": abs(draws.standard_error / errors - 1) < 0.2,
        "intervals": [
            [(abs(ends[end] - summary[end]) < errors / 2).all() for end in ends]
            for ends in (interval[["low", "high"]] for interval in intervals)
        ],
        "table": [
            table["estimate"].equals(draws.estimate),
            table["std_error"].equals(draws.standard_error),
            table[["low", "high"]].equals(draws.confidence_interval()[["low", "high"]]),
        ],
        "default": bootstrap_estimator(Ridge(0), X, y, firm).estimate,
    }


@case
def estimator_bootstrap_by_refitting():
    def refit(estimator, data, over="groups", block_length=None, statistic=None):
        names = "X", "y", "groups", "time", "instruments"
        draws = bootstrap_estimator(
            estimator=estimator,
            **dict(zip(names, data, strict=False)),
            method=Bootstrap(over, 12, block_length, random_state=0),
            statistic=statistic,
        )
        has_spread = draws.standard_error.between(0.002, 0.5).all()
        return draws.estimate, draws.distribution.shape, draws.scheme, has_spread

    def named(model):
        return pd.Series({"sum": model.coef_.sum()})

    return {
        "periods": refit(FixedEffects(), LONG, "periods", 3),
        "both": refit(FixedEffects(), LONG, "both"),
        "instruments": refit(TWO_STAGE, INSTRUMENTED),
        "pipeline": refit(SCALED, LONG),
        "number": refit(Ridge(), LONG, statistic=lambda model: model.intercept_),
        "series": refit(FixedEffects(), LONG, statistic=named),
        "rows": raises(ValueError, refit, FixedEffects(), LONG, "rows"),
    }


# Workflows


def default_suite(estimator, data):
    """More tests may join the plan, which moves the adjusted p-values."""
    report = SpecTestSuite(estimator, method="asymptotic").fit(*data).test()
    return {
        "results": {name: figures(result) for name, result in report.results.items()},
        "clear verdicts": {
            name: name in report.rejected
            for name, result in report.results.items()
            if not 1e-4 < result.pvalue < 0.05
        },
        "mentioned": dict.fromkeys([*report.results, *report.skipped], True),
        "text": is_text([*report.skipped.values(), str(report)]),
    }


for name, estimator, data in [
    ("no estimator", None, PANEL),
    ("long groups", None, LONG),
    ("few groups", None, GRUNFELD),
    ("FixedEffects", FixedEffects(time_effects=True), PANEL),
    ("RandomEffects", RandomEffects(), PANEL),
    ("FirstDifference", FirstDifference(), PANEL),
    ("InstrumentalVariables", TWO_STAGE, INSTRUMENTED),
    ("DynamicGMM", DynamicGMM(), DYNAMIC),
    ("DynamicThreeStage", DynamicThreeStage(), DYNAMIC),
    ("LogisticRegression", LogisticRegression(), BINARY),
]:
    add(f"suite with {name}", default_suite, estimator, data)


def chosen_suite(correction):
    tests = [PortmanteauTest(), WooldridgeTest(), BornBreitungTest(), GroupEffectTest()]
    suite = SpecTestSuite(
        estimator=FixedEffects(),
        tests=tests,
        method="asymptotic",
        alpha=0.3,
        correction=correction,
    )
    report = suite.fit(X=X, y=y, groups=firm, time=year, instruments=None).test()
    table = report.to_frame()
    return {
        "table": table.drop(columns="advice"),
        "advice": is_text(report.advice[name] for name in report.results),
        "advice shown": is_text(table["advice"][report.rejected]),
        "rejected": report.rejected,
        "skipped": list(report.skipped),
        "settings": [report.alpha, report.correction],
        "item": figures(report["WooldridgeTest"]),
        "tests_": {name: test.test().pvalue for name, test in suite.tests_.items()},
        "estimator_": suite.estimator_.coef_,
        "transform": suite.transform(X=X).equals(X),
    }


for correction in "holm", "bonferroni", "fdr_bh", None:
    add(f"suite with {correction=}", chosen_suite, correction)


@case
def suite_options():
    tests = {"serial": WooldridgeTest(), "levels": GroupEffectTest(LinearRegression())}
    suite = partial(SpecTestSuite, None, tests, method="asymptotic")
    settings = Bootstrap(n_resamples=99, random_state=0)
    light = SpecTestSuite(FixedEffects(), tests, method="asymptotic", keep_data=False)
    light.fit(*FAULTY)
    reports = {
        "in test": suite().fit(*FAULTY).test(method=settings),
        "in the constructor": suite(method=settings).fit(*FAULTY).test(),
        "light": light.test(),
    }
    return {
        **{
            name: [report.rejected, report["serial"].method]
            for name, report in reports.items()
        },
        "by word": suite(method="bootstrap").fit(*LONG).test()["serial"].method,
        "light keeps": [hasattr(light, "tests_"), hasattr(light, "estimator_")],
        "light cannot redraw": raises(ValueError, light.test, settings),
        "ignore": not raises(ValueError, suite(on_reject="ignore").fit, *FAULTY),
        "warn": warns(suite(on_reject="warn").fit, *FAULTY),
        "raise": raises(ValueError, SpecTestSuite(on_reject="raise").fit, *FAULTY),
    }


def structure_search(options):
    found = select_covariance_structure(*DYNAMIC, **options)
    table, selected = found
    return {
        "unpacks": [table.equals(found.table), selected == found.selected],
        "table": found.table,
        "selected": found.selected,
        "results": {name: figures(result) for name, result in found.results.items()},
        "skipped": {name: is_text([why]) for name, why in found.skipped.items()},
    }


for name, options in {
    "the defaults": {},
    "a list": {"candidates": ["white_noise", ("ma", 2), ("ma", 4)], "alpha": 0.01},
    "a dict": {"candidates": {"mine": MATRICES, "short": ("ma", 1)}},
    "an estimator": {"estimator": FixedEffects()},
}.items():
    add(f"structure search with {name}", structure_search, options, tolerance=ITERATIVE)


def in_a_pipeline(step, routing):
    pipeline = Pipeline([("check", step), ("model", Ridge())])
    search = GridSearchCV(pipeline, {"model__alpha": [1, 500]}, cv=GroupKFold(2))
    labels = {"time": year} if routing else {"check__groups": firm, "check__time": year}
    with sklearn.config_context(enable_metadata_routing=routing):
        search.fit(X, y, groups=firm, **labels)
    found = search.best_estimator_["check"].test()
    result = found if isinstance(found, SpecTestResult) else found["PortmanteauTest"]
    return figures(result), search.best_params_, search.predict(X)[:2]


def estimator_in_a_pipeline(routing):
    pipeline = Pipeline([("scale", StandardScaler()), ("model", clone(TWO_STAGE))])
    pipeline.set_output(transform="pandas")
    labels = zip(("groups", "time", "instruments"), INSTRUMENTED[2:], strict=True)
    prefix = "" if routing else "model__"
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline.fit(X, y, **{prefix + name: value for name, value in labels})
    return pipeline["model"].coef_, pipeline.predict(X)[:2]


for routing in False, True:
    for step in PortmanteauTest(), SpecTestSuite(method="asymptotic"):
        name = f"{type(step).__name__} in a pipeline with {routing=}"
        add(name, in_a_pipeline, step, routing)
    add(f"estimator in a pipeline with {routing=}", estimator_in_a_pipeline, routing)


@case
def scorers():
    def scores(scorer, X, y, **options):
        found = cross_validate(
            Ridge(), X, y, scoring=scorer, error_score="raise", **options
        )
        return found["test_score"]

    def routed(scorer, X, y, groups, time):
        labels = {"groups": groups, "time": time}
        with sklearn.config_context(enable_metadata_routing=True):
            return scores(scorer, X, y, cv=folds(groups), params=labels)

    by_level = spec_scorer(
        test=PortmanteauTest(), method="asymptotic", groups="firm", time="year"
    )
    settings = Bootstrap(n_resamples=99, random_state=0)
    by_draws = spec_scorer(WooldridgeTest(), method=settings)
    clear = map(spec_scorer, [CONSTANCY, GroupEffectTest(), *SHOCKS])
    return {
        "by level": scores(by_level, INDEXED[["a", "b"]], INDEXED["y"], cv=FOLDS),
        "routed": routed(spec_scorer(PortmanteauTest()), *PANEL),
        "bootstrap": routed(by_draws, *PERSISTENT) < 0.05,
        "verdicts": [routed(scorer, *FAULTY) < 0.05 for scorer in clear],
    }


@case
def choice_among_passing_models():
    search = GridSearchCV(
        Ridge(),
        {"alpha": [5000, 1]},
        scoring={
            "r2": "r2",
            "spec": spec_scorer(PortmanteauTest(), groups="firm", time="year"),
        },
        refit=best_passing(score="r2", test="spec", alpha=0.001),
        cv=FOLDS,
    ).fit(INDEXED[["a", "b"]], INDEXED["y"])
    results = {"split0_test_r2": [0.9, 0.8], "split0_test_spec": [0.02, 0.4]}
    return {
        "best": search.best_params_,
        "pvalues": search.cv_results_["mean_test_spec"],
        "rule": best_passing("r2", "spec")(results),
        "twice the median": best_passing("r2", "spec", alpha=0.03)(results),
        "none": raises(ValueError, best_passing("r2", "spec", alpha=0.9), results),
    }


@case
def plots():
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    def draws_on_axes(plot, **options):
        ax = Figure().subplots()
        return plot(ax=ax, **options) is ax and ax.has_data()

    settings = Bootstrap(n_resamples=19, random_state=0)
    test = PortmanteauTest().fit(*PANEL)
    result, constancy = test.test(), ParameterConstancyTest().fit(*PANEL).test()
    structure = CovarianceStructureTest().fit(*DYNAMIC).test()
    curve = power.power_curve(WooldridgeTest(), generate, [0, 0.5], n_runs=2)
    own_axes = result.plot()
    pyplot.close(own_axes.figure)
    return {
        "own axes": isinstance(own_axes, Axes),
        "law": draws_on_axes(result.plot),
        "draws": draws_on_axes(test.test(settings).plot),
        "moments": draws_on_axes(result.plot, detail="moments"),
        "covariance": draws_on_axes(result.plot, detail="residual_covariance"),
        "groups": draws_on_axes(constancy.plot, detail="groups"),
        "fitted": draws_on_axes(structure.plot, detail="fitted"),
        "suite": draws_on_axes(SpecTestSuite().fit(*PANEL).test().plot),
        "intervals": draws_on_axes(
            bootstrap_estimator(FixedEffects(), *PANEL, method=settings).plot
        ),
        "curve": draws_on_axes(power.plot_power_curve, curve=curve),
    }


# Data sets and power


def describe(load):
    data = load()
    return {
        "names": [list(data.data), data.target.name, data.groups.name, data.time.name],
        "shape": [data.data.shape, data.groups.nunique(), data.time.nunique()],
        "means": dict(data.frame.mean(numeric_only=True)),
        "first row": dict(data.frame.iloc[0]),
        "DESCR": is_text([data.DESCR]),
    }


add("load_grunfeld", describe, datasets.load_grunfeld)
add("load_rand_hie", describe, datasets.load_rand_hie)
add("load_wage_panel", describe, datasets.load_wage_panel)


@case
def make_panel_shapes():
    panel = datasets.make_panel(30, 4, 3, random_state=0)
    seeds = int, np.random.default_rng, np.random.RandomState
    return {
        "default": datasets.make_panel().data.shape,
        "names": [list(panel.data), *(part.name for part in bundled(panel)[1:])],
        "frame": {name: len(column) for name, column in panel.frame.items()},
        "labels": [panel.groups.unique()[:3], panel.time.unique()],
        "repeats": [
            datasets.make_panel(random_state=seed(0)).frame.equals(
                datasets.make_panel(random_state=seed(0)).frame
            )
            for seed in seeds
        ],
    }


@case
def make_panel_moments():
    def draw(n_groups=4000, n_periods=4, **options):
        """The regressor and the rest of the outcome, with a column for each period."""
        panel = datasets.make_panel(
            n_groups=n_groups,
            n_periods=n_periods,
            n_features=1,
            random_state=0,
            **{"effect_scale": 0, **options},
        )
        x = panel.data["x0"].to_numpy().reshape(n_groups, n_periods)
        return x, panel.target.to_numpy().reshape(x.shape) - x

    def correlation(errors):
        return np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1]

    x, rest = draw(lag_coef=0.5)
    unequal = draw(heteroskedasticity=1)[1]
    found_and_expected = {
        "noise": (draw(distribution="normal")[1].var(), 1),
        "ar": (correlation(draw(ar=0.5)[1]), 0.5),
        "ma": (correlation(draw(ma=0.5)[1]), 0.4),
        "heteroskedasticity": (unequal[:, 0].std() / unequal[:, 3].std(), 2),
        "skewed": ((draw(distribution="skewed")[1] ** 3).mean(), 2**0.5),
        "heavy": ((abs(draw(20000, distribution="heavy")[1]) > 3).mean(), 0.0117),
        "effect_scale": (correlation(draw(effect_scale=2)[1]), 0.8),
        "effect_loading": (draw(effect_scale=1, effect_loading=1)[0].var(), 2),
        "period_scale": (draw(20, 1000, period_scale=2)[1].var(), 5),
        "slope_scale": (draw(slope_scale=2)[1].var(), 5),
        "lag_coef": (np.cov(rest[:, 1], x[:, 0] + rest[:, 0])[0, 1], 4 / 3),
        "missing": (len(datasets.make_panel(missing=0.5, random_state=0).frame), 600),
    }
    return {
        name: abs(found / expected - 1) < 0.2
        for name, (found, expected) in found_and_expected.items()
    }


@case
def analytic_power():
    errors = toeplitz([1, 0.1, 0, 0])
    options = {"covariance": errors, "effect_variance": 0.5}
    return [
        power.portmanteau_noncentrality(errors),
        power.portmanteau_noncentrality(**options),
        power.portmanteau_power(errors, 1000),
        power.portmanteau_power(n_groups=500, alpha=0.1, **options),
        power.required_groups(errors),
        power.required_groups(errors, 0.5),
        power.required_groups(power=0.9, alpha=0.01, **options),
    ]


def generate(ar, rng):
    return arguments(simulate(100, ar=ar, seed=rng.integers(2**32)))


@case
def simulated_power():
    def rates(**options):
        return power.simulate_rejections(
            tests={"serial": WooldridgeTest()},
            generator=partial(generate, 0.8),
            n_runs=3,
            method=["asymptotic", Bootstrap("rows", 39)],
            alpha=[0.05, 0.1],
            random_state=0,
            **options,
        )

    with joblib.parallel_config(backend="threading"):
        parallel = rates(n_jobs=2, progress=False)
    return {
        "rates": rates(),
        "workers": parallel.equals(rates()),
        "from make_panel": power.simulate_rejections(
            PortmanteauTest(),
            lambda rng: datasets.make_panel(ar=0.8, random_state=rng),
            n_runs=2,
        ),
        "curve": power.power_curve(
            tests=WooldridgeTest(),
            generator=generate,
            values=[0, 0.8],
            n_runs=3,
            alpha=1e-5,
            random_state=0,
        ),
    }


def record():
    warnings.simplefilter("ignore", UserWarning)
    lines = [
        f"{json.dumps(name)}:{json.dumps(plain(function()), separators=(',', ':'))}"
        for name, (function, _) in CASES.items()
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
