"""A separate regression for every group, all at once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._data.panel import Block, Panel
from sktests._data.weights import normalised
from sktests._errors import InfeasibleTestError
from sktests._families.evidence import Variances, is_clear
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.reducer import moment_weights
from sktests._limits import check_cells
from sktests._linalg import Array, chunks, inverse_root, ratio, transposed
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model
from sktests._solvers.least_squares import Solver, regress

_FEW_DF, _AMPLE_DF = 150, 20_000
SHORT_GROUPS = (
    "In groups of three rows, slopes that differ cannot be told from a variance that "
    "moves with X, and that cannot be ruled out here. Use a longer panel."
)


def restricted_fit(model: Model, within: bool) -> tuple[Solver, Array]:
    """One regression for all groups, pooled or within, and its residuals.

    A group's rows share one weight, that of its moments: within a group's own short
    regression, uneven weights would leave little but its heaviest rows.
    """
    linear, panel = model.require(Linear), model.panel
    if model.removed.periods or model.design.dummies is not None:
        raise InfeasibleTestError(
            "The test fits each group alone, which period effects and absorbed effects "
            "do not allow. Leave them out, or use ParameterConstancyTest."
        )
    is_own = linear.fit is not None and model.removed.groups == within
    if is_own and panel.weights is None and (within or linear.regressors.has_intercept):
        solver = model.projection
    else:
        if (weights := moment_weights(panel)) is not None:
            panel = replace(panel, weights=normalised(panel.expand(weights)))
        solver = regress(
            model.levels(), linear.regressors.values, panel, within=within
        ).solver
    if not solver.rank:
        raise InfeasibleTestError(
            "No column of X varies within groups: no slopes to test."
        )
    return solver, model.levels() - solver.design.times(solver.solve(model.levels()))


@dataclass(frozen=True, eq=False)
class GroupRegressions:
    """Each group's own slopes, with its own intercept. Its rank may fall short."""

    block: Block
    regressors: Array

    @classmethod
    def by_block(cls, panel: Panel, regressors: Array) -> "list[GroupRegressions]":
        return [cls(block, regressors[block.rows]) for block in panel.blocks]

    @property
    def panel(self) -> Panel:
        return self.block.panel

    @property
    def weights(self) -> Array:
        weights = moment_weights(self.panel)
        return np.ones(self.panel.n_groups) if weights is None else weights

    @cached_property
    def _demeaned(self) -> Array:
        return self.panel.demean(np.ascontiguousarray(self.regressors.T))

    @cached_property
    def grams(self) -> Array:
        """Groups by columns by columns."""
        panel, x = self.panel, self._demeaned
        shape = (panel.n_groups, len(x) ** 2)
        check_cells(
            "groups by pairs of columns", shape, panel.n_obs, "Use fewer columns."
        )
        table = np.ascontiguousarray(x.T)
        return np.stack([panel.group_sums(table, column) for column in x], axis=1)

    @cached_property
    def roots(self) -> Array:
        """Square roots of the Gram matrices' generalised inverses."""
        # What demeaning leaves of a constant column is rounding, not variation.
        floor = 1e-8 * self.panel.group_sums(np.square(self.regressors))
        scale = np.maximum(np.diagonal(self.grams, axis1=1, axis2=2), floor)
        blocks = chunks(self.panel.n_groups, 1, 2**14)
        return np.concatenate([inverse_root(self.grams[b], scale[b]) for b in blocks])

    @cached_property
    def ranks(self) -> Array:
        return np.count_nonzero(np.abs(self.roots).sum(axis=2), axis=1)

    def scores(self, within_residuals: Array) -> Array:
        """Each group's X'e, as ``(..., n_groups, n_columns)``."""
        return transposed(
            self.panel.total(self._demeaned * within_residuals[..., None, :])
        )

    @cached_property
    def leverage(self) -> Array:
        """Of each row, in its group's own slopes."""
        leverage, group = np.zeros(self.panel.n_obs), self.panel.group
        for rows in chunks(self.panel.n_obs, len(self._demeaned) ** 2, 2**18):
            z = np.einsum(
                "nab,bn->an", self.roots[group[rows]], self._demeaned[:, rows]
            )
            leverage[rows] = np.einsum("an,an->n", z, z)
        return leverage

    @cached_property
    def noise_weights(self) -> Array:
        """Times squared deviations, these estimate what noise alone would explain.

        The estimate is unbiased whatever the rows' variances are. In a group of three
        it is all that is explained: variances and slopes cannot be told apart.
        """
        n, expand = self.panel.sizes, self.panel.expand
        weights = (self.leverage - expand(ratio(self.ranks, n * (n - 1.0)))) * expand(
            ratio(n, n - 2.0)
        )
        return np.where(expand(n == 2), 2 * self.leverage, weights)

    def less(self, deviations: Array, slopes: Array) -> Array:
        """Deviations from group means, less those of X times common slopes."""
        return deviations - slopes @ self._demeaned

    def left(self, residuals: Array) -> Array:
        """What each group's own fit leaves of a series."""
        deviations = self.panel.demean(residuals)
        slopes = transposed(self.roots) @ (
            self.roots @ self.scores(deviations)[..., None]
        )
        fitted = self.panel.expand(slopes[..., 0].T) * self._demeaned
        return deviations - fitted.sum(axis=0)

    def explained(self, scores: Array) -> Array:
        """The sum of squares that each group's own slopes remove."""
        draws = np.moveaxis(scores.reshape(-1, *scores.shape[-2:]), 0, -1)
        explained = np.square(self.roots @ draws).sum(axis=1)
        return explained.T.reshape(scores.shape[:-1])


def variance_doubts(
    panel: Panel, separate: list[GroupRegressions], residuals: Array, by_precision: bool
) -> tuple[Doubt, ...]:
    """From what the groups' own fits leave, which their slopes do not touch."""
    squares = np.concatenate(
        [each.left(residuals[each.block.rows]) ** 2 for each in separate]
    )
    leverage = np.concatenate([each.leverage for each in separate])
    shares = np.maximum(1 - panel.expand(1 / panel.sizes) - leverage, 0.0)
    doubts = Variances(squares, panel, shares).doubts(fail=panel.is_plain)
    doubts = doubts or doubt(
        "uneven variances could pass unseen in so few rows",
        slight=shares.sum() < _FEW_DF,
    )
    # A variance that moves with the leverage biases every group's fit alike.
    squares = np.square(panel.demean(residuals))
    if by_precision:
        squares *= panel.expand(ratio(panel.sizes, panel.total(squares)))
    terms = panel.total(panel.demean(leverage) * squares)
    return doubts + doubt("the errors' variance moves with X", slight=is_clear(terms))


def unseen_variances(panel: Panel) -> tuple[Doubt, ...]:
    """A variance that moves with X can ruin the law, and show only in large samples."""
    is_small = panel.n_obs - panel.n_groups < _AMPLE_DF
    return doubt(
        "the law needs a variance that does not move with X, which these rows are too "
        "few to confirm",
        slight=is_small,
        rough=is_small and panel.is_plain,
    )
