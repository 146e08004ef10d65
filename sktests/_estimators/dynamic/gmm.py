"""Arellano and Bond's difference GMM."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sktests._data.gaps import gap_remedy
from sktests._data.panel import COARSER_TIME, Panel
from sktests._data.precision import collinearity_floor, rounding
from sktests._errors import InfeasibleTestError, check_choice, check_count, check_flags
from sktests._estimators.dynamic.base import DynamicEstimator, History
from sktests._estimators.dynamic.instruments import (
    FEWER_INSTRUMENTS,
    Instruments,
    LaggedLevels,
)
from sktests._inference.reducer import reduce_groups
from sktests._limits import check_cells
from sktests._linalg import Array, Basis, find_basis, whitener
from sktests._model.building import noise_floor
from sktests._model.capabilities import ReportedCovariance
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._model.spare_moments import with_spare_moments
from sktests._solvers.design import Design, report_dropped
from sktests._solvers.linear_gmm import column_positions, solve_moments
from sktests._solvers.transformations import Differencing
from sktests._warnings import warn

_MORE_INSTRUMENTS = "Widen instrument_lags, or use more periods."


class DynamicGMM(DynamicEstimator):
    """Difference GMM for a dynamic model with group effects (Arellano and Bond).

    The equation is differenced, and earlier levels of y instrument the lagged
    changes. That is valid if the errors in levels are serially uncorrelated: check
    with ``PortmanteauTest`` or ``ArellanoBondTest``. Data may be unbalanced and have
    gaps. X may be missing in the first rows of a run of periods, as lagging leaves
    it. Levels are instruments, so results depend on the origin of y.

    Parameters
    ----------
    lags : int, default=1
        The number of lags of y in the model.
    instrument_lags : (int, int or None), default=(2, None)
        The nearest and the farthest lag of y to use as instruments. ``(2, 2)`` gives
        Anderson and Hsiao's estimator; with ``collapse``, its exactly identified form.
    collapse : bool, default=False
        One instrument for each lag, not for each lag and period.
    steps : {2, 1}
        Two steps use the efficient weight matrix, and Windmeijer's standard errors.
    time_effects : bool, default=False
    predetermined, endogenous : list of str or int
        Columns of X that are instrumented by their levels: endogenous ones at
        ``instrument_lags``, predetermined ones a period nearer. Other columns must be
        strictly exogenous.

    Attributes
    ----------
    lag_coef_, coef_, intercept_ : ndarray, ndarray, float
    covariance_ : ndarray
        Of ``lag_coef_`` and then ``coef_``; robust to heteroskedasticity.
    n_instruments_ : int
        The number of instruments that are not redundant.

    References
    ----------
    Arellano, M. and Bond, S. (1991). Some tests of specification for panel data.
    Review of Economic Studies 58, 277-297.

    Examples
    --------
    >>> from sktests import DynamicGMM
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> X = men[["married", "union"]]
    >>> DynamicGMM().fit(X, men["lwage"], men["nr"], men["year"]).lag_coef_.round(4)
    array([0.3549])
    """

    _is_differenced = True

    def __init__(
        self,
        *,
        lags: int = 1,
        instrument_lags: tuple[int, int | None] = (2, None),
        collapse: bool = False,
        steps: int = 2,
        time_effects: bool = False,
        predetermined: Any = (),
        endogenous: Any = (),
    ) -> None:
        self.lags = lags
        self.instrument_lags = instrument_lags
        self.collapse = collapse
        self.steps = steps
        self.time_effects = time_effects
        self.predetermined = predetermined
        self.endogenous = endogenous

    @property
    def _n_lags(self) -> int:
        return self.lags

    def _check_options(self) -> None:
        check_count("lags", self.lags, least=0)
        check_choice("steps", self.steps, [1, 2])
        check_flags(collapse=self.collapse, time_effects=self.time_effects)
        if (
            not isinstance(self.instrument_lags, tuple | list)
            or len(self.instrument_lags) != 2
        ):
            raise ValueError(
                f"instrument_lags={self.instrument_lags!r} must be a pair such as "
                "(2, 4), or (2, None) for all lags."
            )
        nearest, farthest = self.instrument_lags
        check_count("instrument_lags[0]", nearest, least=2)
        check_count("instrument_lags[1]", farthest, least=nearest, optional=True)

    def _estimate_dynamic(self, history: History) -> Model:
        equations = _Equations(history, self.time_effects)
        basis = equations.basis
        first = len(basis.kept) - len(history.names)  # the period effects come before
        if not basis.kept[first : first + self.lags].all():
            raise InfeasibleTestError(
                "The lags of y do not vary: y is constant within groups, or the "
                "period effects explain it. There is nothing to estimate."
            )
        kept = basis.kept[first:]
        notes = report_dropped(history.names, kept, "the effects or the other columns")
        instruments = self._instruments(equations, kept[self.lags :])
        X, y = equations.wide(basis.values), equations.wide(equations.change(history.y))
        if (roots := equations.roots) is not None:
            X, y, instruments = (
                X * roots[..., None],
                y * roots,
                instruments.times_rows(roots),
            )
        fit = _two_step(instruments, X, y, self.steps, history.panel)

        rows = history.complete
        panel = history.panel.subset(rows)
        groups = np.bincount(history.panel.group, rows) > 0
        design = equations.levels[rows] @ basis.transform
        residuals = history.y[rows] - design @ fit.parameters
        residuals, design = (equations.recentre(a, rows) for a in (residuals, design))
        n_clusters = history.panel.count_clusters(equations.present.any(axis=0))
        self.n_instruments_ = len(fit.jacobian)
        if self.n_instruments_ > n_clusters:
            notes += (
                f"{self.n_instruments_:,} instruments outnumber the {n_clusters:,} "
                f"{panel.unit}s, which biases the estimates and their errors. "
                f"{FEWER_INSTRUMENTS}",
            )
            warn(notes[-1])
        influence = fit.influence[groups]
        extra = fit.covariance - reduce_groups(panel, influence.T).variance
        model = Model(
            Residuals(residuals, noise_floor(history.y)),
            Design(panel, design),
            KnownInfluence(influence),
            Removed(groups=True, periods=self.time_effects, levels=True),
            notes,
        ).having(ReportedCovariance(extra))
        model = with_spare_moments(model, fit.moments[groups], fit.jacobian)
        transform = basis.transform[first:]
        return self._record_dynamic(
            history, model, transform, fit.parameters, kept, fit.covariance
        )

    def _instruments(self, equations: "_Equations", kept: Array) -> Instruments:
        history, panel = equations.history, equations.history.panel
        names, X = history.names[self.lags :], history.table[:, self.lags :]
        endogenous = column_positions("endogenous", self.endogenous, names)
        predetermined = column_positions("predetermined", self.predetermined, names)
        if set(endogenous) & set(predetermined):
            raise ValueError("A column is listed as both endogenous and predetermined.")
        nearest, farthest = self.instrument_lags[0], self.instrument_lags[1] or np.inf
        series = [(history.y, 0)] if self.lags else []
        series += [(X[:, j], j in predetermined) for j in endogenous + predetermined]
        variables = [
            LaggedLevels(
                panel.wide(np.nan_to_num(x)), nearest - nearer, farthest - nearer
            )
            for x, nearer in series
        ]
        exogenous = np.setdiff1d(np.flatnonzero(kept), endogenous + predetermined)
        return Instruments.build(
            variables,
            equations.wide(equations.change(X[:, exogenous])),
            equations.present,
            equations.periods,
            panel.steps,
            collapse=self.collapse,
            constants=self.time_effects,
        )


class _Equations:
    """The differenced equations: complete rows that follow a complete row."""

    def __init__(self, history: History, time_effects: bool) -> None:
        panel, complete = history.panel, history.complete
        previous = panel.lagged_rows(1)
        self.rows = np.flatnonzero(complete & (previous >= 0) & complete[previous])
        if not len(self.rows):
            raise InfeasibleTestError(
                f"With lags={history.n_lags} a group needs {history.n_lags + 2} "
                "adjacent periods with X known in the last two, and none has them (the "
                f"longest has {panel.sizes.max()} rows). {gap_remedy(panel)}"
            )
        self.history, self.time_effects = history, time_effects
        self.periods, equation = np.unique(panel.period[self.rows], return_inverse=True)
        self._cells = (equation, panel.group[self.rows])
        width = history.table.shape[1] + time_effects * len(self.periods)
        shape = (panel.n_groups * panel.n_periods, width)
        check_cells(
            "groups and periods by columns", shape, 5 * panel.n_obs, COARSER_TIME
        )
        self.present = self.wide(np.ones(len(self.rows))) > 0

    @cached_property
    def levels(self) -> Array:
        """The regressors, after one step for each equation's period effect."""
        period = self.history.panel.period[:, None]
        steps = [period >= self.periods] if self.time_effects else []
        table = self.history.table
        return np.hstack([*steps, table - table[self.rows].mean(axis=0)])

    @cached_property
    def basis(self) -> Basis:
        table, levels = self.history.table[self.rows], self.levels[self.rows]
        raw, errors = (
            np.pad(lengths, (levels.shape[1] - table.shape[1], 0))
            for lengths in (np.linalg.norm(table, axis=0), rounding(table))
        )
        floor = collinearity_floor(np.linalg.norm(levels, axis=0), raw, errors)
        return find_basis(self.change(self.levels), floor, rounding=errors)

    @cached_property
    def roots(self) -> Array | None:
        """The root of each equation's weight."""
        weights = Differencing(self.history.panel).weights
        return None if weights is None else self.wide(np.sqrt(weights[self.rows]))

    def change(self, table: Array) -> Array:
        return table[self.rows] - table[self.rows - 1]

    def wide(self, table: Array) -> Array:
        shape = (len(self.periods), self.history.panel.n_groups, *table.shape[1:])
        wide = np.zeros(shape)
        wide[self._cells] = table
        return wide

    def recentre(self, table: Array, rows: Array) -> Array:
        """Remove what differences cannot see: one level for each run of periods."""
        if not self.time_effects:
            return table - table.mean(axis=0)
        panel = self.history.panel
        run = np.cumsum(~np.isin(np.arange(panel.n_periods), self.periods))
        run = run[panel.period[rows]]
        for each in np.unique(run):
            table[run == each] -= table[run == each].mean(axis=0)
        return table


