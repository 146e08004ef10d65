"""From anything that ``estimator=`` accepts to a model.

Only this module and ``scikit.py`` ask what class an estimator is.
"""

import warnings
from dataclasses import dataclass, replace
from pickle import PicklingError
from typing import Any

import joblib
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from sktests._errors import InfeasibleTestError, listing
from sktests._models import scikit
from sktests._models.base import SampleEstimator, warn_of_unused_instruments
from sktests._models.cross_fitted import CrossFitted
from sktests._models.design import pooled_regressors
from sktests._models.learners import learner_model, predictions, require_learner
from sktests._models.model import Model, known_errors, noise_floor
from sktests._models.newton import NoOptimumError
from sktests._panel.sample import Sample


@dataclass(frozen=True)
class Fit:
    """A fitted estimator, the data as its last step saw them, and its model."""

    estimator: Any
    sample: Sample
    model: Model | str  # the reason, if there is no model

    def require_model(self) -> Model:
        if isinstance(self.model, str):
            raise InfeasibleTestError(self.model)
        return self.model

    def noted(self, *notes: str) -> "Fit":
        model = self.model
        return (
            self if isinstance(model, str) else replace(self, model=model.noted(*notes))
        )


def fit_model(estimator: Any, sample: Sample) -> Fit:
    """Fit a clone. Data that admit no model give a reason, not an exception."""
    if sample.X is None:
        regressors = pooled_regressors(sample.features, sample.panel, intercept=True)
        errors = sample.outcome.copy()
        model = known_errors(errors, regressors, sample.panel, noise_floor(errors))
        return Fit(None, sample, model)
    require_learner(estimator)
    if not sample.names and not isinstance(estimator, SampleEstimator):
        raise ValueError(
            "X has no columns, which only this library's estimators accept. Use one of "
            "them, or the test's default."
        )
    warn_of_unused_instruments(last_step(estimator), sample)
    return _fit(clone(estimator), sample)


def fit_plainly(estimator: Any, sample: Sample) -> tuple[Any, int]:
    """Fit a clone as its own ``fit`` would; also count the coefficients identified.

    The count is 0 for learners and penalised models, which always give an answer.
    """
    if not isinstance(last_step(estimator), SampleEstimator):
        fitted = clone(estimator).fit(sample.X, sample.y)
        if scikit.why_no_scores(last := last_step(fitted)) or scikit.is_penalised(last):
            return fitted, 0
        columns = last_step_sample(fitted, sample).features
        return fitted, int(
            pooled_regressors(columns, sample.panel, last.fit_intercept).kept.sum()
        )
    fit = _fit(clone(estimator), sample)
    fit.require_model()
    table = getattr(last_step(fit.estimator), "_coefficients", None)
    return fit.estimator, 0 if table is None else int(table.kept.sum())


def last_step_sample(fitted: Any, sample: Sample) -> Sample:
    """The sample as a fitted pipeline's last step sees it."""
    if not isinstance(fitted, Pipeline):
        return sample
    if len(fitted) > 1:
        X = fitted[:-1].transform(sample.X)
        sample = sample.with_features(X, _names_out(fitted[:-1], sample, X))
    return last_step_sample(fitted[-1], sample)


def coefficient_model(estimator: Any, sample: Sample) -> Model | None:
    """The model, if its scores can stand in for refitting the estimator."""
    is_plain = not scikit.why_no_scores(estimator) and not scikit.is_penalised(
        estimator
    )
    is_plain = is_plain and not estimator.get_params().get("class_weight")
    if not (is_plain or getattr(estimator, "_solves_scores", False)):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller's own fit has warned
        model = _fit(clone(estimator), sample).model
    return None if isinstance(model, str) else model


class SharedFits:
    """:func:`fit_model` for one sample, fitting equal estimators once."""

    def __init__(self) -> None:
        self._fits: dict[Any, tuple[Any, Fit]] = {}

    def __call__(self, estimator: Any, sample: Sample) -> Fit:
        try:
            key: Any = joblib.hash(estimator)
        except (PicklingError, AttributeError, TypeError):  # it holds a lambda, say
            key = id(estimator)
        if key not in self._fits:  # keeping the estimator keeps its id unique
            self._fits[key] = estimator, fit_model(estimator, sample)
        return self._fits[key][1]


def accepts_missing(estimator: Any) -> bool:
    """Whether the estimator says that X may hold NaN."""
    return (
        hasattr(estimator, "__sklearn_tags__")
        and get_tags(estimator).input_tags.allow_nan
    )


def takes_any_table(estimator: Any) -> bool:
    """Whether it is left to the estimator to say what X may hold."""
    is_ours = isinstance(estimator, SampleEstimator) and not isinstance(
        estimator, CrossFitted
    )
    return not (estimator is None or is_ours or scikit.is_adapted(estimator))


