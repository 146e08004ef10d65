"""Sin's statistic in its several normalisations, and the law that goes with each."""

from dataclasses import dataclass

import numpy as np

from sktests._errors import InfeasibleTestError
from sktests._families.cross_section.clusters import ClusterProjection
from sktests._inference.fixed_length import FixedLength
from sktests._inference.laws import Law, ScipyLaw, normal
from sktests._linalg import Array, ratio


@dataclass(frozen=True, eq=False)
class SinStatistic:
    """The statistic of a series of errors, or of a batch.

    ``limit`` says what is large: "exact" nothing, "members" each cluster,
    "clusters" their number, and "joint" both.
    """

    projection: ClusterProjection
    limit: str
    variance: str

    def __call__(self, errors: Array) -> Array:
        clusters = self.projection.clusters
        sizes, sums = clusters.sizes, clusters.sum(errors)
        noise = np.einsum("...i,...i->...", errors, errors) / errors.shape[-1]
        if self.limit in ("exact", "members"):
            explained = sums**2 @ ratio(1.0, sizes) / noise
            return (explained - clusters.count) / np.sqrt(2 * clusters.count)
        cross_products = sums**2 - clusters.sum(errors**2)
        total = cross_products.sum(axis=-1)
        if self.variance == "robust":
            return ratio(total, np.linalg.norm(cross_products, axis=-1), np.nan)
        n_pairs = float(sizes @ (sizes - (self.limit == "clusters")))
        if self.variance == "general" and self.limit == "clusters":
            # Regressors that move with other members' errors pass on estimation noise.
            slope = (sums * np.sqrt(sizes)) @ self.projection.regressor_sums
            passed_on = ((slope @ self.projection.solver.bread) * slope).sum(axis=-1)
            n_pairs = n_pairs + 2 * passed_on / noise
        return total / (noise * np.sqrt(2 * n_pairs))

    def law(self, traces: tuple[float, float], alternative: str) -> Law:
        projection = self.projection
        count, panel = projection.clusters.count, projection.clusters.panel
        if self.limit in ("joint", "clusters"):
            return normal(alternative)
        if self.limit == "members":
            scale = panel.n_obs / (panel.n_obs - projection.is_within * panel.n_groups)
            a = projection.constant_share()
            description = f"Sin's limit for {count} fixed (a = {a:.3g})"
            return Law(FixedLength(count, a, scale), description, alternative)
        # The explained share lies in [0, top]: give a beta law its exact moments.
        df, (trace, trace_of_square) = projection.residual_df, traces
        mean = trace / df
        variance = 2 * (df * trace_of_square - trace**2) / (df**2 * (df + 2))
        if not variance > 1e-9 * mean**2 / df or df < 2:
            raise InfeasibleTestError(
                f"With {df} residual degrees of freedom the statistic cannot vary. Use "
                "more rows or fewer columns."
            )
        top, root = projection.largest_share(), np.sqrt(2 * count)
        size = (mean * (top - mean) / variance - 1) / top
        shape = (
            mean * size,
            (top - mean) * size,
            -count / root,
            top * panel.n_obs / root,
        )
        return Law(ScipyLaw("beta", shape), "its finite-sample beta law", alternative)
