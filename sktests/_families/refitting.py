"""The least-squares fit that a test needs, whichever linear model it was given."""

from sktests import _overall as overall
from sktests._adapters.learners import score_columns
from sktests._data.sample import Sample
from sktests._linalg import Array
from sktests._model.building import linear_model
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import least_squares
from sktests._solvers.transformations import Demeaning


def refitted(
    model: Model,
    sample: Sample,
    *,
    within: bool,
    periods: bool | None = None,
    keep: Array | None = None,
) -> Model:
    """Regress the residuals on X, with or without group effects, on the rows to keep.

    Absorbed effects stay. So do period effects, unless ``periods`` says otherwise.
    """
    linear, dummies = model.get(Linear), model.design.dummies
    has_periods = dummies is not None and dummies.has_periods
    periods = has_periods if periods is None else periods
    if linear and linear.fit and keep is None and periods == has_periods:
        own = linear.fit.solver.transformation
        has_level = within or dummies or linear.regressors.has_intercept
        if own.is_projection and own.removes_constants == within and has_level:
            return model
    panel, residuals = model.panel, model.levels()
    codes = list(dummies.codes[has_periods:]) if dummies else []
    if keep is not None:
        panel, residuals = panel.subset(keep), residuals[keep]
        codes = [
            overall.tally(code[keep])[0].searchsorted(code[keep]) for code in codes
        ]
    fit = least_squares(
        score_columns(sample),
        residuals,
        Demeaning(panel, float(within)),
        Dummies.of(panel, periods, codes),
    )
    return linear_model(fit, residuals, group_effects=within)
