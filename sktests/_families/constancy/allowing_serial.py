"""Constancy of the slopes, if the errors may be serially correlated.

Slopes that differ make two rows' errors covary as x_s' x_t does, at any lag. Serial
correlation makes them covary by the lag alone. So the statistic weighs each pair's
excess over its lag's variogram by that product, less the product's mean at that lag.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sktests._data.pairs import Pairs, closest_autoregression, scaled_variogram
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, counted
from sktests._families.autoregression import Autoregression, FlippedInnovations
from sktests._families.base import largest_groups
from sktests._families.constancy.weights import Weighting, chosen_components
from sktests._families.matching import with_matched_law
from sktests._families.refitting import refitted
from sktests._families.resampled_errors import Refitted
from sktests._inference.doubts import doubt
from sktests._inference.draws import Randomiser
from sktests._inference.laws import normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import worth_of
from sktests._inference.reducer import moment_weights
from sktests._linalg import Array, chunks, ratio
from sktests._model.capabilities import Linear, Refittable
from sktests._model.protocol import Model
from sktests._solvers.design import INTERCEPT
from sktests._solvers.steadying import steadied

_LONGEST = 25
_LEAST_ROWS = 4


def allowing_serial(
    model: Model, sample: Sample, features: Any, weighting: Any
) -> Outcome:
    """A lasting correlation is a group effect, so this goes by the within fit."""
    if model.get(Linear) is None:
        raise InfeasibleTestError(
            "allow_serial=True needs a linear model with exogenous regressors. Use "
            "FixedEffects, or allow_serial=False."
        )
    panel = model.panel
    takes_part = panel.sizes >= _LEAST_ROWS
    if (n_clusters := panel.count_clusters(takes_part)) < 2:
        raise InfeasibleTestError(
            f"allow_serial=True needs groups of {_LEAST_ROWS} rows or more in at least "
            f"2 clusters, but has them in {n_clusters}. Use a longer panel."
        )
    model.require_variation_within_groups()
    model = refitted(model, sample, within=True)
    solver = model.require(Refittable).solver
    statistic = _Statistic.of(model, _whitened(model, features, weighting))
    terms = statistic.terms(statistic.sample_sums)
    by_cluster = panel.cluster_sums(terms)
    spread = float(np.linalg.norm(by_cluster))
    draw = Refitted(_Errors(model, statistic), solver, statistic, statistic.n_pairs)
    worth, skewness = (
        worth_of([by_cluster[None]]),
        ratio((by_cluster**3).sum(), spread**3),
    )
    outcome = Outcome(
        statistic=float(ratio(terms.sum(), spread, otherwise=np.nan)),
        law=normal("greater"),
        n_groups=int(takes_part.sum()),
        n_obs=int(panel.sizes @ takes_part),
        schemes={"rows": Scheme(draw, work=statistic.n_pairs)},
        details=largest_groups(panel, contribution=ratio(terms, spread)),
        notes=("Group effects are allowed too, so only the slopes are tested.",),
        doubts=doubt(
            f"{counted(n_clusters, panel.unit)}, worth about {worth:.0f}, are few for "
            "the normal law",
            slight=worth < 500 or abs(skewness) > 0.1,
            rough=n_clusters < 50,
            fails=n_clusters < 10,
        ),
    )
    return with_matched_law(outcome, model, draw)


def _whitened(model: Model, features: Any, weighting: Any) -> Array:
    """The chosen columns, such that a pair's product is x_s' W x_t."""
    regressors = model.require(Linear).regressors
    names = [*regressors.names, INTERCEPT]
    chosen = [j for j in chosen_components(features, names) if j < len(names) - 1]
    chosen = [j for j in chosen if regressors.kept[j]]
    weights = Weighting.of(weighting, regressors.loadings[:, chosen], regressors.units)
    table = regressors.values @ weights.directions(regressors.gram).T
    return table - table.mean(axis=0) if model.design.dummies else table


@dataclass(frozen=True, eq=False)
class _WeighedPairs:
    """The pairs of rows, and how their groups and regressors weigh them."""

    panel: Panel
    pairs: Pairs

    @cached_property
    def factors(self) -> Array:
        """Of each stretch: its group's weight, or zero if it is too short."""
        weights = moment_weights(self.panel)
        is_long = 1.0 * (self.pairs.stretches.sizes >= _LEAST_ROWS)
        return is_long if weights is None else is_long * weights[self.pairs.group]

    @cached_property
    def counts(self) -> Array:
        return self.pairs.counts * self.factors[:, None]

    def products(self, table: Array) -> Array:
        pairs = self.pairs
        products = np.empty(len(pairs.lag))
        for part in chunks(len(products), table.shape[1]):
            rows = (table.take(r[part], axis=0) for r in (pairs.earlier, pairs.later))
            np.einsum("pk,pk->p", *rows, out=products[part])
        return products

    def centred(self, values: Array) -> Array:
        """Less a part for each row, so that every row's pairs sum to zero.

        Neither a group effect nor a row's own variance then moves a weighted sum.
        """
        pairs, stretches = self.pairs, self.pairs.stretches
        sums, n = pairs.by_row(values), stretches.sizes
        parts = sums - stretches.expand(ratio(stretches.total(sums), 2.0 * (n - 1)))
        parts *= stretches.expand(ratio(1.0, n - 2))
        return values - parts.take(pairs.earlier) - parts.take(pairs.later)

    def sums(self, residuals: Array, weights: Array) -> tuple[Array, Array]:
        """The half squares by stretch and lag, and their weighted sum by stretch."""
        squares = self.pairs.half_squares(residuals)
        by_lag = self.pairs.by_lag(squares) * self.factors[:, None]
        return by_lag, self.pairs.by_lag(squares * weights).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class _Statistic:
    panel: Panel
    pairs: _WeighedPairs
    weights: Array  # of the pairs
    correlation: float  # of the closest AR(1)
    sample_sums: tuple[Array, Array]

    @classmethod
    def of(cls, model: Model, table: Array) -> "_Statistic":
        panel = model.panel
        own = _WeighedPairs(panel, Pairs.of(panel, _LONGEST))
        pairs, squares = own.pairs, own.pairs.half_squares(model.levels())
        by_lag = pairs.by_lag(squares) * own.factors[:, None]
        variogram = scaled_variogram(by_lag, own.counts)[1]
        correlation = closest_autoregression(variogram, own.counts.sum(axis=0))
        # Persistent errors whose scale moves with X covary as the product does too,
        # but less so at long lags. The weights are made orthogonal to that pattern.
        products, factors = own.products(table), own.factors.take(pairs.stretch)
        decay = np.clip(correlation, 0.1, 0.8) ** np.arange(1, pairs.n_lags + 1)
        fading = own.centred(products * decay.take(pairs.lag))
        weights, weighed = own.centred(products), fading * factors
        weights -= ratio(weights @ weighed, fading @ weighed) * fading
        weights *= factors
        sums = by_lag, pairs.by_lag(squares * weights).sum(axis=-1)
        return cls(panel, own, weights, correlation, sums)

    @property
    def n_pairs(self) -> int:
        return len(self.weights)

    @cached_property
    def _weights_by_lag(self) -> Array:
        return self.pairs.pairs.by_lag(self.weights)

    def terms(self, sums: tuple[Array, Array]) -> Array:
        """Each group's, with its influence on the variogram."""
        (by_lag, weighted), counts = sums, self.pairs.counts
        scales, variogram = scaled_variogram(by_lag, counts)
        expected = variogram @ self._weights_by_lag.T
        slopes = scales @ self._weights_by_lag
        slopes -= (scales * ratio(expected, variogram @ counts.T)) @ counts
        means = ratio(slopes, scales @ counts)
        terms = scales * (expected - (means * variogram) @ counts.T) - weighted
        terms += (by_lag @ means[..., None])[..., 0]
        return self.pairs.pairs.by_group(terms)

    def __call__(self, residuals: Array) -> Array:
        terms = self.terms(self.pairs.sums(residuals, self.weights))
        terms = self.panel.cluster_sums(terms)
        return terms.sum(axis=-1) / np.linalg.norm(terms, axis=-1)


@dataclass(frozen=True, eq=False)
class _Errors:
    """The closest AR(1), with the signs of its innovations flipped."""

    model: Model
    statistic: _Statistic

    @cached_property
    def _flips(self) -> FlippedInnovations:
        model, panel = self.model, self.model.panel
        errors = panel.demean(steadied(model.levels(), model.design, within=True))
        process = Autoregression(panel, self.statistic.correlation)
        return FlippedInnovations(errors, process, Randomiser(panel, model.levels()))

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self._flips(rng, size)
