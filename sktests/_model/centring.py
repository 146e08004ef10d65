"""A model without its overall bias, which is no effect of any one group.

Least squares leaves residuals and scores that average zero. A model that was fitted
elsewhere, or that minimises another loss, does not: class weights, a quantile, a log
target or a penalty shift them all alike, and a test of shared levels would take that
shift for an effect of every group. Each fold's model has a bias of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Block, Panel
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Biased, Refittable, RowScores
from sktests._model.influence import SolvedInfluence
from sktests._model.protocol import Model
from sktests._solvers.design import INTERCEPT
from sktests._solvers.least_squares import regress
from sktests._solvers.scores import DenseScores, IndexScores, Scores


def with_centred_residuals(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model for tests of a shared level in the residuals, and a note."""
    if model.removed.groups or not (bias := model.get(Biased)):
        return model, _intercept_notes(model)
    panel, given, folds = model.panel, model.require_residuals(), _Folds.of(model, bias)
    table = np.hstack([model.design.rows(), panel.expand(folds.members[1:]).T])
    solver = regress(given.values, table, panel, within=False).solver
    means = folds.means(panel.total(panel.weighted(given.values)))
    values = given.values - panel.expand(means)
    centred = replace(
        model,
        residuals=replace(given, values=values),
        design=solver.design,
        influence=SolvedInfluence(solver, values),
    )
    return centred.having(Refittable(solver)), _bias_notes(model)


def with_centred_scores(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model for tests of a shared level in the scores, and a note."""
    if model.removed.groups or not (bias := model.get(Biased)):
        return model, _intercept_notes(model)
    panel, scores = model.panel, model.require(RowScores).scores
    if scores.estimated:  # they sum to zero, whatever the residuals do
        return model, ()
    folds = _Folds.of(model, bias)
    if isinstance(scores, IndexScores):
        # A bias times columns that persist would still differ from group to group.
        means = panel.expand(folds.means(panel.total(scores.residuals)))
        scores = replace(scores, residuals=scores.residuals - panel.weighted(means))
    return model.having(RowScores(CentredScores.of(scores, folds))), _bias_notes(model)


def _intercept_notes(model: Model) -> tuple[str, ...]:
    """A model without an intercept says that its errors average zero: keep to that."""
    panel, own = model.panel, model.get(RowScores)
    if own is None or INTERCEPT in own.scores.names or model.residuals is None:
        return ()
    sums = panel.total(panel.weighted(model.levels()))
    if abs(overall.sum(sums)) <= 3 * overall.norm(sums - overall.mean(sums)):
        return ()
    return (
        "The model has no intercept, and its residuals average "
        f"{panel.mean(model.levels()):.3g}. That overall bias alone makes the test "
        "reject: set fit_intercept=True.",
    )


def _bias_notes(model: Model) -> tuple[str, ...]:
    note = "The model's overall bias, which is no effect of a group, was removed"
    if model.residuals is None:
        return (f"{note}.",)
    bias, spread = model.panel.mean(model.levels()), overall.std(model.levels())
    if abs(bias) <= 1e-10 * spread:
        return ()
    return (
        f"{note}: y is on average {abs(bias):.3g} {'above' if bias > 0 else 'below'} "
        f"the prediction, beside errors with a spread of {spread:.3g}.",
    )


@dataclass(frozen=True, eq=False)
class _Folds:
    """The sets of groups that one fitted model judged."""

    panel: Panel
    members: Array  # folds by groups, zero or one

    @classmethod
    def of(cls, model: Model, bias: Biased) -> "_Folds":
        folds = np.zeros(model.panel.n_groups) if bias.folds is None else bias.folds
        return cls(model.panel, 1.0 * (np.unique(folds)[:, None] == folds))

    def means(self, group_sums: Array) -> Array:
        """For each group, the weighted mean over the rows of its fold."""
        masses = overall.add(self.members @ self.panel.masses)
        return (overall.add(group_sums @ self.members.T) / masses) @ self.members


@dataclass(frozen=True, eq=False)
class CentredScores(Scores):
    """Known scores less the mean of their fold."""

    known: Scores
    means: Array  # for each group
    folds: _Folds

    @classmethod
    def of(cls, known: Scores, folds: _Folds) -> "CentredScores":
        means = folds.means(known.group_sums())
        return cls(known.panel, known.names, known.loadings, known, means, folds)

    @property
    def estimated(self) -> bool:
        return False

    @property
    def hessian(self) -> Array:
        return np.zeros((self.width, self.width))

    def derivatives(self, rows: slice, directions: Array, weights: Array) -> Array:
        return np.zeros(directions.shape)

    def group_hessians(self, direction: Array) -> Array:
        return np.zeros((self.width, self.panel.n_groups))

    def block(self, rows: slice) -> Array:
        means, weights = self.means.take(self.panel.group[rows], -1), self.panel.weights
        return self.known.block(rows) - (
            means if weights is None else means * weights[rows]
        )

    def group_sums(self) -> Array:
        return self.known.group_sums() - self.means * self.panel.masses

    def on(self, block: Block) -> "CentredScores":
        known, means = self.known.on(block), self.means[..., block.groups]
        return replace(self, panel=block.panel, known=known, means=means)

    def flipped(self, signs: Array) -> "CentredScores":
        values = self.block(slice(None)) * signs[:, None, :]
        drawn = DenseScores(self.panel, self.names, self.loadings, values, None)
        return CentredScores.of(drawn, self.folds)

    def expected_products(self, squares: Array) -> Array:
        """Centring n rows gives any two a covariance of -1 / (n - 1) variances.

        ``squares`` are the groups' summed squares; the result is a pair's, by group.
        """
        members = self.folds.members
        n_rows = members @ self.panel.sizes
        return -ratio(squares @ members.T, n_rows * (n_rows - 1)) @ members
