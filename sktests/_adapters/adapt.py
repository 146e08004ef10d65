"""From anything that ``estimator=`` accepts to a model.

Only this module and ``scikit.py`` ask what class an estimator is.
"""

from dataclasses import dataclass, replace
from pickle import PicklingError
from typing import Any

import joblib
import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from sktests import _overall as overall
from sktests._adapters import scikit
from sktests._adapters.cross_fitted import CrossFitted
from sktests._adapters.foreign import Rows
from sktests._adapters.learners import (
    as_read_by,
    learner_model,
    predictions,
    require_learner,
)
from sktests._adapters.pipelines import (
    ends_frozen,
    fit_front,
    last_step,
    last_step_sample,
    unwrapped,
)
from sktests._data.frames import without
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, listing
from sktests._estimators.base import SampleEstimator, warn_of_unused_instruments
from sktests._estimators.coefficients import CoefficientEstimator
from sktests._estimators.static.linear import LinearEstimator
from sktests._model.building import known_errors, noise_floor
from sktests._model.capabilities import Biased, Linear, Slopes
from sktests._model.protocol import Model
from sktests._partitions.arguments import not_on_dask
from sktests._partitions.passes import Remote
from sktests._solvers.design import pooled_regressors
from sktests._solvers.newton import NoOptimumError, RunawayError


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
    if isinstance(estimator, FrozenEstimator):
        sample = _as_fitted(estimator.estimator, sample)
    try:
        fit = fit_in_place(clone(estimator), sample)
    except (KeyError, ValueError) as error:
        said = f"{error} {error.__cause__!r}", repr(estimator.get_params())
        if lost := [n for n in sample.named_columns if all(repr(n) in s for s in said)]:
            raise ValueError(
                f"{str(error).rstrip('.')}. Note that {listing(lost)} was given by "
                "name, which takes it out of X. If the estimator needs it, pass the "
                f"values instead, as in X[{lost[0]!r}]."
            ) from error
        raise
    if isinstance(fit.model, str) or not (name := _not_linear(fit.estimator)):
        return fit
    return replace(fit, model=fit.model.lacking(Linear, Linear.refusal(name)))


class SharedFits:
    """:func:`fit_model` for one sample, fitting equal estimators once."""

    def __init__(self) -> None:
        self._fits: dict[Any, tuple[Any, Fit]] = {}

    def __call__(self, estimator: Any, sample: Sample) -> Fit:
        try:
            key: Any = joblib.hash(estimator)
        except (PicklingError, AttributeError, TypeError):  # it holds a lambda, say
            key = id(estimator)
        key = key, id(sample.panel.calendar)
        if key not in self._fits:  # keeping the estimator keeps its id unique
            self._fits[key] = estimator, fit_model(estimator, sample)
        return self._fits[key][1]


def learner_to_refit(estimator: Any, sample: Sample) -> Any:
    """The estimator, for a test that makes its own folds."""
    if sample.X is None or isinstance(estimator, FrozenEstimator):
        raise InfeasibleTestError(
            "The test refits the model in each fold, so it needs X and an estimator "
            "that is not frozen."
        )
    learner = estimator.estimator if isinstance(estimator, CrossFitted) else estimator
    if isinstance(learner, type) or not is_classifier(learner):
        require_learner(learner)
    return learner


def require_partitionable(estimator: Any) -> None:
    """Refuse an estimator that cannot be fitted partition by partition."""
    if isinstance(estimator, SampleEstimator):
        return estimator._require_partitionable()
    require_learner(estimator)
    if not scikit.runs_on_dask(estimator):
        remedy = (
            "Use one of this library's static estimators, or LinearRegression(), "
            "LogisticRegression() or PoissonRegressor(); transform the columns with "
            "Dask."
        )
        raise not_on_dask(" ".join(repr(estimator).split()), remedy)


def let_go(estimator: Any) -> None:
    """Make a model that was fitted to a partition small."""
    if isinstance(estimator, SampleEstimator):
        estimator._let_go()


def attach(estimator: Any, remote: Remote, given: dict[str, Any]) -> None:
    """Tell it where its rows are."""
    if isinstance(estimator, SampleEstimator):
        estimator._attach(remote, given)


def has_period_effects(estimator: Any) -> bool:
    """Whether the estimator will fit an effect for each period."""
    final = last_step(estimator)
    return isinstance(final, SampleEstimator) and final._has_period_effects


