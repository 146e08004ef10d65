"""Linear models with group effects and strictly exogenous regressors."""

from abc import abstractmethod
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sktests import _overall as overall
from sktests._data.frames import as_table, column_names, without
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_flags, counted
from sktests._estimators.pitfalls import report_lagged_outcome
from sktests._estimators.static.absorbed import Absorbed, drop_columns
from sktests._estimators.static.linear import (
    NO_EFFECTS,
    LinearEstimator,
    frozen_effects_model,
)
from sktests._model.building import linear_model
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import LinearFit, least_squares
from sktests._solvers.transformations import Demeaning, Differencing, Transformation
from sktests._solvers.variance_components import Between, swamy_arora
from sktests._warnings import warn


class _EffectsEstimator(LinearEstimator):
    """Least squares after a transformation that deals with the group effects."""

    _without_groups = NO_EFFECTS
    _differenced = False

    def __init__(self, *, time_effects: bool = False) -> None:
        self.time_effects = time_effects

    @abstractmethod
    def _transformation(self, sample: Sample) -> tuple[Transformation, int]:
        """The transformation and its rank."""

    def _dummies(self, sample: Sample) -> Dummies | None:
        return Dummies.of(sample.panel, self.time_effects)

    def _fit_alone(self, sample: Sample) -> None:
        if self.time_effects and not (
            sample.panel.timed or sample.panel.census.is_balanced
        ):
            warn(
                "The groups differ in size and no time was given, so the period "
                "effects belong to each group's first, second, ... row. Pass time."
            )
        super()._fit_alone(sample)

    def _estimate(self, sample: Sample) -> Model:
        check_flags(time_effects=self.time_effects)
        if not sample.has_groups:
            return self._fit_pooled(self._regressors_of(sample))
        dummies, sample = self._dummies(sample), self._regressors_of(sample)
        columns, outcome = sample.features, sample.outcome
        transformation, n_free_rows = self._transformation(sample)
        fit = least_squares(columns, outcome, transformation, dummies)
        model = linear_model(fit, outcome, True, self._differenced).noted(
            *fit.regressors.report_dropped("the effects or the other columns"),
            *report_lagged_outcome(columns, outcome, sample.panel),
        )
        self._record(fit, model, n_free_rows)
        return model

    def _frozen_model(self, sample: Sample) -> Model:
        panel, outcome = sample.panel, sample.outcome
        residuals = outcome - panel.sort(self._index(sample.X))
        dummies, columns = self._dummies(sample), self._regressors_of(sample).features
        model = frozen_effects_model(
            residuals, outcome, panel, dummies, self._differenced
        )
        within = least_squares(columns, outcome, Demeaning(panel, 1.0))
        return model.having(Linear(within.regressors))


def _require_repeated_rows(panel: Panel) -> None:
    if panel.census.longest == 1:
        raise InfeasibleTestError(
            f"Each of the {counted(panel.census.n_groups, 'group')} has one row, but "
            "group effects need groups of two or more. Check that groups holds the "
            "right labels."
        )