@dataclass(frozen=True)
class _Solution:
    parameters: Array
    influence: Array
    covariance: Array
    moments: Array  # each group's, at the one-step estimate
    jacobian: Array


def _two_step(
    instruments: Instruments, X: Array, y: Array, steps: int, panel: Panel
) -> _Solution:
    """Solve the moment conditions, in units in which the first weight matrix is I."""
    first_root = whitener(instruments.white_noise_variance())
    jacobian = first_root @ instruments.inner(X)
    target = first_root @ instruments.inner(y[..., None])[:, 0]

    def moments_at(parameters: Array) -> Array:
        return instruments.by_group(y - X @ parameters) @ first_root.T

    solution = solve_moments(jacobian, _MORE_INSTRUMENTS)
    parameters = solution @ target
    moments = moments_at(parameters)
    influence = moments @ solution.T
    covariance = reduce_groups(panel, influence.T).variance
    is_exact = np.abs(y - X @ parameters).max() <= 1e-10 * np.abs(y).max()
    if steps == 1 or len(jacobian) == len(parameters) or is_exact:
        return _Solution(parameters, influence, covariance, moments, jacobian)

    root = whitener(reduce_groups(panel, moments.T).variance)
    whitened = solve_moments(
        root @ jacobian, f"Two steps need more {panel.unit}s; use steps=1."
    )
    solution, naive = whitened @ root, whitened @ whitened.T
    parameters = solution @ target
    # Windmeijer: the one-step estimate moves the two-step one through the weights.
    weighted = root.T @ root @ (target - jacobian @ parameters)
    shared = panel.cluster_sums(moments, axis=0)[panel.cluster]  # its cluster's
    through_left = first_root @ instruments.inner(X * (shared @ weighted)[:, None])
    fitted = instruments.times(first_root.T @ weighted)
    through_right = shared.T @ np.einsum("tg,tgk->gk", fitted, X)
    shift = solution @ (through_left + through_right)
    covariance = naive + shift @ naive + naive @ shift.T + shift @ covariance @ shift.T
    influence = moments_at(parameters) @ solution.T
    return _Solution(parameters, influence, covariance, moments, jacobian)
