"""The parameter constancy test of Sakata (2008), by sums over pairs of rows."""

from itertools import combinations, permutations

import numpy as np
from scipy import special, stats


def constancy(score, theta, groups, *, components=None, weighting="within"):
    """Return the statistic for row scores ``score(theta)`` at the optimum ``theta``.

    ``components`` lists the columns of the score to test. A group of one row adds
    nothing to the "within" matrix, but counts in the "total" one and in the fit.
    """
    theta, groups = np.asarray(theta, float), np.asarray(groups)
    members = [np.flatnonzero(groups == g) for g in np.unique(groups)]
    components = list(range(len(theta)) if components is None else components)
    scores = score(theta)
    weight = _weight(scores[:, components], members, weighting)

    def pair_sums(at):
        tested = score(at)[:, components]
        sums = np.zeros(len(members))
        for g, rows in enumerate(members):
            for i, j in permutations(rows, 2):
                sums[g] += tested[i] @ weight @ tested[j] / (len(rows) - 1)
        return sums

    steps = _steps(score, theta)
    hessian = _derivative(lambda at: score(at).sum(axis=0), theta, steps)
    gradient = _derivative(lambda at: pair_sums(at).sum(), theta, steps)
    influence = np.array(
        [-np.linalg.solve(hessian, scores[rows].sum(axis=0)) for rows in members]
    )
    sums = pair_sums(theta)
    corrected = sums + influence @ gradient
    return float(sums.sum() / np.sqrt(corrected @ corrected))


def fixed_effects_constancy(X, y, groups):
    """Return the statistic for the slopes of a model with group effects.

    Two rows give the score (x_i - x_j)(e_i - e_j) / 2, which has no group effect.
    A group adds its size times the mean product of the scores of two disjoint
    pairs. Groups under four rows enter only the fit and the weight matrix.
    """
    X, y, groups = np.array(X, float), np.array(y, float), np.asarray(groups)
    members = [np.flatnonzero(groups == g) for g in np.unique(groups)]
    for rows in members:
        X[rows] -= X[rows].mean(axis=0)
        y[rows] -= y[rows].mean()
    e = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    weight = _weight(X * e[:, None], members, "total")

    sums = []
    for rows in members:
        if len(rows) < 4:
            continue
        pair_score = {
            (i, j): (X[i] - X[j]) * (e[i] - e[j]) / 2 for i, j in combinations(rows, 2)
        }
        products = [
            pair_score[first] @ weight @ pair_score[second]
            for first, second in combinations(pair_score, 2)
            if not set(first) & set(second)
        ]
        sums.append(len(rows) * np.mean(products))
    return float(np.sum(sums) / np.sqrt(np.sum(np.square(sums))))


def least_squares(X, y):
    """Return (score, theta) for least squares, intercept first."""
    design, y = _with_intercept(X), np.asarray(y, float)

    def score(theta):
        return design * (y - design @ theta)[:, None]

    return score, np.linalg.lstsq(design, y, rcond=None)[0]


def logit(X, y):
    """Return (score, theta) for a logit of a 0/1 outcome, intercept first."""
    design, y = _with_intercept(X), np.asarray(y, float)

    def score(theta):
        return design * (y - special.expit(design @ theta))[:, None]

    return score, _solve(score, np.zeros(design.shape[1]))


def probit(X, y):
    """Return (score, theta) for a probit of a 0/1 outcome, intercept first."""
    design, sign = _with_intercept(X), 2 * np.asarray(y, float) - 1

    def score(theta):
        index = sign * (design @ theta)
        ratio = np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(index))
        return design * (sign * ratio)[:, None]

    return score, _solve(score, np.zeros(design.shape[1]))


def poisson(X, y):
    """Return (score, theta) for a Poisson regression, intercept first."""
    design, y = _with_intercept(X), np.asarray(y, float)

    def score(theta):
        return design * (y - np.exp(design @ theta))[:, None]

    start = np.zeros(design.shape[1])
    start[0] = np.log(y.mean())
    return score, _solve(score, start)


def multinomial_logit(X, y):
    """Return (score, theta) for a multinomial logit with the lowest class as base.

    ``theta`` holds one block for each other class, in order, intercept first.
    """
    design, y = _with_intercept(X), np.asarray(y)
    others = np.unique(y)[1:]

    def score(theta):
        index = design @ theta.reshape(len(others), -1).T
        shares = special.softmax(np.column_stack([np.zeros(len(y)), index]), axis=1)
        return np.hstack(
            [
                design * ((y == label) - shares[:, c])[:, None]
                for c, label in enumerate(others, start=1)
            ]
        )

    return score, _solve(score, np.zeros(len(others) * design.shape[1]))


def _with_intercept(X):
    return np.column_stack([np.ones(len(X)), np.asarray(X, float)])


def _weight(scores, members, weighting):
    """Return the weight matrix, by a generalised inverse where it is singular."""
    if not isinstance(weighting, str):
        return np.asarray(weighting, float)
    if weighting == "total":
        spread = scores.T @ scores
    elif weighting == "within":
        spread = sum(
            len(rows) * np.atleast_2d(np.cov(scores[rows], rowvar=False))
            for rows in members
            if len(rows) > 1
        )
    else:
        raise ValueError(f"Unknown weighting {weighting!r}.")
    return np.linalg.pinv(spread, 1e-13, hermitian=True)


def _derivative(function, theta, steps):
    """Return central differences, with the parameters along the last axis."""
    columns = [
        (function(theta + shift) - function(theta - shift)) / (2 * step)
        for step, shift in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(columns, axis=-1)


def _steps(score, theta):
    """Return steps that move each score by a small share of its typical size."""
    rough = _derivative(
        lambda at: score(at).mean(axis=0), theta, 1e-6 * (1 + np.abs(theta))
    )
    return 1e-5 * np.sqrt(np.mean(score(theta) ** 2, axis=0)) / np.abs(np.diag(rough))


def _solve(score, theta):
    """Take Newton steps from ``theta`` until the scores sum to zero."""
    for _ in range(100):
        scores = score(theta)
        if np.all(np.abs(scores.sum(axis=0)) <= 1e-12 * np.abs(scores).sum(axis=0)):
            return theta
        steps = _steps(score, theta)
        hessian = _derivative(lambda at: score(at).sum(axis=0), theta, steps)
        theta = theta - np.linalg.solve(hessian, scores.sum(axis=0))
    raise RuntimeError("Newton's method did not converge.")
