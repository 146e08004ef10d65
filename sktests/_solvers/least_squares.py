"""Least squares after a transformation, with exact period effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._data.panel import Panel
from sktests._data.tables import Columns
from sktests._limits import check_cells
from sktests._linalg import Array, chunks, column_sums, generalised_inverse, transposed
from sktests._solvers.design import (
    CentredColumns,
    Design,
    Regressors,
    pooled_regressors,
)
from sktests._solvers.transformations import Demeaning, Transformation, period_inverse


@dataclass(frozen=True, eq=False)
class Solver:
    """A least-squares problem with its design factored, ready for any outcome.

    The dense columns are orthogonal to the period dummies, so the inverse of the
    normal equations has two blocks: ``bread`` and ``period_bread``.
    """

    transformation: Transformation
    design: Design
    bread: Array
    period_bread: Array
    rank: int

    @classmethod
    def without_parameters(cls, panel: Panel) -> "Solver":
        """The solver that leaves every series as it is."""
        empty = np.empty((0, 0))
        design = Design(panel, np.empty((panel.n_obs, 0)))
        return cls(Demeaning(panel, 0.0), design, empty, empty, 0)

    def solve(self, series: Array) -> Array:
        """The parameters that best fit a series."""
        weighted = self.transformation.weigh(series)
        return self._times_bread(self.design.inner(weighted))

    def refit(self, draws: Array) -> Array:
        """Overwrite a batch of series with their residuals, group effects included."""
        if self.design.period_dummies:
            draws -= self.design.times(self.solve(draws))
        elif self.rank:
            draws -= (draws @ self._leverage.T) @ self._columns
        return draws

    def influence(self, residuals: Array, dense_only: bool = False) -> Array:
        """Each group's share of the estimation error, groups by parameters."""
        panel = self.design.panel
        weighted = self.transformation.weigh(residuals)
        influence = panel.group_sums(self.design.dense, weighted) @ self.bread
        if dense_only or not self.design.period_dummies:
            return influence
        panel.require_wide()
        return np.hstack([influence, panel.incidence(weighted) @ self.period_bread])

    def correction(self, jacobians: Array, residuals: Array) -> Array:
        """``jacobian @ influence'`` for each of a batch of residual series."""
        total, residuals = self.design.panel.total, residuals[:, None, :]
        n_draws, n_moments, width = jacobians.shape
        if n_moments >= width:  # sum the narrower product
            return jacobians @ total(self._leverage * residuals)
        weights = jacobians.reshape(-1, width) @ self._leverage
        weights = weights.reshape(n_draws, n_moments, -1)
        return total(np.multiply(weights, residuals, out=weights))

    @cached_property
    def _leverage(self) -> Array:
        """How each row's error moves each parameter."""
        weighted = self.transformation.weigh(self._columns)
        return np.ascontiguousarray(self._times_bread(weighted.T).T)

    @cached_property
    def _columns(self) -> Array:
        n_obs = self.design.panel.n_obs
        remedy = "Use Bootstrap(over='groups'), or fewer periods."
        check_cells("rows by parameters", (n_obs, self.design.width), n_obs, remedy)
        return np.ascontiguousarray(transposed(self.design.rows()))

    def _times_bread(self, values: Array) -> Array:
        k = len(self.bread)
        parts = [values[..., :k] @ self.bread, values[..., k:] @ self.period_bread]
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A solved least-squares problem."""

    solver: Solver
    regressors: Regressors
    coefficients: Array  # one for each of the regressors' names
    period_effects: Array | None  # mean zero over the rows
    level: float  # the constant: y = level + X @ slopes + effects + residuals
    residuals: Array
    sum_of_squares: float  # of the transformed residuals

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.regressors.has_intercept :]


def least_squares(
    columns: Columns,
    outcome: Array,
    transformation: Transformation,
    *,
    time_effects: bool = False,
    constant: bool = True,
) -> LinearFit:
    """Regress ``outcome`` (in panel order) on ``columns`` (in input order)."""
    panel = transformation.panel
    intercept = constant and not (transformation.removes_constants or time_effects)
    period_bread, period_rank = np.empty((0, 0)), 0
    if constant:
        copy = CentredColumns.of(columns, panel, intercept)
        if time_effects:
            period_bread, period_rank = period_inverse(transformation)
            in_columns = _remove_period_effects(
                copy.values, transformation, period_bread
            )
        regressors = copy.regressors(transformation, is_changed=time_effects)
    else:
        regressors = pooled_regressors(columns, panel, intercept=False)
    is_centred = constant and not (intercept or time_effects)
    design = Design(panel, regressors.values, time_effects, has_zero_means=is_centred)
    k = regressors.values.shape[1]
    bread = generalised_inverse(regressors.gram)
    solver = Solver(transformation, design, bread, period_bread, k + period_rank)

    level = float(outcome.mean()) if constant else 0.0
    centred = outcome - level
    parameters = solver.solve(centred)
    residuals = centred - design.times(parameters)
    sum_of_squares = float(residuals @ transformation.weigh(residuals))
    if sum_of_squares < 1e-4 * (centred @ centred):
        step = solver.solve(residuals)  # a close fit magnifies rounding: refine it
        residuals -= design.times(step)
        parameters += step
        blocks = transformation.blocks(residuals[:, None])
        sum_of_squares = sum(float(np.vdot(block, block)) for block in blocks)
    coefficients = regressors.transform @ parameters[:k]
    if intercept:
        coefficients[0] += level
        level = float(coefficients[0])
    elif constant:
        level -= float(columns.means @ coefficients)
    period_effects = None
    if time_effects:
        period_effects = parameters[k:] - in_columns @ coefficients
        average = float(period_effects @ panel.period_sizes) / panel.n_obs
        period_effects, level = period_effects - average, level + average
    if transformation.removes_constants:
        residuals -= (average := float(residuals.mean()))
        level += average
    return LinearFit(
        solver,
        regressors,
        coefficients,
        period_effects,
        level,
        residuals,
        sum_of_squares,
    )


def regress(
    series: Array, table: Array, panel: Panel, *, within: bool, constant: bool = True
) -> LinearFit:
    """Regress on unnamed columns that are already in panel order."""
    names = [str(j) for j in range(table.shape[1])]
    columns = Columns(table, names, column_sums(table) / len(table))
    demeaning = Demeaning(replace(panel, order=None), float(within))
    return least_squares(columns, series, demeaning, constant=constant or within)


def _remove_period_effects(
    table: Array, transformation: Transformation, period_bread: Array
) -> Array:
    """Partial the period dummies out of each column, in place; return the effects."""
    panel = transformation.panel
    sums = np.empty((panel.n_periods, table.shape[1]))
    for j, column in enumerate(table.T):
        weighted = transformation.weigh(np.ascontiguousarray(column))
        sums[:, j] = np.bincount(panel.period, weighted)
    effects = period_bread @ sums
    for rows in chunks(*table.shape):
        table[rows] -= effects.take(panel.period[rows], axis=0)
    return effects
