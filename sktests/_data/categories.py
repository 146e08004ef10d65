"""Text and categorical columns as dummies, and dummies that stand for effects."""

from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.labels import keys_of, shared
from sktests._data.tables import is_numeric, spoiled_numbers
from sktests._limits import MAX_SHARED_LABELS
from sktests._linalg import Array

MOST_LEVELS = 200


def require_categories(column: Any, declared: str) -> None:
    """Refuse text that was meant as numbers, or that names single rows or groups.

    ``declared`` is how a user says that the column does hold categories.
    """
    name = column.name
    if column.dtype == "category":
        return
    texts = column.dropna().unique()
    if overall.is_partitioned():
        texts = overall.distinct(np.asarray(texts, dtype=str), MAX_SHARED_LABELS)
    is_number = pd.to_numeric(pd.Series(texts), errors="coerce")
    if is_number.notna().all() and len(is_number) > 20:
        raise ValueError(
            f"Column {name!r} holds numbers as text. Convert it with pd.to_numeric or, "
            f"if they are categories, use {declared}."
        )
    if not is_number.notna().all() and (
        cause := spoiled_numbers(column, f"Column {name!r}", f"data[{name!r}]")
    ):
        raise ValueError(f"{cause} If they are categories, use {declared}.")
    if len(is_number) > MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(is_number):,} different texts, too many for a "
            "dummy each. Leave it out, or absorb it after the bar of a formula."
        )


def encoded(X: Any, plain_names: bool = False) -> Any:
    """The table with dummies for its text columns, named as a formula would.

    Boosting libraries refuse such names, and need ``plain_names``.
    """
    parts = []
    for name, column in X.items():
        if is_numeric(column):
            parts.append(column)
        elif column.dtype.kind in "mM":
            raise ValueError(
                f"Column {name!r} holds dates or durations. Pass it as time, convert "
                "it to a number, or leave it out."
            )
        else:
            require_categories(column, f"data[{name!r}].astype('category')")
            parts.append(dummies(column))
            if plain_names:
                parts[-1].columns = [
                    f"{name}_{j + 1}" for j in range(parts[-1].shape[1])
                ]
    return X if all(part.ndim == 1 for part in parts) else pd.concat(parts, axis=1)


def as_categories(column: Any) -> Any:
    """With the levels that occur, in any partition."""
    own = column.astype("category").cat.remove_unused_categories()
    if not overall.is_partitioned():
        return own
    levels = shared(np.zeros(0, dtype=int), own.cat.categories, repr(column.name))[1]
    is_declared = column.dtype == "category" and overall.all(
        column.cat.categories.equals(overall.first([column.cat.categories], 1)[0])
    )
    order = column.cat.categories if is_declared else pd.Categorical(levels).categories
    return own.cat.set_categories(order[order.isin(levels)])


def dummies(column: Any) -> Any:
    """One for each level that occurs, but the first."""
    table = pd.get_dummies(as_categories(column), drop_first=True, dtype=float)
    return table.set_axis([f"{column.name}[T.{level}]" for level in table], axis=1)


def dummies_of(labels: Any, X: Any) -> list[str]:
    """The labels' dummies among the columns, if all levels but one have theirs."""
    if X.shape[1] < 2 or X.shape[1] + 1 < overall.max(labels.iloc[:10_000].nunique()):
        return []
    codes, levels = pd.factorize(labels)
    codes, levels = shared(codes, levels, repr(labels.name))
    found = {}
    for name, column in X.items():
        if is_numeric(column) and overall.all(column.iloc[:20].isin([0, 1])):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            level = overall.max(codes[values == 1], initial=-1)
            if level >= 0 and overall.all(values == (codes == level)):
                found[name] = level
    return list(found) if len(set(found.values())) >= max(len(levels) - 1, 2) else []


def are_alike(first: Any, second: Any) -> bool:
    """Whether two columns of labels part the rows in the same way."""
    if first is None or second is None:
        return False
    if overall.all(first.equals(second)):
        return True
    are_paired = all(
        np.array_equal(_codes(first[rows]), _codes(second[rows]))
        for rows in (slice(1_000), slice(None))
    )
    if not overall.is_partitioned():
        return are_paired
    if not overall.all(are_paired):
        return False
    # Each partition pairs the labels off. Do they all pair them in the same way?
    pairs = pd.concat([first, second], axis=1, keys=[0, 1]).drop_duplicates()
    keys = (keys_of(each) for each in (pairs, pairs[[0]], pairs[[1]]))
    return len({len(overall.distinct(each, MAX_SHARED_LABELS)) for each in keys}) == 1


def _codes(labels: Any) -> Array:
    return pd.factorize(labels)[0]
