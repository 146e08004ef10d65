"""The scikit-learn transformer that every test and the suite are."""

from abc import ABC, abstractmethod
from typing import Any

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sktests import _overall as overall
from sktests._adapters.adapt import accepts_missing, attach, let_go, takes_any_table
from sktests._data.frames import as_table, column_names, is_dask, is_frame, without
from sktests._data.sample import METADATA, Sample
from sktests._data.tables import as_columns
from sktests._errors import listing
from sktests._estimators.base import arguments_of, forget_fit, record_columns
from sktests._partitions.fitting import Partitionable
from sktests._partitions.passes import Remote


class PassThrough(
    Partitionable, OneToOneFeatureMixin, TransformerMixin, BaseEstimator, ABC
):
    """A pipeline step that looks at its training data and changes nothing."""

    __test__ = False  # not for pytest to collect
    __metadata_request__fit = dict.fromkeys(METADATA, True)

    _runs_on_dask = True

    estimator: Any
    _named_columns: tuple[str, ...]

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
        """Fit a clone of the estimator and compute the statistic.

        Malformed input raises ``ValueError`` here. Data on which the test cannot be
        computed do not: ``test()`` then raises ``InfeasibleTestError``.

        Parameters
        ----------
        X : table of shape (n_rows, n_features), or None
            The regressors. None says that ``y`` already holds the errors. With a Dask
            DataFrame, the other arguments are names of its columns.
        y : array of shape (n_rows,), or str
            The outcome.
        groups : array, str, or a list of them
            Each row's group. Several columns make one group of each combination.
        time : array or str, optional
            Each row's period. Without it, the order of a group's rows is the order.
        instruments : table, str or list of str, optional
            Excluded instruments, for an estimator that uses them.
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
        which is then no regressor.
        """
        forget_fit(self)
        self._check_options()
        given = arguments_of(y, groups, time, instruments, clusters, sample_weight)
        if is_dask(X):
            return self._fit_dask(X, **given)
        sample = Sample.from_user(X, **given)
        overall.pause()
        self._fit_sample(sample)
        record_columns(self, sample.given_X, sample.named_columns)
        return self

    def transform(self, X: Any) -> Any:
        """Return X as it is, with its names, index and dtypes."""
        check_is_fitted(self)
        table = as_table(X._meta if is_dask(X) else X)
        features = without(table, self._named_columns)
        if self._named_columns:  # new rows may come without y or their labels
            wanted = [n for n in self.feature_names_in_ if n not in self._named_columns]
            if column_names(features) != wanted:
                raise ValueError(
                    f"X has the columns {listing(column_names(features))}, but fit saw "
                    f"{listing(wanted)}. Pass the same ones, in the same order."
                )
        elif self.n_features_in_:
            validate_data(self, table, reset=False, skip_check_array=True)
        if not (takes_any_table(self.estimator) or is_dask(X)):
            as_columns(features, allow_nan=accepts_missing(self._estimator()))
        if hasattr(X, "iloc") and not is_dask(X):
            return X.copy(deep=False)  # set_output renames the frame that it is given
        return X if is_frame(X) else table

    def _let_go(self) -> None:
        let_go(getattr(self, "estimator_", None))

    def _attach(self, remote: Remote, given: dict[str, Any]) -> None:
        super()._attach(remote, given)
        attach(getattr(self, "estimator_", None), remote, given)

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
