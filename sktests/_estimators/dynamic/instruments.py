"""The instruments of dynamic GMM, stored equation by equation."""

from dataclasses import dataclass, replace

import numpy as np

from sktests._estimators.dynamic.equations import Equations
from sktests._limits import MAX_INSTRUMENTS, check_cells, check_limit
from sktests._linalg import Array, orthonormal

FEWER_INSTRUMENTS = "Set collapse=True, or shorten instrument_lags, as in (2, 4)."


@dataclass(frozen=True)
class Lagged:
    """A variable (periods by groups, zero where unknown) and the lags to use."""

    wide: Array
    nearest: int
    farthest: float
    for_levels: bool = False  # whether it serves those equations, or the transformed

    def periods(self, equations: Equations) -> list[slice]:
        """For each equation, the periods whose values instrument it."""
        steps, dates = equations.history.panel.steps, equations.dates
        starts = np.searchsorted(steps, dates - self.farthest)
        stops = np.searchsorted(steps, dates - self.nearest, "right")
        is_level = np.arange(len(dates)) >= equations.n_transformed
        stops = np.where(is_level == self.for_levels, stops, starts)
        return [slice(*ends) for ends in zip(starts, stops, strict=True)]


@dataclass(frozen=True, eq=False)
class Instruments:
    """Block t holds the groups' instruments for equation t, and their positions.

    Arrays of residuals or regressors are laid out as equations by groups (by
    columns), with zeros where a group lacks an equation.
    """

    blocks: list[Array]
    positions: list[Array]
    width: int

    @classmethod
    def build(
        cls,
        equations: Equations,
        variables: list[Lagged],
        exogenous: Array,
        *,
        collapse: bool,
        constants: bool,
    ) -> "Instruments":
        """A column of ``exogenous`` serves all equations; ``constants`` serve one each.

        Only the span of the instruments matters, so each set is made orthonormal.
        """
        present, steps = equations.present, equations.history.panel.steps
        n_equations, n_groups = present.shape
        windows = [variable.periods(equations) for variable in variables]
        counts = [[w.stop - w.start for w in row] for row in windows]
        n_lagged = sum(map(max if collapse else sum, counts))  # type: ignore[arg-type]
        count = n_lagged + exogenous.shape[2] + constants * n_equations
        check_limit("instruments", count, MAX_INSTRUMENTS, FEWER_INSTRUMENTS)
        stored = count + n_equations * (exogenous.shape[2] + collapse * n_lagged)
        check_cells(
            "groups by instruments",
            (n_groups, stored),
            int(present.sum()),
            FEWER_INSTRUMENTS,
        )

        shared = [exogenous]
        own = [[np.ones((int(constants), n_groups))] for _ in present]
        for variable, row in zip(variables, windows, strict=True):
            values = [variable.wide[window] for window in row]
            if collapse:
                pairs = zip(equations.dates, row, strict=True)
                shared.append(
                    _by_lag(values, [t - steps[window] for t, window in pairs])
                )
            else:
                own = [[*parts, more] for parts, more in zip(own, values, strict=True)]
        common = np.concatenate(shared, axis=2) * present[..., None]
        common = orthonormal(common.reshape(present.size, -1)).reshape(
            *present.shape, -1
        )

        blocks, positions, width = [], [], common.shape[2]
        for parts, mask, rest in zip(own, present, common, strict=True):
            block = orthonormal((np.vstack(parts) * mask).T)
            blocks.append(np.hstack([rest, block]))
            positions.append(np.r_[: common.shape[2], width : width + block.shape[1]])
            width += block.shape[1]
        return cls(blocks, positions, width)

    def times_rows(self, factors: Array) -> "Instruments":
        """Each group's instruments for each equation, times a factor."""
        pairs = zip(self.blocks, factors, strict=True)
        return replace(self, blocks=[block * own[:, None] for block, own in pairs])

    def inner(self, columns: Array) -> Array:
        """Z'X."""
        products = np.zeros((self.width, columns.shape[2]))
        for block, where, x in zip(self.blocks, self.positions, columns, strict=True):
            products[where] += block.T @ x
        return products

    def by_group(self, residuals: Array) -> Array:
        """Each group's Z'e."""
        moments = np.zeros((self.width, residuals.shape[1]))
        for block, where, e in zip(self.blocks, self.positions, residuals, strict=True):
            moments[where] += block.T * e
        return moments.T

    def times(self, weights: Array) -> Array:
        """Z @ weights."""
        pairs = zip(self.blocks, self.positions, strict=True)
        return np.array([block @ weights[where] for block, where in pairs])

    def variance(self, of_errors: Array) -> Array:
        """Z'HZ, where H is the covariance of the equations' errors."""
        half, weights = np.zeros((self.width, self.width)), np.tril(of_errors)
        weights -= np.diag(np.diag(weights)) / 2
        for s, t in np.argwhere(np.abs(weights) > 1e-12):
            products = self.blocks[s].T @ self.blocks[t]
            half[np.ix_(self.positions[s], self.positions[t])] += (
                weights[s, t] * products
            )
        return half + half.T


def _by_lag(levels: list[Array], lags: list[Array]) -> Array:
    """One column for each lag, shared by all equations."""
    distinct = np.unique(np.concatenate(lags))
    columns = np.zeros((len(levels), levels[0].shape[1], len(distinct)))
    for equation, values, lag in zip(columns, levels, lags, strict=True):
        equation[:, np.searchsorted(distinct, lag)] = values.T
    return columns
