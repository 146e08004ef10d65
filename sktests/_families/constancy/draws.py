"""Bootstrap draws of the constancy statistic."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._families.constancy.statistics import Constancy, z_scores
from sktests._inference.draws import Randomiser
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array
from sktests._solvers.design import Design


@dataclass(frozen=True, eq=False)
class FlippedScores:
    """Flip the sign of each row's score, take a Newton step, and recompute it all."""

    statistic: Constancy
    randomiser: Randomiser
    design: Design | None = None  # to steady the residuals with

    @cached_property
    def _prepared(self) -> Constancy:
        statistic, design = self.statistic, self.design
        return (statistic if design is None else statistic.steadied(design)).for_draws()

    @property
    def cells(self) -> int:
        return self._prepared.cells

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        drawn = self._prepared.flipped(self.randomiser, rng, size)
        return z_scores(drawn.form(drawn.parts(drawn.directions())))[..., 0]


@dataclass(frozen=True, eq=False)
class ResampledTerms:
    """Resample the clusters' recentred terms, and studentise each draw."""

    form: QuadraticForm
    randomiser: Randomiser

    @property
    def cells(self) -> int:
        return 2 * self.randomiser.panel.n_clusters

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        counts = self.randomiser.cluster_counts(rng, size)
        terms = self.form.contributions[0]
        centred = terms - overall.mean(terms)
        totals, squares = overall.add((counts @ centred, counts @ centred**2))
        return totals / np.sqrt(squares)
