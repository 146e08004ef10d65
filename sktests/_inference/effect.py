"""The size of a fault, its interval, and its law at a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy import optimize, stats

from sktests import _overall as overall
from sktests._inference.laws import Distribution, Law, Moved, ScipyLaw, SkewedNormal
from sktests._linalg import Array, ratio

FEWEST_CLUSTERS = 30  # for an interval that can be trusted
_FAR_FROM_ZERO = 5  # standard errors


@dataclass(frozen=True, eq=False)
class Effect:
    """How large the fault is that a test looks for. It does not grow with the sample.

    Attributes
    ----------
    name : str
        What is measured, in words.
    estimate, low, high : float
        The estimate, and its 95% interval, which treats the clusters as independent.
    consequence : str
        What follows from it, if that can be said in a number; otherwise empty.
    details : pandas.DataFrame or None
        Related quantities, such as the design effect or each slope's spread.
    """

    name: str
    estimate: float
    low: float
    high: float
    consequence: str = ""
    details: Any = field(default=None, repr=False)

    @property
    def _figures(self) -> str:
        width = self.high - self.low
        digits = (
            int(np.clip(1 - np.floor(np.log10(width)), 0, 7))
            if 0 < width < np.inf
            else 3
        )
        estimate, low, high = (
            f"{round(x, digits) + 0.0:.{digits}f}"
            for x in (self.estimate, self.low, self.high)
        )
        return f"{estimate} (95%: {low} to {high})"

    def __str__(self) -> str:
        opening = self.name[0].upper() + self.name[1:]
        return f"{opening}: {self._figures}. {self.consequence}".rstrip()


def effect_columns(effect: Effect | None) -> dict[str, Any]:
    """Its part of a row in a table."""
    names = {
        "effect_name": "name",
        "effect": "estimate",
        "effect_low": "low",
        "effect_high": "high",
    }
    missing = {"effect_name": ""}
    return {
        column: getattr(effect, name) if effect else missing.get(column, np.nan)
        for column, name in names.items()
    }


class Sampling(Protocol):
    """How an estimate varies."""

    @property
    def scale(self) -> float:
        """About its standard error."""

    def at(self, truth: float) -> Distribution:
        """Its distribution, if that is the truth."""


@dataclass(frozen=True)
class Studentised:
    """For an estimate that is a sum of its clusters' influence, which may be skewed."""

    scale: float
    df: float
    skewness: float = 0.0

    @classmethod
    def of(cls, influence: Array) -> "Studentised":
        count, centred = _n_clusters(influence), influence - overall.mean(influence)
        squares = np.square(centred)
        variance = float(overall.sum(squares))
        skewness = float(ratio(overall.add(squares @ centred), variance**1.5))
        scale = np.sqrt(variance * count / max(count - 1, 1))
        return cls(float(scale), degrees_of_freedom(centred), skewness)

    def at(self, truth: float) -> Distribution:
        return Moved(SkewedNormal(self.skewness, self.df), truth, self.scale)


@dataclass(frozen=True)
class Noncentral:
    """For a sum of squares less its mean by ``chance``. Its variance grows with it."""

    chance: float
    variance_by_chance: float
    slope: float  # of the variance in the truth

    @property
    def scale(self) -> float:
        return float(np.sqrt(self.variance_by_chance) + self.slope)

    def at(self, truth: float) -> Distribution:
        truth = max(truth, 0.0)
        unit = (self.slope * truth + self.variance_by_chance) / (
            4 * truth + 2 * self.chance
        )
        shape = (self.chance / unit, max(truth / unit, 1e-9))
        return Moved(ScipyLaw("ncx2", shape), -self.chance, unit)


def net_of_chance(
    raw: float, influence: Array, by_chance: Array
) -> tuple[float, Sampling]:
    """Of a sum of squared estimates, with the covariance or variances ``by_chance``."""
    chance = max(
        float(by_chance.trace() if by_chance.ndim > 1 else by_chance.sum()), 1e-300
    )
    variance = float(overall.add(influence @ influence))
    at_zero = 2 * float(np.vdot(by_chance, by_chance))
    if raw - chance > _FAR_FROM_ZERO * np.sqrt(variance + at_zero):
        return raw - chance, Studentised.of(influence)
    widening = (stats.t.isf(0.025, degrees_of_freedom(influence)) / 1.96) ** 2
    slope = widening * float(ratio(variance, raw))
    return raw - chance, Noncentral(chance, widening * at_zero, slope)


def _n_clusters(influence: Array) -> int:
    """Those that take part: the others' influence is zero, up to rounding."""
    sizes = np.abs(influence)
    return overall.count(sizes > 1e-10 * overall.max(sizes))


def degrees_of_freedom(influence: Array) -> float:
    """Satterthwaite's, for the sum of the squares. A few large terms lower them."""
    squares, count = np.square(influence), _n_clusters(influence)
    unevenness = ratio(
        overall.add(squares @ squares), overall.sum(squares) ** 2
    ) - 1 / max(count, 1)
    return float(np.clip(ratio(2.0, unevenness, np.inf), 1, max(count - 1, 1)))


@dataclass(frozen=True, eq=False)
class Measurement:
    """An estimate that may lie outside the ``bounds`` which the truth keeps to."""

    name: str
    estimate: float
    sampling: Sampling
    bounds: tuple[float, float] = (0.0, 1.0)
    is_signed: bool = False  # whether a tolerance bounds it on both sides
    consequence: str = ""
    details: Any = None

    def effect(self) -> Effect:
        estimate = float(np.clip(self.estimate, *self.bounds))
        ends = self._truth_at(0.975), self._truth_at(0.025)
        low, high = min(ends[0], estimate), max(ends[1], estimate)
        # An estimate far below the bound does not prove that the truth is on it.
        high = max(high, self.bounds[0] + self.sampling.scale / 10)
        return Effect(self.name, estimate, low, high, self.consequence, self.details)

    def law(self, tolerance: float) -> Law:
        """The estimate's, if the effect is just that large."""
        if tolerance > self.bounds[1]:
            raise ValueError(
                f"tolerance={tolerance!r} is more than the {self.name} can be. Write "
                "5% as 0.05."
            )
        description = f"its law at an effect of {tolerance:.3g}"
        if not self.is_signed:
            return Law(self.sampling.at(tolerance), description)
        side = tolerance if self.estimate >= 0 else -tolerance
        return Law(self.sampling.at(side), description, "two-sided")

    def _truth_at(self, level: float) -> float:
        """The truth of which the estimate would be this quantile."""

        def excess(truth: float) -> float:
            return float(self.sampling.at(truth).cdf(self.estimate)) - level

        start, reach = float(np.clip(self.estimate, *self.bounds)), self.sampling.scale
        direction = 1 if excess(start) > 0 else -1
        while True:
            end = float(np.clip(start + direction * reach, *self.bounds))
            if direction * excess(end) <= 0:
                return float(optimize.brentq(excess, start, end, xtol=1e-9 * reach))
            if end in self.bounds:
                return end
            start, reach = end, 2 * reach


class OnDemand:
    """Measures once, when first asked or pickled, and then lets go of the data."""

    def __init__(self, measure: Callable[[], Measurement | None] | None) -> None:
        self._measure, self._found = measure, None

    def __call__(self) -> Measurement | None:
        if (measure := self._measure) is not None:
            found = measure()
            is_sound = (
                found and np.isfinite(found.estimate) and found.sampling.scale > 0
            )
            self._found, self._measure = found if is_sound else None, None  # type: ignore[assignment]
        return self._found

    def __getstate__(self) -> dict[str, Any]:
        return {"_found": self(), "_measure": None}
