"""Sums over all rows, whether those are in memory or in many partitions.

A statistic is written once. Wherever it sums over rows, groups or clusters, it does so
through this module, whose functions are NumPy's for data in memory. On a Dask frame
each partition runs the same code, and these functions return the value for all of them
(see ``_partitions``). So all partitions must call them in the same order: never once
for each block, and never under a condition that only one partition's rows decide.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import numpy as np

Value = TypeVar("Value")
Merge = Callable[[Any, Any], Any]


class Partition(Protocol):
    """One partition's link to the others."""

    seed: int  # the same for all, and in every pass

    def exchange(self, value: Any, merge: Merge | None) -> Any: ...

    def once(self, name: str, compute: Callable[[], Value]) -> Value: ...

    def pause(self) -> None: ...

    def is_steady(self) -> bool: ...

    def warn(self, message: str, category: type[Warning]) -> None: ...


class NoRows(Exception):
    """This partition has no rows left, and so adds nothing to any later sum."""


class TooFewRows(Exception):
    """This partition has no rows for one step, and must be joined to another."""


current: ContextVar[Partition | None] = ContextVar("partition", default=None)


def is_partitioned() -> bool:
    """Whether the rows at hand are one partition of a Dask frame."""
    return current.get() is not None


# From the partitions' values


def add(value: Value) -> Value:
    """The sum of each partition's number, array, sparse matrix, or tuple of them."""
    return value if (link := current.get()) is None else link.exchange(value, None)


def merged(value: Value, merge: Callable[[Value, Value], Value]) -> Value:
    """The same for another associative operation, whose result must stay small."""
    return value if (link := current.get()) is None else link.exchange(value, merge)


# From their rows


def sum(values: Any, axis: int | None = -1) -> Any:
    return add(np.sum(values, axis=axis))


def count(mask: Any) -> int:
    return int(add(np.count_nonzero(mask)))


def mean(values: Any, axis: int = -1) -> Any:
    total, length = add((np.sum(values, axis=axis), np.shape(values)[axis]))
    return total / length


def std(values: Any, axis: int = -1) -> Any:
    if not is_partitioned():
        return np.std(values, axis=axis)
    centred = values - np.expand_dims(mean(values, axis), axis)
    return np.sqrt(mean(np.square(centred), axis))


def norm(values: Any, axis: int = -1) -> Any:
    along = np.moveaxis(values, axis, -1)
    return np.sqrt(add(np.einsum("...n,...n->...", along, along)))


def max(values: Any, **options: Any) -> Any:
    """Even a wrong guess bounds this partition's values, so it can size an array."""
    own = np.max(values, **options)
    return np.maximum(merged(own, np.maximum), own)


def min(values: Any, **options: Any) -> Any:
    own = np.min(values, **options)
    return np.minimum(merged(own, np.minimum), own)


def any(mask: Any, axis: int | None = None) -> Any:
    return merged(np.any(mask, axis=axis), np.logical_or)


def all(mask: Any, axis: int | None = None) -> Any:
    return merged(np.all(mask, axis=axis), np.logical_and)


def tally(values: Any) -> tuple[Any, Any]:
    """The distinct values, which must be few, and how often each occurs."""
    distinct, counts = np.unique(values, return_counts=True)
    return merged((distinct, counts), joint_tally)


def distinct(values: Any, most: int) -> Any:
    """The smallest distinct values, up to so many."""
    return merged(np.unique(values)[:most], lambda a, b: np.union1d(a, b)[:most])


def top(values: Any, most: int) -> Any:
    """The largest values along the last axis, up to so many, in rising order."""

    def largest(*parts: Any) -> Any:
        joined = np.concatenate(parts, axis=-1)
        if joined.shape[-1] > most:
            joined = np.partition(joined, -most, axis=-1)[..., -most:]
        return np.sort(joined, axis=-1)

    return merged(largest(values), largest)


def first(items: list[Any], most: int) -> list[Any]:
    """The first items of the partitions' lists, up to so many."""
    return merged(items[:most], lambda a, b: (a + b)[:most])


def joint_tally(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    values, counts = map(np.concatenate, zip(first, second, strict=True))
    values, places = np.unique(values, return_inverse=True)
    return values, np.bincount(places, counts).astype(np.int64)


# Hints, which save passes over a Dask frame and change no result


def once(name: str, compute: Callable[[], Value]) -> Value:
    """``compute()``: a small value that all partitions share, and dear to redo."""
    return compute() if (link := current.get()) is None else link.once(name, compute)


def pause() -> None:
    """Say that what follows would be wasted while some sum is still unknown."""
    if (link := current.get()) is not None:
        link.pause()


def is_steady() -> bool:
    """False while this ``once`` is unsettled. Its value then counts for nothing."""
    return (link := current.get()) is None or link.is_steady()
