"""Hausman's null when absorbed levels are too many for a regression on group means."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test
from sktests._inference.outcome import Outcome
from sktests._linalg import Array
from sktests._model.building import linear_model
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model
from sktests._solvers.design import Design
from sktests._solvers.least_squares import LinearFit


def group_means_test(model: Model, within: LinearFit, columns: Columns) -> Outcome:
    """Test that the fixed effects are uncorrelated with the columns' group means."""
    panel, effects = model.panel, within.solver.effects
    assert effects is not None
    table = panel.sort(columns.values) - columns.means
    means = panel.group_sums(table, panel.weights).T / panel.masses
    # What the absorbed effects could equally hold is no group effect.
    left = effects.without_shared_levels(panel.expand(means), panel)[
        :, panel.starts[:-1]
    ]
    compared = within.regressors.kept & (
        overall.std(left) > 1e-6 * overall.std(table, axis=0)
    )
    if not compared.any():
        raise InfeasibleTestError(
            "No column of X varies both within and between groups once the effects are "
            "absorbed, so the two estimators cannot be compared."
        )
    fixed = linear_model(within, model.levels(), group_effects=True)
    moments = partial(_WithGroupMeans, means=left[compared])
    recipe = MomentStatistic(moments, fixed.design, panel.sizes > 0)
    residuals = effects.without_shared_levels(within.residuals, panel)
    form, outcome = moment_test(
        fixed.lacking(Refittable),
        recipe,
        draw=None,
        remedy="Use fewer columns.",
        residuals=residuals,
    )
    table = pd.DataFrame({"z": form.standardised}, np.array(columns.names)[compared])
    return replace(outcome, details={"differences": table}).noted(
        "With this many absorbed levels, the fixed effects themselves were tested "
        "against the columns' group means."
    )


@dataclass(frozen=True, eq=False)
class _WithGroupMeans(Moments):
    means: Array  # columns by all groups

    def __call__(self, residuals: Array) -> Array:
        panel = self.panel
        sums = panel.total(panel.weighted(residuals)) / self.weights
        return self.means[:, self.block.groups] * sums[..., None, :]

    def jacobian(self, residuals: Array, design: Design) -> Array:
        panel = self.panel
        return -design.inner(
            panel.weighted(panel.expand(self.means[:, self.block.groups]))
        )
