"""A model without its overall bias, which is no effect of any one group.

Least squares leaves residuals and scores that average zero. A model that was fitted
elsewhere, or that minimises another loss, does not: class weights, a quantile, a log
target or a penalty shift them all alike, and a test of shared levels would take that
shift for an effect of every group. Each fold's model has a bias of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._data.panel import Panel
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.design import INTERCEPT
from sktests._solvers.least_squares import regress
from sktests._solvers.scores import IndexScores, Scores


def with_centred_residuals(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model for tests of a shared level in the residuals, and a note."""
    if model.group_effects or not model.may_be_biased:
        return model, _intercept_notes(model)
    panel, folds = model.panel, _Folds.of(model)
    dummies = panel.expand(folds.members[1:]).T
    table = np.hstack([model.design.rows(), dummies])
    solver = regress(model.residuals, table, panel, within=False).solver
    residuals = model.residuals - panel.expand(
        folds.means(panel.total(model.residuals))
    )
    centred = replace(
        model, design=solver.design, solver=solver, level_residuals=residuals
    )
    return centred, _bias_notes(model)


def with_centred_scores(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model for tests of a shared level in the scores, and a note."""
    scores = model.scores
    if model.group_effects or scores is None or not model.may_be_biased:
        return model, _intercept_notes(model)
    if scores.estimated:  # they sum to zero, whatever the residuals do
        return model, ()
    folds = _Folds.of(model)
    if isinstance(scores, IndexScores):
        # A bias times columns that persist would still differ from group to group.
        bias = model.panel.expand(folds.means(model.panel.total(scores.residuals)))
        scores = replace(scores, residuals=scores.residuals - bias)
    centred = CentredScores(scores.panel, scores.names, scores.loadings, scores, folds)
    return replace(model, scores=centred), _bias_notes(model)


def _intercept_notes(model: Model) -> tuple[str, ...]:
    """A model without an intercept says that its errors average zero: keep to that."""
    scores = model.scores
    if scores is None or INTERCEPT in scores.names or model.level_residuals is None:
        return ()
    sums = model.panel.total(model.residuals)
    if abs(sums.sum()) <= 3 * np.linalg.norm(sums - sums.mean()):
        return ()
    return (
        "The model has no intercept, and its residuals average "
        f"{model.residuals.mean():.3g}. That overall bias alone makes the test reject: "
        "set fit_intercept=True.",
    )


def _bias_notes(model: Model) -> tuple[str, ...]:
    note = "The model's overall bias, which is no effect of a group, was removed"
    if model.level_residuals is None:
        return (f"{note}.",)
    bias, spread = model.residuals.mean(), model.residuals.std()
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
    def of(cls, model: Model) -> "_Folds":
        folds = np.zeros(model.panel.n_groups) if model.folds is None else model.folds
        return cls(model.panel, 1.0 * (np.unique(folds)[:, None] == folds))

    @cached_property
    def n_rows(self) -> Array:
        return self.members @ self.panel.sizes

    def means(self, group_sums: Array) -> Array:
        """For each group, the mean over the rows of its fold."""
        return (group_sums @ self.members.T / self.n_rows) @ self.members


@dataclass(frozen=True, eq=False)
class CentredScores(Scores):
    """Known scores less the mean of their fold."""

    known: Scores
    folds: _Folds
    signs: Array | None = None  # of each row in each draw

    @property
    def estimated(self) -> bool:
        return False

    @property
    def hessian(self) -> Array:
        raise NotImplementedError("Known scores have no Hessian.")

    def derivatives(self, rows: slice, directions: Array, weights: Array) -> Array:
        return np.zeros(directions.shape)

    @cached_property
    def _raw_sums(self) -> Array:
        if self.signs is None:
            return self.known.group_sums()
        return self.panel.total(self._raw(slice(None)))

    @cached_property
    def _means(self) -> Array:
        return self.folds.means(self._raw_sums)

    def _raw(self, rows: slice) -> Array:
        block = self.known.block(rows)
        return block if self.signs is None else block * self.signs[:, None, rows]

    def block(self, rows: slice) -> Array:
        return self._raw(rows) - self._means.take(self.panel.group[rows], axis=-1)

    def group_sums(self) -> Array:
        return self._raw_sums - self._means * self.panel.sizes

    def flipped(self, signs: Array) -> "CentredScores":
        return replace(self, known=self, signs=signs)

    def expected_products(self, squares: Array) -> Array:
        """Centring n rows gives any two a covariance of -1 / (n - 1) variances."""
        others = (self.folds.n_rows - 1) @ self.folds.members
        return -ratio(self.folds.means(squares), others)
