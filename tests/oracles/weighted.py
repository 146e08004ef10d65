"""Fits and tests with weights, clusters and absorbed effects, by explicit dummies.

Throughout, w is the weights scaled to mean one and c is a group's mean of w. A
group's moments are unweighted, and are then multiplied by f = c ** MOMENT_POWER.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, matrix_rank, pinv, solve

from . import classical, constancy, gmm, portmanteau, three_stage
from .cross_section import _dummies
from .portmanteau import quadratic_form

MOMENT_POWER = 0.5


@dataclass
class Panel:
    """One entry a row, in any order. Times are integers one step apart."""

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    time: np.ndarray
    clusters: np.ndarray
    weights: np.ndarray

    def __post_init__(self):
        self.w = self.weights / self.weights.mean()
        self.members = classical._members(self.groups)
        self.sizes = np.array([len(rows) for rows in self.members])
        self.c = np.array([self.w[rows].mean() for rows in self.members])
        self.f = self.c**MOMENT_POWER
        self.in_group = _dummies(self.groups)
        self.in_cluster = _dummies(self.clusters[[rows[0] for rows in self.members]])

    @property
    def shared(self):
        """Each group's geometric mean weight, shrunk by the share that is between."""
        logs = np.log(self.w)
        squares = sum(logs[rows].var() * len(rows) for rows in self.members)
        between = 1 - squares / (len(logs) - len(self.members)) / logs.var(ddof=1)
        means = np.array([logs[rows].mean() for rows in self.members])
        return np.exp(max(between, 0) * means)

    def by_cluster(self, values):
        """Sum one value, or one row of values, for each group."""
        return self.in_cluster.T @ values

    def holding(self, chosen):
        """Mark the clusters that hold any of the chosen groups."""
        return self.by_cluster(chosen) > 0

    def group_means(self, values):
        """Give each row its group's weighted mean."""
        weighted = self.in_group.T * self.w
        return self.in_group @ (weighted / weighted.sum(axis=1)[:, None] @ values)

    def changes(self):
        """Return the (later, earlier) rows of first differences, and their weights."""
        later, earlier = np.array(
            [
                pair
                for rows in self.members
                for pair in classical._lagged_pairs(rows, self.time, 1)
            ]
        ).T
        return later, earlier, 2 / (1 / self.w[later] + 1 / self.w[earlier])


class Fit(NamedTuple):
    """A linear fit. ``design`` has the slopes' columns first, and no group dummies.

    ``residuals`` are in levels, and ``influence`` has one row for each group.
    """

    coef: np.ndarray
    std_error: np.ndarray
    design: np.ndarray
    residuals: np.ndarray
    influence: np.ndarray


def fixed_effects(panel, effects=()):
    """Fit a dummy for each group and for each level of the arrays in ``effects``."""
    p, k = panel, panel.X.shape[1]
    design = np.column_stack([p.X, *map(_dummies, effects)])
    params, influence = _least_squares(
        np.column_stack([design, p.in_group]), p.y, p.w, p.in_group
    )
    counted = [
        _dummies(labels)
        for labels in effects
        if any(len(set(p.clusters[labels == level])) > 1 for level in set(labels))
    ]
    added = matrix_rank(np.column_stack([p.in_group, *counted])) - len(p.members)
    factor = _factor(p.holding(p.sizes > 1).sum(), len(p.y), k + 1 + added)
    return _fit(p, design, params, influence, factor)


def pooled(panel):
    """Fit one intercept, which comes after the slopes."""
    p = panel
    design = np.column_stack([p.X, np.ones(len(p.y))])
    params, influence = _least_squares(design, p.y, p.w, p.in_group)
    factor = _factor(p.in_cluster.shape[1], *design.shape)
    return _fit(p, design, params, influence, factor, design.shape[1])


def first_difference(panel, time_effects=False):
    p = panel
    design = np.column_stack([p.X, _dummies(p.time)]) if time_effects else p.X
    later, earlier, w = p.changes()
    changes = design[later] - design[earlier]
    params, influence = _least_squares(
        changes, p.y[later] - p.y[earlier], w, p.in_group[later]
    )
    factor = _factor(p.holding(p.sizes > 1).sum(), len(p.y), matrix_rank(changes) + 1)
    return _fit(p, design, params, influence, factor)