def _fit(estimator: Any, sample: Sample) -> Fit:
    """Fit ``estimator`` in place."""
    if isinstance(estimator, FrozenEstimator):
        return replace(_frozen(estimator.estimator, sample), estimator=estimator)
    last = last_step(estimator)
    has_model = isinstance(last, SampleEstimator) or ends_frozen(estimator)
    if not has_model and (why := scikit.why_no_scores(last)):
        return _cross_fit(estimator, sample, why)
    seen, notes = sample, []
    final = estimator
    while isinstance(final, Pipeline):
        if len(final) > 1:
            front = final[:-1]
            X = front.fit_transform(seen.X, seen.y)
            final.steps[:-1] = front.steps  # with `memory`, fitting replaces the steps
            seen = seen.with_features(X, _names_out(front, seen, X))
            notes += _supervision_notes(front)
        final = final[-1]
    try:
        if isinstance(final, FrozenEstimator):
            return replace(_frozen(final.estimator, seen), estimator=estimator)
        if isinstance(final, SampleEstimator):
            model = final._fit_sample(seen)
        elif seen.X.shape[1] >= len(seen.y):
            return _cross_fit(estimator, sample, "has as many columns as rows, or more")
        else:
            model = scikit.fit_with_scores(final, seen)
    except NoOptimumError as error:
        is_rescued = scikit.is_adapted(last) and scikit.is_penalised(last)
        if error.is_partial_separation and is_rescued:
            why = "has no unpenalised optimum here (separation in some rows)"
            return _cross_fit(estimator, sample, why)
        return Fit(estimator, seen, str(error))
    except InfeasibleTestError as error:
        return Fit(estimator, seen, str(error))
    return Fit(estimator, seen, model.noted(*notes))


def _cross_fit(estimator: Any, sample: Sample, why: str) -> Fit:
    name = type(last_step(estimator)).__name__
    note = f"{name} {why}, so it was wrapped in CrossFitted."
    return _fit(CrossFitted(clone(estimator)), sample).noted(note)


def _frozen(estimator: Any, sample: Sample) -> Fit:
    """The model of a fitted estimator on new rows: no refit and no correction."""
    if isinstance(estimator, FrozenEstimator):
        return _frozen(estimator.estimator, sample)
    if hasattr(estimator, "best_estimator_"):  # a search
        return _frozen(estimator.best_estimator_, sample)
    last = last_step(estimator)
    is_linear = isinstance(last, SampleEstimator) or scikit.is_adapted(last)
    if isinstance(estimator, Pipeline) and is_linear:
        return _frozen(last, last_step_sample(estimator, sample))
    try:
        if isinstance(estimator, SampleEstimator):
            model = estimator._frozen_model(sample)
        else:
            classes = estimator.classes_ if is_classifier(estimator) else None
            predicted = predictions(estimator, sample.X, classes)
            model = learner_model(sample, sample.panel, predicted, classes)
            if is_linear and classes is None and model.regressors is not None:
                model = scikit.frozen_regression(estimator, sample, model.regressors)
    except InfeasibleTestError as error:
        return Fit(estimator, sample, str(error))
    note = (
        "The model is frozen: the p-value is valid only on rows it was not fitted to."
    )
    return Fit(estimator, sample, model.noted(note))


def last_step(estimator: Any, unfreeze: bool = True) -> Any:
    """The estimator that makes the predictions."""
    if isinstance(estimator, Pipeline):
        return last_step(estimator[-1], unfreeze)
    if isinstance(estimator, FrozenEstimator) and unfreeze:
        return last_step(estimator.estimator)
    return estimator


def ends_frozen(estimator: Any) -> bool:
    """Whether fitting leaves the last step as it is."""
    return isinstance(last_step(estimator, unfreeze=False), FrozenEstimator)


def _names_out(front: Any, sample: Sample, X: Any) -> list[str] | None:
    """The names of a pipeline's output columns, if its steps can tell."""
    if hasattr(X, "columns"):
        return None
    try:
        names = [str(name) for name in front.get_feature_names_out(sample.names)]
    except (AttributeError, ValueError):
        return None
    return names if len(names) == X.shape[1] else None


def _supervision_notes(front: Any) -> list[str]:
    supervised = [
        name
        for name, step in front.steps
        if hasattr(step, "__sklearn_tags__")
        and get_tags(step).target_tags.required
        and not hasattr(step, "test")
    ]
    if not supervised:
        return []
    return [
        f"The steps {listing(supervised)} were fitted to y, and the p-value does not "
        "allow for that. Wrap the whole pipeline in CrossFitted."
    ]
