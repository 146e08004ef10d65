"""Draws of the covariance statistic in which the errors follow the fitted scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._families.covariance.products import CellMisfits
from sktests._families.moments import cluster_signs
from sktests._inference.draws import Randomiser
from sktests._inference.outcome import Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import Part, reduce
from sktests._linalg import Array, transposed


def robust_schemes(
    form: QuadraticForm,
    misfits: CellMisfits,
    residuals: Array,
    randomiser: Randomiser,
    centre: bool,
) -> dict[str, Scheme]:
    """Those of the statistic with the robust variance."""
    return {
        "groups": cluster_signs(form, randomiser, centre),
        "rows": Scheme(ShuffledInnovations(misfits, residuals, randomiser, centre)),
    }


@dataclass(frozen=True, eq=False)
class ShuffledInnovations:
    """Whiten each group's errors, shuffle them, and colour them again.

    That keeps the group's own scale and the errors' tails, on which the statistic's law
    depends in small samples. The parameters are taken as known: the statistic allows
    for them, which leaves its law as it is.
    """

    misfits: CellMisfits  # of the whole panel
    residuals: Array
    randomiser: Randomiser
    centre: bool

    @property
    def cells(self) -> int:
        return len(self.misfits.target) * self.misfits.panel.n_groups

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        panel, seen = self.misfits.panel, self.misfits.layout.observed.T
        roots, pattern, innovations = self._whitened
        keys = rng.random((size, panel.n_clusters, seen.shape[1]))
        keys = keys.take(self.randomiser.ranks[panel.cluster], axis=1) + ~seen
        shuffled = np.take_along_axis(innovations[None], np.argsort(keys), axis=-1)
        shuffled = np.take_along_axis(shuffled, self._places[None], axis=-1)
        errors = roots[pattern] @ shuffled.transpose(1, 2, 0)
        moments = self.misfits.of_errors(np.ascontiguousarray(errors.T))
        return reduce([Part(panel.whole, moments)]).statistic(self.centre)

    @cached_property
    def _places(self) -> Array:
        """Each period's place among its group's, with those that it lacks last."""
        seen = self.misfits.layout.observed.T
        return np.argsort(np.argsort(~seen, kind="stable"))

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """The scheme's root for each set of periods; each group's set and errors."""
        layout = self.misfits.layout
        scheme = self.misfits.cells.matrix(self.misfits.target)
        scheme = np.where(np.isnan(scheme), np.nanmin(scheme), scheme)
        sets, pattern = np.unique(layout.observed.T, axis=0, return_inverse=True)
        values, vectors = np.linalg.eigh(scheme * sets[:, :, None] * sets[:, None])
        lengths = np.sqrt(np.maximum(values, 1e-6 * values.max()))[:, None]
        roots, inverses = (
            (vectors * scale) @ transposed(vectors) * sets[:, :, None]
            for scale in (lengths, 1 / lengths)
        )
        errors = layout(self.residuals).T[..., None]
        return roots, pattern.ravel(), (inverses[pattern.ravel()] @ errors)[..., 0]
