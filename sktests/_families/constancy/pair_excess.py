"""The constancy statistic that allows serial correlation.

Slopes that differ make two rows' errors covary as x_s' x_t does. Serial correlation
makes them covary alike in all groups, up to a group's scale. So the statistic takes
each pair's excess over the pairs of its kind (those of the same two periods or, where
those are few, of the same lag), and weighs it by that product.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sktests import _overall as overall
from sktests._data.pairs import (
    Pairs,
    Stretches,
    closest_autoregression,
    scaled_variogram,
)
from sktests._data.panel import Panel
from sktests._effect_sizes.influence import group_weights
from sktests._effect_sizes.parameters import NAME
from sktests._errors import InfeasibleTestError
from sktests._inference.effect import Measurement, Studentised
from sktests._inference.reducer import moment_weights
from sktests._linalg import Array, in_bounds, ratio
from sktests._model.protocol import Model

LEAST_ROWS = 4
_LONGEST = 25
_PAIRS_A_KIND = 5


@dataclass(frozen=True, eq=False)
class PairExcess:
    """Its sparse tables are of stretches by kinds, with an entry for each pair."""

    panel: Panel
    stretches: Stretches
    factors: Array  # a group's weight, or zero for a stretch that is too short
    counts: Any
    weights: Any
    correlation: float  # of the closest AR(1)

    def terms(self, runs: Callable[[], Iterable[Pairs]], residuals: Array) -> Array:
        """Draws by groups, with each group's influence on the kinds' means."""
        counts, weights, factors = self.counts, self.weights, self.factors[:, None]
        by_stretch, weighted, by_kind = [], [], 0.0
        for squares, own, summing, sorting in self._squares(runs(), residuals):
            by_stretch.append(summing @ squares)
            weighted.append(summing @ (squares * weights.data[own, None]))
            by_kind = by_kind + sorting @ squares
        by_kind = overall.add(by_kind)
        totals, variogram = np.concatenate(by_stretch), np.ones(np.shape(by_kind))
        for _ in range(3):
            scales = ratio(totals, counts @ variogram)
            variogram = ratio(by_kind, overall.add(counts.T @ (scales * factors)))
        expected, sizes = weights @ variogram, counts @ variogram
        slopes = weights.T @ scales - counts.T @ (scales * ratio(expected, sizes))
        means = ratio(overall.add(slopes), overall.add(counts.T @ (scales * factors)))
        through_means = [
            summing @ (squares * means.take(counts.indices[own], axis=0))
            for squares, own, summing, _ in self._squares(runs(), residuals)
        ]
        excess = np.concatenate(through_means) - scales * (counts @ (means * variogram))
        terms = scales * expected - np.concatenate(weighted) + factors * excess
        return self.stretches.by_group(terms.T)

    def share(self, residuals: Array, table: Array) -> Measurement:
        """That of the slopes in the error variance, if all whitened ones vary alike.

        Their variance is the slope of the errors' half squares on the columns', among
        pairs of one kind.
        """
        panel, factors, kinds = self.panel, self.factors, self.counts.indices
        sizes = overall.add(self.counts.T @ factors)
        means = ratio(overall.add(self.weights.T @ np.ones(len(factors))), sizes)
        series = np.vstack([residuals, table.T])
        by_kind = np.zeros((len(sizes), len(series)))
        for squares, _, _, sorting in self._squares(self.stretches.pairs(), series):
            by_kind += sorting @ squares
        by_kind, parts = ratio(overall.add(by_kind), sizes[:, None]), []
        for squares, own, summing, sorting in self._squares(
            self.stretches.pairs(), series
        ):
            weights = self.weights.data[own] - sorting.data * means[kinds[own]]
            parts.append(summing @ (weights[:, None] * (by_kind[kinds[own]] - squares)))
        sums = self.stretches.by_group(np.concatenate(parts).T)
        squares = panel.total(np.square(panel.demean(series))) * group_weights(panel)
        terms = np.array(
            [sums[0], sums[1:].sum(axis=0), squares[1:].sum(axis=0), squares[0]]
        )
        totals = overall.sum(terms)
        unit = totals[2] / totals[1] / totals[3]
        share = float(unit * totals[0])
        influence = (
            unit * terms[0] + share * (np.array([-1, 1, -1]) / totals[1:]) @ terms[1:]
        )
        return Measurement(NAME, share, Studentised.of(panel.cluster_sums(influence)))

    def _squares(
        self, runs: Iterable[Pairs], residuals: Array
    ) -> Iterator[tuple[Array, slice, Any, Any]]:
        """A run's half squares, their places, and their sums by stretch and kind."""
        for pairs in runs:
            groups, places = pairs.block.groups, np.arange(len(pairs.lag) + 1)
            starts = self.counts.indptr[groups.start : groups.stop + 1]
            own = slice(starts[0], starts[-1])
            summing = sparse.csr_array(
                (self.counts.data[own], places[:-1], starts - starts[0]),
                (len(starts) - 1, len(pairs.lag)),
            )
            sorting = sparse.csc_array(
                (pairs.expand(self.factors[groups]), self.counts.indices[own], places),
                (self.counts.shape[1], len(pairs.lag)),
            )
            yield pairs.half_squares(residuals).T, own, summing, sorting

    @cached_property
    def _runs(self) -> list[Pairs]:
        return list(self.stretches.pairs())

    def __call__(self, residuals: Array) -> Array:
        terms = self.panel.cluster_sums(self.terms(lambda: self._runs, residuals))
        return overall.sum(terms) / overall.norm(terms)


