"""What the linear estimators share, and pooled least squares."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from sktests._data.frames import is_dask
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import no_columns
from sktests._errors import check_flags
from sktests._estimators.coefficients import CoefficientEstimator
from sktests._estimators.pitfalls import thin_coefficients
from sktests._linalg import Array
from sktests._model.building import known_errors, linear_model, noise_floor
from sktests._model.capabilities import Linear, RowScores
from sktests._model.coefficients import Coefficients, sandwich, why_no_covariance
from sktests._model.influence import SolvedInfluence
from sktests._model.protocol import Model
from sktests._solvers.absorbing import EffectsSolver
from sktests._solvers.design import pooled_regressors
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import LinearFit, Solver, least_squares
from sktests._solvers.transformations import Demeaning

_MANY_ROWS = 20_000
NO_EFFECTS = "fits plain least squares, with no effects and no standard errors"
_NO_SCORES = (
    "The test needs a pooled model without absorbed effects. Put the periods' dummies "
    "in X, or use FixedEffects(time_effects=True)."
)


class LinearEstimator(RegressorMixin, CoefficientEstimator):
    """A model whose prediction is linear in X."""

    _runs_on_dask = True

    def predict(self, X: Any) -> Any:
        """Predict ``intercept_ + X @ coef_``: an average group in an average period.

        For a Dask DataFrame the result is a lazy Series, with NaN where X has any.
        """
        if not is_dask(X):
            return self._index(X)
        columns = X[list(self._checked(X._meta).columns)]
        predict = partial(_predictions, self.coef_, self.intercept_)
        return columns.map_partitions(predict, meta=(None, float))

    def _fit_pooled(self, sample: Sample, dummies: Dummies | None = None) -> Model:
        pooled = Demeaning(sample.panel, 0.0)
        fit = least_squares(sample.features, sample.outcome, pooled, dummies)
        model = linear_model(fit, sample.outcome).noted(
            *fit.regressors.report_dropped()
        )
        self._record(fit, model, sample.panel.census.n_obs)
        return model

    def _record(self, fit: LinearFit, model: Model, n_free_rows: int) -> None:
        """Set the coefficients; ``n_free_rows`` is the rank of the transformation."""
        self.coef_, self.intercept_ = fit.slopes, float(fit.level)
        if fit.dummies is not None and fit.dummies.has_periods:
            self.period_effects_ = pd.Series(fit.effects[0], model.panel.period_labels)
        self._coefficients = linear_coefficients(fit, model, n_free_rows)


def _predictions(slopes: Array, intercept: float, rows: Any) -> Any:
    values = rows.to_numpy(dtype=float, na_value=np.nan)
    return pd.Series(values @ slopes + intercept, rows.index)


def linear_coefficients(fit: LinearFit, model: Model, n_free_rows: int) -> Coefficients:
    """The table of a least-squares fit, with Stata's small-sample factor."""
    panel, regressors, solver = model.panel, fit.regressors, fit.solver
    within = solver.transformation.removes_constants
    n_clusters = panel.count_clusters(panel.sizes > within)
    reason = why_no_covariance(model)
    if not reason and (n_clusters < 2 or n_free_rows <= solver.rank):
        reason = "Too few groups have two rows or more."
    transform, slopes = regressors.transform, slice(int(regressors.has_intercept), None)
    table = Coefficients(
        regressors.names, fit.coefficients, regressors.kept, transform, slopes
    )
    if reason:
        return replace(table, reason=reason)
    assert isinstance(model.influence, SolvedInfluence)
    n_parameters = _n_parameters(solver) + within
    factor = n_clusters / (n_clusters - 1)
    factor *= (panel.census.n_obs - 1) / (panel.census.n_obs - n_parameters)
    clustered = factor * sandwich(model, model.influence.slopes)
    classical = fit.sum_of_squares / (n_free_rows - solver.rank) * solver.bread
    is_shrunk = np.diag(transform @ (clustered - classical / 2) @ transform.T) < 0
    return replace(
        table,
        clustered=clustered,
        n_clusters=n_clusters,
        doubts=_doubts(fit, is_shrunk),
        classical=classical,
        classical_df=panel.census.groups_of(1 + within) - 1,
        fit=fit,
        n_parameters=n_parameters,
    )


