"""The clustered score test of columns that a model leaves out.

A group contributes its rows' terms times their residuals, less what its influence on
the parameters takes up. The variance is the outer product of the clusters' sums, which
allows any heteroskedasticity and any correlation within a cluster.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError, listing
from sktests._families.assumptions import few_clusters, form_doubts
from sktests._families.base import taking_part
from sktests._families.moments import cluster_signs
from sktests._families.pivoting import backed_by
from sktests._families.terms.draws import MOST_CELLS, WildScores, n_refitted
from sktests._families.terms.responses import Response
from sktests._inference.draws import Randomiser
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array, chunks, generalised_inverse
from sktests._solvers.least_squares import Solver

_CHUNK_CELLS = 2**17
_BATCH_CELLS = 2**22


class TermSums(NamedTuple):
    by_group: Array  # terms times residuals; terms by groups
    with_pulls: Array  # terms by parameters
    squares: Array  # of the rows' terms times residuals


class Terms(ABC):
    """Columns that are made a few rows at a time, since they can be many.

    Draws come back to them later, so they must not hold the user's own memory.
    """

    names: list[str]

    @abstractmethod
    def values(self, rows: slice, which: slice = slice(None)) -> Array:
        """Some terms by some rows, in new memory."""

    def sums(self, response: Response) -> TermSums:
        panel, count = response.panel, len(self.names)
        by_group, squares = np.zeros((count, panel.n_groups)), np.zeros(count)
        with_pulls = np.zeros((count, len(response.pulls)))
        for rows in chunks(panel.n_obs, count, _CHUNK_CELLS):
            values = self.values(rows)
            with_pulls += values @ response.pulls[:, rows].T
            values *= response.residuals[rows]
            squares += np.einsum("tn,tn->t", values, values)
            panel.add_block_totals(by_group, values, rows)
        return TermSums(by_group, with_pulls, squares)


@dataclass(frozen=True, eq=False)
class SeriesTerms(Terms):
    """A few terms that are at hand."""

    names: list[str]
    series: Array

    def values(self, rows: slice, which: slice = slice(None)) -> Array:
        return self.series[which, rows].copy()


@dataclass(frozen=True, eq=False)
class TableTerms(Terms):
    """The same, with a row for each observation."""

    names: list[str]
    table: Array

    def values(self, rows: slice, which: slice = slice(None)) -> Array:
        return np.array(self.table[rows, which].T, order="C")


def score_form(responses: list[Response], terms: Terms) -> QuadraticForm:
    """The terms' scores, index after index."""
    parts, scales = zip(*(_scores(each, terms) for each in responses), strict=True)
    scores = parts[0] if len(parts) == 1 else np.vstack(parts)
    form = reduce_groups(responses[0].panel, scores)
    # A term that the model or its effects hold already must count as zero.
    scale = np.maximum(form.scale, np.concatenate(scales))
    return replace(
        form, scale=scale, total=form.total / np.sqrt(responses[0].inflation)
    )


