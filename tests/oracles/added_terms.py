"""Tests that add columns to a model, with explicit dummies for the effects.

Times are integers one step apart, so an absent integer is a gap. ``effects`` is
"none" (an intercept), "groups", "periods" or "both". ``family`` is None for least
squares, or "logit", "probit" or "poisson" for a pooled fit. Weights are those of
weighted least squares, and clusters default to the groups.
"""

from itertools import combinations_with_replacement

import numpy as np
from numpy.linalg import inv, norm, solve
from scipy import special, stats

from .portmanteau import quadratic_form


def functional_form(
    X,
    y,
    groups,
    time,
    effects="none",
    family=None,
    terms="columns",
    weights=None,
    clusters=None,
):
    """Return (statistic, df) for products of "columns" or powers of "fitted"."""
    X, y, groups, time, w, clusters = arrays(X, y, groups, time, weights, clusters)
    D = np.column_stack([X, dummies(groups, time, effects)])
    coef = _fit(D, y, w, family)
    if terms == "columns":
        pairs = combinations_with_replacement(X.T, 2)
        Z = np.column_stack([a * b for a, b in pairs])
    elif terms == "fitted":
        index = X @ coef[: X.shape[1]]
        Z = np.column_stack([index**2, index**3])
        if family is None:
            return _wald_form(Z, D, y, w, clusters)
    else:
        raise ValueError(f"Unknown terms {terms!r}.")
    return _score_form(Z, D, y, coef, family, w, clusters)


def leads(X, y, groups, time, effects="none", family=None, weights=None, clusters=None):
    """Return (statistic, df) for next period's X, on the rows that have one.

    Least squares is refitted on those rows. Other families keep their estimate.
    """
    X, y, groups, time, w, clusters = arrays(X, y, groups, time, weights, clusters)
    row_at = {(groups[i], time[i]): i for i in range(len(y))}
    kept = [i for i in range(len(y)) if (groups[i], time[i] + 1) in row_at]
    Z = X[[row_at[groups[i], time[i] + 1] for i in kept]]
    D = np.column_stack([X, dummies(groups, time, effects)])
    rows = kept if family is None else slice(None)
    coef = _fit(D[rows], y[rows], w[rows], family)
    return _score_form(Z, D[kept], y[kept], coef, family, w[kept], clusters[kept])


def chamberlain(X, y, groups, time):
    """Return (statistic, df, slopes) of minimum distance in a balanced panel.

    Each period's outcome is regressed on all periods' X. Under the null, period t's
    coefficients on period s are ``common[s]``, plus the slopes when s is t.
    """
    X, y, groups, time, *_ = arrays(X, y, groups, time)
    members = [rows[np.argsort(time[rows])] for rows in members_of(groups)]
    T, k = len(np.unique(time)), X.shape[1]
    if any(len(rows) != T for rows in members):
        raise ValueError("The panel is not balanced.")
    outcomes = np.array([y[rows] for rows in members])
    history = np.array([X[rows].ravel() for rows in members])
    outcomes, history = outcomes - outcomes.mean(0), history - history.mean(0)
    bread = inv(history.T @ history)
    free = np.concatenate([bread @ history.T @ outcomes[:, t] for t in range(T)])

    R = np.zeros((T * T * k, k + T * k))
    for t in range(T):
        for s in range(T):
            for j in range(k):
                R[(t * T + s) * k + j, j] = s == t
                R[(t * T + s) * k + j, k + s * k + j] = 1

    def precision(coef):
        errors = outcomes - history @ coef.reshape(T, T * k).T
        influence = np.array(
            [np.kron(e, bread @ x) for e, x in zip(errors, history, strict=True)]
        )
        return inv(influence.T @ influence)

    weight = precision(free)
    params = solve(R.T @ weight @ R, R.T @ weight @ free)
    distance = free - R @ params
    statistic = distance @ precision(R @ params) @ distance
    return float(statistic), R.shape[0] - R.shape[1], params[:k]


