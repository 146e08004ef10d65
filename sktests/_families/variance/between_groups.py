"""Whether the groups' variances differ, for errors of any distribution.

The differences within two disjoint pairs of rows are independent, so their products
estimate the square of a group's variance without bias. The statistic sums the
estimated squared distances of the groups' variances from their mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sktests import _overall as overall
from sktests._data.pairs import Stretches, closest_autoregression, scaled_variogram
from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError, counted
from sktests._families.assumptions import is_clear
from sktests._families.autoregression import Autoregression
from sktests._families.base import largest_groups
from sktests._families.variance.pool import Pool
from sktests._families.variance.squares import SPREAD, has_order
from sktests._inference.doubts import doubt
from sktests._inference.effect import Measurement, OnDemand, Studentised
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.transformations import Demeaning

_LEAST_ROWS = 4


def between_groups_test(model: Model) -> Outcome:
    model.require_variation_within_groups()
    panel, errors, notes = model.panel, model.levels(), []
    if has_order(panel) and (correlation := _correlation(errors, panel)):
        process = Autoregression(panel, correlation)
        keep = process.lags == 1
        panel, errors = panel.subset(keep), process.innovations(errors)[keep]
        notes.append(
            "The errors look serially correlated, so the variances are those of the "
            f"innovations of an AR(1) with the coefficient {correlation:.2f}."
        )
    keep = panel.expand(panel.sizes >= _LEAST_ROWS)
    if (count := panel.census.groups_of(_LEAST_ROWS)) < 2:
        raise InfeasibleTestError(
            f"The test needs 2 groups of {_LEAST_ROWS + len(notes)} "
            f"{'adjacent ' * len(notes)}rows or more, and there are {count}. In "
            "shorter ones, unequal variances cannot be told from heavy tails. Use "
            "by='features', or a longer panel."
        )
    panel = panel.subset(keep)
    deviations = panel.demean(Demeaning(panel, 1.0).apply(errors[keep]))
    statistic, n = _Dispersion(panel), panel.sizes
    variances = panel.total(deviations**2) / (n - 1)
    pooled = overall.add(variances @ (n - 1)) / overall.sum(n - 1)
    kurtosis = overall.mean(np.square(deviations**2)) / overall.mean(deviations**2) ** 2
    outcome = Outcome(
        statistic=float(statistic(deviations)),
        law=chi_square(count - 1),
        n_groups=count,
        n_obs=panel.census.n_obs,
        schemes={"rows": Scheme(_Permuted(statistic, deviations))},
        details=largest_groups(panel, variance_ratio=variances / pooled),
        notes=tuple(notes),
        measure=OnDemand(partial(statistic.spread, deviations)),
        doubts=doubt(
            f"{counted(count, 'group')} are few for a law of fourth powers",
            slight=count < 2_000 * max(kurtosis - 2, 1) ** 2,
            rough=count < 50 or kurtosis > 6,
        ),
    )
    if count < model.panel.census.n_groups:
        short = counted(model.panel.census.n_groups - count, "short group")
        return outcome.noted(f"{short} took no part.")
    return outcome


def _correlation(errors: Array, panel: Panel) -> float:
    """That of the closest AR(1), if it is clear, or sizeable and cheap to remove."""
    stretches = Stretches.of(panel, 12)
    sums, counts = stretches.half_squares(errors)
    totals = sums.sum(axis=1)
    excess = ratio(sums[:, 0], totals) - ratio(counts[:, 0], counts.sum(axis=1))
    variogram = scaled_variogram(sums, counts)[1]
    correlation = closest_autoregression(variogram, overall.sum(counts, axis=0))
    n_long = stretches.panel.census.groups_of(_LEAST_ROWS)
    is_cheap = 2 * overall.count(counts[:, 0] >= _LEAST_ROWS) > n_long
    is_sure = is_clear(excess * (totals > 0) * stretches.panel.sizes)
    return correlation if is_sure or (is_cheap and abs(correlation) >= 0.2) else 0.0


@dataclass(frozen=True, eq=False)
class _Dispersion:
    """The standardised sum, on the scale of a chi-square."""

    panel: Panel

    def _squared_variances(self, second: Array, fourth: Array) -> Array:
        """Each group's unbiased estimate, from its sums of those powers."""
        n = 1.0 * self.panel.sizes
        products = (n**2 - 3 * n + 3) * second**2 - n * (n - 1) * fourth
        return products / (n * (n - 1) * (n - 2) * (n - 3))

    def spread(self, deviations: Array) -> Measurement:
        """The variance of the groups' variances, over their mean squared."""
        panel, df = self.panel, self.panel.sizes - 1.0
        second = panel.total(deviations**2)
        squared = df * self._squared_variances(second, panel.total(deviations**4))
        all_df, all_second = overall.add((df.sum(), second.sum()))
        unit = all_df / all_second**2
        value = unit * overall.sum(squared)
        influence = unit * squared + value * (df / all_df - 2 * second / all_second)
        sampling = Studentised.of(panel.cluster_sums(influence))
        # A sample that lacks the rare large terms would seem too precise.
        least = np.sqrt(self._sum_and_variance(deviations)[1]) * unit
        if least > sampling.scale:
            sampling = Studentised(
                float(least), panel.census.n_clusters - 1, sampling.skewness
            )
        return Measurement(SPREAD, float(value - 1), sampling, (0.0, np.inf))

    def __call__(self, deviations: Array) -> Array:
        (total, variance) = self._sum_and_variance(deviations)
        df = self.panel.census.n_groups - 1
        return np.maximum(df + total * np.sqrt(ratio(2 * df, variance)), 0)

    def _sum_and_variance(self, deviations: Array) -> tuple[Array, Array]:
        panel, n = self.panel, 1.0 * self.panel.sizes
        squares = np.square(deviations)
        second, fourth = panel.total(squares), panel.total(np.square(squares))
        two, three = n * (n - 1), n * (n - 1) * (n - 2)  # ordered sets of rows
        four = three * (n - 3)
        pooled = overall.sum(second)[..., None] / overall.sum(n - 1)
        squared = self._squared_variances(second, fourth)
        terms = (n - 1) * (squared + pooled**2) - 2 * pooled * second
        # The terms' variance under the null, from the pooled cumulants.
        k2 = pooled[..., 0]
        k3 = overall.sum(squares * deviations) / overall.sum(three / n**2)
        k4 = overall.sum(fourth) - 3 * k2**2 * overall.sum((n - 1) ** 2 / n)
        of_square = np.maximum(
            k4 / overall.sum(((n - 1) ** 4 + n - 1) / n**3) + 2 * k2**2, 0
        )
        a, b, c = (overall.sum((n - 1) ** 2 / sets) for sets in (two, three, four))
        variance = 2 * a * of_square**2 + 24 * c * k2**4
        variance += b * (8 * of_square * k2**2 + 16 * k3**2 * k2)
        if panel.clusters is not None:  # shared shocks move the groups' terms alike
            shared = overall.sum(np.square(panel.cluster_sums(terms)))
            variance += np.maximum(shared - overall.sum(np.square(terms)), 0.0)
        return overall.sum(terms), variance


@dataclass(frozen=True, eq=False)
class _Permuted:
    """All rows' errors in random order."""

    statistic: _Dispersion
    deviations: Array

    @property
    def cells(self) -> int:
        return 3 * len(self.deviations)

    @cached_property
    def _errors(self) -> Array:
        panel = self.statistic.panel
        return self.deviations * panel.expand(np.sqrt(panel.sizes / (panel.sizes - 1)))

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """The errors and the rows' places, in orders that labels do not change."""
        panel = self.statistic.panel
        ranks = replace(panel, clusters=None).canonical_ranks(self.deviations**2)
        places = np.argsort(np.argsort(panel.expand(ranks), kind="stable"))
        return np.sort(self._errors), places

    @cached_property
    def _pool(self) -> Pool:
        return Pool.of(self.statistic.panel, self._errors)

    def _permuted(self, rng: np.random.Generator, size: int) -> Array:
        errors, places = self._layout
        return rng.permuted(np.tile(errors, (size, 1)), axis=1).take(places, axis=1)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        deal = self._pool.rows if overall.is_partitioned() else self._permuted
        return self.statistic(self.statistic.panel.demean(deal(rng, size)))
