"""A change as Python code, which starts from a diagnosis that is called ``found``."""

from typing import Any

from sktests._adapters.kinds import Kind
from sktests._adapters.requests import parts_of
from sktests._estimators.coefficients import CoefficientEstimator
from sktests._workflow.diagnosis.changes import Change
from sktests._workflow.diagnosis.study import Study

_FOLDS = 5


def code_for(change: Change, study: Study) -> str:
    estimator = change.new_estimator(study)
    columns = [
        f"data[{study.new_name(term.name)!r}] = {term.code(study)}"
        for term in change.terms
    ]
    if change.folds or study.traits.kind is Kind.LEARNER:
        imports, steps = _validation(study)
    elif isinstance(estimator, CoefficientEstimator) and (call := _call(estimator)):
        imports = f"from sktests import {type(estimator).__name__}"
        steps = _own_fit(call, study, change.new_covariance(study))
    else:
        labels = _labels(study, weights="weights")
        imports = "from sklearn.base import clone\nfrom sktests import diagnose"
        steps = [
            "model = clone(found.estimator)  # a fitted one would keep its old columns",
            f"mended = diagnose(model, data, y={study.y.name!r}, {labels})",
            "print(mended.coefficients)",
        ]
    return "\n".join([imports, "", "data = found.data", *columns, *steps])


def _labels(study: Study, weights: str = "sample_weight") -> str:
    return ", ".join(
        f"{weights if key == 'sample_weight' else key}={column.name!r}"
        for key, column in study.labels.items()
    )


def _call(estimator: Any) -> str:
    """The constructor's call, if all its options can be written out."""
    if not _is_plain(estimator.get_params()):
        return ""
    defaults = type(estimator)().get_params()
    options = [
        f"{name}={value!r}"
        for name, value in estimator.get_params().items()
        if value != defaults[name]
    ]
    return f"{type(estimator).__name__}({', '.join(options)})"


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return type(value) in (str, int, bool, type(None))


def _own_fit(call: str, study: Study, covariance: str) -> list[str]:
    arguments = f"data, {study.y.name!r}, {_labels(study)}"
    if study.instruments is not None:
        arguments += f", instruments={list(study.instruments)!r}"
    option = f"covariance={covariance!r}" * (covariance != "clustered")
    return [
        f"model = {call}",
        f"model.fit({arguments})",
        f"print(model.summary({option}))",
    ]


def _validation(study: Study) -> tuple[str, list[str]]:
    has_folds = any(hasattr(part, "cv") for part in parts_of(study.estimator))
    if (has_folds or "sample_weight" in study.labels) and not study.reads_arrays:
        return "from sktests import LeakageTest", [  # which passes the labels on
            f"test = LeakageTest(found.estimator, cv={_n_folds(study)})",
            f"test.fit(data, {study.y.name!r}, {_labels(study)})",
            "print(test.test().details['scores'])  # with shuffled and grouped folds",
        ]
    others = [column.name for column in (study.y, *study.labels.values())]
    units = study.labels.get("clusters", study.labels["groups"]).name
    count = _n_folds(study)
    return "from sklearn.model_selection import GroupKFold, cross_val_score", [
        f"X = data.drop(columns={others!r})" + ".to_numpy()" * study.reads_arrays,
        f"folds = list(GroupKFold({count}).split(X, groups=data[{units!r}]))",
        f"print(cross_val_score(found.estimator, X, data[{study.y.name!r}], cv=folds))",
    ]


def _n_folds(study: Study) -> int:
    return min(_FOLDS, study.sample.panel.n_clusters)
