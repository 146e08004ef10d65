"""Sin's statistic when each cluster's errors get a sign, without a pass over the rows.

Signing and refitting are both linear. So a draw's period sums follow from each
cluster's period sums and its influence on the slopes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sktests._families.cross_section.draws import Series
from sktests._families.cross_section.sin_statistic import SinStatistic
from sktests._inference.draws import Randomiser, random_signs
from sktests._inference.quadratic import worth_of
from sktests._linalg import Array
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
        randomiser = Randomiser(panel, self.model.levels())
        errors = self.model.errors()
        if not _are_even(self.model, errors):
            errors = Series(self.model, randomiser, mirrored=False).errors
        weighed, order = solver.transformation.weigh(errors), randomiser.ranks.argsort()
        cells = (panel.period, panel.expand(randomiser.ranks[panel.cluster]))
        shape = (panel.n_periods, panel.n_clusters)
        if shape[0] * shape[1] < 10 * panel.n_obs:
            places = np.ravel_multi_index(cells, shape)
            by_period = np.bincount(places, weighed, shape[0] * shape[1]).reshape(shape)
        else:
            by_period = sparse.csr_array((weighed, cells), shape)
        dense, rows = solver.design.dense, np.arange(panel.n_obs + 1)
        periods = sparse.csr_array(
            (np.ones(panel.n_obs), panel.period, rows), (panel.n_obs, shape[0])
        )
        moved = solver.bread @ solver.transformation.level_sums(periods, dense).T
        scores = panel.group_sums(dense, weighed)
        return by_period, panel.cluster_sums(scores, 0)[order], moved, weighed @ errors

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        by_period, scores, moved, noise = self._sums
        panel, bread = self.model.panel, self.statistic.projection.solver.bread
        signs = 1.0 * random_signs(rng, size, panel.n_clusters)
        totals = signs @ scores
        sums = (by_period @ signs.T).T - totals @ moved
        left = noise - ((totals @ bread) * totals).sum(axis=1)
        return self.statistic.of_sums(sums, left / panel.n_obs)


def _are_even(model: Model, errors: Array) -> bool:
    """Whether so many clusters decide the slopes that steadying would not matter."""
    panel, solver = model.panel, model.projection
    if panel.n_clusters < _MANY:
        return False
    influence = panel.cluster_sums(solver.slope_influence(errors), axis=0)
    return worth_of([influence.T]) >= _MANY if influence.size else True
