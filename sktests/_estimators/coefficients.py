"""Estimators with coefficients: their covariance and summary table."""

from dataclasses import replace
from operator import methodcaller
from typing import Any

from sklearn.utils.validation import check_is_fitted

from sktests._data.sample import Sample
from sktests._data.tables import as_columns
from sktests._errors import check_choice, check_count, check_probability
from sktests._estimators.base import SampleEstimator
from sktests._linalg import Array
from sktests._model.coefficients import Coefficients
from sktests._model.covariances import ACROSS_GROUPS, COVARIANCES, covariance_of
from sktests._model.protocol import Model
from sktests._warnings import warn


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
        """The covariance of the slopes, clustered by group or by ``clusters``."""
        check_is_fitted(self)
        table = self._coefficients
        if table.clustered is None:
            raise AttributeError(f"There is no covariance_. {table.reason}")
        rows = table.transform[
            slice(None) if table.reported is None else table.reported
        ]
        return rows @ table.clustered @ rows.T

    def summary(
        self,
        *,
        covariance: str = "clustered",
        level: float = 0.95,
        max_lag: int | None = None,
    ) -> Any:
        """Tabulate the coefficients, leaving out dropped columns.

        Parameters
        ----------
        covariance : str, default="clustered"
            Least squares has these too. ``"cr2"`` and ``"jackknife"`` suit few or
            uneven clusters. ``"two-way"`` (by cluster and period) and
            ``"driscoll-kraay"`` allow shocks that groups share, and need many periods.
            ``"classical"`` assumes homoskedastic, uncorrelated noise.
        level : float
            The coverage of the interval from ``low`` to ``high``.
        max_lag : int, optional
            Driscoll and Kraay's longest lag; by default the fourth root of the number
            of periods, rounded down.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``std_error``, ``statistic``, ``pvalue``, ``low`` and
            ``high``; with ``"cr2"`` also ``df``, Satterthwaite's degrees of freedom.
        """
        check_is_fitted(self)
        check_choice("covariance", covariance, COVARIANCES)
        check_probability("level", level)
        check_count("max_lag", max_lag, least=0, optional=True)
        if max_lag is not None and covariance != "driscoll-kraay":
            raise ValueError("max_lag needs covariance='driscoll-kraay'.")
        if self._on_dask and covariance in ACROSS_GROUPS:
            options = {"covariance": covariance, "level": level, "max_lag": max_lag}
            return self._on_dask.ask(self, methodcaller("summary", **options))
        estimate = covariance_of(self._coefficients, covariance, max_lag)
        table, doubts = estimate.tabulate(level)
        for doubt in doubts:
            warn(doubt)
        return table

    def _let_go(self) -> None:
        for name in "group_effects_", "group_coef_":
            if name in vars(self):
                delattr(self, name)
        if hasattr(self, "_coefficients"):
            self._coefficients = replace(self._coefficients, fit=None)

    def _fit_sample(self, sample: Sample) -> Model:
        return super()._fit_sample(sample).having(self._coefficients)

    def _index(self, X: Any, allow_nan: bool = False) -> Array:
        """``intercept_ + X @ coef_``."""
        values = as_columns(self._checked(X), allow_nan=allow_nan).values
        return values @ self.coef_ + self.intercept_
