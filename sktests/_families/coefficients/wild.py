"""The restricted wild cluster bootstrap, on sums by cluster.

A draw multiplies each cluster's residuals under the null by a sign and refits. All of
that is linear in the signs, so a draw never touches the rows. For least squares it is
exact; other models are linearised at their estimate (Kline and Santos 2012).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._inference.draws import Randomiser
from sktests._linalg import Array, chunks, inverse_root, transposed
from sktests._model.capabilities import RowScores
from sktests._model.covariances import BY_CLUSTER, Covariance
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model
from sktests._solvers.least_squares import LinearFit
from sktests._solvers.leverage import Leverage, inflation
from sktests._solvers.scores import Scores

_SINGULAR = 1e100  # a draw whose covariance is singular counts as extreme


@dataclass(frozen=True, eq=False)
class SignedRefit:
    """How signs move some parameters, and how those move the clusters' shares."""

    sums: Any  # clusters by parameters
    solve: Callable[[Array], Array] | None  # from signed sums to the parameters' moves
    pulls: Any  # (restrictions x clusters) by parameters

    def __call__(self, signs: Array) -> Array:
        moves = overall.add((self.sums.T @ signs.T).T)
        moves = self.solve(moves) if self.solve else moves
        return (moves @ self.pulls.T).reshape(len(signs), -1, signs.shape[1])


@dataclass(frozen=True, eq=False)
class Linearised:
    """A Wald statistic as a function of the clusters' signs."""

    shares: Array  # of the gaps, at the residuals under the null; gaps by clusters
    corrected: Array  # the same, as the covariance counts them
    refits: list[SignedRefit]

    def refitted(self, signs: Array) -> Array:
        """The clusters' shares in each draw, after its own fit."""
        left = self.corrected * signs[:, None, :]
        for refit in self.refits:
            left -= refit(signs)
        return left

    def __call__(self, signs: Array) -> Array:
        left = self.refitted(signs)
        sums = overall.add((left @ transposed(left), signs @ self.shares.T))
        return wald_forms(*sums, _SINGULAR)


def wald_forms(variances: Array, gaps: Array, if_singular: float) -> Array:
    """Each draw's gaps, weighed by the inverse of their variance."""
    root = inverse_root(variances)
    values = np.square(root @ gaps[..., None]).sum(axis=(1, 2))
    # The first row of the root is that of the smallest eigenvalue.
    return np.where(root[:, 0].any(axis=1), values, if_singular)


def shared_factor(
    statistic: float, of_signs: Callable[[Array], Array], n_clusters: int
) -> float:
    """Small-sample factors, which every draw shares with the statistic."""
    own = float(of_signs(np.ones((1, n_clusters)))[0])
    return statistic / own if own > 0 and statistic > 0 else 1.0


