"""A system of one equation for each period, with common slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktests._errors import InfeasibleTestError
from sktests._limits import MAX_MOMENTS, check_cells, check_limit
from sktests._linalg import Array, generalised_inverse, whitener
from sktests._solvers.linear_gmm import solve_moments
from sktests._solvers.reduced_form import ReducedForm
from sktests._solvers.structures import Cells, Structure

_SHORTER = "Use fewer periods, or DynamicGMM."


@dataclass(frozen=True)
class SystemFit:
    parameters: Array
    influence: Array
    reduced_form: ReducedForm


@dataclass(frozen=True, eq=False)
class PeriodSystem:
    """Centred data, groups first, each group times the root of its weight.

    ``outcomes`` begins with the first period's.
    """

    outcomes: Array
    regressors: Array  # groups by equations by parameters
    axes: Array  # orthonormal instruments
    to_lag_coef: Array  # the lag slope as a linear function of the parameters
    weights: Array  # of the groups, with mean one

    @cached_property
    def _first_residuals(self) -> Array:
        first = self.outcomes[:, 0]
        return first - self.axes @ (self.axes.T @ first)

    def _residuals(self, parameters: Array) -> Array:
        return self.outcomes[:, 1:] - self.regressors @ parameters

    @property
    def lag_bias(self) -> float:
        """How many standard errors weak instruments can move the lag slope by.

        For L instruments with a first-stage F, that is about the root of L / F, times
        the correlation of the lag with the errors.
        """
        (n_groups, n_equations, width) = self.regressors.shape
        count = self.axes.shape[1]
        within = self.regressors - self.regressors.mean(axis=1, keepdims=True) * (
            n_equations > 1
        )
        explained, total = (
            1 / (self.to_lag_coef @ generalised_inverse(x.T @ x) @ self.to_lag_coef)
            for x in (
                np.tensordot(self.axes, within, axes=(0, 0)).reshape(-1, width),
                within.reshape(-1, width),
            )
        )
        noise = max(total - explained, 0.0) / (n_groups - count - 1)
        return float(count * np.sqrt(n_equations * noise / explained))

    def three_stage(self) -> SystemFit:
        """Weight the equations by the covariance of their two-stage residuals."""
        n_groups, n_equations, width = self.regressors.shape
        projected = np.tensordot(self.axes, self.regressors, axes=(0, 0))
        target = self.axes.T @ self.outcomes[:, 1:]
        remedy = (
            "The instruments are the regressors of all periods: add some that vary."
        )
        solution = solve_moments(projected.reshape(-1, width), remedy)
        residuals = self._residuals(solution @ target.ravel())
        scale = np.square(self.outcomes[:, 1:]).mean(axis=0)
        root = whitener(
            residuals.T @ residuals / n_groups, 1e-10 * scale + residuals.var(axis=0)
        )
        if len(root) < n_equations:
            raise InfeasibleTestError(
                f"The residuals of the {n_equations} equations are linearly dependent: "
                f"the fit is perfect, or {n_groups:,} groups are too few. {_SHORTER}"
            )
        weighted = root @ projected
        solution = solve_moments(weighted.reshape(-1, width), remedy)
        parameters = solution @ (target @ root.T).ravel()
        bread = solution @ solution.T
        fitted = np.tensordot(self.axes, weighted, axes=1)
        scores = np.einsum("gtk,gt->gk", fitted, self._residuals(parameters) @ root.T)
        lag = self.to_lag_coef
        first = ReducedForm(
            self._first_residuals,
            self.axes,
            float(lag @ parameters),
            float(lag @ bread @ lag),
        )
        return SystemFit(parameters, scores @ bread, first)

    def efficient_gls(self, start: SystemFit, structure: Structure) -> SystemFit:
        """GLS with the restricted covariance matrix: Arellano (1990), equation 11."""
        (n_groups, n_periods), n_axes = self.outcomes.shape, self.axes.shape[1]
        cells = Cells.of(np.arange(n_periods))
        width = n_axes + len(start.parameters)
        check_limit("covariances", len(cells.first), MAX_MOMENTS, _SHORTER)
        shape = (n_groups, max(n_periods * width, len(cells.first)))
        check_cells(
            "groups by periods and columns", shape, self.outcomes.size, _SHORTER
        )
        omega, omega_influence = self._restricted_covariance(start, structure, cells)
        if np.linalg.eigvalsh(omega)[0] <= 0:
            raise InfeasibleTestError(
                f"Imposing {structure.description} gives a covariance matrix that is "
                "not positive definite: it is far from these data. Choose a structure "
                "with select_covariance_structure, or use structure=None."
            )
        X = np.zeros((n_groups, n_periods, width))
        X[:, 0, :n_axes], X[:, 1:, n_axes:] = self.axes, self.regressors
        precision = np.linalg.inv(omega)
        weighted = precision @ X
        bread = generalised_inverse(np.tensordot(weighted, X, axes=([0, 1], [0, 1])))
        parameters = bread @ np.tensordot(self.outcomes, weighted, axes=2)
        residuals = self.outcomes - X @ parameters

        # The lag is correlated with the errors, so the weights' noise matters too.
        crossed = np.tensordot(residuals @ precision, weighted, axes=(0, 0))
        s, t = cells.first, cells.second
        sensitivity = crossed[s, t] + (s != t)[:, None] * crossed[t, s]
        scores = np.einsum("gtk,gt->gk", weighted, residuals)
        influence = (scores - omega_influence @ sensitivity) @ bread
        parameters = parameters[n_axes:]
        lag_coef = float(self.to_lag_coef @ parameters)
        first = ReducedForm(self._first_residuals, self.axes, lag_coef, None)
        return SystemFit(parameters, influence[:, n_axes:], first)

    def _restricted_covariance(
        self, start: SystemFit, structure: Structure, cells: Cells
    ) -> tuple[Array, Array]:
        """The structure's, with the first period free; and each group's influence."""
        later = self._residuals(start.parameters)
        errors = np.column_stack([self._first_residuals, later])
        n_groups, s, t = len(errors), cells.first, cells.second
        products = errors[:, s] * errors[:, t]
        observed = products.mean(axis=0)
        crossed = np.pad(
            np.tensordot(errors, self.regressors, axes=(0, 0)), [(0, 0), (1, 0), (0, 0)]
        )
        jacobian = -(crossed[s, t] + crossed[t, s])
        influence = products - np.outer(self.weights, observed)
        influence = (influence + start.influence @ jacobian.T) / n_groups

        bound, inner = s > 0, Cells.of(np.arange(later.shape[1]))
        variance, under_normality = (
            start.reduced_form.covariance_variance(later.T, normal)
            for normal in (False, True)
        )
        root = whitener(variance[np.ix_(bound, bound)])
        if len(root) < bound.sum():
            raise InfeasibleTestError(
                f"GLS needs more groups than covariances, but has {n_groups:,} and "
                f"{bound.sum():,}. Use structure=None."
            )
        parameters = structure.fit(observed[bound], root, inner)
        tangent = structure.jacobian(parameters, inner)
        structure.require_identified(tangent)
        axes = np.linalg.qr(root @ tangent)[0]
        pull = under_normality[:, bound] @ root.T
        misfit = root @ (observed[bound] - structure.covariances(parameters, inner))
        moved = influence[:, bound] @ root.T
        influence -= (moved - moved @ axes @ axes.T) @ pull.T
        return cells.matrix(observed - pull @ misfit), influence
