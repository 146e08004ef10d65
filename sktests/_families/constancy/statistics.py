"""The constancy statistic, for a sample or a batch of draws.

It sums, over groups, an unbiased estimate of the squared mean score. The weight
matrix is held as directions E with W = E'E, so that the estimate is a sum over
directions, and one more direction gives the statistic of a single parameter. One pass
over the blocks settles W, and a second gives the terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._families.constancy.listed_sums import (
    ListedDisjointSums,
    ListedPairSums,
    PairList,
    RowList,
)
from sktests._families.constancy.pair_sums import (
    DisjointPairSums,
    PairSums,
    RowPairSums,
)
from sktests._families.constancy.weights import Weighting
from sktests._families.resampled_errors import FlippedErrors
from sktests._inference.draws import Randomiser
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import Part, reduce
from sktests._linalg import Array, ratio
from sktests._model.centring import CentredScores
from sktests._solvers.design import Design
from sktests._solvers.least_squares import Solver
from sktests._solvers.scores import IndexScores, Scores
from sktests._solvers.steadying import steadied

_ROWS_IN_CACHE = 2**11  # for a batch of draws


@dataclass(frozen=True, eq=False)
class Constancy(ABC):
    """Turns each block's sums over pairs of rows into the statistic."""

    panel: Panel
    weighting: Weighting
    runs: list[Block] | None = field(default=None, kw_only=True)  # for many draws
    least_rows: ClassVar[int]

    @cached_property
    def blocks(self) -> list[tuple[Block, PairSums]]:
        return [
            (block, self._pair_sums(j, block))
            for j, block in enumerate(self.runs or self.panel.blocks)
        ]

    def directions(self) -> Array:
        is_within = self.weighting.kind == "within"
        variances = [sums.variances(is_within) for _, sums in self.blocks]
        variance, scale = overall.sum(variances, axis=0)
        return self.weighting.directions(variance, scale)

    def parts(self, directions: Array, separately: bool = False) -> list[Part]:
        """The terms summed over the directions or, if ``separately``, for each."""
        return [Part(b, *sums.terms(directions, separately)) for b, sums in self.blocks]

    @abstractmethod
    def form(self, parts: list[Part]) -> QuadraticForm: ...

    @abstractmethod
    def flipped(
        self, randomiser: Randomiser, rng: np.random.Generator, size: int
    ) -> "Constancy":
        """The same for draws in which each row has a random sign, refitted."""

    @abstractmethod
    def steadied(self, design: Design) -> "Constancy":
        """The same, with draws that start from steadied residuals."""

    def for_draws(self) -> "Constancy":
        """The same, with whatever speeds up many draws."""
        return self

    @property
    def cells(self) -> int:
        """About how many numbers one draw holds in memory."""
        return self.panel.n_obs * self.weighting.selection.shape[1]

    @abstractmethod
    def _pair_sums(self, number: int, block: Block) -> PairSums: ...


def z_scores(form: QuadraticForm) -> Array:
    """Each summed term over its standard error; NaN if it has none."""
    variances = np.maximum(np.diagonal(form.variance, axis1=-2, axis2=-1), 0.0)
    return ratio(form.total, np.sqrt(variances), otherwise=np.nan)


