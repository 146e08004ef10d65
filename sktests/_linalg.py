"""Rank-aware linear algebra that does not depend on the units of the columns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktests import _overall as overall

Array = NDArray[Any]

_BLOCK_CELLS = 2**15  # 256 kB: a few such arrays fit a core's cache
_RANK_TOLERANCE = 1e-11  # for eigenvalues of a matrix with unit diagonal
_WELL_CONDITIONED = 1e-4  # above this, normal equations lose at most four digits


def chunks(length: int, width: int = 1, cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Cut ``range(length)`` into slices whose rows of ``width`` fit the cache."""
    step = max(cells // max(width, 1), min(width, 256), 1)
    return (slice(i, min(i + step, length)) for i in range(0, length, step))


def column_sums(table: Array) -> Array:
    """Sum a table's rows; joining short rows into long ones makes it faster."""
    n_obs, width = table.shape
    whole = n_obs - n_obs % 64 if table.flags.c_contiguous and width else 0
    joined = np.ones(whole // 64) @ table[:whole].reshape(whole // 64, 64 * width)
    return (
        joined.reshape(64, width).sum(axis=0) + np.ones(n_obs - whole) @ table[whole:]
    )


def column_means(table: Array) -> Array:
    """Over the rows of all partitions."""
    sums, count = overall.add((column_sums(table), len(table)))
    return sums / max(count, 1)


def weighted_inner(left: Array, weights: Array, right: Array) -> Array:
    """``left' diag(weights) right`` of two tables."""
    total = np.zeros((left.shape[1], right.shape[1]))
    is_square = left is right and weights.min(initial=0) >= 0  # half the products
    for rows in chunks(*left.shape):
        factors = np.sqrt(weights[rows]) if is_square else weights[rows]
        block = np.multiply(left[rows].T, factors, order="C")
        total += block @ (block.T if is_square else right[rows])
    return total


def row_gram(rows: Array) -> Array:
    """``rows @ rows'``, also for a stack. A few long rows go faster pair by pair."""
    if rows.shape[-2] > 3:
        return rows @ transposed(rows)
    return (rows[..., :, None, None, :] @ rows[..., None, :, :, None])[..., 0, 0]


def in_bounds(matrix: Any) -> Any:
    """A compressed sparse matrix, whose indices SciPy takes on trust.

    On Dask they may come from a wrong guess, and must then raise, not corrupt memory.
    """
    if overall.is_partitioned() and len(indices := matrix.indices):
        length = matrix.shape[matrix.format == "csr"]
        if indices.min() < 0 or indices.max() >= length:
            raise IndexError("A sparse matrix has an index beyond its shape.")
    return matrix


def transposed(matrices: Array) -> Array:
    """Transpose a matrix, or each of a stack."""
    return np.swapaxes(matrices, -1, -2)


def inverse_root(matrix: Array, scale: Array | None = None) -> Array:
    """Return R such that R'R is a generalised inverse of a semi-definite matrix.

    Directions that are zero relative to ``scale`` (by default the diagonal) give
    rows of zeros, so a stack of matrices may differ in rank.
    """
    if scale is None:
        scale = np.diagonal(matrix, axis1=-2, axis2=-1)
    unit = ratio(1.0, np.sqrt(np.maximum(scale, 0.0)))[..., None, :]
    values, vectors = np.linalg.eigh(matrix * unit * transposed(unit))
    largest = np.maximum(values[..., -1:], 1.0)
    values = np.where(values > _RANK_TOLERANCE * largest, values, 0.0)
    return ratio(1.0, np.sqrt(values))[..., None] * transposed(vectors) * unit


def inverse_form(matrices: Array, scale: Array, vectors: Array) -> Array:
    """``vector' matrix^- vector`` for a stack, each vector in its matrix's range.

    A ridge at the rank tolerance stands in for eigenvalues, which cost far more.
    """
    unit = ratio(1.0, np.sqrt(np.maximum(scale, 0.0)))
    scaled = matrices * unit[..., None, :] * unit[..., None]
    scaled += _RANK_TOLERANCE * np.eye(unit.shape[-1])
    vectors = vectors * unit
    solved = np.linalg.solve(scaled, vectors[..., None])[..., 0]
    return np.maximum((vectors * solved).sum(axis=-1), 0.0)


def whitener(matrix: Array, scale: Array | None = None) -> Array:
    """The non-zero rows of :func:`inverse_root`: as many as the rank."""
    root = inverse_root(matrix, scale)
    return root[root.any(axis=1)]


def generalised_inverse(matrix: Array) -> Array:
    """Invert a semi-definite matrix on its range."""
    root = inverse_root(matrix)
    return transposed(root) @ root


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """Divide where the denominator is positive."""
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def central_differences(
    function: Callable[[Array], Array], point: Array, steps: Array
) -> Array:
    """Differentiate ``function``; the result's last axis runs over ``point``."""
    return np.stack(
        [
            (function(point + shift) - function(point - shift)) / (2 * step)
            for step, shift in zip(steps, np.diag(steps), strict=True)
        ],
        axis=-1,
    )


@dataclass(frozen=True)
class Basis:
    """A well-conditioned basis for the span of some columns.

    ``values = columns @ transform`` and ``columns = values @ loadings``.
    """

    values: Array
    transform: Array
    loadings: Array
    gram: Array
    kept: Array


def find_basis(
    columns: Array,
    floor: Array,
    blocks: Callable[[Array], Iterable[Array]] | None = None,
    gram: Array | None = None,
    rounding: Array | None = None,
    is_small: bool = False,
) -> Basis:
    """Find a basis, dropping columns that add less than ``floor`` to earlier ones.

    ``blocks`` yields the rows of a linear transformation of its argument (such as
    deviations from group means); rank and Gram matrix are then those of the
    transformed columns. ``gram`` is that matrix, if it is at hand. ``rounding`` is
    the length of each column's error, which a combination of columns inherits.
    ``columns`` may be overwritten. ``is_small`` says that its rows are not the data's.
    """
    blocks = blocks or (lambda values: [values])
    width, add = columns.shape[1], (lambda gram: gram) if is_small else overall.add
    gram = add(_gram(blocks(columns), width)) if gram is None else gram
    norms = np.sqrt(np.diag(gram))
    kept = norms > floor
    correlation = gram[np.ix_(kept, kept)] / np.outer(norms[kept], norms[kept])
    smallest = np.linalg.eigvalsh(correlation).min(initial=1.0)
    clear_of_floor = (norms[kept] * np.sqrt(max(smallest, 0.0)) > floor[kept]).all()
    if smallest > _WELL_CONDITIONED and clear_of_floor:
        selection = np.eye(width)[:, kept]
        values = columns if kept.all() else columns.compress(kept, axis=1)
        return Basis(values, selection, selection.T, gram[np.ix_(kept, kept)], kept)

    triangle: Any = np.zeros((0, width))
    for block in blocks(columns):
        for rows in chunks(len(block), width):
            triangle = _joint_triangle(triangle, block[rows])
    triangle = triangle if is_small else overall.merged(triangle, _joint_triangle)
    triangle[:, ~kept] = 0.0
    axes, kept = _independent_axes(triangle, floor, rounding)
    loadings = axes.T @ triangle
    transform = np.zeros((width, kept.sum()))
    transform[kept] = np.linalg.inv(np.triu(loadings[:, kept]))
    values = columns if kept.all() else np.empty((len(columns), kept.sum()))
    for rows in chunks(len(columns), width):
        values[rows] = columns[rows] @ transform
    gram = add(_gram(blocks(values), values.shape[1]))
    return Basis(values, transform, loadings, gram, kept)


def orthonormal(columns: Array, is_small: bool = True) -> Array:
    """Return orthonormal columns with the same span. See :func:`find_basis`."""
    lengths = np.linalg.norm(columns, axis=0) if is_small else overall.norm(columns, 0)
    basis = find_basis(columns.copy(), 1e-10 * lengths, is_small=is_small)
    return basis.values @ whitener(basis.gram).T


def _joint_triangle(first: Array, second: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))


def _gram(blocks: Iterable[Array], width: int) -> Array:
    return sum((block.T @ block for block in blocks), np.zeros((width, width)))


def _independent_axes(
    triangle: Array, floor: Array, rounding: Array | None
) -> tuple[Array, Array]:
    """Orthogonalise from left to right, so of two equal columns the first stays."""
    axes = np.zeros(triangle.shape)
    kept = np.zeros(triangle.shape[1], dtype=bool)
    for j, column in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - axes @ (axes.T @ column)
        length = np.linalg.norm(column)
        inherited = 0.0
        if rounding is not None and rounding[kept].any():
            along = axes[:, kept].T
            shares = np.linalg.solve(along @ triangle[:, kept], along @ triangle[:, j])
            inherited = float(np.linalg.norm(shares * rounding[kept]))
        if length > floor[j] + inherited:
            axes[:, j], kept[j] = column / length, True
    return axes[:, kept], kept
