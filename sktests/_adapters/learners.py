"""The errors of any learner: predictions that did not see the rows they judge."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from sktests._adapters.foreign import Rows
from sktests._adapters.pipelines import last_step, unwrapped
from sktests._adapters.unread import may_drop_columns, unread_columns
from sktests._data.frames import private_copy
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import Columns, as_numbers, no_columns, targets
from sktests._estimators.base import SampleEstimator
from sktests._limits import max_cells
from sktests._linalg import Array, ratio
from sktests._model.building import known_errors, noise_floor
from sktests._model.capabilities import Biased, Linear, Predictions, RowScores
from sktests._model.protocol import Model
from sktests._solvers.design import pooled_regressors
from sktests._solvers.scores import IndexScores

_MOST_SCORE_COLUMNS = 500


def require_learner(estimator: Any) -> None:
    """Refuse anything but a regressor or a probabilistic classifier."""
    name = type(estimator).__name__
    # A stack learns only in fit what its final estimator can do.
    is_stack = getattr(last_step(estimator), "final_estimator", False) is None
    can_predict = is_stack or hasattr(estimator, "predict")
    can_predict = can_predict and not isinstance(estimator, type)
    kind = get_tags(estimator).estimator_type if can_predict else "other"
    if kind not in ("regressor", "classifier", None):
        raise ValueError(
            "estimator must be a regressor or a classifier (an instance, or a Pipeline "
            f"that ends in one), but is {estimator!r}."
        )
    if is_classifier(estimator) and not (
        is_stack or hasattr(estimator, "predict_proba")
    ):
        raise ValueError(
            f"{name} has no predict_proba, so it has no residuals. Wrap it in "
            "CalibratedClassifierCV."
        )


def predictions(estimator: Any, X: Any, classes: Array | None) -> Array:
    """Predicted values in one column, or probabilities in one for each class.

    ``X`` is a table, or :class:`Rows`, whose labels then reach the steps that ask.
    """
    method = "predict" if classes is None else "predict_proba"
    if isinstance(X, Rows):
        predicted = X.call(estimator, method)
    else:
        predicted = getattr(estimator, method)(private_copy(X))
    if classes is None:
        return np.asarray(predicted, dtype=float).reshape(-1, 1)
    shares = np.zeros((len(predicted), len(classes)))
    shares[:, np.searchsorted(classes, estimator.classes_)] = predicted
    return shares


def score_columns(sample: Sample) -> Columns:
    """The columns that multiply a learner's residual to give its score."""
    n_obs, width = len(sample.y), len(sample.names)
    is_too_big = sparse.issparse(sample.X) and n_obs * width > max_cells(n_obs)
    if is_too_big or not 0 < width <= _MOST_SCORE_COLUMNS:
        return no_columns(len(sample.y))
    columns = sample.numeric_columns
    return columns.select(np.array([n not in sample.unread for n in columns.names]))


def as_read_by(fitted: Any, sample: Sample) -> Sample:
    """The sample, marked with the columns that a fitted learner drops."""
    if not may_drop_columns(fitted):
        return sample
    unread = unread_columns(fitted, sample, score_columns(sample))
    return replace(sample, unread=sample.unread | unread) if unread else sample


def data_fingerprint(sample: Sample) -> Array:
    """A number for each row that depends on its data but not on their units."""
    y = sample.outcome if sample.y.dtype.kind in "biuf" else sample.class_codes[1]
    table = np.column_stack([y, sample.panel.sort(score_columns(sample).values)])
    table = ratio(table - table.min(axis=0), np.ptp(table, axis=0))
    return (table * np.sqrt(np.arange(table.shape[1]) + 2.0)).sum(axis=1)


def learner_model(
    fitted: Any,
    sample: Sample,
    panel: Panel,
    predicted: Array,
    folds: Array | None = None,
) -> Model:
    """The model of predictions given in input order, on the rows of ``panel``.

    ``folds`` says which of several models, all like ``fitted``, judged each group.
    """
    classes = fitted.classes_ if is_classifier(fitted) else None
    wanted = panel.sort(targets(sample.y, classes))
    residuals = wanted - panel.sort(predicted)
    as_numbers(residuals.sum(axis=1), "The model's prediction")
    residuals = np.ascontiguousarray(residuals.T[classes is not None :])
    regressors = pooled_regressors(score_columns(sample), panel, intercept=True)
    model = known_errors(residuals[0], regressors, panel, noise_floor(wanted[:, -1]))
    alike = slice(None) if folds is None else panel.expand(folds == folds[0])
    is_linear = classes is None and _is_linear(
        fitted, regressors.values[alike], panel.sort(predicted)[alike, 0]
    )
    are_few = folds is not None and np.unique(folds, return_counts=True)[1].mean() >= 4
    values = panel.sort(predicted).T[classes is not None :]
    model = model.having(Biased(folds if are_few else None), Predictions(values))
    if not is_linear:
        model = model.lacking(Linear, Linear.refusal(model_name(fitted)))
    if len(sample.names) - len(sample.unread) > 1 and len(regressors.names) == 1:
        model = model.noted(
            "X has no numeric columns, or too many, so the score is the residual alone."
        )
    if classes is None or len(classes) == 2:
        return model
    names = [f"{name} [{label}]" for label in classes[1:] for name in regressors.names]
    loadings = block_diag(*[regressors.loadings] * len(residuals))
    tables = [regressors.values] * len(residuals)
    scores = IndexScores(
        panel, names, loadings, tables, panel.weighted(residuals), None
    )
    return replace(model, residuals=None).having(RowScores(scores))


def model_name(fitted: Any) -> str:
    """The class of the model inside any pipelines, searches and folds."""
    final = unwrapped(fitted)[1]
    if isinstance(final, SampleEstimator) and hasattr(final, "estimators_"):
        return model_name(final.estimators_[0])
    return type(final).__name__


def _is_linear(fitted: Any, columns: Array, predicted: Array) -> bool:
    """Whether one model's predictions are a linear function of the columns."""
    if len(columns) < columns.shape[1] + 10:  # too few rows to tell
        is_folds = isinstance(fitted, SampleEstimator) and hasattr(
            fitted, "estimators_"
        )
        steps, final = unwrapped(fitted.estimators_[0] if is_folds else fitted)
        return hasattr(final, "coef_") and not steps
    some = slice(None, None, len(columns) // (2_000 + 4 * columns.shape[1]) + 1)
    columns, predicted = columns[some], predicted[some]
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    left = predicted - columns @ np.linalg.lstsq(columns, predicted, rcond=None)[0]
    return bool(left.std() <= 1e-5 * predicted.std() + 1e-7 * abs(predicted.mean()))
