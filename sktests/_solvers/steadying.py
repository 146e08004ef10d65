"""Residuals that stand closer to the true errors than those of least squares do.

If some groups are far noisier than others, least squares follows them. Their residuals
are then too small, and those of the quiet groups are mostly the error in the slopes. A
bootstrap that flipped such residuals would copy neither. Weighing each group by its own
precision mends both.
"""

import numpy as np

from sktests._limits import max_cells
from sktests._linalg import Array
from sktests._solvers.design import Design

_STEPS = 4
_QUIET = (
    0.2  # groups below this quantile count about alike, so that none is fitted alone
)
_MOST_WORK = 10**9  # beyond this, absorbed effects keep their least-squares values


def steadied(residuals: Array, design: Design, within: bool) -> Array:
    """The residuals, group effects included, after such a fit to the design."""
    panel = design.panel
    cells = design.width * panel.n_obs
    fits = cells * design.width <= _MOST_WORK and cells <= max_cells(panel.n_obs)
    columns = np.ascontiguousarray((design.rows() if fits else design.dense).T)
    counts = panel.sizes - within
    if not len(columns) or not counts.any():
        return residuals
    x, left = (panel.demean(s) if within else s for s in (columns, residuals))
    errors, squares = left, np.square(columns)
    for _ in range(_STEPS):
        variances = panel.total(errors**2) / np.maximum(counts, 1)
        if not len(varying := variances[variances > 1e-12 * variances.max()]):
            return residuals
        place = int(_QUIET * len(varying))
        floor = np.partition(varying, place)[place]
        weights = panel.weighted(panel.expand(1 / (variances + floor)))
        gram = (weighted := x * weights) @ x.T
        # The ridge holds still what demeaning leaves of a constant column.
        gram += np.diag(1e-12 * (squares @ weights) + 1e-300)
        step = np.linalg.solve(gram, weighted @ left)
        errors = left - step @ x
    return residuals - step @ columns