def accepts_missing(estimator: Any) -> bool:
    """Whether the estimator says that X may hold NaN."""
    return (
        hasattr(estimator, "__sklearn_tags__")
        and get_tags(estimator).input_tags.allow_nan
    )


def takes_any_table(estimator: Any) -> bool:
    """Whether it is left to the estimator to say what X may hold."""
    is_ours = isinstance(estimator, SampleEstimator) and not (
        isinstance(estimator, CrossFitted) or estimator._takes_labels_in_x
    )
    return not (estimator is None or is_ours or scikit.is_adapted(estimator))


def fit_in_place(estimator: Any, sample: Sample) -> Fit:
    """Fit ``estimator`` in place."""
    if isinstance(estimator, FrozenEstimator):
        return replace(_frozen(estimator.estimator, sample), estimator=estimator)
    last = last_step(estimator)
    has_model = isinstance(last, SampleEstimator) or ends_frozen(estimator)
    if not has_model and (why := scikit.why_no_scores(last)):
        return _cross_fit(estimator, sample, why)
    seen, notes = fit_front(estimator, sample)
    final = last_step(estimator, unfreeze=False)
    try:
        if isinstance(final, FrozenEstimator):
            return replace(_frozen(final.estimator, seen), estimator=estimator)
        if isinstance(final, SampleEstimator):
            model = final._fit_sample(seen)
            seen = final._as_read(seen)
        elif seen.X.shape[1] >= seen.panel.census.n_obs:
            return _cross_fit(estimator, sample, "has as many columns as rows, or more")
        else:
            model = scikit.fit_with_scores(final, seen)
    except NoOptimumError as error:
        is_rescued = scikit.is_adapted(last) and scikit.is_penalised(last)
        if isinstance(error, RunawayError) and is_rescued:
            why = "has no unpenalised optimum here (separation in some rows)"
            return _cross_fit(estimator, sample, why)
        return Fit(estimator, seen, str(error))
    except InfeasibleTestError as error:
        return Fit(estimator, seen, str(error))
    return Fit(estimator, seen, model.noted(*notes))


def _cross_fit(estimator: Any, sample: Sample, why: str) -> Fit:
    name = type(last_step(estimator)).__name__
    if overall.is_partitioned():
        raise not_on_dask(f"{name} {why}, so it needs CrossFitted, which")
    note = f"{name} {why}, so it was wrapped in CrossFitted."
    return fit_in_place(CrossFitted(clone(estimator)), sample).noted(note)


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
            model, sample = estimator._frozen_model(sample), estimator._as_read(sample)
        elif is_linear and not is_classifier(estimator):
            # Predicting one row checks the columns.
            predictions(estimator, Rows(sample, np.arange(1)), None)
            model = scikit.frozen_regression(estimator, sample)
        else:
            sample = as_read_by(estimator, sample)
            classes = estimator.classes_ if is_classifier(estimator) else None
            predicted = predictions(estimator, Rows(sample), classes)
            model = learner_model(estimator, sample, sample.panel, predicted)
    except InfeasibleTestError as error:
        return Fit(estimator, sample, str(error))
    if is_linear and np.size(getattr(estimator, "coef_", ())) == len(sample.names):
        slopes = np.ravel(getattr(estimator, "coef_", ()))
        model = model.having(
            Slopes(slopes, np.zeros((len(slopes), model.design.width)))
        )
    note = (
        "The model is frozen: the p-value is valid only on rows it was not fitted to."
    )
    return Fit(estimator, sample, model.noted(note).having(Biased()))


def _as_fitted(frozen: Any, sample: Sample) -> Sample:
    """Give a fitted model back the named columns that it was fitted with."""
    named = sample.named_columns
    if not named or getattr(frozen, "n_features_in_", 0) == sample.given_X.shape[1]:
        named = ()
    elif hasattr(frozen, "feature_names_in_"):
        named = tuple(name for name in named if name not in frozen.feature_names_in_)
    elif getattr(frozen, "n_features_in_", None) != len(sample.names):
        named = ()
    if named == sample.named_columns:
        return sample
    return sample.with_features(without(sample.given_X, named))


def _not_linear(fitted: Any) -> str:
    """The name of a model with known scores whose link is not the identity."""
    final = unwrapped(fitted)[1]
    if isinstance(final, CoefficientEstimator):
        return "" if isinstance(final, LinearEstimator) else type(final).__name__
    is_curved = scikit.is_adapted(final) and not scikit.is_linear(final)
    return type(final).__name__ if is_curved else ""
