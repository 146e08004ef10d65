"""A formula or an estimator, with its data, as a study."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline

from sktests import _overall as overall
from sktests._adapters.adapt import accepts_missing
from sktests._adapters.cross_fitted import CrossFitted
from sktests._adapters.kinds import Kind, kind_of
from sktests._adapters.learners import require_learner
from sktests._adapters.pipelines import ends_frozen, fit_front, last_step
from sktests._adapters.requests import parts_of
from sktests._adapters.specifications.formulas import Formula, effect_labels, shifts
from sktests._adapters.specifications.specification import (
    Specification,
    interaction,
    numbered,
)
from sktests._adapters.unread import may_drop_columns
from sktests._data.arguments import Arguments
from sktests._data.categories import encoded
from sktests._data.frames import as_pandas, as_table, column_names
from sktests._errors import counted, listing
from sktests._estimators.static.absorbed import Absorbed
from sktests._estimators.static.effects import FixedEffects
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._workflow.diagnosis.assembling import (
    complete_rows,
    study_of,
    with_estimator,
)
from sktests._workflow.diagnosis.labels import Labels, read_column
from sktests._workflow.diagnosis.study import Study

_ENCODERS = re.compile("Encoder|Vectorizer|ColumnTransformer|FunctionTransformer")


def as_frame(data: Any) -> Any:
    """Any dense table as a pandas frame whose columns have names."""
    if data is None:
        raise ValueError("A formula or an estimator needs data. Pass a DataFrame.")
    if sparse.issparse(table := as_table(data, "data")):
        raise ValueError(
            "data is a sparse matrix, which diagnose does not take. Pass "
            "data.toarray(), or use SpecTestSuite."
        )
    frame = as_pandas(table)
    has_names = any(isinstance(name, str) for name in frame.columns)
    return frame.set_axis(
        list(map(str, frame.columns)) if has_names else column_names(frame), axis=1
    )


def from_formula(
    text: str,
    data: Any,
    given: dict[str, Any],
    family: str | None,
    context: Mapping[str, Any],
) -> Study:
    frame, formula = as_frame(data), Formula.read(text)
    labels = Labels.read(given, Arguments(frame, None))
    if labels.groups is not None:  # whose dummies could fill the memory
        formula = formula.absorbing(labels.groups.name)
    table = with_index_levels(frame)
    effects = effect_labels(formula.effects, table) if formula.effects else ()
    labels = labels.completed(frame.index, effects)
    if formula.has_shifts:
        labels.lagged_rows(1)  # whose refusals the formula's evaluation would bury
    found = formula.evaluate(table, {**context, "np": np, **shifts(labels.lagged_rows)})
    return study_of(replace(found, family=family or "linear", effects=effects), labels)


def with_index_levels(frame: Any) -> Any:
    """The frame with its index's named levels as columns, and numbered rows."""
    names = [name for name in frame.index.names if isinstance(name, str)]
    levels = {name: frame.index.get_level_values(name) for name in names}
    table = frame.assign(**levels) if levels else frame
    if table.columns.has_duplicates:
        twice = listing(table.columns[table.columns.duplicated()])
        raise ValueError(f"data has several columns named {twice}. Rename all but one.")
    return numbered(table)


def from_estimator(estimator: Any, data: Any, y: Any, given: dict[str, Any]) -> Study:
    require_learner(estimator)
    if y is None:
        raise ValueError(
            "An estimator needs the outcome. Name its column, as in y='y'."
        )
    if kind_of(estimator) is Kind.INSTRUMENTED:
        raise ValueError(
            "diagnose takes instruments in a formula, as in 'y ~ x | firm | price ~ "
            "cost', or in a fitted result of linearmodels or pyfixest."
        )
    frame = as_frame(data)
    table = Arguments(frame, None)
    outcome = read_column(y, "y", table)
    labels = Labels.read(given, table).completed(frame.index)
    X = _regressors(estimator, frame, table.named_columns, outcome, labels)
    effects = _absorbed(estimator, frame)
    X = X.drop(columns=[c.name for each in effects for c in each], errors="ignore")
    specification = Specification(outcome, X, effects=tuple(map(interaction, effects)))
    study, absorbed = complete_rows(specification, labels, _takes_missing(estimator))
    study = replace(study, estimator=clone(estimator))
    is_learner = kind_of(estimator) is Kind.LEARNER
    is_array = isinstance(data, np.ndarray)
    if is_learner:
        _require_folds(study)
    if not _reads_text(estimator, study.X):
        study = replace(study, X=encoded(study.X, plain_names=is_learner))
    if is_learner:
        is_picky = may_drop_columns(estimator) or ends_frozen(estimator)
        return replace(study, reads_arrays=is_array and is_picky)
    if isinstance(estimator, Pipeline):
        study = _at_last_step(study, is_array)
    if study.estimator.get_params().get("absorb") and not absorbed:  # in a pipeline
        return study
    return _least_squares(study, replace(specification, effects=absorbed))


