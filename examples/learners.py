"""How often a learner with an overall bias or shrinkage fails a true null.

    python examples/learners.py [--quick]

Rows are independent and the 200 groups of eight mean nothing, so the constancy and the
group-effect test should each reject 5% of runs. Exits with an error if a rate is
outside 3 to 7.5%.
"""

import sys

import numpy as np
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier as BoostedClassifier
from sklearn.ensemble import HistGradientBoostingRegressor as BoostedRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    ElasticNet,
    Lasso,
    LinearRegression,
    QuantileRegressor,
    SGDRegressor,
)
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import sktests as st
from sktests.power import simulate_rejections

QUICK = "--quick" in sys.argv
GROUPS = np.arange(1600) // 8


def normal(rng, drift=0.0):
    X = rng.standard_normal((len(GROUPS), 2))
    return X, X.sum(axis=1) + drift + rng.standard_normal(len(X)), GROUPS


def skewed(rng):
    X = rng.standard_normal((len(GROUPS), 2))
    return X, X.sum(axis=1) + rng.exponential(size=len(X)), GROUPS


def positive(rng):
    X, y, groups = normal(rng)
    return X, np.exp(y / 2), groups


def rare_class(rng):
    X, y, groups = normal(rng)
    return X, y > 1.5, groups


def later(rng):
    X, y, groups = normal(rng, drift=0.5)
    return X, y + 0.3 * X[:, 0], groups


def with_ids(rng):
    """The last two columns, which the model drops, are the group and y itself."""
    X, y, groups = normal(rng)
    return np.column_stack([X, groups, y]), y, groups


boosting = {"max_iter": 20, "max_depth": 3, "learning_rate": 0.2}
earlier = normal(np.random.default_rng(0))[:2]
CASES = {
    "boosting, balanced class weights": (
        BoostedClassifier(class_weight="balanced", **boosting),
        rare_class,
    ),
    "boosting, absolute loss": (
        BoostedRegressor(loss="absolute_error", **boosting),
        skewed,
    ),
    "quantile regression": (
        st.CrossFitted(QuantileRegressor(quantile=0.7, alpha=0), cv=2),
        skewed,
    ),
    "log target": (
        TransformedTargetRegressor(
            LinearRegression(), func=np.log, inverse_func=np.exp
        ),
        positive,
    ),
    "frozen, on later data": (FrozenEstimator(LinearRegression().fit(*earlier)), later),
    "elastic net": (ElasticNet(), normal),
    "lasso": (Lasso(0.3), normal),
    "SGD, whose folds differ": (
        SGDRegressor(learning_rate="constant", eta0=0.05, random_state=0),
        normal,
    ),
    "a tree after dropped columns": (
        make_pipeline(
            make_column_transformer(("passthrough", [0, 1])),
            DecisionTreeRegressor(min_samples_leaf=40, random_state=0),
        ),
        with_ids,
    ),
}

if __name__ == "__main__":
    print("| learner | constancy | group effects |\n|---|---|---|")
    is_calibrated = True
    for name, (learner, generator) in CASES.items():
        tests = {0: st.ParameterConstancyTest(learner), 1: st.GroupEffectTest(learner)}
        n_runs = 1 if QUICK else 1000
        table = simulate_rejections(tests, generator, n_runs=n_runs, random_state=0)
        rates = 100 * table["rate"]
        print(f"| {name} | {rates[0]:.1f} | {rates[1]:.1f} |", flush=True)
        is_calibrated &= rates.between(3, 7.5).all()
    sys.exit(0 if QUICK or is_calibrated else "A rate is outside its band.")