@dataclass(frozen=True, eq=False)
class WildDraws:
    """Draws of a Wald statistic with the null imposed."""

    model: Model
    covariance: Covariance
    directions: Array
    gaps: Array
    statistic: float

    @property
    def cells(self) -> int:
        return (
            3 * len(self.gaps) * self.model.panel.n_clusters + self.model.design.width
        )

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self._factor * self._linearised(self.randomiser.cluster_signs(rng, size))

    def exhaustive(self, most: int) -> Array | None:
        """The draws of all patterns of signs but the sample's, if they are few."""
        n_clusters, active = self.model.panel.n_clusters, self._active
        if (count := overall.add(len(active))) >= int(most).bit_length():
            return None
        ranks = self.randomiser.ranks[active]
        bits, parts = overall.distinct(ranks, count).searchsorted(ranks), []
        for part in chunks(2**count - 1, 1, max(2**20 // overall.max(self.cells), 1)):
            numbers = 1 + np.arange(part.start, part.stop)
            signs = np.ones((len(numbers), n_clusters))
            signs[:, active] -= 2 * (numbers[:, None] >> bits & 1)
            parts.append(self._linearised(signs))
        return self._factor * np.concatenate(parts)

    @property
    def _active(self) -> Array:
        """The clusters that have a residual."""
        panel, fit = self.model.panel, self.covariance.table.fit
        least = fit is not None and fit.solver.transformation.removes_constants
        return np.flatnonzero(panel.cluster_sums(panel.sizes > least))

    @cached_property
    def randomiser(self) -> Randomiser:
        model = self.model
        if model.residuals is not None:
            return Randomiser(model.panel, model.residuals.values)
        scores = model.require(RowScores).scores
        sizes = np.square(scores.block(slice(None)).T @ scores.loadings).sum(axis=1)
        return Randomiser(model.panel, sizes)

    @cached_property
    def _factor(self) -> float:
        return shared_factor(
            self.statistic, self._linearised, self.model.panel.n_clusters
        )

    @cached_property
    def _linearised(self) -> Linearised:
        model, covariance, tested = self.model, self.covariance, self.directions
        if covariance.leverage:
            power = BY_CLUSTER[covariance.kind]
            return _with_leverage(covariance.leverage, power, tested, self.gaps)
        if covariance.table.fit:
            return linearised_fit(covariance.table.fit, tested, self.gaps)
        if found := model.get(RowScores):
            return _by_scores(found.scores, tested, self.gaps)
        assert isinstance(model.influence, KnownInfluence)
        shares = model.influence.shares[:, : tested.shape[1]] @ tested.T
        return _by_influence(model.panel, shares, self.gaps)


def _restricted(sums: Array, pulls: Array, contrasts: Array, gaps: Array) -> Array:
    """The clusters' sums at the fit under the null, whose gaps they then add up to."""
    multipliers = np.linalg.solve(overall.sum(pulls, axis=1) @ contrasts, gaps)
    return sums + np.tensordot(multipliers, pulls, axes=1)


def _from_sums(
    sums: Array, pulls: Array, bread: Array, directions: Array, gaps: Array
) -> Linearised:
    """``pulls`` holds each cluster's Hessian times each ``bread @ direction``."""
    influence = _restricted(sums, pulls, bread @ directions.T, gaps) @ bread
    shares = directions @ influence.T
    refit = SignedRefit(influence, None, pulls.reshape(-1, len(bread)))
    return Linearised(shares, shares, [refit])


def _by_scores(scores: Scores, directions: Array, gaps: Array) -> Linearised:
    by_cluster, bread = scores.panel.cluster_sums, scores.bread
    pulls = [by_cluster(scores.group_hessians(row)).T for row in directions @ bread]
    sums = by_cluster(scores.group_sums()).T
    return _from_sums(sums, np.array(pulls), bread, directions, gaps)


def _by_influence(panel: Panel, shares: Array, gaps: Array) -> Linearised:
    """For GMM, whose clusters are taken to pull in proportion to their weight."""
    masses, identity = panel.cluster_sums(1.0 * panel.masses), np.eye(len(gaps))
    pulls = identity[:, None, :] * (masses / overall.sum(masses))[:, None]
    sums = panel.cluster_sums(shares, axis=0)
    return _from_sums(sums, pulls, identity, identity, gaps)


def linearised_fit(fit: LinearFit, directions: Array, gaps: Array) -> Linearised:
    """For least squares, where it is exact."""
    solver, weigh = fit.solver, fit.solver.transformation.weigh
    panel = solver.design.panel
    dense = solver.design.dense
    contrasts = directions @ solver.bread
    series = weigh(np.vstack([fit.residuals, contrasts @ dense.T]))
    sums, *pulls = panel.cluster_sums(panel.group_inner(dense, series), 0).swapaxes(
        0, 1
    )
    slopes = _from_sums(sums, np.array(pulls), solver.bread, directions, gaps)
    if solver.effects is None:
        return slopes
    series[0] += np.linalg.solve(contrasts @ directions.T, gaps) @ series[1:]
    cluster, dummies = panel.expand(panel.cluster), solver.effects.dummies.matrix
    layout = (cluster, np.arange(panel.n_obs + 1))
    sums, *pulls = (sparse.csc_array((s, *layout)) @ dummies for s in series)
    effects = SignedRefit(sums, solver.effects.solve, sparse.vstack(pulls, "csr"))
    return Linearised(slopes.shares, slopes.shares, [*slopes.refits, effects])


def _with_leverage(
    leverage: Leverage, power: float, directions: Array, gaps: Array
) -> Linearised:
    contrasts = leverage.contrasts(directions)
    plain, corrected = (
        np.moveaxis(leverage.times(function, contrasts), -1, 0)
        for function in (lambda m: m, lambda m: m * inflation(m, power))
    )
    sums = _restricted(leverage.sums, plain, contrasts, gaps)
    refit = SignedRefit(sums, None, corrected.reshape(-1, sums.shape[1]))
    own = leverage.corrected(sums, power) @ contrasts
    return Linearised((sums @ contrasts).T, own.T, [refit])
