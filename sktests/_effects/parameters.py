"""How much of the errors is due to parameters that differ by group.

If they have the covariance S, two rows of a group have E[e_s e_t] = x_s' S x_t. So S is
estimated by least squares over the pairs of rows, in closed form. With group effects
the pairs' products are centred first, so that each row's sum to zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sktests._data.panel import Panel
from sktests._effects.influence import group_weights
from sktests._inference.effect import Measurement, Studentised
from sktests._linalg import Array, generalised_inverse, ratio, whitener
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model

MOST_COLUMNS = 16
NAME = "share of the error variance due to parameters that differ by group"


def varying_coefficients(model: Model, within: bool) -> Measurement | None:
    """For a linear model's slopes, and its intercept unless ``within``."""
    regressors = model.require(Linear).regressors
    loadings = regressors.loadings[:, regressors.kept]
    names = np.array(regressors.names)[regressors.kept].tolist()
    return varying_parameters(
        model.panel, model.levels()[None], regressors.values, loadings, names, within
    )


def varying_parameters(
    panel: Panel,
    errors: Array,
    table: Array,
    loadings: Array,
    names: list[str],
    within: bool,
) -> Measurement | None:
    """For one series of errors or more, and the columns ``table @ loadings``."""
    if len(names) > MOST_COLUMNS:
        return None
    x = (table @ loadings).T
    scale = np.square(x).mean(axis=1)
    errors = errors - errors.mean(axis=1, keepdims=True)
    x, errors = (panel.demean(s) if within else s for s in (x, errors))
    root = whitener(x @ x.T / panel.n_obs, scale * 1e-6 + np.square(x).mean(axis=1))
    if not len(root) or panel.sizes.max() < (4 if within else 2):
        return None
    x, weights = (root @ x).T, group_weights(panel)
    runs = [
        _Run(b.panel, x[b.rows], errors[:, b.rows], weights[b.groups], within)
        for b in panel.cut(2**13)
    ]
    gram, products, squares = (
        np.sum(each, axis=0) for each in zip(*map(_Run.sums, runs), strict=True)
    )
    inverse, shape = generalised_inverse(gram), (len(root), len(root))
    covariance, lever = ((inverse @ v).reshape(shape) for v in (products, squares))
    total = weights * panel.total(np.square(errors).sum(axis=0)) * (panel.sizes > 1)
    share = float(covariance.ravel() @ squares / total.sum())
    influence = np.concatenate([run.influence(covariance, lever) for run in runs])
    influence = panel.cluster_sums(influence - share * total) / total.sum()
    spreads = np.sqrt(np.maximum(np.diag(root.T @ covariance @ root), 0.0))
    details = pd.DataFrame({"spread between groups": spreads}, names)[root.any(axis=0)]
    return Measurement(NAME, share, Studentised.of(influence), details=details)


@dataclass(frozen=True, eq=False)
class _Run:
    """Some groups. Matrices of the columns are flattened."""

    panel: Panel
    x: Array
    errors: Array
    weights: Array
    within: bool

    @property
    def _outer(self) -> Array:
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """Each group's weight; and those of its rows' own products and their sums."""
        n, size = self.panel.sizes, self.panel.total(np.square(self.x).mean(axis=1))
        # Groups with large columns have noisy products.
        weights = ratio(self.weights, (n - 1) * (1 + size / n) ** 2)
        if not self.within:
            return weights, np.ones(len(n)), np.zeros(len(n))
        return weights * (n > 3), ratio(n, n - 2), ratio(1.0, (n - 1) * (n - 2))

    def _products(self, outer: Array, grams: Array) -> Array:
        """Each group's sum over its pairs of x_s x_t' e_s e_t."""
        (_, own, of_sums), panel = self._factors, self.panel
        squares = np.square(self.errors).sum(axis=0)
        sums = np.array([panel.group_sums(self.x, series) for series in self.errors])
        products = np.einsum("cga,cgb->gab", sums, sums).reshape(len(grams), -1)
        products -= panel.group_sums(outer, squares * panel.expand(own))
        return products + (of_sums * panel.total(squares))[:, None] * grams

    def sums(self) -> tuple[Array, Array, Array]:
        """The two sides of the normal equations, and the columns' weighted X'X."""
        (weights, own, of_sums), outer = self._factors, self._outer
        grams, k = self.panel.group_sums(outer), self.x.shape[1]
        gram = ((grams.T * weights) @ grams).reshape((k,) * 4).swapaxes(1, 2)
        gram = (gram + gram.swapaxes(0, 1)).reshape(k * k, -1) / 2
        gram += (grams.T * (weights * of_sums)) @ grams
        gram -= (outer.T * self.panel.expand(weights * own)) @ outer
        counted = self.weights * (self.panel.sizes > 1)
        return gram, weights @ self._products(outer, grams), counted @ grams

    def influence(self, covariance: Array, lever: Array) -> Array:
        """Each group's, on the variance that ``covariance`` explains."""
        (weights, own, of_sums), outer = self._factors, self._outer
        grams, panel = self.panel.group_sums(outer), self.panel
        square = grams.reshape(-1, *lever.shape)
        explained = grams @ covariance.ravel()
        fitted = np.einsum("gab,gba->g", square @ lever, square @ covariance)
        fitted -= own * panel.total(
            (outer @ lever.ravel()) * (outer @ covariance.ravel())
        )
        fitted += of_sums * explained * (grams @ lever.ravel())
        misfit = self._products(outer, grams) @ lever.ravel() - fitted
        return weights * misfit + self.weights * (panel.sizes > 1) * explained
