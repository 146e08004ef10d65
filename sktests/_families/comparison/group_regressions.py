"""What the tests that fit each group alone share: their null fit, and their doubts."""

from dataclasses import replace

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.weights import normalised
from sktests._errors import InfeasibleTestError
from sktests._families.assumptions import Variances, is_clear
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.reducer import moment_weights
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model
from sktests._solvers.least_squares import Solver, regress
from sktests._solvers.separate import GroupRegressions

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
        slight=overall.sum(shares) < _FEW_DF,
    )
    # A variance that moves with the leverage biases every group's fit alike.
    squares = np.square(panel.demean(residuals))
    if by_precision:
        squares *= panel.expand(ratio(panel.sizes, panel.total(squares)))
    terms = panel.total(panel.demean(leverage) * squares)
    return doubts + doubt("the errors' variance moves with X", slight=is_clear(terms))


def unseen_variances(panel: Panel) -> tuple[Doubt, ...]:
    """A variance that moves with X can ruin the law, and show only in large samples."""
    is_small = panel.census.n_obs - panel.census.n_groups < _AMPLE_DF
    return doubt(
        "the law needs a variance that does not move with X, which these rows are too "
        "few to confirm",
        slight=is_small,
        rough=is_small and panel.is_plain,
    )
