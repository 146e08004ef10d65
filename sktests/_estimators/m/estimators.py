"""Probit, and the M-estimator of a user's own objective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sktests._data.sample import Sample
from sktests._data.tables import targets
from sktests._estimators.coefficients import CoefficientEstimator
from sktests._estimators.m.index_model import IndexObjective
from sktests._estimators.m.user_objective import UserObjective
from sktests._estimators.pitfalls import thin_coefficients
from sktests._linalg import Array
from sktests._model.building import unfitted_model
from sktests._model.capabilities import Refittable, RowScores
from sktests._model.coefficients import Coefficients
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Residuals
from sktests._solvers.design import INTERCEPT, Design, pooled_regressors, report_dropped
from sktests._solvers.losses import ProbitLoss
from sktests._solvers.newton import NoOptimumError, minimise
from sktests._solvers.scores import DenseScores
from sktests._solvers.transformations import Demeaning
from sktests._warnings import warn


class _NewtonEstimator(CoefficientEstimator):
    """An estimator found by iteration, which may have no optimum."""

    def _fit_alone(self, sample: Sample) -> None:
        try:
            self._fit_sample(sample)
        except NoOptimumError as error:  # the last iterate can still predict
            warn(str(error), ConvergenceWarning)


def m_coefficients(table: Coefficients, model: Model) -> Coefficients:
    """Complete an M-estimator's table with its clustered covariance."""
    table = table.with_scores(model)
    if table.reason or model.design.width != table.transform.shape[1]:
        return table
    slopes = np.array(table.names) != INTERCEPT
    doubts = thin_coefficients(
        np.array(table.names)[slopes].tolist(),
        model.design.dense,
        table.transform[slopes],
        Demeaning(model.panel, 0.0),
    )
    return replace(table, doubts=doubts)


