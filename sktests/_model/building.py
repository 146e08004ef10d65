"""The models of a least-squares fit and of errors that are known."""

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.precision import rounding
from sktests._linalg import Array
from sktests._model.capabilities import Linear, Refittable, RowScores, Slopes
from sktests._model.influence import SolvedInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._solvers.design import Regressors
from sktests._solvers.least_squares import LinearFit, Solver
from sktests._solvers.scores import IndexScores


def noise_floor(outcome: Array) -> float:
    """The size of the rounding error in residuals of this outcome."""
    given = 2 * rounding(outcome[:, None])[0] / np.sqrt(overall.add(len(outcome)))
    return float(
        1e-11 * overall.std(outcome) + 1e-14 * abs(overall.mean(outcome)) + given
    )


def linear_model(
    fit: LinearFit,
    outcome: Array,
    group_effects: bool = False,
    differenced: bool = False,
) -> Model:
    """The model of a least-squares fit."""
    solver, regressors, dummies = fit.solver, fit.regressors, fit.dummies
    panel = solver.design.panel
    has_periods = dummies is not None and dummies.absorb(panel.period)
    model = Model(
        Residuals(fit.residuals, noise_floor(outcome), fit.level),
        solver.design,
        SolvedInfluence(solver, fit.residuals),
        Removed(group_effects, has_periods, differenced),
    ).having(Refittable(solver), Linear(regressors, fit))
    if dummies is not None:
        return model
    model = model.having(Slopes(fit.slopes, regressors.to_slopes))
    if group_effects:
        return model
    curvature = np.broadcast_to(panel.weighted(np.ones(1)), (1, 1, panel.n_obs))
    gram = regressors.gram if panel.weights is None else None
    return model.having(_scores(panel, regressors, fit.residuals, curvature, gram))


def unfitted_model(residuals: Residuals | None, panel: Panel) -> Model:
    """The model of errors that owe nothing to parameters fitted to these rows."""
    solver = Solver.without_parameters(panel)
    values = np.zeros(panel.n_obs) if residuals is None else residuals.values
    model = Model(residuals, solver.design, SolvedInfluence(solver, values))
    return model.having(Refittable(solver))


def known_errors(
    residuals: Array, regressors: Regressors, panel: Panel, floor: float
) -> Model:
    """The same, with the columns that multiply a residual to give its score."""
    model = unfitted_model(Residuals(residuals, floor), panel)
    return model.having(Linear(regressors), _scores(panel, regressors, residuals))


def _scores(
    panel: Panel,
    regressors: Regressors,
    residuals: Array,
    curvature: Array | None = None,
    gram: Array | None = None,
) -> RowScores:
    names, loadings, tables = regressors.names, regressors.loadings, [regressors.values]
    weighted = panel.weighted(residuals)[None]
    return RowScores(
        IndexScores(panel, names, loadings, tables, weighted, curvature, gram)
    )
