"""What the cross-sectional tests share: their null, and checks of what they assume."""

import numpy as np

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
    a_row = np.empty(codes.max() + 1, dtype=np.intp)
    a_row[codes] = rows
    levels, head = (
        values[a_row],
        slice(1_000),
    )  # the head rules out most columns cheaply
    likely = np.flatnonzero((values[rows[head]] == levels[codes[head]]).all(axis=0))
    levels = levels[
        :, [j for j in likely if (values[rows, j] == levels[codes, j]).all()]
    ]
    return orthonormal(levels - levels[0]).shape[1]
