"""The portmanteau test's moments: a residual, or its change, times another change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.panel import Panel
from sktests._families.moments import Moments
from sktests._families.serial.common import periods_in_use
from sktests._limits import MAX_MOMENTS, check_cells, check_limit, max_cells
from sktests._linalg import Array
from sktests._solvers.design import Design

FEWER_MOMENTS = (
    "Set max_lag (2 or 3, say) to keep only nearby periods, and collapse=True for "
    "one moment a lag."
)


@dataclass(frozen=True, eq=False)
class Products(Moments):
    """Products ``first[s] * change[t]``, zero where a residual is unobserved.

    ``change[t]`` runs from period t to t + 1; ``first`` is the residuals in levels
    or, with ``differences``, their changes again.
    """

    panel: Panel
    differences: bool
    max_lag: int | None
    collapse: bool
    # Differentiate through the change alone, as Stata's xtserialpm does.
    partial_jacobian: bool
    prepared: list[tuple[slice, Array, Array]] | None = None

    @cached_property
    def _periods(self) -> Any:
        """The periods in use: groups of one row do not make a period."""
        used = periods_in_use(self.panel)
        return slice(None) if used.all() else np.flatnonzero(used)

    @property
    def _is_plain(self) -> bool:
        return self.panel.is_balanced and not self.differences

    @cached_property
    def _has_change(self) -> Array:
        observed = self.panel.observed[self._periods]
        return observed[1:] & observed[:-1]

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array, Array]:
        """For each product that some group has: s, t, the lag and the groups' count."""
        panel = self.panel
        steps = panel.steps[self._periods]
        ends = np.arange(1, len(steps))  # the period in which each change ends
        first, last = (
            panel.period[panel.starts[:-1]],
            panel.period[panel.starts[1:] - 1],
        )
        earliest = np.maximum(ends - (last - first).max(), int(self.differences))
        if self.max_lag is not None:
            reach = np.searchsorted(steps, steps[ends] - self.max_lag)
            earliest = np.maximum(earliest, reach)
        counts = np.maximum(ends - 1 - earliest, 0)
        shape = (panel.n_groups, counts.sum() + len(ends))
        check_cells("groups by moments", shape, panel.n_obs, FEWER_MOMENTS)

        end = np.repeat(ends, counts)
        s = np.arange(len(end)) + np.repeat(
            earliest - np.cumsum(counts) + counts, counts
        )
        if not self.differences:  # the period after the change
            s, end = np.append(s, ends[:-1] + 1), np.append(end, ends[:-1])
        lag = np.abs(steps[end] - steps[s])
        s, t = s - self.differences, end - 1
        if panel.is_balanced:
            support = np.full(len(s), panel.n_groups)
        else:
            left = (
                self._has_change if self.differences else panel.observed[self._periods]
            )
            support = np.count_nonzero(left[s] & self._has_change[t], axis=1)
        keep = np.flatnonzero((support > 0) & (lag <= (self.max_lag or np.inf)))
        keep = keep[np.argsort(lag[keep], kind="stable")]
        n_moments = len(np.unique(lag[keep])) if self.collapse else len(keep)
        check_limit("moments", n_moments, MAX_MOMENTS, FEWER_MOMENTS)
        return s[keep], t[keep], lag[keep], support[keep]

    def __call__(self, residuals: Array) -> Array:
        return self._products(*self._factors(self.panel.wide(residuals)))

    def _products(self, first: Array, change: Array) -> Array:
        s, t, _, _ = self.pairs
        if first[..., 0, :].size < 2_000:
            return self._collapsed(first[..., s, :] * change[..., t, :])
        products = np.empty((*first.shape[:-2], len(s), self.panel.n_groups))
        for j in range(len(s)):  # long rows: spare the two gathered copies
            np.multiply(first[..., s[j], :], change[..., t[j], :], products[..., j, :])
        return self._collapsed(products)

    def with_jacobian(self, residuals: Array, design: Design) -> tuple[Array, Array]:
        panel, (s, t, _, _) = self.panel, self.pairs
        n_draws = residuals.size // panel.n_obs
        cells = 4 * n_draws * panel.n_periods**2 * design.width
        if cells > max_cells(panel.n_obs) and not self.partial_jacobian:
            return super().with_jacobian(residuals, design)
        first, change = self._factors(panel.wide(residuals))
        if self._is_plain:  # differencing commutes with the sum over groups
            blocks = self.prepared or self._design_blocks(design)
            levels: Any = sum(_cross(first[..., groups], x) for groups, x, _ in blocks)
            through_change, through_first = (
                np.diff(levels, axis=-2),
                np.diff(levels, axis=-3),
            )
        else:
            through_change = through_first = np.zeros(())
            for groups, x_first, x_change in self.prepared or self._design_blocks(
                design
            ):
                through_change = through_change + _cross(first[..., groups], x_change)
                through_first = through_first + _cross(change[..., groups], x_first)
        gradient = through_change[..., s, t, :]
        if not self.partial_jacobian:
            gradient = gradient + through_first[..., t, s, :]
        return self._products(first, change), -self._collapsed(gradient)

    def for_draws(self, design: Design) -> "Products":
        panel = self.panel
        if 2 * panel.n_groups * panel.n_periods * design.width > max_cells(panel.n_obs):
            return self
        return replace(self, prepared=list(self._design_blocks(design)))

    def table(self, standardised: Array) -> Any:
        """The moments' z-scores, labelled by their periods or lags."""
        s, t, lag, support = self.pairs
        if self.collapse:
            columns = {"n_products": self._collapsed(support[:, None])[:, 0]}
            index = pd.Index(np.unique(lag), name="lag")
            return pd.DataFrame({**columns, "z": standardised}, index=index)
        labels = self.panel.period_labels[self._periods]
        return pd.DataFrame(
            {
                "period": labels[s + self.differences],
                "change_from": labels[t],
                "change_to": labels[t + 1],
                "lag": lag,
                "n_groups": support,
                "z": standardised,
            }
        )

    def _factors(self, wide: Array) -> tuple[Array, Array]:
        wide = wide[..., self._periods, :]
        change = wide[..., 1:, :] - wide[..., :-1, :]
        if not self.panel.is_balanced:
            change *= self._has_change
        return change if self.differences else wide, change

    def _design_blocks(self, design: Design) -> Iterator[tuple[slice, Array, Array]]:
        """The two factors of the design's columns, as groups by periods by columns."""
        panel = self.panel
        for groups, rows in panel.blocks(panel.n_periods * design.width // 8):
            block = panel.wide_block(design.rows(rows), groups, rows)[:, self._periods]
            change = block if self._is_plain else block[:, 1:] - block[:, :-1]
            if not panel.is_balanced:
                change[~self._has_change[:, groups].T] = 0.0
            yield groups, change if self.differences else block, change

    def _collapsed(self, by_pair: Array) -> Array:
        if not self.collapse:
            return by_pair
        firsts = np.unique(self.pairs[2], return_index=True)[1]
        return np.add.reduceat(by_pair, firsts, axis=-2)


def _cross(series: Array, columns: Array) -> Array:
    """Sum over groups: ``(..., a, G)`` and ``(G, b, p)`` give ``(..., a, b, p)``."""
    sums = series.reshape(-1, len(columns)) @ columns.reshape(len(columns), -1)
    return sums.reshape(*series.shape[:-1], *columns.shape[1:])
