"""What the cross-sectional tests share: their null, and checks of what they assume."""

import numpy as np

from sktests import _overall as overall
from sktests._adapters.learners import score_columns
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._families.cross_section.row_sets import RowSets
from sktests._linalg import Array, orthonormal

NULL = "The errors of different groups in the same period are uncorrelated."

BETWEEN_CLUSTERS = (
    "With clusters, the null is that groups of different clusters are uncorrelated; "
    "those of one cluster may share shocks."
)


def refuse_removed_means(errors: Array, sets: RowSets) -> None:
    """Refuse errors in which what the test looks for was set to zero beforehand."""
    if sets.have_no_means(errors):
        each = "period" if sets.by_period else "group"
        raise InfeasibleTestError(
            f"The errors average zero in every {each}: those means were already "
            f"removed, as a fit with {each} effects does, so the test could never "
            "reject. Pass X and y as they were before that fit."
        )


def n_set_level_columns(sample: Sample, by_period: bool) -> int:
    """The rank, beyond a constant, of X's columns that are constant in each set.

    With one fewer than there are sets, the model has their effects in all but name.
    """
    panel, values = sample.panel, score_columns(sample).values
    codes = panel.period if by_period else panel.group
    rows = np.arange(panel.n_obs) if panel.order is None else panel.order
    a_row = np.full(panel.n_periods if by_period else panel.n_groups, -1)
    a_row[codes] = rows
    levels = np.where(a_row[:, None] < 0, -np.inf, values[a_row])
    if by_period:
        levels = overall.merged(levels, np.maximum)
    head = slice(1_000)  # which rules out most columns cheaply
    likely = np.flatnonzero(overall.all(values[rows[head]] == levels[codes[head]], 0))
    levels = levels[
        :, [j for j in likely if overall.all(values[rows, j] == levels[codes, j])]
    ]
    lowest = overall.min(levels, axis=0)
    return orthonormal(levels - lowest, is_small=by_period).shape[1]
