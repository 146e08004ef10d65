"""The normal equations of absorbed effects, once the group effects are gone.

They have one unknown for each level, however many rows there are. Few levels are
factored; many are solved by conjugate gradients. Either way the rank is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from sktests import _overall as overall
from sktests._data.panel import COARSER_TIME, Panel
from sktests._errors import InfeasibleTestError
from sktests._limits import MAX_PERIOD_EFFECTS, check_limit
from sktests._linalg import Array, ratio
from sktests._solvers.dummies import Dummies
from sktests._solvers.transformations import Gram, Transformation

MOST_FACTORED = 1_000
MAX_ITERATIONS = 5_000
_TOLERANCE = 1e-12
_MOST_PROBES = 512


@dataclass(frozen=True, eq=False)
class EffectsSolver:
    """Solves for the effects whose transformed dummies best fit a series."""

    dummies: Dummies
    gram: Gram  # of the levels that are ``free``
    free: Array  # the other levels' effects are set to zero
    inverse: Array | None  # of ``gram``, if it was factored
    null: Any  # sparse, levels by directions that change no fit
    is_canonical: bool  # whether solutions are moved along ``null`` to be smallest

    @classmethod
    def of(cls, dummies: Dummies, transformation: Transformation) -> "EffectsSolver":
        if dummies.are_periods:
            check_limit(
                "period effects", dummies.width, MAX_PERIOD_EFFECTS, COARSER_TIME
            )
        gram = transformation.gram(dummies.matrix).summed()
        free, shifts = _free_levels(dummies, transformation, gram)
        gram, inverse, null = gram.select(free), None, np.zeros((len(free), 0))
        if dummies.are_periods or len(free) <= MOST_FACTORED:
            inverse, null = _factor(gram.dense())
        elif len(np.unique(np.digitize(free, np.cumsum(dummies.counts)))) > 1:
            null = _probe_null_space(gram)  # one effect alone has none left
        spread = sparse.eye(dummies.width, format="csc")[:, free] @ sparse.csc_array(
            null
        )
        null = sparse.csc_array(sparse.hstack([shifts, spread]))
        is_canonical = transformation.removes_constants and not dummies.are_periods
        return cls(dummies, gram, free, inverse, null, is_canonical)

    @property
    def rank(self) -> int:
        return self.dummies.width - self.null.shape[1]

    def solve(self, sums: Array) -> Array:
        """The effects, from ``dummies.inner`` of a weighed series."""
        effects = self._solve(sums.reshape(-1, self.dummies.width).T)
        if self._has_choice:
            effects -= self.null @ self._along_null(self._levels.T @ effects)
        return effects.T.reshape(sums.shape)

    def solve_transposed(self, gradients: Array) -> Array:
        """The transpose of :meth:`solve`, for gradients in the effects."""
        flat = gradients.reshape(-1, self.dummies.width).T
        if self._has_choice:
            flat = flat - self._levels @ self._along_null(self.null.T @ flat)
        return self._solve(flat).T.reshape(gradients.shape)

    def without_shared_levels(self, series: Array, panel: Panel) -> Array:
        """A series less what the group effects and these could equally well hold."""
        if not self._has_choice:
            return series
        sums = self.null.T @ overall.add(self.dummies.inner(panel.weighted(series))).T
        return series - self.dummies.times((self.null @ self._along_null(sums)).T)

    @property
    def _has_choice(self) -> bool:
        return self.is_canonical and self.null.shape[1] > 0

    @cached_property
    def _levels(self) -> Any:
        """D'D times the null directions."""
        return self.gram.unweighed @ self.null

    @cached_property
    def _null_gram(self) -> Any:
        # Directions that move no row at all make it singular; the ridge settles those.
        gram = self.null.T @ self._levels
        scale = self.null.multiply(self.null).T @ self.gram.unweighed.diagonal()
        return sparse.csc_matrix(gram + sparse.diags(1e-9 * scale))

    def _along_null(self, sums: Array) -> Array:
        gram = self.null.T @ self._levels
        overall.pause()  # a partition's own rows may lack some levels
        step = spsolve(self._null_gram, sums).reshape(sums.shape)
        return step + spsolve(self._null_gram, sums - gram @ step).reshape(sums.shape)

    def _solve(self, sums: Array) -> Array:
        effects = np.zeros(sums.shape)
        if self.inverse is not None:
            effects[self.free] = self.inverse @ sums[self.free]
        else:
            effects[self.free] = _conjugate_gradients(self.gram, sums[self.free])
        return effects


