"""Tests of the errors' variances and correlations, as loops over groups and pairs.

Times are integers one step apart, and lags cross neither groups nor gaps.
``effects`` is "none" (an intercept), "groups", "periods" or "both".
"""

from itertools import combinations
from math import perm

import numpy as np
from scipy import stats

from .added_terms import (
    arrays,
    cluster_sums,
    dummies,
    least_squares,
    members_of,
    rank,
    residuals,
)
from .portmanteau import quadratic_form


def error_components(X, y, groups, time):
    """Return a dict of tests on the pooled residuals.

    "serial" is chi-square(1) and "effects" one-sided normal (Bera, Sosa-Escudero
    and Yoon), "joint" is chi-square(2) (Baltagi and Li), and "unobserved" is
    Wooldridge's z.
    """
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    e, _ = _fit(X, y, groups, time, "none")
    members = members_of(groups)
    later, earlier = _adjacent(groups, time)
    A = 1 - sum(e[rows].sum() ** 2 for rows in members) / (e @ e)
    B = (e[later] @ e[earlier]) / (e[later] @ e[later])

    N, near = len(y), len(later)
    ordered = sum(len(rows) * (len(rows) - 1) for rows in members)
    far = ordered - 2 * near
    effects = -N * (A + 2 * B) / np.sqrt(2 * far)
    products = [sum(e[s] * e[t] for s, t in combinations(r, 2)) for r in members]
    return {
        "serial": float(N**2 * (B + near / ordered * A) ** 2 * ordered / (near * far)),
        "effects": float(effects),
        "joint": float(effects**2 + N**2 * B**2 / near),
        "unobserved": float(sum(products) / np.linalg.norm(products)),
    }


def durbin_watson(X, y, groups, time, kind="bnf"):
    """Return Baltagi and Wu's d1 ("bnf") or "lbi", and its lower-tail p-value.

    Given its sum of squares, each group's ratio has the mean and variance that it
    would have with demeaned independent normal errors.
    """
    if kind not in ("bnf", "lbi"):
        raise ValueError(f"Unknown kind {kind!r}.")
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    e, _ = _fit(X, y, groups, time, "groups")
    total = numerator = mean = variance = 0.0
    for rows in _in_order(groups, time):
        n = len(rows)
        if n < 2:
            continue
        unit, squared = np.eye(n), []
        for j in range(1, n):
            adjacent = time[rows[j]] - time[rows[j - 1]] == 1
            squared.append(unit[j] - unit[j - 1] if adjacent else unit[j])
            if kind == "lbi" and not adjacent:
                squared.append(unit[j - 1])
        if kind == "lbi":
            squared += [unit[0], unit[-1]]
        A = sum(np.outer(a, a) for a in squared)
        MA, m, S = (unit - 1 / n) @ A, n - 1, e[rows] @ e[rows]
        spread = m * np.trace(MA @ MA) - np.trace(MA) ** 2
        total += S
        numerator += e[rows] @ A @ e[rows]
        mean += S * np.trace(MA) / m
        variance += S**2 * 2 * spread / (m**2 * (m + 2))
    p_value = stats.norm.cdf((numerator - mean) / np.sqrt(variance))
    return float(numerator / total), float(p_value)


def effects_f(X, y, groups, time, tested="groups", given="none", weights=None):
    """Return (F, df1, df2) for adding the ``tested`` effects to the ``given`` ones."""
    X, y, groups, time, w, _ = arrays(X, y, groups, time, weights)
    small = np.column_stack([X, dummies(groups, time, given)])
    large = np.column_stack([small, dummies(groups, time, tested)])
    short, long = (w @ residuals(D, y, w) ** 2 for D in (small, large))
    df1, df2 = rank(large) - rank(small), len(y) - rank(large)
    return float((short - long) / df1 / (long / df2)), df1, df2


def wooldridge(X, y, groups, time, null="levels", compat=None):
    """Return (F, 1, df2) from the regression of differenced residuals on their lag.

    The null is no serial correlation in "levels" or in "differences". With
    ``compat="plm"`` both regressions have a constant and the variance no factor.
    """
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    constant = {None: False, "plm": True}[compat]
    later, earlier = _adjacent(groups, time)
    D = X[later] - X[earlier]
    if constant:
        D = np.column_stack([D, np.ones(len(D))])
    e = residuals(D, y[later] - y[earlier])
    slope, variance, n, G = _on_lag(e, groups[later], time[later], constant)
    distance = slope - {"levels": -0.5, "differences": 0.0}[null]
    if constant:
        return float(distance**2 / variance), 1, n - 2
    return float(distance**2 / (variance * G / (G - 1))), 1, G - 1


def wooldridge_within(X, y, groups, time):
    """Return (F, 1, df2) for a slope of -1/(T - 1) of within residuals on their lag."""
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    e, _ = _fit(X, y, groups, time, "groups")
    slope, variance, n, _ = _on_lag(e, groups, time, constant=True)
    return float((slope + 1 / (len(np.unique(time)) - 1)) ** 2 / variance), 1, n - 2


