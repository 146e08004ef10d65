"""Regressors in a well-conditioned basis, and the derivative of the residuals."""

from dataclasses import dataclass, replace

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._data.precision import collinearity_floor
from sktests._data.tables import Columns
from sktests._errors import listing
from sktests._linalg import Array, chunks, find_basis
from sktests._solvers.dummies import Dummies
from sktests._solvers.transformations import Transformation
from sktests._warnings import warn

INTERCEPT = "intercept"


@dataclass(frozen=True, eq=False)
class Design:
    """Minus the derivative of the residuals in the parameters, one row a residual.

    The columns are ``dense``, then any ``dummies``. Rows are multiplied by ``scale``
    and then have ``shift`` subtracted, where those are given.
    """

    panel: Panel
    dense: Array
    dummies: Dummies | None = None
    scale: Array | None = None
    shift: Array | None = None
    has_zero_means: bool = False

    @property
    def width(self) -> int:
        return self.dense.shape[1] + (self.dummies.width if self.dummies else 0)

    def on(self, block: Block) -> "Design":
        """The design of one block."""
        rows = block.rows
        return Design(
            block.panel,
            self.dense[rows],
            self.dummies and self.dummies.on(rows),
            None if self.scale is None else self.scale[rows],
            self.shift,
        )

    def rows(self, rows: slice = slice(None)) -> Array:
        """Some rows, as an array."""
        block = self.dense[rows]
        if self.dummies is not None:
            pairs = zip(self.dummies.codes, self.dummies.counts, strict=True)
            block = np.hstack(
                [block, *(c[rows, None] == np.arange(n) for c, n in pairs)]
            )
        if self.scale is not None:
            block = block * self.scale[rows, None]
        return block if self.shift is None else block - self.shift

    def times(self, parameters: Array) -> Array:
        """The series ``design @ parameters``, for parameters on the last axis."""
        k = self.dense.shape[1]
        series = parameters[..., :k] @ self.dense.T
        if self.dummies is not None:
            series += self.dummies.times(parameters[..., k:])
        if self.scale is not None:
            series *= self.scale
        if self.shift is not None:
            series -= (parameters @ self.shift)[..., None]
        return series

    def inner(self, series: Array) -> Array:
        """The inner product of a series with each column, over the rows at hand."""
        scaled = series if self.scale is None else series * self.scale
        products = scaled @ self.dense
        if self.dummies is not None:
            products = np.concatenate([products, self.dummies.inner(scaled)], axis=-1)
        if self.shift is not None:
            products -= series.sum(axis=-1, keepdims=True) * self.shift
        return products

    def centred(self, weights: Array) -> "Design":
        """The design less its column means, for ``weights`` that sum to one."""
        if self.has_zero_means and overall.min(weights) == overall.max(weights):
            return self
        uncentred = replace(self, shift=None)
        return replace(self, shift=overall.add(uncentred.inner(weights)))


@dataclass(frozen=True, eq=False)
class Regressors:
    """The user's columns, held in a basis that is safe to compute with.

    Parameters in that basis are ``loadings @ coefficients``; the user's coefficients
    are ``transform @ parameters``, with zero for each column that is not ``kept``.
    """

    values: Array
    names: list[str]
    transform: Array
    loadings: Array
    gram: Array
    kept: Array
    has_intercept: bool
    floor: Array  # the length below which what is left of a column is rounding

    @property
    def units(self) -> Array:
        """The length of each column."""
        return np.sqrt(np.diag(self.gram))

    @property
    def to_slopes(self) -> Array:
        """``transform`` without the intercept's row."""
        return self.transform[int(self.has_intercept) :]

    def report_dropped(self, why: str = "the other columns") -> tuple[str, ...]:
        return report_dropped(self.names, self.kept, why)


def report_dropped(
    names: list[str], kept: Array, why: str = "the other columns"
) -> tuple[str, ...]:
    """Warn of dropped columns, and return the same text as a note."""
    dropped = [name for name, stays in zip(names, kept, strict=True) if not stays]
    if not dropped:
        return ()
    note = f"Dropped {listing(dropped, 10)}: constant, or collinear with {why}."
    warn(note)
    return (note,)


@dataclass(frozen=True, eq=False)
class CentredColumns:
    """Columns sorted and centred in new memory, after a column of ones if asked."""

    columns: Columns
    has_intercept: bool
    values: Array
    gram: Array

    @classmethod
    def of(cls, columns: Columns, panel: Panel, intercept: bool) -> "CentredColumns":
        means = np.concatenate([[0.0] * intercept, columns.means])
        values, gram = np.empty((panel.n_obs, len(means))), np.zeros((len(means),) * 2)
        given, order, tiled = columns.values, panel.order, None
        if not columns.names:
            given, order = values[:, :0], None
        if order is not None:  # gathering rows from column-major memory is very slow
            given = np.ascontiguousarray(given)
        for rows in chunks(*values.shape):
            block = values[rows]
            block[:, intercept:] = (
                given[rows] if order is None else given.take(order[rows], axis=0)
            )
            block[:, :intercept] = 1.0
            # Broadcasting over short rows is slow; equal shapes make one long loop.
            tiled = np.tile(means, (len(block), 1)) if tiled is None else tiled
            block -= tiled[: len(block)]
            gram += block.T @ block
        return cls(columns, intercept, values, overall.add(gram))

    def regressors(
        self, transformation: Transformation | None = None, is_changed: bool = False
    ) -> Regressors:
        """Find the basis of the transformed columns; this may overwrite ``values``.

        ``is_changed`` says that ``values`` have been altered since they were copied.
        """
        intercept, means = self.has_intercept, self.columns.means
        raw, rounding = (
            np.concatenate([[0.0] * intercept, lengths])
            for lengths in (
                np.sqrt(overall.add(len(self.values))) * np.abs(means),
                self.columns.rounding,
            )
        )
        floor = collinearity_floor(np.sqrt(np.diag(self.gram)), raw, rounding)
        blocks, gram = None, None if is_changed else self.gram
        if transformation is not None:
            blocks = transformation.blocks
            gram = (
                None
                if is_changed
                else transformation.quick_gram(self.values, self.gram)
            )
        basis = find_basis(self.values, floor, blocks, gram, rounding)
        transform, loadings = basis.transform.copy(), basis.loadings.copy()
        if intercept:  # undo the centring
            transform[0] -= means @ transform[1:]
            loadings[:, 1:] += np.outer(loadings[:, 0], means)
        names = [INTERCEPT] * intercept + self.columns.names
        return Regressors(
            basis.values,
            names,
            transform,
            loadings,
            basis.gram,
            basis.kept,
            intercept,
            floor,
        )


def pooled_regressors(columns: Columns, panel: Panel, intercept: bool) -> Regressors:
    """The basis for a model without effects."""
    if not intercept:  # centring would change such a model
        columns = replace(columns, means=np.zeros(len(columns.names)))
    return CentredColumns.of(columns, panel, intercept).regressors()
