"""Tables as named float64 columns, and the errors for those that are not numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sktests import _overall as overall
from sktests._data.frames import as_pandas, as_table, column_names
from sktests._data.precision import rounding
from sktests._errors import counted, listing
from sktests._limits import check_cells
from sktests._linalg import Array, column_means

_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")
_MOST_TEXTS = 100
_MARKS = r"[\s%$€£,']"  # as in "1,234", "12%" and "$5"


@dataclass(frozen=True)
class Columns:
    """Numeric columns. ``values`` may be the user's own memory: never write to it."""

    values: Array
    names: list[str]
    means: Array  # NaN for a column with missing values
    is_half: Array | bool = False  # which columns came in half precision

    @cached_property
    def rounding(self) -> Array:
        """The length of each column's error, if it came in low precision."""
        errors = rounding(self.values)
        for j in np.flatnonzero(self.is_half):
            if overall.any((column := self.values[:, j]) % 1 > 0):
                errors[j] = np.finfo(np.float16).eps * overall.norm(
                    np.nan_to_num(column)
                )
        return errors

    def select(self, keep: Array) -> "Columns":
        """The columns that a mask marks."""
        if keep.all():
            return self
        names = [name for name, stays in zip(self.names, keep, strict=True) if stays]
        is_half = np.broadcast_to(self.is_half, keep.shape)[keep]
        return Columns(self.values[:, keep], names, self.means[keep], is_half)


def no_columns(n_obs: int) -> Columns:
    """A table with rows but no columns."""
    return Columns(np.empty((n_obs, 0)), [], np.empty(0))


def as_columns(
    X: Any, name: str = "X", names: list[str] | None = None, allow_nan: bool = False
) -> Columns:
    """Convert a table to float64, naming the columns that are text or not finite."""
    columns = _unchecked(as_table(X, name), name, names)
    if not np.isfinite(columns.means).all():
        values = columns.values
        bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
        refuse_non_finite(overall.sum(bad, axis=0), name, columns.names)
    return columns


def numeric_part(X: Any, names: list[str]) -> Columns:
    """The numeric columns of any table, made finite.

    A missing value becomes its column's mean, and an infinite one its extreme.
    """
    if hasattr(X, "columns") or X.dtype.kind not in "biuf":
        frame = as_pandas(X)
        numeric = [is_numeric(column) for _, column in frame.items()]
        names = [name for name, keep in zip(names, numeric, strict=True) if keep]
        X = frame.loc[:, numeric]
    columns = _unchecked(X, "X", names)
    if np.isfinite(columns.means).all():
        return columns
    known = np.ma.masked_invalid(columns.values)
    low, high, means = (
        f(axis=0).filled(0.0) for f in (known.min, known.max, known.mean)
    )
    values = np.where(np.isnan(known.data), means, np.clip(known.data, low, high))
    return replace(columns, values=values, means=values.mean(axis=0))


def as_numbers(y: Array, name: str = "y") -> Array:
    """Convert a vector to finite float64."""
    try:
        values = np.asarray(y, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            spoiled_numbers(pd.Series(y, dtype=object), name, name)
            or f"{name} must be numeric for this estimator, but holds values such as "
            f"{y[0]!r}. Convert it, or use a classifier such as LogisticRegression."
        ) from None
    if count := overall.count(~np.isfinite(values)):
        raise missing_outcomes(count, name)
    return values