def _scores(response: Response, terms: Terms) -> tuple[Array, Array]:
    panel, solver = response.panel, response.solver
    scores, with_pulls, squares = terms.sums(response)
    with_pulls, squares = overall.add((with_pulls, squares))
    for groups in chunks(panel.n_groups, len(scores)):
        scores[:, groups] -= with_pulls @ response.influence[groups].T
    if solver and (effects := response.effects):
        by_level = panel.group_sums(effects.dummies.matrix, response.residuals)
        for which in chunks(len(scores), 1, _BATCH_CELLS // panel.census.most_rows):
            weighed = solver.transformation.weigh(terms.values(slice(None), which))
            scores[which] -= (
                by_level @ effects.solve(overall.add(effects.dummies.inner(weighed))).T
            ).T
    return scores, squares


def score_test(
    responses: list[Response], terms: Terms, remedy: str
) -> tuple[QuadraticForm, Outcome]:
    """Test that the terms explain nothing. ``remedy`` says how to get fewer."""
    panel, form = responses[0].panel, score_form(responses, terms)
    if form.rank == 0:
        raise InfeasibleTestError(
            f"The terms to be tested ({listing(terms.names, 3)}) are constant, or "
            "combinations of the model's own columns and effects. So the model allows "
            "for them already, and there is nothing to test."
        )
    form.require_feasible(panel.unit, remedy)
    names = [name + each.suffix for each in responses for name in terms.names]
    return form, Outcome(
        statistic=float(form.statistic()),
        law=chi_square(form.rank),
        **participants(panel, responses),
        schemes={
            "groups": with_refits(
                cluster_signs(form, randomiser_of(responses)), responses, terms, form
            )
        },
        details={"terms": term_table(form, names)},
        doubts=form_doubts(panel, form, centre=False),
    )


def with_refits(
    signs: Scheme,
    responses: list[Response],
    terms: Terms,
    form: QuadraticForm,
    places: Array | None = None,
) -> Scheme:
    """After least squares, refit each draw, unless the clusters are very many."""
    first, *others = responses
    if others or first.solver is None:
        return signs
    if (
        first.panel.census.n_clusters * len(form.total) * n_refitted(first.solver)
        > MOST_CELLS
    ):
        return signs
    places = np.arange(len(form.total))[None] if places is None else places
    scores_of = _ScoresOfSeries(terms, first.solver)
    draw = WildScores(first, scores_of, form, places, randomiser_of(responses))
    return replace(signs, draw=draw, work=places.size * first.panel.census.n_clusters)


@dataclass(frozen=True, eq=False)
class _ScoresOfSeries:
    """Terms by groups, for any errors. Few terms are cleared of the columns once."""

    terms: Terms
    solver: Solver

    @cached_property
    def _cleared(self) -> Array:
        return self.solver.refit(self.terms.values(slice(None))).T.copy()

    def __call__(self, errors: Array) -> Array:
        panel, solver = self.solver.design.panel, self.solver
        if len(self.terms.names) * panel.census.most_rows > _BATCH_CELLS:
            return term_scores(self.terms, Response.of_least_squares(solver, errors))
        return panel.group_sums(self._cleared, solver.transformation.weigh(errors)).T


def term_scores(terms: Terms, response: Response) -> Array:
    """Terms by groups."""
    return _scores(response, terms)[0]


def wald_test(response: Response, terms: SeriesTerms, remedy: str) -> Outcome:
    """The same test in Wald's form, for least squares. Its draws are the score's."""
    form, outcome = score_test([response], terms, remedy)
    panel, solver = response.panel, response.solver
    assert solver is not None
    # One independent combination of the terms for each degree of freedom.
    mixing = form.root[form.root.any(axis=1)]
    added = solver.refit(mixing @ terms.series)
    weighed = solver.transformation.weigh(added)
    total = mixing @ form.total
    slopes = generalised_inverse(overall.add(weighed @ added.T)) @ total
    left = mixing @ form.contributions
    left -= panel.cluster_sums(panel.total(weighed * (slopes @ added)))
    statistic = float(total @ generalised_inverse(overall.add(left @ left.T)) @ total)
    doubts = few_clusters(panel, form.n_informative, form.worth, form.rank, centre=True)
    return backed_by(outcome, statistic, outcome.law, doubts)


def participants(panel: Panel, responses: list[Response]) -> dict[str, Any]:
    """The counts of groups and rows, less the singletons that group effects absorb."""
    solver = responses[0].solver
    takes_part = panel.sizes > bool(solver and solver.transformation.removes_constants)
    return taking_part(panel, takes_part)


def randomiser_of(responses: list[Response]) -> Randomiser:
    return Randomiser(responses[0].panel, np.abs(responses[0].residuals))


def term_table(form: QuadraticForm, names: list[str]) -> Any:
    """The test of each term alone, the strongest first."""
    z = form.standardised
    table = pd.DataFrame(
        {"z": z, "pvalue": 2 * special.ndtr(-np.abs(z))}, pd.Index(names, name="term")
    )
    is_new = np.diag(form.variance) > 1e-11 * form.scale
    return table[is_new].sort_values("z", key=np.abs, ascending=False, kind="stable")
