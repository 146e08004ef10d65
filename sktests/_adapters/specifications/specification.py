"""What a formula or a fitted result says of a model, in this library's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.labels import keys_of
from sktests._linalg import Array


@dataclass(frozen=True, eq=False)
class Specification:
    """Columns that match by position, and may have missing values."""

    y: Any
    X: Any  # without a constant
    family: str = "linear"  # or "random", "difference", or a GLM's name
    has_intercept: bool = True
    effects: tuple[Any, ...] = ()  # the labels of each set of fixed effects
    endogenous: tuple[str, ...] = ()
    instruments: Any = None
    sources: Any = None  # the data's columns that a formula mentions

    @classmethod
    def of(cls, y: Any, X: Any, **more: Any) -> "Specification":
        """From a design matrix, whose constant column is the intercept."""
        X, values = numbered(X).rename(columns=str), X.to_numpy(dtype=float)
        is_constant = (values == values[0]).all(axis=0) & (values[0] != 0)
        return cls(
            numbered(y), X.loc[:, ~is_constant], has_intercept=is_constant.any(), **more
        )


@dataclass(frozen=True, eq=False)
class Translation:
    """A fitted result, on the rows that it used."""

    specification: Specification
    slopes: Any  # by name, to check the refit against
    is_used: Array  # among the rows that it was given
    table: Any  # where the names of labels are looked up
    index: Any = None  # the used rows' labels in the user's frame, if known
    weights: Any = None
    clusters: tuple[Any, ...] = ()  # two for two-way clustering
    covariance: str = "clustered"  # or "driscoll-kraay", "robust" or "classical"
    notes: tuple[str, ...] = ()
    frame: Any = None  # the user's own, which may have changed since


def untranslatable(
    what: str, remedy: str = "Pass a formula or an estimator."
) -> ValueError:
    """The error for a model that has no counterpart here."""
    return ValueError(f"diagnose cannot translate {what}. {remedy}")


def numbered(values: Any) -> Any:
    """A Series or frame whose rows are known by their positions alone."""
    return values.set_axis(pd.RangeIndex(len(values)), axis=0)


def label_columns(values: Any) -> tuple[Any, ...]:
    """One or two columns of clusters."""
    table = np.asarray(values).reshape(len(values), -1)
    return tuple(pd.Series(column, name="cluster") for column in table.T)


def interaction(columns: list[Any]) -> Any:
    """One label for each combination of the columns' values."""
    if len(columns) == 1:
        return numbered(columns[0])
    table = pd.concat(map(numbered, columns), axis=1, keys=range(len(columns)))
    if overall.is_partitioned():  # whose codes must agree without a list of them all
        codes = pd.Series(keys_of(table).view(np.int64), dtype="Int64")
    else:
        codes = table.groupby(list(table), sort=False, observed=True).ngroup()
    name = "^".join(str(column.name) for column in columns)
    return codes.where(table.notna().all(axis=1)).rename(name)
