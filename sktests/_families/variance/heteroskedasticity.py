"""The test of one variance for all errors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._effect_sizes.correlations import classical_errors
from sktests._errors import InfeasibleTestError, check_choice, check_flags, label_text
from sktests._estimators.static.effects import FixedEffects
from sktests._families.base import SpecTest, TimeUse, taking_part
from sktests._families.terms.responses import (
    centred_series,
    fitted_indices,
    required_columns,
)
from sktests._families.terms.scores import SeriesTerms, TableTerms, Terms, score_test
from sktests._families.variance.between_groups import between_groups_test
from sktests._families.variance.classical import breusch_pagan, modified_wald
from sktests._families.variance.squares import Squares, SwappedSquares
from sktests._inference.doubts import doubt
from sktests._inference.effect import Measurement, OnDemand
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Linear, RowScores
from sktests._model.protocol import Model

_NULLS = {
    "features": "does not move with the columns of X",
    "fitted": "does not move with the fitted values",
    "groups": "is the same in all groups",
    "periods": "is the same in all periods",
}
_FEWEST_SPANS, _MOST_SPANS = 3, 30


class HeteroskedasticityTest(SpecTest):
    r"""Test whether the errors have one variance.

    The default compares the squared residuals with the columns, clustered. It allows
    any distribution and any correlation within groups, and corrects for what a within
    fit takes from groups of different sizes. Pass ``time`` if the errors persist. With
    weights, the null is about the errors times the root of their weights.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
        Any static model of a number.
    by : {"features", "fitted", "groups", "periods"}
        What the variance might move with. The first two look for a trend in the
        squares. ``"groups"`` needs groups of four rows, and allows AR(1) errors.
    robust : bool, default=True
        False gives Breusch and Pagan's statistic, with Koenker's in
        ``details["forms"]``; by groups it gives the modified Wald statistic. Their laws
        need normal, independent errors.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`e_{it}` the residual of group i in period t, :math:`h_{it}` its expected
    square under one variance, and :math:`z_{it}` the centred columns, cluster c gives

    .. math::

        s_c = \sum_{(i, t) \in c} z_{it} (e_{it}^2 - h_{it}).

    The statistic :math:`(\sum s_c)' (\sum s_c s_c')^{-1} (\sum s_c)` is chi-square.
    :doc:`/background/variance` has the test by groups.

    References
    ----------
    Breusch, T. S. and Pagan, A. R. (1979). A simple test for heteroscedasticity and
    random coefficient variation. Econometrica 47, 1287-1294. :doi:`10.2307/1911963`

    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. Journal of
    Econometrics 17, 107-112. :doi:`10.1016/0304-4076(81)90062-2`

    Baum, C. F. (2001). Residual diagnostics for cross-section time series regression
    models. Stata Journal 1, 101-104.

    Examples
    --------
    >>> from sktests import HeteroskedasticityTest, PooledLeastSquares
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = HeteroskedasticityTest(PooledLeastSquares(), robust=False)
    >>> round(test.fit(firms.data, firms.target, firms.groups).test().statistic, 2)
    188.22
    """

    _name = "Heteroskedasticity test"
    _fault = "heteroskedasticity"
    _default_estimator = FixedEffects

    def __init__(
        self, estimator: Any = None, *, by: str = "features", robust: bool = True
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.robust = robust

    @property
    def _time(self) -> TimeUse:  # type: ignore[override]
        return TimeUse.MATCHING if self.by == "periods" else TimeUse.NONE

    @property
    def _takes_forward_folds(self) -> bool:  # type: ignore[override]
        return self.by in ("features", "fitted")

    def _check_options(self) -> None:
        check_choice("by", self.by, _NULLS)
        check_flags(robust=self.robust)

    def _title(self) -> str:
        form = "modified Wald" if self.by == "groups" else "Breusch-Pagan"
        return self._name if self.robust else f"{self._name} ({form})"

    def _null_hypothesis(self) -> str:
        return f"The variance of the errors {_NULLS[self.by]}."

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        notes = _check_model(model, sample)
        if self.by == "groups":
            outcome = between_groups_test(model).noted(*notes)
            return outcome if self.robust else modified_wald(model, outcome)
        panel, terms = model.panel, self._terms(model, sample)
        squares = Squares.of(model)
        form, outcome = score_test([squares.response], terms, "Use by='fitted'.")
        takes_part = panel.sizes > model.removed.groups
        swapped = SwappedSquares(
            panel, squares.values, squares.expected, terms, squares.sets
        )
        outcome = replace(
            outcome.noted(*notes),
            **taking_part(panel, takes_part),
            schemes={"groups": Scheme(swapped)},
            measure=OnDemand(partial(_spread, swapped, classical_errors(model))),
            doubts=outcome.doubts
            + doubt("squares are skewed", slight=form.worth < 500),
        )
        if self.robust:
            return outcome
        return breusch_pagan(model, None if self.by == "periods" else terms, outcome)

    def _terms(self, model: Model, sample: Sample) -> Terms:
        panel = model.panel
        if self.by == "periods":
            return _Spans.of(panel)
        columns = required_columns(sample)
        if self.by == "fitted":
            return SeriesTerms(["fitted"], fitted_indices(model, sample))
        return TableTerms(columns.names, panel.sort(columns.values) - columns.means)


class BroadHeteroskedasticityTest(HeteroskedasticityTest):
    """One test for a diagnosis: it also sees a U shape, and a trend over time."""

    def _null_hypothesis(self) -> str:
        return "The variance of the errors does not move with the columns or with time."

    def _terms(self, model: Model, sample: Sample) -> Terms:
        panel, columns = model.panel, required_columns(sample)
        series, width = centred_series(columns, panel.order, 2), len(columns.names)
        own = series[:width]
        scales = ratio(panel.census.n_obs, overall.norm(own) ** 2)
        series[-2] = np.sqrt(np.einsum("kn,kn,k->n", own, own, scales))
        has_time = panel.timed and not panel.calendar.disorder
        series[-1] = (panel.period - overall.mean(panel.period)) * has_time
        names = ["distance from the mean", "time"]
        if width <= max(panel.census.n_clusters // 10, 2):
            return SeriesTerms(columns.names + names, series)
        fitted = fitted_indices(model, sample)[:1]
        return SeriesTerms(["fitted", *names], np.vstack([fitted, series[-2:]]))


def _spread(swapped: SwappedSquares, consequence: str) -> Measurement:
    return replace(swapped.spread(), consequence=consequence)


def _check_model(model: Model, sample: Sample) -> tuple[str, ...]:
    """Refuse a model whose variance means nothing here, and say what is assumed."""
    if not (model.get(Linear) or model.get(RowScores)):
        raise InfeasibleTestError(
            "The test needs exogenous regressors, which an instrumented or dynamic "
            "model does not have. Its standard errors allow heteroskedasticity anyway."
        )
    is_number = sample.y.dtype.kind in "biuf" and model.residuals is not None
    if not (
        model.get(Linear) or (is_number and len(overall.distinct(sample.y, 3)) > 2)
    ):
        raise InfeasibleTestError(
            "The variance of a class label follows from its probability, so there is "
            "nothing to test. Use FunctionalFormTest for a classifier."
        )
    note = "The test is of the errors times the root of their weights."
    return (note,) * (model.panel.weights is not None)


@dataclass(frozen=True, eq=False)
class _Spans(Terms):
    """An indicator of each period or, if they are many, of each run of periods."""

    names: list[str]
    span: Array

    @classmethod
    def of(cls, panel: Panel) -> "_Spans":
        if panel.n_periods < 2:
            raise InfeasibleTestError("All rows are of one period. Check time.")
        room = int(np.clip(panel.census.n_clusters // 4, _FEWEST_SPANS, _MOST_SPANS))
        span = np.arange(panel.n_periods)
        if panel.n_periods > room:
            before = np.cumsum(panel.period_sizes) - panel.period_sizes
            span = np.unique(before * room // panel.census.n_obs, return_inverse=True)[
                1
            ]
        firsts = np.flatnonzero(np.diff(span, prepend=-1))
        lasts = np.append(firsts[1:], panel.n_periods) - 1
        names = [
            " to ".join(label_text(panel.period_labels[t]) for t in sorted({a, b}))
            for a, b in zip(firsts, lasts, strict=True)
        ]
        return cls(names, span[panel.period])

    def values(self, rows: slice, which: slice = slice(None)) -> Array:
        return 1.0 * (self.span[rows] == np.arange(len(self.names))[which, None])
