"""Correlations of the errors: within groups, over time, and within periods."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from sktests import _overall as overall
from sktests._effect_sizes.influence import group_weights, ratio_of_sums
from sktests._inference.effect import Measurement, Studentised, net_of_chance
from sktests._linalg import Array, ratio
from sktests._model.coefficients import Coefficients
from sktests._model.protocol import Model
from sktests._solvers.transformations import Differencing

_UNIT_ROOT = " From 1 up, that means a random walk or a trend of each group's own."
_LAGS_LISTED = 4
_MOST_PERIODS = 500  # whose covariances are all counted


def intraclass_correlation(model: Model) -> Measurement:
    """The mean product of two rows of a group, over the mean square."""
    panel, n = model.panel, model.panel.sizes
    errors = model.levels() - overall.mean(model.levels())
    weights = group_weights(panel) * (n > 1)
    sums, squares = panel.total(errors), panel.total(errors**2)
    of_pairs = ratio(weights, n - 1)
    gradients = (
        2 * panel.expand(of_pairs) * (panel.expand(sums) - errors),
        2 * panel.expand(weights) * errors,
    )
    value, influence = ratio_of_sums(
        model, of_pairs * (sums**2 - squares), weights * squares, gradients
    )
    design_effect = 1 + (overall.add(n @ n) / panel.census.n_obs - 1) * max(value, 0.0)
    worth = panel.census.n_obs / design_effect
    return Measurement(
        "intraclass correlation",
        value,
        Studentised.of(influence),
        consequence=f"The design effect is {design_effect:.3g}: for a mean, the "
        f"{panel.census.n_obs:,} rows are worth {worth:,.0f} independent ones.",
        details=pd.DataFrame(
            {"estimate": [design_effect, worth]}, ["design effect", "effective rows"]
        ),
    )


def autoregression(model: Model) -> Measurement | None:
    """The AR(1) whose changes correlate as these do. No group effect enters it."""
    if (found := _correlation_of_changes(model)) is None:
        return None
    by_lag = {lag: _paired_changes(model, lag) for lag in range(1, _LAGS_LISTED)}
    sums = {
        lag: overall.add((2 * (weights * a) @ b, weights @ (a * a + b * b)))
        for lag, (_, (a, b), weights) in by_lag.items()
    }
    table = pd.DataFrame(
        [
            (lag, above / below, -0.5 if lag == 1 else 0.0)
            for lag, (above, below) in sums.items()
            if below
        ],
        columns=["lag", "correlation of changes", "if uncorrelated"],
    )
    return Measurement(
        "AR(1) coefficient of the errors",
        1 + 2 * found[0],
        Studentised.of(2 * found[1]),
        (-1.0, np.inf),
        is_signed=True,
        consequence=(classical_errors(model) + _UNIT_ROOT * (found[0] >= 0)).strip(),
        details=table.set_index("lag"),
    )


def correlation_of_changes(model: Model) -> Measurement | None:
    if (found := _correlation_of_changes(model)) is None:
        return None
    name = "autocorrelation of the errors' changes"
    return Measurement(name, found[0], Studentised.of(found[1]), (-1.0, 1.0), True)


def _paired_changes(model: Model, lag: int) -> tuple[Array, Array, Array]:
    """Of the pairs of changes that are so far apart: rows, values and weights."""
    panel, differencing = model.panel, Differencing(model.panel)
    earlier, has_one = panel.lagged_rows(lag), differencing.has_previous
    later = np.flatnonzero((earlier >= 0) & has_one & has_one[earlier])
    rows, levels = np.array([later, earlier[later]]), model.levels()
    return (
        rows,
        levels[rows] - levels[rows - 1],
        group_weights(panel)[panel.group[later]],
    )


def _correlation_of_changes(model: Model) -> tuple[float, Array] | None:
    panel, (rows, pairs, weights) = model.panel, _paired_changes(model, 1)
    # The two sums' derivatives in each change, halved:
    products, squares, changes = np.zeros((3, panel.n_obs))
    for places, own, other in zip(rows, pairs, pairs[::-1], strict=True):
        products[places] += weights * other / 2
        squares[places] += weights * own / 2
        changes[places] = own
    if not overall.any(squares):
        return None
    above, below = (panel.total(changes * each) for each in (products, squares))
    gradients = -2 * np.diff([products, squares], append=0.0)
    return ratio_of_sums(model, above, below, (gradients[0], gradients[1]))


def classical_errors(model: Model) -> str:
    """How far classical standard errors are off, if the model has them."""
    table = model.get(Coefficients)
    if not table or table.classical is None or table.clustered is None:
        return ""
    rows = table.transform[table.reported][table.kept[table.reported]]
    if not len(rows):
        return ""
    clustered, classical = (
        ((rows @ matrix) * rows).sum(axis=1)
        for matrix in (table.clustered, table.classical)
    )
    span = ratio_span(np.sqrt(ratio(clustered, classical)))
    return f"The clustered standard errors are {span} times the classical ones."


def ratio_span(ratios: Array) -> str:
    low, high = (f"{end(ratios):.2f}" for end in (min, max))
    return low if low == high else f"{low} to {high}"


def period_share(model: Model, errors: Array | None = None) -> Measurement:
    """What the periods' means explain of the errors, net of chance.

    It is that of the periods at hand: the interval counts clusters, and not periods.
    """
    panel, sizes = model.panel, model.panel.period_sizes
    is_own, errors = errors is None, model.errors() if errors is None else errors
    errors = (errors - overall.mean(errors)) * (sizes > 1)[panel.period]
    fitted = (overall.add(panel.period_total(errors)) / sizes)[panel.period]
    gains, squares = panel.total(fitted * (2 * errors - fitted)), panel.total(errors**2)
    along = panel.demean(fitted) if model.removed.groups else fitted
    raw, influence = ratio_of_sums(
        model, gains, squares, (2 * along * is_own, 2 * errors * is_own)
    )
    left = (errors - fitted) * np.sqrt(ratio(1.0, sizes - 1) / overall.sum(squares))[
        panel.period
    ]
    cells = (panel.expand(panel.cluster), panel.period)
    sums = sparse.csr_array((left, cells), (panel.n_clusters, panel.n_periods))
    if panel.n_periods <= _MOST_PERIODS:
        by_chance = (sums.T @ sums).toarray()
    else:
        by_chance = np.ravel(sums.multiply(sums).sum(axis=0))
    name = "share of the error variance that a period's rows have in common"
    return Measurement(name, *net_of_chance(raw, influence, overall.add(by_chance)))


def mean_correlation(model: Model, estimate: float) -> Measurement:
    """On a balanced panel it is the periods' share of the standardised errors."""
    panel, errors = model.panel, model.deviations()
    errors = errors * panel.expand(
        np.sqrt(ratio(panel.sizes - 1, panel.total(errors**2)))
    )
    return replace(
        period_share(model, errors),
        name="mean correlation between two groups' errors",
        estimate=estimate,
    )
