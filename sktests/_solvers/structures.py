"""Covariance structures, and their fit by minimum distance.

A structure models the distinct covariances ("cells") of the errors of several
periods. The built-in ones are stationary: in levels they add a group effect, and
in first differences they follow from the same scheme in levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from sktests._errors import InfeasibleTestError, check_choice, check_count
from sktests._linalg import Array, central_differences, orthonormal

_MOST_PERSISTENT = 0.999


@dataclass(frozen=True)
class Cells:
    """Pairs of periods, and the calendar distance between any two periods."""

    first: Array
    second: Array
    distances: Array

    @classmethod
    def of(cls, steps: Array) -> "Cells":
        first, second = np.triu_indices(len(steps))
        return cls(first, second, np.abs(steps[:, None] - steps))

    @property
    def lags(self) -> Array:
        return self.distances[self.first, self.second]

    def select(self, keep: Array) -> "Cells":
        return Cells(self.first[keep], self.second[keep], self.distances)

    def read(self, matrix: Any) -> Array:
        """The cells of a user's matrix."""
        matrix = np.asarray(matrix, dtype=float)
        if matrix.shape != self.distances.shape or not np.allclose(
            matrix, matrix.T, equal_nan=True
        ):
            raise ValueError(
                f"structure must give symmetric matrices of shape "
                f"{self.distances.shape}, one row for each period with a residual, "
                f"but gave shape {matrix.shape}."
            )
        return matrix[self.first, self.second]

    def matrix(self, values: Array) -> Array:
        """The symmetric matrix with these cells, and NaN elsewhere."""
        matrix = np.full(self.distances.shape, np.nan)
        matrix[self.first, self.second] = matrix[self.second, self.first] = values
        return matrix


class Structure(ABC):
    """A model of the cells with few parameters."""

    names: list[str]
    description: str
    least_periods = 2

    @abstractmethod
    def covariances(self, parameters: Array, cells: Cells) -> Array: ...

    @abstractmethod
    def jacobian(self, parameters: Array, cells: Cells) -> Array: ...

    @abstractmethod
    def fit(self, observed: Array, root: Array, cells: Cells) -> Array:
        """Minimise the length of ``root @ (observed - covariances)``."""

    def notes(self, parameters: Array) -> tuple[str, ...]:
        return ()

    def require_periods(self, n_periods: int, n_lost: int) -> None:
        """Refuse too few periods; lags and differences have used ``n_lost`` more."""
        if n_periods < self.least_periods:
            raise InfeasibleTestError(
                f"Testing {self.description} needs at least "
                f"{self.least_periods + n_lost} periods with this model, but the data "
                f"have {n_periods + n_lost}. Choose a simpler structure."
            )

    def require_identified(self, jacobian: Array) -> None:
        n_cells, rank = len(jacobian), orthonormal(jacobian).shape[1]
        if rank < len(self.names) or n_cells <= rank:
            raise InfeasibleTestError(
                f"The structure has {len(self.names)} parameters, so it needs at least "
                f"{len(self.names) + 1} covariances that identify them all; these "
                f"periods give {n_cells}, which identify {rank}. Choose a simpler "
                "structure, or use more periods."
            )


def _weighted_fit(basis: Array, observed: Array, root: Array) -> Array:
    design = root @ basis
    unit = np.linalg.norm(design, axis=0)
    unit[unit == 0] = 1.0
    return np.linalg.lstsq(design / unit, root @ observed, rcond=None)[0] / unit


class LinearStructure(Structure):
    """Covariances that are a linear combination of known patterns."""

    @abstractmethod
    def basis(self, cells: Cells) -> Array: ...

    def covariances(self, parameters: Array, cells: Cells) -> Array:
        return self.basis(cells) @ parameters

    def jacobian(self, parameters: Array, cells: Cells) -> Array:
        return self.basis(cells)

    def fit(self, observed: Array, root: Array, cells: Cells) -> Array:
        return _weighted_fit(self.basis(cells), observed, root)


def _stationary_basis(
    autocovariances: Callable[[Array], Array], cells: Cells, differenced: bool
) -> Array:
    """From patterns in the lag to patterns of the errors, in levels or differences."""
    lags = cells.lags[:, None]
    if differenced:
        neighbours = autocovariances(np.abs(lags - 1)) + autocovariances(lags + 1)
        return 2.0 * autocovariances(lags) - neighbours
    return np.hstack([np.ones(lags.shape), autocovariances(lags)])


class MovingAverage(LinearStructure):
    """Free autocovariances up to a lag; order 0 is white noise."""

    def __init__(self, order: int, differenced: bool) -> None:
        self.order, self.differenced = order, differenced
        lags = [f"autocovariance_{lag}" for lag in range(1, order + 1)]
        self.names = ["effect_variance"] * (not differenced) + ["variance", *lags]
        self.description = f"MA({order})" if order else "white noise"
        self.least_periods = max(order + 2 - differenced, 2)

    def basis(self, cells: Cells) -> Array:
        return _stationary_basis(
            lambda lags: 1.0 * (lags == np.arange(self.order + 1)),
            cells,
            self.differenced,
        )


