"""The dummies of one or more effects, which are never stored densely."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._linalg import Array, in_bounds


@dataclass(frozen=True, eq=False)
class Dummies:
    """Each row's level of each effect. The columns run effect after effect."""

    codes: tuple[Array, ...]
    counts: tuple[int, ...]  # of each effect's levels
    has_periods: bool  # whether the first effect is the periods

    @classmethod
    def of(
        cls, panel: Panel, periods: bool, absorbed: Sequence[Array] = ()
    ) -> "Dummies | None":
        """From the absorbed effects' codes in panel order; None if there are none."""
        others = []
        for code in absorbed:
            if _is_nested(code, panel.period) and _is_nested(panel.period, code):
                periods = True
            else:
                others.append(code)
        codes = (*[panel.period] * periods, *others)
        counts = tuple(int(overall.max(code)) + 1 for code in codes)
        return cls(codes, counts, periods) if codes else None

    @property
    def width(self) -> int:
        return sum(self.counts)

    @property
    def are_periods(self) -> bool:
        """Whether the periods are the only effect."""
        return self.has_periods and len(self.codes) == 1

    @property
    def spans(self) -> list[slice]:
        """Each effect's columns."""
        ends = np.cumsum(self.counts).tolist()
        return [slice(end - n, end) for end, n in zip(ends, self.counts, strict=True)]

    @cached_property
    def matrix(self) -> Any:
        """Rows by levels, sparse."""
        pairs = zip(self.codes, self.spans, strict=True)
        columns = np.column_stack([code + span.start for code, span in pairs])
        starts = np.arange(0, columns.size + 1, len(self.codes))
        arrays = (np.ones(columns.size), columns.ravel(), starts)
        return in_bounds(sparse.csr_array(arrays, shape=(len(columns), self.width)))

    def on(self, rows: slice) -> "Dummies":
        return Dummies(
            tuple(c[rows] for c in self.codes), self.counts, self.has_periods
        )

    def times(self, effects: Array) -> Array:
        """The series of each row's summed effects, which are on the last axis."""
        first, *others = (
            effects[..., span].take(code, axis=-1)
            for code, span in zip(self.codes, self.spans, strict=True)
        )
        return sum(others, first)

    def inner(self, series: Array) -> Array:
        """A series summed within each level."""
        sums = self.matrix.T @ series.reshape(-1, series.shape[-1]).T
        return sums.T.reshape(*series.shape[:-1], self.width)

    def absorb(self, labels: Array) -> bool:
        """Whether some effect spans the dummies of these labels."""
        return any(_is_nested(code, labels) for code in self.codes)

    def across_clusters(self, panel: Panel) -> "Dummies | None":
        """The effects whose levels do not each lie within one cluster."""
        cluster, keep = panel.expand(panel.cluster), []
        for j, (code, count) in enumerate(zip(self.codes, self.counts, strict=True)):
            n_partitions = overall.add(1 * (np.bincount(code, minlength=count) > 0))
            if (
                not overall.all(_is_nested_here(code, cluster))
                or n_partitions.max() > 1
            ):
                keep.append(j)
        codes = tuple(self.codes[j] for j in keep)
        counts = tuple(self.counts[j] for j in keep)
        return Dummies(codes, counts, self.has_periods and 0 in keep) if keep else None


def _is_nested(inner: Array, outer: Array) -> bool:
    """Whether the rows of each inner level share their outer one."""
    if not overall.is_partitioned():
        return _is_nested_here(inner, outer)
    outer_of = np.full(overall.max(inner) + 1, -1)
    outer_of[inner] = outer
    return bool(overall.all(overall.merged(outer_of, np.maximum)[inner] == outer))


def _is_nested_here(inner: Array, outer: Array) -> bool:
    outer_of = np.empty(int(inner.max()) + 1, dtype=outer.dtype)
    for rows in slice(1_000), slice(None):  # the head settles most cases
        outer_of[inner[rows]] = outer[rows]
        if (outer_of[inner[rows]] != outer[rows]).any():
            return False
    return True
