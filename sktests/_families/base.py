"""The scikit-learn interface that every test shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sktests._errors import InfeasibleTestError, counted
from sktests._inference.bootstrap import Bootstrap, as_bootstrap
from sktests._inference.outcome import Outcome
from sktests._inference.result import SpecTestResult
from sktests._linalg import Array
from sktests._models.adapt import (
    Fit,
    SharedFits,
    accepts_missing,
    fit_model,
    takes_any_table,
)
from sktests._models.base import forget_fit, record_columns
from sktests._models.model import Model
from sktests._models.static import FixedEffects
from sktests._panel.panel import UNEVEN_WAVES, Panel
from sktests._panel.sample import HOW_TO_PASS_GROUPS, Sample
from sktests._panel.tables import as_columns, as_table

_GROUPS_LISTED = 20


class PassThrough(OneToOneFeatureMixin, TransformerMixin, BaseEstimator, ABC):
    """A pipeline step that looks at its training data and changes nothing."""

    __test__ = False  # not for pytest to collect
    __metadata_request__fit = {"groups": True, "time": True, "instruments": True}

    estimator: Any

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        time: Any = None,
        instruments: Any = None,
    ) -> Any:
        """Fit a clone of the estimator and compute the statistic.

        Malformed input raises ``ValueError`` here. Data on which the test cannot be
        computed do not: ``test()`` then raises ``InfeasibleTestError``.

        Parameters
        ----------
        X : table of shape (n_rows, n_features), or None
            The regressors. None says that ``y`` already holds the errors.
        y : array of shape (n_rows,)
            The outcome.
        groups : array, two columns or str
            Each row's group, or the name of a level of X's pandas index.
        time : array or str, optional
            Each row's period. Without it, the order of a group's rows is the order.
        instruments : table, optional
            Excluded instruments, for an estimator that uses them.

        Returns
        -------
        self
        """
        forget_fit(self)
        self._check_options()
        sample = Sample.from_user(X, y, groups, time, instruments)
        self._fit_sample(sample)
        record_columns(self, sample)
        return self

    def transform(self, X: Any) -> Any:
        """Return X as it is, with its names, index and dtypes."""
        check_is_fitted(self)
        X = as_table(X)
        if self.n_features_in_:
            validate_data(self, X, reset=False, skip_check_array=True)
        if not takes_any_table(self.estimator):
            as_columns(X, allow_nan=accepts_missing(self._estimator()))
        # set_output renames the frame that it is given: hand it a shallow copy.
        return X.copy(deep=False) if hasattr(X, "iloc") else X

    def _estimator(self) -> Any:
        return self.estimator

    def _check_options(self) -> None:
        """Raise ``ValueError`` for a bad constructor argument."""

    @abstractmethod
    def _fit_sample(self, sample: Sample) -> None: ...

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = accepts_missing(self._estimator())
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class SpecTest(PassThrough):
    """A specification test. A subclass names its null and fills in ``_evaluate``."""

    _name: str
    _null: str
    _advice: str  # what to do about a rejection, in one line
    _default_estimator: Callable[[], Any] = FixedEffects
    _uses_time = _uses_lags = True

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

    @abstractmethod
    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        """Compute the statistic, or raise ``InfeasibleTestError``."""

    def test(self, method: str | Bootstrap = "asymptotic") -> SpecTestResult:
        """Refer the statistic to its null distribution.

        Parameters
        ----------
        method : "asymptotic", "bootstrap" or Bootstrap

        Returns
        -------
        SpecTestResult

        Raises
        ------
        InfeasibleTestError
            If the test cannot be computed on the data given to ``fit``.
        """
        check_is_fitted(self)
        settings = as_bootstrap(method)
        if isinstance(self._outcome, str):
            raise InfeasibleTestError(self._outcome)
        return self._outcome.result(*self._wording, settings)

    def _estimator(self) -> Any:
        default = type(self)._default_estimator
        return default() if self.estimator is None else self.estimator

    def _title(self) -> str:
        return self._name

    def _null_hypothesis(self) -> str:
        return self._null

    def _fit_shared(self, sample: Sample, fits: SharedFits) -> "SpecTest":
        """Fit to a checked sample, with models that other tests may have fitted."""
        self._check_options()
        self._fit_sample(sample, fits)
        record_columns(self, sample)
        return self

    def _fit_sample(
        self, sample: Sample, fitter: Callable[[Any, Sample], Fit] = fit_model
    ) -> None:
        if self._uses_time and sample.has_groups:
            sample.panel.require_unique_periods()
        fit = fitter(self._estimator(), sample)
        self.estimator_ = fit.estimator
        self._wording = self._title(), self._null_hypothesis()
        self._outcome: Outcome | str
        try:
            require_groups(sample)
            model = fit.require_model()
            outcome = self._evaluate(model, fit.sample)
            self._outcome = outcome.noted(*model.notes, *self._sample_notes(sample))
        except InfeasibleTestError as error:
            self._outcome = f"{type(self).__name__} cannot be computed. {error}"

    def _sample_notes(self, sample: Sample) -> list[str]:
        panel, notes = sample.panel, []
        if sample.X is None and self.estimator is not None:
            notes.append(
                "X is None, so y was taken as the errors and the estimator was not "
                "fitted. For a model without regressors, pass an X with no columns."
            )
        if singletons := int((panel.sizes == 1).sum()):
            notes.append(
                f"{counted(singletons, 'group')} of one row: such groups say nothing "
                "about what happens within a group."
            )
        if self._uses_time and not panel.timed and not panel.is_balanced:
            notes.append(
                "The groups differ in size and no time was given, so each group's "
                "rows were taken as periods 1, 2, ... Pass time if that is wrong."
            )
        gaps = np.flatnonzero(np.diff(panel.steps) > 1)
        if self._uses_time and self._uses_lags and len(gaps):
            notes.append(
                f"The calendar has {counted(len(gaps), 'gap')} that all groups share, "
                f"the first after {panel.period_labels[gaps[0]]}. {UNEVEN_WAVES}"
            )
        return notes


def largest_groups(panel: Panel, **columns: Array) -> dict[str, Any]:
    """The details table of the groups with the largest values in the first column."""
    key = next(iter(columns.values()))
    count = min(_GROUPS_LISTED, panel.n_groups)
    top = np.argpartition(-key, count - 1)[:count]
    top = top[np.argsort(-key[top])]
    table = {
        name: values[top] for name, values in {**columns, "n_obs": panel.sizes}.items()
    }
    return {"groups": pd.DataFrame(table, index=panel.group_labels[top])}


def require_groups(sample: Sample) -> None:
    """Refuse a sample with no groups, or one."""
    if not sample.has_groups:
        raise InfeasibleTestError(f"No groups reached fit. {HOW_TO_PASS_GROUPS}")
    if sample.panel.n_groups < 2:
        raise InfeasibleTestError(
            f"All {sample.panel.n_obs:,} rows are in 1 group, and the test needs at "
            "least 2 groups. Check groups, or hold out more groups in each fold."
        )