def random_effects(panel, time_effects=False):
    """Return the fit, the variance of the effects and that of the noise."""
    p, n = panel, len(panel.y)
    constants = _dummies(p.time) if time_effects else np.ones(n)
    design, root = np.column_stack([p.X, constants]), np.sqrt(p.w)

    within = root[:, None] * np.column_stack([design, p.in_group])
    e = classical._residuals(within, root * p.y)
    noise = e @ e / (n - matrix_rank(within))

    means, mean_y = p.group_means(design), p.group_means(p.y)
    between = root[:, None] * means
    e = classical._residuals(between, root * mean_y)
    sums = p.in_group.T @ (p.w[:, None] * design)
    trace = np.trace(pinv(between.T @ between, 1e-11) @ sums.T @ sums)
    excess = e @ e - (len(p.members) - matrix_rank(between)) * noise
    effect = max(excess / (p.w.sum() - trace), 0.0)

    totals = p.in_group @ (p.in_group.T @ p.w)
    share = 1 - np.sqrt(noise / (noise + totals * effect))
    params, influence = _least_squares(
        design - share[:, None] * means, p.y - share * mean_y, p.w, p.in_group
    )
    factor = _factor(p.in_cluster.shape[1], *design.shape)
    return _fit(p, design, params, influence, factor), effect, noise


def instrumental_variables(panel, excluded, effects):
    """Instrument the first column. Return the fit and Hansen's statistic."""
    p = panel
    X, y, Z = p.X, p.y, np.column_stack([excluded, p.X[:, 1:]])
    w, in_group = p.w, p.in_group
    if effects == "within":
        X, y, Z = (values - p.group_means(values) for values in (X, y, Z))
    elif effects == "difference":
        later, earlier, w = p.changes()
        X, y, Z = (values[later] - values[earlier] for values in (X, y, Z))
        in_group = in_group[later]
    else:
        X, Z = (np.column_stack([values, np.ones(len(y))]) for values in (X, Z))

    wZ = w[:, None] * Z
    ZX, Zy = wZ.T @ X, wZ.T @ y
    projection = _projection(ZX, inv(wZ.T @ Z))
    params = projection @ Zy
    moments = in_group.T @ (wZ * (y - X @ params)[:, None])
    weight = inv(p.by_cluster(moments).T @ p.by_cluster(moments))
    total = Zy - ZX @ _projection(ZX, weight) @ Zy
    return _fit(p, p.X, params, moments @ projection.T, 1.0), total @ weight @ total


def dynamic_gmm(panel, lags=1, collapse=False, steps=2, time_effects=False):
    """Return the slopes, their errors, and the Hansen and second-order m statistics."""
    p = panel
    equations, roots, kept = [], [], []
    for g, rows in enumerate(p.members):
        at = {int(p.time[i]): i for i in rows}
        found = gmm._equations(p.X, p.y, at, lags, (2, None), collapse, (), ())
        if found:
            equations.append(found)
            kept.append(g)
            inverse = [1 / p.w[at[t]] + 1 / p.w[at[t - 1]] for t, *_ in found]
            roots.append(np.sqrt(2 / np.array(inverse)))
    plain = gmm._blocks(equations, time_effects)
    blocks = [
        gmm.Block(b.times, r * b.y, r[:, None] * b.X, r[:, None] * b.Z)
        for b, r in zip(plain, roots, strict=True)
    ]
    adder = p.in_cluster[kept].T
    ZX, Zy = sum(b.Z.T @ b.X for b in blocks), sum(b.Z.T @ b.y for b in blocks)

    def moments(params):
        return adder @ np.array([b.Z.T @ (b.y - b.X @ params) for b in blocks])

    noise = sum(b.Z.T @ gmm._differenced_noise(b.times) @ b.Z for b in blocks)
    projection = _projection(ZX, gmm._inverse(noise))
    params = projection @ Zy
    first = moments(params)
    covariance = projection @ first.T @ first @ projection.T
    weight = gmm._inverse(first.T @ first)
    efficient = _projection(ZX, weight)
    total = moments(efficient @ Zy).sum(axis=0)
    if steps == 2:
        projection, params = efficient, efficient @ Zy
        bread = inv(ZX.T @ weight @ ZX)
        D = np.zeros_like(bread)
        for j in range(len(params)):
            half = (adder @ np.array([b.Z.T @ b.X[:, j] for b in blocks])).T @ first
            D[:, j] = projection @ (half + half.T) @ weight @ total
        covariance = bread + D @ bread + bread @ D.T + D @ covariance @ D.T

    products, derivative = [], 0.0
    # A group's weight is that of its rows with a residual: those whose lags are known.
    has_lags = [
        [
            i
            for i in rows
            if {p.time[i] - k - 1 for k in range(lags)} <= set(p.time[rows])
        ]
        for rows in p.members
    ]
    factors = np.array([p.w[rows].sum() / max(len(rows), 1) for rows in has_lags])
    for b, f in zip(plain, factors[kept] ** MOMENT_POWER, strict=True):
        u = b.y - b.X @ params
        at = dict(zip(b.times, u, strict=True))
        lagged = np.array([at.get(t - 2, 0.0) for t in b.times])
        products.append(f * lagged @ u)
        derivative += f * lagged @ b.X
    products = adder @ products
    mixed = derivative @ projection @ moments(params).T @ products
    variance = products @ products - 2 * mixed + derivative @ covariance @ derivative

    k = lags + p.X.shape[1]
    errors = np.sqrt(np.diag(covariance))
    m2 = products.sum() / np.sqrt(variance)
    return params[:k], errors[:k], total @ weight @ total, m2


