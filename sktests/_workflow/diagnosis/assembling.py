"""From a specification and its labels to a study: complete rows, and an estimator."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import linear_model as lm

from sktests import _overall as overall
from sktests._adapters.specifications.specification import (
    Specification,
    numbered,
    untranslatable,
)
from sktests._data.categories import (
    MOST_LEVELS,
    are_alike,
    as_categories,
    dummies,
    dummies_of,
)
from sktests._errors import counted, listing
from sktests._estimators.m.estimators import Probit
from sktests._estimators.static.effects import (
    FirstDifference,
    FixedEffects,
    RandomEffects,
)
from sktests._estimators.static.instrumental import InstrumentalVariables
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._workflow.diagnosis.labels import Labels
from sktests._workflow.diagnosis.study import Study, unused

_NEWTON = {"solver": "newton-cholesky", "tol": 1e-8}
_GLMS = {
    "logit": lambda: lm.LogisticRegression(C=np.inf, **_NEWTON),
    "probit": Probit,
    "poisson": lambda: lm.PoissonRegressor(alpha=0, **_NEWTON),
    "gamma": lambda: lm.GammaRegressor(alpha=0, **_NEWTON),
}


def complete_rows(
    specification: Specification, labels: Labels, keeps_missing_x: bool = False
) -> tuple[Study, tuple[Any, ...]]:
    """The study without its estimator, and the labels of the effects."""
    y, X, instruments = specification.y, specification.X, specification.instruments
    if X.columns.has_duplicates:
        twice = listing(X.columns[X.columns.duplicated()])
        raise ValueError(f"Several columns are named {twice}. Rename all but one.")
    named, effects = labels.arguments(), specification.effects
    needed = [y, *named.values(), *effects, *_columns(instruments)]
    needed += _columns(None if keeps_missing_x else X)
    keep, counts = _complete(needed)
    if specification.sources is not None and not overall.all(keep):
        # A formula's terms are all missing wherever one is.
        others = [*named.values(), *effects, *_columns(specification.sources)]
        has_sources, counts = _complete(others)
        if n_more := overall.count(has_sources & ~keep):
            counts += f"{'; and in ' * bool(counts)}a lag or a term"
            counts += f" ({counted(n_more, 'row')})"
    n_dropped = int(overall.count(~keep))
    if labels.weights is not None:
        keep &= (labels.weights != 0).to_numpy(dtype=bool, na_value=False)
    if not overall.any(keep):
        raise ValueError(
            f"None of the {overall.add(len(keep)):,} rows is complete and has a "
            f"weight. Values are missing in {counts or 'no column'}; leave out the "
            "columns that lack most."
        )

    if specification.sources is not None:
        _refuse_infinite([y, *_columns(X)], keep)

    periods = labels.periods(keep)
    if not keep.any():
        raise overall.NoRows

    def kept(values: Any) -> Any:
        return values if values is None or keep.all() else numbered(values[keep])

    taken = {*X, *(() if instruments is None else instruments)}
    y = y.rename(unused(str(y.name), taken))
    for argument, column in named.items():
        taken |= {y.name}
        named[argument] = kept(column).rename(unused(column.name, taken))
        taken |= {named[argument].name}
    note = f"Values are missing in {counts}."
    study = Study(
        None,
        kept(y),
        kept(X),
        named,
        kept(instruments),
        periods,
        n_dropped=n_dropped,
        notes=(note,) * bool(n_dropped),
    )
    return study, tuple(map(kept, effects))


def _columns(table: Any) -> list[Any]:
    return [] if table is None else [column for _, column in table.items()]


def _refuse_infinite(terms: list[Any], keep: Any) -> None:
    for term in (each for each in terms if each.dtype == float):
        if count := overall.count(np.isinf(term.to_numpy()) & keep):
            raise ValueError(
                f"{term.name!r} is infinite in {counted(count, 'row')}, as the log of "
                "zero is. Drop those rows, or use another term, such as np.log1p."
            )


def _complete(columns: Iterable[Any]) -> tuple[Any, str]:
    """The rows without missing values, and where the others lack them."""
    keep, counts = True, {}
    for column in columns:
        is_missing = column.isna().to_numpy()
        keep = keep & ~is_missing
        if count := overall.count(is_missing):
            counts[column.name] = count
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    where = ", ".join(
        f"{name!r} ({counted(counts[name], 'row')})" for name in worst[:4]
    )
    return keep, where + " and others" * (len(worst) > 4)


def study_of(specification: Specification, labels: Labels) -> Study:
    """With the estimator that fits the specification."""
    study, effects = complete_rows(specification, labels)
    return with_estimator(study, replace(specification, effects=effects))


def with_estimator(study: Study, specification: Specification) -> Study:
    """The same for complete rows."""
    family, effects = specification.family, list(specification.effects)
    groups, time = study.labels["groups"], study.labels.get("time")
    for labels in [groups] + [time] * (time is not None and family not in _GLMS):
        if columns := dummies_of(labels, study.X):
            note = f"The dummies of {labels.name!r} were absorbed as effects."
            X, notes = study.X.drop(columns=columns), (*study.notes, note)
            study, effects = replace(study, X=X, notes=notes), [*effects, labels]
    has_groups = any(are_alike(each, groups) for each in effects)
    effects = [each for each in effects if not are_alike(each, groups)]
    if family in _GLMS:
        estimator = _glm(specification, has_groups)
        return _with_dummies(replace(study, estimator=estimator), effects)
    others = [each for each in effects if not are_alike(each, time)]
    options = {"time_effects": len(others) < len(effects)}
    if specification.endogenous:
        within = "within" if has_groups else None
        estimator = InstrumentalVariables(
            list(specification.endogenous), effects=within, **options
        )
    elif family == "difference":
        estimator = FirstDifference(**options)
    elif has_groups:
        return _absorbing(replace(study, estimator=FixedEffects(**options)), others)
    elif family == "random":
        estimator = RandomEffects(**options)
    elif specification.has_intercept or effects:
        estimator = PooledLeastSquares(**options)
    else:
        estimator = lm.LinearRegression(fit_intercept=False)
    return _with_dummies(replace(study, estimator=estimator), others)


def _glm(specification: Specification, has_group_effects: bool) -> Any:
    family = specification.family
    if has_group_effects:
        raise untranslatable(
            f"a {family} model with an effect for each group",
            "Leave the effects out and name the groups with groups=. If the effects "
            "move with the columns, the diagnosis adds their group means.",
        )
    if specification.endogenous:
        raise untranslatable(
            f"a {family} model with instruments", "Leave family at None."
        )
    estimator = _GLMS[family]()
    if specification.has_intercept or specification.effects:
        return estimator
    if family == "probit":
        raise untranslatable("a probit without an intercept", "Add one.")
    return estimator.set_params(fit_intercept=False)


def _absorbing(study: Study, effects: list[Any]) -> Study:
    names = []
    for labels in effects:
        names.append(study.new_name(str(labels.name)))
        study = replace(study, X=study.X.assign(**{names[-1]: labels}))
    study.estimator.set_params(absorb=names or ())
    return study


def _with_dummies(study: Study, effects: list[Any]) -> Study:
    for labels in effects:
        if (count := len(as_categories(labels).cat.categories)) > MOST_LEVELS:
            raise untranslatable(
                f"the {count:,} effects of {labels.name!r} in this model",
                "Only least squares with an effect for each group absorbs so many: "
                f"pass groups={labels.name!r}, or leave them out.",
            )
        new = dummies(labels)
        new = new.loc[:, ~new.columns.isin(study.X.columns)]
        study = replace(study, X=pd.concat([study.X, new], axis=1))
    return study