@dataclass(frozen=True, eq=False)
class PairedScores(Constancy):
    """Sakata's form: products of the scores of two different rows of a group."""

    scores: Scores
    bread: Array | None  # the inverse Hessian, if the parameters were estimated
    n_draws: int = 0  # 0 for the sample itself
    lists: list[PairList] | None = None  # of each block's pairs, for many draws
    least_rows = 2

    def _pair_sums(self, number: int, block: Block) -> PairSums:
        if self.lists is None:
            return self._row_sums(block)
        return ListedPairSums(self.scores.on(block), self.lists[number])

    def _row_sums(self, block: Block) -> RowPairSums:
        # A product of two scores holds its group's weight twice: leave it the root.
        shared = self.panel.shared_weights
        factors = 1.0 if shared is None else shared[block.groups] ** -1.5
        return RowPairSums(self.scores.on(block), max(self.n_draws, 1), factors)

    def parts(self, directions: Array, separately: bool = False) -> list[Part]:
        parts, scores = super().parts(directions, separately), self.scores
        if isinstance(scores, CentredScores):
            squares = [
                self._row_sums(p.block).squares(directions, separately) for p in parts
            ]
            sizes = self.panel.sizes
            bias = scores.expected_products(np.concatenate(squares, axis=-1))
            for block, terms, _ in parts:
                terms -= (bias * sizes * (sizes > 1))[..., block.groups]
        return parts

    def form(self, parts: list[Part]) -> QuadraticForm:
        influence = None if self.bread is None else _Influence(self, self.bread)
        return reduce(parts, influence, weigh=False)  # the scores hold the weights

    def flipped(
        self, randomiser: Randomiser, rng: np.random.Generator, size: int
    ) -> "PairedScores":
        scores = self.scores.flipped(randomiser.row_signs(rng, size))
        return replace(self, scores=scores, n_draws=size)

    def steadied(self, design: Design) -> "PairedScores":
        scores = self.scores
        if not isinstance(scores, IndexScores) or scores.gram is None:
            return self  # only plain least squares has its residuals in its scores
        residuals = steadied(scores.residuals[0], design, within=False)
        return replace(self, scores=replace(scores, residuals=residuals[None]))

    def for_draws(self) -> "PairedScores":
        if not PairList.suits(self.scores):
            return self
        runs = self.panel.cut(_ROWS_IN_CACHE)
        lists = [PairList(self.scores.on(run)) for run in runs]
        return replace(self, lists=lists, runs=runs)

    @property
    def cells(self) -> int:
        if self.lists is None:
            return super().cells
        return int(self.panel.sizes @ self.panel.sizes) // 6 + self.scores.width**2


@dataclass(frozen=True, eq=False)
class _Influence:
    """That of an M-estimator: the inverse Hessian times each group's summed scores."""

    form: PairedScores
    bread: Array

    @property
    def is_narrow(self) -> bool:
        return not self.form.n_draws

    def of(self, block: Block) -> Array:
        (sums,) = (s for b, s in self.form.blocks if b.groups == block.groups)
        assert isinstance(sums, RowPairSums)
        return self.bread @ sums.group_sums

    def along(self, jacobian: Array) -> Callable[[Block], Array]:
        scores, directions = self.form.scores, jacobian @ self.bread
        return lambda block: scores.on(block).group_totals(directions)


@dataclass(frozen=True, eq=False)
class DisjointPairs(Constancy):
    """The form for group effects: products of slope scores of two disjoint pairs."""

    regressors: Array
    residuals: Array  # a series, demeaned within groups
    solver: Solver
    errors: FlippedErrors
    lists: list[RowList] | None = None  # of each block's rows, for many draws
    least_rows = 4

    def _pair_sums(self, number: int, block: Block) -> PairSums:
        rows = block.rows
        if self.lists is not None:
            return ListedDisjointSums(
                block.panel, self.lists[number], self.residuals[:, rows]
            )
        return DisjointPairSums(
            block.panel, self.regressors[rows], self.residuals[..., rows]
        )

    def form(self, parts: list[Part]) -> QuadraticForm:
        return reduce(parts)

    def flipped(
        self, randomiser: Randomiser, rng: np.random.Generator, size: int
    ) -> "DisjointPairs":
        errors = self.errors(rng, size)
        return replace(self, residuals=self.panel.demean(self.solver.refit(errors)))

    def steadied(self, design: Design) -> "DisjointPairs":
        return replace(self, errors=replace(self.errors, design=design))

    def for_draws(self) -> "DisjointPairs":
        if not RowList.suits(self.regressors):
            return self
        runs = self.panel.cut(_ROWS_IN_CACHE)
        lists = [RowList(run.panel, self.regressors[run.rows]) for run in runs]
        return replace(self, lists=lists, runs=runs)

    @property
    def cells(self) -> int:
        return super().cells if self.lists is None else self.panel.n_obs // 6 + 100
