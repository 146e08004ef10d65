"""Calls to other libraries' estimators: on copies, and with the labels they ask for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from sktests._adapters.requests import (
    by_own_names,
    is_plain_pipeline,
    request_groups,
    takes_weights,
    transformers,
    unrouted_arguments,
)
from sktests._data.frames import private_copy, take_rows
from sktests._data.sample import Sample
from sktests._linalg import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a sample, by their input positions; None is all of them."""

    sample: Sample
    positions: Array | None = None

    def table(self) -> Any:
        """A copy of X, which the estimator may overwrite."""
        X = self.sample.X
        return private_copy(X) if self.positions is None else self._of(X)

    def fit(self, estimator: Any, X: Any = None, is_model: bool = True) -> Any:
        """Fit an estimator that is ours to change, to ``X`` or else :meth:`table`.

        A model gets the weights if it takes them; a step only if it requests them.
        """
        X = self.table() if X is None else X
        if is_plain_pipeline(estimator):
            self.fit(estimator[-1], self.fit_transform(transformers(estimator), X))
        else:
            self._fit(estimator, "fit", X, is_model=is_model)
        return estimator

    def fit_transform(self, steps: list[Any], X: Any) -> Any:
        """Fit transformers in turn. One by one, each gets what it asks for."""
        for step in steps:
            if is_plain_pipeline(step):
                X = self.fit_transform([*transformers(step), step[-1]], X)
            elif hasattr(step, "fit_transform") and not self._wanted(step, "transform"):
                X = self._fit(step, "fit_transform", X)
            elif hasattr(step, "transform"):
                X = self.call(self.fit(step, X, is_model=False), "transform", X)
        return X

    def transform(self, steps: list[Any], X: Any) -> Any:
        """Apply fitted steps one by one: a sliced pipeline refuses stateless ones."""
        for step in steps:
            X = self.call(step, "transform", X) if hasattr(step, "transform") else X
        return X

    def call(self, estimator: Any, method: str, X: Any = None) -> Any:
        """Call a fitted estimator's method on ``X``, by default :meth:`table`."""
        X = self.table() if X is None else X
        if type(estimator) is Pipeline:
            X = self.transform(transformers(estimator), X)
            is_empty = not hasattr(estimator[-1], "fit")  # "passthrough"
            return X if is_empty else self.call(estimator[-1], method, X)
        return self._call(estimator, method, self._wanted(estimator, method), X)

    def _fit(self, estimator: Any, method: str, X: Any, is_model: bool = False) -> Any:
        request_groups(estimator)
        y, wanted = self._of(self.sample.y).copy(), self._wanted(estimator, "fit")
        splitter: Any = getattr(estimator, "cv", None)
        weighs = is_model and "sample_weight" in self._offered
        if hasattr(splitter, "split") and (weighs or "groups" not in wanted):
            # Stacks, and searches over AdaBoost, cannot pass groups on: split here.
            for name in self._wanted(splitter, "split"):
                estimator.cv = list(splitter.split(X, y, self._of(self._labels(name))))
        if not (weighs and takes_weights(estimator)):
            return self._call(estimator, method, wanted, X, y)
        # Routing would want a request from every scorer and step: name them instead.
        arguments = unrouted_arguments(estimator, self._offered)
        labels = {key: self._of(self._labels(name)) for key, name in arguments.items()}
        with config_context(enable_metadata_routing=False):
            return estimator.fit(X, y, **labels)

    def _call(self, estimator: Any, method: str, wanted: set[str], *data: Any) -> Any:
        labels = {name: self._of(self._labels(name)) for name in wanted}
        if wanted:
            labels = by_own_names(estimator, method, labels)
        # The setting holds for this call and this thread alone.
        with config_context(enable_metadata_routing=bool(wanted)):
            return getattr(estimator, method)(*data, **labels)

    @property
    def _offered(self) -> list[str]:
        sample = self.sample
        given = {
            "groups": sample.has_groups,
            "time": sample.panel.timed,
            "instruments": sample.instruments is not None,
            "clusters": sample.panel.clusters is not None,
            "sample_weight": sample.panel.weights is not None,
        }
        return [name for name, is_given in given.items() if is_given]

    def _wanted(self, estimator: Any, method: str) -> set[str]:
        """The labels that a method asks for; an argument named groups is a request."""
        try:
            with config_context(enable_metadata_routing=True):
                routing = get_routing_for_object(estimator)
        except NotImplementedError:
            return set()
        wanted = routing.consumes(method, self._offered)
        if isinstance(routing, MetadataRequest):
            requests = getattr(routing, method).requests
            is_open = requests.get("groups", False) is None
            wanted |= {"groups"} & set(self._offered) if is_open else set()
        return wanted

    def _labels(self, name: str) -> Any:
        panel = self.sample.panel
        if name == "instruments":
            return self.sample.instruments
        if name == "sample_weight":
            # Without groups nothing is tested, and a penalty sees them as given.
            scale = 1.0 if self.sample.has_groups else self.sample.mean_weight
            return panel.unsort(panel.weighted(np.full(panel.n_obs, scale)))
        if name == "time":
            times = panel.period_labels[panel.unsort(panel.period)]
            return times.array if times.dtype == "category" else np.asarray(times)
        codes, labels = panel.group, panel.group_labels
        if name == "clusters":
            codes, labels = panel.expand(panel.cluster), panel.cluster_labels
        codes = panel.unsort(codes)
        return codes if isinstance(labels, pd.MultiIndex) else np.asarray(labels)[codes]

    def _of(self, values: Any) -> Any:
        return values if self.positions is None else take_rows(values, self.positions)