def _free_levels(
    dummies: Dummies, transformation: Transformation, gram: Gram
) -> tuple[Array, Any]:
    """Each set of an effect's levels that groups link has one level too many."""
    if not transformation.removes_constants:
        return np.arange(dummies.width), sparse.csc_array((dummies.width, 0))
    links, sets, n_sets = gram.links, np.empty(dummies.width, dtype=np.intp), 0
    for span in dummies.spans:
        part = sparse.csr_array(links[:, span])
        part.eliminate_zeros()
        # Joining each level to the first of its row links them all.
        lengths = np.diff(part.indptr)
        first = part.indices[np.repeat(part.indptr[:-1], lengths)]
        edges = (np.ones(len(first), dtype=bool), (first, part.indices))
        graph = sparse.coo_matrix(edges, shape=(part.shape[1],) * 2)
        if overall.is_partitioned():
            graph = overall.add(sparse.csr_array(graph, dtype=float))
        count, found = connected_components(graph, directed=False)
        sets[span], n_sets = n_sets + found, n_sets + count
    levels = np.arange(dummies.width)
    shifts = sparse.csc_array((np.ones(dummies.width), (levels, sets)))
    return np.delete(levels, np.unique(sets, return_index=True)[1]), shifts


def _factor(gram: Array) -> tuple[Array, Array]:
    """A generalised inverse and the null space, by Cholesky's method with pivots."""
    if not len(gram):
        return gram, gram
    unit = ratio(1.0, np.sqrt(np.maximum(np.diag(gram), 0.0)))
    scaled = gram * np.outer(unit, unit)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=1e-10)
    kept, dropped = pivots[:rank] - 1, pivots[rank:] - 1
    inverse, null = np.zeros(gram.shape), np.zeros((len(gram), len(dropped)))
    inverse[np.ix_(kept, kept)] = linalg.cho_solve(
        (factor[:rank, :rank], False), np.eye(rank)
    )
    inverse *= np.outer(unit, unit)
    null[dropped, np.arange(len(dropped))] = 1.0
    null -= inverse @ gram[:, dropped]
    return inverse, np.where(np.abs(null) > 1e-9, null, 0.0)


def _probe_null_space(gram: Gram) -> Array:
    """What a solve fails to recover of random effects lies in the null space."""
    rng, found = np.random.default_rng(0), np.zeros((len(gram.diagonal), 0))
    while found.shape[1] < _MOST_PROBES:
        probes = rng.standard_normal((len(found), max(found.shape[1], 2)))
        found = np.hstack(
            [found, probes - _conjugate_gradients(gram, gram.times(probes))]
        )
        axes, lengths, _ = np.linalg.svd(found, full_matrices=False)
        if (rank := int(np.count_nonzero(lengths > 1e-3))) < found.shape[1]:
            return axes[:, :rank]
    raise InfeasibleTestError(
        f"The absorbed effects repeat one another in over {_MOST_PROBES} ways, too "
        "many to count. Leave out any effect that a finer one contains."
    )


def _conjugate_gradients(gram: Gram, sums: Array) -> Array:
    """Solve for all columns at once, with the diagonal as the preconditioner."""
    scale = ratio(1.0, gram.diagonal)[:, None]
    solution, residual = np.zeros(sums.shape), sums.copy()
    direction = scale * residual
    size = start = np.einsum("ij,ij->j", residual, direction)
    for _ in range(MAX_ITERATIONS):
        is_open = size > _TOLERANCE**2 * start
        if not is_open.any():
            return solution
        moved = gram.times(direction)
        curvature = np.einsum("ij,ij->j", direction, moved)
        # Rounding leaves a trace outside the range, along which nothing can be gained.
        is_open &= curvature > 1e-13 * np.einsum(
            "ij,ij,i->j", direction, direction, gram.diagonal
        )
        step = ratio(size * is_open, curvature)
        solution += step * direction
        residual -= step * moved
        last = size
        size = np.einsum("ij,ij,i->j", residual, residual, scale[:, 0]) * is_open
        direction = scale * residual + ratio(size, last) * direction
    raise InfeasibleTestError(
        f"Absorbing the effects did not converge in {MAX_ITERATIONS:,} iterations: few "
        "groups link their levels, so the effects are barely identified. Merge rare "
        "levels, or absorb a coarser effect."
    )
