"""The portmanteau test of Jochmans (2019), one group and one moment at a time."""

import numpy as np


def portmanteau(
    X,
    y,
    groups,
    time,
    *,
    model="within",
    time_effects=False,
    moments="levels",
    max_lag=None,
    collapse=False,
    center=False,
    compat=None,
):
    """Return (statistic, df). With ``X=None``, ``y`` holds the errors.

    A group of one row has no moments. It does move the pooled slopes, so in that
    model alone its influence is part of the variance.
    """
    y, groups, time = np.asarray(y, float), np.asarray(groups), np.asarray(time)
    members = [np.flatnonzero(groups == g) for g in np.unique(groups)]
    repeated = np.concatenate([rows for rows in members if len(rows) > 1])

    if X is None:
        X, u, influence = np.zeros((len(y), 0)), y, np.zeros((len(members), 0))
    else:
        X = np.asarray(X, float)
        if time_effects:
            X = np.column_stack([X, *(time == t for t in np.unique(time)[1:])])
        slopes, influence = _fit(X, y, members, time, model)
        u = y - X @ slopes
    if compat != "xtserialpm":
        u = u - u[repeated].mean()
        X = X - X[repeated].mean(axis=0)

    terms = _terms(np.unique(time[repeated]), moments, max_lag)
    values = np.zeros((len(members), len(terms)))
    jacobian = np.zeros((len(terms), X.shape[1]))
    for g, rows in enumerate(members):
        row_at = dict(zip(time[rows], rows, strict=True))
        for m, (_, left, right) in enumerate(terms):
            if not all(period in row_at for period in (*left, *right)):
                continue
            u_left, u_right = _factor(u, row_at, left), _factor(u, row_at, right)
            values[g, m] = u_left * u_right
            jacobian[m] -= u_left * _factor(X, row_at, right)
            if compat != "xtserialpm":
                jacobian[m] -= _factor(X, row_at, left) * u_right

    if collapse:
        lags = np.array([lag for lag, _, _ in terms])
        adder = np.array([lags == lag for lag in np.unique(lags)], float)
        values, jacobian = values @ adder.T, adder @ jacobian

    corrected = values + influence @ jacobian.T
    if center:
        takes_part = np.array([len(rows) > 1 for rows in members])
        corrected[takes_part] -= corrected[takes_part].mean(axis=0)
    return quadratic_form(values.sum(axis=0), corrected)


def quadratic_form(total, rows):
    """Return total' (rows' rows)^+ total and the rank of ``rows``."""
    _, singular, directions = np.linalg.svd(rows, full_matrices=False)
    keep = singular > 1e-9 * singular[0]
    standardised = directions[keep] @ total / singular[keep]
    return float(standardised @ standardised), int(keep.sum())


def _terms(periods, moments, max_lag):
    """List each moment as (lag, periods of one factor, periods of the other)."""
    terms = []
    for t in range(1, len(periods)):
        for s in range(len(periods)):
            if moments == "levels" and (s <= t - 2 or s == t + 1):
                left = (periods[s],)
            elif moments == "differences" and 1 <= s <= t - 2:
                left = (periods[s], periods[s - 1])
            else:
                continue
            lag = abs(periods[t] - periods[s])
            if max_lag is None or lag <= max_lag:
                terms.append((lag, left, (periods[t], periods[t - 1])))
    return terms


def _factor(values, row_at, periods):
    """Return the level at one period, or the difference between two."""
    if len(periods) == 1:
        return values[row_at[periods[0]]]
    return values[row_at[periods[0]]] - values[row_at[periods[1]]]


def _fit(X, y, members, time, model):
    """Return the least-squares slopes and each group's influence on them."""
    data = np.column_stack([X, y])
    overall_mean = data.mean(axis=0)
    blocks = []
    for rows in members:
        if model == "within":
            block = data[rows] - data[rows].mean(axis=0)
        elif model == "pooled":
            block = data[rows] - overall_mean
        elif model == "difference":
            steps = [
                data[i] - data[j] for i in rows for j in rows if time[i] - time[j] == 1
            ]
            block = np.reshape(steps, (-1, data.shape[1]))
        else:
            raise ValueError(f"Unknown model {model!r}.")
        blocks.append(block)

    stacked = np.vstack(blocks)
    solver = np.linalg.pinv(stacked[:, :-1], 1e-11)
    slopes, bread = solver @ stacked[:, -1], solver @ solver.T
    influence = [
        bread @ block[:, :-1].T @ (block[:, -1] - block[:, :-1] @ slopes)
        for block in blocks
    ]
    return slopes, np.array(influence)
