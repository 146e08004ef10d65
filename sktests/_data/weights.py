"""Analytic weights: their scale does not matter, and zero drops a row."""

from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.tables import is_numeric
from sktests._errors import counted
from sktests._linalg import Array


def read_weights(columns: list[Any]) -> Array:
    """Check the weights, as float64."""
    if len(columns) != 1 or not is_numeric(columns[0]):
        raise ValueError(
            "sample_weight must be one column of numbers. Convert text with "
            "pd.to_numeric, and multiply several weights into one."
        )
    column = columns[0]
    weights = pd.to_numeric(
        column.astype(float) if column.dtype.kind == "b" else column
    )
    weights = weights.to_numpy(dtype=float, na_value=np.nan)
    if missing := overall.count(~np.isfinite(weights)):
        raise ValueError(
            f"sample_weight is NaN, missing or infinite in {counted(missing, 'row')}. "
            "Fill in those weights; a weight of 0 drops its row."
        )
    if negative := overall.count(weights < 0):
        raise ValueError(
            f"sample_weight is negative in {counted(negative, 'row')}, down to "
            f"{overall.min(weights):.4g}. Weights must be 0 or more; 0 drops its row."
        )
    if len(weights) and not overall.any(weights):
        raise ValueError(
            "sample_weight is zero in every row, which leaves no data. At least some "
            "weights must be non-zero."
        )
    return weights


def normalised(weights: Array | None) -> Array | None:
    """Positive weights with mean one, or None if they are all the same."""
    if weights is None or not len(weights):
        return None
    weights = weights / overall.max(weights)
    return None if overall.min(weights) > 1 - 1e-14 else weights / overall.mean(weights)
