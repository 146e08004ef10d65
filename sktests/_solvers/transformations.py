"""The linear maps that remove group effects before least squares.

Each offers the rows of a transformed table, the map followed by its transpose
(``weigh``), and the Gram matrix of the transformed period dummies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from sktests._data.gaps import gap_remedy
from sktests._data.panel import COARSER_TIME, Panel
from sktests._errors import InfeasibleTestError
from sktests._limits import MAX_PERIOD_EFFECTS, check_limit
from sktests._linalg import Array, chunks


class Transformation(Protocol):
    """A linear map applied to each group's rows."""

    @property
    def panel(self) -> Panel: ...

    @property
    def removes_constants(self) -> bool: ...

    @property
    def is_projection(self) -> bool: ...

    def blocks(self, table: Array) -> Iterator[Array]: ...

    def quick_gram(self, table: Array, gram: Array) -> Array | None:
        """The transformed table's Gram matrix from the table's own, if that is safe."""

    def weigh(self, series: Array) -> Array: ...

    def period_gram(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Demeaning:
    """Subtract a share of each group's mean: 0 is pooled, 1 within, between is GLS."""

    panel: Panel
    share: Any

    @cached_property
    def removes_constants(self) -> bool:
        return bool(np.all(self.share == 1))

    @property
    def is_projection(self) -> bool:
        return self.removes_constants or not np.any(self.share)

    @cached_property
    def _weights(self) -> Array:
        return (1 - (1 - self.share) ** 2) / self.panel.sizes

    def blocks(self, table: Array) -> Iterator[Array]:
        if not np.any(self.share):
            yield table
            return
        means = self.panel.group_sums(table)
        means *= (self.share / self.panel.sizes)[:, None]
        for rows in chunks(*table.shape):
            block = means.take(self.panel.group[rows], axis=0)
            yield np.subtract(table[rows], block, out=block)

    def quick_gram(self, table: Array, gram: Array) -> Array | None:
        if not np.any(self.share):
            return gram
        sums = self.panel.group_sums(table)
        sums *= np.sqrt(self._weights)[:, None]
        left = gram - sums.T @ sums
        return left if (np.diag(left) > 0.01 * np.diag(gram)).all() else None

    def weigh(self, series: Array) -> Array:
        if not np.any(self.share):
            return series
        return series - self.panel.expand(self.panel.total(series) * self._weights)

    def period_gram(self) -> Array:
        rooted = self.panel.incidence(self.panel.expand(np.sqrt(self._weights)))
        return np.diag(self.panel.period_sizes) - dense_gram(rooted)


@dataclass(frozen=True, eq=False)
class Differencing:
    """Subtract the row one calendar step before; rows without one drop out."""

    panel: Panel
    removes_constants = True
    is_projection = False

    @classmethod
    def checked(cls, panel: Panel) -> "Differencing":
        """Refuse data with nothing to difference."""
        differencing = cls(panel)
        if not len(differencing.rows):
            raise InfeasibleTestError(
                "First differences need a group observed in two adjacent periods, "
                f"and none of the {panel.n_groups:,} is. {gap_remedy(panel)}"
            )
        return differencing

    @cached_property
    def has_previous(self) -> Array:
        return self.panel.lagged_rows(1) >= 0

    @cached_property
    def rows(self) -> Array:
        """The rows that have a difference."""
        return np.flatnonzero(self.has_previous)

    def blocks(self, table: Array) -> Iterator[Array]:
        for part in chunks(len(self.rows), table.shape[1]):
            rows = self.rows[part]
            yield table.take(rows, axis=0) - table.take(rows - 1, axis=0)

    def quick_gram(self, table: Array, gram: Array) -> None:
        return None

    def differences(self, series: Array) -> Array:
        """Each row's difference, or zero where it has none."""
        return np.diff(series, prepend=0.0) * self.has_previous

    def weigh(self, series: Array) -> Array:
        return -np.diff(self.differences(series), append=0.0)

    def period_gram(self) -> Array:
        period = self.panel.period[self.rows]
        links = np.bincount(period, minlength=self.panel.n_periods)[1:].astype(float)
        adjacency = np.diag(links, 1) + np.diag(links, -1)
        return np.diag(adjacency.sum(axis=0)) - adjacency


def dense_gram(matrix: Any) -> Array:
    """``matrix' matrix`` of a sparse matrix, by the faster of the two routes."""
    n_rows, width = matrix.shape
    if matrix.nnz < 0.1 * n_rows * width:
        return (matrix.T @ matrix).toarray()
    matrix = sparse.csr_array(matrix)
    blocks = (matrix[rows].toarray() for rows in chunks(n_rows, width, 2**21))
    return sum((block.T @ block for block in blocks), np.zeros((width, width)))


def period_inverse(transformation: Transformation) -> tuple[Array, int]:
    """A generalised inverse of the period dummies' Gram matrix, and its rank."""
    n_periods = transformation.panel.n_periods
    check_limit("period effects", n_periods, MAX_PERIOD_EFFECTS, COARSER_TIME)
    gram = transformation.period_gram()
    free = np.ones(n_periods, dtype=bool)
    if transformation.removes_constants:
        # Each set of periods linked by shared groups has one effect too many.
        component = connected_components(sparse.csr_array(gram != 0))[1]
        free[np.unique(component, return_index=True)[1]] = False
    inverse = np.zeros(gram.shape)
    if free.any():
        factor = linalg.cho_factor(gram[np.ix_(free, free)])
        inverse[np.ix_(free, free)] = linalg.cho_solve(factor, np.eye(free.sum()))
    return inverse, int(free.sum())
