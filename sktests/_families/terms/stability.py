"""The test of a break in the coefficients, at a known date or at any."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sktests import _overall as overall
from sktests._adapters.learners import score_columns
from sktests._data.sample import Sample
from sktests._errors import label_text
from sktests._estimators.static.effects import FixedEffects
from sktests._families.assumptions import few_clusters, too_few_signs
from sktests._families.base import SpecTest, TimeUse
from sktests._families.moments import cluster_signs
from sktests._families.terms.break_dates import candidate_periods, period_of
from sktests._families.terms.responses import Response, fitted_indices, responses
from sktests._families.terms.scores import (
    Terms,
    TermSums,
    participants,
    randomiser_of,
    score_form,
    term_table,
    with_refits,
)
from sktests._families.terms.shares import share_on_demand
from sktests._inference.draws import Randomiser
from sktests._inference.laws import Law, chi_square
from sktests._inference.matched import matched_law
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, inverse_root, ratio
from sktests._model.protocol import Model
from sktests._solvers.design import INTERCEPT

_FEWEST_SHIFTS, _MOST_SHIFTS = 4, 25
_NORMAL_DRAWS = 10_000


class StabilityTest(SpecTest):
    r"""Test whether the coefficients change at some period.

    It is a score test of a shift in the intercept and in every slope, which allows
    heteroskedasticity and serial correlation and needs many groups. Without period
    effects in the model, shocks that all groups share count as shifts of the intercept.
    After a frozen or cross-fitted learner it asks whether the errors drift, in their
    level or along the columns.

    ``details["path"]`` is the statistic for a break at each date, beside the test's
    asymptotic 5% critical value, and ``result.plot(detail="path")`` draws it.
    ``details["terms"]`` tests each coefficient's shift at the given or likeliest date.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    break_at : period, optional
        The first period after the break, as in ``time``. By default the date is
        unknown, and the statistic is the largest over the dates that have at least 15%
        of the rows on either side.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    Let :math:`e_{it}` be the residual of group i in period t, and :math:`z_{it}` a
    constant and the columns from the break on, less their projection on the model's
    columns and effects. Summing by cluster c,

    .. math::

        Q = \Big(\sum_c s_c\Big)' \Big(\sum_c s_c s_c'\Big)^{-1} \Big(\sum_c s_c\Big),
        \qquad
        s_c = \sum_{(i, t) \in c} z_{it} e_{it}

    is chi-square at a known date. See :doc:`/background/shape`.

    References
    ----------
    Andrews, D. W. K. (1993). Tests for parameter instability and structural change with
    unknown change point. Econometrica 61, 821-856. :doi:`10.2307/2951764`

    Hansen, B. E. (1996). Inference when a nuisance parameter is not identified under
    the null hypothesis. Econometrica 64, 413-430. :doi:`10.2307/2171789`

    Examples
    --------
    >>> from sktests import FixedEffects, StabilityTest
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame[["lwage", "married", "union", "nr", "year"]]
    >>> test = StabilityTest(FixedEffects(time_effects=True), break_at=1984)
    >>> test.fit(men, "lwage", "nr", "year").test().df
    2
    """

    _name = "Stability test"
    _null = "The coefficients are the same in all periods."
    _fault = "instability"
    _default_estimator = FixedEffects
    _time = TimeUse.DATES
    _takes_forward_folds = True

    def __init__(self, estimator: Any = None, *, break_at: Any = None) -> None:
        self.estimator = estimator
        self.break_at = break_at

    def _check_options(self) -> None:
        if not pd.api.types.is_scalar(self.break_at):
            raise ValueError(
                f"break_at={self.break_at!r} is not one period. Pass the first period "
                "after the break, or None if the date is unknown."
            )

    def _null_hypothesis(self) -> str:
        if self.break_at is None:
            return self._null
        return f"The coefficients do not change at {label_text(self.break_at)}."

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, found = model.panel, responses(model, sample)
        known = None if self.break_at is None else period_of(self.break_at, panel)
        dates = candidate_periods(panel, known)
        shifts, notes = _Shifts.of(model, sample, dates, len(found))
        form = score_form(found, shifts)
        # The scores come index by index, and then date by date.
        layout = np.arange(len(form.total)).reshape(len(found), len(dates), -1)
        path = _Path(form, np.hstack(list(layout)), randomiser_of(found))
        statistics = path.of_totals(form.total)
        best = int(statistics.argmax() if known is None else dates.searchsorted(known))
        at_break = form.select(path.places[best])
        at_break.require_feasible(panel.unit, "Use fewer columns.")
        labels = pd.Index(panel.period_labels[dates], name="break at")
        names = [name + each.suffix for each in found for name in shifts.shifted]
        law = chi_square(at_break.rank)
        scheme = cluster_signs(at_break, path.randomiser)
        places = path.places[[best]]
        if known is None and len(dates) > 1:
            places = path.places
            flaw = too_few_signs(panel, form.n_informative)
            law, scheme = path.law(law), Scheme(path, flaw=flaw, work=form.n_clusters)
            notes += (f"The likeliest break is at {label_text(labels[best])}.",)
        return Outcome(
            statistic=float(statistics[best]),
            law=law,
            **participants(panel, found),
            schemes={"groups": with_refits(scheme, found, shifts, form, places)},
            details={
                "path": pd.DataFrame(
                    {
                        "statistic": statistics,
                        "critical_value": law.critical_value(0.05),
                    },
                    labels,
                ),
                "terms": term_table(at_break, names),
            },
            notes=notes,
            measure=share_on_demand(
                model,
                found,
                shifts if known is None else shifts.at(best),
                "changes over time",
            ),
            doubts=few_clusters(
                panel,
                form.n_informative,
                form.worth if known is None else at_break.worth,
                at_break.rank,
                centre=False,
            ),
        )


@dataclass(frozen=True, eq=False)
class _Shifts(Terms):
    """A constant and the columns, times an indicator of each date and later."""

    names: list[str]
    shifted: list[str]
    table: Array
    span: Array  # how many of the dates each row has reached

    @classmethod
    def of(
        cls, model: Model, sample: Sample, dates: Array, n_indices: int
    ) -> tuple["_Shifts", tuple[str, ...]]:
        panel, columns = model.panel, score_columns(sample)
        room = np.clip(
            panel.census.n_clusters // (3 * n_indices), _FEWEST_SHIFTS, _MOST_SHIFTS
        )
        shifted, notes = [INTERCEPT, *columns.names], []
        if len(shifted) <= room:
            table = np.ones((panel.n_obs, len(shifted)))
            np.subtract(panel.sort(columns.values), columns.means, out=table[:, 1:])
        else:
            notes.append(
                f"The {len(columns.names):,} columns are too many to shift each, so "
                "the test shifts the intercept and the scale of the fit."
            )
            shifted, fitted = [INTERCEPT, "fitted"], fitted_indices(model, sample)[0]
            table = np.column_stack([np.ones(panel.n_obs), fitted])
        span = dates.searchsorted(np.arange(panel.n_periods), "right")[panel.period]
        return cls(shifted * len(dates), shifted, table, span), tuple(notes)

    def at(self, date: int) -> "_Shifts":
        return replace(self, names=self.shifted, span=1 * (self.span > date))

    def values(self, rows: slice, which: slice = slice(None)) -> Array:
        dates, columns = np.divmod(np.arange(len(self.names))[which], len(self.shifted))
        return self.table[rows].T[columns] * (self.span[rows] > dates[:, None])

    def sums(self, response: Response) -> TermSums:
        """Sum within the spans between the dates, and accumulate from the last."""
        panel, width = response.panel, len(self.shifted)
        count = len(self.names) // width
        by_group = np.zeros((count + 1, width, panel.n_groups))
        with_pulls = np.zeros((count + 1, width, len(response.pulls)))
        squares = np.zeros((count + 1, width))
        for j in reversed(range(count)):
            rows = np.flatnonzero(self.span == j + 1)
            table, residuals = self.table.take(rows, axis=0), response.residuals[rows]
            arrays = (residuals, panel.group[rows], np.arange(len(rows) + 1))
            summing = sparse.csc_array(arrays, shape=(panel.n_groups, len(rows)))
            np.add(by_group[j + 1], (summing @ table).T, out=by_group[j])
            pulls = response.pulls.take(rows, axis=1)
            with_pulls[j] = with_pulls[j + 1] + (pulls @ table).T
            squares[j] = squares[j + 1] + residuals**2 @ table**2
        return TermSums(
            by_group[:-1].reshape(len(self.names), -1),
            with_pulls[:-1].reshape(len(self.names), -1),
            squares[:-1].ravel(),
        )


@dataclass(frozen=True, eq=False)
class _Path:
    """The statistic at every date. As a draw, its peak when clusters get signs."""

    form: QuadraticForm
    places: Array  # of each date's scores
    randomiser: Randomiser

    @cached_property
    def _roots(self) -> Array:
        blocks = self.form.variance[self.places[:, :, None], self.places[:, None, :]]
        return inverse_root(blocks, self.form.scale[self.places])

    def of_totals(self, totals: Array) -> Array:
        by_date = np.moveaxis(np.atleast_2d(totals)[:, self.places], 0, -1)
        values = np.square(self._roots @ by_date).sum(axis=1).T
        return values if totals.ndim > 1 else values[0]

    @property
    def cells(self) -> int:
        return 2 * self.randomiser.panel.n_clusters + 2 * len(self.form.total)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        signs = self.randomiser.cluster_signs(rng, size)
        return self.of_totals(overall.add(signs @ self.form.contributions.T)).max(
            axis=1
        )

    def law(self, at_one_date: Law) -> Law:
        """The limit depends on how the dates' scores covary, so it is simulated."""
        spread = np.sqrt(np.diag(self.form.variance))
        correlation = ratio(self.form.variance, np.outer(spread, spread))
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * spread
        rng, shape = np.random.default_rng(0), (_NORMAL_DRAWS // 10, len(root))
        paths = (self.of_totals(rng.standard_normal(shape) @ root) for _ in range(10))
        law = matched_law(at_one_date, np.concatenate([p.max(axis=1) for p in paths]))
        what = f"the largest of {len(self.places)} correlated chi-squares"
        return replace(law, description=what)
