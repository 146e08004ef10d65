"""Breusch and Pagan's test, and the modified Wald test, as published."""

from dataclasses import replace

import numpy as np

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError
from sktests._families.assumptions import Variances, is_clear
from sktests._families.pivoting import backed_by, table_of, unconfirmed
from sktests._families.terms.scores import Terms
from sktests._families.variance.squares import weighted_errors
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.least_squares import regress


def breusch_pagan(model: Model, terms: Terms | None, pivot: Outcome) -> Outcome:
    """Half of what the terms (or the periods) explain of the relative squares."""
    panel, errors = replace(model.panel, weights=None), weighted_errors(model)
    excess = errors**2 / overall.mean(errors**2) - 1
    if terms is None:
        explained = float(
            np.square(overall.add(panel.period_total(excess)))
            @ (1 / panel.period_sizes)
        )
        df = panel.n_periods - 1
    else:
        fit = regress(excess, terms.values(slice(None)).T, panel, within=False)
        explained = float(overall.add(excess @ excess) - fit.sum_of_squares)
        df = fit.solver.rank - 1
    statistic, law = explained / 2, chi_square(df)
    koenker = float(ratio(explained, overall.mean(excess**2)))
    forms = {"Breusch-Pagan": (statistic, law), "Koenker": (koenker, law)}
    table = table_of(forms | {"robust": (pivot.statistic, pivot.law)})
    is_normal = not Variances.of(errors, panel, False).has_heavy_tails
    is_normal &= not is_clear(panel.total(excess) ** 2 - panel.total(excess**2))
    cause = "the published law needs normal, independent residuals"
    holds = is_normal and not model.removed.groups and panel.census.n_obs >= 1_000
    doubts = () if holds else unconfirmed(cause, pivot, statistic, law)
    outcome = backed_by(pivot, statistic, law, doubts if not panel.clusters else None)
    return replace(outcome, details={**pivot.details, "forms": table})


def modified_wald(model: Model, pivot: Outcome) -> Outcome:
    """The groups' mean squares about the overall one, each over its own variance."""
    panel, squares = model.panel, weighted_errors(model) ** 2
    n, own = panel.sizes, panel.total(squares) / panel.sizes
    noise: Array = ratio(panel.total(panel.demean(squares) ** 2), n * (n - 1.0))
    is_usable = noise > 1e-12 * own**2
    if (df := overall.count(is_usable)) < 2:
        raise InfeasibleTestError(
            "The modified Wald statistic needs groups whose squared residuals vary. "
            "Use robust=True."
        )
    statistic = float(
        overall.sum(ratio((own - overall.mean(squares)) ** 2, noise * is_usable))
    )
    law = chi_square(df)
    cause = "the published law rejects far too often unless the groups are very long"
    doubts = unconfirmed(cause, pivot, statistic, law)
    return backed_by(pivot, statistic, law, doubts if not panel.clusters else None)
