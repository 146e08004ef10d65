"""Newton's method, run until the scores sum to zero, whatever the units."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError
from sktests._linalg import Array, ratio
from sktests._solvers.scores import Scores

_MAX_STEPS = 100
# In squared standard errors. One more step follows, which squares it again.
_TOLERANCE = 1e-10

_PERFECT = (
    "The model fits y perfectly (for a classifier this is perfect separation), so no "
    "errors are left to test. Drop the columns that give y away."
)
NOT_FINITE = (
    "The fit did not converge: the objective or its derivatives are NaN or infinite "
    "next to the best parameters found. Give a better start, or reparametrise so that "
    "every value is allowed."
)
_RUNAWAY = (
    "The objective has no finite optimum: it keeps falling as a coefficient grows. "
    "The usual cause is separation, where a column or a rare category predicts y "
    "exactly in some rows. Drop or merge it, or wrap a penalised model in CrossFitted."
)


class Objective(Protocol):
    """A sum of row losses."""

    def loss(self, theta: Array) -> float: ...

    def linearise(self, theta: Array) -> tuple[Scores, Array]:
        """The scores, and the matrix that maps their coordinates to ``theta``'s."""


class _Derivatives(NamedTuple):
    """All that a step needs to know of the rows."""

    gradient: Array
    hessian: Array
    outer: Array  # of the rows' scores
    directions: Array

    @classmethod
    def at(cls, objective: Objective, theta: Array) -> "_Derivatives":
        scores, directions = objective.linearise(theta)
        outer = overall.add(scores.outer())
        return cls(scores.total(), scores.hessian, outer, directions)


class NoOptimumError(InfeasibleTestError):
    """The search ended at ``theta`` without finding a proper optimum."""

    def __init__(self, message: str, theta: Array) -> None:
        super().__init__(message)
        self.theta = theta

    def __reduce__(self) -> tuple[type, tuple[str, Array]]:
        return type(self), (str(self), self.theta)


class RunawayError(NoOptimumError):
    """The objective keeps falling as a coefficient grows: partial separation."""


def minimise(objective: Objective, theta: Array) -> tuple[Array, Scores, Array]:
    """Return the optimum, and what ``linearise`` gives there."""
    with np.errstate(all="ignore"):  # trial points may overflow; they are rejected
        theta = overall.once("search", partial(_search, objective, theta))
        return theta, *objective.linearise(theta)


def dispersion(outer: Array, inverse_hessian: Array) -> float:
    """The unit in which a change in the loss is a squared standard error."""
    return float(np.vdot(inverse_hessian, outer)) / max(len(outer), 1)


def _search(objective: Objective, theta: Array) -> Array:
    loss, first_unit, widest = objective.loss(theta), None, 0
    for _ in range(_MAX_STEPS):
        derivatives = overall.once("step", partial(_Derivatives.at, objective, theta))
        gradient, hessian, outer, directions = derivatives
        overall.pause()
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            raise NoOptimumError(NOT_FINITE, theta)
        inverse, is_definite = _positive_inverse(hessian)
        step = directions @ inverse @ gradient
        gain, unit = gradient @ inverse @ gradient, dispersion(outer, inverse)
        first_unit, widest = first_unit or unit, max(widest, len(gradient))
        if unit <= 1e-21 * first_unit:
            raise NoOptimumError(_PERFECT, theta)
        if gain <= _TOLERANCE * unit or np.array_equal(theta + step, theta):
            # One standard error further on, a true optimum is clearly worse.
            probe = theta + step * np.sqrt(unit / gain) if gain > 0 else None
            is_flat = probe is not None and objective.loss(probe) < loss + unit / 100
            if is_flat or not is_definite or len(gradient) < widest:
                raise RunawayError(_RUNAWAY, theta)
            return theta + step
        for _ in range(60):
            trial = objective.loss(theta + step)
            # Next to the optimum the change in the loss drowns in its rounding.
            if trial < loss or (gain < 1e-4 * unit and np.isfinite(trial)):
                break
            step /= 2
        else:
            break
        theta, loss = theta + step, trial
    if unit <= 1e-8 * (first_unit or 0.0):
        raise NoOptimumError(_PERFECT, theta)
    raise NoOptimumError(
        f"The fit did not converge in {_MAX_STEPS} Newton steps. The objective may be "
        "unbounded, not smooth, or at odds with the gradient given; with separation "
        "it has no optimum. Check it, or give a better start.",
        theta,
    )


def _positive_inverse(hessian: Array) -> tuple[Array, bool]:
    """Invert with eigenvalues made positive, so that every step leads downhill."""
    unit = ratio(1.0, np.sqrt(np.abs(np.diag(hessian))), otherwise=1.0)
    values, vectors = np.linalg.eigh(hessian * np.outer(unit, unit))
    vectors = vectors * unit[:, None]
    inverse = (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T
    return inverse, bool((values > 1e-12).all())
