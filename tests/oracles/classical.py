"""The classical panel tests, written as loops over groups. Lags are calendar steps."""

from itertools import combinations

import numpy as np

from .portmanteau import quadratic_form


def wooldridge(X, y, groups, time):
    """Return (F, df2) for a slope of -1/2 of differenced residuals on their lag."""
    X, y, time = np.asarray(X, float), np.asarray(y, float), np.asarray(time)
    steps = [_lagged_pairs(rows, time, 1) for rows in _members(groups)]
    later, earlier = np.array([pair for pairs in steps for pair in pairs]).T
    change = np.full(len(y), np.nan)
    change[later] = _residuals(X[later] - X[earlier], y[later] - y[earlier])

    clusters = []
    for pairs in steps:
        usable = [(change[i], change[j]) for i, j in pairs if not np.isnan(change[j])]
        if usable:
            clusters.append(np.array(usable).T)
    now, lag = np.hstack(clusters)
    slope = (lag @ now) / (lag @ lag)
    meat = sum((before @ (after - slope * before)) ** 2 for after, before in clusters)
    variance = len(clusters) / (len(clusters) - 1) * meat / (lag @ lag) ** 2
    return float((slope + 0.5) ** 2 / variance), len(clusters) - 1


def inoue_solon(X, y, groups, time, max_lag=None):
    """Return (statistic, df), from within residuals taken as known.

    The pairs are those that leave out the last period or, given ``max_lag``, all
    that are at most so far apart. A pair that a group lacks has a zero moment.
    """
    time = np.asarray(time)
    e = _within_residuals(X, y, groups)
    members = [rows for rows in _members(groups) if len(rows) > 1]
    periods = np.unique(time[np.concatenate(members)])
    if max_lag is None:
        pairs = list(combinations(periods[:-1], 2))
    else:
        pairs = [(s, t) for s, t in combinations(periods, 2) if t - s <= max_lag]

    moments = np.zeros((len(members), len(pairs)))
    for g, rows in enumerate(members):
        at = dict(zip(time[rows], e[rows], strict=True))
        sigma2 = e[rows] @ e[rows] / (len(rows) - 1)
        for m, (s, t) in enumerate(pairs):
            if s in at and t in at:
                moments[g, m] = at[s] * at[t] + sigma2 / len(rows)
    return quadratic_form(moments.sum(axis=0), moments)


def born_breitung(X, y, groups, time, kind="robust", order=1):
    """Return the chi-square "q" statistic, or the signed "lm" or "robust" one.

    Residuals are taken as known. Sums run over the pairs of rows that are observed
    at the lag, and the variance is centred over the groups of two or more rows.
    """
    time = np.asarray(time)
    e = _within_residuals(X, y, groups)
    moments = []
    for rows in _members(groups):
        n = len(rows)
        if n < 2:
            continue
        if kind == "q":
            bias = e[rows] @ e[rows] / (n * (n - 1))
            moment = [
                sum(e[i] * e[j] + bias for i, j in _lagged_pairs(rows, time, lag))
                for lag in range(1, order + 1)
            ]
        elif kind == "lm":
            pairs = _lagged_pairs(rows, time, order)
            moment = [sum(e[i] * e[j] + e[j] ** 2 / (n - 1) for i, j in pairs)]
        elif kind == "robust":
            moment = [0.0]
            for i, j in _lagged_pairs(rows, time, 1):
                past, future = rows[time[rows] <= time[j]], rows[time[rows] >= time[i]]
                moment[0] += (e[j] - e[past].mean()) * (e[i] - e[future].mean())
        else:
            raise ValueError(f"Unknown kind {kind!r}.")
        moments.append(moment)

    moments = np.array(moments, float)
    total, centred = moments.sum(axis=0), moments - moments.mean(axis=0)
    if kind == "q":
        return quadratic_form(total, centred)[0]
    return float(total[0] / np.linalg.norm(centred))


