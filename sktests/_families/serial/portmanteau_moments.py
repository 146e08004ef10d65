"""The portmanteau test's moments: a residual, or its change, times another change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._families.block_moments import Moments
from sktests._families.serial.common import periods_in_use
from sktests._limits import MAX_MOMENTS, check_cells, check_limit, max_cells
from sktests._linalg import Array
from sktests._solvers.design import Design

FEWER_MOMENTS = (
    "Set max_lag (2 or 3, say) to keep only nearby periods, and collapse=True for "
    "one moment a lag."
)
_FEW_LEVELS = 64


@dataclass(frozen=True, eq=False)
class ProductSet:
    """Which products ``first[s] * change[t]`` some group has, in order of their lags.

    ``change[t]`` runs from period t to t + 1; ``first`` is the residuals in levels
    or, with ``differences``, their changes again.
    """

    periods: Any  # those in use: groups of one row do not make a period
    s: Array
    t: Array
    lag: Array
    support: Array  # how many groups have each
    differences: bool
    collapse: bool

    @classmethod
    def of(
        cls, panel: Panel, differences: bool, max_lag: int | None, collapse: bool
    ) -> "ProductSet":
        used = periods_in_use(panel)
        periods: Any = slice(None) if used.all() else np.flatnonzero(used)
        steps = panel.steps[periods]
        ends = np.arange(1, len(steps))  # the period in which each change ends
        spans = panel.period[panel.starts[1:] - 1] - panel.period[panel.starts[:-1]]
        earliest = np.maximum(ends - overall.max(spans), int(differences))
        if max_lag is not None:
            earliest = np.maximum(
                earliest, np.searchsorted(steps, steps[ends] - max_lag)
            )
        counts = np.maximum(ends - 1 - earliest, 0)
        shape = (panel.n_groups, counts.sum() + len(ends))
        check_cells("groups by moments", shape, panel.n_obs, FEWER_MOMENTS)

        end = np.repeat(ends, counts)
        s = np.arange(len(end)) + np.repeat(
            earliest - np.cumsum(counts) + counts, counts
        )
        if not differences:  # the period after the change
            s, end = np.append(s, ends[:-1] + 1), np.append(end, ends[:-1])
        lag = np.abs(steps[end] - steps[s])
        s, t = s - differences, end - 1
        if panel.is_balanced:
            support = np.full(len(s), panel.n_groups)
        else:
            observed = panel.observed[periods]
            has_change = observed[1:] & observed[:-1]
            left = has_change if differences else observed
            support = np.count_nonzero(left[s] & has_change[t], axis=1)
        support = overall.add(support)
        keep = np.flatnonzero((support > 0) & (lag <= (max_lag or np.inf)))
        keep = keep[np.argsort(lag[keep], kind="stable")]
        n_moments = len(np.unique(lag[keep])) if collapse else len(keep)
        check_limit("moments", n_moments, MAX_MOMENTS, FEWER_MOMENTS)
        return cls(
            periods, s[keep], t[keep], lag[keep], support[keep], differences, collapse
        )

    def collapsed(self, by_product: Array) -> Array:
        if not self.collapse:
            return by_product
        firsts = np.unique(self.lag, return_index=True)[1]
        return np.add.reduceat(by_product, firsts, axis=-2)

    def table(self, period_labels: Any, standardised: Array) -> Any:
        """The moments' z-scores, labelled by their periods or lags."""
        if self.collapse:
            columns = {"n_products": self.collapsed(self.support[:, None])[:, 0]}
            index = pd.Index(np.unique(self.lag), name="lag")
            return pd.DataFrame({**columns, "z": standardised}, index=index)
        labels = period_labels[self.periods]
        return pd.DataFrame(
            {
                "period": labels[self.s + self.differences],
                "change_from": labels[self.t],
                "change_to": labels[self.t + 1],
                "lag": self.lag,
                "n_groups": self.support,
                "z": standardised,
            }
        )


