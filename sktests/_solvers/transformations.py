"""The linear maps that remove group effects and apply weights before least squares.

Each offers the rows of a transformed table, the map followed by its transpose
(``weigh``), and the Gram matrix of transformed dummies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from sktests import _overall as overall
from sktests._data.gaps import gap_remedy
from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError
from sktests._linalg import Array, chunks


@dataclass(frozen=True, eq=False)
class Gram:
    """The sparse ``plain - between' between``, which is formed only if it is small."""

    plain: Any
    between: Any
    links: Any  # each row's non-zero columns are levels whose difference is identified
    unweighed: Any  # the dummies' Gram matrix before the transformation

    def summed(self) -> "Gram":
        """Over all partitions. ``links`` stays this one's."""
        if not overall.is_partitioned():
            return self
        left = sparse.csr_array(self.plain - self.between.T @ self.between)
        plain, unweighed = overall.add((left, sparse.csr_array(self.unweighed)))
        return Gram(plain, sparse.csr_array(self.between)[:0], self.links, unweighed)

    def select(self, keep: Array) -> "Gram":
        return replace(
            self, plain=self.plain[keep][:, keep], between=self.between[:, keep]
        )

    @cached_property
    def diagonal(self) -> Array:
        squares = self.between.multiply(self.between).sum(axis=0)
        return self.plain.diagonal() - np.ravel(squares)

    def times(self, columns: Array) -> Array:
        return self.plain @ columns - self.between.T @ (self.between @ columns)

    def dense(self) -> Array:
        return self.plain.toarray() - dense_gram(self.between)


