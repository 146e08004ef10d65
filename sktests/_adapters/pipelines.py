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

from sktests._adapters.foreign import Rows
from sktests._adapters.requests import parts_of, transformers
from sktests._data.sample import Sample
from sktests._errors import listing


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


def fit_front(estimator: Any, sample: Sample) -> tuple[Sample, tuple[str, ...]]:
    """Fit all but the last step in place; return what that sees, and any notes."""
    supervised = []
    while isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            rows = Rows(sample)
            X = rows.fit_transform(transformers(estimator), rows.table())
            sample = sample.with_features(X, _names_out(estimator, sample, X))
            supervised += [
                n for n, step in estimator.steps[:-1] if _learns_from_y(step)
            ]
        estimator = estimator[-1]
    remedy = "Wrap the whole pipeline in CrossFitted."
    if getattr(estimator, "_without_groups", ""):  # that would lose its effects
        remedy = "Fit those steps to other rows, and wrap them in FrozenEstimator."
    note = (
        f"The steps {listing(supervised)} were fitted to y, and the p-value does not "
        f"allow for that. {remedy}"
    )
    return sample, (note,) if supervised else ()


def last_step_sample(fitted: Any, sample: Sample) -> Sample:
    """The sample as a fitted pipeline's last step sees it."""
    if not isinstance(fitted, Pipeline):
        return sample
    if len(fitted) > 1:
        X = Rows(sample).transform(transformers(fitted), Rows(sample).table())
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
    steps = transformers(pipeline)
    for step, reader in zip(steps, [*steps[1:], None], strict=False):
        try:
            names = step.get_feature_names_out(names)
        except (AttributeError, ValueError):
            width = (
                X.shape[1] if reader is None else getattr(reader, "n_features_in_", 0)
            )
            if hasattr(step, "get_support") and len(step.get_support()) == len(names):
                names = names[step.get_support()]
            elif not selects_columns(pipeline):
                return None
            elif width and width != len(names):  # a selector needs names to choose from
                names = np.array([f"x{j}" for j in range(width)], dtype=object)
    return [str(name) for name in names] if len(names) == X.shape[1] else None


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
        selects = hasattr(step, "get_support") and not hasattr(step, "variances_")
        return selects or hasattr(step, "best_estimator_")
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