def stability(
    X,
    y,
    groups,
    time,
    effects="none",
    family=None,
    *,
    break_at,
    weights=None,
    clusters=None,
):
    """Return (statistic, df) for a new intercept and slopes from ``break_at`` on."""
    X, y, groups, time, w, clusters = arrays(X, y, groups, time, weights, clusters)
    D = np.column_stack([X, dummies(groups, time, effects)])
    Z = np.column_stack([np.ones(len(y)), X]) * (time >= break_at)[:, None]
    return _score_form(Z, D, y, _fit(D, y, w, family), family, w, clusters)


def stability_path(
    X, y, groups, time, effects="none", family=None, weights=None, clusters=None
):
    """Return {period: (statistic, df)} for a break at each period but the first."""
    model = X, y, groups, time, effects, family
    return {
        int(t): stability(*model, break_at=t, weights=weights, clusters=clusters)
        for t in np.unique(time)[1:]
    }


def hausman_by_means(X, y, groups, time, family=None, weights=None, clusters=None):
    """Return (statistic, df) for the group means of X in a pooled model."""
    X, y, groups, time, w, clusters = arrays(X, y, groups, time, weights, clusters)
    D = np.column_stack([X, dummies(groups, time, "none")])
    Z = np.zeros_like(X)
    for rows in members_of(groups):
        Z[rows] = np.average(X[rows], axis=0, weights=w[rows])
    return _score_form(Z, D, y, _fit(D, y, w, family), family, w, clusters)


def instruments(
    X_exogenous,
    X_endogenous,
    Z,
    y,
    groups,
    time,
    effects="none",
    drop=(),
    weights=None,
    clusters=None,
):
    """Return a dict of two-stage least squares and its diagnostics.

    ``Z`` holds the excluded instruments, and ``drop`` the positions in it that the
    difference-in-Hansen leaves out. Slopes list the endogenous columns first.
    """
    Y, y, groups, time, w, clusters = arrays(
        X_endogenous, y, groups, time, weights, clusters
    )
    N, m = Y.shape
    X = np.zeros((N, 0)) if X_exogenous is None else np.asarray(X_exogenous, float)
    X, Z = np.column_stack([X]), np.column_stack([np.asarray(Z, float)])
    k, excluded = X.shape[1], Z.shape[1]

    # After this, plain least squares is the weighted fit with the effects in it.
    E, root = dummies(groups, time, effects), np.sqrt(w)[:, None]
    X, Y, Z, y = (residuals(root * E, root * a) for a in (X, Y, Z, y[:, None]))
    y = y[:, 0]
    n_effects = rank(E)
    n_absorbed = len(np.unique(groups)) if effects in ("groups", "both") else 0

    regressors, every = np.column_stack([Y, X]), np.column_stack([Z, X])
    fitted = every @ least_squares(every, regressors)
    slopes = least_squares(fitted, y)
    e = y - regressors @ slopes
    influence = cluster_sums(fitted * e[:, None], clusters) @ inv(fitted.T @ fitted)

    V, ones = residuals(every, Y), np.ones(N)
    controls = V[:, _independent(V, Y)]
    tested = controls.shape[1]
    short = np.sum(residuals(regressors, y) ** 2)
    long = np.sum(residuals(np.column_stack([regressors, controls]), y) ** 2)
    spare = N - n_effects - k - m - tested

    Yt, Zt = residuals(X, Y), residuals(X, Z)
    explained = Yt - V
    smallest = np.linalg.eigvals(solve(Yt.T @ Yt, explained.T @ explained)).real.min()
    L, G = n_effects + k + excluded, len(np.unique(clusters))
    factor = (G - 1) / G * (N - (L - n_absorbed)) / (N - 1)

    moments = cluster_sums(every * e[:, None], clusters)

    def hansen(columns):
        A, b = every[:, columns].T @ regressors, every[:, columns].T @ y
        weight = inv(moments[:, columns].T @ moments[:, columns])
        total = b - A @ solve(A.T @ weight @ A, A.T @ weight @ b)
        return float(total @ weight @ total)

    J = hansen(list(range(excluded + k)))
    without = hansen([j for j in range(excluded + k) if j not in drop])
    return {
        "slopes": slopes,
        "errors": norm(influence, axis=0),
        "control_function": _wald_form(controls, regressors, y, ones, clusters),
        "durbin": (float((N - n_absorbed) * (short - long) / short), tested),
        "wu_hausman": (float((short - long) / tested / (long / spare)), tested, spare),
        "partial_r2": np.sum(explained**2, axis=0) / np.sum(Yt**2, axis=0),
        "first_stage_wald": np.array(
            [_wald_form(Z, X, column, ones, clusters)[0] for column in Y.T]
        ),
        "rk_lm": (_kleibergen_paap(Yt, Zt, Yt, clusters), excluded - m + 1),
        "rk_wald_f": _kleibergen_paap(Yt, Zt, V, clusters) / excluded * factor,
        "cragg_donald_f": float(smallest / (1 - smallest) * (N - L) / excluded),
        "hansen": (J, excluded - m),
        "difference_in_hansen": (J - without, len(drop)),
    }


