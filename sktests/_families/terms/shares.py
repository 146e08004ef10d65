"""The share of the error variance that some terms explain, net of chance."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sktests import _overall as overall
from sktests._families.terms.responses import Response
from sktests._families.terms.scores import TableTerms, Terms, term_scores
from sktests._inference.effect import Measurement, OnDemand, net_of_chance
from sktests._linalg import chunks, whitener
from sktests._model.capabilities import Linear, RowScores
from sktests._model.protocol import Model
from sktests._solvers.least_squares import regress

_BATCH_CELLS = 2**23


def share_on_demand(
    model: Model, responses: list[Response], terms: Terms, what: str
) -> OnDemand:
    """After other than least squares, it is the share of y less its fitted mean."""
    first, *others = responses
    make: Callable[[], Response | None] = partial(_least_squares, model)
    if first.solver is not None:
        make = partial(Response.of_least_squares, first.solver, first.errors)  # type: ignore[arg-type]
    return OnDemand(
        None if others else partial(_explained, make, terms, what, first.inflation)
    )


def explained_by_group_means(model: Model) -> Measurement | None:
    """Of the errors of a pooled fit."""
    panel, linear = model.panel, model.get(Linear)
    table = linear.regressors.values if linear else model.design.dense
    means = panel.group_sums(table, panel.weights) / panel.masses[:, None]
    terms = TableTerms([""] * table.shape[1], means[panel.group])
    return _explained(partial(_least_squares, model), terms, "the columns' group means")


def _least_squares(model: Model) -> Response | None:
    linear, found = model.get(Linear), model.get(RowScores)
    if model.residuals is None or not (linear or (found and found.scores.single_index)):
        return None
    table = linear.regressors.values if linear else model.design.dense
    fit = regress(model.levels(), table, model.panel, within=False)
    return Response.of_least_squares(fit.solver, fit.residuals)


def _explained(
    make: Callable[[], Response | None], terms: Terms, what: str, inflation: float = 1.0
) -> Measurement | None:
    if (response := make()) is None:
        return None
    panel, solver, errors = response.panel, response.solver, response.errors
    assert solver is not None and errors is not None
    weigh, count = solver.transformation.weigh, len(terms.names)
    runs = list(chunks(panel.n_obs, count, 2**17))
    gram, scale, totals = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for which in chunks(count, 1, _BATCH_CELLS // panel.census.most_rows):
        values = terms.values(slice(None), which)
        scale[which] = np.einsum("tn,tn->t", values, values)
        left = weigh(solver.refit(values))
        totals[which] = left @ errors
        gram[which] = sum(left[:, rows] @ terms.values(rows).T for rows in runs)
    gram, scale, totals = overall.add((gram, scale, totals))
    root = whitener((gram + gram.T) / 2, scale)
    slopes = root.T @ (root @ totals)
    fitted = np.concatenate([slopes @ terms.values(rows) for rows in runs])
    left = errors - solver.refit(fitted[None])[0]
    before, after = (
        panel.cluster_sums(panel.total(e * weigh(e))) for e in (errors, left)
    )
    total = overall.sum(before)
    raw = float(1 - overall.sum(after) / total)
    scores = term_scores(terms, Response.of_least_squares(solver, left))
    scores = np.sqrt(inflation) * root @ panel.cluster_sums(scores)
    influence = np.sqrt(inflation) * ((1 - raw) * before - after) / total
    name = f"share of the error variance explained by {what}"
    return Measurement(
        name, *net_of_chance(raw, influence, overall.add(scores @ scores.T) / total)
    )
