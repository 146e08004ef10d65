"""The restricted wild cluster bootstrap for covariances that are no sums by cluster.

A sign for each cluster breaks any shocks that clusters share, but the statistic is
studentised against those anyway (MacKinnon, Nielsen and Webb 2021).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._families.coefficients.wild import shared_factor, wald_forms
from sktests._inference.draws import Randomiser
from sktests._linalg import Array
from sktests._model.covariances import Covariance
from sktests._solvers.least_squares import LinearFit

_ATTEMPTS = 20


@dataclass(frozen=True, eq=False)
class WildRows:
    """Refits the rows in each draw, and takes the chosen covariance again."""

    fit: LinearFit
    covariance: Covariance
    directions: Array
    gaps: Array
    statistic: float

    @property
    def cells(self) -> int:
        return 2 * len(self.gaps) * len(self.fit.residuals)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        """As the sample's covariance is positive definite, so is that of each draw."""
        draws = np.full(size, np.nan)
        # A partition's signs follow from its keys, so another attempt gives the same.
        for _ in range(1 if overall.is_partitioned() else _ATTEMPTS):
            if not len(open_ := np.flatnonzero(np.isnan(draws))):
                break
            draws[open_] = self._of_signs(
                self.randomiser.cluster_signs(rng, len(open_))
            )
        return self._factor * draws

    def _of_signs(self, signs: Array) -> Array:
        solver = self.fit.solver
        panel, transformation = solver.design.panel, solver.transformation
        errors = signs.take(panel.expand(panel.cluster), axis=1) * self._restricted
        gaps = overall.add(errors @ solver.leverage.T) @ self.directions.T
        left = transformation.apply(solver.refit(errors))
        if self.covariance.across is None:
            variance = overall.sum(np.square(left))[:, None, None] * self._classical
        else:
            variance = self.covariance.across(left[:, None, :] * self._weights)
        return wald_forms(variance, gaps, np.nan)

    @cached_property
    def _moves(self) -> Array:
        return self.directions @ self.fit.solver.bread @ self.fit.solver.design.dense.T

    @cached_property
    def _weights(self) -> Array:
        return self.fit.solver.transformation.apply(self._moves)

    @cached_property
    def _classical(self) -> Array:
        return overall.add(self._weights @ self._weights.T)

    @cached_property
    def _restricted(self) -> Array:
        pull = np.linalg.solve(self._classical, self.gaps)
        return self.fit.residuals + pull @ self._moves

    @cached_property
    def randomiser(self) -> Randomiser:
        return Randomiser(self.fit.solver.design.panel, self.fit.residuals)

    @cached_property
    def _factor(self) -> float:
        return shared_factor(
            self.statistic, self._of_signs, self.randomiser.panel.n_clusters
        )
