"""The two forms of the constancy statistic, for a sample or a batch of draws.

Both sum, over groups, an unbiased estimate of the squared mean score. The weight
matrix is held as directions E with W = E'E, so that the estimate is a sum over
directions, and one more direction gives the statistic of a single parameter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._data.panel import Panel
from sktests._families.constancy.weights import Weighting
from sktests._families.resampled_errors import FlippedErrors
from sktests._inference.draws import Randomiser
from sktests._linalg import Array, chunks, ratio, transposed
from sktests._model.centring import CentredScores
from sktests._solvers.least_squares import Solver
from sktests._solvers.scores import Scores


@dataclass(frozen=True, eq=False)
class Terms:
    """Each group's term, and the same corrected for estimation: ``(..., n_groups)``."""

    raw: Array
    corrected: Array

    @property
    def statistic(self) -> Array:
        spread = np.sqrt(np.einsum("...g,...g->...", self.corrected, self.corrected))
        return ratio(self.raw.sum(axis=-1), spread, otherwise=np.nan)


@dataclass(frozen=True, eq=False)
class PairedScores:
    """Sakata's form: products of the scores of two different rows of a group."""

    scores: Scores
    weighting: Weighting
    bread: Array | None  # the inverse Hessian, if the parameters were estimated
    n_draws: int = 1
    least_rows = 2

    @cached_property
    def _sums(self) -> Array:
        return self.scores.group_sums()

    @cached_property
    def _pair_weights(self) -> Array:
        return ratio(1.0, self.scores.panel.sizes - 1)

    def directions(self) -> Array:
        panel, sums, weights = self.scores.panel, self._sums, self._pair_weights
        if self.weighting.kind != "within":
            return self.weighting.directions(self.scores.outer(None, self.n_draws))
        total = self.scores.outer(panel.expand(panel.sizes * weights), self.n_draws)
        within = total - (sums * weights) @ transposed(sums)
        return self.weighting.directions(within, total)

    def terms(self, directions: Array, separately: bool = False) -> Terms:
        """The terms summed over the directions or, if ``separately``, for each."""
        scores, panel = self.scores, self.scores.panel
        sums = directions @ self._sums
        raw = np.zeros(sums.shape if separately else sums[..., 0, :].shape)
        gradient, squares = np.zeros(directions.shape), np.zeros(raw.shape)
        is_centred = isinstance(scores, CentredScores)
        for rows in chunks(panel.n_obs, scores.width * self.n_draws):
            group = panel.group[rows]
            own = scores.along(rows, directions)
            others = sums.take(group, axis=-1)  # to become the other rows' mean
            others -= own
            others *= self._pair_weights[group]
            if is_centred:
                own_squares = own**2 if separately else (own**2).sum(axis=-2)
                panel.add_block_totals(squares, own_squares, rows)
            if separately:
                products = np.multiply(own, others, out=own)
            else:
                products = np.einsum("...dn,...dn->...n", own, others)
            panel.add_block_totals(raw, products, rows)
            if self.bread is not None:
                gradient += 2 * scores.derivatives(rows, directions, others)
        if isinstance(scores, CentredScores):
            raw -= scores.expected_products(squares) * panel.sizes * (panel.sizes > 1)
        if self.bread is None:
            return Terms(raw, raw)
        gradient = gradient if separately else gradient.sum(axis=-2, keepdims=True)
        correction = gradient @ self.bread @ self._sums
        return Terms(raw, raw + correction.reshape(raw.shape))

    def flipped(
        self, randomiser: Randomiser, rng: np.random.Generator, size: int
    ) -> "PairedScores":
        """Draws in which each row's score has a random sign."""
        scores = self.scores.flipped(randomiser.row_signs(rng, size))
        return replace(self, scores=scores, n_draws=size)


@dataclass(frozen=True, eq=False)
class DisjointPairs:
    """The form for group effects: products of slope scores of two disjoint pairs.

    Demeaned scores are dependent, but the differences within disjoint pairs of rows
    are not. The mean over all such pairs has a closed form in group sums.
    """

    panel: Panel
    regressors: Array
    residuals: Array  # a series, demeaned within groups
    solver: Solver
    weighting: Weighting
    least_rows = 4

    @cached_property
    def _means(self) -> Array:
        return self.panel.group_sums(self.regressors) / self.panel.sizes[:, None]

    def _blocks(self) -> list[slice]:
        n_draws = self.residuals.size // self.panel.n_obs
        return list(chunks(self.panel.n_obs, self.regressors.shape[1] * n_draws))

    def _demeaned(self, rows: slice) -> Array:
        block = self.regressors[rows] - self._means.take(self.panel.group[rows], axis=0)
        return np.ascontiguousarray(block.T)

    def directions(self) -> Array:
        variance = np.zeros((self.regressors.shape[1],) * 2)
        for rows in self._blocks():
            scores = self._demeaned(rows) * self.residuals[..., None, rows]
            variance = variance + scores @ transposed(scores)
        return self.weighting.directions(variance)

    def terms(self, directions: Array, separately: bool = False) -> Terms:
        """The terms summed over the directions or, if ``separately``, for each."""
        panel, n = self.panel, self.panel.sizes
        errors = self.residuals[..., None, :]
        spread = panel.total(errors**2) * ratio(1.0, (n - 1) * (n - 2))
        own_weight = ratio(n, n - 2)
        sums = np.zeros((*directions.shape[:-1], panel.n_groups))
        raw = np.zeros(sums.shape if separately else sums[..., :1, :].shape)
        for rows in self._blocks():
            x, group = directions @ self._demeaned(rows), panel.group[rows]
            panel.add_block_totals(sums, x * errors[..., rows], rows)
            leverage = x**2 if separately else (x**2).sum(axis=-2, keepdims=True)
            weight = (
                spread.take(group, axis=-1) - own_weight[group] * errors[..., rows] ** 2
            )
            panel.add_block_totals(raw, leverage * weight, rows)
        raw += sums**2 if separately else (sums**2).sum(axis=-2, keepdims=True)
        raw *= ratio(1.0, n - 3)
        raw = raw if separately else raw[..., 0, :]
        return Terms(raw, raw)

    def flipped(
        self, randomiser: Randomiser, rng: np.random.Generator, size: int
    ) -> "DisjointPairs":
        """Draws in which each within residual has a random sign, refitted."""
        errors = FlippedErrors(self.residuals, randomiser)(rng, size)
        return replace(self, residuals=self.panel.demean(self.solver.refit(errors)))