def breusch_pagan(X, y, groups, time, effects="none", by="features"):
    """Return Breusch and Pagan's statistic and Koenker's."""
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    e, slopes = _fit(X, y, groups, time, effects)
    D = np.column_stack([np.ones(len(y)), _drivers(X, slopes, time, by)])
    excess = e**2 / np.mean(e**2) - 1
    explained = np.sum((D @ least_squares(D, excess)) ** 2)
    return float(explained / 2), float(len(y) * explained / (excess @ excess))


def modified_wald(X, y, groups, time):
    """Return (statistic, df). A group of under three rows has no variance to use."""
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    e, _ = _fit(X, y, groups, time, "groups")
    terms = []
    for rows in members_of(groups):
        n, squares = len(rows), e[rows] ** 2
        if n >= 3:
            V = np.sum((squares - squares.mean()) ** 2) / (n * (n - 1))
            terms.append((squares.mean() - np.mean(e**2)) ** 2 / V)
    return float(sum(terms)), len(terms)


def heteroskedasticity(
    X, y, groups, time, effects="none", by="features", weights=None, clusters=None
):
    """Return (statistic, df) of the clustered score test of the squared residuals.

    With group effects, each square is compared with what a variogram common to all
    groups implies, and there are no weights.
    """
    X, y, groups, time, w, clusters = arrays(X, y, groups, time, weights, clusters)
    e, slopes = _fit(X, y, groups, time, effects, w)
    Z = _drivers(X, slopes, time, by)
    Z = Z[:, np.ptp(Z, axis=0) > 0]
    Z = Z / Z.std(axis=0)
    if effects in ("none", "periods"):
        excess = w * e**2 - np.mean(w * e**2)
        c = cluster_sums((Z - Z.mean(axis=0)) * excess[:, None], clusters)
        return quadratic_form(c.sum(axis=0), c)
    if weights is not None:
        raise ValueError("There are no weights with group effects.")

    members = [rows for rows in _in_order(groups, time) if len(rows) > 1]
    lags, N, D = _pair_tables(e, members, time)
    sizes = np.array([[len(rows)] for rows in members])
    exposure = np.sum(N / sizes, axis=0)
    v = np.sum(D / sizes, axis=0) / exposure

    moments, derivative = [], 0.0
    for g, rows in enumerate(members):
        n, moment = len(rows), 0.0
        for t in rows:
            # The row's expected square is loading @ v.
            loading = -2 / n**2 * N[g]
            for s in rows[rows != t]:
                loading[lags.index(abs(time[t] - time[s]))] += 2 / n
            moment = moment + Z[t] * (e[t] ** 2 - loading @ v)
            derivative = derivative - np.outer(Z[t], loading)
        moments.append(moment)
    influence = (D - N * v) / sizes / exposure
    contributions = np.array(moments) + influence @ derivative.T
    c = cluster_sums(contributions, clusters[[rows[0] for rows in members]])
    return quadratic_form(c.sum(axis=0), c)


def heteroskedasticity_by_groups(X, y, groups, time):
    """Return (statistic, df) for equal variances in the groups of four or more rows."""
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    e, _ = _fit(X, y, groups, time, "groups")
    samples = [e[rows] for rows in members_of(groups) if len(rows) >= 4]
    n, e = np.array([len(sample) for sample in samples]), np.concatenate(samples)
    k2 = np.array([np.var(sample, ddof=1) for sample in samples])
    k22 = np.array([_squared_variance(sample) for sample in samples])
    s2 = np.average(k2, weights=n - 1)
    terms = (n - 1) * (k22 - 2 * s2 * k2 + s2**2)

    k3 = np.sum(e**3) / np.sum((n - 1) * (n - 2) / n)
    k4 = np.sum(e**4) - 3 * s2**2 * np.sum((n - 1) ** 2 / n)
    k4 /= np.sum(((n - 1) ** 4 + n - 1) / n**3)
    A = max(k4 + 2 * s2**2, 0.0)
    V = sum((size - 1) ** 2 * _null_variance(size, s2, k3, A) for size in n)
    df = len(samples) - 1
    return float(max(df + np.sqrt(2 * df) * terms.sum() / np.sqrt(V), 0.0)), df


