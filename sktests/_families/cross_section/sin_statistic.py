"""Sin's statistic in its several normalisations, and the law that goes with each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block
from sktests._errors import InfeasibleTestError
from sktests._families.cross_section.row_sets import RowSets, SetProjection
from sktests._inference.fixed_length import FixedLength
from sktests._inference.laws import Law, ScipyLaw, normal
from sktests._linalg import Array, ratio


@dataclass(frozen=True, eq=False)
class SinStatistic:
    """The statistic of a series of errors, or of a batch.

    ``limit`` says what is large: "exact" nothing, "members" each set,
    "sets" their number, and "joint" both.
    """

    projection: SetProjection
    limit: str
    variance: str

    def __call__(self, errors: Array) -> Array:
        sets, panel = self.projection.sets, self.projection.sets.panel
        if panel.weights is not None and self.projection.is_within:
            errors = errors - panel.expand(
                panel.total(panel.weighted(errors)) / panel.masses
            )
        noise, sums, squares = self._sums(errors)
        noise = overall.add(noise) / panel.census.n_obs
        if self.limit in ("exact", "members"):
            return self.of_sums(sums, noise)
        cross_products, sizes = sums**2 - squares, sets.sizes
        total = sets.over_sets(cross_products.sum(axis=-1))
        if self.variance == "robust":
            spread = np.sqrt(sets.over_sets(np.square(cross_products).sum(axis=-1)))
            return ratio(total, spread, np.nan)
        n_pairs = float(sets.over_sets(1.0 * sizes @ (sizes - (self.limit == "sets"))))
        if self.variance == "general" and self.limit == "sets":
            # Regressors that move with other members' errors pass on estimation noise.
            slope = sets.over_sets(
                (sums * np.sqrt(sizes)) @ self.projection.regressor_sums
            )
            passed_on = ((slope @ self.projection.solver.bread) * slope).sum(axis=-1)
            n_pairs = n_pairs + 2 * passed_on / noise
        return total / (noise * np.sqrt(2 * n_pairs))

    def of_sums(self, sums: Array, noise: Array) -> Array:
        """The "exact" and "members" forms need only the sets' sums and the variance."""
        sets = self.projection.sets
        explained = sets.over_sets(sums**2 @ ratio(1.0, sets.scales)) / noise
        return (explained - sets.count) / np.sqrt(2 * sets.count)

    @cached_property
    def _blocks(self) -> list[tuple[Block, RowSets]]:
        sets = self.projection.sets
        return [(block, sets.on(block)) for block in sets.panel.blocks]

    def _sums(self, errors: Array) -> tuple[Array, Array, Array]:
        """The weighted sum of squares, and each set's sum and sum of squares."""
        noise, sums, squares = np.zeros(()), [], []
        for block, sets in self._blocks:
            own = errors[..., block.rows]
            weighted = block.panel.weighted(own)
            noise = noise + np.einsum("...i,...i->...", weighted, own)
            sums.append(sets.sum_here(weighted))
            if self.limit in ("joint", "sets"):
                squares.append(sets.sum_here(weighted**2))
        # A period runs through all blocks, and a group lies in one.
        if self.projection.sets.by_period:
            return noise, overall.sum(sums, axis=0), overall.sum(squares, axis=0)
        return (
            noise,
            np.concatenate(sums, axis=-1),
            np.concatenate(squares or sums, axis=-1),
        )

    def law(self, traces: tuple[float, float], alternative: str) -> Law:
        projection = self.projection
        count, census = projection.sets.count, projection.sets.panel.census
        if self.limit in ("joint", "sets"):
            return normal(alternative)
        if self.limit == "members":
            scale = census.n_obs / (
                census.n_obs - projection.is_within * census.n_groups
            )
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
            top * census.n_obs / root,
        )
        return Law(ScipyLaw("beta", shape), "its finite-sample beta law", alternative)
