"""What a fitted model would make of one more column."""

from dataclasses import dataclass, replace

import numpy as np

from sktests import _overall as overall
from sktests._adapters.learners import score_columns
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError
from sktests._families.refitting import refitted
from sktests._linalg import Array, chunks, ratio
from sktests._model.capabilities import (
    Forward,
    Linear,
    Predictions,
    Refittable,
    RowScores,
    Slopes,
)
from sktests._model.coefficients import Coefficients, Optimum
from sktests._model.protocol import Model
from sktests._solvers.absorbing import EffectsSolver
from sktests._solvers.least_squares import Solver, regress
from sktests._solvers.scores import DenseScores, IndexScores

_FEW_LEVELS = 16
_NOT_EXOGENOUS = (
    "The test needs exogenous regressors, which an instrumented or dynamic model does "
    "not have. Use OveridentificationTest, which rejects for the same faults."
)


@dataclass(frozen=True, eq=False)
class Response:
    """A new column z has the score ``z @ residuals``.

    Estimation moves that by minus ``z @ pulls.T`` times each group's ``influence``.
    """

    panel: Panel
    residuals: Array
    pulls: Array  # parameters by rows
    influence: Array  # groups by parameters
    solver: Solver | None = None  # of least squares
    effects: EffectsSolver | None = (
        None  # those of its levels are too many for ``pulls``
    )
    errors: Array | None = None  # its residuals, before any transformation
    suffix: str = ""  # the class, if there are several
    inflation: float = 1.0  # of a score's variance, beyond what the clusters show

    @classmethod
    def of_least_squares(
        cls, solver: Solver, residuals: Array, suffix: str = ""
    ) -> "Response":
        panel, weighed = solver.design.panel, solver.transformation.weigh(residuals)
        sums = panel.group_sums(solver.design.dense, weighed)
        if (effects := solver.effects) and effects.dummies.width <= _FEW_LEVELS:
            by_level = panel.group_sums(effects.dummies.matrix, weighed).toarray()
            sums = np.hstack([sums, effects.solve(by_level)])
            pulls, effects = solver.pulls, None
        else:
            pulls = solver.leverage
        return cls(panel, weighed, pulls, sums, solver, effects, residuals, suffix)


def responses(
    model: Model, sample: Sample, keep: Array | None = None
) -> list[Response]:
    """One for each linear index. With ``keep``, only those rows count.

    A model that was not fitted to these rows gets a linear correction in X first, so
    that no term is blamed for a bias or for shrinkage.
    """
    found, forward = _responses(model, sample, keep), model.get(Forward)
    return (
        [replace(each, inflation=forward.inflation) for each in found]
        if forward
        else found
    )


def _responses(model: Model, sample: Sample, keep: Array | None) -> list[Response]:
    found, linear = model.get(RowScores), model.get(Linear)
    is_own = linear is not None and linear.fit is not None
    if found and found.scores.estimated and not is_own:
        if isinstance(found.scores, IndexScores):
            return _of_indices(found.scores, keep)
        assert isinstance(found.scores, DenseScores)
        return [_of_objective(model, found.scores, keep)]
    if not (found or linear):
        raise InfeasibleTestError(_NOT_EXOGENOUS)
    if found and model.residuals is None and isinstance(found.scores, IndexScores):
        return _of_classes(found.scores, keep)
    model.require_noise()
    if keep is not None or not is_own:
        model = refitted(model, sample, within=model.removed.groups, keep=keep)
    return [Response.of_least_squares(model.require(Refittable).solver, model.levels())]


def _suffixes(scores: IndexScores) -> list[str]:
    """Of the indices that are linear in X. Huber's scale is not."""
    first, count = scores.regressors[0], len(scores.names)
    n_linear = sum(table is first for table in scores.regressors)
    if n_linear == 1:
        return [""]
    # The intercept's name comes first, or a column's; the class follows it.
    names = scores.names[:: count // n_linear]
    return [name[name.rindex(" [") :] for name in names]


def _of_indices(scores: IndexScores, keep: Array | None) -> list[Response]:
    assert scores.curvature is not None
    if keep is not None:
        residuals, curvature = scores.residuals * keep, scores.curvature * keep
        scores = replace(scores, residuals=residuals, curvature=curvature, gram=None)
    assert scores.curvature is not None
    influence, tables = scores.influence(), scores.regressors
    return [
        Response(
            scores.panel,
            scores.residuals[a],
            np.vstack([x.T * scores.curvature[a, b] for b, x in enumerate(tables)]),
            influence,
            suffix=suffix,
        )
        for a, suffix in enumerate(_suffixes(scores))
    ]


def _of_objective(model: Model, scores: DenseScores, keep: Array | None) -> Response:
    """For a user's loss, whose residual is the intercept's score."""
    panel, residuals = model.panel, model.levels()
    weights = panel.weighted(np.ones(panel.n_obs))
    if keep is not None:
        assert scores.row_hessians is not None
        weights, hessians = weights * keep, scores.row_hessians * keep
        scores = replace(scores, values=scores.values * keep, row_hessians=hessians)
    pulls = model.design.dense.T * weights
    return Response(panel, residuals * weights, pulls, scores.influence())


def _of_classes(scores: IndexScores, keep: Array | None) -> list[Response]:
    """For a learner of several classes."""
    panel, table = scores.panel, scores.regressors[0]
    errors = scores.residuals / panel.weighted(np.ones(panel.n_obs))
    if keep is not None:
        panel, table, errors = panel.subset(keep), table[keep], errors[:, keep]
    solver = regress(errors[0], table, panel, within=False).solver
    return [
        Response.of_least_squares(solver, residuals, suffix)
        for residuals, suffix in zip(
            solver.refit(errors.copy()), _suffixes(scores), strict=True
        )
    ]


def fitted_indices(model: Model, sample: Sample) -> Array:
    """X times the slopes, or a learner's predictions; indices by rows, standardised."""
    if found := model.get(Predictions):
        fitted = found.values
    else:
        columns = score_columns(sample)
        slopes = _slopes(model).reshape(-1, len(columns.names))
        fitted = model.panel.sort(columns.values @ slopes.T).T
    fitted = fitted - overall.mean(fitted)[:, None]
    return ratio(fitted, np.sqrt(overall.mean(fitted**2))[:, None])


def _slopes(model: Model) -> Array:
    if (linear := model.get(Linear)) and linear.fit:
        return linear.fit.slopes
    optimum = model.get(Optimum)
    table = optimum.coefficients if optimum else model.get(Coefficients)
    if table and table.reported is not None:
        return table.values[table.reported]
    return model.require(Slopes).values


def required_columns(sample: Sample) -> Columns:
    """The numeric columns that the model reads, if there are any."""
    if sample.X is None:
        raise InfeasibleTestError("The test is built from the columns, so it needs X.")
    if not (columns := score_columns(sample)).names:
        raise InfeasibleTestError(
            "The test is built from the numeric columns of X, and there are none (or "
            "over 500). Pass an X that has some, or encode the text columns first."
        )
    return columns


def centred_series(columns: Columns, rows: Array | None, spare: int = 0) -> Array:
    """Some input rows of the columns, less their means; and room for more series."""
    count, width = len(columns.values if rows is None else rows), len(columns.names)
    series = np.empty((width + spare, count))
    for part in chunks(count, width):
        table = columns.values[part if rows is None else rows[part]]
        np.subtract(table.T, columns.means[:, None], out=series[:width, part])
    return series
