"""CD's bootstrap for many short groups, by way of covariances in place of correlations.

Dividing skewed errors by their own length gives them a mean, which differs by period if
the variance does or if they persist. All groups share it, so CD takes it for a shock.
The bias grows as N / T ** 1.5, so the pivot rescales no more groups than that allows.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._families.assumptions import is_clear
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.resampled_errors import Refitted
from sktests._inference.draws import Pivoted
from sktests._inference.outcome import Scheme
from sktests._linalg import Array
from sktests._model.protocol import Model


def n_rescaled(panel: Panel) -> int:
    """How many groups can be divided by their lengths without a visible bias."""
    return int(2 * (panel.census.n_obs / panel.census.n_groups) ** 1.5)


def is_skewed(errors: Array, panel: Panel) -> bool:
    return is_clear(panel.total(np.square(errors) * errors))


def scheme(
    model: Model, plain: Scheme, statistic: float, signs: Array | None
) -> Scheme:
    """The same draws of errors, judged by their summed covariances."""
    assert isinstance(plain.draw, Refitted)
    pivot = _Covariances(model.panel, signs)
    draw = replace(plain.draw, statistic=pivot)
    note = (
        "With this many short groups, skewed errors would bias the correlations. So "
        "the draws judge the summed covariances, with the largest groups scaled down."
    )
    pivoted = Pivoted(draw, statistic, partial(pivot, model.errors()), is_signed=True)
    return replace(plain, draw=pivoted, note=note, work=0)


@dataclass(frozen=True, eq=False)
class _Covariances:
    panel: Panel
    signs: Array | None  # of the weighted CD

    def __call__(self, errors: Array) -> Array:
        panel, sets = self.panel, RowSets(self.panel, by_period=True)
        errors = panel.demean(errors if self.signs is None else errors * self.signs)
        variances = panel.total(np.square(errors)) / np.maximum(panel.sizes - 1, 1)
        largest = overall.top(
            variances, min(n_rescaled(panel), panel.census.groups_of(2))
        )
        cap = np.maximum(largest[..., :1], 1e-12 * largest[..., -1:])
        errors /= panel.expand(np.sqrt(np.maximum(variances, cap)))
        share = np.square(sets.sum(errors)).sum(axis=-1) / overall.sum(
            np.square(errors)
        )
        return (share - 1) * np.sqrt(sets.count / 2)