def dynamic_three_stage(panel, differenced=False):
    """Return the lag's and the columns' slopes, and their standard errors."""
    p, root = panel, np.sqrt(panel.c)
    outcomes, designs, instruments = three_stage._system(
        p.X, p.y, p.groups, p.time, differenced
    )
    params, _, _, influence = three_stage._fit(
        root[:, None] * outcomes,
        root[:, None, None] * designs,
        root[:, None] * instruments,
    )
    k = 1 + p.X.shape[1]
    return params[:k], np.linalg.norm(p.by_cluster(influence), axis=0)[:k]


def m_estimator(panel, model):
    """Return the parameters, intercept first, and their standard errors.

    ``model`` is one of the functions of `constancy` that give (score, theta).
    """
    _, theta, influence = _m_fit(panel, model)
    sums = panel.by_cluster(influence)
    return theta, np.sqrt(len(sums) / (len(sums) - 1)) * np.linalg.norm(sums, axis=0)


def portmanteau_test(
    panel, fit, moments="levels", max_lag=None, collapse=False, center=False
):
    """Return (statistic, df)."""
    periods = np.unique(panel.time[panel.in_group @ panel.sizes > 1])
    terms = portmanteau._terms(periods, moments, max_lag)
    lags = np.array([lag for lag, _, _ in terms])

    def forms(times):
        each = np.array([_product(times, left, right) for _, left, right in terms])
        if collapse:
            return [each[lags == lag].sum(axis=0) for lag in np.unique(lags)]
        return each

    values, correction = _moments(panel, _without_mean(panel, fit), forms)
    total, sums = values.sum(axis=0), panel.by_cluster(values + correction)
    variance = sums.T @ sums
    if center:
        variance -= np.outer(total, total) / panel.holding(panel.sizes > 1).sum()
    return total @ solve(variance, total), matrix_rank(sums)


def arellano_bond(panel, fit, orders=(2,)):
    """Return the signed statistic of one order, or the chi-square of several."""

    def forms(times):
        return [
            sum(_product(times, (t, t - 1), (t - k, t - k - 1)) for t in times)
            for k in orders
        ]

    values, correction = _moments(panel, fit, forms)
    return _statistic(values.sum(axis=0), panel.by_cluster(values + correction))


def wooldridge(panel, fit):
    """Return (F, df2), from residuals taken as known."""

    def forms(times):
        usable = [t for t in times if t - 1 in times and t - 2 in times]
        zero = np.zeros((len(times), len(times)))
        return [
            sum((_product(times, (t, t - 1), (t - 1, t - 2)) for t in usable), zero),
            sum((_product(times, *2 * [(t - 1, t - 2)]) for t in usable), zero),
        ]

    cross, squares = panel.by_cluster(_moments(panel, fit, forms)[0]).T
    slope, n = cross.sum() / squares.sum(), np.count_nonzero(squares)
    variance = n / (n - 1) * np.sum((cross - slope * squares) ** 2) / squares.sum() ** 2
    return (slope + 0.5) ** 2 / variance, n - 1


def inoue_solon(panel, fit, max_lag=None):
    """Return (statistic, df), from residuals taken as known."""
    periods = np.unique(panel.time[panel.in_group @ panel.sizes > 1])
    if max_lag is None:
        pairs = list(combinations(periods[:-1], 2))
    else:
        pairs = [(s, t) for s, t in combinations(periods, 2) if t - s <= max_lag]

    def forms(times):
        return [_unbiased_product(times, s, t) for s, t in pairs]

    values, _ = _moments(panel, fit, forms)
    return quadratic_form(values.sum(axis=0), panel.by_cluster(values))


