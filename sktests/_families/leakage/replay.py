"""Out-of-fold predictions, kept so that a scorer can judge any part of them again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.metrics import accuracy_score, get_scorer, r2_score
from sklearn.utils import get_tags

from sktests._adapters.foreign import Rows
from sktests._data.frames import take_rows
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, listing
from sktests._families.leakage.folds import Fold
from sktests._linalg import Array
from sktests._warnings import quiet

Outputs = dict[str, Array]  # by the method that gives them
METHODS = ("predict", "predict_proba", "decision_function")


class _StandIn:
    """What a scorer sees in place of the estimator; ``source`` gives its outputs."""

    def __init__(
        self, fitted: Any, methods: Any, source: Callable[[str], Array]
    ) -> None:
        self._tags, self._source = get_tags(fitted), source
        self.rows: Any = None  # the X that the scorer was given
        if is_classifier(fitted):
            self.classes_ = fitted.classes_
        for method in methods:
            setattr(self, method, partial(self._output, method))
            getattr(self, method).__name__ = method

    def _output(self, method: str, X: Any) -> Array:
        if X is not self.rows:
            raise TypeError(
                "LeakageTest scores stored predictions, so a scorer must predict for "
                "the very X that it is given. Select rows after predicting."
            )
        return self._source(method)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        metric = accuracy_score if hasattr(self, "classes_") else r2_score
        return float(metric(y, self._output("predict", X), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        return self._tags


@dataclass(frozen=True, eq=False)
class Judge:
    """Fits folds, and scores outputs in the user's metric."""

    fitted: Any  # to all rows
    sample: Sample
    scoring: Any

    @property
    def metric(self) -> str:
        """Its name."""
        if self.scoring is None:
            return "accuracy" if is_classifier(self.fitted) else "r2"
        return self.scoring if isinstance(self.scoring, str) else "the score"

    def predict(self, fold: Fold, with_shares: bool) -> Outputs:
        """The outputs that the scorer asks for; and the probabilities, if wanted."""
        model = Rows(self.sample, fold[0]).fit(clone(self.fitted))
        rows, outputs = Rows(self.sample, fold[1]), {}

        def source(method: str) -> Array:
            if method not in outputs:
                outputs[method] = self._aligned(model, method, rows.call(model, method))
            return outputs[method]

        if not (is_classifier(model) or callable(self.scoring)):
            return {"predict": source("predict")}
        methods = [method for method in METHODS if hasattr(model, method)]
        try:
            with quiet():
                self._call(_StandIn(self.fitted, methods, source), fold[1])
        except ValueError:  # a fold of one class has no AUC, but all folds together do
            if not outputs:
                raise
        if with_shares and "predict_proba" in methods:
            source("predict_proba")
        return outputs

    def score(self, outputs: Outputs, rows: Array) -> float:
        """Of the outputs of all rows, on some."""
        stand_in = _StandIn(self.fitted, outputs, lambda method: outputs[method][rows])
        return self._call(stand_in, rows)

    def outputs_of(self, expected: Array, like: Outputs) -> Outputs:
        """Those of a model that expects these values, or shares of the classes."""
        if not is_classifier(self.fitted):
            return {"predict": expected[:, 0]}
        logs = np.log(np.maximum(expected, 1e-12))
        margins = logs[:, 1] - logs[:, 0] if expected.shape[1] == 2 else logs
        found = (self.fitted.classes_[expected.argmax(axis=1)], expected, margins)
        return {
            m: values for m, values in zip(METHODS, found, strict=True) if m in like
        }

    def best_score(self, truth: Array, like: Outputs, rows: Array) -> float:
        """That of perfect predictions, or zero if they have none."""
        with suppress(ValueError), quiet():
            return float(
                np.nan_to_num(self.score(self.outputs_of(truth, like), rows), posinf=0)
            )
        return 0.0

    def _call(self, stand_in: _StandIn, rows: Array) -> float:
        sample, panel = self.sample, self.sample.panel
        is_named = self.scoring is None or isinstance(self.scoring, str)
        scorer = get_scorer(self.metric) if is_named else self.scoring
        X = stand_in.rows = None if is_named else take_rows(sample.X, rows)
        more = {}
        if panel.weights is not None:
            if not {"sample_weight", "kwargs"} & set(signature(scorer).parameters):
                raise TypeError(
                    "There are weights, so the scorer needs an argument sample_weight."
                )
            more["sample_weight"] = panel.unsort(panel.weights)[rows]
        with config_context(enable_metadata_routing=False):
            return float(scorer(stand_in, X, sample.y[rows], **more))

    def _aligned(self, model: Any, method: str, values: Any) -> Array:
        """With a column for each class, also one that the fold never saw."""
        values = np.asarray(values)
        if method == "predict":
            return values.ravel()
        classes = self.fitted.classes_
        if len(model.classes_) == len(classes):
            return values
        if method == "decision_function":
            lacking = listing(set(classes) - set(model.classes_))
            raise InfeasibleTestError(
                f"A fold's training rows lack {lacking}, so it has no decision "
                "function for that. Merge rare classes."
            )
        shares = np.zeros((len(values), len(classes)))
        shares[:, np.searchsorted(classes, model.classes_)] = values
        return shares
