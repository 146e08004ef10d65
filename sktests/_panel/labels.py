"""Group labels of any type, as integer codes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sktests._errors import counted, listing, warn
from sktests._linalg import Array


def label_columns(labels: Any, name: str) -> list[Any]:
    """Split labels into one pandas Series a column, keeping their types."""
    if isinstance(labels, pd.MultiIndex):
        labels = labels.to_frame(index=False)
    if isinstance(labels, pd.DataFrame):
        return [column for _, column in labels.items()]
    if isinstance(labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return [pd.Series(labels, copy=False)]
    if hasattr(labels, "get_columns"):  # a polars frame
        return [label_columns(column, name)[0] for column in labels.get_columns()]
    if type(getattr(labels, "dtype", None)).__name__ == "Enum":  # polars: ordered
        levels = labels.dtype.categories.to_list()
        return [pd.Series(pd.Categorical(labels.to_list(), levels, ordered=True))]
    # A list goes through `object`, or NumPy would turn None and NaN into text.
    array = np.asarray(labels, dtype=object if isinstance(labels, list) else None)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must hold one label for each row, but has shape {array.shape}."
        )
    columns = array.T if array.ndim == 2 else [array]
    # An explicit dtype stops pandas from converting a million strings on the way.
    return [
        pd.Series(column, dtype=object if column.dtype.kind in "OU" else None)
        for column in columns
    ]


def factorize(column: Any, name: str) -> tuple[Array, Any]:
    """Give each distinct label a code; refuse missing labels."""
    if (coded := _code_compact_integers(column)) is not None:
        return coded
    codes, labels = pd.factorize(column)
    unusable = np.zeros(len(labels), dtype=bool)
    if labels.dtype.kind == "f":
        unusable = np.isinf(labels.to_numpy(dtype=float))
    elif labels.dtype.kind in "OU":
        folded = _folded(labels)
        if "" in folded:
            unusable = np.array(folded) == ""
        elif name == "groups":
            _warn_of_lookalikes(labels, folded)
    missing = np.count_nonzero(codes < 0)
    if unusable.any():
        missing += np.count_nonzero(unusable[codes[codes >= 0]])
    if missing:
        where = f" (column {column.name!r})" if isinstance(column.name, str) else ""
        raise ValueError(
            f"{name}{where} is missing, blank or infinite in "
            f"{counted(missing, 'row')}. Drop those rows or fill in their labels."
        )
    return codes, labels


def encode_groups(columns: list[Any]) -> tuple[Array, Any]:
    """Return each row's group code and each code's label."""
    parts = [factorize(column, "groups") for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = parts[0][0]
    for more, labels in parts[1:]:
        codes = pd.factorize(codes * len(labels) + more)[0]
    a_row = np.empty(codes.max() + 1, dtype=np.intp)
    a_row[codes] = np.arange(len(codes))
    return codes, pd.MultiIndex.from_arrays(
        [labels.take(part[a_row]) for part, labels in parts]
    )


def natural_order(labels: Any) -> Array:
    """Sort labels as a person would, with ``firm2`` before ``firm10``."""
    if labels.dtype.kind != "O":
        return np.asarray(labels.argsort())

    def key(label: Any) -> list[Any]:
        parts = re.split(r"(\d+)", str(label))
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    keys = [key(label) for label in labels.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def _code_compact_integers(column: Any) -> tuple[Array, Any] | None:
    """Code integers by counting, which beats hashing, if their range is small."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"):
        return None
    values = column.to_numpy(dtype=np.intp)
    least = int(values.min())
    if int(values.max()) - least > 2 * len(values):
        return None
    codes = values - least
    used = np.bincount(codes) > 0
    if not used.all():
        codes = (np.cumsum(used) - 1)[codes]
    return codes, pd.Index(np.flatnonzero(used) + least)


def _folded(labels: Any) -> list[str]:
    """The labels as text, without case or surrounding spaces."""
    return list(map(str.casefold, map(str.strip, map(str, np.asarray(labels, object)))))


def _warn_of_lookalikes(labels: Any, folded: list[str]) -> None:
    if len(set(folded)) < len(folded):
        alike = pd.Series(folded).loc[lambda text: text.duplicated(keep=False)]
        names = labels[alike.sort_values(kind="stable").index]
        warn(
            f"The group labels {listing(names, 6)} differ only by case, surrounding "
            "spaces or type, and are treated as different groups. If they are the "
            "same, clean them first, as in groups.str.strip().str.lower()."
        )