class FixedEffects(_EffectsEstimator):
    r"""The within estimator: least squares with one intercept for each group.

    The regressors must be strictly exogenous, but may be correlated with the group
    effects. Columns that the effects absorb are dropped with a warning.

    Parameters
    ----------
    time_effects : bool, default=False
        Add one intercept for each period; exact on unbalanced data too.
    absorb : list, default=()
        Further effects, of any number of levels: the names or positions of the columns
        of X that hold their labels. A tuple in the list is the interaction of its
        columns, as in ``absorb=["occupation", ("industry", "year")]``. Those columns
        are no regressors.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The slopes (zero for dropped columns) and the average effect.
    covariance_ : ndarray
        The slopes' clustered covariance, with Stata's small-sample factor. That
        counts the absorbed effects, unless their levels lie within clusters.
    group_effects_, period_effects_ : pandas.Series
        Deviations from ``intercept_``, by label; the latter with ``time_effects``.

    Notes
    -----
    For group i in period t, with bars for the group's means, it minimises

    .. math::

        \sum_{i, t} \big(y_{it} - \bar y_i - (x_{it} - \bar x_i)' \beta\big)^2.

    :doc:`/background/standard-errors` gives the covariances.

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

    def __init__(self, *, time_effects: bool = False, absorb: Any = ()) -> None:
        self.time_effects = time_effects
        self.absorb = absorb

    @property
    def _has_period_effects(self) -> bool:
        return bool(self.time_effects or Absorbed.read(self.absorb).effects)

    @property
    def _takes_labels_in_x(self) -> bool:
        return bool(Absorbed.read(self.absorb).effects)

    def _dummies(self, sample: Sample) -> Dummies | None:
        codes = Absorbed.read(self.absorb).codes(sample)
        return Dummies.of(sample.panel, self.time_effects, codes)

    def _regressors_of(self, sample: Sample) -> Sample:
        return Absorbed.read(self.absorb).regressors_of(sample)

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        X = without(as_table(X), self._named_columns)
        if X.shape[1] > self.n_features_in_:  # new rows may come without the labels
            X = drop_columns(X, Absorbed.read(self.absorb).positions(column_names(X)))
        return super()._checked(X)

    def _transformation(self, sample: Sample) -> tuple[Transformation, int]:
        panel = sample.panel
        _require_repeated_rows(panel)
        return Demeaning(panel, 1.0), panel.census.n_obs - panel.census.n_groups

    def _record(self, fit: LinearFit, model: Model, n_free_rows: int) -> None:
        super()._record(fit, model, n_free_rows)
        if model.removed.groups:
            panel = model.panel
            effects = panel.total(panel.weighted(fit.residuals)) / panel.masses
            self.group_effects_ = pd.Series(effects, panel.group_labels)


class RandomEffects(_EffectsEstimator):
    r"""Feasible GLS for group effects that are uncorrelated with the regressors.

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

    Notes
    -----
    It is least squares after subtracting the share

    .. math::

        \theta_i = 1 - \sqrt{\sigma^2 / (\sigma^2 + n_i \sigma_a^2)}

    of group i's means from y and X. The group has :math:`n_i` rows; :math:`\sigma_a^2`
    is ``effect_variance_`` and :math:`\sigma^2` is ``noise_variance_``.

    References
    ----------
    Swamy, P. A. V. B. and Arora, S. S. (1972). The exact finite sample properties of
    the estimators of coefficients in the error components regression models.
    Econometrica 40, 261-275. :doi:`10.2307/1909405`

    Baltagi, B. H. and Chang, Y.-J. (1994). Incomplete panels: A comparative study of
    alternative estimators for the unbalanced one-way error component regression model.
    Journal of Econometrics 62, 67-89. :doi:`10.1016/0304-4076(94)90017-5`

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
        within = least_squares(
            columns, outcome, Demeaning(panel, 1.0), self._dummies(sample)
        )
        components = swamy_arora(within, Between.of(within, columns, outcome))
        self.effect_variance_ = components.effect
        self.noise_variance_ = components.noise
        return Demeaning(panel, components.shares(panel)), panel.census.n_obs


class FirstDifference(_EffectsEstimator):
    r"""Least squares on changes from one period to the next, with no constant.

    Differences never bridge a gap in the calendar.

    Parameters
    ----------
    time_effects : bool, default=False
        Add one intercept for each period.

    Attributes
    ----------
    coef_, intercept_, covariance_, period_effects_
        As for :class:`FixedEffects`.

    Notes
    -----
    With :math:`\Delta` the change from a group's previous period, it minimises
    :math:`\sum (\Delta y_{it} - \Delta x_{it}' \beta)^2`.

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
        return differencing, overall.add(len(differencing.rows))
