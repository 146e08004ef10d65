"""Whether the effects' intervals cover, and tests against a tolerance hold their size.

    python examples/effects.py [--quick] [effect ...]

Each cell is 2,000 panels of 200 groups of six, with chi-square(4) errors and a known
effect. Exits with an error if coverage is outside 92 to 97.5%, or if a test whose
tolerance is the true effect rejects over 7.5%.
"""

import sys
import zlib

import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import toeplitz

import sktests as st

QUICK = "--quick" in sys.argv
N_RUNS, SHAPE = 2 if QUICK else 2000, (200, 6)
T, LABELS = SHAPE[1], np.indices(SHAPE).reshape(2, -1)
POOLED, WITHIN = st.PooledLeastSquares(), st.FixedEffects()
SHOCKS = np.array([1, -1, -1, 1, 1, -1])


def skewed(rng, shape=SHAPE):
    return (rng.chisquare(4, shape) - 4) / 8**0.5


def persistent(rng, rho):
    errors = skewed(rng, (SHAPE[0], T + 30))
    for t in range(1, T + 30):
        errors[:, t] += rho * errors[:, t - 1]
    return errors[:, -T:] * np.sqrt(1 - rho**2)


def odds(share):
    """The scale of a term that has this share beside errors of unit variance."""
    return np.sqrt(share / (1 - share))


# Each takes two normal columns and an effect, and gives errors that have that effect.
# Some change the columns, or also give instruments.


def autoregressive(rng, X, rho):
    return persistent(rng, rho)


def walking(rng, X, rho):
    return persistent(rng, rho).cumsum(axis=1)


def group_effects(rng, X, share):
    return skewed(rng) + odds(share) * skewed(rng, (SHAPE[0], 1))


def period_effects(rng, X, share):
    return skewed(rng) + odds(share) * SHOCKS


def random_slopes(rng, X, share, rho=0.0):
    slopes = rng.standard_normal((SHAPE[0], 1, 2)) * odds(share) / 2**0.5
    left = (1 - toeplitz(rho ** np.arange(T)).mean()) / (1 - 1 / T)  # within groups
    return persistent(rng, rho) / left**0.5 + (X * slopes).sum(axis=2)


def persistent_random_slopes(rng, X, share):
    return random_slopes(rng, X, share, rho=0.4)


def curvature(rng, X, share):
    return skewed(rng) + odds(share) * X[..., 0] ** 2 / 2**0.5


def a_break(rng, X, share):
    return skewed(rng) + odds(share) * X[..., 0] * np.sign(np.arange(T) - 2.5)


def feedback(rng, X, share):
    errors = skewed(rng)
    X[:, 1:, 0] += odds(share) * errors[:, :-1]
    return errors


def correlated_effects(rng, X, share):
    means = X[..., :1].mean(axis=1) * T / np.sqrt(T - 1)
    return (skewed(rng) + skewed(rng, (SHAPE[0], 1))) / 2**0.5 + odds(share) * means


def confounding(rng, X, share):
    instrument, noise = X[..., 0].flatten(), rng.standard_normal(SHAPE)
    X[..., 0] += noise
    return skewed(rng) + odds(share) * 2**0.5 * noise, instrument


def moving_variance(rng, X, spread):
    X[..., 0] = rng.uniform(-1, 1, SHAPE)
    return skewed(rng) * np.sqrt(1 + np.sqrt(3 * spread) * X[..., 0])


def group_variances(rng, X, spread):
    signs = rng.choice([-1, 1], (SHAPE[0], 1))
    return skewed(rng) * np.sqrt(1 + np.sqrt(spread) * signs)


def mean_correlation(share):
    """Of two groups' deviations, by simulation: it has no closed form."""
    errors = skewed(np.random.default_rng(0), (10**6, T)) + odds(share) * SHOCKS
    errors -= errors.mean(axis=1, keepdims=True)
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    return np.square(errors.mean(axis=0)).sum()


SHARES = 0.02, 0.3
CASES = {
    "AR(1) coefficient": (st.WooldridgeTest(), autoregressive, (0.1, 0.6)),
    "correlation of changes": (
        st.WooldridgeTest(null="differences"),
        walking,
        (0.1, 0.6),
    ),
    "intraclass correlation": (st.GroupEffectTest(), group_effects, SHARES),
    "periods' share": (st.CrossSectionalCorrelationTest(), period_effects, SHARES),
    "mean correlation": (st.PesaranCDTest(), period_effects, SHARES, mean_correlation),
    "varying parameters": (st.ParameterConstancyTest(), random_slopes, SHARES),
    "varying slopes": (st.ParameterConstancyTest(WITHIN), random_slopes, SHARES),
    "varying slopes, AR(1) errors": (
        st.ParameterConstancyTest(allow_serial=True),
        persistent_random_slopes,
        SHARES,
    ),
    "functional form": (st.FunctionalFormTest(), curvature, SHARES),
    "stability": (st.StabilityTest(), a_break, SHARES),
    "leads": (st.StrictExogeneityTest(POOLED), feedback, SHARES),
    "group means": (st.HausmanTest(), correlated_effects, SHARES),
    "endogeneity": (
        st.EndogeneityTest(st.InstrumentalVariables([0])),
        confounding,
        SHARES,
    ),
    "variance by features": (st.HeteroskedasticityTest(), moving_variance, SHARES),
    "variance by groups": (
        st.HeteroskedasticityTest(by="groups"),
        group_variances,
        SHARES,
    ),
}


def cell(name, size, n_runs=N_RUNS):
    """The mean estimate, and in percent the coverage and the rejections."""
    test, errors_of, _, *truth_of = CASES[name]
    truth = truth_of[0](size) if truth_of else size
    rng, runs = np.random.default_rng(zlib.crc32(f"{name} {size}".encode())), []
    for _ in range(n_runs):
        X = rng.standard_normal((*SHAPE, 2))
        drawn = errors_of(rng, X, size)
        errors, *more = drawn if isinstance(drawn, tuple) else [drawn]
        test.fit(X.reshape(-1, 2), (X.sum(axis=2) + errors).ravel(), *LABELS, *more)
        result = test.test(tolerance=truth)
        effect = result.effect
        runs.append(
            [effect.estimate, effect.low <= truth <= effect.high, result.reject()]
        )
    return truth, *(np.mean(runs, axis=0) * [1, 100, 100])


if __name__ == "__main__":
    starts = tuple(a for a in sys.argv[1:] if a != "--quick") or ("",)
    names = [name for name in CASES if name.startswith(starts)]
    jobs = (delayed(cell)(name, size) for name in names for size in CASES[name][2])
    cells = np.reshape(Parallel(1 if QUICK else -1)(jobs), (len(names), 2, 4))
    print(
        "| effect | truth | mean estimate | coverage | rejections |\n"
        + "|---" * 5
        + "|"
    )
    for name, both in zip(names, cells, strict=True):
        columns = zip(both.T, (".3g", ".3f", ".1f", ".1f"), strict=True)
        print("|", name, *(f"| {a:{f}}; {b:{f}}" for (a, b), f in columns), "|")
    coverage, rejections = cells[..., 2], cells[..., 3]
    holds = 92 <= coverage.min() <= coverage.max() <= 97.5 and rejections.max() <= 7.5
    sys.exit(0 if QUICK or holds else "A rate is outside its band.")
