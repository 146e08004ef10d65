"""The one reader of other libraries' tables and columns.

A table comes out as a NumPy array, a sparse matrix, or a pandas or polars frame: the
kinds that scikit-learn's estimators take. A column comes out as a pandas Series that
keeps what the type says, such as a time zone or the order of categories.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from sktests._linalg import Array


def as_table(X: Any, name: str = "X") -> Any:
    """Read a table, without copying one that is usable as it is."""
    if isinstance(X, Mapping) and not sparse.issparse(X):
        X = pd.DataFrame({key: as_series(column) for key, column in X.items()})
    elif (frame := _foreign_frame(X, name)) is not None:
        X = _usable(frame)
    elif not (isinstance(X, pd.DataFrame) or sparse.issparse(X)):
        X = _as_array(X)
        if X.dtype.kind == "c":
            raise ValueError(f"Complex data not supported, but {name} is complex.")
        X = pd.DataFrame(X) if X.dtype.names else X
    if len(X.shape) != 2:
        raise ValueError(
            f"{name} must be a table with one column a variable, but has shape "
            f"{X.shape}. Reshape your data with np.asarray({name}).reshape(-1, 1), or "
            "select one column of a DataFrame with double brackets."
        )
    return X


def is_frame(values: Any) -> bool:
    """Whether this is a table with named columns, of any library."""
    if isinstance(values, pd.DataFrame) or is_dask(values):
        return True
    wrapped = nw.from_native(values, pass_through=True)
    return isinstance(wrapped, nw.DataFrame | nw.LazyFrame)


def is_dask(X: Any) -> bool:
    """Whether this is a Dask DataFrame. It does not import Dask."""
    return bool(nw.dependencies.is_dask_dataframe(X))


def as_series(values: Any) -> Any:
    """Read one column."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        series = pd.Series(values, copy=False)
        if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered"):
            categories = series.array.__arrow_array__().to_pandas()
            return categories.set_axis(series.index).rename(series.name)
        return series
    column = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(column, nw.Series) and column.implementation.is_polars():
        return _from_narwhals(column)
    if hasattr(values, "to_pandas"):  # Arrow's arrays
        return pd.Series(values.to_pandas())
    # A list goes through `object`, or NumPy would turn None and NaN into text.
    array = _as_array(values, object if isinstance(values, list | tuple) else None)
    # An explicit dtype stops pandas from converting a million strings on the way.
    return pd.Series(
        array, dtype=object if array.dtype.kind in "OUT" else None, copy=False
    )


def columns_of(values: Any, name: str) -> list[Any]:
    """Split a column, or a table of them, into Series."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_frame(index=False)
    if is_frame(values):
        table = as_table(values, name)
        if isinstance(table, pd.DataFrame):
            return [as_series(column) for _, column in table.items()]
        return [_from_narwhals(c) for c in nw.from_native(table).iter_columns()]
    if isinstance(values, list | tuple) or not hasattr(values, "shape"):
        if hasattr(values, "to_pandas"):
            return [as_series(values)]
        values = _as_array(values, object if isinstance(values, list | tuple) else None)
    if len(values.shape) not in (1, 2):
        raise ValueError(
            f"{name} must hold one value for each row, but has shape {values.shape}."
        )
    if len(values.shape) == 1:
        return [as_series(values)]
    return [as_series(column) for column in _as_array(values).T]


def as_pandas(table: Any) -> Any:
    """A dense table as a pandas frame."""
    if isinstance(table, pd.DataFrame | np.ndarray):
        return pd.DataFrame(table, copy=False)
    return pd.DataFrame(dict(zip(table.columns, columns_of(table, "X"), strict=True)))


def column_names(table: Any) -> list[str]:
    """The table's own column names, or scikit-learn's ``x0``, ``x1``, ..."""
    if hasattr(table, "columns") and all(isinstance(n, str) for n in table.columns):
        return list(table.columns)
    return [f"x{j}" for j in range(table.shape[1])]


def column(table: Any, name: str) -> Any:
    """The column of that name as a Series, or None."""
    count = list(getattr(table, "columns", [])).count(name)
    if count > 1:
        raise ValueError(f"X has {count} columns named {name!r}. Rename all but one.")
    return as_series(table[name]) if count else None


def without(table: Any, names: Sequence[str]) -> Any:
    """The table less those of the named columns that it has."""
    present = [name for name in getattr(table, "columns", []) if name in names]
    if not present:
        return table
    if isinstance(table, pd.DataFrame):
        return table.drop(columns=present)
    if len(present) == table.shape[1]:  # polars would forget the number of rows
        return np.empty((len(table), 0))
    return nw.from_native(table).drop(present).to_native()


def take_rows(table: Any, rows: Array) -> Any:
    """A copy of some rows of a table, in its own type."""
    if sparse.issparse(table):
        return table.tocsr()[rows]
    return table.take(rows) if isinstance(table, pd.DataFrame) else table[rows]


def private_copy(table: Any) -> Any:
    """A copy for code that may write to its input, as ``copy_X=False`` does."""
    if isinstance(table, np.ndarray):
        return table.copy(order="K")
    return table.copy() if hasattr(table, "copy") else table.clone()


def _as_array(values: Any, dtype: Any = None) -> Array:
    """An array in which masked entries are missing."""
    if not np.ma.is_masked(values):
        return np.asarray(values, dtype=dtype)
    if values.dtype.names:
        return pd.DataFrame(values).to_records(index=False)
    if values.dtype.kind in "biuf":
        return values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
    array = values.data.astype(object)
    array[np.ma.getmaskarray(values)] = None
    return array


def _foreign_frame(X: Any, name: str) -> Any:
    """The table in memory, as narwhals sees it; None if it is no such table."""
    if isinstance(X, pd.DataFrame | np.ndarray):
        return None
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        if frame.implementation.is_dask():
            raise ValueError(
                f"{name} is a Dask DataFrame, which this call cannot take. Only "
                "diagnose can, and the fit of tests and static estimators. If it fits "
                f"in memory, pass {name}.compute()."
            )
        return frame.collect()
    if hasattr(X, "num_columns") and not isinstance(frame, nw.DataFrame):
        return nw.from_arrow(X, backend="pyarrow")  # a batch of records
    return frame if isinstance(frame, nw.DataFrame) else None


def _usable(frame: Any) -> Any:
    if frame.implementation.is_polars():
        return frame.to_native()
    return frame.to_pandas()


def _from_narwhals(column: Any) -> Any:
    """Convert without pyarrow, which polars does not need."""
    dtype = column.dtype
    if dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    elif dtype == nw.Datetime and dtype.time_zone:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        values = pd.DatetimeIndex(in_utc.to_numpy(), tz="UTC")
        values = values.tz_convert(dtype.time_zone)
    elif dtype in (nw.Decimal, nw.Int128):
        values = np.array(column.to_list(), dtype=object)
    else:
        values = column.to_numpy()
    return as_series(values).rename(column.name or None)
