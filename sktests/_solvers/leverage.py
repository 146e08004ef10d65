"""Each cluster's leverage in a least-squares fit, for CR2 and the jackknife.

Let U be an orthonormal basis of the transformed design, and M = U_g'U_g a cluster's
share of its Gram matrix. Residuals are too small where M's eigenvalues are near one.
Both corrections are functions of M, so neither needs a cluster's hat matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktests._limits import check_cells
from sktests._linalg import Array, chunks, ratio, transposed
from sktests._solvers.least_squares import LinearFit, Solver
from sktests._solvers.transformations import Transformation, transformed

_FULL = 1 - 1e-9  # a cluster with this leverage fits a direction alone
_REMEDY = "Use covariance='clustered', or absorb fewer levels."


@dataclass(frozen=True, eq=False)
class Leverage:
    """The eigenvalues of each cluster's M, in batches of clusters of one size."""

    batches: list[tuple[Array, Array, Array]]  # clusters, eigenvalues, their vectors
    to_parameters: Array  # from U's coordinates to those of the dense columns
    sums: Array  # U_g' residuals, clusters by coordinates

    @classmethod
    def of(cls, fit: LinearFit) -> "Leverage":
        transformation = fit.solver.transformation
        panel = transformation.panel
        basis, to_parameters = _orthonormal(fit.solver)
        errors = transformed(transformation, fit.residuals[:, None])
        cluster = panel.expand(panel.cluster)[transformation.rows]
        sizes = np.bincount(cluster, minlength=panel.n_clusters)
        starts, width = np.cumsum(sizes) - sizes, basis.shape[1]
        batches, sums = [], np.zeros((panel.n_clusters, width))
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for part in chunks(len(alike), 1, max(2**20 // (size * width), 1)):
                rows = starts[alike[part], None] + np.arange(size)
                stack = basis[rows]
                sums[alike[part]] = (transposed(stack) @ errors[rows])[..., 0]
                short = np.linalg.qr(stack, mode="r") if size > width else stack
                _, roots, vectors = np.linalg.svd(short, full_matrices=False)
                batches.append((alike[part], roots**2, vectors))
        return cls(batches, to_parameters, sums)

    def times(self, function: Callable[[Array], Array], columns: Array) -> Array:
        """``function(M) @ columns`` for each cluster; they may differ by cluster."""
        result = np.zeros((*self.sums.shape, columns.shape[-1]))
        for clusters, values, vectors in self.batches:
            along = vectors @ (columns[clusters] if columns.ndim > 2 else columns)
            along *= function(values)[..., None]
            result[clusters] = transposed(vectors) @ along
        return result

    def corrected(self, sums: Array, power: float) -> Array:
        """Each cluster's sums times (I - M) ** -power: 1/2 is CR2, 1 leaves it out."""
        return self.times(lambda m: inflation(m, power), sums[..., None])[..., 0]

    def contrasts(self, directions: Array) -> Array:
        """Rows that combine the parameters, as columns in U's coordinates."""
        return (directions @ self.to_parameters).T

    def is_hidden(self, directions: Array) -> Array:
        """Which combinations one cluster fits alone, so that no residual shows it."""
        contrasts = self.contrasts(directions)
        alone = np.zeros(len(directions))
        for _, values, vectors in self.batches:
            alone += np.square(vectors[values > _FULL] @ contrasts).sum(axis=0)
        return alone > 1e-8 * np.square(contrasts).sum(axis=0)

    def degrees_of_freedom(self, directions: Array) -> float:
        """Those of the Wishart law that has the total variance of their CR2 estimate.

        For one direction this is Satterthwaite's count (Pustejovsky and Tipton 2018).
        """
        contrasts, count = self.contrasts(directions), len(directions)
        n_clusters, width = self.sums.shape
        shape = (n_clusters, width * count)
        check_cells("clusters by parameters", shape, n_clusters * count, _REMEDY)
        seen = self.times(lambda m: m * (m < _FULL), contrasts).sum(axis=0)
        values, vectors = np.linalg.eigh(contrasts.T @ seen)
        if values[0] <= 1e-12 * np.square(contrasts).sum():
            return 0.0
        contrasts = contrasts @ vectors / np.sqrt(values)
        # Under equal, uncorrelated errors the corrected sums of clusters g and h have
        # the covariance P_gh = [g = h] own_g - shared_g' shared_h.
        own = contrasts.T @ self.times(lambda m: m * inflation(m, 1), contrasts)
        shared = self.times(lambda m: m * inflation(m, 0.5), contrasts)
        itself = transposed(shared) @ shared
        total = _spread(own - itself) - _spread(itself) + _pair_spread(shared)
        return count * (count + 1) / total


def cluster_masses(transformation: Transformation, moves: Array) -> Array:
    """Each cluster's summed squares of how its rows move an estimate."""
    panel = transformation.panel
    return panel.cluster_sums(panel.total(moves * transformation.weigh(moves)))


def inflation(values: Array, power: float) -> Array:
    """(1 - leverage) ** -power, or zero where a cluster leaves no residual."""
    return ratio(1.0, np.where(values < _FULL, 1 - values, 0.0)) ** power


def _spread(stack: Array) -> float:
    """The sum of tr(PP) + tr(P)^2 over a stack of matrices P."""
    traces = np.trace(stack, axis1=-2, axis2=-1)
    return float((stack * transposed(stack)).sum() + (traces**2).sum())


def _pair_spread(stack: Array) -> float:
    """:func:`_spread` of B_g'B_h over all pairs, by the cheaper of two routes."""
    n_clusters, width, count = stack.shape
    if n_clusters < width:
        return sum(_spread(transposed(one) @ stack) for one in stack)
    total = 0.0
    flat = stack.reshape(n_clusters, -1)
    for rows in chunks(width, 1, max(2**22 // (width * count**2), 1)):
        left = flat[:, rows.start * count : rows.stop * count]
        gram = (left.T @ flat).reshape(-1, count, width, count)
        total += float((gram * (gram + gram.transpose(0, 3, 2, 1))).sum())
    return total


def _orthonormal(solver: Solver) -> tuple[Array, Array]:
    """U, and the map from its coordinates. Effects within clusters need no columns."""
    transformation, effects = solver.transformation, solver.effects
    panel, root = transformation.panel, np.linalg.cholesky(solver.bread)
    basis = transformed(transformation, solver.design.dense) @ root
    if effects is None or not effects.dummies.across_clusters(panel):
        return basis, root
    shape = (panel.n_obs, effects.dummies.width)
    check_cells("rows by absorbed levels", shape, panel.n_obs, _REMEDY)
    dummies = transformed(transformation, effects.dummies.matrix.toarray())
    values, vectors = np.linalg.eigh(dummies.T @ dummies)
    kept = slice(len(values) - effects.rank, None)
    levels = dummies @ (vectors[:, kept] / np.sqrt(values[kept]))
    return np.hstack([basis, levels]), np.pad(root, [(0, 0), (0, effects.rank)])
