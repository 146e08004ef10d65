"""The equations of dynamic GMM: transformed rows and, in a system, the levels too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._data.gaps import gap_remedy
from sktests._data.panel import COARSER_TIME
from sktests._data.precision import collinearity_floor, rounding
from sktests._errors import InfeasibleTestError
from sktests._estimators.dynamic.base import History
from sktests._limits import check_cells
from sktests._linalg import Array, Basis, find_basis
from sktests._solvers.transformations import Differencing


@dataclass(frozen=True, eq=False)
class Equations:
    """One for each date of the transformed rows, then one for each of the levels.

    A change is dated by its later row, and a forward deviation one period after its
    own, so that the same lags are valid instruments for both.
    """

    history: History
    time_effects: bool
    is_system: bool
    is_orthogonal: bool

    @cached_property
    def _complete(self) -> Array:
        return np.flatnonzero(self.history.complete)

    @cached_property
    def _n_later(self) -> Array:
        """For each complete row, how many more its group has."""
        group = self.history.panel.group[self._complete]
        return np.searchsorted(group, group, "right") - np.arange(len(group)) - 1

    @cached_property
    def _transformed(self) -> Array:
        """The rows that have a change, or a forward deviation."""
        history, panel = self.history, self.history.panel
        if self.is_orthogonal:
            rows = self._complete[self._n_later > 0]
        else:
            previous, complete = panel.lagged_rows(1), history.complete
            rows = np.flatnonzero(complete & (previous >= 0) & complete[previous])
        if not len(rows):
            raise InfeasibleTestError(
                f"With lags={history.n_lags} a group needs {history.n_lags + 2} "
                "adjacent periods with X known in the last two, and none has them (the "
                f"longest has {panel.sizes.max()} rows). {gap_remedy(panel)}"
            )
        return rows

    @cached_property
    def rows(self) -> Array:
        """The row of the panel behind each stacked one."""
        return np.concatenate([self._transformed, *[self._complete] * self.is_system])

    @cached_property
    def _layout(self) -> tuple[Array, int, Array]:
        """The equations' dates, the number of transformed ones, and each row's."""
        panel, count = self.history.panel, len(self._transformed)
        steps = panel.steps[panel.period[self.rows]]
        first, own = np.unique(steps[:count] + self.is_orthogonal, return_inverse=True)
        second, level = np.unique(steps[count:], return_inverse=True)
        width = self.history.table.shape[1] + self.time_effects * len(first)
        shape = (panel.n_groups * panel.n_periods * (1 + self.is_system), width)
        check_cells(
            "groups and periods by columns", shape, 5 * panel.n_obs, COARSER_TIME
        )
        return np.append(first, second), len(first), np.append(own, level + len(first))

    @property
    def dates(self) -> Array:
        """In calendar steps."""
        return self._layout[0]

    @property
    def n_transformed(self) -> int:
        return self._layout[1]

    @cached_property
    def present(self) -> Array:
        """Equations by groups."""
        return self.wide(np.ones(len(self.rows))) > 0

    @cached_property
    def _period_starts(self) -> Array:
        """The steps at which a new period effect is identified."""
        if not self.time_effects:
            return np.empty(0)
        if self.is_system or self.is_orthogonal:
            panel = self.history.panel
            return np.unique(panel.steps[panel.period[self._complete]])[1:]
        return self.dates

    @cached_property
    def centre(self) -> Array:
        return self.history.table[self._transformed].mean(axis=0)

    @cached_property
    def levels(self) -> Array:
        """A system's constant, a step for each period effect, and the regressors."""
        panel = self.history.panel
        steps = panel.steps[panel.period][:, None] >= self._period_starts
        ones = np.ones((panel.n_obs, int(self.is_system)))
        return np.hstack([ones, steps, self.history.table - self.centre])

    @cached_property
    def basis(self) -> Basis:
        table, levels = self.history.table[self.rows], self.levels[self.rows]
        raw, errors = (
            np.pad(lengths, (levels.shape[1] - table.shape[1], 0))
            for lengths in (np.linalg.norm(table, axis=0), rounding(table))
        )
        floor = collinearity_floor(np.linalg.norm(levels, axis=0), raw, errors)
        return find_basis(self.stack(self.levels), floor, rounding=errors)

    @cached_property
    def roots(self) -> Array | None:
        """The root of each stacked row's weight, equations by groups."""
        panel = self.history.panel
        if panel.weights is None:
            return None
        weights, changes = panel.weights[self.rows], Differencing(panel).weights
        if not self.is_orthogonal and changes is not None:
            weights[: len(self._transformed)] = changes[self._transformed]
        return self.wide(np.sqrt(weights))

    def stack(self, table: Array) -> Array:
        """The transformed rows of a table, and then a system's levels."""
        rows = self._transformed
        if self.is_orthogonal:
            transformed = self._forward_deviations(table[self._complete])
        else:
            transformed = table[rows] - table[rows - 1]
        if not self.is_system:
            return transformed
        return np.concatenate([transformed, table[self._complete]])

    def own_instruments(self, table: Array) -> Array:
        """What exogenous columns are instrumented by: as a rule, their stacked selves.

        In a system of forward deviations, pydynpd takes their changes instead.
        """
        stacked = self.stack(table)
        if self.is_system and self.is_orthogonal:
            rows = self._transformed
            previous = self.history.panel.lagged_rows(1)[rows]
            changes = np.nan_to_num(table[rows] - table[previous])
            stacked[: len(rows)] = changes * (previous >= 0)[:, None]
        return stacked

    def _forward_deviations(self, table: Array) -> Array:
        later, sums = self._n_later, np.zeros(table.shape)
        for count in range(1, later.max() + 1):
            rows = np.flatnonzero(later == count)
            sums[rows] = sums[rows + 1] + table[rows + 1]
        has_one, counts = later > 0, later[later > 0]
        deviations = table[has_one].T - sums[has_one].T / counts
        return (deviations * np.sqrt(counts / (counts + 1))).T

    def wide(self, stacked: Array) -> Array:
        """Lay stacked rows out as equations by groups (by columns)."""
        panel = self.history.panel
        wide = np.zeros((len(self.dates), panel.n_groups, *stacked.shape[1:]))
        wide[self._layout[2], panel.group[self.rows]] = stacked
        return wide

    def white_noise(self) -> Array:
        """The covariance of the equations' errors if those in levels are white noise.

        Forward deviations are taken as those of a group that stays to the end.
        """
        panel, count = self.history.panel, self.n_transformed
        ahead = panel.steps - self.dates[:, None]
        loadings = 1.0 * (ahead == 0)
        if self.is_orthogonal:
            later = ahead[:count] >= 0
            n_later = later.sum(axis=1, keepdims=True)
            loadings[:count] = (ahead[:count] == -1) - later / n_later
            loadings[:count] *= np.sqrt(n_later / (n_later + 1))
        else:
            loadings[:count] -= ahead[:count] == -1
        return loadings @ loadings.T

    def recentre(self, table: Array, rows: Array) -> Array:
        """Remove what differences cannot see: one level for each run of periods."""
        if not self.time_effects:
            return table - table.mean(axis=0)
        panel = self.history.panel
        run = np.cumsum(~np.isin(panel.steps, self._period_starts))[panel.period[rows]]
        for each in np.unique(run):
            table[run == each] -= table[run == each].mean(axis=0)
        return table
