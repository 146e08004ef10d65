"""Arellano and Bond's (1991) difference GMM, one group and one period at a time.

Times are integers one step apart, so an absent integer is a gap. A differenced
equation is used when its outcome and all its regressors are observed. An
unobserved instrument is zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, matrix_rank, pinv, solve


class Block(NamedTuple):
    """One group's differenced equations."""

    times: list
    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray


@dataclass
class GMMFit:
    """A fit whose parameters are the lags, the columns of X, then any periods.

    `coef` and `covariance` leave the period effects out. `residuals` holds one
    array for each of the `blocks`.
    """

    coef: np.ndarray
    covariance: np.ndarray
    hansen: float
    hansen_df: int
    blocks: list
    residuals: list
    projection: np.ndarray
    full_covariance: np.ndarray

    def m_statistic(self, order):
        """Return the signed test of serial correlation at one order."""
        moments, variance = self._serial_moments([order])
        return moments[0] / np.sqrt(variance[0, 0])

    def joint_test(self, orders):
        """Return the chi-square statistic over several orders, and its df."""
        moments, variance = self._serial_moments(orders)
        return moments @ solve(variance, moments), len(orders)

    def _serial_moments(self, orders):
        """Return the summed residual products and their three-term variance."""
        moments = own = derivative = cross = 0.0
        for block, u in zip(self.blocks, self.residuals, strict=True):
            at = dict(zip(block.times, u, strict=True))
            lagged = np.array([[at.get(t - k, 0.0) for t in at] for k in orders])
            products = lagged @ u
            moments += products
            own += np.outer(products, products)
            derivative += lagged @ block.X
            cross += np.outer(self.projection @ block.Z.T @ u, products)
        mixed = derivative @ cross
        estimation = derivative @ self.full_covariance @ derivative.T
        return moments, own - mixed - mixed.T + estimation


def difference_gmm(
    X,
    y,
    groups,
    time,
    lags=1,
    instrument_lags=(2, None),
    collapse=False,
    steps=2,
    time_effects=False,
    predetermined=(),
    endogenous=(),
):
    """Fit the model; `predetermined` and `endogenous` are column positions.

    The covariance is clustered after one step and Windmeijer's after two. Hansen's
    statistic takes the last step's residuals, weighted by the inverse outer
    product of the first step's moments.
    """
    X, y = np.asarray(X, float), np.asarray(y, float)
    groups, time = np.asarray(groups), np.asarray(time)
    equations = []
    for group in np.unique(groups):
        rows = {int(time[i]): i for i in np.flatnonzero(groups == group)}
        found = _equations(
            X, y, rows, lags, instrument_lags, collapse, predetermined, endogenous
        )
        if found:
            equations.append(found)
    blocks = _blocks(equations, time_effects)
    ZX = sum(b.Z.T @ b.X for b in blocks)
    Zy = sum(b.Z.T @ b.y for b in blocks)

    def step(weight):
        bread = inv(ZX.T @ weight @ ZX)
        projection = bread @ ZX.T @ weight
        params = projection @ Zy
        residuals = [b.y - b.X @ params for b in blocks]
        moments = [b.Z.T @ u for b, u in zip(blocks, residuals, strict=True)]
        return params, residuals, np.array(moments), projection, bread

    white_noise = sum(b.Z.T @ _differenced_noise(b.times) @ b.Z for b in blocks)
    params, residuals, first, projection, _ = step(_inverse(white_noise))
    covariance = projection @ first.T @ first @ projection.T
    weight = _inverse(first.T @ first)
    total = first.sum(axis=0)

    if steps == 2:
        params, residuals, second, projection, bread = step(weight)
        total = second.sum(axis=0)
        # Column j: how the second step moves with the first step's parameter j.
        D = np.zeros_like(bread)
        for j in range(len(params)):
            half = np.array([b.Z.T @ b.X[:, j] for b in blocks]).T @ first
            D[:, j] = projection @ (half + half.T) @ weight @ total
        covariance = bread + D @ bread + bread @ D.T + D @ covariance @ D.T

    n_slopes = lags + X.shape[1]
    n_instruments = matrix_rank(np.vstack([b.Z for b in blocks]))
    return GMMFit(
        coef=params[:n_slopes],
        covariance=covariance[:n_slopes, :n_slopes],
        hansen=total @ weight @ total,
        hansen_df=int(n_instruments) - len(params),
        blocks=blocks,
        residuals=residuals,
        projection=projection,
        full_covariance=covariance,
    )


def _equations(X, y, rows, lags, instrument_lags, collapse, predetermined, endogenous):
    """List one group's (time, outcome, regressors, named instruments)."""

    def level(column, t):
        return column[rows[t]] if t in rows else np.nan

    def change(column, t):
        return level(column, t) - level(column, t - 1)

    nearest, farthest = instrument_lags
    farthest = np.inf if farthest is None else farthest
    sources = [("y", y, 0)]
    sources += [(j, X[:, j], 0) for j in endogenous]
    sources += [(j, X[:, j], 1) for j in predetermined]

    equations = []
    for t in sorted(rows):
        regressors = [change(y, t - lag) for lag in range(1, lags + 1)]
        regressors += [change(column, t) for column in X.T]
        if np.isnan([change(y, t), *regressors]).any():
            continue
        instruments = {}
        for name, column, shift in sources:
            for s in rows:
                in_range = nearest - shift <= t - s <= farthest - shift
                if in_range and not np.isnan(level(column, s)):
                    key = (name, t - s) if collapse else (name, t - s, t)
                    instruments[key] = level(column, s)
        for j, column in enumerate(X.T):
            if j not in endogenous and j not in predetermined:
                instruments[j, "change"] = change(column, t)
        equations.append((t, change(y, t), regressors, instruments))
    return equations


def _blocks(equations, time_effects):
    """Lay the equations out as matrices, with a dummy a period if asked."""
    every = [equation for group in equations for equation in group]
    names = list(dict.fromkeys(name for *_, named in every for name in named))
    periods = sorted({t for t, *_ in every}) if time_effects else []
    blocks = []
    for group in equations:
        times, outcomes, regressors, instruments = zip(*group, strict=True)
        Z = [[named.get(name, 0.0) for name in names] for named in instruments]
        dummies = [[float(t == period) for period in periods] for t in times]
        X, Z = np.hstack([regressors, dummies]), np.hstack([Z, dummies])
        blocks.append(Block(list(times), np.array(outcomes), X, Z))
    return blocks


def _differenced_noise(times):
    """Return the covariance of differenced unit white noise at these times."""
    by_distance = {0: 2.0, 1: -1.0}
    return np.array([[by_distance.get(abs(t - s), 0.0) for s in times] for t in times])


def _inverse(matrix):
    """Invert a symmetric matrix on its range, as instruments can be redundant."""
    return pinv(matrix, 1e-13, hermitian=True)
