"""What the library's estimators share: their fit, and the columns that it saw."""

from abc import ABC, abstractmethod
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from sktests._data.frames import as_table, is_dask, without
from sktests._data.gaps import calendar_notes, report_doubt, report_losses
from sktests._data.sample import HOW_TO_PASS_GROUPS, METADATA, Sample
from sktests._model.protocol import Model
from sktests._partitions.fitting import Partitionable
from sktests._warnings import warn


class SampleEstimator(Partitionable, BaseEstimator, ABC):
    """An estimator that fits a checked sample and can hand tests its model."""

    __metadata_request__fit = dict.fromkeys(METADATA, True)
    __metadata_request__score = {"sample_weight": True}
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
        *,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Any:
        """Fit the model.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The regressors, without a constant. With a Dask DataFrame, which the static
            estimators take, the other arguments are names of its columns.
        y : array of shape (n_rows,), or str
            The outcome.
        groups, time : array or str, optional
            Each row's labels. Without ``time``, the order of a group's rows is their
            order in time.
        instruments : table, str or list of str, optional
            Excluded instruments, for the estimators that use them.
        clusters : array, str, or a list of them, optional
            The independent units, each holding whole groups; by default the groups.
            Variances and bootstrap draws go by cluster.
        sample_weight : array or str, optional
            Analytic weights: their scale does not matter, and zero drops a row.

        Returns
        -------
        self

        Notes
        -----
        A string names a level of X's pandas index or, failing that, a column of X,
        which is then no regressor. The fitted ``time_step_`` says in words what counts
        as one period, and ``notes_`` what else was assumed or dropped.
        """
        given = arguments_of(y, groups, time, instruments, clusters, sample_weight)
        if is_dask(X):
            forget_fit(self)
            return self._fit_dask(X, **given)
        sample = Sample.from_user(X, **given)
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
        record_columns(self, self._regressors_of(sample).X, sample.named_columns)
        takes_lags = self._uses_lags and sample.has_groups
        sample = sample.for_lags(self._has_period_effects) if takes_lags else sample
        given = {
            "clusters": sample.panel.clusters,
            "sample_weight": sample.panel.weights,
        }
        self._fitted_with = [name for name, value in given.items() if value is not None]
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
    def _takes_labels_in_x(self) -> bool:
        return False

    @property
    def _uses_lags(self) -> bool:
        return False

    @abstractmethod
    def _estimate(self, sample: Sample) -> Model:
        """Set the fitted attributes and return the model."""

    @abstractmethod
    def _frozen_model(self, sample: Sample) -> Model:
        """The model of new rows, with the fitted parameters taken as known."""

    def _regressors_of(self, sample: Sample) -> Sample:
        """The sample without any columns that hold labels."""
        return sample

    def _as_read(self, sample: Sample) -> Sample:
        """The sample with the columns that the fitted model reads."""
        return self._regressors_of(sample)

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


def arguments_of(*values: Any) -> dict[str, Any]:
    """Those of ``fit`` after X, by name."""
    return dict(zip(("y", *METADATA), values, strict=True))


def forget_fit(estimator: Any) -> None:
    """Delete the fitted attributes, so that a refit that fails leaves no stale ones."""
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)
    vars(estimator).pop("_on_dask", None)


def record_columns(estimator: Any, X: Any, named_columns: tuple[str, ...]) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``."""
    estimator._named_columns = named_columns
    if X is not None and X.shape[1]:
        validate_data(estimator, X, skip_check_array=True)
    else:
        estimator.n_features_in_ = 0