def missing_outcomes(count: int, name: str = "y") -> ValueError:
    """The error for an outcome that is not finite."""
    return ValueError(
        f"{name} is NaN, missing or infinite in {counted(count, 'row')}. "
        "Drop those rows from all inputs."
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


def _unchecked(X: Any, name: str, names: list[str] | None) -> Columns:
    names = names or column_names(X)
    if sparse.issparse(X):
        remedy = f"{name} is sparse; encode it with fewer columns, or use CrossFitted."
        check_cells("rows by columns", X.shape, X.shape[0], remedy)
        X = X.toarray()
    if hasattr(X, "columns") or X.dtype.kind not in "biuf":
        frame = as_pandas(X)
        values, kinds = _frame_values(frame, name, names), list(frame.dtypes)
    else:
        values, kinds = np.asarray(X, dtype=np.float64), [X.dtype] * X.shape[1]
    with np.errstate(invalid="ignore", over="ignore"):
        means = column_means(values)
    is_half = [str(kind).startswith(("float16", "halffloat")) for kind in kinds]
    return Columns(values, names, means, np.array(is_half, dtype=bool))


def is_numeric(column: Any) -> bool:
    if column.dtype != object:
        return column.dtype.kind in "biuf" or str(column.dtype).startswith("decimal")
    kind = pd.api.types.infer_dtype(column)
    if kind in ("mixed", "mixed-integer"):  # decimals or fractions among floats
        return all(hasattr(x, "as_integer_ratio") for x in column.dropna())
    return kind in _NUMBERS


def _frame_values(frame: Any, name: str, names: list[str]) -> Array:
    if all(isinstance(d, np.dtype) and d.kind in "biuf" for d in frame.dtypes):
        return frame.to_numpy(dtype=np.float64)
    columns = [column for _, column in frame.items()]
    text = {n: c for n, c in zip(names, columns, strict=True) if not is_numeric(c)}
    for label, column in text.items():
        if column.dtype == object and not column.map(pd.api.types.is_scalar).all():
            raise TypeError(
                f"Column {label!r} of {name} holds containers, but each value "
                "of the argument must be a string or a number."
            )
        where = f"Column {label!r} of {name}", f"{name}[{label!r}]"
        is_text = column.dtype.kind in "OU" and column.dtype != "category"
        if is_text and (cause := spoiled_numbers(column, *where)):
            raise ValueError(cause)
    if text:
        raise ValueError(
            f"{name} has columns that are not numeric: {listing(text)}. Drop them, or "
            "encode them in a Pipeline and pass that as the estimator: make_pipeline("
            f"make_column_transformer((OneHotEncoder(), {list(text)[:5]}), "
            "remainder='passthrough'), FixedEffects()), or with your own model last."
        )
    return np.column_stack([_floats(column) for column in columns])


def _floats(column: Any) -> Array:
    if column.dtype.kind == "O":
        column = column.astype(object).where(column.notna(), np.nan)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def spoiled_numbers(column: Any, title: str, code: str) -> str:
    """What is wrong with a column of text that was meant as numbers, if it was."""
    counts = column.dropna().astype(str).value_counts()
    texts = pd.Series(counts.index, dtype=object)
    is_number = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
    unmarked = pd.to_numeric(texts.str.replace(_MARKS, "", regex=True), errors="coerce")
    is_marked = unmarked.notna().to_numpy()
    n_numbers, n_rows = overall.sum(counts[is_number], None), overall.sum(counts, None)
    if overall.mean(is_marked) <= 0.5 and n_numbers <= n_rows / 2:
        return ""
    if n_numbers == n_rows:
        return (
            f"{title} holds numbers as text. Convert them with pd.to_numeric({code}) "
            "or, if they are categories, encode them: make_pipeline("
            "make_column_transformer((OneHotEncoder(), [...]), "
            "remainder='passthrough'), FixedEffects())."
        )
    bad = overall.merged(counts[~is_number][:_MOST_TEXTS], _joint_counts)
    found = ", ".join(f"{v!r} ({counted(n, 'row')})" for v, n in bad[:3].items())
    others = counted(n_rows - n_numbers, "row")
    cause = f"{title} is numeric but for {others}, such as {found}."
    if overall.any(is_marked[~is_number]):
        return (
            f"{cause} Remove the signs and separators, or read the file with "
            "pd.read_csv(..., thousands=..., decimal=...)."
        )
    return (
        f"{cause} Make those missing with pd.to_numeric({code}, errors='coerce'), and "
        "drop their rows from all inputs."
    )


def _joint_counts(first: Any, second: Any) -> Any:
    counts = pd.concat([first, second]).groupby(level=0, sort=False).sum()
    return counts.nlargest(_MOST_TEXTS)


def targets(y: Array, classes: Array | None) -> Array:
    """y as one column, or as an indicator for each class."""
    if classes is None:
        return as_numbers(y)[:, None]
    indicators = y[:, None] == classes
    if not indicators.any(axis=1).all():
        raise ValueError(
            f"y holds the classes {listing(set(y[~indicators.any(axis=1)]))}, which "
            f"the fitted model does not know (it has {listing(classes)}). Fit it on "
            "data with every class."
        )
    return indicators.astype(float)
