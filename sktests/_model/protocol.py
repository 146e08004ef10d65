"""The protocol: all that a test may know about a fitted estimator."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sktests._data.panel import COARSER_TIME, Panel
from sktests._data.precision import rounding
from sktests._errors import InfeasibleTestError
from sktests._limits import check_cells
from sktests._linalg import Array
from sktests._solvers.design import Design, Regressors
from sktests._solvers.least_squares import LinearFit, Solver, regress
from sktests._solvers.reduced_form import ReducedForm
from sktests._solvers.scores import IndexScores, Scores


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A fitted model, on the rows that have a residual, in panel order.

    Three things let a test allow for estimation: the residuals, their derivative
    (``design``) and each group's ``influence`` on the parameters. The optional
    parts are capabilities; a test that needs a missing one says so.
    """

    design: Design
    # One residual a row, any group effect included; None if there is no such thing.
    level_residuals: Array | None
    # Residuals of this size or less, per row, are rounding error.
    noise_floor: float
    # Groups by parameters; None leaves it to the solver.
    known_influence: Array | None = None
    # Refits the model to new errors; only if the regressors are strictly exogenous.
    solver: Solver | None = None
    # The least-squares fit itself, if the estimator is one.
    linear_fit: LinearFit | None = None
    # The exogenous regressors of a linear model, or a learner's numeric columns.
    regressors: Regressors | None = None
    # The row scores of an M-estimator without effects.
    scores: Scores | None = None
    # The first period of a dynamic system.
    reduced_form: ReducedForm | None = None
    # The spare moment conditions, moments by groups, or why there are none.
    overidentification: Array | str = (
        "The test needs a DynamicGMM or an InstrumentalVariables fitted to these rows."
    )
    # What the parameters' reported covariance adds to that of the influence.
    extra_covariance: Array | None = None
    # Maps the parameters to the slopes of X's columns, if there is one linear index.
    to_coef: Array | None = None
    coef: Array | None = None  # those slopes, at the optimum
    # Whether the residuals of a right model need not average zero on these rows.
    may_be_biased: bool = False
    # Which fold's model judged each group, if the folds are few.
    folds: Array | None = None
    # The estimator's name, if its predictions are not linear in its columns.
    not_linear: str = ""
    group_effects: bool = False
    period_effects: bool = False
    # Whether the model speaks of the errors' first differences only.
    differenced: bool = False
    # The constant that was subtracted from y - X @ slopes to give the residuals.
    level: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def panel(self) -> Panel:
        return self.design.panel

    @cached_property
    def influence(self) -> Array:
        """The estimation error is about the sum of these rows, one for each group."""
        if self.known_influence is not None:
            return self.known_influence
        assert self.solver is not None
        return self.solver.influence(self.residuals)

    @cached_property
    def residuals(self) -> Array:
        """The residuals in levels, any group effect included."""
        if self.level_residuals is None:
            raise InfeasibleTestError(
                "This test needs one residual for each row, which this model does not "
                "have (it has several classes, or an objective without an intercept). "
                "Compute residuals yourself and call fit(None, residuals, groups)."
            )
        self.require_noise(self.level_residuals)
        return self.level_residuals

    @cached_property
    def within_residuals(self) -> Array:
        """The residuals less their group means."""
        residuals = self.panel.demean(self.residuals)
        if self.panel.n_obs == self.panel.n_groups:
            raise InfeasibleTestError(
                f"Each of the {self.panel.n_groups:,} groups has one row, so nothing "
                "varies within groups. Check that groups holds the right labels."
            )
        self.require_noise(residuals)
        return residuals

    @property
    def errors(self) -> Array:
        """The residuals less the group effects, if the model has any."""
        return self.within_residuals if self.group_effects else self.residuals

    @cached_property
    def projection(self) -> Solver:
        """Least squares on the design, within groups if the model has group effects.

        Its residual maker gives :attr:`errors` exactly if it is the model's own
        solver, and to first order otherwise.
        """
        if (own := self.solver) is not None:
            within = own.transformation.removes_constants
            if own.transformation.is_projection and within == self.group_effects:
                return own
        panel, width = self.panel, self.design.width
        check_cells(
            "rows by parameters", (panel.n_obs, width), panel.n_obs, COARSER_TIME
        )
        table, within = self.design.rows(), self.group_effects
        return regress(self.errors, table, panel, within=within, constant=False).solver

    def require_linear(self, remedy: str) -> Regressors:
        """The regressors of a linear model in which they are exogenous."""
        if self.not_linear or self.regressors is None:
            cause = (
                f", and {self.not_linear} is not linear in X" if self.not_linear else ""
            )
            raise InfeasibleTestError(
                f"The test needs a linear model with exogenous regressors{cause}. "
                f"{remedy}"
            )
        return self.regressors

    def require_noise(self, residuals: Array) -> None:
        """Refuse residuals that are only rounding error."""
        if np.vdot(residuals, residuals) <= residuals.size * self.noise_floor**2:
            raise InfeasibleTestError(
                "The residuals are zero up to rounding: y is constant (at least "
                "within groups) or the fit is perfect, so there are no errors to "
                "test. Check that no column of X is a copy of y and that there are "
                "more rows than parameters."
            )

    def noted(self, *notes: str) -> "Model":
        """The same model with more notes."""
        return replace(self, notes=(*self.notes, *notes)) if notes else self


def noise_floor(outcome: Array) -> float:
    """The size of the rounding error in residuals of this outcome."""
    given = 2 * rounding(outcome[:, None])[0] / np.sqrt(len(outcome))
    return float(1e-11 * outcome.std() + 1e-14 * abs(outcome.mean()) + given)


def linear_model(fit: LinearFit, outcome: Array, **fields: Any) -> Model:
    """The model of a least-squares fit."""
    design, regressors = fit.solver.design, fit.regressors
    scores = None
    if not (fields.get("group_effects") or design.period_dummies):
        ones = np.broadcast_to(1.0, (1, 1, len(outcome)))
        scores = index_scores(design.panel, regressors, fit.residuals[None], ones)
        scores = replace(scores, gram=regressors.gram)
    return Model(
        design=design,
        level_residuals=fit.residuals,
        noise_floor=noise_floor(outcome),
        solver=fit.solver,
        linear_fit=fit,
        regressors=regressors,
        scores=scores,
        period_effects=design.period_dummies,
        level=fit.level,
        coef=fit.slopes,
        to_coef=None if design.period_dummies else regressors.to_slopes,
        **fields,
    )


def index_scores(
    panel: Panel, regressors: Regressors, residuals: Array, curvature: Array | None
) -> IndexScores:
    """The scores of a model with one linear index."""
    names, loadings = regressors.names, regressors.loadings
    return IndexScores(
        panel, names, loadings, [regressors.values], residuals, curvature
    )


def known_errors(
    residuals: Array, regressors: Regressors, panel: Panel, floor: float
) -> Model:
    """The model of errors that were not estimated from these rows."""
    solver = Solver.without_parameters(panel)
    return Model(
        design=solver.design,
        level_residuals=residuals,
        noise_floor=floor,
        solver=solver,
        regressors=regressors,
        scores=index_scores(panel, regressors, residuals[None], None),
    )
