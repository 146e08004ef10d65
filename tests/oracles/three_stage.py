"""Arellano (1990), written out with loops and dense matrices.

The panel must be balanced. The system has one equation a period: a reduced form
for the first, and the dynamic model with its own intercept for each later one.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, solve
from scipy.linalg import toeplitz
from scipy.optimize import minimize


class ThreeStageFit(NamedTuple):
    """Slopes, residuals (groups by periods) and the lag slope's variance."""

    lag_coef: float
    coef: np.ndarray
    residuals: np.ndarray
    lag_variance: float


def three_stage(X, y, groups, time, differenced=False):
    """Fit the later periods by 3SLS and the first by least squares."""
    system = _system(X, y, groups, time, differenced)
    params, residuals, covariance, _ = _fit(*system)
    slopes = params[1 : 1 + np.shape(X)[1]]
    return ThreeStageFit(params[0], slopes, residuals, covariance[0, 0])


def covariance_test(
    X,
    y,
    groups,
    time,
    differenced=False,
    structure="white_noise",
    order=1,
    variance="robust",
    center=False,
):
    """Return the minimum chi-square statistic, equation (8), and its df."""
    system = _system(X, y, groups, time, differenced)
    n_groups, n_periods = system[0].shape
    covariances, V = _covariances(system, variance)
    later = [j for j, (t, _) in enumerate(_pairs(n_periods)) if t > 0]
    distance, _, n_params = _closest(
        covariances[later],
        V[np.ix_(later, later)],
        lambda rho: _patterns(n_periods - 1, differenced, structure, order, rho),
        order if structure == "ar" else 0,
    )
    return _statistic(distance, n_groups, center), len(later) - n_params


def initial_condition(X, y, groups, time, differenced=False, center=False):
    """Test that the first error is uncorrelated with the rest: statistic, df."""
    system = _system(X, y, groups, time, differenced)
    n_groups, n_periods = system[0].shape
    covariances, V = _covariances(system, "robust")
    first = [j for j, (t, s) in enumerate(_pairs(n_periods)) if t == 0 and s > 0]
    distance = covariances[first] @ solve(V[np.ix_(first, first)], covariances[first])
    return _statistic(distance, n_groups, center), len(first)


def efficient_gls(
    X, y, groups, time, differenced=False, structure="white_noise", order=1
):
    """Return the lag slope and the slopes of equations (11) and (12)."""
    system = _system(X, y, groups, time, differenced)
    outcomes, designs, _ = system
    n_periods = outcomes.shape[1]
    covariances, V = _covariances(system, "homoskedastic")
    _, V0 = _covariances(system, "normal")

    def with_free_first_row(rho):
        later = _patterns(n_periods - 1, differenced, structure, order, rho)
        free = np.eye(len(covariances))[:, :n_periods]
        padded = np.vstack([np.zeros((n_periods, later.shape[1])), later])
        return np.hstack([free, padded])

    n_rho = order if structure == "ar" else 0
    _, restricted, _ = _closest(covariances, V, with_free_first_row, n_rho)
    share = V0 @ inv(V)
    blend = (np.eye(len(V)) - share) @ covariances + share @ restricted

    omega = np.zeros((n_periods, n_periods))
    for value, (t, s) in zip(blend, _pairs(n_periods), strict=True):
        omega[t, s] = omega[s, t] = value
    weight = inv(omega)
    left = sum(D.T @ weight @ D for D in designs)
    right = sum(D.T @ weight @ v for D, v in zip(designs, outcomes, strict=True))
    params = solve(left, right)
    return params[0], params[1 : 1 + np.shape(X)[1]]


def _system(X, y, groups, time, differenced):
    """Return each group's outcomes, design matrix and instruments.

    The parameters are the lag slope, the slopes, the intercepts of the later
    periods and the reduced form of the first.
    """
    X, y = np.asarray(X, float), np.asarray(y, float)
    groups, time = np.asarray(groups), np.asarray(time)
    n_features = X.shape[1]
    outcomes, designs, instruments = [], [], []
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(time[rows])]
        assert np.array_equal(time[rows], np.unique(time)), "unbalanced panel"
        x, v = X[rows], y[rows]
        z = np.concatenate([[1.0], x.ravel()])
        if differenced:
            x, v = np.diff(x, axis=0), np.diff(v)
        design = np.zeros((len(v), n_features + len(v) + len(z)))
        design[0, -len(z) :] = z
        for t in range(1, len(v)):
            design[t, 0] = v[t - 1]
            design[t, 1 : 1 + n_features] = x[t]
            design[t, n_features + t] = 1.0
        outcomes.append(v)
        designs.append(design)
        instruments.append(z)
    return np.array(outcomes), np.array(designs), np.array(instruments)


