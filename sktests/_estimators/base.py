"""What the library's estimators share: fitting, prediction and the summary table."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from sktests._data.frames import as_table, without
from sktests._data.gaps import calendar_notes, report_doubt, report_losses
from sktests._data.sample import HOW_TO_PASS_GROUPS, Sample
from sktests._data.tables import as_columns
from sktests._errors import check_choice, check_probability
from sktests._linalg import Array
from sktests._model.protocol import Model
from sktests._warnings import warn


class SampleEstimator(BaseEstimator, ABC):
    """An estimator that fits a checked sample and can hand tests its model."""

    __metadata_request__fit = {"groups": True, "time": True, "instruments": True}
    _without_groups = ""  # what fit does instead, if it needs groups and gets none
    _uses_instruments = False
    _named_columns: tuple[str, ...] = ()
    _solves_scores = False  # whether coef_ is the root of fixed score equations

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        time: Any = None,
        instruments: Any = None,
    ) -> Any:
        """Fit the model.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The regressors, without a constant.
        y : array of shape (n_rows,), or str
            The outcome.
        groups, time : array or str, optional
            Each row's labels. Without ``time``, the order of a group's rows is their
            order in time.
        instruments : table, str or list of str, optional
            Excluded instruments, for the estimators that use them.

        A string names a level of X's pandas index or, failing that, a column of X,
        which is then no regressor. The fitted ``time_step_`` says in words what counts
        as one period, and ``notes_`` what else was assumed or dropped.

        Returns
        -------
        self
        """
        sample = Sample.from_user(X, y, groups, time, instruments)
        warn_of_unused_instruments(self, sample)
        if self._without_groups and not sample.has_groups:
            warn(
                f"No groups were given, so {type(self).__name__} "
                f"{self._without_groups}. {HOW_TO_PASS_GROUPS}"
            )
        for note in sample.group_notes:
            warn(note)
        self._fit_alone(sample)
        return self

    def _fit_alone(self, sample: Sample) -> None:
        """Fit for the estimator's own sake, not for a test."""
        self._fit_sample(sample)

    def _fit_sample(self, sample: Sample) -> Model:
        forget_fit(self)
        record_columns(self, sample.X, sample.named_columns)
        takes_lags = self._uses_lags and sample.has_groups
        sample = sample.for_lags(self._has_period_effects) if takes_lags else sample
        self.time_step_ = sample.panel.calendar.step
        model = self._estimate(sample)
        if takes_lags:
            panel = sample.panel
            reports = (*report_doubt(panel), *report_losses(panel))
            model = model.noted(*calendar_notes(sample), *reports)
        known = (*sample.group_notes, *sample.panel.calendar.notes, *model.notes)
        self.notes_ = tuple(dict.fromkeys(known))
        return model

    @property
    def _has_period_effects(self) -> bool:
        return bool(getattr(self, "time_effects", False))

    @property
    def _uses_lags(self) -> bool:
        return False

    @abstractmethod
    def _estimate(self, sample: Sample) -> Model:
        """Set the fitted attributes and return the model."""

    @abstractmethod
    def _frozen_model(self, sample: Sample) -> Model:
        """The model of new rows, with the fitted parameters taken as known."""

    def _as_read(self, sample: Sample) -> Sample:
        """The sample, marked with any columns that the fitted model drops."""
        return sample

    def _checked(self, X: Any) -> Any:
        """Check that X has the columns seen in fit."""
        check_is_fitted(self)
        X = without(as_table(X), self._named_columns)
        if X.shape[1] or self.n_features_in_:
            validate_data(self, X, reset=False, skip_check_array=True)
        return X


def warn_of_unused_instruments(estimator: Any, sample: Sample) -> None:
    """Do not let a user believe that a model is instrumented when it is not."""
    if sample.instruments is not None and not getattr(
        estimator, "_uses_instruments", 0
    ):
        warn(
            f"{type(estimator).__name__} ignores instruments. Use "
            "InstrumentalVariables to instrument a regressor."
        )


def forget_fit(estimator: Any) -> None:
    """Delete the fitted attributes, so that a refit that fails leaves no stale ones."""
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)


def record_columns(estimator: Any, X: Any, named_columns: tuple[str, ...]) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``."""
    estimator._named_columns = named_columns
    if X is not None and X.shape[1]:
        validate_data(estimator, X, skip_check_array=True)
    else:
        estimator.n_features_in_ = 0


@dataclass(frozen=True)
class Coefficients:
    """The rows of a summary table, before any are dropped."""

    names: list[str]
    values: Array
    kept: Array
    clustered: Array | None  # None if there is none, for the reason given
    df: float
    classical: Array | None = None
    reported: Any = None  # which rows `covariance_` holds; None for all
    reason: str = ""
    doubts: tuple[str, ...] = ()  # about the clustered errors


def clustered_covariance(influence: Array, transform: Array) -> Array:
    """The sandwich, in the user's coordinates."""
    return transform @ (influence.T @ influence) @ transform.T


def why_no_covariance(model: Model) -> str:
    """The reason why a model has no clustered covariance, or an empty string."""
    if model.panel.n_groups < 2:
        return f"Clustered errors need two groups or more. {HOW_TO_PASS_GROUPS}"
    try:
        if model.level_residuals is not None:
            _ = model.errors
    except ValueError as error:
        return str(error)
    return ""


class CoefficientEstimator(SampleEstimator):
    """An estimator with coefficients and their cluster-robust covariance."""

    coef_: Array
    intercept_: float
    _coefficients: Coefficients

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @property
    def covariance_(self) -> Array:
        """The covariance of the slopes, clustered by group."""
        check_is_fitted(self)
        table = self._coefficients
        if table.clustered is None:
            raise AttributeError(f"There is no covariance_. {table.reason}")
        rows = slice(None) if table.reported is None else table.reported
        return table.clustered[rows][:, rows]

    def summary(self, *, covariance: str = "clustered", level: float = 0.95) -> Any:
        """Tabulate the coefficients, leaving out dropped columns.

        Parameters
        ----------
        covariance : {"clustered", "classical"}
            Classical errors assume homoskedastic, uncorrelated noise.
        level : float
            The coverage of the interval from ``low`` to ``high``.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``std_error``, ``statistic``, ``pvalue``, ``low`` and
            ``high``.
        """
        check_is_fitted(self)
        check_choice("covariance", covariance, ["clustered", "classical"])
        check_probability("level", level)
        table = self._coefficients
        if table.clustered is None:
            raise ValueError(f"There are no standard errors. {table.reason}")
        matrix = getattr(table, covariance)
        if matrix is None:
            raise ValueError(
                f"{type(self).__name__} has no classical errors; use the default, "
                "covariance='clustered'."
            )
        for doubt in table.doubts if covariance == "clustered" else ():
            warn(doubt)
        values = table.values[table.kept]
        errors = np.sqrt(np.diag(matrix)[table.kept])
        law = stats.t(table.df)
        margin = law.isf((1 - level) / 2) * errors
        columns = {
            "coef": values,
            "std_error": errors,
            "statistic": values / errors,
            "pvalue": 2 * law.sf(np.abs(values / errors)),
            "low": values - margin,
            "high": values + margin,
        }
        return pd.DataFrame(columns, index=pd.Index(table.names)[table.kept])

    def _index(self, X: Any, allow_nan: bool = False) -> Array:
        """``intercept_ + X @ coef_``."""
        values = as_columns(self._checked(X), allow_nan=allow_nan).values
        return values @ self.coef_ + self.intercept_
