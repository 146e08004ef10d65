"""A held-out model without its overall bias, which all groups share.

A model fitted to these rows has residuals and scores that average zero. One that was
not, or that minimises another loss, has not: class weights, a quantile, a log target
or a penalty shift them all alike, and tests of a shared level would take that shift for
an effect of every group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktests._linalg import Array, chunks
from sktests._models.least_squares import regress
from sktests._models.model import Model
from sktests._models.scores import IndexScores, Scores


def without_bias(model: Model) -> Model:
    """Centre a held-out model's residuals and scores; leave others as they are."""
    if not model.held_out or model.group_effects:
        return model
    if model.scores is not None:
        model = replace(model, scores=CentredScores.of(model.scores))
    if model.level_residuals is None:
        return model.noted(
            "The model's overall bias, which is no effect of a group, was removed."
        )
    residuals, panel = model.residuals, model.panel
    fit = regress(residuals, np.empty((panel.n_obs, 0)), panel, within=False)
    note = (
        f"The model's overall bias was removed, as no effect of a group or period: y "
        f"is on average {abs(fit.level):.3g} {'above' if fit.level > 0 else 'below'} "
        f"the prediction, beside errors with a spread of {residuals.std():.3g}."
    )
    return replace(
        model.noted(note),
        design=fit.solver.design,
        solver=fit.solver,
        level_residuals=fit.residuals,
    )


@dataclass(frozen=True, eq=False)
class CentredScores(Scores):
    """Known scores less their mean: the scores of estimating that mean."""

    known: Scores
    mean: Array
    signs: Array | None = None  # of each row in each draw

    @classmethod
    def of(cls, scores: Scores) -> "CentredScores":
        if isinstance(scores, IndexScores):
            # A bias times columns that persist would still differ from group to group.
            bias = scores.residuals.mean(axis=-1, keepdims=True)
            scores = replace(scores, residuals=scores.residuals - bias)
        mean = scores.group_sums().sum(axis=-1) / scores.panel.n_obs
        return cls(scores.panel, scores.names, scores.loadings, scores, mean)

    @property
    def estimated(self) -> bool:
        return True

    @property
    def hessian(self) -> Array:
        return self.panel.n_obs * np.eye(self.width)

    @property
    def units(self) -> Array:
        return self.known.units

    def block(self, rows: slice) -> Array:
        centred = self.known.block(rows) - self.mean[:, None]
        if self.signs is None:
            return centred
        return centred * self.signs[:, None, rows] - self._mean_of_draws[..., None]

    @cached_property
    def _mean_of_draws(self) -> Array:
        assert self.signs is not None
        plain, total = replace(self, signs=None), np.zeros(1)
        for rows in chunks(self.panel.n_obs, self.width):
            total = total + self.signs[:, rows] @ plain.block(rows).T
        return total / self.panel.n_obs

    def group_sums(self) -> Array:
        if self.signs is None:
            return self.known.group_sums() - np.outer(self.mean, self.panel.sizes)
        return self.panel.total(self.block(slice(None)))

    def derivatives(self, rows: slice, directions: Array, weights: Array) -> Array:
        return -directions * weights.sum(axis=-1, keepdims=True)

    def flipped(self, signs: Array) -> "CentredScores":
        return replace(self, signs=signs)
