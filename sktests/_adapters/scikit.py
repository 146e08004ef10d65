"""Scores for scikit-learn's own linear models, at their unpenalised optimum.

A penalty gives groups non-zero mean scores, which looks like heterogeneity, and
solvers stop early on unscaled columns. So the user's estimator is fitted and kept
as configured, and the test works at an optimum that is found here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import linear_model as lm
from sklearn.base import is_classifier

from sktests import _overall as overall
from sktests._adapters.foreign import Rows
from sktests._adapters.learners import score_columns
from sktests._data.sample import Sample
from sktests._estimators.m.index_model import IndexObjective
from sktests._linalg import Array, ratio
from sktests._model.building import linear_model, noise_floor
from sktests._model.capabilities import Biased, RowScores
from sktests._model.protocol import Model
from sktests._solvers.design import Regressors, pooled_regressors
from sktests._solvers.least_squares import least_squares
from sktests._solvers.losses import Huber, Logit, Loss, Tweedie
from sktests._solvers.newton import dispersion
from sktests._solvers.transformations import Demeaning

_SQUARED = Tweedie(0, log_link=False)
FAR = (
    "The estimator's own coefficients are more than one standard error from it, "
    "because of the penalty or the solver's tolerance."
)


_NO_PENALTY = (
    "On a Dask DataFrame the model is fitted without its penalty, and estimator_ holds "
    "that optimum."
)


def _tweedie(estimator: Any) -> Tweedie:
    log_link = (
        estimator.power > 0 if estimator.link == "auto" else estimator.link == "log"
    )
    return Tweedie(estimator.power, log_link)


def _logit(estimator: Any) -> Loss:
    return Logit(tuple(map(str, estimator.classes_)))


# By exact class: a subclass may well minimise something else.
_LOSSES: dict[type, Callable[[Any], Loss]] = {
    lm.LinearRegression: lambda _: _SQUARED,
    lm.Ridge: lambda _: _SQUARED,
    lm.RidgeCV: lambda _: _SQUARED,
    lm.PoissonRegressor: lambda _: Tweedie(1, log_link=True),
    lm.GammaRegressor: lambda _: Tweedie(2, log_link=True),
    lm.TweedieRegressor: _tweedie,
    lm.HuberRegressor: lambda estimator: Huber(estimator.epsilon),
    lm.LogisticRegression: _logit,
    lm.LogisticRegressionCV: _logit,
}


def is_adapted(estimator: Any) -> bool:
    """Whether this module knows the estimator's loss."""
    return type(estimator) in _LOSSES


def is_least_squares(estimator: Any) -> bool:
    """Whether that loss is the sum of squares, apart from any penalty."""
    return type(estimator) in (lm.LinearRegression, lm.Ridge, lm.RidgeCV)


def runs_on_dask(estimator: Any) -> bool:
    """Whether a fit needs only sums: it chooses no penalty, and no scale."""
    choosers = lm.RidgeCV, lm.LogisticRegressionCV, lm.HuberRegressor
    return not (why_no_scores(estimator) or isinstance(estimator, choosers))


def why_no_scores(estimator: Any) -> str:
    """Why the estimator has no score function here, or an empty string."""
    if not is_adapted(estimator):
        return "has no score function"
    options = estimator.get_params()
    if options.get("positive"):
        return "constrains its coefficients (positive=True)"
    if _LOSSES[type(estimator)] is not _logit:
        return ""
    penalty, shares = options.get("penalty", "deprecated"), options.get("l1_ratios")
    if penalty == "deprecated":  # scikit-learn 1.8 and later
        shares = options.get("l1_ratio", shares)
        selects = not isinstance(shares, str) and bool(np.any(shares))
    else:
        selects = penalty in ("l1", "elasticnet")
    return (
        "selects columns by an L1 penalty"
        if selects and is_penalised(estimator)
        else ""
    )


def is_penalised(estimator: Any) -> bool:
    """Whether the estimator has an optimum even where the plain loss has none."""
    options = estimator.get_params()
    if _LOSSES[type(estimator)] is _logit:
        return options.get("penalty", "l2") is not None and options.get("C") != np.inf
    return bool(np.any(options.get("alpha", options.get("alphas", 0))))


def fit_with_scores(estimator: Any, sample: Sample) -> Model:
    """Fit the estimator in place, and return the model at the unpenalised optimum."""
    _refuse_other_scores(estimator, sample)
    # Ours come first, because they name the columns and count the rows.
    sample.require_numbers(in_y=not is_classifier(estimator))
    if is_classifier(estimator):
        sample.require_two_classes()
    is_whole = not overall.is_partitioned()
    (fit_as_configured if is_whole else _fit_to_stand_in)(estimator, sample)
    model, shortfall = optimum(estimator, sample)
    model = model.noted(*shortfall.regressors.report_dropped())
    if not is_whole:
        shortfall.move_to_optimum(estimator)
        return model.noted(_NO_PENALTY) if is_penalised(estimator) else model
    if shortfall.distance > 1:
        model = model.noted(f"The test is computed at the unpenalised optimum. {FAR}")
    return model


def fit_as_configured(estimator: Any, sample: Sample) -> None:
    """Fit in place; X is copied only if the estimator would not copy it."""
    is_safe = is_adapted(estimator) and getattr(estimator, "copy_X", False)
    Rows(sample).fit(estimator, sample.X if is_safe else None)