def born_breitung(panel, fit, kind="robust", order=1):
    """Return the statistic, from residuals taken as known."""

    def forms(times):
        n = len(times)
        if kind == "q":
            return [
                sum(_unbiased_product(times, t - k, t) for t in times)
                for k in range(1, order + 1)
            ]
        form, unit = np.zeros((n, n)), np.eye(n)
        for i, j in classical._lagged_pairs(range(n), times, order):
            if kind == "lm":
                now, lag = unit[i] - 1 / n, unit[j] - 1 / n
                form += np.outer(now + lag / (n - 1), lag)
            else:
                past, future = unit[times <= times[j]], unit[times >= times[i]]
                form += np.outer(unit[j] - past.mean(0), unit[i] - future.mean(0))
        return [form]

    values, _ = _moments(panel, fit, forms)
    sums = _centred(panel.by_cluster(values), panel.holding(panel.sizes > 1))
    return _statistic(values.sum(axis=0), sums)


def covariance_structure(panel, fit, structure="white_noise", center=False):
    """Return (statistic, df). Every pair of periods must have enough groups.

    A first step takes the variance about the observed covariances. The second takes
    it about the first's fit, and linearises the structure there.
    """
    p, periods = panel, np.unique(panel.time)
    assert np.all(np.diff(periods) == 1), "a period is missing for all"
    pairs = list(combinations_with_replacement(periods, 2))

    def forms(times):
        return [_product(times, (s,), (t,)) for s, t in pairs]

    values, correction = _moments(p, _without_mean(p, fit), forms)
    shares = p.f[:, None] * (values != 0)
    covariances = values.sum(axis=0) / shares.sum(axis=0)
    taking_part = p.holding(p.sizes > 1)

    def closest(around, patterns, n_rho):
        sums = p.by_cluster(values - shares * around + correction) / shares.sum(axis=0)
        sums = _centred(sums, taking_part)
        return three_stage._closest(covariances, sums.T @ sums, patterns, n_rho)

    def patterns(rho):
        return three_stage._patterns(len(periods), False, structure, 1, rho)

    _, first, n_parameters = closest(covariances, patterns, int(structure == "ar"))
    if structure == "ar":
        rho = (first[1] - first[2]) / (first[0] - first[1])
        lags = np.array([t - s for s, t in pairs])
        tangent = np.column_stack([patterns([rho]), lags * rho ** (lags - 1)])
    else:
        tangent = patterns(())
    distance, _, _ = closest(first, lambda _: tangent, 0)
    n = taking_part.sum()
    return three_stage._statistic(distance / n, n, center), len(pairs) - n_parameters


def pooled_constancy(panel, model, weighting="within"):
    """Test the weighted scores, rescaled so that a group's products carry its f."""
    p = panel
    fitted_score, theta, influence = _m_fit(p, model)

    def score(at):
        return (p.in_group @ p.shared ** (MOMENT_POWER / 2 - 1))[
            :, None
        ] * fitted_score(at)

    weight = constancy._weight(score(theta), p.members, weighting)

    def pair_sums(at):
        scores, sums = score(at), np.zeros(len(p.members))
        for g, rows in enumerate(p.members):
            for i, j in permutations(rows, 2):
                sums[g] += scores[i] @ weight @ scores[j] / (len(rows) - 1)
        return sums

    gradient = constancy._derivative(
        lambda at: pair_sums(at).sum(), theta, constancy._steps(score, theta)
    )
    sums = pair_sums(theta)
    return sums.sum() / np.linalg.norm(p.by_cluster(sums + influence @ gradient))


def fixed_effects_constancy(panel, fit, time_effects=False):
    p, X = panel, panel.X
    if time_effects:  # the columns are net of those, as y is
        root, periods = np.sqrt(p.w)[:, None], _dummies(p.time)
        effects = np.linalg.lstsq(
            root * np.hstack([periods, p.in_group]), root * X, rcond=None
        )[0]
        X = X - periods @ effects[: periods.shape[1]]
    x, e = classical._demean(X, p.groups), classical._demean(fit.residuals, p.groups)
    weight = constancy._weight(x * e[:, None], p.members, "total")
    terms = np.zeros(len(p.members))
    for g, rows in enumerate(p.members):
        if len(rows) < 4:
            continue
        scores = {
            (i, j): (x[i] - x[j]) * (e[i] - e[j]) / 2 for i, j in combinations(rows, 2)
        }
        products = [
            scores[first] @ weight @ scores[second]
            for first, second in combinations(scores, 2)
            if not set(first) & set(second)
        ]
        terms[g] = p.f[g] * len(rows) * np.mean(products)
    return terms.sum() / np.linalg.norm(p.by_cluster(terms))


def mundlak(panel):
    """Return (statistic, df) of the Wald test of the weighted group means."""
    p, k = panel, panel.X.shape[1]
    design = np.column_stack([p.group_means(p.X), p.X, np.ones(len(p.y))])
    params, influence = _least_squares(design, p.y, p.w, p.in_group)
    return quadratic_form(params[:k], p.by_cluster(influence[:, :k]))