def _fit(outcomes, designs, instruments):
    """Return parameters, residuals, classical covariance and group influences."""
    n_groups, n_periods = outcomes.shape
    blocks = [np.kron(np.eye(n_periods), z[:, None]) for z in instruments]
    ZX = sum(Z @ D for Z, D in zip(blocks, designs, strict=True))
    Zy = sum(Z @ v for Z, v in zip(blocks, outcomes, strict=True))

    omega = np.eye(n_periods)
    for _ in ("two-stage", "three-stage"):
        weight = np.kron(inv(omega), inv(instruments.T @ instruments))
        covariance = inv(ZX.T @ weight @ ZX)
        projection = covariance @ ZX.T @ weight
        params = projection @ Zy
        residuals = outcomes - designs @ params
        omega = residuals.T @ residuals / n_groups
        # Cutting the first equation loose leaves it to ordinary least squares.
        omega[0, 1:] = omega[1:, 0] = 0.0
    influence = [projection @ Z @ u for Z, u in zip(blocks, residuals, strict=True)]
    return params, residuals, covariance, np.array(influence)


def _pairs(n_periods):
    """List the upper triangle row by row."""
    return [(t, s) for t in range(n_periods) for s in range(t, n_periods)]


def _covariances(system, variance):
    """Return the distinct residual covariances and n times their variance."""
    params, u, covariance, influence = _fit(*system)
    n_groups, n_periods = u.shape
    pairs = _pairs(n_periods)
    omega = u.T @ u / n_groups
    covariances = np.array([omega[t, s] for t, s in pairs])

    if variance == "robust":
        designs = system[1]
        columns = []
        for t, s in pairs:
            summed_derivative = -(u[:, s] @ designs[:, t] + u[:, t] @ designs[:, s])
            correction = influence @ summed_derivative
            columns.append(u[:, t] * u[:, s] - omega[t, s] + correction)
        columns = np.array(columns)
        return covariances, columns @ columns.T / n_groups

    def lag_covariance(t, s):
        return sum(params[0] ** (k - 1) * omega[t - k, s] for k in range(1, t + 1))

    a = [lag_covariance(t, s) + lag_covariance(s, t) for t, s in pairs]
    V = n_groups * covariance[0, 0] * np.outer(a, a)
    for (i, (t, s)), (j, (p, q)) in product(enumerate(pairs), repeat=2):
        if variance == "homoskedastic":
            fourth = np.mean(u[:, t] * u[:, s] * u[:, p] * u[:, q])
            V[i, j] += fourth - omega[t, s] * omega[p, q]
        elif variance == "normal":
            V[i, j] += omega[t, p] * omega[s, q] + omega[t, q] * omega[s, p]
        else:
            raise ValueError(variance)
    return covariances, V


def _autocorrelations(rho, size):
    """Solve the Yule-Walker equations for lags 0 to size - 1."""
    equations = np.eye(size)
    for lag in range(1, size):
        for j, coefficient in enumerate(rho, start=1):
            equations[lag, abs(lag - j)] -= coefficient
    return solve(equations, np.eye(size)[0])


def _patterns(size, differenced, structure, order, rho):
    """Return columns that span the structure's covariances, given rho."""
    n_levels = size + 1 if differenced else size
    if structure == "ar":
        matrices = [toeplitz(_autocorrelations(rho, n_levels))]
    else:
        longest = {"white_noise": 0, "ma": order}[structure]
        matrices = [toeplitz(np.eye(n_levels)[lag]) for lag in range(longest + 1)]
    if differenced:
        difference = np.diff(np.eye(n_levels), axis=0)
        matrices = [difference @ M @ difference.T for M in matrices]
    else:
        matrices.append(np.ones((size, size)))
    return np.array([[M[t, s] for M in matrices] for t, s in _pairs(size)])


def _closest(covariances, V, patterns, n_rho):
    """Minimise equation (7): the minimum, fitted values and parameter count.

    The linear parameters are solved for. The autoregressive ones are searched
    from the best point of a grid, without imposing stationarity.
    """
    weight = inv(V)

    def fitted(rho):
        P = patterns(rho)
        return P @ solve(P.T @ weight @ P, P.T @ weight @ covariances)

    def distance(rho):
        gap = covariances - fitted(rho)
        return gap @ weight @ gap

    rho = ()
    if n_rho:
        grid = product(np.linspace(-0.93, 0.94, 15), repeat=n_rho)
        options = {"xatol": 1e-10, "fatol": 1e-14, "maxiter": 5000}
        start = min(grid, key=distance)
        rho = minimize(distance, start, method="Nelder-Mead", options=options).x
    return distance(rho), fitted(rho), patterns(rho).shape[1] + n_rho


def _statistic(distance, n_groups, center):
    """Scale a distance, taking the variance around the null unless centred."""
    statistic = n_groups * distance
    return statistic if center else statistic / (1 + statistic / n_groups)
