"""Linear panel models with strictly exogenous regressors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import Columns, no_columns
from sktests._errors import InfeasibleTestError, check_flags, counted
from sktests._estimators.base import (
    CoefficientEstimator,
    Coefficients,
    clustered_covariance,
    why_no_covariance,
)
from sktests._estimators.pitfalls import report_lagged_outcome, thin_coefficients
from sktests._linalg import Array
from sktests._model.protocol import Model, known_errors, linear_model, noise_floor
from sktests._solvers.design import pooled_regressors
from sktests._solvers.least_squares import LinearFit, least_squares
from sktests._solvers.transformations import Demeaning, Differencing, Transformation
from sktests._solvers.variance_components import Between, swamy_arora
from sktests._warnings import warn

_MANY_ROWS = 20_000
NO_EFFECTS = "fits plain least squares, with no effects and no standard errors"


class LinearEstimator(RegressorMixin, CoefficientEstimator):
    """A model whose prediction is linear in X."""

    def predict(self, X: Any) -> Array:
        """Predict ``intercept_ + X @ coef_``: an average group in an average period."""
        return self._index(X)

    def _fit_pooled(self, sample: Sample) -> Model:
        pooled = Demeaning(sample.panel, 0.0)
        fit = least_squares(sample.features, sample.outcome, pooled)
        notes = fit.regressors.report_dropped()
        model = linear_model(fit, sample.outcome, notes=notes)
        self._record(fit, model, sample.panel.n_obs)
        return model

    def _record(self, fit: LinearFit, model: Model, n_free_rows: int) -> None:
        """Set the coefficients; ``n_free_rows`` is the rank of the transformation."""
        panel, regressors, solver = model.panel, fit.regressors, fit.solver
        self.coef_, self.intercept_ = fit.slopes, float(fit.level)
        if fit.period_effects is not None:
            self.period_effects_ = pd.Series(fit.period_effects, panel.period_labels)
        reason = why_no_covariance(model)
        clustered = classical = None
        doubts: tuple[str, ...] = ()
        n_groups = int(np.count_nonzero(panel.sizes > model.group_effects))
        n_groups = (
            n_groups if solver.transformation.removes_constants else panel.n_groups
        )
        if not reason and (n_groups < 2 or n_free_rows <= solver.rank):
            reason = "Too few groups have two rows or more."
        if not reason:
            transform = regressors.transform
            influence = solver.influence(fit.residuals, dense_only=True)
            if not model.period_effects:
                vars(model)["influence"] = influence  # fill the cache
            n_parameters = solver.rank + solver.transformation.removes_constants
            factor = n_groups / (n_groups - 1)
            factor *= (panel.n_obs - 1) / (panel.n_obs - n_parameters)
            clustered = factor * clustered_covariance(influence, transform)
            variance = fit.sum_of_squares / (n_free_rows - solver.rank)
            classical = variance * transform @ solver.bread @ transform.T
            # On many rows, look only at errors that clustering has made smaller.
            shrunk = np.diag(clustered) < np.diag(classical) / 2
            suspects = regressors.kept & (shrunk | (panel.n_obs < _MANY_ROWS))
            suspects[: regressors.has_intercept] = False
            doubts = thin_coefficients(
                np.array(regressors.names)[suspects].tolist(),
                regressors.values,
                transform[suspects],
                solver.transformation,
                solver.bread,
            )
        self._coefficients = Coefficients(
            regressors.names,
            fit.coefficients,
            regressors.kept,
            clustered,
            n_groups - 1,
            classical,
            slice(int(regressors.has_intercept), None),
            reason,
            doubts,
        )


class PooledLeastSquares(LinearEstimator):
    """Least squares with an intercept and errors clustered by group."""

    _solves_scores = True

    def _estimate(self, sample: Sample) -> Model:
        return self._fit_pooled(sample)

    def _frozen_model(self, sample: Sample) -> Model:
        panel = sample.panel
        residuals = sample.outcome - panel.sort(self._index(sample.X))
        regressors = pooled_regressors(sample.features, panel, intercept=True)
        return known_errors(residuals, regressors, panel, noise_floor(sample.outcome))


def frozen_effects_model(
    residuals: Array, outcome: Array, panel: Panel, time_effects: bool, **fields: Any
) -> Model:
    """The model of known slopes. Period effects, like group effects, are refitted."""
    within, nothing = Demeaning(panel, 1.0), no_columns(panel.n_obs)
    fit = least_squares(nothing, residuals, within, time_effects=time_effects)
    return replace(linear_model(fit, outcome, group_effects=True), **fields)


class _EffectsEstimator(LinearEstimator):
    """Least squares after a transformation that deals with the group effects."""

    _without_groups = NO_EFFECTS
    _differenced = False

    def __init__(self, *, time_effects: bool = False) -> None:
        self.time_effects = time_effects

    def _transformation(self, sample: Sample) -> tuple[Transformation, int]:
        """The transformation and its rank."""
        raise NotImplementedError

    def _fit_alone(self, sample: Sample) -> None:
        if self.time_effects and not (sample.panel.timed or sample.panel.is_balanced):
            warn(
                "The groups differ in size and no time was given, so the period "
                "effects belong to each group's first, second, ... row. Pass time."
            )
        super()._fit_alone(sample)

    def _estimate(self, sample: Sample) -> Model:
        check_flags(time_effects=self.time_effects)
        if not sample.has_groups:
            return self._fit_pooled(sample)
        columns, outcome = sample.features, sample.outcome
        transformation, n_free_rows = self._transformation(sample)
        fit = least_squares(
            columns, outcome, transformation, time_effects=self.time_effects
        )
        model = linear_model(
            fit,
            outcome,
            group_effects=True,
            differenced=self._differenced,
            notes=fit.regressors.report_dropped("the effects or the other columns")
            + report_lagged_outcome(columns, outcome, sample.panel),
        )
        self._record(fit, model, n_free_rows)
        return model

    def _frozen_model(self, sample: Sample) -> Model:
        panel, outcome = sample.panel, sample.outcome
        residuals = outcome - panel.sort(self._index(sample.X))
        return frozen_effects_model(
            residuals,
            outcome,
            panel,
            self.time_effects,
            regressors=_within_fit(sample.features, outcome, panel, False).regressors,
            differenced=self._differenced,
        )


def _within_fit(
    columns: Columns, outcome: Array, panel: Panel, time_effects: bool
) -> LinearFit:
    within = Demeaning(panel, 1.0)
    return least_squares(columns, outcome, within, time_effects=time_effects)


def _require_repeated_rows(panel: Panel) -> None:
    if panel.n_obs == panel.n_groups:
        raise InfeasibleTestError(
            f"Each of the {counted(panel.n_groups, 'group')} has one row, but group "
            "effects need groups of two or more. Check that groups holds the right "
            "labels."
        )


class FixedEffects(_EffectsEstimator):
    """The within estimator: least squares with one intercept for each group.

    The regressors must be strictly exogenous, but may be correlated with the group
    effects. Columns that the effects absorb are dropped with a warning.

    Parameters
    ----------
    time_effects : bool, default=False
        Add one intercept for each period; exact on unbalanced data too.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The slopes (zero for dropped columns) and the average effect.
    covariance_ : ndarray
        The slopes' covariance, clustered by group, with Stata's small-sample factor.
    group_effects_, period_effects_ : pandas.Series
        Deviations from ``intercept_``, by label; the latter with ``time_effects``.

    Examples
    --------
    >>> from sktests import FixedEffects
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> model = FixedEffects().fit(wages.data, wages.target, wages.groups)
    >>> model.summary()[["coef", "std_error"]].round(4)
               coef  std_error
    expersq  0.0037     0.0002
    married  0.1073     0.0218
    union    0.0828     0.0238
    """

    _solves_scores = True

    def _transformation(self, sample: Sample) -> tuple[Transformation, int]:
        panel = sample.panel
        _require_repeated_rows(panel)
        return Demeaning(panel, 1.0), panel.n_obs - panel.n_groups

    def _record(self, fit: LinearFit, model: Model, n_free_rows: int) -> None:
        super()._record(fit, model, n_free_rows)
        if model.group_effects:
            effects = model.panel.total(fit.residuals) / model.panel.sizes
            self.group_effects_ = pd.Series(effects, model.panel.group_labels)


class RandomEffects(_EffectsEstimator):
    """Feasible GLS for group effects that are uncorrelated with the regressors.

    The variance components are Swamy and Arora's, in Baltagi and Chang's form for
    unbalanced data. A negative estimate of the effects' variance is set to zero.

    Parameters
    ----------
    time_effects : bool, default=False
        Add one fixed intercept for each period.

    Attributes
    ----------
    coef_, intercept_, covariance_, period_effects_
        As for :class:`FixedEffects`.
    effect_variance_, noise_variance_ : float
        The variances of the group effect and of the rest of the error.

    Examples
    --------
    >>> from sktests import RandomEffects
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> model = RandomEffects().fit(wages.data, wages.target, wages.groups)
    >>> model.coef_.round(4)
    array([0.0032, 0.1316, 0.1035])
    """

    def _transformation(self, sample: Sample) -> tuple[Transformation, int]:
        panel, columns, outcome = sample.panel, sample.features, sample.outcome
        _require_repeated_rows(panel)
        within = _within_fit(columns, outcome, panel, self.time_effects)
        components = swamy_arora(within, Between.of(within, columns, outcome))
        self.effect_variance_, self.noise_variance_ = (
            components.effect,
            components.noise,
        )
        return Demeaning(panel, components.shares(panel)), panel.n_obs


class FirstDifference(_EffectsEstimator):
    """Least squares on changes from one period to the next, with no constant.

    Differences never bridge a gap in the calendar.

    Parameters
    ----------
    time_effects : bool, default=False
        Add one intercept for each period.

    Attributes
    ----------
    coef_, intercept_, covariance_, period_effects_
        As for :class:`FixedEffects`.

    Examples
    --------
    >>> from sktests import FirstDifference
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> model = FirstDifference()
    >>> model.fit(wages.data, wages.target, wages.groups, wages.time).coef_.round(4)
    array([0.0037, 0.0576, 0.0422])
    """

    _differenced = _solves_scores = _uses_lags = True

    def _transformation(self, sample: Sample) -> tuple[Transformation, int]:
        differencing = Differencing.checked(sample.panel)
        return differencing, len(differencing.rows)
