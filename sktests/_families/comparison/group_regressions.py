"""A separate regression for every group, all at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError
from sktests._limits import check_cells
from sktests._linalg import Array, chunks, inverse_root, transposed
from sktests._model.protocol import Model
from sktests._solvers.least_squares import Solver, regress


def linear_solver(model: Model, within: bool) -> Solver:
    """Least squares on the model's regressors, pooled or within groups."""
    regressors = model.require_linear(
        "Use FixedEffects or LinearRegression, or ParameterConstancyTest for other "
        "models."
    )
    if model.period_effects:
        raise InfeasibleTestError(
            "The test fits each group alone, which period effects do not allow. Use "
            "time_effects=False, or ParameterConstancyTest."
        )
    own = model.solver
    is_own = own is not None and own.design.dense is regressors.values
    if (
        is_own
        and model.group_effects == within
        and (within or regressors.has_intercept)
    ):
        return model.projection
    return regress(
        model.residuals, regressors.values, model.panel, within=within
    ).solver


@dataclass(frozen=True, eq=False)
class GroupRegressions:
    """Each group's own slopes, with its own intercept. Its rank may fall short."""

    panel: Panel
    regressors: Array

    @cached_property
    def _demeaned(self) -> Array:
        return self.panel.demean(np.ascontiguousarray(self.regressors.T))

    @cached_property
    def grams(self) -> Array:
        """Groups by columns by columns."""
        panel, x = self.panel, self._demeaned
        shape = (panel.n_groups, len(x) ** 2)
        check_cells(
            "groups by pairs of columns", shape, panel.n_obs, "Use fewer columns."
        )
        table = np.ascontiguousarray(x.T)
        return np.stack([panel.group_sums(table, column) for column in x], axis=1)

    @cached_property
    def roots(self) -> Array:
        """Square roots of the Gram matrices' generalised inverses."""
        # What demeaning leaves of a constant column is rounding, not variation.
        floor = 1e-8 * self.panel.group_sums(np.square(self.regressors))
        scale = np.maximum(np.diagonal(self.grams, axis1=1, axis2=2), floor)
        blocks = chunks(self.panel.n_groups, 1, 2**14)
        return np.concatenate([inverse_root(self.grams[b], scale[b]) for b in blocks])

    @cached_property
    def ranks(self) -> Array:
        return np.count_nonzero(np.abs(self.roots).sum(axis=2), axis=1)

    def scores(self, within_residuals: Array) -> Array:
        """Each group's X'e, as ``(..., n_groups, n_columns)``."""
        return transposed(
            self.panel.total(self._demeaned * within_residuals[..., None, :])
        )

    def explained(self, scores: Array) -> Array:
        """The sum of squares that each group's own slopes remove."""
        draws = np.moveaxis(scores.reshape(-1, *scores.shape[-2:]), 0, -1)
        explained = np.square(self.roots @ draws).sum(axis=1)
        return explained.T.reshape(scores.shape[:-1])