def mean_group(X, y, groups, time, weights=None):
    """Return a dict of the mean of the groups' own slopes.

    A group needs full rank and a spare row. The others' residuals are NaN. The
    errors come from the unweighted spread about the reported mean.
    """
    X, y, groups, time, w, _ = arrays(X, y, groups, time, weights)
    own, shares, e = {}, [], np.full(len(y), np.nan)
    for rows in members_of(groups):
        D = np.column_stack([np.ones(len(rows)), X[rows]])
        if len(rows) > D.shape[1] and rank(D) == D.shape[1]:
            coef = least_squares(D, y[rows], w[rows])
            own[groups[rows[0]]] = coef[1:]
            shares.append(w[rows].mean())
            e[rows] = y[rows] - D @ coef
    b, G = np.array(list(own.values())), len(own)
    slopes = np.average(b, axis=0, weights=shares)
    errors = np.sqrt(np.sum((b - slopes) ** 2, axis=0) / (G * (G - 1)))
    return {"slopes": slopes, "errors": errors, "residuals": e, "group_slopes": own}


def arrays(X, y, groups, time, weights=None, clusters=None):
    """Return the inputs as arrays, with the default weights and clusters."""
    X, y = np.column_stack([np.asarray(X, float)]), np.asarray(y, float)
    w = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    clusters = groups if clusters is None else clusters
    return X, y, np.asarray(groups), np.asarray(time), w, np.asarray(clusters)


def members_of(labels):
    """List the rows of each label."""
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def cluster_sums(values, clusters):
    """Return one row of sums for each cluster."""
    return np.array([values[rows].sum(axis=0) for rows in members_of(clusters)])


def dummies(groups, time, effects):
    """Return the columns of the effects, which need not be independent."""
    factors = {
        "none": [np.zeros(len(groups))],
        "groups": [groups],
        "periods": [time],
        "both": [groups, time],
    }[effects]
    return np.array([f == level for f in factors for level in np.unique(f)], float).T


def least_squares(D, y, w=None):
    """Return weighted least squares coefficients, for one outcome or several."""
    if w is not None:
        D, y = (D.T * np.sqrt(w)).T, (y.T * np.sqrt(w)).T
    scale = _lengths(D)
    return (np.linalg.lstsq(D / scale, y, rcond=1e-11)[0].T / scale).T


def residuals(D, y, w=None):
    """Return what the weighted regression on D leaves of y."""
    return y - D @ least_squares(D, y, w)


def rank(D):
    """Return the rank of D, whatever the units of its columns."""
    return int(np.linalg.matrix_rank(D / _lengths(D), tol=1e-10))