class Transformation(Protocol):
    """A linear map applied to each group's rows."""

    @property
    def panel(self) -> Panel: ...

    @property
    def removes_constants(self) -> bool: ...

    @property
    def is_projection(self) -> bool: ...

    @property
    def rows(self) -> Array:
        """For each transformed row, the row whose group and period it has."""

    def blocks(self, table: Array) -> Iterator[Array]: ...

    def quick_gram(self, table: Array, gram: Array) -> Array | None:
        """The transformed table's Gram matrix from the table's own, if that is safe."""

    def apply(self, series: Array) -> Array:
        """The transformed rows of a series."""

    def weigh(self, series: Array) -> Array: ...

    def level_sums(self, dummies: Any, table: Array) -> Array:
        """``dummies' @ weigh(table)``."""

    def gram(self, dummies: Any) -> Gram: ...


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

    @property
    def rows(self) -> Array:
        return np.arange(self.panel.n_obs)

    @cached_property
    def _pull(self) -> Array:
        """What ``weigh`` subtracts, for each unit of a group's weighted sum."""
        return (1 - (1 - self.share) ** 2) / self.panel.masses

    def blocks(self, table: Array) -> Iterator[Array]:
        panel, weights = self.panel, self.panel.weights
        if weights is None and not np.any(self.share):
            yield table
            return
        means = panel.group_sums(table, weights)
        means *= (self.share / panel.masses)[:, None]
        for rows in chunks(*table.shape):
            block = means.take(panel.group[rows], axis=0)
            np.subtract(table[rows], block, out=block)
            yield block if weights is None else block * np.sqrt(weights[rows, None])

    def quick_gram(self, table: Array, gram: Array) -> Array | None:
        if self.panel.weights is not None:
            return None
        if not np.any(self.share):
            return gram
        sums = self.panel.group_sums(table)
        sums *= np.sqrt(self._pull)[:, None]
        left = gram - overall.add(sums.T @ sums)
        return left if (np.diag(left) > 0.01 * np.diag(gram)).all() else None

    def apply(self, series: Array) -> Array:
        panel = self.panel
        means = panel.total(panel.weighted(series)) * (self.share / panel.masses)
        series = series - panel.expand(means)
        return series if panel.weights is None else series * np.sqrt(panel.weights)

    def weigh(self, series: Array) -> Array:
        panel = self.panel
        if np.any(self.share):
            means = panel.expand(panel.total(panel.weighted(series)) * self._pull)
            series = np.subtract(series, means, out=means)
        return panel.weighted(series)

    def level_sums(self, dummies: Any, table: Array) -> Array:
        panel, weighted = self.panel, _scaled(dummies, self.panel.weights)
        means = panel.group_sums(table, panel.weights) * self._pull[:, None]
        return weighted.T @ table - _by_group(weighted, panel).T @ means

    def gram(self, dummies: Any) -> Gram:
        weighted = _scaled(dummies, self.panel.weights)
        plain = sparse.csr_array(dummies.T @ weighted)
        sums = _by_group(weighted, self.panel)
        return Gram(plain, _scaled(sums, np.sqrt(self._pull)), sums, plain)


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
        if not overall.add(len(differencing.rows)):
            raise InfeasibleTestError(
                "First differences need a group observed in two adjacent periods, "
                f"and none of the {panel.census.n_groups:,} is. {gap_remedy(panel)}"
            )
        return differencing

    @cached_property
    def has_previous(self) -> Array:
        return self.panel.lagged_rows(1) >= 0

    @cached_property
    def rows(self) -> Array:
        """The rows that have a difference."""
        return np.flatnonzero(self.has_previous)

    @cached_property
    def weights(self) -> Array | None:
        """The harmonic mean of each difference's two weights, as variances add."""
        weights = self.panel.weights
        return None if weights is None else 2 / (1 / weights + 1 / np.roll(weights, 1))

    def blocks(self, table: Array) -> Iterator[Array]:
        for part in chunks(len(self.rows), table.shape[1]):
            rows, weights = self.rows[part], self.weights
            block = table.take(rows, axis=0) - table.take(rows - 1, axis=0)
            yield block if weights is None else block * np.sqrt(weights[rows, None])

    def quick_gram(self, table: Array, gram: Array) -> None:
        return None

    def differences(self, series: Array) -> Array:
        """Each row's difference, or zero where it has none."""
        return np.diff(series, prepend=0.0) * self.has_previous

    def apply(self, series: Array) -> Array:
        changes, weights = self.differences(series)[..., self.rows], self.weights
        return changes if weights is None else changes * np.sqrt(weights[self.rows])

    def weigh(self, series: Array) -> Array:
        changes = self.differences(series)
        changes = changes if self.weights is None else changes * self.weights
        return -np.diff(changes, append=0.0)

    def level_sums(self, dummies: Any, table: Array) -> Array:
        sums = [dummies.T @ self.weigh(np.ascontiguousarray(x)) for x in table.T]
        return np.reshape(sums, (table.shape[1], dummies.shape[1])).T

    def gram(self, dummies: Any) -> Gram:
        changes = dummies[self.rows] - dummies[self.rows - 1]
        weights = None if self.weights is None else self.weights[self.rows]
        plain = sparse.csr_array(changes.T @ _scaled(changes, weights))
        nothing = sparse.csr_array((0, dummies.shape[1]))
        return Gram(plain, nothing, plain, dummies.T @ dummies)


def transformed(transformation: Transformation, table: Array) -> Array:
    """The whole transformed table, in new memory."""
    return np.concatenate([table[:0], *transformation.blocks(table)])


def dense_gram(matrix: Any) -> Array:
    """``matrix' matrix`` of a sparse matrix, by the faster of the two routes."""
    n_rows, width = matrix.shape
    if matrix.nnz < 0.1 * n_rows * width:
        return (matrix.T @ matrix).toarray()
    matrix = sparse.csr_array(matrix)
    blocks = (matrix[rows].toarray() for rows in chunks(n_rows, width, 2**21))
    return sum((block.T @ block for block in blocks), np.zeros((width, width)))


def _scaled(matrix: Any, factors: Array | None) -> Any:
    """A sparse matrix with each row times its factor."""
    if factors is None:
        return matrix
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _by_group(matrix: Any, panel: Panel) -> Any:
    """A sparse matrix's rows, summed within groups."""
    arrays = (matrix.data, matrix.indices, matrix.indptr[panel.starts])
    sums = sparse.csr_array(arrays, shape=(panel.n_groups, matrix.shape[1]), copy=True)
    sums.sum_duplicates()
    return sums