class Probit(ClassifierMixin, _NewtonEstimator):
    r"""Probit regression by unpenalised maximum likelihood.

    With separation there is no maximum: ``fit`` warns, and tests refuse the model.

    Attributes
    ----------
    classes_ : ndarray
        The two labels; the model is for the probability of the second.
    coef_, intercept_ : ndarray of shape (n_features,), float
    covariance_ : ndarray
        The slopes' covariance, clustered by group. It needs ``groups``; pass
        ``numpy.arange(len(y))`` if the rows are independent.

    Notes
    -----
    The probability of the second class is :math:`\Phi(\alpha + x' \beta)`, where
    :math:`\Phi` is the normal distribution function.

    Examples
    --------
    >>> from sktests import Probit
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> model = Probit().fit(men[["married", "educ"]], men["union"], men["nr"])
    >>> model.summary()[["coef", "std_error"]].round(3)
                coef  std_error
    intercept -0.677      0.257
    married    0.115      0.075
    educ      -0.006      0.022
    """

    _solves_scores = _runs_on_dask = True

    def decision_function(self, X: Any) -> Array:
        """The linear index."""
        return self._index(X)

    def predict_proba(self, X: Any) -> Array:
        """The probabilities of the two classes."""
        return special.ndtr(np.outer(self._index(X), [-1.0, 1.0]))

    def predict(self, X: Any) -> Array:
        """The likelier class."""
        is_second = self._index(X) > 0
        return self.classes_[is_second.astype(int)]

    def _objective(self, sample: Sample) -> IndexObjective:
        panel = sample.panel
        regressors = pooled_regressors(sample.features, panel, intercept=True)
        y = panel.sort(targets(sample.y, self.classes_)[:, 1])
        return IndexObjective(ProbitLoss(), regressors, y, panel)

    def _estimate(self, sample: Sample) -> Model:
        self.classes_ = sample.class_codes[0]
        if len(self.classes_) > 2:
            raise ValueError(
                f"Only binary classification is supported, but y has "
                f"{len(self.classes_)} classes. Use LogisticRegression."
            )
        sample.require_two_classes()
        objective = self._objective(sample)
        regressors = objective.regressors
        notes = regressors.report_dropped()

        def keep(theta: Array, reason: str = "") -> Coefficients:
            values = regressors.transform @ theta
            self.intercept_, self.coef_ = float(values[0]), values[1:]
            return replace(objective.coefficients(theta), reason=reason)

        try:
            theta, model = objective.fit()
        except NoOptimumError as error:
            self._coefficients = keep(error.theta, str(error))
            raise
        self._coefficients = m_coefficients(keep(theta), model)
        return model.noted(*notes)

    def _frozen_model(self, sample: Sample) -> Model:
        index = sample.panel.sort(self._index(sample.X))
        return self._objective(sample).frozen(index[None])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class MEstimator(RegressorMixin, _NewtonEstimator):
    r"""Minimise the sum of a loss of your own, so that it can be tested.

    The loss must be twice differentiable and each row's must depend on that row
    alone. Missing derivatives are taken numerically, in steps that adapt to the
    columns' scales. If the loss sees X only through ``X @ slopes``, with or without
    an intercept just before or after the slopes, the parameters take the columns'
    names and ``predict`` gives that index. Tests of residuals then use the
    intercept's score as the residual.

    Parameters
    ----------
    objective : callable
        ``objective(theta, X, y)`` returns one loss for each row. X and y are
        float64 arrays in input order; no constant is added.
    gradient, hessian : callable, optional
        With the same arguments, each row's gradient ``(n_rows, n_parameters)`` and
        Hessian ``(n_rows, n_parameters, n_parameters)``.
    start : array, optional
        The first guess. By default zeros: one for each column of X, or one more if
        the objective needs it.

    Attributes
    ----------
    theta_ : ndarray
        All the parameters.
    coef_, intercept_ : ndarray, float
        The slopes and the intercept; without a linear index, ``theta_`` and 0.
    covariance_ : ndarray
        The covariance of ``coef_``, clustered by group. It needs ``groups``.

    Notes
    -----
    With H the Hessian of the summed loss, and :math:`s_c` its gradient over each of C
    clusters, the covariance is

    .. math::

        \frac{C}{C - 1} H^{-1} \Big(\sum_c s_c s_c'\Big) H^{-1}.

    References
    ----------
    Huber, P. J. (1967). The behavior of maximum likelihood estimates under nonstandard
    conditions. Proceedings of the Fifth Berkeley Symposium on Mathematical Statistics
    and Probability 1, 221-233. University of California Press.

    Examples
    --------
    >>> import numpy as np
    >>> from sktests import MEstimator
    >>> from sktests.datasets import load_wage_panel
    >>> def log_cosh(theta, X, y):
    ...     return np.log(np.cosh(y - theta[0] - X @ theta[1:]))
    >>> wages = load_wage_panel()
    >>> model = MEstimator(log_cosh).fit(wages.data, wages.target, wages.groups)
    >>> list(model.summary().index)
    ['intercept', 'expersq', 'married', 'union']
    """

    def __init__(
        self,
        objective: Callable[[Array, Array, Array], Array],
        gradient: Callable[[Array, Array, Array], Array] | None = None,
        hessian: Callable[[Array, Array, Array], Array] | None = None,
        start: Any = None,
    ) -> None:
        self.objective = objective
        self.gradient = gradient
        self.hessian = hessian
        self.start = start

    def predict(self, X: Any) -> Array:
        """The linear index ``intercept_ + X @ coef_``."""
        check_is_fitted(self)
        if self._coefficients.reported is None:
            raise ValueError(
                "The objective is not a function of a linear index in X, so what to "
                "predict is unknown. Compute predictions from theta_."
            )
        return self._index(X)

    def _objective(self, sample: Sample, start: Any) -> UserObjective:
        functions = (self.objective, self.gradient, self.hessian)
        return UserObjective.checked(*functions, sample=sample, start=start)

    def _estimate(self, sample: Sample) -> Model:
        objective = self._objective(sample, self.start)
        names, slopes = objective.names, objective.slopes

        def keep(theta: Array, reason: str = "") -> Coefficients:
            self.theta_ = theta
            self.coef_ = theta if slopes is None else theta[slopes]
            has_intercept = INTERCEPT in names
            self.intercept_ = (
                float(theta[names.index(INTERCEPT)]) if has_intercept else 0.0
            )
            kept, transform = np.ones(len(theta), dtype=bool), np.eye(len(theta))
            return Coefficients(names, theta, kept, transform, slopes, reason=reason)

        try:
            theta, scores, directions = minimise(objective, objective.start)
        except NoOptimumError as error:
            self._coefficients = keep(error.theta, str(error))
            raise
        assert isinstance(scores, DenseScores)
        model = _model_of(scores, objective.constant_term)
        kept = np.count_nonzero(directions, axis=1) > 0
        table = replace(keep(theta), kept=kept, transform=directions)
        self._coefficients = m_coefficients(table, model)
        return model.noted(*report_dropped(names, table.kept))

    def _frozen_model(self, sample: Sample) -> Model:
        objective = self._objective(sample, self.theta_)
        with np.errstate(all="ignore"):
            scores, _ = objective.linearise(self.theta_)
        return _model_of(replace(scores, row_hessians=None), objective.constant_term)


def _model_of(scores: DenseScores, constant_term: int | None) -> Model:
    """The model whose residual is the score of the constant term, if there is one."""
    panel = scores.panel
    if constant_term is None:
        return unfitted_model(None, panel).lacking(Refittable).having(RowScores(scores))
    loading = scores.loadings[:, constant_term]
    weights = panel.weighted(np.ones(panel.n_obs))  # which the scores hold
    residuals = Residuals(loading @ scores.values / weights, floor=0.0)
    if scores.row_hessians is None:
        return unfitted_model(residuals, panel).having(RowScores(scores))
    design = Design(panel, (np.tensordot(loading, scores.row_hessians, 1) / weights).T)
    model = Model(residuals, design, KnownInfluence(scores.influence()))
    return model.having(RowScores(scores))
