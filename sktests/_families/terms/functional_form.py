"""Tests of omitted curvature: squares and products, and Ramsey's RESET."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError, check_choice
from sktests._estimators.static.effects import FixedEffects
from sktests._families.base import SpecTest, TimeUse
from sktests._families.terms.responses import (
    fitted_indices,
    required_columns,
    responses,
)
from sktests._families.terms.scores import SeriesTerms, Terms, score_test, wald_test
from sktests._families.terms.shares import share_on_demand
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, chunks, ratio
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model
from sktests._solvers.design import pooled_regressors

_FEWEST_TERMS, _MOST_TERMS = 3, 55  # the latter are all those of ten columns
_CLUSTERS_A_TERM = 5


class FunctionalFormTest(SpecTest):
    r"""Test whether squares or products would improve the model.

    The null is that the model has the right shape in the columns that it has. The test
    allows heteroskedasticity and any correlation within clusters, and needs many of
    those. ``details["terms"]`` lists the terms, with the one most at fault first.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
        A static linear model, an M-estimator such as a logit, or any learner.
    terms : {"columns", "fitted"}
        ``"columns"`` is a score test of the columns' squares and products: at most one
        term for five clusters, and 55 in all, with the columns that matter most in the
        fit first. ``"fitted"`` is RESET, with the square and cube of X times the
        slopes; after least squares its statistic is Wald's.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    Let :math:`e_{it}` be the residual of group i in period t, and :math:`z_{it}` the
    added terms, less their projection on the model's columns and effects. Summing by
    cluster c,

    .. math::

        Q = \Big(\sum_c s_c\Big)' \Big(\sum_c s_c s_c'\Big)^{-1} \Big(\sum_c s_c\Big),
        \qquad
        s_c = \sum_{(i, t) \in c} z_{it} e_{it}

    is chi-square. See :doc:`/background/shape`.

    References
    ----------
    Ramsey, J. B. (1969). Tests for specification errors in classical linear
    least-squares regression analysis. Journal of the Royal Statistical Society B 31,
    350-371. :doi:`10.1111/j.2517-6161.1969.tb00796.x`

    Examples
    --------
    >>> from sktests import FunctionalFormTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> result = FunctionalFormTest().fit(wages.data, wages.target, wages.groups).test()
    >>> result.reject(), result.details["terms"].index[0]
    (True, 'expersq^2')
    """

    _name = "Functional form test"
    _null = "No squares or products of the columns are missing from the model."
    _fault = "functional_form"
    _default_estimator = FixedEffects
    _time = TimeUse.NONE
    _takes_forward_folds = True

    def __init__(self, estimator: Any = None, *, terms: str = "columns") -> None:
        self.estimator = estimator
        self.terms = terms

    def _check_options(self) -> None:
        check_choice("terms", self.terms, ["columns", "fitted"])

    def _title(self) -> str:
        return self._name + " (RESET)" * (self.terms == "fitted")

    def _null_hypothesis(self) -> str:
        reset = "No powers of the fitted values are missing from the model."
        return reset if self.terms == "fitted" else self._null

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        found, linear = responses(model, sample), model.get(Linear)
        columns, fitted = required_columns(sample), fitted_indices(model, sample)
        if self.terms == "fitted":
            names = [
                f"fitted{each.suffix}^{power}" for power in (2, 3) for each in found
            ]
            powers = SeriesTerms(
                names, np.vstack([fitted * fitted, fitted * fitted * fitted])
            )
            if linear and linear.fit:
                outcome = wald_test(found[0], powers, "Add groups.")
            else:
                outcome = score_test(found, powers, "Add groups.")[1]
            share = share_on_demand(model, found, powers, "powers of the fit")
            return replace(outcome, measure=share)
        n_clusters = model.panel.count_clusters(
            model.panel.sizes > model.removed.groups
        )
        room = n_clusters // (_CLUSTERS_A_TERM * len(found))
        room = int(np.clip(room, _FEWEST_TERMS, _MOST_TERMS))
        products, n_possible = _Products.choose(columns, model.panel, fitted, room)
        outcome = score_test(found, products, "Use terms='fitted'.")[1]
        if n_possible <= room and _is_ill_conditioned(columns):
            # The same span, from columns whose products do not vanish in rounding.
            basis = pooled_regressors(columns, model.panel, intercept=True).values[
                :, 1:
            ]
            pairs = np.array(np.triu_indices(basis.shape[1]))
            products = _Products([""] * pairs.shape[1], pairs, basis.T.copy())
            steady = score_test(found, products, "Use terms='fitted'.")[1]
            outcome = replace(steady, details=outcome.details)
        share = share_on_demand(model, found, products, "squares and products")
        outcome = replace(outcome, measure=share)
        if n_possible <= room:
            return outcome
        return outcome.noted(
            f"Of {n_possible:,} squares and products, the {room - 1} of the columns "
            "that matter most were tested, and the square of the fit for the rest."
        )


@dataclass(frozen=True, eq=False)
class _Products(Terms):
    """Products of two centred columns. The fit counts as one more column."""

    names: list[str]
    pairs: Array
    series: Array

    @classmethod
    def choose(
        cls, columns: Columns, panel: Panel, fitted: Array, room: int
    ) -> tuple["_Products", int]:
        """The terms that there is room for, and how many there could be."""
        candidates, width = _candidates(columns), len(columns.names)
        if not candidates:
            raise InfeasibleTestError(
                "X has one column that varies, with two values at most, and any shape "
                "fits those. There is nothing to test."
            )
        pairs = candidates
        if len(candidates) > room:
            weight = _importance(columns, panel, fitted)
            pairs = sorted(
                candidates, key=lambda p: (p[0] != p[1], -weight[p[0]] * weight[p[1]])
            )
            pairs = [*sorted(pairs[: room - 1]), (width, width)]
        labels = [*columns.names, "fitted"]
        names = [product_name(labels[a], labels[b]) for a, b in pairs]
        used, places = np.unique(pairs, return_inverse=True)
        series, own = np.empty((len(used), panel.n_obs)), used[used < width]
        series[len(own) :] = fitted[0]
        for rows in chunks(panel.n_obs, width):
            table = columns.values[rows if panel.order is None else panel.order[rows]]
            series[: len(own), rows] = (table - columns.means).T[own]
        return cls(names, places.reshape(-1, 2).T, series), len(candidates)

    def values(self, rows: slice, which: slice = slice(None)) -> Array:
        (first, second), series = self.pairs[:, which], self.series[:, rows]
        products = np.empty((len(first), series.shape[1]))
        for product, a, b in zip(products, first, second, strict=True):
            np.multiply(series[a], series[b], out=product)
        return products


def product_name(first: str, second: str) -> str:
    a, b = (f"({name})" if set(name) & set("^* ") else name for name in (first, second))
    return f"{a}^2" if a == b else f"{a}*{b}"


def _candidates(columns: Columns) -> list[tuple[int, int]]:
    """A constant has no products, and a column of two values no square."""
    counts = [_n_values(column) for column in columns.values.T]
    varying = [j for j, count in enumerate(counts) if count > 1]
    return [(j, j) for j in varying if counts[j] > 2] + list(combinations(varying, 2))


def _is_ill_conditioned(columns: Columns) -> bool:
    """Whether some columns are nearly collinear, as a year and its square are."""
    values, means = columns.values, columns.means
    gram = sum(
        (centred := values[rows] - means).T @ centred for rows in chunks(*values.shape)
    )
    gram = overall.add(gram)
    unit = ratio(1.0, np.sqrt(np.diag(gram)))
    spectrum = np.linalg.eigvalsh(gram * np.outer(unit, unit))
    return bool(((spectrum > 1e-14) & (spectrum < 1e-4)).any())


def _n_values(column: Array) -> int:
    """Up to three. The head settles most columns."""
    if overall.any(len(np.unique(column[:100])) > 2):
        return 3
    low, high = overall.min(column), overall.max(column)
    return 1 + int(low < high) + int(overall.any((low < column) & (column < high)))


def _importance(columns: Columns, panel: Panel, fitted: Array) -> Array:
    """Each column's largest correlation with a fitted index."""
    indices, width = panel.unsort(fitted.T), len(columns.names)
    products, squares = np.zeros((len(fitted), width)), np.zeros(width)
    for rows in chunks(panel.n_obs, width):
        table = columns.values[rows] - columns.means
        products += indices[rows].T @ table
        squares += np.einsum("nk,nk->k", table, table)
    products, squares = overall.add((products, squares))
    return ratio(np.abs(products).max(axis=0), np.sqrt(squares))
