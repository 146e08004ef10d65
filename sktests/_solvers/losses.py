"""Losses of one row, as functions of its linear indices, with two derivatives.

Indices come as ``(n_indices, n_obs)``. ``derivatives`` returns minus the first
derivative and the observed second derivative, ``(n_indices, n_indices, n_obs)``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from sktests import _overall as overall
from sktests._linalg import Array


class Loss(ABC):
    """A loss whose first indices are linear in X and whose last may be constants."""

    @property
    def suffixes(self) -> list[str]:
        """What to append to the columns' names, for each linear index."""
        return [""]

    @property
    def constants(self) -> list[str]:
        """The names of the indices that do not depend on X."""
        return []

    @abstractmethod
    def __call__(self, index: Array, y: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, index: Array, y: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def start(self, y: Array) -> Array:
        """Indices that suit a model with no slopes."""

    @abstractmethod
    def prediction(self, index: Array) -> tuple[Array, Array] | None:
        """The fitted value and its derivative in the first index, if there is one."""


@dataclass(frozen=True)
class Tweedie(Loss):
    """Half the deviance, up to a constant: 0 is normal, 1 Poisson and 2 gamma."""

    power: float
    log_link: bool

    def __call__(self, index: Array, y: Array) -> Array:
        mean = self.prediction(index)[0]
        if self.power == 0:
            return (y - mean) ** 2 / 2
        # boxcox(mean, a) is (mean**a - 1) / a, and log(mean) in the limit a = 0.
        boxcox = special.boxcox
        return boxcox(mean, 2 - self.power) - y * boxcox(mean, 1 - self.power)

    def derivatives(self, index: Array, y: Array) -> tuple[Array, Array]:
        mean, slope = self.prediction(index)
        weight = slope * mean**-self.power
        curvature = weight * slope
        if self.log_link:
            curvature -= (1 - self.power) * weight * (y - mean)
        elif self.power:
            curvature += self.power * weight * (y - mean) / mean
        return (weight * (y - mean))[None], curvature[None, None]

    def start(self, y: Array) -> Array:
        return np.array(
            [np.log(overall.mean(np.abs(y))) if self.log_link else overall.mean(y)]
        )

    def prediction(self, index: Array) -> tuple[Array, Array]:
        if self.log_link:
            return (mean := np.exp(index[0])), mean
        return index[0], np.ones(index.shape[1])


@dataclass(frozen=True)
class Logit(Loss):
    """Binary or multinomial log loss of class codes, with class 0 as the base."""

    classes: tuple[str, ...]

    @property
    def suffixes(self) -> list[str]:
        return [""] if len(self.classes) == 2 else [f" [{c}]" for c in self.classes[1:]]

    def __call__(self, index: Array, y: Array) -> Array:
        if len(index) == 1:
            against = (1 - 2 * y) * index[0]
            return np.log1p(np.exp(-np.abs(against))) + np.maximum(against, 0.0)
        full = np.vstack([np.zeros(len(y)), index])
        return np.logaddexp.reduce(full - full[y.astype(int), np.arange(len(y))])

    def derivatives(self, index: Array, y: Array) -> tuple[Array, Array]:
        if len(index) == 1:  # by the odds of the less likely class, which stay accurate
            sign, odds = 2 * y - 1, np.exp(-np.abs(index[0]))
            likelier = 1 / (1 + odds)
            missed = likelier * np.where(sign * index[0] > 0, odds, 1.0)
            return (sign * missed)[None], (odds * likelier**2)[None, None]
        shares = special.softmax(np.vstack([np.zeros(len(y)), index]), axis=0)
        # Summing the other classes keeps 1 - share accurate when it is tiny.
        others = ((1 - np.eye(len(shares))) @ shares)[1:]
        shares, each = shares[1:], np.arange(len(index))
        curvature = -shares[:, None] * shares
        curvature[each, each] = shares * others
        return np.where(y == each[:, None] + 1, others, -shares), curvature

    def start(self, y: Array) -> Array:
        counts = overall.add(np.bincount(y.astype(int), minlength=len(self.classes)))
        return np.log(counts[1:] / counts[0])

    def prediction(self, index: Array) -> tuple[Array, Array] | None:
        if len(index) > 1:
            return None
        share = special.expit(index[0])
        return share, share * (1 - share)


class ProbitLoss(Loss):
    """Minus the probit log-likelihood of zeros and ones."""

    def __call__(self, index: Array, y: Array) -> Array:
        return -special.log_ndtr((2 * y - 1) * index[0])

    def derivatives(self, index: Array, y: Array) -> tuple[Array, Array]:
        sign = 2 * y - 1
        margin = sign * index[0]
        mills = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
        return (sign * mills)[None], (mills * (mills + margin))[None, None]

    def start(self, y: Array) -> Array:
        return np.array([special.ndtri(overall.mean(y))])

    def prediction(self, index: Array) -> tuple[Array, Array]:
        density = np.exp(-(index[0] ** 2) / 2) / np.sqrt(2 * np.pi)
        return special.ndtr(index[0]), density


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss with its scale as one more parameter, as in scikit-learn."""

    epsilon: float

    @property
    def constants(self) -> list[str]:
        return ["scale"]

    def __call__(self, index: Array, y: Array) -> Array:
        location, scale = index
        value = scale * (1 + 2 * special.huber(self.epsilon, (y - location) / scale))
        return np.where(scale > 0, value, np.inf)

    def derivatives(self, index: Array, y: Array) -> tuple[Array, Array]:
        location, scale = index
        standardised = (y - location) / scale
        clipped = np.clip(standardised, -self.epsilon, self.epsilon)
        direction = np.array([np.ones(len(y)), standardised])
        weight = 2 * (clipped == standardised) / scale
        residuals = np.array([2 * clipped, clipped**2 - 1])
        return residuals, direction[:, None] * direction * weight

    def start(self, y: Array) -> Array:
        return np.array([np.median(y), y.std()])

    def prediction(self, index: Array) -> tuple[Array, Array]:
        return index[0], np.ones(index.shape[1])