def _fit_to_stand_in(estimator: Any, sample: Sample) -> None:
    """Give a scikit-learn model its attributes, and let it check its options and y.

    Its solver cannot see all partitions. The caller then sets the coefficients.
    """
    if is_classifier(estimator):
        outcomes = sample.class_codes[0]
    else:
        outcomes = np.array([overall.min(sample.y), overall.max(sample.y)], dtype=float)
    width = len(sample.names)
    X = np.repeat(np.eye(width + 1, width), len(outcomes), axis=0)
    estimator.fit(
        pd.DataFrame(X, columns=sample.X.columns), np.tile(outcomes, width + 1)
    )


@dataclass(frozen=True)
class Shortfall:
    """The unpenalised optimum, and how far a fitted estimator is from it."""

    coefficients: Array  # as :func:`_coefficients` lays them out
    distance: float  # in squared standard errors
    regressors: Regressors

    def move_to_optimum(self, estimator: Any) -> None:
        """Move a fitted estimator to the optimum."""
        table = self.coefficients[
            : len(self.coefficients) - hasattr(estimator, "scale_")
        ]
        table = table.reshape(-1, len(self.regressors.names))
        if len(table) > 1:  # scikit-learn centres the classes' coefficients
            table = np.vstack([0 * table[0], table])
            table -= table.mean(axis=0)
        if estimator.fit_intercept:
            estimator.intercept_ = table[:, 0].reshape(np.shape(estimator.intercept_))[
                ()
            ]
        slopes = table[:, int(estimator.fit_intercept) :]
        estimator.coef_ = slopes.reshape(np.shape(estimator.coef_))


def optimum(estimator: Any, sample: Sample) -> tuple[Model, Shortfall]:
    """The model at the unpenalised optimum of a fitted estimator's loss."""
    panel, columns = sample.panel, sample.features
    y = sample.class_codes[1] if is_classifier(estimator) else sample.outcome
    loss, intercept = _LOSSES[type(estimator)](estimator), estimator.fit_intercept
    if loss == _SQUARED:
        fit = least_squares(columns, y, Demeaning(panel, 0.0), constant=intercept)
        regressors, model = fit.regressors, linear_model(fit, y)
        gap = regressors.loadings @ (fit.coefficients - _coefficients(estimator))
        excess = gap @ regressors.gram @ gap
        best = fit.coefficients
        unit = float(panel.mean(fit.residuals**2)) + noise_floor(y) ** 2
    else:
        regressors = pooled_regressors(columns, panel, intercept)
        objective = IndexObjective(loss, regressors, y, panel)
        theirs = objective.loadings @ _coefficients(estimator)
        theta, model = objective.fit(theirs)
        model = model.having(Biased()) if isinstance(loss, Huber) else model
        scores = model.require(RowScores).scores
        excess = 2 * (objective.loss(theirs) - objective.loss(theta))
        best = objective.transform @ theta
        unit = dispersion(overall.add(scores.outer()), scores.bread)
    return model, Shortfall(best, float(ratio(excess, unit)), regressors)


def is_linear(estimator: Any) -> bool:
    """Whether an adapted estimator predicts a linear function of its columns."""
    loss = _LOSSES[type(estimator)](estimator)
    return isinstance(loss, Huber) or (isinstance(loss, Tweedie) and not loss.log_link)


def frozen_regression(estimator: Any, sample: Sample) -> Model:
    """The model of a fitted regressor, exactly as it is."""
    loss, panel = _LOSSES[type(estimator)](estimator), sample.panel
    regressors = pooled_regressors(score_columns(sample), panel, intercept=True)
    location = sample.features.values @ np.ravel(estimator.coef_) + estimator.intercept_
    index = [panel.sort(location)]
    index += [np.full(panel.n_obs, estimator.scale_) for _ in loss.constants]
    return IndexObjective(loss, regressors, sample.outcome, panel).frozen(
        np.array(index)
    )


def _coefficients(estimator: Any) -> Array:
    """The fitted coefficients, index after index, each led by its intercept."""
    table = np.atleast_2d(estimator.coef_).astype(float)
    if estimator.fit_intercept:
        table = np.column_stack([np.ravel(estimator.intercept_), table])
    if len(table) > 1:  # one row a class; the first is the base
        table = table[1:] - table[0]
    return np.append(table, getattr(estimator, "scale_", []))


def _refuse_other_scores(estimator: Any, sample: Sample) -> None:
    options, name = estimator.get_params(), type(estimator).__name__
    if options.get("class_weight") is not None:
        raise ValueError(
            f"{name}(class_weight={options['class_weight']!r}) cannot be tested: the "
            "weights bias its probabilities, so its scores do not have mean zero even "
            "if the model is right. Test it with class_weight=None; or, for a test of "
            "its errors, wrap it in CrossFitted."
        )
    for option, value in ("multi_class", "ovr"), ("solver", "liblinear"):
        if options.get(option) == value and len(sample.class_codes[0]) > 2:
            raise ValueError(
                f"{name}({option}={value!r}) fits one class against the rest, which "
                f"is not the multinomial model. Leave {option} at its default."
            )
