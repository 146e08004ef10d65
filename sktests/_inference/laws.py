"""Null distributions, with the tail in which a test rejects."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import optimize, special, stats

from sktests import _overall as overall
from sktests._linalg import Array, ratio


class Distribution(Protocol):
    """The part of a frozen SciPy distribution that a test needs."""

    def cdf(self, x: Any) -> Any: ...

    def sf(self, x: Any) -> Any: ...

    def isf(self, q: float) -> Any: ...


@dataclass(frozen=True)
class ScipyLaw:
    """A SciPy distribution by name: quicker to make and pickle than a frozen one."""

    name: str
    parameters: tuple[float, ...] = ()

    def cdf(self, x: Any) -> Any:
        return getattr(stats, self.name).cdf(x, *self.parameters)

    def sf(self, x: Any) -> Any:
        return getattr(stats, self.name).sf(x, *self.parameters)

    def isf(self, q: float) -> Any:
        return getattr(stats, self.name).isf(q, *self.parameters)


@dataclass(frozen=True)
class Moved:
    """The distribution of ``origin + unit * x``."""

    of_x: Distribution
    origin: float
    unit: float

    def cdf(self, x: Any) -> Any:
        return self.of_x.cdf((x - self.origin) / self.unit)

    def sf(self, x: Any) -> Any:
        return self.of_x.sf((x - self.origin) / self.unit)

    def isf(self, q: float) -> Any:
        return self.origin + self.unit * self.of_x.isf(q)


@dataclass(frozen=True)
class Law:
    """A null distribution. A two-sided test refers to the absolute value."""

    distribution: Distribution
    description: str
    alternative: str = "greater"
    df: Any = None

    def pvalue(self, statistic: float) -> float:
        if self.alternative == "greater":
            return float(self.distribution.sf(statistic))
        if self.alternative == "less":
            return float(self.distribution.cdf(statistic))
        size = abs(statistic)
        return min(float(self.distribution.sf(size) + self.distribution.cdf(-size)), 1)

    def critical_value(self, alpha: float) -> float:
        if self.alternative != "two-sided":
            upper = alpha if self.alternative == "greater" else 1 - alpha
            return float(self.distribution.isf(upper))
        bound = max(abs(self.distribution.isf(q)) for q in (alpha / 4, 1 - alpha / 4))
        return float(optimize.brentq(lambda x: self.pvalue(x) - alpha, 0.0, bound))


@dataclass(frozen=True, eq=False)
class EmpiricalLaw:
    """The law of bootstrap draws, in which the observed statistic counts as one."""

    draws: Array
    alternative: str
    is_exact: bool = False  # whether the draws and the sample are all that can occur

    def _extremeness(self, values: Any) -> Any:
        if self.alternative == "two-sided":
            return np.abs(values)
        return values if self.alternative == "greater" else -values

    def n_beyond(self, statistic: float) -> int:
        """How many draws are at least as extreme."""
        observed = self._extremeness(statistic)
        # A draw that reproduces the sample is a tie, whatever rounding says.
        at_least = self._extremeness(self.draws) >= observed - 1e-9 * abs(observed)
        return int(np.count_nonzero(at_least))

    def pvalue(self, statistic: float) -> float:
        return (1 + self.n_beyond(statistic)) / (1 + len(self.draws))

    def critical_value(self, alpha: float) -> float:
        rank = int(alpha * (1 + len(self.draws)) + 1e-9)
        value = np.sort(self._extremeness(self.draws))[-rank] if rank else np.inf
        return float(-value if self.alternative == "less" else value)


def chi_square(df: int) -> Law:
    """The upper tail of chi-square."""
    return Law(ScipyLaw("chi2", (df,)), f"chi-square({df})", df=df)


def normal(alternative: str) -> Law:
    """The standard normal."""
    return Law(ScipyLaw("norm"), "standard normal", alternative)


def fisher(numerator_df: int, denominator_df: int) -> Law:
    """The upper tail of F."""
    df = (int(numerator_df), int(denominator_df))
    return Law(ScipyLaw("f", df), f"F({df[0]}, {df[1]})", df=df)


@dataclass(frozen=True)
class SkewedNormal:
    """The law of a studentised sum of skewed terms, by Hall's (1992) transformation.

    ``skewness`` is that of the sum. The transformation is increasing, and undoes the
    first term of the Edgeworth expansion.
    """

    skewness: float
    df: float = np.inf  # of Student's law, in place of the normal

    def _base(self, x: Any) -> Any:
        return special.ndtr(x) if self.df == np.inf else special.stdtr(self.df, x)

    def _normalised(self, x: Any) -> Any:
        a = self.skewness / 3
        return x + a * x**2 + a**2 * x**3 / 3 + a / 2

    def cdf(self, x: Any) -> Any:
        return self._base(self._normalised(x))

    def sf(self, x: Any) -> Any:
        return self._base(-self._normalised(x))

    def isf(self, q: float) -> Any:
        a, z = self.skewness / 3, stats.t.isf(q, self.df)
        return (np.cbrt(1 + 3 * a * (z - a / 2)) - 1) / a if abs(a) > 1e-8 else z


def skewed_normal(terms: Array) -> Law:
    """The upper tail of the terms' sum over the root of their sum of squares."""
    centred = terms - overall.mean(terms)
    skewness = float(ratio(overall.sum(centred**3), overall.norm(centred) ** 3))
    return Law(SkewedNormal(skewness), "a normal law corrected for skewness")