@dataclass(frozen=True, eq=False)
class Products(Moments):
    """The products of one block, zero where a residual is unobserved."""

    chosen: ProductSet
    # Differentiate through the change alone, as Stata's xtserialpm does.
    partial_jacobian: bool
    prepared: list[tuple[slice, Array, Array]] | None = None

    @property
    def _is_plain(self) -> bool:
        return self.panel.is_balanced and not self.chosen.differences

    @cached_property
    def _has_change(self) -> Array:
        observed = self.panel.observed[self.chosen.periods]
        return observed[1:] & observed[:-1]

    def __call__(self, residuals: Array) -> Array:
        return self._products(*self._factors(residuals))

    def _factors(self, residuals: Array) -> tuple[Array, Array]:
        wide = self.panel.wide(residuals)[..., self.chosen.periods, :]
        change = wide[..., 1:, :] - wide[..., :-1, :]
        if not self.panel.is_balanced:
            change *= self._has_change
        return change if self.chosen.differences else wide, change

    def _products(self, first: Array, change: Array) -> Array:
        s, t = self.chosen.s, self.chosen.t
        if first[..., 0, :].size < 2_000:
            return self.chosen.collapsed(first[..., s, :] * change[..., t, :])
        products = np.empty((*first.shape[:-2], len(s), self.panel.n_groups))
        for j in range(len(s)):  # long rows: spare the two gathered copies
            np.multiply(first[..., s[j], :], change[..., t[j], :], products[..., j, :])
        return self.chosen.collapsed(products)

    def with_jacobian(self, residuals: Array, design: Design) -> tuple[Array, Array]:
        first, change = self._factors(residuals)
        moments = self._products(first, change)
        if self.panel.weights is not None:
            first, change = first * self.weights, change * self.weights
        if not self._is_tabulated(design, residuals.size // self.panel.n_obs):
            return moments, -design.inner(self._gradient(first, change))
        runs = self.prepared or self._design_runs(design)
        if self._is_plain:  # differencing commutes with the sum over groups
            levels: Any = sum(_cross(first[..., groups], x) for groups, x, _ in runs)
            through_change, through_first = (np.diff(levels, axis=a) for a in (-2, -3))
        else:
            through_change = through_first = np.zeros(())
            for groups, x_first, x_change in runs:
                through_change = through_change + _cross(first[..., groups], x_change)
                through_first = through_first + _cross(change[..., groups], x_first)
        s, t = self.chosen.s, self.chosen.t
        jacobian = through_change[..., s, t, :]
        if not self.partial_jacobian:
            jacobian = jacobian + through_first[..., t, s, :]
        return moments, -self.chosen.collapsed(jacobian)

    def for_draws(self, design: Design) -> "Products":
        panel = self.panel
        cells = 2 * panel.n_groups * panel.n_periods * design.width
        if cells > max_cells(panel.n_obs) or not self._is_tabulated(design, 1):
            return self
        return replace(self, prepared=list(self._design_runs(design)))

    def _is_tabulated(self, design: Design, n_draws: int) -> bool:
        """Whether the design's sums for every pair of periods are few enough."""
        cells = 4 * n_draws * self.panel.n_periods**2 * design.width
        has_few_levels = not design.dummies or design.dummies.width <= _FEW_LEVELS
        return has_few_levels and cells <= max_cells(self.panel.n_obs)

    def _gradient(self, first: Array, change: Array) -> Array:
        """The derivative of the total in each residual, from the weighted factors."""
        chosen, panel = self.chosen, self.panel
        lags, of_lag = np.unique(chosen.lag, return_inverse=True)
        moment = of_lag if chosen.collapse else np.arange(len(of_lag))
        periods = np.arange(panel.n_periods)[chosen.periods]
        shape = (len(lags) if chosen.collapse else len(moment), panel.n_periods)
        wide = np.zeros((*first.shape[:-2], *shape, panel.n_groups))

        def through_change(m: Array, t: Array, factor: Array) -> None:
            factor *= self._has_change[t]
            wide[..., m, periods[t + 1], :] += factor
            wide[..., m, periods[t], :] -= factor

        # Products whose periods lie equally far apart never share a cell.
        apart = chosen.s - chosen.t
        for alike in (np.flatnonzero(apart == each) for each in np.unique(apart)):
            m, s, t = moment[alike], chosen.s[alike], chosen.t[alike]
            through_change(m, t, first[..., s, :])
            if chosen.differences:
                through_change(m, s, change[..., t, :])
            elif not self.partial_jacobian:
                wide[..., m, periods[s], :] += change[..., t, :]
        cells = panel.period * panel.n_groups + panel.group
        return wide.reshape(*wide.shape[:-2], -1).take(cells, axis=-1)

    def _design_runs(self, design: Design) -> Iterator[tuple[slice, Array, Array]]:
        """The two factors of the design's columns, as groups by periods by columns."""
        panel, chosen = self.panel, self.chosen
        for groups, rows in panel.runs(panel.n_periods * design.width // 8):
            block = panel.wide_block(design.rows(rows), groups, rows)[:, chosen.periods]
            change = block if self._is_plain else block[:, 1:] - block[:, :-1]
            if not panel.is_balanced:
                change[~self._has_change[:, groups].T] = 0.0
            yield groups, change if chosen.differences else block, change


def _cross(series: Array, columns: Array) -> Array:
    """Sum over groups: ``(..., a, G)`` and ``(G, b, p)`` give ``(..., a, b, p)``."""
    sums = series.reshape(-1, len(columns)) @ columns.reshape(len(columns), -1)
    return sums.reshape(*series.shape[:-1], *columns.shape[1:])
