"""Designs in which a static estimator's numbers look fine and are not."""

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.tables import Columns
from sktests._errors import label_text, listing
from sktests._linalg import Array, generalised_inverse, ratio
from sktests._solvers.leverage import cluster_masses
from sktests._solvers.transformations import Transformation
from sktests._warnings import warn

LAG_OF_Y = "in X is a lag of y"
_ROWS_COMPARED = 4_000
_LAGS = (1, 2, 3, 4, 12)


def lags_of_y(columns: Columns, y: Array, panel: Panel) -> list[str]:
    """The columns that are an earlier y of the same group, in any units."""
    rows = np.arange(min(panel.n_obs, _ROWS_COMPARED))
    X = columns.values[rows if panel.order is None else panel.order[rows]]
    group, step = panel.group[rows], panel.steps[panel.period[rows]]
    found: dict[str, None] = {}
    for lag in _LAGS:
        later = rows[lag:]
        later = later[(group[later] == group[later - lag])]
        later = later[step[later] - step[later - lag] == lag]
        if overall.add(len(later)) >= 10:
            # With the change in y as the outcome, it is the column's change that lags.
            for table in [X[later], X[later] - X[later - 1]][: 1 + (lag == 1)]:
                earlier, same = (_unexplained(table, y[later - k]) for k in (lag, 0))
                is_lag = (earlier < 0.02) & (earlier < 0.05 * same) & (same > 1e-12)
                found |= dict.fromkeys(np.array(columns.names)[is_lag].tolist())
    return list(found)


def report_lagged_outcome(columns: Columns, y: Array, panel: Panel) -> tuple[str, ...]:
    """Warn of those, in a model with group effects."""
    if not (found := lags_of_y(columns, y, panel)):
        return ()
    note = (
        f"{listing(found)} {LAG_OF_Y}. Beside group effects that biases every "
        "slope, the more the fewer rows a group has (the median here is "
        f"{panel.census.median_size:g}), and tests of the residuals may not show it. "
        "Drop it from X and use DynamicGMM, which builds and instruments the lags."
    )
    warn(note)
    return (note,)


def _unexplained(X: Array, series: Array) -> Array:
    """One less each column's squared correlation with the series."""
    X, series = X - overall.mean(X, axis=0), series - overall.mean(series)
    products, squares, own = overall.add(
        (series @ X, (X * X).sum(axis=0), series @ series)
    )
    return 1 - ratio(products**2, squares * own)


def thin_coefficients(
    names: list[str],
    dense: Array,
    transform: Array,
    transformation: Transformation,
    bread: Array | None = None,
) -> tuple[str, ...]:
    """Say which coefficients rest on a few clusters, whose residuals hide their noise.

    ``transform`` maps the parameters of ``dense`` to the named coefficients. Least
    squares gives each row a weight in each coefficient; a cluster's share is that of
    the squared weights.
    """
    panel = transformation.panel
    if not names:
        return ()
    if bread is None:
        gram = sum(block.T @ block for block in transformation.blocks(dense))
        bread = generalised_inverse(overall.add(np.asarray(gram)))
    found = []
    for name, direction in zip(names, transform @ bread, strict=True):
        mass = cluster_masses(transformation, dense @ direction)
        total, squares = overall.add((mass.sum(), mass @ mass))
        effective = total**2 / squares if total > 0 else np.inf
        if effective < max(min(5, panel.census.n_clusters / 10), 1.5):
            chief = mass.max(), label_text(panel.cluster_labels[mass.argmax()])
            found.append((effective, name, overall.merged(chief, max)[1]))
    if not found:
        return ()
    effective, name, largest = min(found)
    who = "one cluster" if effective < 1.5 else f"about {effective:.0f} clusters"
    others = [other for _, other, _ in found if other != name]
    return (
        f"Only {who} of {panel.census.n_clusters:,} (chiefly {largest}) "
        f"identif{'ies' if effective < 1.5 else 'y'} the coefficient of {name!r}"
        + (f", and few do that of {listing(others)}" if others else "")
        + ". Its clustered standard error is far too small, so do not trust its "
        "p-value or interval.",
    )
