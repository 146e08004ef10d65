"""Difference and system GMM, with explicit matrices for one group at a time.

Times are integers one step apart, so an absent integer is a gap. A row is complete
when its outcome, the outcome's lags and X are known. Every equation is a linear
combination of a group's complete rows, and an unobserved instrument is zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, pinv

from .added_terms import cluster_sums, rank


class Block(NamedTuple):
    """One group's equations, and its first differences for the serial tests."""

    y: np.ndarray
    X: np.ndarray
    instruments: list
    H: np.ndarray
    change_times: list
    change_y: np.ndarray
    change_X: np.ndarray


@dataclass
class DynamicFit:
    """A fit whose coefficients are the lags, the columns of X, then any constant.

    Period effects are left out of `coef`, `errors` and `covariance`. Each of the
    `names` starts with an instrument's variable and its kind.
    """

    coef: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray
    n_instruments: int
    hansen: float
    hansen_df: int
    ar1: float
    ar2: float
    names: list
    Z: np.ndarray
    ZX: np.ndarray
    Zy: np.ndarray
    moment_covariance: np.ndarray

    def difference_in_hansen(self, subset):
        """Return (difference, df) for "levels", or a list of "y" and positions in X."""
        if subset == "levels":
            kept = [j for j, name in enumerate(self.names) if name[1] != "levels"]
        else:
            kept = [j for j, name in enumerate(self.names) if name[0] not in subset]
        weight = _inverse(self.moment_covariance[np.ix_(kept, kept)])
        without = _minimum(self.ZX[kept], self.Zy[kept], weight)
        return self.hansen - without, self.n_instruments - rank(self.Z[:, kept])


def dynamic_gmm(
    X,
    y,
    groups,
    time,
    *,
    lags=1,
    instrument_lags=(2, None),
    collapse=False,
    steps=2,
    time_effects=False,
    predetermined=(),
    endogenous=(),
    system=False,
    transformation="difference",
    clusters=None,
    no_instruments=(),
):
    """Fit the model; `predetermined` and `endogenous` are column positions.

    `transformation` is "difference" or "orthogonal". The covariance is clustered
    after one step and Windmeijer's after two. Hansen's statistic is always at the
    two-step estimate. The columns in `no_instruments` bring none of their own, as
    suits the lag of an endogenous column.
    """
    y, groups, time = np.asarray(y, float), np.asarray(groups), np.asarray(time)
    X = np.zeros((len(y), 0)) if X is None else np.asarray(X, float)
    clusters = groups if clusters is None else np.asarray(clusters)
    nearest, farthest = instrument_lags
    farthest = np.inf if farthest is None else farthest
    sources = [("y", y, nearest, farthest)]
    sources += [(j, X[:, j], nearest, farthest) for j in endogenous]
    sources += [(j, X[:, j], nearest - 1, farthest - 1) for j in predetermined]

    # The regressors in levels. Those in `own` are their own instruments.
    row_at = {(groups[i], time[i]): i for i in range(len(y))}
    lagged = np.full((len(y), lags), np.nan)
    for (group, t), i in row_at.items():
        for lag in range(1, lags + 1):
            if (group, t - lag) in row_at:
                lagged[i, lag - 1] = y[row_at[group, t - lag]]
    complete = ~np.isnan(np.column_stack([y, lagged, X])).any(axis=1)
    if time_effects:
        effects = [time == t for t in np.unique(time[complete])]
        if system:
            effects[0] = np.ones(len(y))
    else:
        effects = [np.ones(len(y))] if system else []
    design = np.column_stack([lagged, X, *effects])
    n_slopes = lags + X.shape[1]
    instrumented = (*endogenous, *predetermined, *no_instruments)
    exogenous = [j for j in range(X.shape[1]) if j not in instrumented]
    own = {(j, "own"): lags + j for j in exogenous}
    own |= {("effect", "own", j): n_slopes + j for j in range(len(effects))}

    blocks, labels = [], []
    for group in np.unique(groups):
        at = {int(time[i]): i for i in np.flatnonzero(groups == group)}
        times = [t for t in sorted(at) if complete[at[t]]]
        rows = [at[t] for t in times]
        dates, M, H = _equations(times, transformation, system, int(time.max()))
        if len(M) == 0:
            continue
        named = [_lagged_levels(sources, at, t, collapse) for t in dates]
        if system:
            named += [_lagged_changes(sources, at, t, collapse) for t in times]
        regressors = M @ design[rows]
        exogenous_values = regressors.copy()
        if system and transformation == "orthogonal":
            # pydynpd's convention: the change at the deviation's own period.
            for row, date in enumerate(dates):
                change = design[at[date - 1]] - design[at.get(date - 2, at[date - 1])]
                exogenous_values[row] = np.nan_to_num(change)
        for instruments, values in zip(named, exogenous_values, strict=True):
            instruments.update({name: values[j] for name, j in own.items()})
        change_times, C = _differences(times)
        changes = change_times, C @ y[rows], C @ design[rows]
        blocks.append(Block(M @ y[rows], regressors, named, H, *changes))
        labels.append(clusters[rows[0]])

    # Period effects that the earlier ones span are left out.
    stacked, used = np.vstack([b.X for b in blocks]), []
    for j in range(n_slopes, design.shape[1]):
        if rank(stacked[:, [*used, j]]) > len(used):
            used.append(j)
    used = [*range(n_slopes), *used]
    blocks = [b._replace(X=b.X[:, used], change_X=b.change_X[:, used]) for b in blocks]
    n_reported = n_slopes if time_effects else len(used)
    return _estimate(blocks, np.array(labels), steps, n_reported)


