"""Squared residuals, less what errors of one variance would give them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._data.pairs import Stretches
from sktests._data.panel import Panel
from sktests._errors import CalendarError
from sktests._families.terms.responses import Response
from sktests._families.terms.scores import Terms
from sktests._families.variance.pool import Pool
from sktests._inference.effect import Measurement, net_of_chance
from sktests._linalg import Array, inverse_form, ratio, transposed, whitener
from sktests._model.protocol import Model
from sktests._solvers.transformations import Demeaning

_LONGEST = 12
SPREAD = "squared coefficient of variation of the errors' variance"


def weighted_errors(model: Model) -> Array:
    """The residuals less their group or overall mean, times the root of the weights."""
    panel = model.panel
    model.require_noise()
    centred = model.levels() - panel.mean(model.levels())
    return Demeaning(panel, float(model.removed.groups)).apply(centred)


def has_order(panel: Panel) -> bool:
    """Whether time was given and orders each group's rows, which weigh alike."""
    try:
        panel.require_order()
        panel.require_unique_periods()
    except CalendarError:
        return False
    weights = panel.weights
    is_even = weights is None or overall.all(
        np.allclose(panel.demean(weights) / weights, 0.0)
    )
    return panel.timed and is_even


@dataclass(frozen=True, eq=False)
class Squares:
    """Under the null, ``values`` have the mean ``expected``, which is estimated."""

    values: Array
    expected: Array
    response: Response  # to a column that might explain the difference
    sets: Panel | None  # within which the errors were demeaned

    @classmethod
    def of(cls, model: Model) -> "Squares":
        panel, errors = model.panel, weighted_errors(model)
        if model.removed.groups and has_order(panel):
            return cls._of_series(errors, panel)
        shares = np.ones(panel.n_obs)
        if model.removed.groups:  # a group's mean takes up part of each error
            shares -= panel.weighted(panel.expand(1 / panel.masses))
        values = np.square(errors)
        count = overall.sum(shares)
        expected = shares * (overall.sum(values) / count)
        influence = panel.total(excess := values - expected) / count
        response = Response(panel, excess, shares[None], influence[:, None])
        return cls(values, expected, response, panel if model.removed.groups else None)

    @classmethod
    def _of_series(cls, errors: Array, panel: Panel) -> "Squares":
        """A deviation's variance follows from the variogram, whatever that is."""
        stretches = Stretches.of(panel, _LONGEST)
        cut, shares = stretches.panel, np.empty((stretches.n_lags, panel.n_obs))
        sums, counts = (s / cut.sizes[:, None] for s in stretches.half_squares(errors))
        totals = overall.sum(counts, axis=0)
        variogram = ratio(overall.sum(sums, axis=0), totals)
        influence = stretches.by_group(ratio(sums - counts * variogram, totals).T).T
        for pairs in stretches.pairs():  # how much each lag adds to each row's variance
            own = pairs.block.panel
            cells = pairs.lag * own.n_obs + np.stack([pairs.earlier, pairs.later])
            partners = np.bincount(cells.ravel(), minlength=len(shares) * own.n_obs)
            excess = partners.reshape(len(shares), -1) - own.expand(
                counts[pairs.block.groups].T
            )
            shares[:, pairs.block.rows] = excess * own.expand(2 / own.sizes)
        values, expected = np.square(cut.demean(errors)), variogram @ shares
        response = Response(panel, values - expected, shares, influence)
        return cls(values, expected, response, cut)


@dataclass(frozen=True, eq=False)
class SwappedSquares:
    """Each group takes another's squares, rotated in time; the statistic is redone.

    That parts them from the terms and from the periods, and keeps their skewness and
    persistence. Signs would keep neither.
    """

    panel: Panel
    values: Array
    expected: Array
    terms: Terms
    sets: Panel | None

    @property
    def cells(self) -> int:
        return (len(self.terms.names) + 3) * len(self.values)

    def spread(self) -> Measurement:
        """The relative variance of the variances that the terms predict."""
        panel, weights = self.panel, self.expected / overall.sum(self.expected)
        relative = ratio(self.values, self.expected)
        terms = self.terms.values(slice(None))
        relative /= overall.add(relative @ weights)
        scale = overall.add(np.square(terms) @ weights)
        terms -= overall.add(terms @ weights)[:, None]
        terms = whitener(overall.add((terms * weights) @ terms.T), scale) @ terms
        shown = terms
        if (sets := self.sets) is not None:  # a deviation shows others' variances too
            others = ratio(1.0, sets.sizes - 1)
            shown = terms - sets.demean(terms) * sets.expand(others)
        scores = np.linalg.pinv(overall.add((terms * weights) @ shown.T)) @ terms
        slopes = overall.add(scores @ (weights * relative))
        raw, left = float(slopes @ slopes), relative - 1 - slopes @ shown
        gains = 2 * (slopes @ scores) * left + (slopes @ terms) ** 2
        gains -= raw * (2 * relative - 1)
        sums = panel.cluster_sums(
            panel.total(weights * np.vstack([gains, scores * left]))
        )
        estimate, sampling = net_of_chance(
            raw, sums[0], overall.add(sums[1:] @ sums[1:].T)
        )
        return Measurement(SPREAD, estimate, sampling, (0.0, np.inf))

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """The groups in an order that no label changes, and each row's place."""
        panel = replace(self.panel, clusters=None)
        ranks = panel.canonical_ranks(self.values)
        groups = np.argsort(ranks)
        groups = groups[panel.total(self.expected)[groups] > 0]
        rows = np.flatnonzero(np.isin(panel.group, groups))
        places = np.zeros(panel.n_obs, dtype=np.intp)
        places[rows[np.argsort(ranks[panel.group[rows]], kind="stable")]] = np.arange(
            len(rows)
        )
        return panel.starts[groups], panel.sizes[groups], places

    @cached_property
    def _terms(self) -> Array:
        terms, expected = self.terms.values(slice(None)), self.expected
        means = overall.add(terms @ expected) / overall.sum(expected)
        return (terms - means[:, None]) * expected

    @cached_property
    def _pool(self) -> Pool:
        may_give = self.panel.total(self.expected) > 0
        return Pool.of(self.panel, ratio(self.values, self.expected), may_give)

    def _permuted(self, rng: np.random.Generator, size: int) -> Array:
        starts, sizes, places = self._layout
        order = np.argsort(rng.random((size, len(sizes))))
        lengths, turns = sizes[order].ravel(), rng.integers(sizes[order]).ravel()
        steps = np.arange(lengths.sum())
        steps += np.repeat(turns - np.cumsum(lengths) + lengths, lengths)
        rows = np.repeat(starts[order], lengths) + steps % np.repeat(lengths, lengths)
        swapped = ratio(self.values, self.expected)[rows].reshape(size, -1)
        return swapped.take(places, axis=1)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        panel, expected = self.panel, self.expected
        deal = self._pool.series if overall.is_partitioned() else self._permuted
        swapped = deal(rng, size)
        swapped -= (overall.add(swapped @ expected) / overall.sum(expected))[:, None]
        scores = panel.cluster_sums(panel.total(swapped[:, None, :] * self._terms))
        variance, total = overall.add(
            (scores @ transposed(scores), scores.sum(axis=-1))
        )
        return inverse_form(variance, np.diagonal(variance, axis1=1, axis2=2), total)
