"""Covariances and the wild bootstrap by their definitions, with all the dummies.

X holds the slopes' columns first. Weights are applied by scaling the rows beforehand.
"""

from itertools import product

import numpy as np
from numpy.linalg import inv, pinv


def members(clusters):
    return [np.flatnonzero(clusters == c) for c in np.unique(clusters)]


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


def covariance(X, y, clusters, k, kind):
    """Of the first k coefficients; the clustered one has no small-sample factor."""
    solver, parts = pinv(X), members(clusters)
    maker = np.eye(len(y)) - X @ solver
    errors = maker @ y
    if kind == "jackknife":
        others = [np.setdiff1d(np.arange(len(y)), rows) for rows in parts]
        moves = np.array([(pinv(X[r]) @ y[r] - solver @ y)[:k] for r in others])
        return moves.T @ moves * (len(parts) - 1) / len(parts)
    if kind == "cr2":
        for rows in parts:
            errors[rows] = inverse_root(maker[np.ix_(rows, rows)]) @ errors[rows]
    shares = np.array([solver[:k, rows] @ errors[rows] for rows in parts])
    return shares.T @ shares


def hotelling_df(X, clusters, R):
    """Pustejovsky and Tipton's (2018) count for the restrictions R."""
    solver, q = pinv(X), len(R)
    maker = np.eye(len(X)) - X @ solver
    p = (
        np.array(
            [
                maker[:, r]
                @ inverse_root(maker[np.ix_(r, r)])
                @ solver[: R.shape[1], r].T
                for r in members(clusters)
            ]
        )
        @ R.T
    )
    p = p @ inverse_root(np.einsum("gis,git->st", p, p))
    total = 0.0
    for g, h, s, t in product(range(len(p)), range(len(p)), range(q), range(q)):
        inner = p[g].T @ p[h]
        total += inner[s, t] * inner[t, s] + inner[s, s] * inner[t, t]
    return q * (q + 1) / total


def across_groups(X, y, clusters, time, k, max_lag=None):
    """Two-way without a factor, or with max_lag Driscoll and Kraay's."""
    solver = pinv(X)
    shares = solver[:k] * (y - X @ solver @ y)
    apart = np.abs(time[:, None] - time)
    if max_lag is None:
        kernel = (apart == 0) | (clusters[:, None] == clusters)
    else:
        kernel = np.maximum(1 - apart / (max_lag + 1), 0)
    return shares @ kernel @ shares.T


def wald(X, y, clusters, R, values, kind):
    k = R.shape[1]
    gaps = R @ (pinv(X) @ y)[:k] - values
    return gaps @ inv(R @ covariance(X, y, clusters, k, kind) @ R.T) @ gaps


def wild(X, y, clusters, R, values, kind):
    """The statistic under every pattern of signs, over that of the sample."""
    solver = R @ pinv(X)[: R.shape[1]]
    fitted = X @ pinv(X) @ y - solver.T @ inv(solver @ solver.T) @ (solver @ y - values)
    labels, code = np.unique(clusters, return_inverse=True)
    outcomes = [
        fitted + np.array(signs)[code] * (y - fitted)
        for signs in product([1, -1], repeat=len(labels))
    ]
    draws = np.array([wald(X, new, clusters, R, values, kind) for new in outcomes])
    return draws / draws[0]
