"""Residuals that stand closer to the true errors than those of least squares do.

If some groups are far noisier than others, least squares follows them. Their residuals
are then too small, and those of the quiet groups are mostly the error in the slopes. A
bootstrap that flipped such residuals would copy neither. Weighing each group by its own
precision mends both.
"""

import numpy as np

from sktests import _overall as overall
from sktests._limits import max_cells
from sktests._linalg import Array
from sktests._solvers.design import Design

_STEPS = 4
# Groups below this quantile count about alike, so that none is fitted alone.
_QUIET = 0.2
_MOST_WORK = 10**9  # beyond this, absorbed effects keep their least-squares values


def steadied(residuals: Array, design: Design, within: bool) -> Array:
    """The residuals, group effects included, after such a fit to the design."""
    panel = design.panel
    cells = design.width * panel.census.n_obs
    fits = cells * design.width <= _MOST_WORK and cells <= max_cells(panel.census.n_obs)
    columns = np.ascontiguousarray((design.rows() if fits else design.dense).T)
    counts = panel.sizes - within
    if not len(columns) or panel.census.longest == within:
        return residuals
    x, left = (panel.demean(s) if within else s for s in (columns, residuals))
    errors, squares = left, np.square(columns)
    for _ in range(_STEPS):
        variances = panel.total(errors**2) / np.maximum(counts, 1)
        if not (floor := _quiet_variance(variances)):
            return residuals
        weights = panel.weighted(panel.expand(1 / (variances + floor)))
        weighted = x * weights
        gram, sums, lengths = overall.add(
            (weighted @ x.T, weighted @ left, squares @ weights)
        )
        # The ridge holds still what demeaning leaves of a constant column.
        gram += np.diag(1e-12 * lengths + 1e-300)
        step = np.linalg.solve(gram, sums)
        errors = left - step @ x
    return residuals - step @ columns


def _quiet_variance(variances: Array) -> float:
    """A low quantile of those that are not zero. Partitions use bins of 4%."""
    if overall.is_partitioned():
        bins, counts = overall.tally(np.round(16 * np.log2(variances[variances > 0])))
        values = 2 ** (bins / 16)
    else:
        values, counts = np.sort(variances), np.ones(len(variances))
    seen = np.cumsum(counts * (values > 1e-12 * values.max(initial=0.0)))
    if not seen.any():
        return 0.0
    return float(values[seen.searchsorted(int(_QUIET * seen[-1]), "right")])
