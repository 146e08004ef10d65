"""The between regression, and the variances of the group effect and of the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import COARSER_TIME, Panel
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError
from sktests._limits import check_cells
from sktests._linalg import (
    Array,
    Basis,
    find_basis,
    generalised_inverse,
    orthonormal,
    ratio,
)
from sktests._solvers.least_squares import LinearFit


@dataclass(frozen=True)
class Between:
    """Least squares on group means, weighted by the groups' summed weights.

    The constant and any further effects are partialled out of ``basis``.
    """

    basis: Basis
    parameters: Array
    residuals: Array
    weights: Array  # of each group's mean in the parameters
    others: Array  # orthonormal columns for the constant and the further effects
    leverage: Array
    rank: int

    @property
    def influence(self) -> Array:
        return self.weights * self.residuals[:, None]

    @cached_property
    def axes(self) -> Array:
        """Orthonormal columns that span the whole regression."""
        return np.hstack([self.others, orthonormal(self.basis.values, is_small=False)])

    @classmethod
    def of(cls, within: LinearFit, columns: Columns, outcome: Array) -> "Between":
        panel = within.solver.design.panel
        root = np.sqrt(panel.masses)[:, None]
        others, dummies = root, within.dummies
        is_even = panel.census.is_balanced and panel.weights is None
        if dummies is not None and not (dummies.are_periods and is_even):
            shape = (panel.n_groups, dummies.width)
            check_cells("groups by effects", shape, panel.n_obs, COARSER_TIME)
            others = panel.group_sums(dummies.matrix, panel.weights).toarray() / root
        others = orthonormal(others, is_small=False)
        means = np.empty((panel.n_groups, 1 + len(columns.names)))
        means[:, 0] = panel.total(panel.weighted(outcome - overall.mean(outcome)))
        means[:, 1:] = panel.group_sums(panel.sort(columns.values), panel.weights)
        means[:, 1:] -= np.outer(panel.masses, columns.means)
        means /= root
        means -= others @ overall.add(others.T @ means)
        basis = find_basis(
            means[:, 1:].copy(), within.regressors.floor, rounding=columns.rounding
        )
        weights = basis.values @ generalised_inverse(basis.gram)
        parameters = overall.add(means[:, 0] @ weights)
        residuals = means[:, 0] - basis.values @ parameters
        leverage = (weights * basis.values).sum(axis=1) + np.square(others).sum(axis=1)
        rank = len(parameters) + others.shape[1]
        if rank >= (n_groups := panel.census.n_groups):
            raise InfeasibleTestError(
                f"Random effects need more groups ({n_groups:,} here) than "
                f"coefficients ({rank:,} or more). Use fewer columns, or FixedEffects."
            )
        return cls(basis, parameters, residuals, weights, others, leverage, rank)


@dataclass(frozen=True)
class Components:
    """The two variances of an error-components model."""

    effect: float
    noise: float

    def shares(self, panel: Panel) -> Array:
        """The share of each group's mean that GLS subtracts."""
        of_sum = self.noise + panel.masses * self.effect
        # A perfect within fit must not wipe out the intercept.
        return 1 - np.sqrt(np.maximum(ratio(self.noise, of_sum, otherwise=1.0), 1e-14))


def swamy_arora(within: LinearFit, between: Between) -> Components:
    """Estimate the components from the within and the between regression."""
    panel = within.solver.design.panel
    n_obs, n_groups = panel.census.n_obs, panel.census.n_groups
    within_df = n_obs - n_groups - within.solver.rank
    if within_df < 1:
        raise InfeasibleTestError(
            f"{n_obs:,} rows leave nothing over {n_groups:,} group effects "
            f"and {within.solver.rank} slopes to estimate the noise from. Use fewer "
            "columns."
        )
    noise = within.sum_of_squares / within_df
    excess = (
        overall.add(between.residuals @ between.residuals)
        - (n_groups - between.rank) * noise
    )
    return Components(
        max(float(excess / overall.add(panel.masses @ (1 - between.leverage))), 0.0),
        noise,
    )
