"""Hausman's null for a non-linear model: the columns' group means add nothing."""

from dataclasses import replace

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._families.terms.responses import required_columns, responses
from sktests._families.terms.scores import TableTerms, score_test
from sktests._inference.outcome import Outcome
from sktests._model.protocol import Model


def mean_terms_test(model: Model, sample: Sample) -> Outcome:
    """The score test of Mundlak's terms in a pooled M-estimator."""
    panel, columns = model.panel, required_columns(sample)
    if panel.census.longest == 1:
        raise InfeasibleTestError(
            f"Each of the {panel.census.n_groups:,} groups has one row, so the group "
            "means are the columns themselves. Check that groups holds the right "
            "labels."
        )
    table = panel.sort(columns.values) - columns.means
    means = panel.group_sums(table, panel.weights) / panel.masses[:, None]
    means -= overall.add(panel.masses @ means) / overall.sum(panel.masses)
    means[:, overall.std(means, axis=0) <= 1e-9 * overall.std(table, axis=0)] = 0.0
    terms = TableTerms(
        [f"mean of {name}" for name in columns.names], means[panel.group]
    )
    outcome = score_test(responses(model, sample), terms, "Use fewer columns.")[1]
    return replace(outcome, details={"differences": outcome.details["terms"]}).noted(
        "The model is not linear, so this is the score test of adding the columns' "
        "group means. If it rejects, add them."
    )