def _estimate(blocks, labels, steps, n_reported):
    every = [named for b in blocks for named in b.instruments]
    names = list(dict.fromkeys(name for named in every for name in named))
    Zs = [
        np.array([[named.get(name, 0.0) for name in names] for named in b.instruments])
        for b in blocks
    ]
    pairs = list(zip(Zs, blocks, strict=True))
    cluster_ZX = cluster_sums(np.array([Z.T @ b.X for Z, b in pairs]), labels)
    cluster_Zy = cluster_sums(np.array([Z.T @ b.y for Z, b in pairs]), labels)
    ZX, Zy = cluster_ZX.sum(axis=0), cluster_Zy.sum(axis=0)

    def step(weight):
        bread = inv(ZX.T @ weight @ ZX)
        projection = bread @ ZX.T @ weight
        params = projection @ Zy
        return params, cluster_Zy - cluster_ZX @ params, projection, bread

    white_noise = sum(Z.T @ b.H @ Z for Z, b in pairs)
    params, first, projection, _ = step(_inverse(white_noise))
    S, moments = first.T @ first, first
    covariance, weight = projection @ S @ projection.T, _inverse(S)
    if steps == 2:
        params, moments, projection, bread = step(weight)
        # Column j: how the second step moves with the first step's parameter j.
        D = np.zeros_like(bread)
        for j in range(len(params)):
            half = cluster_ZX[:, :, j].T @ first
            D[:, j] = projection @ (half + half.T) @ weight @ moments.sum(axis=0)
        covariance = bread + D @ bread + bread @ D.T + D @ covariance @ D.T

    def serial(order):
        products, derivative = [], 0.0
        for b in blocks:
            u = b.change_y - b.change_X @ params
            at = dict(zip(b.change_times, u, strict=True))
            before = np.array([at.get(t - order, 0.0) for t in b.change_times])
            products.append(before @ u)
            derivative = derivative + before @ b.change_X
        products = cluster_sums(np.array(products), labels)
        variance = (
            products @ products
            - 2 * derivative @ projection @ moments.T @ products
            + derivative @ covariance @ derivative
        )
        return float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan

    Z = np.vstack(Zs)
    return DynamicFit(
        coef=params[:n_reported],
        errors=np.sqrt(np.diag(covariance)[:n_reported]),
        covariance=covariance[:n_reported, :n_reported],
        n_instruments=rank(Z),
        hansen=_minimum(ZX, Zy, weight),
        hansen_df=rank(Z) - len(params),
        ar1=serial(1),
        ar2=serial(2),
        names=names,
        Z=Z,
        ZX=ZX,
        Zy=Zy,
        moment_covariance=S,
    )


def _differences(times):
    """Return the dates of the first differences, and the matrix that takes them."""
    dates = [t for t in times if t - 1 in times]
    M = np.zeros((len(dates), len(times)))
    for row, t in enumerate(dates):
        M[row, times.index(t)], M[row, times.index(t - 1)] = 1, -1
    return dates, M


def _deviations(times):
    """Return the dates of the forward deviations, one period late, and their matrix."""
    dates = [t + 1 for t in times[:-1]]
    M = np.zeros((len(dates), len(times)))
    for row in range(len(dates)):
        n_later = len(times) - row - 1
        scale = np.sqrt(n_later / (n_later + 1))
        M[row, row], M[row, row + 1 :] = scale, -scale / n_later
    return dates, M


def _equations(times, transformation, system, last):
    """Return the transformed rows' dates, all equations' matrix, and the first H."""
    transform = {"difference": _differences, "orthogonal": _deviations}[transformation]
    dates, M = transform(times)
    if system:
        M = np.vstack([M, np.eye(len(times))])
    H = M @ M.T
    if system and transformation == "orthogonal" and dates:
        # The cross block is that of a group seen in every period up to the last.
        calendar = list(range(times[0], last + 1))
        all_dates, full = _deviations(calendar)
        for row, date in enumerate(dates):
            for column, t in enumerate(times, start=len(dates)):
                value = full[all_dates.index(date), calendar.index(t)]
                H[row, column] = H[column, row] = value
    return dates, M, H


def _lagged_levels(sources, at, t, collapse):
    """Return the named instruments of the transformed row dated t."""
    named = {}
    for variable, values, nearest, farthest in sources:
        for s, i in sorted(at.items()):
            if nearest <= t - s <= farthest and not np.isnan(values[i]):
                period = None if collapse else t
                named[variable, "transformed", t - s, period] = values[i]
    return named


def _lagged_changes(sources, at, t, collapse):
    """Return the named instruments of the level row at t."""
    named = {}
    for variable, values, nearest, _ in sources:
        s = t - (nearest - 1)
        if s in at and s - 1 in at:
            change = values[at[s]] - values[at[s - 1]]
            if not np.isnan(change):
                named[variable, "levels", None if collapse else t] = change
    return named


def _minimum(ZX, Zy, weight):
    """Return the least value of the GMM criterion."""
    params = np.linalg.lstsq(ZX.T @ weight @ ZX, ZX.T @ weight @ Zy, rcond=1e-14)[0]
    total = Zy - ZX @ params
    return float(total @ weight @ total)


def _inverse(matrix):
    """Invert a symmetric matrix on its range, as instruments can be redundant."""
    return pinv(matrix, 1e-13, hermitian=True)
