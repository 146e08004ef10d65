"""The quadratic form in summed moments that most of the tests share."""

from dataclasses import dataclass

import numpy as np

from sktests._errors import InfeasibleTestError, counted
from sktests._linalg import Array, inverse_root, ratio, row_gram


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """``total' variance^- total``, for one sample or a batch of draws.

    The variance is the uncentred outer product of the groups' contributions, which
    estimates it under the null. ``centre`` gives the centred statistic instead.
    """

    total: Array  # (..., n_moments)
    contributions: Array  # (..., n_moments, n_groups)
    variance: Array
    root: Array  # root' root is the weight matrix
    n_groups: int

    @classmethod
    def of(
        cls,
        moments: Array,
        correction: Array | None = None,
        n_groups: int | None = None,
        extra_variance: Array | None = None,
    ) -> "QuadraticForm":
        """Form it from each group's moments and their correction for estimation.

        ``correction`` is overwritten. ``n_groups`` counts the groups that take part.
        """
        total, contributions = moments @ np.ones(moments.shape[-1]), moments
        if correction is not None:
            contributions = np.add(correction, moments, out=correction)
        variance = row_gram(contributions)
        if extra_variance is not None:
            variance = variance + extra_variance
        # A moment that estimation sets to zero must count as zero, not as noise.
        uncorrected = (moments[..., None, :] @ moments[..., None])[..., 0, 0]
        scale = np.maximum(np.diagonal(variance, axis1=-2, axis2=-1), uncorrected)
        root = inverse_root(variance, scale)
        return cls(total, contributions, variance, root, n_groups or moments.shape[-1])

    @property
    def rank(self) -> int:
        return int(self.root.any(axis=-1).sum())

    @property
    def standardised(self) -> Array:
        """Each summed moment over its standard error."""
        variances = np.diagonal(self.variance, axis1=-2, axis2=-1)
        return ratio(self.total, np.sqrt(np.maximum(variances, 0.0)))

    def statistic(self, centre: bool = False, signed: bool = False) -> Array:
        """The statistic, or with ``signed`` (one moment) its signed square root."""
        whitened = (self.root @ self.total[..., None])[..., 0]
        return self.finish((whitened**2).sum(axis=-1), self.total, centre, signed)

    def finish(self, value: Array, total: Array, centre: bool, signed: bool) -> Array:
        """Turn an uncentred quadratic form into the reported statistic."""
        if centre:  # by the Sherman-Morrison formula
            value = value / np.maximum(1 - value / self.n_groups, 1e-12)
        return np.sign(total[..., 0]) * np.sqrt(value) if signed else value

    def require_feasible(self, n_groups: int, remedy: str) -> None:
        """Refuse a form with no variance, or one that is constant by construction."""
        if self.rank == 0:
            raise InfeasibleTestError(
                "Every moment is zero by construction in this model, or in these "
                "data, so nothing is left to test. Use another estimator or test."
            )
        require_more_groups(self.rank, n_groups, remedy)


def require_more_groups(n_moments: int, n_groups: int, remedy: str) -> None:
    """Refuse as many moments as groups: the statistic would be a constant."""
    if n_moments >= n_groups:
        raise InfeasibleTestError(
            f"The test needs more groups than moments, but has "
            f"{counted(n_groups, 'usable group')} and {counted(n_moments, 'moment')}. "
            f"{remedy}"
        )