class Autoregressive(Structure):
    """A stationary first-order autoregression: linear once ``rho`` is known."""

    description = "AR(1)"

    def __init__(self, differenced: bool) -> None:
        self.differenced = differenced
        self.names = ["effect_variance"] * (not differenced) + ["variance", "rho"]
        self.least_periods = 3 - differenced

    def _basis(self, rho: float, cells: Cells) -> Array:
        return _stationary_basis(lambda lags: rho**lags, cells, self.differenced)

    def covariances(self, parameters: Array, cells: Cells) -> Array:
        return self._basis(parameters[-1], cells) @ parameters[:-1]

    def jacobian(self, parameters: Array, cells: Cells) -> Array:
        variance, rho = parameters[-2:]
        slope = _stationary_basis(
            lambda lags: lags * rho ** np.maximum(lags - 1, 0), cells, self.differenced
        )
        return np.column_stack([self._basis(rho, cells), variance * slope[:, -1]])

    def fit(self, observed: Array, root: Array, cells: Cells) -> Array:
        def given(rho: float) -> Array:
            return np.append(
                _weighted_fit(self._basis(rho, cells), observed, root), rho
            )

        def distance(rho: float) -> float:
            return float(
                np.linalg.norm(root @ (observed - self.covariances(given(rho), cells)))
            )

        grid = np.linspace(-_MOST_PERSISTENT, _MOST_PERSISTENT, 21)
        best = int(np.argmin([distance(rho) for rho in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = optimize.minimize_scalar(
            distance, bounds=bounds, options={"xatol": 1e-10}
        )
        return given(found.x)

    def notes(self, parameters: Array) -> tuple[str, ...]:
        if abs(parameters[-1]) < _MOST_PERSISTENT - 1e-4:
            return ()
        return (
            "rho is at the edge of the stationary range, so the structure's parameters "
            "and their standard errors mean little.",
        )


class Patterns(LinearStructure):
    """A user's linear structure."""

    description = "the given linear structure"

    def __init__(self, matrices: Any) -> None:
        self.names, self.matrices = _named(matrices)

    def basis(self, cells: Cells) -> Array:
        return np.column_stack([cells.read(matrix) for matrix in self.matrices])


class Function(Structure):
    """A user's non-linear structure."""

    description = "the given structure"

    def __init__(self, function: Callable[[Array, Array], Any], start: Any) -> None:
        self.function = function
        self.names, values = _named(start)
        self.start = np.array(values, dtype=float)

    def covariances(self, parameters: Array, cells: Cells) -> Array:
        return cells.read(self.function(parameters, cells.distances))

    def jacobian(self, parameters: Array, cells: Cells) -> Array:
        sizes = np.maximum(np.abs(parameters), 1e-3 * np.abs(self.start))
        steps = 1e-5 * np.where(sizes > 0, sizes, 1e-3)
        return central_differences(
            lambda p: self.covariances(p, cells), parameters, steps
        )

    def fit(self, observed: Array, root: Array, cells: Cells) -> Array:
        if not np.isfinite(self.covariances(self.start, cells)).all():
            raise ValueError("structure gives NaN or infinity at its starting values.")
        found = optimize.least_squares(
            lambda p: root @ (self.covariances(p, cells) - observed),
            self.start,
            lambda p: root @ self.jacobian(p, cells),
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-13,
        )
        if not found.success:
            raise InfeasibleTestError(
                f"The fit of the structure did not converge ({found.message}) Give "
                "starting values nearer the residuals' covariances."
            )
        return found.x


def _named(values: Any) -> tuple[list[str], list[Any]]:
    if isinstance(values, Mapping):
        return [str(name) for name in values], list(values.values())
    return [f"parameter_{j}" for j in range(len(values))], list(values)


def make_structure(structure: Any, order: int, differenced: bool) -> Structure:
    """Read the ``structure`` and ``order`` arguments."""
    check_count("order", order)
    if isinstance(structure, str):
        check_choice("structure", structure, ["white_noise", "ma", "ar"])
        if structure != "ar":
            return MovingAverage(order if structure == "ma" else 0, differenced)
        if order != 1:
            raise ValueError(
                f"structure='ar' has order 1, but order={order}. Write a higher order "
                "as a (function, start) structure."
            )
        return Autoregressive(differenced)
    if isinstance(structure, Mapping | list | tuple | np.ndarray) and len(structure):
        parts = _named(structure)[1]
        if len(parts) == 2 and callable(parts[0]):
            return Function(*parts)
        if all(np.ndim(part) == 2 for part in parts):
            return Patterns(structure)
    raise ValueError(
        "structure must be 'white_noise', 'ma', 'ar', a list or dict of matrices, or a "
        f"pair (function(parameters, lags), start), but is {structure!r}."
    )
