"""What the dynamic estimators share: lags of y, missing X, and prediction."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import numeric_part, refuse_non_finite
from sktests._errors import InfeasibleTestError
from sktests._estimators.pitfalls import thin_coefficients
from sktests._estimators.static.linear import (
    NO_EFFECTS,
    LinearEstimator,
    frozen_effects_model,
)
from sktests._linalg import Array
from sktests._model.building import linear_model
from sktests._model.coefficients import Coefficients
from sktests._model.protocol import Model
from sktests._partitions.arguments import not_on_dask
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import least_squares
from sktests._solvers.transformations import Demeaning


@dataclass(frozen=True, eq=False)
class History:
    """Each row's outcome, its lags and its regressors, in panel order."""

    panel: Panel
    y: Array
    table: Array  # the lags of y, then X; NaN where unknown
    names: list[str]
    n_lags: int

    @classmethod
    def of(cls, sample: Sample, n_lags: int) -> "History":
        panel, y = sample.panel.for_lags(), sample.outcome
        X = panel.sort(sample.columns(allow_nan=True).values)
        _require_missing_only_at_starts(np.isnan(X), panel, sample.names)
        lags = range(1, n_lags + 1)
        lagged = [np.append(y, np.nan)[panel.lagged_rows(lag)] for lag in lags]
        names = [f"y_lag{lag}" for lag in lags] + sample.names
        return cls(panel, y, np.column_stack([*lagged, X]), names, n_lags)

    @property
    def complete(self) -> Array:
        """The rows that can have a residual."""
        return ~np.isnan(self.table @ np.ones(self.table.shape[1]))


def _require_missing_only_at_starts(
    missing: Array, panel: Panel, names: list[str]
) -> None:
    """Lagging X leaves holes at the start of each run of periods; refuse others."""
    incomplete = missing.sum(axis=1) > 0
    if not incomplete.any():
        return
    begins = panel.lagged_rows(1) < 0
    run_start = np.flatnonzero(begins)[np.cumsum(begins) - 1]
    position = np.arange(panel.n_obs) - run_start
    n_complete = np.cumsum(~incomplete)
    leading = n_complete == n_complete[run_start] - ~incomplete[run_start]
    depth = np.median(
        np.bincount(panel.group, leading & (run_start == panel.starts[panel.group]))
    )
    unexplained = ~leading & (position >= depth)
    refuse_non_finite(missing[unexplained].sum(axis=0), "X", names)


def _explosion(lag_slopes: Array) -> tuple[str, ...]:
    """A note, if a shock to y would never die out."""
    root = np.abs(np.roots(np.append(1.0, -lag_slopes))).max(initial=0.0)
    note = (
        f"The lag slopes are explosive: their largest root is {root:.3g}, so a shock "
        "would never die out. That often comes of an omitted trend, or of weak or "
        "invalid instruments. Try time_effects=True, and test the instruments."
    )
    return (note,) * bool(root >= 1)


class DynamicEstimator(LinearEstimator):
    """A linear model with lags of y, which it builds itself."""

    _without_groups = NO_EFFECTS
    _uses_lags = True
    lag_coef_: Array

    def _require_partitionable(self) -> None:
        remedy = "Use a static estimator, such as FixedEffects()."
        raise not_on_dask(type(self).__name__, remedy)

    @property
    @abstractmethod
    def _n_lags(self) -> int: ...

    @abstractmethod
    def _check_options(self) -> None: ...

    @abstractmethod
    def _estimate_dynamic(self, history: History) -> Model: ...

    @property
    @abstractmethod
    def _is_differenced(self) -> bool: ...

    def predict(
        self, X: Any, y: Any = None, groups: Any = None, time: Any = None
    ) -> Array:
        """Predict for an average group in an average period.

        From X alone: the long-run level that y would reach if X stayed as it is.
        Given ``y`` and ``groups`` too: one step ahead, in input order, and NaN in
        rows whose lags are unknown.
        """
        if y is None and groups is None and time is None:
            index, persistence = self._index(X, allow_nan=True), self.lag_coef_.sum()
            if persistence >= 1:
                raise ValueError(
                    f"The lag slopes sum to {persistence:.3g}, so there is no long-run "
                    "level. Predict one step ahead with predict(X, y, groups, time)."
                )
            return index / (1 - persistence)
        if y is None or groups is None:
            raise ValueError("To predict one step ahead, pass both y and groups.")
        sample = Sample.from_user(X, y, groups, time, calendar=self._calendar)
        if X is not None or self.n_features_in_:
            sample = sample.with_features(self._checked(sample.X))
        history = History.of(sample, self._n_lags)
        return history.panel.unsort(self._one_step(history))

    def _one_step(self, history: History) -> Array:
        return history.table @ np.append(self.lag_coef_, self.coef_) + self.intercept_

    def _estimate(self, sample: Sample) -> Model:
        self._check_options()
        self._calendar = sample.panel.calendar if sample.panel.timed else None
        if sample.has_groups:
            return self._estimate_dynamic(History.of(sample, self._n_lags))
        missing = np.isnan(sample.columns(allow_nan=True).values).sum(axis=1) > 0
        complete = ~sample.panel.sort(missing)
        panel, y = sample.panel.subset(complete), sample.outcome[complete]
        fit = least_squares(
            numeric_part(sample.X, sample.names), y, Demeaning(panel, 0.0)
        )
        self.lag_coef_, model = np.zeros(self._n_lags), linear_model(fit, y)
        self._record(fit, model, panel.n_obs)
        return model

    def _frozen_model(self, sample: Sample) -> Model:
        self._checked(sample.X)
        history = History.of(sample, self._n_lags)
        rows = history.complete
        if not rows.any():
            raise InfeasibleTestError(
                f"No row has its {self._n_lags} lags of y. Hold out whole groups."
            )
        residuals = (history.y - self._one_step(history))[rows]
        panel = history.panel.subset(rows)
        dummies = Dummies.of(panel, self._has_period_effects)
        return frozen_effects_model(
            residuals, history.y, panel, dummies, self._is_differenced
        )

    def _record_dynamic(
        self,
        history: History,
        model: Model,
        transform: Array,
        parameters: Array,
        kept: Array,
        covariance: Array,
    ) -> Model:
        """Set the attributes; ``transform`` gives the slopes of ``history.table``."""
        slopes = transform @ parameters
        self.lag_coef_, self.coef_ = np.split(slopes, [history.n_lags])
        panel, rows = model.panel, history.complete
        rows &= np.isin(history.panel.steps[history.panel.period], panel.steps)
        levels = history.y[rows] - history.table[rows] @ slopes
        self.intercept_ = float(panel.mean(levels))
        assert model.residuals is not None
        if model.removed.periods:
            effects = levels - model.residuals.values - self.intercept_
            means = np.bincount(panel.period, effects) / panel.period_sizes
            self.period_effects_ = pd.Series(means, panel.period_labels)
        self._coefficients = Coefficients(
            history.names,
            slopes,
            kept,
            transform,
            doubts=thin_coefficients(
                history.names, model.design.dense, transform, Demeaning(panel, 1.0)
            ),
        ).with_sandwich(model, covariance)
        residuals = replace(model.residuals, level=self.intercept_)
        return replace(model, residuals=residuals).noted(*_explosion(self.lag_coef_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
