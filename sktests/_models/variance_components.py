"""The variances of the group effect and of the noise, for random effects."""

from dataclasses import dataclass

import numpy as np

from sktests._errors import InfeasibleTestError
from sktests._linalg import Array, find_basis, ratio, whitener
from sktests._models.design import centred_copy
from sktests._models.least_squares import LinearFit
from sktests._panel.panel import Panel
from sktests._panel.tables import Columns


@dataclass(frozen=True)
class Components:
    """The two variances of an error-components model."""

    effect: float
    noise: float

    def shares(self, panel: Panel) -> Array:
        """The share of each group's mean that GLS subtracts."""
        of_sum = self.noise + panel.sizes * self.effect
        return 1 - np.sqrt(ratio(self.noise, of_sum, otherwise=1.0))


def swamy_arora(within: LinearFit, columns: Columns, outcome: Array) -> Components:
    """Estimate the components from the within and the between regression."""
    panel = within.solver.design.panel
    sizes = panel.sizes
    values, floor = centred_copy(columns, panel, intercept=True)
    sums = panel.group_sums(values)
    if within.period_effects is not None and not panel.is_balanced:
        panel.require_wide()
        sums = np.hstack([sums, panel.incidence(np.ones(panel.n_obs)).toarray()])
        floor = np.concatenate([floor, 1e-9 * np.sqrt(panel.period_sizes)])
    # Between regression: group means, weighted by the groups' sizes.
    basis = find_basis(sums / np.sqrt(sizes)[:, None], floor)
    axes = basis.values @ whitener(basis.gram).T
    within_df = panel.n_obs - panel.n_groups - within.solver.rank
    between_df = panel.n_groups - axes.shape[1]
    if min(within_df, between_df) < 1:
        raise InfeasibleTestError(
            f"Random effects need more groups ({panel.n_groups:,} here) than "
            f"coefficients ({axes.shape[1]}), and rows to spare within groups "
            f"({within_df:,} here). Use fewer columns, or FixedEffects."
        )
    means = panel.total(outcome - outcome.mean()) / np.sqrt(sizes)
    between = means - axes @ (axes.T @ means)
    noise = within.sum_of_squares / within_df
    leverage = np.einsum("ij,ij->i", axes, axes)
    effect = (between @ between - between_df * noise) / (sizes @ (1 - leverage))
    return Components(max(float(effect), 0.0), noise)
