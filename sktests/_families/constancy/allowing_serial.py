"""Constancy of the slopes, if the errors may be serially correlated."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, counted
from sktests._families.autoregression import Autoregression, FlippedInnovations
from sktests._families.base import largest_groups, taking_part
from sktests._families.constancy.pair_excess import LEAST_ROWS, pair_excess
from sktests._families.constancy.weights import Weighting, chosen_components
from sktests._families.matched_laws import with_matched_law
from sktests._families.refitting import refitted
from sktests._families.resampled_errors import Refitted
from sktests._inference.doubts import doubt
from sktests._inference.draws import Randomiser
from sktests._inference.effect import OnDemand
from sktests._inference.laws import normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import worth_of
from sktests._linalg import Array, column_means, ratio
from sktests._model.capabilities import Linear, Refittable
from sktests._model.protocol import Model
from sktests._solvers.design import INTERCEPT
from sktests._solvers.steadying import steadied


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
    takes_part = panel.sizes >= LEAST_ROWS
    if (n_clusters := panel.count_clusters(takes_part)) < 2:
        raise InfeasibleTestError(
            f"allow_serial=True needs groups of {LEAST_ROWS} rows or more in at least "
            f"2 clusters, but has them in {n_clusters}. Use a longer panel."
        )
    model.require_variation_within_groups()
    model = refitted(model, sample, within=True)
    solver = model.require(Refittable).solver
    table = _whitened(model, features, weighting)
    statistic = pair_excess(model, table)
    terms = statistic.terms(statistic.stretches.pairs, model.levels()[None])[0]
    by_cluster = panel.cluster_sums(terms)
    spread = float(overall.norm(by_cluster))
    draw = Refitted(
        _Errors(model, statistic.correlation), solver, statistic, statistic.counts.nnz
    )
    worth = worth_of([by_cluster[None]])
    skewness = ratio(overall.sum(by_cluster**3), spread**3)
    outcome = Outcome(
        statistic=float(ratio(overall.sum(terms), spread, otherwise=np.nan)),
        law=normal("greater"),
        **taking_part(panel, takes_part),
        schemes={"rows": Scheme(draw, work=overall.add(statistic.counts.nnz))},
        details=largest_groups(panel, contribution=ratio(terms, spread)),
        measure=OnDemand(partial(statistic.share, model.levels(), table)),
        notes=("Group effects are allowed too, so only the slopes are tested.",),
        doubts=doubt(
            f"{counted(n_clusters, panel.unit)}, worth about {worth:.0f}, are few for "
            "the normal law",
            slight=worth < 500 or abs(skewness) > 0.1,
            rough=n_clusters < 50 or worth < 30,
            fails=n_clusters < 10 or worth < 8,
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
    if model.design.dummies:
        table -= column_means(table)
    return table


@dataclass(frozen=True, eq=False)
class _Errors:
    """The closest AR(1), with the signs of its innovations flipped."""

    model: Model
    correlation: float

    @cached_property
    def _flips(self) -> FlippedInnovations:
        model, panel = self.model, self.model.panel
        errors = panel.demean(steadied(model.levels(), model.design, within=True))
        process = Autoregression(panel, self.correlation)
        return FlippedInnovations(errors, process, Randomiser(panel, model.levels()))

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self._flips(rng, size)
