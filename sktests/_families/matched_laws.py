"""When a test's own law fails, and one matched to draws under the null takes over."""

from dataclasses import replace

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._inference.draws import Draw
from sktests._inference.outcome import Outcome
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model

_MANY_LEVELS = 0.03  # for each degree of freedom that the group effects leave
_VISIBLE_BIAS = 0.5  # in standard errors


def with_matched_law(
    outcome: Outcome, model: Model, draw: Draw | None, cause: str = ""
) -> Outcome:
    """Match the law to ``draw`` for a given ``cause``, or if levels have few rows."""
    cause = cause or _small_levels(model)
    if not cause:
        return outcome
    note = f"With {cause} the usual law does not hold"
    if draw is None:
        return outcome.noted(f"{note}, and the test may reject too often.")
    note += ", so the p-value is from one that is matched to draws under the null."
    return replace(outcome, matching=draw, matching_note=note)


def weights_or_clusters(panel: Panel) -> str:
    """The cause, for a law that needs equal weights and independent groups."""
    given = {"weights": panel.weights, "clusters": panel.clusters}
    return " and ".join(name for name, value in given.items() if value is not None)


def _small_levels(model: Model) -> str:
    """An effect fitted to a few rows takes up their errors, and so correlates them."""
    refittable, panel = model.get(Refittable), model.panel
    effects = refittable and refittable.solver.effects
    if not effects or effects.dummies.are_periods:
        return ""
    n_levels = effects.rank - effects.dummies.has_periods * (panel.n_periods - 1)
    are_many = n_levels > max(
        _MANY_LEVELS * (panel.census.n_obs - panel.census.n_groups), 20
    )
    return "absorbed levels of few rows" * (are_many or biases_products(model))


def biases_products(model: Model) -> bool:
    """Whether absorbing visibly moves the summed products of a group's residuals.

    Two rows of one level covary by -1 / (its rows). That adds up where groups stay in a
    level for a while, as workers do in firms.
    """
    panel, dummies = model.panel, model.design.dummies
    if dummies is None or dummies.are_periods:
        return False
    counts = panel.group_sums(dummies.matrix).tocoo()
    pairs = (
        counts.data * (counts.data - 1) * (1 - counts.data / panel.sizes[counts.row])
    )
    level_sizes = overall.add(np.bincount(counts.col, counts.data, dummies.width))
    shift = overall.sum(pairs / level_sizes[counts.col]) / np.sqrt(
        2 * panel.census.n_obs
    )
    return bool(shift > _VISIBLE_BIAS)