def slope_homogeneity(X, y, groups, time, kind="delta_adjusted"):
    """Return "delta", "delta_adjusted", or the dispersion itself for "swamy".

    A group with under k + 2 rows, or whose own slopes are not identified, enters
    the pooled fit only. The adjustment uses each group's own number of rows.
    """
    e = _within_residuals(X, y, groups)
    X, y = _demean(X, groups), _demean(y, groups)
    k = X.shape[1]
    sizes, slopes, precisions = [], [], []
    for rows in _members(groups):
        if len(rows) < k + 2 or _rank(X[rows], X) < k:
            continue
        sigma2 = e[rows] @ e[rows] / (len(rows) - 1)
        sizes.append(len(rows))
        slopes.append(np.linalg.lstsq(X[rows], y[rows], rcond=None)[0])
        precisions.append(X[rows].T @ X[rows] / sigma2)

    fits = list(zip(slopes, precisions, strict=True))
    mean = np.linalg.solve(sum(precisions), sum(p @ b for b, p in fits))
    distances = np.array([(b - mean) @ p @ (b - mean) for b, p in fits])
    if kind == "swamy":
        return float(distances.sum())
    sizes = np.array(sizes)
    variances = {
        "delta": 2 * k,
        "delta_adjusted": 2 * k * (sizes - k - 1) / (sizes + 1),
    }
    return float(np.sum((distances - k) / np.sqrt(variances[kind] * len(sizes))))


def chow(X, y, groups, time, slopes_only=False):
    """Return (F, df1, df2) against one regression a group. The df count ranks."""
    y = np.asarray(y, float)
    design = np.column_stack([np.ones(len(y)), X])
    if slopes_only:
        dummies = [np.asarray(groups) == g for g in np.unique(groups)]
        restricted = np.column_stack([*dummies, X])
    else:
        restricted = design
    common = np.sum(_residuals(restricted, y) ** 2)

    separate, n_parameters = 0.0, 0
    for rows in _members(groups):
        separate += np.sum(_residuals(design[rows], y[rows]) ** 2)
        n_parameters += _rank(design[rows], design)
    df1, df2 = n_parameters - _rank(restricted, restricted), len(y) - n_parameters
    return float((common - separate) / df1 / (separate / df2)), df1, df2


def mundlak(X, y, groups, time):
    """Return (statistic, df) of the clustered Wald test of the group means of X.

    A mean that the earlier columns already span is left out.
    """
    X, y = np.asarray(X, float), np.asarray(y, float)
    design = np.column_stack([np.ones(len(y)), X])
    first = design.shape[1]
    for mean in (X - _demean(X, groups)).T:
        wider = np.column_stack([design, mean])
        if _rank(wider, wider) > _rank(design, wider):
            design = wider

    solver = np.linalg.pinv(design)[first:]
    e = _residuals(design, y)
    influence = np.array([solver[:, rows] @ e[rows] for rows in _members(groups)])
    coef = solver @ y
    return float(coef @ np.linalg.solve(influence.T @ influence, coef)), len(coef)


def _members(groups):
    return [np.flatnonzero(np.asarray(groups) == g) for g in np.unique(groups)]


def _lagged_pairs(rows, time, lag):
    """List the (later, earlier) rows that are ``lag`` calendar steps apart."""
    return [(i, j) for i in rows for j in rows if time[i] - time[j] == lag]


def _demean(values, groups):
    values = np.array(values, float)
    for rows in _members(groups):
        values[rows] -= values[rows].mean(axis=0)
    return values


def _rank(block, whole):
    """Return the rank of ``block``, ignoring what is rounding error in ``whole``."""
    return int(np.linalg.matrix_rank(block, tol=1e-11 * np.linalg.norm(whole)))


def _residuals(design, y):
    return y - design @ np.linalg.lstsq(design, y, rcond=1e-11)[0]


def _within_residuals(X, y, groups):
    if X is None:
        return _demean(y, groups)
    return _residuals(_demean(X, groups), _demean(y, groups))
