"""Squared residuals, less what errors of one variance would give them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._data.pairs import Stretches
from sktests._data.panel import Panel
from sktests._errors import CalendarError
from sktests._families.terms.responses import Response
from sktests._families.terms.scores import Terms
from sktests._linalg import Array, inverse_form, ratio, transposed
from sktests._model.protocol import Model
from sktests._solvers.transformations import Demeaning

_LONGEST = 12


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
    is_even = weights is None or np.allclose(panel.demean(weights) / weights, 0.0)
    return panel.timed and is_even


@dataclass(frozen=True, eq=False)
class Squares:
    """Under the null, ``values`` have the mean ``expected``, which is estimated."""

    values: Array
    expected: Array
    response: Response  # to a column that might explain the difference

    @classmethod
    def of(cls, model: Model) -> "Squares":
        panel, errors = model.panel, weighted_errors(model)
        if model.removed.groups and has_order(panel):
            return cls._of_series(errors, panel)
        shares = np.ones(panel.n_obs)
        if model.removed.groups:  # a group's mean takes up part of each error
            shares -= panel.weighted(panel.expand(1 / panel.masses))
        values = np.square(errors)
        expected = shares * (values.sum() / shares.sum())
        influence = panel.total(excess := values - expected) / shares.sum()
        return cls(
            values, expected, Response(panel, excess, shares[None], influence[:, None])
        )

    @classmethod
    def _of_series(cls, errors: Array, panel: Panel) -> "Squares":
        """A deviation's variance follows from the variogram, whatever that is."""
        stretches = Stretches.of(panel, _LONGEST)
        cut, shares = stretches.panel, np.empty((stretches.n_lags, panel.n_obs))
        sums, counts = (s / cut.sizes[:, None] for s in stretches.half_squares(errors))
        totals = counts.sum(axis=0)
        variogram = ratio(sums.sum(axis=0), totals)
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
        return cls(
            values, expected, Response(panel, values - expected, shares, influence)
        )


@dataclass(frozen=True, eq=False)
class DealtSquares:
    """Each group takes another's squares, rotated in time; the statistic is redone.

    That parts them from the terms and from the periods, and keeps their skewness and
    persistence. Signs would keep neither.
    """

    panel: Panel
    values: Array
    expected: Array
    terms: Terms

    @property
    def cells(self) -> int:
        return (len(self.terms.names) + 3) * len(self.values)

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
        return (terms - (terms @ expected / expected.sum())[:, None]) * expected

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        (starts, sizes, places), panel = self._layout, self.panel
        order = np.argsort(rng.random((size, len(sizes))))
        lengths, turns = sizes[order].ravel(), rng.integers(sizes[order]).ravel()
        steps = np.arange(lengths.sum())
        steps += np.repeat(turns - np.cumsum(lengths) + lengths, lengths)
        rows = np.repeat(starts[order], lengths) + steps % np.repeat(lengths, lengths)
        dealt = ratio(self.values, self.expected)[rows].reshape(size, -1)
        dealt = dealt.take(places, axis=1)
        dealt -= (dealt @ self.expected / self.expected.sum())[:, None]
        scores = panel.cluster_sums(panel.total(dealt[:, None, :] * self._terms))
        variance = scores @ transposed(scores)
        scale = np.diagonal(variance, axis1=1, axis2=2)
        return inverse_form(variance, scale, scores.sum(axis=-1))
