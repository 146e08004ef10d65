"""LeakageTest's size, gap and cost, and a learner's tests against a tolerance.

    python examples/leakage.py [--quick] [size] [gap] [cost] [tolerance] [others]

Exits with an error if a size is above 7.5%, or a pass or a fail is rarer than 90%.
"""

import sys
import time

import numpy as np
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import sktests as st

QUICK = "--quick" in sys.argv
LEARNERS = {
    "ridge": Ridge(),
    "tree": DecisionTreeRegressor(min_samples_leaf=5, random_state=0),
    "neighbours": KNeighborsRegressor(),
}


def panel(seed, n_groups=100, between=0.0, correlation=0.0):
    """Groups of six. ``between`` is the share of X's variance that is the group's."""
    rng, (groups, period) = (
        np.random.default_rng(seed),
        np.indices((n_groups, 6)).reshape(2, -1),
    )

    def mixed(share, *width):
        own, shared = (
            rng.standard_normal((n, *width)) for n in (len(groups), n_groups)
        )
        return np.sqrt(1 - share) * own + np.sqrt(share) * shared[groups]

    X = mixed(between, 3)
    return X, X[:, 0] + np.sin(2 * X[:, 1]) + mixed(correlation), groups, period


def mean_of(function, n_runs, *arguments):
    jobs = (
        delayed(function)(seed, *arguments) for seed in range(2 if QUICK else n_runs)
    )
    return np.mean(Parallel(1 if QUICK else -1)(jobs), axis=0)


def rejects(seed, learner, by):
    test = st.LeakageTest(learner, by=by, random_state=seed).fit(*panel(seed))
    return test.test().reject(), test.test(tolerance=0).reject()


def size():
    """Rejections on meaningless groups or times: by default, and at tolerance=0"""
    rates = {
        (name, by): 100 * mean_of(rejects, n_runs, learner, by)
        for by, n_runs in (("groups", 400), ("time", 200))
        for name, learner in LEARNERS.items()
    }
    for key, both in rates.items():
        print(" ", *key, both.round(1))
    return np.max(list(rates.values())) <= 7.5


def gaps(seed, learner):
    leaking = {"between": 0.98, "correlation": 0.6}
    X, y, groups, _ = panel(seed, 200, **leaking)
    result = st.LeakageTest(learner, random_state=seed).fit(X, y, groups).test()
    # A fold trains on four fifths of the groups; so does the model that meets new ones.
    fresh = learner.fit(X[groups < 160], y[groups < 160]).score(
        *panel(seed + 10**6, 1000, **leaking)[:2]
    )
    shuffled = cross_val_score(
        learner, X, y, cv=KFold(5, shuffle=True, random_state=seed)
    )
    effect, true = result.effect, shuffled.mean() - fresh
    return effect.estimate, true, result.reject()


def gap():
    """In a leaking design: the mean gap, the one on fresh groups, and the power"""
    for name, learner in LEARNERS.items():
        print(" ", name, mean_of(gaps, 60, learner).round(3))
    return True


def cost():
    """The time of fit and test, over that of cross_val_score, on 30,000 rows"""
    X, y, groups, _ = panel(0, 100 if QUICK else 5000)
    for name, learner in LEARNERS.items():
        times = np.empty((3, 2))
        for row in times:
            start = time.process_time()
            st.LeakageTest(learner).fit(X, y, groups).test()
            middle = time.process_time()
            cross_val_score(learner, X, y, cv=KFold(5, shuffle=True))
            row[:] = middle - start, time.process_time() - middle
        print(f"  {name} {np.divide(*times.min(axis=0)):.1f}")
    return True


def fails(seed, correlation):
    boosting = HistGradientBoostingRegressor(
        max_iter=40, learning_rate=0.15, max_depth=3, random_state=0
    )
    data = panel(seed, 300, between=0.8, correlation=correlation)
    test = st.GroupEffectTest(boosting).fit(*data)
    return test.test().reject(), test.test(tolerance=0.1).reject()


def tolerance():
    """Boosting on persistent X: rejections by the exact null, and at tolerance=0.1"""
    none, strong = (
        100 * mean_of(fails, 100, correlation) for correlation in (0.0, 0.3)
    )
    print(f"  no group effect {none}; an intraclass correlation of 0.3 {strong}")
    return none[1] <= 10 and strong[1] >= 90


def other_rejections(seed):
    X, y, groups, period = panel(seed)
    order, forward = np.argsort(period), st.CrossFitted(Ridge(), cv=TimeSeriesSplit(4))
    linear = X[order], (y - np.sin(2 * X[:, 1]))[order], groups[order], period[order]
    classes, logit = (X, np.digitize(y, [-1, 1]), groups, period), LogisticRegression()
    return [
        test.fit(*data).test().reject()
        for test, data in [
            (st.StabilityTest(forward), linear),
            (st.FunctionalFormTest(forward), linear),
            (st.GroupEffectTest(forward), linear),
            (st.GroupEffectTest(logit), classes),
            (st.PortmanteauTest(logit), classes),
        ]
    ]


def others():
    """Sizes: forward stability, shape and group effects; classes' effects and serial"""
    print(" ", (rates := 100 * mean_of(other_rejections, 600)).round(1))
    return rates.max() <= 7.5


if __name__ == "__main__":
    chosen, holds = [name for name in sys.argv[1:] if name != "--quick"], True
    for section in size, gap, cost, tolerance, others:
        if section.__name__ in chosen or not chosen:
            print(section.__doc__, flush=True)
            holds &= section()
    sys.exit(0 if QUICK or holds else "A rate is outside its band.")
