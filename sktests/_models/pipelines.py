"""What a pipeline or a search does to the data before its last step sees them."""

import dis
import inspect
import re
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from sktests._errors import listing
from sktests._models.foreign import Rows, parts_of
from sktests._panel.sample import Sample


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


def unwrapped(fitted: Any) -> tuple[list[Any], Any]:
    """A fitted estimator's transformers of X, and the model that reads their output."""
    if isinstance(fitted, Pipeline):
        steps, final = unwrapped(fitted[-1])
        return [*transformers(fitted), *steps], final
    if isinstance(fitted, FrozenEstimator):
        return unwrapped(fitted.estimator)
    if isinstance(fitted, TransformedTargetRegressor):
        return unwrapped(fitted.regressor_)
    if hasattr(fitted, "best_estimator_"):  # a search
        return unwrapped(fitted.best_estimator_)
    return [], fitted


def transformers(pipeline: Any) -> list[Any]:
    """The steps before the last, without "passthrough"."""
    return [step for _, step in pipeline.steps[:-1] if hasattr(step, "transform")]


def transformed(steps: list[Any], rows: Rows, X: Any = None) -> Any:
    """Apply fitted steps one by one: a sliced pipeline refuses stateless ones."""
    X = rows.table() if X is None else X
    for step in steps:
        X = rows.call(step, "transform", X)
    return X


def fit_front(estimator: Any, sample: Sample) -> tuple[Sample, tuple[str, ...]]:
    """Fit all but the last step in place; return what that sees, and any notes."""
    notes: tuple[str, ...] = ()
    while isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            front = estimator[:-1]
            X = Rows(sample).fit(front, "fit_transform")
            estimator.steps[:-1] = front.steps  # with `memory`, fitting replaces them
            sample = sample.with_features(X, _names_out(estimator, sample, X))
            notes += _supervision_notes(front)
        estimator = estimator[-1]
    return sample, notes


def last_step_sample(fitted: Any, sample: Sample) -> Sample:
    """The sample as a fitted pipeline's last step sees it."""
    if not isinstance(fitted, Pipeline):
        return sample
    if len(fitted) > 1:
        X = transformed(transformers(fitted), Rows(sample))
        sample = sample.with_features(X, _names_out(fitted, sample, X))
    return last_step_sample(fitted[-1], sample)


def selects_columns(estimator: Any) -> bool:
    """Whether some step chooses its columns from the data."""
    return any(hasattr(part, "get_support") for part in parts_of(estimator))


def _names_out(pipeline: Any, sample: Sample, X: Any) -> list[str] | None:
    """The names of the columns that reach the last step, if the others can tell."""
    if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
        return None
    names: Any = np.array(sample.names, dtype=object)
    for step in transformers(pipeline):
        try:
            names = step.get_feature_names_out(names)
        except (AttributeError, ValueError):
            if hasattr(step, "get_support") and len(step.get_support()) == len(names):
                names = names[step.get_support()]
            elif not _keeps_columns(step):
                return None
    return [str(name) for name in names] if len(names) == X.shape[1] else None


def _keeps_columns(step: Any) -> bool:
    """``FunctionTransformer()`` has no names to give, but changes nothing."""
    return getattr(step, "func", False) is None


def _supervision_notes(front: Any) -> tuple[str, ...]:
    names = [name for name, step in front.steps if _learns_from_y(step)]
    if not names:
        return ()
    return (
        f"The steps {listing(names)} were fitted to y, and the p-value does not allow "
        "for that. Wrap the whole pipeline in CrossFitted.",
    )


def _learns_from_y(step: Any) -> bool:
    if not hasattr(step, "fit") or isinstance(step, FrozenEstimator):
        return False
    if hasattr(step, "test"):  # a test looks at y, but passes X on as it is
        return False
    for name in "steps", "transformers", "transformer_list":
        if isinstance(parts := getattr(step, name, None), list):
            return any(_learns_from_y(part[1]) for part in parts) or _learns_from_y(
                getattr(step, "remainder", None)
            )
    if hasattr(step, "__sklearn_tags__") and get_tags(step).target_tags.required:
        return True
    if type(step).__module__.startswith("sklearn."):
        return hasattr(step, "get_support") and not hasattr(step, "variances_")
    return _reads_y(inspect.unwrap(step.fit))


def _reads_y(fit: Any) -> bool:
    """Few transformers of users' own declare tags, so see whether fit looks at y."""
    code = getattr(fit, "__code__", None)
    if code is None or code.co_argcount < 3:
        return False
    y = code.co_varnames[2]
    return any(
        re.match("LOAD_(FAST|DEREF|CLOSURE)", each.opname)
        and y in np.atleast_1d(each.argval)
        for each in dis.get_instructions(code)
    )