def sin_statistic(panel, e, labels):
    """Return CSC0 if ``labels`` are the periods, and TSC0 if they are the groups."""
    w, sets = panel.w, classical._members(labels)
    scales = panel.in_group @ panel.shared if labels is panel.groups else w
    scales = scales / scales.mean()
    explained = sum((w[rows] @ e[rows]) ** 2 / scales[rows].sum() for rows in sets)
    return (explained / np.mean(w * e**2) - len(sets)) / np.sqrt(2 * len(sets))


def chow(panel, slopes_only=False):
    """Return (F, df1, df2), with each group's rows weighted as its moments."""
    p, root = panel, np.sqrt(panel.in_group @ panel.f)
    design = root[:, None] * np.column_stack([np.ones(len(p.y)), p.X])
    restricted = np.column_stack([p.in_group, design]) if slopes_only else design
    separate = np.column_stack([design * dummy[:, None] for dummy in p.in_group.T])
    common, own = (
        np.sum(classical._residuals(columns, root * p.y) ** 2)
        for columns in (restricted, separate)
    )
    rank = matrix_rank(separate)
    df1, df2 = rank - matrix_rank(restricted), len(p.y) - rank
    return (common - own) / df1 / (own / df2), df1, df2


def _factor(n_clusters, n_rows, n_parameters):
    return n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_parameters)


def _least_squares(design, y, w, in_group):
    """Return the shortest solution, and each group's influence on it."""
    root = np.sqrt(w)
    solver = pinv(root[:, None] * design, 1e-11) * root
    params = solver @ y
    return params, in_group.T @ (solver * (y - design @ params)).T


def _projection(ZX, weight):
    return solve(ZX.T @ weight @ ZX, ZX.T @ weight)


def _fit(panel, design, params, influence, factor, n_reported=None):
    k, width = n_reported or panel.X.shape[1], design.shape[1]
    errors = np.sqrt(factor) * np.linalg.norm(panel.by_cluster(influence), axis=0)
    residuals = panel.y - design @ params[:width]
    return Fit(params[:k], errors[:k], design, residuals, influence[:, :width])


def _m_fit(panel, model):
    """Return the weighted row scores, their root and each group's influence."""
    unweighted, start = model(panel.X, panel.y)

    def score(theta):
        return panel.w[:, None] * unweighted(theta)

    theta = constancy._solve(score, start)
    hessian = constancy._derivative(
        lambda at: score(at).sum(axis=0), theta, constancy._steps(score, theta)
    )
    return score, theta, -solve(hessian, score(theta).T @ panel.in_group).T


def _without_mean(panel, fit):
    """Remove the weighted means over the groups of two rows or more."""
    w = panel.w * (panel.in_group @ panel.sizes > 1)
    return fit._replace(
        design=fit.design - w @ fit.design / w.sum(),
        residuals=fit.residuals - w @ fit.residuals / w.sum(),
    )


def _moments(panel, fit, forms):
    """Return each group's weighted moments, and what estimation adds to them.

    A moment is u'Qu, for each Q in ``forms(times)``. A group of one row has none.
    """
    values, jacobian = {}, 0.0
    for g, rows in enumerate(panel.members):
        if len(rows) > 1:
            Q, u = panel.f[g] * np.array(forms(panel.time[rows])), fit.residuals[rows]
            values[g] = Q @ u @ u
            jacobian -= (Q @ u + u @ Q) @ fit.design[rows]
    none = np.zeros(len(jacobian))
    values = np.array([values.get(g, none) for g in range(len(panel.members))])
    return values, fit.influence @ jacobian.T


def _product(times, left, right):
    """Return the Q of a product of two levels or differences; zero if unobserved."""
    if not all(t in times for t in (*left, *right)):
        return np.zeros((len(times), len(times)))
    unit = np.eye(len(times))
    row_at = {t: i for i, t in enumerate(times)}
    return np.outer(*(portmanteau._factor(unit, row_at, f) for f in (left, right)))


def _unbiased_product(times, s, t):
    """Return the Q of e_s e_t + sum e^2 / (n (n - 1)), with e demeaned."""
    n, product = len(times), _product(times, (s,), (t,))
    demean = np.eye(n) - 1 / n
    return demean @ product @ demean + product.sum() * demean / (n * (n - 1))


def _centred(sums, taking_part):
    return sums - np.outer(taking_part, sums[taking_part].mean(axis=0))


def _statistic(total, sums):
    if len(total) == 1:
        return total[0] / np.linalg.norm(sums)
    return quadratic_form(total, sums)[0]
