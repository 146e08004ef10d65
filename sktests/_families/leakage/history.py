"""What a group's own earlier errors could add to a prediction."""

import numpy as np

from sktests._data.panel import Panel
from sktests._linalg import Array, ratio


def earlier_errors(expected: Array, truth: Array, rows: Array, panel: Panel) -> Array:
    """For each of these rows, a shrunken mean of its group's earlier errors.

    Tables have a row for each input row. The shrinkage is that of a random effect with
    the errors' intraclass correlation, and rows of the same time do not count.
    """
    is_known = np.zeros(panel.n_obs, dtype=bool)
    is_known[rows] = True
    known = panel.sort(is_known)
    errors = panel.sort(truth - expected).T * known
    errors -= errors.sum(axis=1, keepdims=True) / len(rows) * known
    n, squares = panel.total(1.0 * known), panel.total(errors**2)
    products = (panel.total(errors) ** 2 - squares) @ ratio(1.0, n - 1)
    share = float(np.clip(ratio(products.sum(), (squares @ (n > 1)).sum()), 0.0, 0.999))
    sums = np.cumsum(np.vstack([errors, known]), axis=1) - np.vstack([errors, known])
    cells = panel.group * panel.n_periods + panel.period
    earlier = sums[:, cells.searchsorted(cells)] - panel.expand(
        sums[:, panel.starts[:-1]]
    )
    shifts = share * earlier[:-1] / (1 + share * (earlier[-1] - 1))
    return panel.unsort(shifts.T)


def corrected(expected: Array, shifts: Array, rows: Array) -> Array:
    """The predictions plus the shifts, as far as such predictions can go."""
    moved = expected + shifts
    if expected.shape[1] == 1:  # a positive mean must stay so
        return np.maximum(moved, expected / 10) if expected[rows].min() > 0 else moved
    moved = np.maximum(moved, expected / 10)
    return ratio(moved, moved.sum(axis=1, keepdims=True))
