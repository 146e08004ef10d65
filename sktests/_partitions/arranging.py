"""A Dask frame as partitions that hold whole clusters."""

import re
import shutil
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.clusters import cut_groups
from sktests._progress import progress_bar

_POSITION = "_sktests_position"  # of a row before the shuffle
_ROW_BITS = 40


@dataclass(eq=False)
class Arranged:
    parts: list[list[Any]]  # each is some delayed partitions, and none is empty
    frame: Any  # shuffled partitions stay on a cluster only while it is referred to
    _fingerprints: list[Any] | None = None

    @classmethod
    def of(
        cls, frame: Any, groups: list[str], clusters: list[str], weights: list[str]
    ) -> "Arranged":
        """Shuffle the rows, unless the labels' ranges show that no cluster is split."""
        units = clusters or groups
        with progress_bar(None, "auto", "pass") as advance:
            if _shuffles(frame):
                frame, _ = _kept(frame)
            parts = frame.to_delayed()
            sizes, are_apart = _survey(parts, [*units[:1], *groups[:1]])
            if not sum(sizes):
                raise ValueError("Found 0 sample(s); at least one row is required.")
            advance(1)
            if clusters and groups and not all(are_apart):
                _require_nested(frame, groups, clusters, weights)
                advance(1)
            if units and not are_apart[0]:
                frame, sizes = _kept(_shuffled(frame, units))
                parts = frame.to_delayed()
        return cls([[p] for p, size in zip(parts, sizes, strict=True) if size], frame)

    def join_to_neighbours(self, numbers: list[int]) -> None:
        for j in sorted(numbers, reverse=True)[: len(self.parts) - 1]:
            first = max(j - 1, 0)
            self.parts[first : first + 2] = [self.parts[first] + self.parts[first + 1]]
        self._fingerprints = None

    def require_unchanged(self, fingerprints: list[Any]) -> None:
        if self._fingerprints not in (None, fingerprints):
            raise ValueError(
                "The Dask DataFrame gave other rows than when it was first read. If "
                "its files have changed, fit again. If it is random, write it to "
                "Parquet or persist it first."
            )
        self._fingerprints = fingerprints


def in_given_order(pieces: Sequence[Any]) -> Any:
    """One frame, whose rows are in the order that they had before any shuffle."""
    rows = pieces[0]
    if len(pieces) > 1:
        rows = _with_categories(pd.concat(pieces), _categorical(rows))
    if _POSITION in rows:
        order = np.argsort(rows[_POSITION].to_numpy(), kind="stable")
        rows = rows.drop(columns=_POSITION).take(order)
    return rows.set_axis(pd.RangeIndex(len(rows)), axis=0)


def lazy_frame(parts: list[Any], meta: Any) -> Any:
    """Of delayed partitions. Dask would turn a column of any objects into text."""
    from dask import config
    from dask.dataframe import from_delayed

    with config.set({"dataframe.convert-string": False}):
        return from_delayed(parts, meta, verify_meta=False)


def _categorical(rows: Any) -> list[str]:
    kinds = rows.dtypes.items()
    return [name for name, kind in kinds if kind == "category" and not kind.ordered]


def _with_categories(rows: Any, names: list[str]) -> Any:
    """Joining rows whose categories differ turns those into plain numbers or text."""
    return rows.astype(dict.fromkeys(names, "category")) if names else rows


def _survey(parts: list[Any], names: list[str]) -> tuple[list[int], list[bool]]:
    """Each partition's size, and for each column whether their ranges are apart."""
    from dask import compute, delayed

    found = compute(*(delayed(_ranges)(part, names) for part in parts))
    sizes, ranges = zip(*found, strict=True)
    return list(sizes), [_are_apart(each) for each in zip(*ranges, strict=True)]


def _ranges(rows: Any, names: list[str]) -> tuple[int, list[Any]]:
    ranges = []
    for name in names:
        labels = rows[name].dropna()
        if not (isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufM"):
            labels = labels.drop_duplicates().astype(object).infer_objects()
        if labels.dtype == object:
            labels = labels.map(str)
        ranges.append((labels.min(), labels.max()) if len(labels) else None)
    return len(rows), ranges


def _are_apart(ranges: Sequence[Any]) -> bool:
    try:
        return all(a[1] < b[0] for a, b in pairwise(sorted(filter(None, ranges))))
    except TypeError:  # numbers in one partition, and text in another
        return False


def _shuffles(frame: Any) -> bool:
    """Whether it sorts or joins, which is dear and orders the rows anew each time."""
    steps = frame.optimize(fuse=False).expr.walk()
    return any(re.search("Shuffle|P2P", type(step).__name__) for step in steps)


def _shuffled(frame: Any, units: list[str]) -> Any:
    meta = frame._meta.assign(**{_POSITION: np.zeros(0, dtype=np.int64)})
    return frame.map_partitions(_numbered, meta=meta).shuffle(units, ignore_index=True)


def _kept(frame: Any) -> tuple[Any, list[int]]:
    """The frame, computed once, and its partitions' sizes.

    A cluster keeps it, and spills to disk; without one, a temporary folder does.
    """
    from dask import compute, delayed

    if names := _categorical(frame._meta):
        frame = frame.map_partitions(_with_categories, names, meta=frame._meta)
    if _has_cluster():
        frame = frame.persist()
        return frame, list(compute(*map(delayed(len), frame.to_delayed())))
    folder, parts = _Folder(), frame.to_delayed()
    sizes = compute(*(delayed(_write)(p, folder, j) for j, p in enumerate(parts)))
    parts = [delayed(_read)(folder, j) for j in range(len(parts))]
    return lazy_frame(parts, frame._meta), list(sizes)


class _Folder:
    """It is deleted once no task refers to it."""

    def __init__(self) -> None:
        from dask import config

        self.path = Path(
            mkdtemp("", "sktests-", config.get("temporary-directory", None))
        )
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _numbered(rows: Any, partition_info: Any = None) -> Any:
    first = partition_info["number"] << _ROW_BITS
    return rows.assign(**{_POSITION: first + np.arange(len(rows), dtype=np.int64)})


def _write(rows: Any, folder: _Folder, number: int) -> int:
    rows.to_pickle(folder.path / str(number))
    return len(rows)


def _read(folder: _Folder, number: int) -> Any:
    return pd.read_pickle(folder.path / str(number))


def _has_cluster() -> bool:
    from dask.base import get_scheduler

    return hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")


def _require_nested(
    frame: Any, groups: list[str], clusters: list[str], weights: list[str]
) -> None:
    """Refuse a group in two clusters, which no one partition may be able to see."""
    from dask import compute, delayed

    names = list(dict.fromkeys(groups + clusters))
    for name in weights:
        frame = frame[frame[name] != 0]
    pairs = frame[names].dropna().map_partitions(pd.DataFrame.drop_duplicates)
    parts = pairs.shuffle(groups, ignore_index=True).to_delayed()
    found = compute(*(delayed(_cut)(part, groups, clusters) for part in parts))
    if examples := [example for count, example in found if count]:
        raise cut_groups(sum(count for count, _ in found), *examples[0])


def _cut(pairs: Any, groups: list[str], clusters: list[str]) -> tuple[int, Any]:
    """How many groups are cut, and the first with two of its clusters."""
    pairs = pairs.drop_duplicates()
    pairs = pairs[pairs.duplicated(groups, keep=False)].sort_values(groups)
    if pairs.empty:
        return 0, None
    group, cluster = (pairs.set_index(names).index for names in (groups, clusters))
    return group.nunique(), (group[0], cluster[0], cluster[1])
