"""Labels for a fitted result's rows, from a frame whose order may have changed."""

from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.specifications.specification import Specification, Translation
from sktests._data.tables import is_numeric
from sktests._linalg import Array

_MOST_COMPARED = 4  # of the model's columns
_UNCHECKED = (
    "No column of the model could be found in the data, so it is unchecked that their "
    "rows match."
)


def used_rows(values: Any, found: Translation, name: str, by_label: bool = True) -> Any:
    """Those that the fit used: by their pandas labels if they have any, or by place."""
    index, is_used = found.index, found.is_used
    is_labelled = by_label and index is not None and values.index.is_unique
    if is_labelled and values.index.nlevels == index.nlevels:
        places = values.index.get_indexer(index)
        if (places >= 0).all():
            return values.iloc[places]
    if len(values) in (len(is_used), is_used.sum()):
        return values[is_used] if len(values) == len(is_used) else values
    raise ValueError(
        f"{name} has {len(values):,} rows, but the model was given {len(is_used):,} "
        f"and used {is_used.sum():,}. Pass the rows that it was fitted to."
    )


def check_rows(frame: Any, specification: Specification) -> tuple[str, ...]:
    """Refuse a frame that has a column of the model, or its log, in another order.

    Return a note if it has none in any order. Names prove nothing either way.
    """
    sources = [
        (name, column.to_numpy(dtype=float, na_value=np.nan))
        for name, column in frame.items()
        if is_numeric(column) and not column.hasnans
    ]
    sources += [(name, np.log(values)) for name, values in sources if values.min() > 0]
    own = [specification.y, *(column for _, column in specification.X.items())]
    is_checked = False
    for column in own[:_MOST_COMPARED]:
        values = column.to_numpy(dtype=float)
        if any(_are_linear(values, other) for _, other in sources):
            is_checked = True
            continue
        # Different columns of zeros and ones can have the same count of each.
        is_rich, ordered = len(pd.unique(values)) > 2, np.sort(values)
        for name, other in sources:
            if (is_rich or name == column.name) and _are_linear(
                ordered, np.sort(other)
            ):
                raise ValueError(
                    f"The column {name!r} of the data is in another order than in the "
                    "fit, and their index does not tell how. Pass the frame as it was "
                    "then, or fit the model again."
                )
    return () if is_checked else (_UNCHECKED,)


def _are_linear(first: Array, second: Array) -> bool:
    first, second = first - first.mean(), second - second.mean()
    sizes = (first @ first) * (second @ second)
    return bool(sizes > 0 and (first @ second) ** 2 > (1 - 1e-11) * sizes)