def _n_parameters(solver: Solver) -> int:
    """Effects that lie within clusters do not count, any more than the groups'."""
    dummies, panel = solver.design.dummies, solver.design.panel
    if dummies is None or dummies.are_periods:
        return solver.rank
    across = dummies.across_clusters(panel)
    if across is not None and across.counts == dummies.counts:
        return solver.rank
    return len(solver.bread) + (
        EffectsSolver.of(across, solver.transformation).rank if across else 0
    )


def _doubts(fit: LinearFit, is_shrunk: Array) -> tuple[str, ...]:
    """On many rows, look only at the errors that clustering has made much smaller."""
    regressors, solver = fit.regressors, fit.solver
    suspects = regressors.kept & (
        is_shrunk | (solver.design.panel.census.n_obs < _MANY_ROWS)
    )
    suspects[: regressors.has_intercept] = False
    return thin_coefficients(
        np.array(regressors.names)[suspects].tolist(),
        regressors.values,
        regressors.transform[suspects],
        solver.transformation,
        solver.bread,
    )


class PooledLeastSquares(LinearEstimator):
    r"""Least squares with one intercept, and standard errors clustered by group.

    The regressors must be uncorrelated with any group effects: see ``HausmanTest``.
    It is the default estimator of the tests that look for differences between groups.

    Parameters
    ----------
    time_effects : bool, default=False
        Fit one intercept for each period. It needs ``time``.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The slopes (zero for dropped columns) and the intercept.
    covariance_ : ndarray
        The slopes' clustered covariance, with Stata's small-sample factor. It needs
        ``groups`` or ``clusters``.
    period_effects_ : pandas.Series
        With ``time_effects``.

    Notes
    -----
    For group i in period t, it minimises
    :math:`\sum (y_{it} - \alpha - x_{it}' \beta)^2`. :doc:`/background/standard-errors`
    gives the covariances.

    Examples
    --------
    >>> from sktests import PooledLeastSquares
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame[["lwage", "union", "nr", "hours"]]
    >>> model = PooledLeastSquares().fit(men, "lwage", "nr", sample_weight="hours")
    >>> list(model.summary().index)
    ['intercept', 'union']
    """

    _solves_scores = True

    def __init__(self, *, time_effects: bool = False) -> None:
        self.time_effects = time_effects

    def _estimate(self, sample: Sample) -> Model:
        dummies = period_dummies(sample.panel, self.time_effects)
        model = self._fit_pooled(sample, dummies)
        return model.lacking(RowScores, _NO_SCORES) if dummies else model

    def _frozen_model(self, sample: Sample) -> Model:
        panel = sample.panel
        residuals = sample.outcome - panel.sort(self._index(sample.X))
        if dummies := period_dummies(panel, self.time_effects):
            return frozen_pooled_model(residuals, sample.outcome, panel, dummies)
        regressors = pooled_regressors(sample.features, panel, intercept=True)
        return known_errors(residuals, regressors, panel, noise_floor(sample.outcome))


def period_dummies(panel: Panel, time_effects: bool) -> Dummies | None:
    """Those that the option asks for, of periods that the user has named."""
    check_flags(time_effects=time_effects)
    if time_effects and not panel.timed:
        raise ValueError("time_effects=True needs the periods. Pass time to fit.")
    return Dummies.of(panel, time_effects)


def frozen_pooled_model(
    residuals: Array, outcome: Array, panel: Panel, dummies: Dummies
) -> Model:
    """The model of known slopes, without group effects. The others are refitted."""
    pooled = Demeaning(panel, 0.0)
    fit = least_squares(no_columns(panel.n_obs), residuals, pooled, dummies)
    return linear_model(fit, outcome).lacking(Linear)


def frozen_effects_model(
    residuals: Array,
    outcome: Array,
    panel: Panel,
    dummies: Dummies | None,
    differenced: bool,
) -> Model:
    """The model of known slopes. Further effects, like the groups', are refitted."""
    fit = least_squares(
        no_columns(panel.n_obs), residuals, Demeaning(panel, 1.0), dummies
    )
    return linear_model(fit, outcome, True, differenced).lacking(Linear)
