"""The instruments of difference GMM, stored period by period."""

from dataclasses import dataclass, replace

import numpy as np

from sktests._limits import MAX_INSTRUMENTS, check_cells, check_limit
from sktests._linalg import Array, orthonormal

FEWER_INSTRUMENTS = "Set collapse=True, or shorten instrument_lags, as in (2, 4)."


@dataclass(frozen=True)
class LaggedLevels:
    """A variable (periods by groups, zero where unknown) and the lags to use."""

    wide: Array
    nearest: int
    farthest: float

    def periods(self, steps: Array, period: int) -> slice:
        """The periods whose levels instrument the equation of ``period``."""
        start = np.searchsorted(steps, steps[period] - self.farthest)
        return slice(
            start, np.searchsorted(steps, steps[period] - self.nearest, "right")
        )


@dataclass(frozen=True, eq=False)
class Instruments:
    """Block t holds the groups' instruments for equation t, and their positions.

    Arrays of residuals or regressors are laid out as equations by groups (by
    columns), with zeros where a group lacks an equation.
    """

    blocks: list[Array]
    positions: list[Array]
    adjacent: Array  # whether each equation directly follows the one before
    width: int

    @classmethod
    def build(
        cls,
        variables: list[LaggedLevels],
        exogenous: Array,
        present: Array,
        periods: Array,
        steps: Array,
        *,
        collapse: bool,
        constants: bool,
    ) -> "Instruments":
        """``present`` marks the equations, which belong to the given ``periods``.

        Only the span of the instruments matters, so each set is made orthonormal.
        """
        n_groups, n_obs = present.shape[1], int(present.sum())
        windows = [[v.periods(steps, t) for v in variables] for t in periods]
        counts = [sum(w.stop - w.start for w in row) for row in windows]
        n_levels = max(counts) if collapse else sum(counts)
        count = n_levels + exogenous.shape[2] + constants * len(periods)
        check_limit("instruments", count, MAX_INSTRUMENTS, FEWER_INSTRUMENTS)
        stored = count + len(periods) * (exogenous.shape[2] + collapse * n_levels)
        check_cells(
            "groups by instruments", (n_groups, stored), n_obs, FEWER_INSTRUMENTS
        )

        shared = [exogenous]
        own = [[np.ones((int(constants), n_groups))] for _ in periods]
        for j, variable in enumerate(variables):
            levels = [variable.wide[row[j]] for row in windows]
            if collapse:
                lags = [
                    steps[t] - steps[row[j]]
                    for t, row in zip(periods, windows, strict=True)
                ]
                shared.append(_by_lag(levels, lags))
            else:
                own = [[*parts, more] for parts, more in zip(own, levels, strict=True)]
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
        return cls(blocks, positions, np.diff(steps[periods], prepend=-9) == 1, width)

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

    def white_noise_variance(self) -> Array:
        """Z'HZ, where H is the covariance of differenced white noise."""
        half = np.zeros((self.width, self.width))
        for t, (block, where) in enumerate(
            zip(self.blocks, self.positions, strict=True)
        ):
            half[np.ix_(where, where)] += block.T @ block
            if self.adjacent[t]:
                half[np.ix_(where, self.positions[t - 1])] -= (
                    block.T @ self.blocks[t - 1]
                )
        return half + half.T


def _by_lag(levels: list[Array], lags: list[Array]) -> Array:
    """One column for each lag, shared by all equations."""
    distinct = np.unique(np.concatenate(lags))
    columns = np.zeros((len(levels), levels[0].shape[1], len(distinct)))
    for equation, values, lag in zip(columns, levels, lags, strict=True):
        equation[:, np.searchsorted(distinct, lag)] = values.T
    return columns
