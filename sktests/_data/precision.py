"""How much of a column is rounding, given the precision that the data came in."""

import numpy as np

from sktests import _overall as overall
from sktests._linalg import Array

_SINGLE = float(np.finfo(np.float32).eps)
_ROWS_SAMPLED = 2_000


def rounding(values: Array) -> Array:
    """The length of each column's rounding error, beyond that of double precision.

    Single precision is recognised by the values, because casts and pipelines lose the
    type: they fit in 24 bits and use the last of them. Whole numbers that fit are
    exact.
    """
    some = np.nan_to_num(values[:: len(values) // _ROWS_SAMPLED + 1])
    with np.errstate(over="ignore"):
        single = some.astype(np.float32)
    is_rounded = overall.all(single == some, axis=0)
    is_rounded &= overall.any(single.view(np.uint32) & 0xFF, axis=0)
    is_rounded &= overall.any((some != np.round(some)) | (np.abs(some) > 2**24), axis=0)
    if not is_rounded.any():
        return np.zeros(values.shape[1])
    return _SINGLE * is_rounded * np.sqrt(overall.add(np.nansum(values**2, axis=0)))


def collinearity_floor(centred: Array, raw: Array, rounding: Array) -> Array:
    """The length below which what is left of a column means nothing.

    The arguments are the lengths of the centred columns, of the columns as given, and
    of their rounding errors.
    """
    return 1e-9 * centred + 1e-14 * raw + rounding
