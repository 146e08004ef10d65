"""The quadratic form in summed moments that most of the tests share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError, counted
from sktests._linalg import Array, inverse_form, inverse_root, ratio

_CELLS_READ = 500_000


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """``total' variance^- total``, for one sample or a batch of draws.

    The variance is the uncentred outer product of the clusters' contributions, which
    estimates it under the null. ``centre`` gives the centred statistic instead.
    """

    total: Array  # (..., n_moments)
    variance: Array
    scale: Array  # a moment whose variance is nothing beside this counts as zero
    n_clusters: int
    n_informative: int  # the clusters whose moments are not all zero
    # Each cluster's moments and influence, which ``mixing`` makes its contribution.
    blocks: tuple[Array, ...]
    mixing: Array | None = None

    @cached_property
    def root(self) -> Array:
        """``root' root`` is the weight matrix."""
        return inverse_root(self.variance, self.scale)

    @cached_property
    def contributions(self) -> Array:
        """Each cluster's corrected moments, ``(..., n_moments, n_clusters)``."""
        z = np.concatenate(self.blocks, axis=-1)
        return z if self.mixing is None else self.mixing @ z

    def select(self, moments: Array | slice) -> "QuadraticForm":
        """The form of some of the moments alone."""
        chosen = replace(
            self,
            total=self.total[moments],
            variance=self.variance[moments][:, moments],
            scale=self.scale[moments],
        )
        if self.mixing is None:
            return replace(chosen, blocks=tuple(z[moments] for z in self.blocks))
        return replace(chosen, mixing=self.mixing[moments])

    def with_variance(self, variance: Array) -> "QuadraticForm":
        return replace(self, variance=variance, scale=np.diagonal(variance))

    @property
    def rank(self) -> int:
        return int(self.root.any(axis=-1).sum())

    @property
    def worth(self) -> float:
        """Of the clusters; if they are very many, some of the moments tell it."""
        count = len(self.total)
        step = 1 + count * self.n_clusters // _CELLS_READ
        return worth_of([z[:count:step] for z in self.blocks])

    @property
    def standardised(self) -> Array:
        """Each summed moment over its standard error."""
        variances = np.diagonal(self.variance, axis1=-2, axis2=-1)
        return ratio(self.total, np.sqrt(np.maximum(variances, 0.0)))

    def statistic(self, centre: bool = False, signed: bool = False) -> Array:
        """The statistic, or with ``signed`` (one moment) its signed square root."""
        if self.total.ndim > 1:
            value = inverse_form(self.variance, self.scale, self.total)
        else:
            value = np.square(self.root @ self.total).sum()
        return self.finish(value, self.total, centre, signed)

    def finish(self, value: Array, total: Array, centre: bool, signed: bool) -> Array:
        """Turn an uncentred quadratic form into the reported statistic."""
        if centre:  # by the Sherman-Morrison formula
            value = value / np.maximum(1 - value / self.n_clusters, 1e-12)
        return np.sign(total[..., 0]) * np.sqrt(value) if signed else value

    def require_feasible(self, unit: str, remedy: str) -> None:
        """Refuse a form with no variance, or one that is constant by construction."""
        if self.rank == 0:
            raise InfeasibleTestError(
                "Every moment is zero by construction in this model, or in these "
                "data, so nothing is left to test. Use another estimator or test."
            )
        if self.rank >= self.n_informative:
            require_more_units(len(self.total), self.n_informative, unit, remedy)


def worth_of(blocks: list[Array]) -> float:
    """How many clusters with normal terms would give as steady a variance as these.

    Blocks are moments by clusters. A few large terms, from whatever cause, lower it.
    """
    squares = [np.square(block) for block in blocks]
    unit = ratio(1.0, overall.add(sum(each.sum(axis=1) for each in squares)))
    count, shares = np.count_nonzero(unit), np.concatenate([unit @ s for s in squares])
    spread, n_clusters = overall.add((shares @ shares, len(shares)))
    return min(float(ratio(count * (count + 2), spread)), n_clusters)


def require_more_units(n_moments: int, n_units: int, unit: str, remedy: str) -> None:
    """Refuse as many moments as groups or clusters: the statistic would be constant."""
    if n_moments >= n_units:
        raise InfeasibleTestError(
            f"The test needs more {unit}s than moments, but has "
            f"{counted(n_units, f'usable {unit}')} and {counted(n_moments, 'moment')}. "
            + remedy
            + " If that is not enough, pass finer clusters." * (unit == "cluster")
        )
