"""Constancy of the slopes, if the errors may be serially correlated.

Slopes that differ make two rows' errors covary as x_s' x_t does, at any lag. Serial
correlation makes them covary by the lag alone. So the statistic weighs each pair's
excess over its lag's variogram by that product, less the product's mean at that lag.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sktests._data.pairs import (
    Pairs,
    Stretches,
    closest_autoregression,
    scaled_variogram,
)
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
from sktests._linalg import Array, ratio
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
    statistic, terms = _Statistic.of(model, _whitened(model, features, weighting))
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
class _Statistic:
    """Tables are of stretches by lags, and hold the stretches' ``factors``."""

    panel: Panel
    stretches: Stretches
    factors: Array  # a group's weight, or zero for a stretch that is too short
    counts: Array
    weights: list[Array]  # of each run's pairs
    weights_by_lag: Array
    correlation: float  # of the closest AR(1)

    @classmethod
    def of(cls, model: Model, table: Array) -> tuple["_Statistic", Array]:
        """The statistic, and the sample's terms."""
        panel, residuals = model.panel, model.levels()
        stretches, by_group = Stretches.of(panel, _LONGEST), moment_weights(panel)
        factors = 1.0 * (stretches.panel.sizes >= _LEAST_ROWS)
        factors *= 1.0 if by_group is None else by_group[stretches.group]
        by_lag, counts = (
            s * factors[:, None] for s in stretches.half_squares(residuals)
        )
        variogram = scaled_variogram(by_lag, counts)[1]
        correlation = closest_autoregression(variogram, counts.sum(axis=0))
        # Persistent errors whose scale moves with X covary as the product does too, but
        # less so at long lags. The weights are made orthogonal to that fading pattern.
        decay = np.clip(correlation, 0.1, 0.8) ** np.arange(1, stretches.n_lags + 1)
        runs, along, length = [], 0.0, 0.0
        for pairs in stretches.pairs():
            products, own = (
                pairs.products(table),
                pairs.expand(factors[pairs.block.groups]),
            )
            fading = products * decay.take(pairs.lag)
            runs.append((pairs.centred(products) * own, pairs.centred(fading) * own))
            along, length = along + runs[-1][0] @ fading, length + runs[-1][1] @ fading
        weights, by_weight, weighted = [], np.empty(counts.shape), np.empty(len(counts))
        for pairs in stretches.pairs():
            whole, fading = runs.pop(0)
            weights.append(whole - ratio(along, length) * fading)
            by_weight[pairs.block.groups] = pairs.by_lag(weights[-1])
            squares = pairs.half_squares(residuals) * weights[-1]
            weighted[pairs.block.groups] = pairs.by_lag(squares) @ np.ones(len(decay))
        statistic = cls(
            panel, stretches, factors, counts, weights, by_weight, correlation
        )
        return statistic, statistic.terms(by_lag, weighted)

    @property
    def n_pairs(self) -> int:
        return sum(map(len, self.weights))

    def terms(self, by_lag: Array, weighted: Array) -> Array:
        """Each group's, with its influence on the variogram.

        The arguments are the half squares' table, and their weighted sum by stretch.
        """
        counts, weights = self.counts, self.weights_by_lag
        scales, variogram = scaled_variogram(by_lag, counts)
        expected = variogram @ weights.T
        slopes = scales @ weights
        slopes -= (scales * ratio(expected, variogram @ counts.T)) @ counts
        means = ratio(slopes, scales @ counts)
        terms = scales * (expected - (means * variogram) @ counts.T) - weighted
        terms += (by_lag @ means[..., None])[..., 0]
        return self.stretches.by_group(terms)

    @cached_property
    def _runs(self) -> list[Pairs]:
        return list(self.stretches.pairs())

    def __call__(self, residuals: Array) -> Array:
        by_lag = np.empty((len(residuals), *self.counts.shape))
        weighted = np.empty(by_lag.shape[:2])
        for pairs, weights in zip(self._runs, self.weights, strict=True):
            squares, own = pairs.half_squares(residuals), pairs.block.groups
            by_lag[:, own] = pairs.by_lag(squares) * self.factors[own, None]
            weighted[:, own] = pairs.by_lag(squares * weights).sum(axis=-1)
        terms = self.panel.cluster_sums(self.terms(by_lag, weighted))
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
