"""Weighted least squares after a transformation, with any further effects absorbed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.tables import Columns
from sktests._linalg import Array, chunks, column_means, generalised_inverse
from sktests._solvers.absorbing import EffectsSolver
from sktests._solvers.design import CentredColumns, Design, Regressors
from sktests._solvers.dummies import Dummies
from sktests._solvers.transformations import Demeaning, Transformation


@dataclass(frozen=True, eq=False)
class Solver:
    """A least-squares problem with its design factored, ready for any outcome.

    The dense columns are orthogonal to the dummies, so the normal equations have two
    separate parts: ``bread`` inverts one, and ``effects`` solves the other.
    """

    transformation: Transformation
    design: Design
    bread: Array
    effects: EffectsSolver | None = None

    @classmethod
    def without_parameters(cls, panel: Panel) -> "Solver":
        """The solver that leaves every series as it is."""
        design = Design(panel, np.empty((panel.n_obs, 0)))
        return cls(Demeaning(panel, 0.0), design, np.empty((0, 0)))

    @property
    def rank(self) -> int:
        return len(self.bread) + (self.effects.rank if self.effects else 0)

    def solve(self, series: Array) -> Array:
        """The parameters that best fit a series."""
        sums = overall.add(self.design.inner(self.transformation.weigh(series)))
        k = len(self.bread)
        slopes = sums[..., :k] @ self.bread
        if self.effects is None:
            return slopes
        return np.concatenate([slopes, self.effects.solve(sums[..., k:])], axis=-1)

    def sensitivity(self, jacobian: Array) -> Array:
        """Parameters whose fitted values say how each row's error moves a moment."""
        k = len(self.bread)
        slopes = jacobian[..., :k] @ self.bread
        if self.effects is None:
            return slopes
        effects = self.effects.solve_transposed(jacobian[..., k:])
        return np.concatenate([slopes, effects], axis=-1)

    def refit(self, draws: Array) -> Array:
        """Overwrite a batch of series with their residuals, group effects included."""
        if self.effects is not None:
            draws -= self.design.times(self.solve(draws))
        elif self.rank:
            draws -= overall.add(draws @ self.leverage.T) @ self._columns
        return draws

    def slope_influence(self, residuals: Array) -> Array:
        """Each group's share of the error in the dense columns' parameters."""
        weighted = self.transformation.weigh(residuals)
        return self.design.panel.group_sums(self.design.dense, weighted) @ self.bread

    @cached_property
    def leverage(self) -> Array:
        """How each row's error moves each parameter of the dense columns."""
        return self.bread @ self.transformation.weigh(self._columns)

    @cached_property
    def row_leverage(self) -> Array:
        """The same as a table."""
        return np.ascontiguousarray(self.leverage.T)

    @cached_property
    def pulls(self) -> Array:
        """The leverage, and then the weighed dummies: for effects of few levels."""
        assert self.effects is not None
        design, dummies = self.design, self.effects.dummies
        k, transformation = len(self.bread), self.transformation
        pulls = np.empty((design.width, design.panel.n_obs))
        np.matmul(self.bread, design.dense.T, out=pulls[:k])
        for code, span in zip(dummies.codes, dummies.spans, strict=True):
            np.equal(
                code, np.arange(span.stop - span.start)[:, None], out=pulls[k:][span]
            )
        if isinstance(transformation, Demeaning) and transformation.is_projection:
            for block in design.panel.cut(2**13):  # which stays in the cache
                own = Demeaning(block.panel, float(transformation.removes_constants))
                pulls[:, block.rows] = own.weigh(pulls[:, block.rows].copy())
            return pulls
        return transformation.weigh(pulls)

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.design.dense.T)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A solved least-squares problem."""

    solver: Solver
    regressors: Regressors
    coefficients: Array  # one for each of the regressors' names
    effects: list[Array]  # of each set of dummies, with mean zero over the rows
    level: float  # the constant: y = level + X @ slopes + effects + residuals
    residuals: Array
    sum_of_squares: float  # of the transformed residuals

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.regressors.has_intercept :]

    @property
    def dummies(self) -> Dummies | None:
        return self.solver.design.dummies


def least_squares(
    columns: Columns,
    outcome: Array,
    transformation: Transformation,
    dummies: Dummies | None = None,
    *,
    constant: bool = True,
) -> LinearFit:
    """Regress ``outcome`` (in panel order) on ``columns`` (in input order)."""
    panel = transformation.panel
    intercept = constant and not (transformation.removes_constants or dummies)
    if not constant:  # centring would change such a model
        columns = replace(columns, means=np.zeros(len(columns.names)))
    copy = CentredColumns.of(columns, panel, intercept)
    effects = None if dummies is None else EffectsSolver.of(dummies, transformation)
    if effects is not None:
        in_columns = _remove_effects(copy.values, transformation, effects)
    regressors = copy.regressors(transformation, is_changed=effects is not None)
    is_centred = constant and not (intercept or dummies)
    design = Design(panel, regressors.values, dummies, has_zero_means=is_centred)
    solver = Solver(
        transformation, design, generalised_inverse(regressors.gram), effects
    )

    level = float(overall.mean(outcome)) if constant else 0.0
    centred = outcome - level
    parameters = solver.solve(centred)
    residuals = centred - design.times(parameters)
    sum_of_squares = float(overall.add(residuals @ transformation.weigh(residuals)))
    if sum_of_squares < 1e-4 * overall.add(centred @ centred):
        step = solver.solve(residuals)  # a close fit magnifies rounding: refine it
        residuals -= design.times(step)
        parameters += step
        blocks = transformation.blocks(residuals[:, None])
        sum_of_squares = overall.add(sum((float(np.vdot(b, b)) for b in blocks), 0.0))
    k = len(solver.bread)
    coefficients = regressors.transform @ parameters[:k]
    if intercept:
        coefficients[0] += level
        level = float(coefficients[0])
    elif constant:
        level -= float(columns.means @ coefficients)
    by_effect = []
    if dummies is not None:
        values = parameters[k:] - in_columns @ coefficients
        for code, span in zip(dummies.codes, dummies.spans, strict=True):
            average = float(panel.mean(values[span][code]))
            by_effect.append(values[span] - average)
            level += average
    if transformation.removes_constants:
        residuals -= (average := float(panel.mean(residuals)))
        level += average
    return LinearFit(
        solver, regressors, coefficients, by_effect, level, residuals, sum_of_squares
    )


def regress(
    series: Array, table: Array, panel: Panel, *, within: bool, constant: bool = True
) -> LinearFit:
    """Regress on unnamed columns that are already in panel order."""
    names = [str(j) for j in range(table.shape[1])]
    columns = Columns(table, names, column_means(table))
    demeaning = Demeaning(replace(panel, order=None), float(within))
    return least_squares(columns, series, demeaning, constant=constant or within)


def _remove_effects(
    table: Array, transformation: Transformation, effects: EffectsSolver
) -> Array:
    """Partial the dummies out of each column, in place; return the columns' effects."""
    dummies = effects.dummies
    sums = overall.add(transformation.level_sums(dummies.matrix, table))
    found = np.ascontiguousarray(effects.solve(sums.T).T)
    for rows in chunks(*table.shape):
        for code, span in zip(dummies.codes, dummies.spans, strict=True):
            table[rows] -= found[span].take(code[rows], axis=0)
    return found
