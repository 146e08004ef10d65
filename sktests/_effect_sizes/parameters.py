"""How much of the errors is due to parameters that differ by group.

If they have the covariance S, two rows of a group have E[e_s e_t] = x_s' S x_t. So S is
estimated by least squares over the pairs of rows, in closed form. With group effects
the pairs' products are centred first, so that each row's sum to zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._effect_sizes.influence import group_weights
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
    if not within and not (is_shared := _on_several_rows(panel, x)).all():
        x, names = x[is_shared], np.array(names)[is_shared].tolist()
    scale = overall.mean(np.square(x))
    errors = errors - overall.mean(errors)[:, None]
    x, errors = (panel.demean(s) if within else s for s in (x, errors))
    gram = overall.add(x @ x.T) / panel.census.n_obs
    root = whitener(gram, scale * 1e-6 + np.diag(gram))
    if not len(root) or panel.census.longest < (4 if within else 2):
        return None
    x, weights = x.T @ root.T, group_weights(panel)
    runs = [
        _Run(b.panel, x[b.rows], errors[:, b.rows], weights[b.groups], within)
        for b in panel.cut(2**12)
    ]
    gram, products, squares = (
        overall.sum(each, axis=0) for each in zip(*map(_Run.sums, runs), strict=True)
    )
    inverse, shape = generalised_inverse(gram), (len(root), len(root))
    if np.linalg.norm(gram @ inverse @ squares - squares) > 1e-4 * np.linalg.norm(
        squares
    ):
        return None  # the pairs of rows do not identify the share
    covariance, lever = ((inverse @ v).reshape(shape) for v in (products, squares))
    total = weights * panel.total(np.square(errors).sum(axis=0)) * (panel.sizes > 1)
    share = float(covariance.ravel() @ squares / overall.sum(total))
    influence = np.concatenate([run.influence(covariance, lever) for run in runs])
    influence = panel.cluster_sums(influence - share * total) / overall.sum(total)
    spreads = np.sqrt(np.maximum(np.diag(root.T @ covariance @ root), 0.0))
    details = pd.DataFrame({"spread between groups": spreads}, names)[root.any(axis=0)]
    return Measurement(NAME, share, Studentised.of(influence), details=details)


def _on_several_rows(panel: Panel, x: Array) -> Array:
    """A column that a group has in one row, as a period's dummy, varies like noise."""
    sizes = np.abs(x)
    is_there = sizes > 1e-9 * overall.max(sizes, axis=1)[:, None]
    return overall.any(panel.total(is_there.astype(float)) > 1, axis=1)


@dataclass(frozen=True, eq=False)
class _Run:
    """Some groups. Sums hold each distinct entry of a matrix of the columns once."""

    panel: Panel
    x: Array
    errors: Array
    weights: Array
    within: bool

    @property
    def _outer(self) -> Array:
        """Entries by rows."""
        x = np.ascontiguousarray(self.x.T)
        return np.concatenate([row * x[j:] for j, row in enumerate(x)])

    @cached_property
    def _entry(self) -> Array:
        """Where each entry of a flattened matrix is among the distinct ones."""
        places = np.zeros((self.x.shape[1],) * 2, dtype=int)
        upper = np.triu_indices(len(places))
        places[upper] = places.T[upper] = np.arange(len(upper[0]))
        return places.ravel()

    @property
    def _scores(self) -> Array:
        """Each group's sum of x times each series of errors."""
        return np.array([self.panel.group_sums(self.x, each) for each in self.errors])

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """Each group's weight; and those of its rows' own products and their sums."""
        n, size = self.panel.sizes, self.panel.total(np.square(self.x).mean(axis=1))
        # Groups with large columns have noisy products.
        weights = ratio(self.weights, (n - 1) * (1 + size / n) ** 2)
        if not self.within:
            return weights, np.ones(len(n)), np.zeros(len(n))
        return weights * (n > 3), ratio(n, n - 2), ratio(1.0, (n - 1) * (n - 2))

    def _row_factors(self) -> Array:
        """The sum over pairs is the scores' square, plus these times each x x'."""
        (_, own, of_sums), panel = self._factors, self.panel
        squares = np.square(self.errors).sum(axis=0)
        return panel.expand(of_sums * panel.total(squares)) - squares * panel.expand(
            own
        )

    def sums(self) -> tuple[Array, Array, Array]:
        """The two sides of the normal equations, and the columns' weighted X'X."""
        (weights, own, of_sums), outer, panel = self._factors, self._outer, self.panel
        grams = panel.total(outer)
        k = self.x.shape[1]
        both = np.ix_(self._entry, self._entry)
        gram = ((grams * weights) @ grams.T)[both].reshape((k,) * 4).swapaxes(1, 2)
        gram = (gram + gram.swapaxes(0, 1)).reshape(k * k, -1) / 2
        products = (outer @ (panel.expand(weights) * self._row_factors()))[self._entry]
        products += np.ravel(sum((each.T * weights) @ each for each in self._scores))
        outer *= panel.expand(np.sqrt(weights * own))
        gram += ((grams * (weights * of_sums)) @ grams.T - outer @ outer.T)[both]
        return gram, products, (grams @ (self.weights * (panel.sizes > 1)))[self._entry]

    def influence(self, covariance: Array, lever: Array) -> Array:
        """Each group's, on the variance that ``covariance`` explains."""
        (weights, own, of_sums), x, panel = self._factors, self.x, self.panel
        spread, pull = (np.einsum("nk,nk->n", x @ m, x) for m in (covariance, lever))
        grams = (
            panel.total(self._outer).T.take(self._entry, axis=1).reshape(-1, len(lever))
        )
        shape, explained = (-1, *lever.shape), panel.total(spread)
        left, right = ((grams @ m).reshape(shape) for m in (lever, covariance))
        fitted = np.einsum("gab,gba->g", left, right) - own * panel.total(pull * spread)
        fitted += of_sums * explained * panel.total(pull)
        observed = panel.total(pull * self._row_factors())
        observed += np.einsum("cgk,cgk->g", (scores := self._scores) @ lever, scores)
        return (
            weights * (observed - fitted) + self.weights * (panel.sizes > 1) * explained
        )