def _lengths(D):
    lengths = norm(D, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _independent(left, original):
    """List the columns of ``left`` that add more than ``original``'s rounding."""
    kept = []
    for j in range(left.shape[1]):
        if norm(residuals(left[:, kept], left[:, j])) > 1e-10 * norm(original[:, j]):
            kept.append(j)
    return kept


def _derivatives(index, y, family):
    """Return minus the loss's first derivative in the index, and its second."""
    if family is None:
        return y - index, np.ones(len(y))
    if family == "logit":
        p = special.expit(index)
        return y - p, p * (1 - p)
    if family == "poisson":
        return y - np.exp(index), np.exp(index)
    if family == "probit":
        up = np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(index))
        down = np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(-index))
        second = y * up * (up + index) + (1 - y) * down * (down - index)
        return y * up - (1 - y) * down, second
    raise ValueError(f"Unknown family {family!r}.")


def _fit(D, y, w, family):
    """Return the coefficients, by Newton's method outside least squares."""
    if family is None:
        return least_squares(D, y, w)
    start = np.log((y + y.mean()) / 2) if family == "poisson" else np.zeros(len(y))
    coef = least_squares(D, start, w)
    for _ in range(100):
        score, second = _derivatives(D @ coef, y, family)
        step = least_squares(D, score / second, w * second)
        coef = coef + step
        if np.abs(D @ step).max() < 1e-10:
            return coef
    raise RuntimeError("Newton's method did not converge.")


def _score_form(Z, D, y, coef, family, w, clusters):
    """Return (statistic, df) of the clustered score test of the columns Z."""
    score, second = _derivatives(D @ coef, y, family)
    Zt = residuals(D, Z, w * second)
    Zt = Zt[:, _independent(Zt, Z)]
    if Zt.shape[1] == 0:
        return 0.0, 0
    c = cluster_sums(Zt / _lengths(Zt) * (w * score)[:, None], clusters)
    return quadratic_form(c.sum(axis=0), c)


def _wald_form(Z, D, y, w, clusters):
    """Return (statistic, df) of the raw clustered Wald test of the columns Z."""
    Zt = residuals(D, Z, w)
    kept = _independent(Zt, Z)
    if not kept:
        return 0.0, 0
    Z, Zt = Z[:, kept] / _lengths(Zt[:, kept]), Zt[:, kept] / _lengths(Zt[:, kept])
    wider = np.column_stack([Z, D])
    coef = least_squares(wider, y, w)
    e = y - wider @ coef
    bread = inv(Zt.T @ (w[:, None] * Zt))
    influence = cluster_sums(Zt * (w * e)[:, None], clusters) @ bread
    return quadratic_form(coef[: len(kept)], influence)


def _root(matrix):
    """Return the symmetric square root."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(np.sqrt(values)) @ vectors.T


def _kleibergen_paap(Y, Z, errors, clusters):
    """Return Kleibergen and Paap's (2006) rk for a first stage one short of full rank.

    The covariance takes ``errors`` for the first stage's: its residuals give the
    Wald form, and Y itself the LM form.
    """
    q = Y.shape[1] - 1
    bread = inv(Z.T @ Z)
    G, F = _root(Z.T @ Z), inv(_root(Y.T @ Y))
    theta = G @ (bread @ Z.T @ Y) @ F.T
    U, _, Vt = np.linalg.svd(theta)
    V = Vt.T
    U22, V22 = U[q:, q:], V[q:, q:]
    A = U[:, q:] @ inv(U22) @ _root(U22 @ U22.T)
    B = _root(V22 @ V22.T) @ inv(V22.T) @ V[:, q:].T
    select = np.kron(B, A.T)
    smallest = select @ theta.ravel(order="F")

    on_pi = [(bread @ Z[r].T @ errors[r]).ravel("F") for r in members_of(clusters)]
    influence = np.array(on_pi) @ np.kron(F, G).T @ select.T
    return float(smallest @ solve(influence.T @ influence, smallest))
