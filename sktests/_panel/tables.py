"""Tables of any library, as named float64 columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sktests._errors import counted, listing
from sktests._limits import check_cells
from sktests._linalg import Array, column_sums


@dataclass(frozen=True)
class Columns:
    """Numeric columns. ``values`` may be the user's own memory: never write to it."""

    values: Array
    names: list[str]
    means: Array  # NaN for a column with missing values


def no_columns(n_obs: int) -> Columns:
    """A table with rows but no columns."""
    return Columns(np.empty((n_obs, 0)), [], np.empty(0))


def as_table(X: Any, name: str = "X") -> Any:
    """Check that ``X`` is two-dimensional, converting only plain sequences."""
    if not (sparse.issparse(X) or hasattr(X, "columns")):
        X = np.asarray(X)
        if X.dtype.kind == "c":
            raise ValueError(f"Complex data not supported, but {name} is complex.")
    if len(X.shape) != 2:
        raise ValueError(
            f"{name} must be a table with one column a variable, but has shape "
            f"{X.shape}. Reshape your data with {name}.reshape(-1, 1), or select "
            "one column of a DataFrame with double brackets."
        )
    return X


def column_names(X: Any) -> list[str]:
    """The table's own column names, or scikit-learn's ``x0``, ``x1``, ..."""
    if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
        return list(X.columns)
    return [f"x{j}" for j in range(X.shape[1])]


def as_columns(
    X: Any, name: str = "X", names: list[str] | None = None, allow_nan: bool = False
) -> Columns:
    """Convert a table to float64, naming the columns that are text or not finite."""
    X = as_table(X, name)
    names = names or column_names(X)
    if sparse.issparse(X):
        remedy = f"{name} is sparse; encode it with fewer columns, or use CrossFitted."
        check_cells("rows by columns", X.shape, X.shape[0], remedy)
        X = X.toarray()
    if hasattr(X, "columns") or X.dtype.kind not in "biuf":
        X = _frame_values(_as_frame(X), name, names)
    values = np.asarray(X, dtype=np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        means = column_sums(values) / max(len(values), 1)
    if not np.isfinite(means).all():
        bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
        refuse_non_finite(bad.sum(axis=0), name, names)
    return Columns(values, names, means)


def numeric_part(X: Any, names: list[str]) -> Columns:
    """The numeric columns of any table, with missing values at their column's mean."""
    if hasattr(X, "columns") or X.dtype.kind not in "biuf":
        frame = _as_frame(X)
        numeric = [_is_numeric(column) for _, column in frame.items()]
        names = [name for name, keep in zip(names, numeric, strict=True) if keep]
        X = frame.loc[:, numeric]
    columns = as_columns(X, names=names, allow_nan=True)
    if np.isfinite(columns.means).all():
        return columns
    known = ~np.isnan(columns.values)
    means = np.nansum(columns.values, axis=0) / np.maximum(known.sum(axis=0), 1)
    return Columns(np.where(known, columns.values, means), names, means)


def take_rows(X: Any, rows: Array) -> Any:
    """Some rows of any table, in its own type."""
    if sparse.issparse(X):
        return X.tocsr()[rows]
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def as_numbers(y: Array, name: str = "y") -> Array:
    """Convert a vector to finite float64."""
    try:
        values = np.asarray(y, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numeric for this estimator, but holds values such as "
            f"{y[0]!r}. Convert it, or use a classifier such as LogisticRegression."
        ) from None
    if not np.isfinite(values).all():
        raise missing_outcomes(int((~np.isfinite(values)).sum()), name)
    return values


def missing_outcomes(count: int, name: str = "y") -> ValueError:
    """The error for an outcome that is not finite."""
    return ValueError(
        f"{name} is NaN, missing or infinite in {counted(count, 'row')}. "
        "Drop those rows from all inputs."
    )


def _as_frame(X: Any) -> Any:
    if isinstance(X, pd.DataFrame):
        return X
    if hasattr(X, "columns"):  # polars, without needing pyarrow
        return pd.DataFrame({name: np.asarray(X[name]) for name in X.columns})
    return pd.DataFrame(X)


def _is_numeric(column: Any) -> bool:
    if column.dtype != object:
        return bool(column.dtype.kind in "biuf")
    kind = pd.api.types.infer_dtype(column)
    return kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal")


def _frame_values(frame: Any, name: str, names: list[str]) -> Array:
    if all(isinstance(d, np.dtype) and d.kind in "biuf" for d in frame.dtypes):
        return frame.to_numpy(dtype=np.float64)
    text = []
    for label, (_, column) in zip(names, frame.items(), strict=True):
        if not _is_numeric(column):
            text.append(label)
            if column.dtype == object and not column.map(pd.api.types.is_scalar).all():
                raise TypeError(
                    f"Column {label!r} of {name} holds containers, but each value "
                    "of the argument must be a string or a number."
                )
    if text:
        raise ValueError(
            f"{name} has columns that are not numeric: {listing(text)}. Encode them "
            "in a Pipeline, and pass that as the estimator: make_pipeline("
            f"make_column_transformer((OneHotEncoder(), {text[:5]}), "
            "remainder='passthrough'), FixedEffects()), or with your own model last."
        )
    return np.column_stack(
        [c.to_numpy(dtype=np.float64, na_value=np.nan) for _, c in frame.items()]
    )


def refuse_non_finite(counts: Array, name: str, names: list[str]) -> None:
    """Raise if any column's count of bad values is not zero."""
    where = [
        f"{names[j]!r} ({counted(counts[j], 'row')})" for j in np.flatnonzero(counts)
    ]
    if where:
        raise ValueError(
            f"{name} is NaN, missing or infinite in column {', '.join(where[:10])}. "
            "Drop those rows from all inputs, or impute them in a Pipeline."
        )
