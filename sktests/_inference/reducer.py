"""The one step from groups' moments to their sum and its variance.

Each block of whole clusters contributes its groups' moments and the derivative of
their sum. The reducer weighs the groups, sums them by cluster, allows for the
estimated parameters, and accumulates. Leading axes hold bootstrap draws.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, row_gram, transposed


class Part(NamedTuple):
    """What one block contributes."""

    block: Block
    moments: Array  # (..., n_moments, n_groups), before weighing
    jacobian: Array | None = None  # of their weighted sum, in the parameters


class Influence(Protocol):
    """Each group's share of the error in the estimated parameters."""

    @property
    def is_narrow(self) -> bool:
        """Whether the shares are few enough to be carried beside the moments."""

    def of(self, block: Block) -> Array:
        """The shares, ``(n_parameters, n_groups)``, if they are narrow."""

    def along(self, jacobian: Array) -> Callable[[Block], Array]:
        """A function that gives a block's ``jacobian @ shares``."""


@dataclass(frozen=True, eq=False)
class _Sums:
    total: Array
    outer: Array  # of the clusters' z
    squares: Array  # of the clusters' moments, before any correction
    n_informative: int  # the clusters whose moments are not all zero
    z: tuple[Array, ...]  # kept for the bootstrap that resamples clusters

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.total + other.total,
            self.outer + other.outer,
            self.squares + other.squares,
            self.n_informative + other.n_informative,
            self.z + other.z,
        )


def reduce(
    parts: Iterable[Part],
    influence: Influence | None = None,
    *,
    weigh: bool = True,
    n_clusters: int | None = None,
    extra_covariance: Array | None = None,
) -> QuadraticForm:
    """Sum the moments, with the variance that allows for the parameters' ``influence``.

    If each cluster gives z = (moments, influence), the variance is A (sum z z') A' with
    A = (I, Jacobian), and one pass will do. A wide influence, such as that on many
    absorbed effects, is instead multiplied by the Jacobian in a second pass.

    ``weigh=False`` is for moments that hold the weights already. ``n_clusters`` counts
    those that take part, and ``extra_covariance`` adds to that of the parameters.
    """
    is_narrow = influence is not None and influence.is_narrow
    jacobian = correction = None
    if influence is not None and not is_narrow:
        parts = list(parts)
        jacobians: list[Any] = [part.jacobian for part in parts]
        correction = influence.along(overall.add(np.asarray(sum(jacobians))))
    sums = None
    for block, moments, own_jacobian in parts:
        panel = block.panel
        if weigh and (weights := moment_weights(panel)) is not None:
            moments = moments * weights
        z = moments = panel.cluster_sums(moments)
        if correction is not None:
            z = panel.cluster_sums(correction(block))
            z += moments
        elif influence is not None:
            z = np.concatenate([moments, panel.cluster_sums(influence.of(block))])
            jacobian = own_jacobian if jacobian is None else jacobian + own_jacobian
        own = _Sums(
            moments @ np.ones(panel.n_clusters),
            row_gram(z),
            (moments[..., None, :] @ moments[..., None])[..., 0, 0],
            _n_informative(moments) if moments.ndim == 2 else 0,
            (z,),
        )
        sums = own if sums is None else sums + own
    assert sums is not None
    count, mixing = sum(z.shape[-1] for z in sums.z), None
    total, variance, squares, n_informative, count = overall.add(
        (sums.total, sums.outer, sums.squares, sums.n_informative, count)
    )
    if jacobian is not None:
        jacobian = overall.add(jacobian)
        mixing = np.hstack([np.eye(len(jacobian)), jacobian])
        variance = mixing @ variance @ transposed(mixing)
        if extra_covariance is not None:
            variance += jacobian @ extra_covariance @ jacobian.T
    # A moment that estimation sets to zero must count as zero, not as noise.
    scale = np.maximum(np.diagonal(variance, axis1=-2, axis2=-1), squares)
    return QuadraticForm(
        total, variance, scale, n_clusters or count, n_informative, sums.z, mixing
    )


def _n_informative(moments: Array) -> int:
    is_plain = len(moments) and moments[0].all()
    return moments.shape[1] if is_plain else int(np.count_nonzero(moments.any(axis=0)))


def reduce_groups(
    panel: Panel, moments: Array, n_clusters: int | None = None
) -> QuadraticForm:
    """The same for moments that a fit has weighed and corrected already."""
    parts = (Part(block, moments[..., block.groups]) for block in panel.blocks)
    return reduce(parts, weigh=False, n_clusters=n_clusters)


def moment_weights(panel: Panel) -> Array | None:
    """The weight of each group's moments: the root of its rows' mean weight.

    Any fixed weights keep a test valid. Equal ones are best if the errors are equally
    variable, and the rows' own if variances fall with the weights. The root loses
    little in either case, and keeps a few heavy groups from deciding the test.
    """
    return None if panel.weights is None else np.sqrt(panel.masses / panel.sizes)
