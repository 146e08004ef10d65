"""Estimators with coefficients: their clustered covariance and summary table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from sktests._data.panel import Panel
from sktests._data.sample import HOW_TO_PASS_GROUPS
from sktests._data.tables import as_columns
from sktests._errors import InfeasibleTestError, check_choice, check_probability
from sktests._estimators.base import SampleEstimator
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array
from sktests._model.protocol import Model
from sktests._warnings import warn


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


def clustered_covariance(panel: Panel, influence: Array, transform: Array) -> Array:
    """The sandwich of the groups' influence, in the user's coordinates."""
    return transform @ reduce_groups(panel, influence.T).variance @ transform.T


def why_no_covariance(model: Model) -> str:
    """The reason why a model has no clustered covariance, or an empty string."""
    if model.panel.n_clusters < 2:
        return f"Clustered errors need two groups or more. {HOW_TO_PASS_GROUPS}"
    try:
        if model.residuals is not None:
            model.require_noise()
    except InfeasibleTestError as error:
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
        """The covariance of the slopes, clustered by group or by ``clusters``."""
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