def _regressors(
    estimator: Any, frame: Any, named: list[str], y: Any, labels: Labels
) -> Any:
    """The columns that a fitted estimator saw, or else all that hold no labels."""
    # LightGBM writes a space as an underscore, and makes up names for an array.
    names = {name.replace(" ", "_"): name for name in frame} | {n: n for n in frame}
    seen = list(getattr(estimator, "feature_names_in_", ()))
    if seen and seen[0] != "Column_0":
        if lost := [name for name in seen if name not in names]:
            raise ValueError(
                f"The model was fitted to {listing(lost)}, which data lacks. Pass the "
                "frame that it was fitted to, with y and the labels beside it."
            )
        return numbered(frame[[names[name] for name in seen]]).copy()
    given = (y, *labels.arguments().values())
    copies = [
        column.name
        for column in given
        if column.name in frame
        and overall.all(numbered(frame[column.name]).equals(column))
    ]
    X = numbered(frame.drop(columns=[*named, *copies])).copy()
    if (count := getattr(estimator, "n_features_in_", X.shape[1])) != X.shape[1]:
        raise ValueError(
            f"The model was fitted to {counted(count, 'column')}, but data has "
            f"{X.shape[1]} besides y and the labels. Pass only those that it saw."
        )
    return X


def _require_folds(study: Study) -> None:
    count = study.sample.panel.n_clusters
    estimator = study.estimator
    if 1 < count < 5 and not (
        isinstance(estimator, CrossFitted) or ends_frozen(estimator)
    ):
        raise ValueError(
            f"A learner is judged in 5 folds, which {count} clusters cannot fill. "
            f"Pass CrossFitted(model, cv={count}) as the model."
        )


def _absorbed(estimator: Any, frame: Any) -> list[list[Any]]:
    """The columns of each effect that ``absorb`` names."""
    if type(estimator) is not FixedEffects:
        return []
    effects, table = Absorbed.read(estimator.absorb).effects, with_index_levels(frame)
    for part in (part for effect in effects for part in effect):
        if part not in table and part not in range(-frame.shape[1], frame.shape[1]):
            raise ValueError(f"absorb holds {part!r}, which is no column of data.")
    return [
        [table[p if isinstance(p, str) else frame.columns[p]] for p in effect]
        for effect in effects
    ]


def _takes_missing(estimator: Any) -> bool:
    parts = list(parts_of(estimator))
    if any("Imputer" in type(part).__name__ for part in parts):
        return True
    final = last_step(estimator)
    if hasattr(final, "cv"):  # a search, or folds
        final = last_step(getattr(final, "estimator", final))
    return kind_of(estimator) is Kind.LEARNER and accepts_missing(final)


def _may_encode(step: Any) -> bool:
    if not hasattr(step, "transform") or hasattr(step, "predict"):
        return False
    is_known = type(step).__module__.startswith("sklearn.")
    return not is_known or bool(_ENCODERS.search(type(step).__name__))


def _reads_text(estimator: Any, X: Any) -> bool:
    """Whether some step may encode the columns, or a boosted model take them so."""
    if ends_frozen(estimator) or any(map(_may_encode, parts_of(estimator))):
        return True
    estimator = last_step(estimator)
    options = estimator.get_params()
    is_able = options.get("categorical_features") is not None
    is_able |= bool(options.get("enable_categorical")) or "num_leaves" in options
    return is_able and all(t == "category" or t.kind in "biuf" for t in X.dtypes)


def _at_last_step(study: Study, reads_arrays: bool) -> Study:
    """A pipeline's model on the columns that reach it, to which remedies can add."""
    sample = replace(study, reads_arrays=reads_arrays).sample
    seen, notes = fit_front(study.estimator, sample)
    X = seen.X.toarray() if sparse.issparse(seen.X) else seen.X
    X = numbered(as_pandas(X)).set_axis(seen.names, axis=1).infer_objects()
    estimator = last_step(study.estimator)
    note = "The model is the pipeline's last step, on the columns that reach it."
    return replace(study, estimator=estimator, X=X, notes=(*study.notes, note, *notes))


def _least_squares(study: Study, specification: Specification) -> Study:
    """Least squares goes the way of its formula, which sees dummies as effects."""
    estimator, effects = study.estimator, specification.effects
    is_plain = type(estimator) is LinearRegression and not estimator.positive
    if not (is_plain or type(estimator) in (FixedEffects, PooledLeastSquares)):
        return study
    if getattr(estimator, "time_effects", False):
        if "time" not in study.labels:
            raise ValueError("time_effects=True needs the periods. Pass time.")
        effects += (study.labels["time"],)
    effects += (study.labels["groups"],) * (type(estimator) is FixedEffects)
    has_intercept = getattr(estimator, "fit_intercept", True)
    return with_estimator(
        study, replace(specification, effects=effects, has_intercept=has_intercept)
    )
