"""The restricted wild bootstrap of Hausman's contrast."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._families.coefficients.wild import Linearised, linearised_fit
from sktests._inference.draws import Randomiser
from sktests._linalg import Array, inverse_form, transposed
from sktests._solvers.least_squares import LinearFit
from sktests._solvers.variance_components import Between


@dataclass(frozen=True, eq=False)
class WildContrast:
    """Make both fits agree, give each cluster's residuals a sign, and refit both.

    The contrast is ``of_within @ within parameters + of_between @ between parameters``.
    """

    within: LinearFit
    between: Between
    of_within: Array
    of_between: Array
    contrast: Array
    randomiser: Randomiser

    @property
    def cells(self) -> int:
        return 3 * len(self.contrast) * self.randomiser.panel.n_groups

    @classmethod
    def of(
        cls,
        within: LinearFit,
        between: Between,
        restrictions: Array,
        randomiser: Randomiser,
    ) -> "WildContrast":
        of_within, of_between = np.split(
            restrictions, [len(within.solver.bread)], axis=1
        )
        contrast = of_within @ (within.regressors.loadings @ within.slopes)
        contrast += of_between @ between.parameters
        return cls(within, between, of_within, of_between, contrast, randomiser)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self._of_signs(self.randomiser.cluster_signs(rng, size))

    def of_sample(self) -> Array:
        return self._of_signs(np.ones((1, self.randomiser.panel.n_clusters)))[0]

    def _of_signs(self, signs: Array) -> Array:
        panel, between = self.randomiser.panel, self.between
        within, residuals = self._restricted
        errors = signs.take(panel.cluster, axis=1) * residuals
        contrasts = overall.add(signs @ within.shares.T + errors @ self._weights.T)
        errors -= overall.add(errors @ between.axes) @ between.axes.T
        shares = within.refitted(signs)
        shares += panel.cluster_sums(errors[:, None, :] * self._weights)
        variance = overall.add(shares @ transposed(shares))
        return inverse_form(
            variance, np.diagonal(variance, axis1=1, axis2=2), contrasts
        )

    @cached_property
    def _weights(self) -> Array:
        """How each group's mean moves the contrast."""
        return self.of_between @ self.between.weights.T

    @cached_property
    def _restricted(self) -> tuple[Linearised, Array]:
        """Each fit gives way in proportion to its variance."""
        fit, between, weights = self.within, self.between, self._weights
        shapes = (
            self.of_within @ fit.solver.bread @ self.of_within.T,
            overall.add(weights @ weights.T),
        )
        influences = (
            fit.solver.slope_influence(fit.residuals) @ self.of_within.T,
            (weights * between.residuals).T,
        )
        scales = [
            np.trace(
                np.linalg.lstsq(shape, overall.add(shares.T @ shares), rcond=None)[0]
            )
            for shape, shares in zip(shapes, influences, strict=True)
        ]
        variances = [scale * shape for scale, shape in zip(scales, shapes, strict=True)]
        pull = np.linalg.solve(sum(variances), self.contrast)
        residuals = between.residuals + scales[1] * pull @ weights
        return linearised_fit(fit, self.of_within, variances[0] @ pull), residuals