def pair_excess(model: Model, table: Array) -> PairExcess:
    """The statistic whose products are those of the rows of ``table``."""
    panel = model.panel
    stretches, by_group = Stretches.of(panel, _LONGEST), moment_weights(panel)
    sizes = stretches.panel.sizes
    factors = 1.0 * (sizes >= LEAST_ROWS)
    factors *= 1.0 if by_group is None else by_group[stretches.group]
    correlation = _correlation(stretches, model.levels(), factors)
    starts = np.append(0, np.cumsum(sizes * (sizes - 1) // 2))
    kinds, weights = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
    reach = _reach(stretches.panel, overall.add(len(kinds)))
    n_kinds = panel.n_periods * reach or stretches.n_lags
    # Persistent errors whose scale moves with X covary as the product does too, but
    # less so at long lags. The weights are made orthogonal to that fading pattern.
    decay = np.clip(correlation, 0.1, 0.8) ** np.arange(1, stretches.n_lags + 1)
    fading, inner, by_kind = np.empty(len(kinds)), np.zeros(3), np.zeros((2, n_kinds))
    for pairs in stretches.pairs():
        groups, periods = pairs.block.groups, panel.period[pairs.block.rows]
        own = slice(starts[groups.start], starts[groups.stop])
        factor = pairs.expand(factors[groups])
        kinds[own] = pairs.lag
        if reach:
            kinds[own] = periods[pairs.earlier] * (reach - 1) + periods[pairs.later] - 1
        products = pairs.centred(raw := pairs.products(table))
        faded = pairs.centred(raw * decay.take(pairs.lag))
        weights[own], fading[own] = products * factor, faded * factor
        inner += weights[own] @ faded, fading[own] @ faded, weights[own] @ products
        by_kind += [np.bincount(kinds[own], w, n_kinds) for w in (weights[own], factor)]
    inner, by_kind = overall.add((inner, by_kind))
    if by_kind[0] @ ratio(*by_kind) >= 0.999 * inner[2]:
        raise InfeasibleTestError(
            "The columns move alike in all groups, as a trend does, so slopes that "
            "differ cannot be told from serial correlation. Use allow_serial=False."
        )
    fading *= ratio(inner[0], inner[1])
    weights -= fading
    fading[:] = 1.0  # its memory now serves the counts
    layout = kinds, starts.astype(np.int32 if len(kinds) < 2**31 else np.int64)
    counts, weighed = (
        in_bounds(sparse.csr_array((data, *layout), (len(sizes), n_kinds)))
        for data in (fading, weights)
    )
    return PairExcess(panel, stretches, factors, counts, weighed, correlation)


def _reach(panel: Panel, n_pairs: int) -> int:
    """The most periods between two rows, or zero if few groups share a pair of them."""
    periods, starts = panel.period, panel.starts
    reach = int(overall.max(periods[starts[1:] - 1] - periods[starts[:-1]]))
    return reach * (_PAIRS_A_KIND * panel.n_periods * reach <= 2 * n_pairs)


def _correlation(stretches: Stretches, residuals: Array, factors: Array) -> float:
    sums, counts = (s * factors[:, None] for s in stretches.half_squares(residuals))
    return closest_autoregression(
        scaled_variogram(sums, counts)[1], overall.sum(counts, axis=0)
    )
