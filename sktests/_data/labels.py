"""Group labels of any type, as integer codes."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._errors import counted, label_text, listing
from sktests._limits import MAX_SHARED_LABELS
from sktests._linalg import Array
from sktests._warnings import warn

# What spreadsheets and casts add to an id: zeros or a quote in front, and ".0" behind.
# A pattern that starts with a literal is searched for many times faster.
_PADDINGS = [
    re.compile(pattern, flags=re.MULTILINE)
    for pattern in (r"0(?<![\d.]0)0*(?=\d)", r"\.(?<=\d\.)0+$", r"'(?<![^\n]')")
]
_MISSING_AS_TEXT = {"nan", "<na>", "nat"}


def factorize(column: Any, name: str) -> tuple[Array, Any]:
    """Give each distinct label a code; refuse missing labels."""
    codes, labels, missing = _code_compact_integers(column) or _hashed(column, name)
    if missing := overall.add(missing):
        where = f" (column {column.name!r})" if isinstance(column.name, str) else ""
        raise ValueError(
            f"{name}{where} is missing, blank or infinite in "
            f"{counted(missing, 'row')}. Drop those rows or fill in their labels."
        )
    return codes, labels


def shared(codes: Array, labels: Any, name: str) -> tuple[Array, Any]:
    """The same codes in the labels of all partitions, which must be few."""
    if not overall.is_partitioned():
        return codes, labels
    known = overall.merged(labels[: MAX_SHARED_LABELS + 1], _union)
    if len(known) > MAX_SHARED_LABELS:
        raise ValueError(
            f"{name} has over {MAX_SHARED_LABELS:,} different labels, too many for a "
            "Dask DataFrame. Use coarser ones."
        )
    if getattr(labels.dtype, "ordered", False) and known.dtype != labels.dtype:
        raise ValueError(
            f"The ordered categories of {name} differ between partitions. Give all the "
            "same with astype(pd.CategoricalDtype([...], ordered=True))."
        )
    if ((places := known.get_indexer(labels)) < 0).any():
        raise LookupError("These are not yet the labels of all partitions.")
    return places[codes], known


def keys_of(labels: Any) -> Array:
    """A hash of each label, or of each row of a table of them."""
    if labels.ndim == 1 and labels.dtype.kind in "iu":  # whatever their width
        labels = labels.astype(np.int64)
    return pd.util.hash_pandas_object(labels, index=False).to_numpy()


def _union(first: Any, second: Any) -> Any:
    if first.dtype != second.dtype:
        first, second = (pd.Index(each.tolist()) for each in (first, second))
    return first.append(second).unique()[: MAX_SHARED_LABELS + 1]


def _hashed(column: Any, name: str) -> tuple[Array, Any, int]:
    """The codes, the labels, and how many rows have none."""
    codes, labels = pd.factorize(column)
    unusable = np.zeros(len(labels), dtype=bool)
    if labels.dtype.kind == "f":
        unusable = np.isinf(labels.to_numpy(dtype=float))
        if name != "time" and not unusable.any():
            _warn_of_rounded_ids(labels, name)
    elif labels.dtype.kind in "OU":
        folded = _folded(labels)
        if "" in folded:
            unusable = np.array(folded) == ""
        elif name != "time":
            _warn_of_lookalikes(labels, folded, name)
    missing = np.count_nonzero(codes < 0)
    if unusable.any():
        missing += np.count_nonzero(unusable[codes[codes >= 0]])
    return codes, labels, int(missing)


def encode_groups(columns: list[Any], name: str = "groups") -> tuple[Array, Any]:
    """Return each row's code and each code's label."""
    parts = [factorize(column, name) for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = parts[0][0]
    for more, labels in parts[1:]:
        codes = pd.factorize(codes * len(labels) + more)[0]
    a_row = np.empty(codes.max() + 1, dtype=np.intp)
    a_row[codes] = np.arange(len(codes))
    return codes, pd.MultiIndex.from_arrays(
        [labels.take(part[a_row]) for part, labels in parts],
        names=[column.name for column in columns],
    ).remove_unused_levels()


def nesting_notes(labels: Any) -> tuple[str, ...]:
    """Say so if one of several columns makes the groups alone, as a child's id does."""
    if not isinstance(labels, pd.MultiIndex) or overall.is_partitioned():
        return ()
    counts = [len(level) for level in labels.levels]
    if max(counts) < len(labels) or not 1 < min(counts) < len(labels):
        return ()
    inner, outer = (
        f"column {j + 1}"
        if labels.names.count(labels.names[j]) > 1 or labels.names[j] is None
        else label_text(labels.names[j])
        for j in (int(np.argmax(counts)), int(np.argmin(counts)))
    )
    return (
        f"groups has several columns, but {inner} alone makes the same "
        f"{len(labels):,} groups, so {outer} plays no part. If groups with the same "
        f"one of its {min(counts):,} values may be dependent, pass that column as "
        "clusters.",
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


def _code_compact_integers(column: Any) -> tuple[Array, Any, int] | None:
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
    return codes, pd.Index(np.flatnonzero(used) + least), 0


def _folded(labels: Any) -> list[str]:
    """The labels as text, without case or surrounding spaces."""
    return list(map(str.casefold, map(str.strip, map(str, np.asarray(labels, object)))))


def _warn_of_lookalikes(labels: Any, folded: list[str], name: str) -> None:
    text = "\n".join(folded)  # one pass over one string is many times faster
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "")
    for padding in _PADDINGS:
        text = padding.sub("", text)
    plain = text.split("\n")
    plain = plain if len(plain) == len(folded) else folded
    distinct = set(plain)
    if len(distinct) < len(plain):
        alike = pd.Series(plain).loc[lambda text: text.duplicated(keep=False)]
        names = labels[alike.sort_values(kind="stable").index]
        warn(
            f"The labels {listing(names, 6)} of {name} differ only by case, "
            "surrounding spaces, zeros or type, and are treated as different. If they "
            f"are the same, clean them first: pd.to_numeric({name}) for numbers, "
            f"{name}.str.strip().str.lower() for names."
        )
    if missing := distinct & _MISSING_AS_TEXT:
        warn(
            f"{name} holds the text {listing(sorted(missing))}, and its rows count as "
            "one. If it stands for a missing label, drop those rows."
        )


def _warn_of_rounded_ids(labels: Any, name: str) -> None:
    numbers = labels.to_numpy()
    if numbers.dtype.kind == "f" and np.spacing(np.abs(numbers).max(initial=0)) > 1:
        warn(
            f"{name} holds {numbers.dtype} numbers too large to be stored exactly, so "
            "different ids may have been rounded to one. Read them as integers or text."
        )
