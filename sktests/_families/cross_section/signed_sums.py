"""Sin's statistic when each cluster's errors get a sign, without a pass over the rows.

Signing and refitting are both linear. So a draw's period sums follow from each
cluster's period sums and its influence on the slopes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sktests import _overall as overall
from sktests._families.cross_section.draws import UnitSeries
from sktests._families.cross_section.sin_statistic import SinStatistic
from sktests._inference.draws import Randomiser
from sktests._inference.quadratic import worth_of
from sktests._linalg import Array, in_bounds
from sktests._model.protocol import Model

_MANY = 2_000


@dataclass(frozen=True, eq=False)
class SignedSums:
    model: Model
    statistic: SinStatistic

    @staticmethod
    def suits(statistic: SinStatistic) -> bool:
        sets, solver = statistic.projection.sets, statistic.projection.solver
        is_plain = sets.mask is None and solver.effects is None
        return sets.by_period and is_plain and statistic.limit in ("exact", "members")

    @property
    def cells(self) -> int:
        return self.model.panel.n_clusters + self.model.panel.n_periods

    @cached_property
    def _sums(self) -> tuple[Any, Array, Array, Array]:
        """The clusters' period sums and scores, the columns' sums, and the noise."""
        panel, solver = self.model.panel, self.statistic.projection.solver

        errors = self.model.errors()
        if not _are_even(self.model, errors):
            errors = UnitSeries(self.model, self._randomiser, mirrored=False).errors
        weighed = solver.transformation.weigh(errors)
        cells = (panel.period, panel.expand(panel.cluster))
        shape = (panel.n_periods, panel.n_clusters)
        if shape[0] * shape[1] < 10 * panel.n_obs:
            places = np.ravel_multi_index(cells, shape)
            by_period = np.bincount(places, weighed, shape[0] * shape[1]).reshape(shape)
        else:
            by_period = sparse.csr_array((weighed, cells), shape)
        dense, rows = solver.design.dense, np.arange(panel.n_obs + 1)
        periods = in_bounds(
            sparse.csr_array(
                (np.ones(panel.n_obs), panel.period, rows), (panel.n_obs, shape[0])
            )
        )
        moved = (
            solver.bread
            @ overall.add(solver.transformation.level_sums(periods, dense)).T
        )
        scores = panel.cluster_sums(panel.group_sums(dense, weighed), 0)
        return by_period, scores, moved, overall.add(weighed @ errors)

    @cached_property
    def _randomiser(self) -> Randomiser:
        return Randomiser(self.model.panel, self.model.levels())

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        by_period, scores, moved, noise = self._sums
        panel, bread = self.model.panel, self.statistic.projection.solver.bread
        signs = self._randomiser.cluster_signs(rng, size)
        totals, sums = overall.add((signs @ scores, (by_period @ signs.T).T))
        sums = sums - totals @ moved
        left = noise - ((totals @ bread) * totals).sum(axis=1)
        return self.statistic.of_sums(sums, left / panel.census.n_obs)


def _are_even(model: Model, errors: Array) -> bool:
    """Whether so many clusters decide the slopes that steadying would not matter."""
    panel, solver = model.panel, model.projection
    if panel.census.n_clusters < _MANY:
        return False
    influence = panel.cluster_sums(solver.slope_influence(errors), axis=0)
    return worth_of([influence.T]) >= _MANY if influence.size else True