def constancy_allowing_serial(X, y, groups, time, clusters=None):
    """Return the signed statistic for constant slopes under serial correlation."""
    X, y, groups, time, _, clusters = arrays(X, y, groups, time, None, clusters)
    e, _ = _fit(X, y, groups, time, "groups")
    demeaned = residuals(dummies(groups, time, "groups"), X)
    W, x = np.linalg.inv(demeaned.T @ demeaned), X - X.mean(axis=0)
    members = [rows for rows in _in_order(groups, time) if len(rows) >= 4]
    lags, N, D = _pair_tables(e, members, time)

    v = _variogram(N, D)[1]
    r = np.clip(_autocorrelation(v, np.array(lags), N.sum(axis=0)), 0.1, 0.8)

    plain, damped = [], []
    for rows in members:
        P = x[rows] @ W @ x[rows].T
        plain.append(_u_centre(P))
        damped.append(_u_centre(P * r ** np.abs(time[rows, None] - time[rows])))
    both = list(zip(plain, damped, strict=True))
    share = sum(np.sum(Q0 * M) for Q0, M in both) / sum(np.sum(M * M) for M in damped)
    Q = [Q0 - share * M for Q0, M in both]

    # From here on, pairs are of one kind if they are of the same two periods.
    kinds = list(combinations(np.unique(time), 2))
    N, D, by_kind = np.zeros((3, len(members), len(kinds)))
    listed = [
        (g, kinds.index((time[rows[s]], time[rows[t]])), Q[g][s, t], d)
        for g, rows in enumerate(members)
        for s, t, _, d in _pairs(e, rows, time)
    ]
    for g, kind, weight, d in listed:
        N[g, kind], D[g, kind], by_kind[g, kind] = 1, d, weight
    scales, v = _variogram(N, D)
    b = (by_kind @ v) / (N @ v)
    q = scales @ (by_kind - b[:, None] * N) / (scales @ N)

    terms = np.zeros(len(members))
    for g, kind, weight, d in listed:
        terms[g] += (weight - q[kind]) * (scales[g] * v[kind] - d)
    c = cluster_sums(terms, clusters[[rows[0] for rows in members]])
    return float(c.sum() / np.linalg.norm(c))


def _variogram(N, D):
    """Return the groups' scales, and the mean of d for each kind of pair."""
    v = np.ones(N.shape[1])
    for _ in range(3):
        scales = D.sum(axis=1) / (N @ v)
        v = D.sum(axis=0) / (scales @ N)
    return scales, v


def _fit(X, y, groups, time, effects, w=None):
    """Return the residuals and the slopes."""
    D = np.column_stack([X, dummies(groups, time, effects)])
    coef = least_squares(D, y, w)
    return y - D @ coef, coef[: X.shape[1]]


def _in_order(groups, time):
    return [rows[np.argsort(time[rows])] for rows in members_of(groups)]


def _adjacent(groups, time):
    """Return the later and the earlier rows of the pairs one step apart."""
    pairs = [
        (t, s)
        for rows in _in_order(groups, time)
        for s, t in combinations(rows, 2)
        if time[t] - time[s] == 1
    ]
    return np.array(pairs).T


def _on_lag(e, groups, time, constant):
    """Return the slope on the lag, its raw variance, and the pairs and groups used."""
    later, earlier = _adjacent(groups, time)
    D = e[earlier, None]
    if constant:
        D = np.column_stack([D, np.ones(len(D))])
    solver = np.linalg.pinv(D)[0]
    influence = cluster_sums(solver * residuals(D, e[later]), groups[later])
    return solver @ e[later], influence @ influence, len(later), len(influence)


def _drivers(X, slopes, time, by):
    """Return the columns that the variance may depend on."""
    if by == "features":
        return X
    if by == "fitted":
        return (X @ slopes)[:, None]
    if by == "periods":
        return np.array([time == t for t in np.unique(time)[1:]], float).T
    raise ValueError(f"Unknown by {by!r}.")


def _pairs(e, rows, time):
    """List a group's (position, later position, lag, half squared difference)."""
    return [
        (s, t, time[rows[t]] - time[rows[s]], (e[rows[s]] - e[rows[t]]) ** 2 / 2)
        for s, t in combinations(range(len(rows)), 2)
    ]


def _pair_tables(e, members, time):
    """Return the lags, and by group and lag the pairs' count and their sum of d."""
    pairs = [_pairs(e, rows, time) for rows in members]
    lags = sorted({lag for group in pairs for _, _, lag, _ in group})
    N, D = np.zeros((2, len(members), len(lags)))
    for g, group in enumerate(pairs):
        for _, _, lag, d in group:
            N[g, lags.index(lag)] += 1
            D[g, lags.index(lag)] += d
    return lags, N, D


def _squared_variance(e):
    """Return the unbiased estimate of the square of the variance."""
    d = {(s, t): (e[s] - e[t]) ** 2 / 2 for s, t in combinations(range(len(e)), 2)}
    return np.mean([d[a] * d[b] for a in d for b in d if not set(a) & set(b)])


def _null_variance(n, s2, k3, A):
    """Return the variance of k22 - 2 s2 k2 + s2^2, where A is that of a square."""
    return (
        2 * A**2 / perm(n, 2)
        + (8 * A * s2**2 + 16 * k3**2 * s2) / perm(n, 3)
        + 24 * s2**4 / perm(n, 4)
    )


def _autocorrelation(v, lags, counts):
    """Return the grid's autoregressive coefficient whose variogram is nearest v."""

    def loss(rho):
        shape = 1 - rho**lags
        a = np.sum(counts * shape * v) / np.sum(counts * shape**2)
        return np.sum(counts * (v - a * shape) ** 2)

    return min((step / 20 for step in range(-18, 20)), key=loss)


def _u_centre(M):
    """Return M[s, t] - a[s] - a[t] off a zero diagonal, with rows that sum to zero."""
    n = len(M)
    off = 1 - np.eye(n)
    a = np.linalg.solve((n - 1) * np.eye(n) + off, np.sum(M * off, axis=1))
    return (M - a[:, None] - a) * off
