"""Sin's limit for a fixed number of periods, in closed form."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from sktests._linalg import Array

_FAR_TAIL = 38.0  # the normal density underflows beyond this


@cache
def _quadrature() -> tuple[Array, Array]:
    """Nodes on (0, 1) that crowd towards 1, where the integrand has a square root."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    angles = (nodes + 1) * np.pi / 4
    return np.sin(angles), weights * np.cos(angles) * np.pi / 4


@dataclass(frozen=True)
class FixedLength:
    """The law of ``(scale * (chi2(T - 1) + (1 - a) * chi2(1)) - T) / sqrt(2 T)``.

    ``a`` is the share of a constant that the regressors explain: 1 with an
    intercept, 0 for known errors. ``scale`` undoes the degrees of freedom that
    group effects take from the residual variance.
    """

    length: int
    a: float
    scale: float = 1.0

    def _tails(self, x: Any) -> tuple[Array, Array]:
        n, weight = self.length, 1 - self.a
        total = (
            np.maximum(np.sqrt(2 * n) * np.asarray(x, dtype=float) + n, 0) / self.scale
        )
        if weight < 1e-12:
            return special.chdtr(n - 1, total), special.chdtrc(n - 1, total)
        if n == 1:
            return special.chdtr(1, total / weight), special.chdtrc(1, total / weight)
        # Condition on the last term, weight * z**2, and integrate over z > 0.
        nodes, weights = _quadrature()
        reach = np.minimum(np.sqrt(total / weight), _FAR_TAIL)
        z = reach[..., None] * nodes
        mass = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) * weights * reach[..., None]
        rest = np.maximum(total[..., None] - weight * z**2, 0)
        lower = (mass * special.chdtr(n - 1, rest)).sum(axis=-1)
        upper = (mass * special.chdtrc(n - 1, rest)).sum(axis=-1)
        return np.minimum(lower, 1), np.minimum(upper + 2 * special.ndtr(-reach), 1)

    def cdf(self, x: Any) -> Array:
        return self._tails(x)[0]

    def sf(self, x: Any) -> Array:
        return self._tails(x)[1]

    def isf(self, q: float) -> float:
        n = self.length
        ends = np.array([0.0, 1 + self.scale * special.chdtri(n, q)])
        low, high = (ends - n) / np.sqrt(2 * n)
        return float(optimize.brentq(lambda x: self.sf(x) - q, low, high, xtol=1e-13))
