"""A user's per-row objective, checked and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.tables import as_numbers
from sktests._errors import counted
from sktests._limits import check_cells
from sktests._linalg import Array, central_differences, find_basis, ratio
from sktests._solvers.design import INTERCEPT
from sktests._solvers.newton import NOT_FINITE, NoOptimumError
from sktests._solvers.scores import DenseScores

RowFunction = Callable[[Array, Array, Array], Array]

_STEP = 1e-3  # as a share of a move that changes the losses by about their own size


@dataclass(frozen=True, eq=False)
class UserObjective:
    """The user's functions, always called on all rows in input order."""

    function: RowFunction
    gradient: RowFunction | None
    hessian: RowFunction | None
    X: Array
    y: Array
    columns: list[str]
    panel: Panel
    start: Array

    @classmethod
    def checked(
        cls, function: Any, gradient: Any, hessian: Any, *, sample: Sample, start: Any
    ) -> "UserObjective":
        """Check the functions' shapes and values at the start."""
        if not callable(function):
            raise ValueError(f"objective={function!r} must be a function(theta, X, y).")
        X, y = sample.features.values.view(), as_numbers(sample.y).view()
        X.flags.writeable = y.flags.writeable = False
        start = _default_start(function, X, y) if start is None else start
        start = np.array(start, dtype=float, ndmin=1)
        n, k = len(y), len(start)
        check_cells(
            "rows by second derivatives", (n, k * k), n, "Use fewer parameters."
        )
        given = {"objective": function, "gradient": gradient, "hessian": hessian}
        for order, (name, each) in enumerate(given.items()):
            if each is not None:
                with np.errstate(all="ignore"):
                    _check_rows(
                        name, np.asarray(each(start, X, y)), (n,) + (k,) * order
                    )
        return cls(function, gradient, hessian, X, y, sample.names, sample.panel, start)

    def losses(self, theta: Array) -> Array:
        return np.asarray(self.function(theta, self.X, self.y), dtype=float)

    def loss(self, theta: Array) -> float:
        total = self.panel.weighted(self.panel.sort(self.losses(theta))).sum()
        return float(total) if np.isfinite(total) else np.inf

    def linearise(self, theta: Array) -> tuple[DenseScores, Array]:
        """Differentiate along directions that the rows tell well apart."""
        lengths = self._lengths(theta, np.diag(self._scales)) * self._scales
        rough = self._gradients(theta, np.diag(lengths))
        if not np.isfinite(rough).all():
            raise NoOptimumError(NOT_FINITE, theta)
        # The directions should not depend on how well each row happens to be fitted.
        sizes = np.linalg.norm(rough, axis=1, keepdims=True)
        rough = ratio(rough, sizes + 1e-3 * sizes.mean())
        basis = find_basis(rough, 1e-7 * np.linalg.norm(rough, axis=0))
        mixing = np.linalg.inv(np.linalg.cholesky(basis.gram)).T
        mixing *= np.sqrt(np.diag(basis.gram))
        mixing *= self._lengths(theta, lengths[:, None] * basis.transform @ mixing)
        directions = lengths[:, None] * basis.transform @ mixing
        loadings = np.linalg.solve(mixing, basis.loadings) / lengths
        values = -self.panel.sort(self._gradients(theta, directions))
        hessians = self.panel.sort(self._hessians(theta, directions))
        arrays = (
            self.panel.weighted(np.ascontiguousarray(a.T)) for a in (values, hessians)
        )
        return DenseScores(self.panel, self.names, loadings, *arrays), directions

    # What the parameters mean

    @cached_property
    def _layout(self) -> tuple[slice | None, int | None]:
        """Where the slopes and the intercept are, if X enters by a linear index.

        If it does, changing the columns' units and origins leaves every loss as it
        was once the slopes and the intercept are changed to match.
        """
        p, k = self.X.shape[1], len(self.start)
        units = 1.5 + np.arange(p) / (p + 1)
        theta = self.start + self._scales * (2 + np.cos(np.arange(k))) / (10 * k)
        candidates = [(slice(1, p + 1), 0), (slice(p), p)] if k > p else []
        for slopes, intercept in [*candidates, (slice(p), None)] if k >= p else []:
            moved, origins = theta.copy(), self.X.std(axis=0) * (intercept is not None)
            moved[slopes] /= units
            if intercept is not None:
                moved[intercept] -= origins @ moved[slopes]
            with np.errstate(all="ignore"):
                before = self.losses(theta)
                after = self.function(moved, self.X * units + origins, self.y)
            if np.abs(after - before).max() <= 1e-8 * np.abs(before).max():
                return slopes, intercept
        return None, None

    @property
    def slopes(self) -> slice | None:
        return self._layout[0]

    @cached_property
    def names(self) -> list[str]:
        slopes, intercept = self._layout
        names = [f"theta{j}" for j in range(len(self.start))]
        if slopes is not None:
            names[slopes] = self.columns
        if intercept is not None:
            names[intercept] = INTERCEPT
        return names

    @property
    def constant_term(self) -> int | None:
        """The position of the intercept, or of the slope of a column of ones."""
        slopes, intercept = self._layout
        if slopes is None or intercept is not None:
            return intercept
        return next(iter(np.flatnonzero((self.X == 1).all(axis=0)).tolist()), None)

    # Numerical derivatives

    @cached_property
    def _scales(self) -> Array:
        with np.errstate(all="ignore"):
            return self._lengths(self.start, np.eye(len(self.start)))

    def _lengths(self, theta: Array, directions: Array) -> Array:
        """How far to go in each direction to change the losses by about their size."""
        losses = self.losses(theta)
        size = np.linalg.norm(losses) or 1.0

        def length(direction: Array) -> float:
            trial, short, long, seen, met_nan = 1.0, 0.0, np.inf, 0.0, False
            for _ in range(40):
                moved = [self.losses(theta + s * direction) for s in (trial, -trial)]
                change = np.linalg.norm(np.subtract(moved, losses), axis=1).max()
                if 0.1 * size <= change <= size:
                    return trial
                short, long = (trial, long) if change < size else (short, trial)
                seen = change if change < size else seen
                met_nan = met_nan or np.isnan(change)
                if short and long < np.inf:
                    trial = np.sqrt(short * long)
                else:
                    trial = trial * 10 if short else trial / 10
            # NaN this near, with no room to move, is the edge of the domain.
            if met_nan and seen < 1e-4 * size and long < 1:
                raise NoOptimumError(NOT_FINITE, theta)
            return short if 0 < short < 1e30 else 1.0

        return np.array([length(direction) for direction in directions.T])

    def _gradients(self, theta: Array, directions: Array) -> Array:
        if self.gradient is not None:
            return np.asarray(self.gradient(theta, self.X, self.y)) @ directions
        return self._differentiate(self.losses, theta, directions)

    def _hessians(self, theta: Array, directions: Array) -> Array:
        if self.hessian is not None:
            hessians = np.asarray(self.hessian(theta, self.X, self.y))
            return directions.T @ hessians @ directions
        if self.gradient is not None:
            hessians = self._differentiate(
                lambda point: self._gradients(point, directions), theta, directions
            )
            return (hessians + hessians.transpose(0, 2, 1)) / 2
        k, steps = directions.shape[1], _STEP * directions.T
        hessians = np.empty((len(self.y), k, k))
        for a, b in combinations_with_replacement(range(k), 2):
            along, across = (
                self.losses(theta + step) + self.losses(theta - step)
                for step in (steps[a] + steps[b], steps[a] - steps[b])
            )
            hessians[:, a, b] = hessians[:, b, a] = (along - across) / (4 * _STEP**2)
        return hessians

    @staticmethod
    def _differentiate(
        function: Callable[[Array], Array], theta: Array, directions: Array
    ) -> Array:
        """Central differences at two step sizes, combined to cancel their bias."""
        origin = np.zeros(directions.shape[1])
        if not len(origin):
            return np.zeros((*function(theta).shape, 0))
        near, far = (
            central_differences(
                lambda move: function(theta + directions @ move), origin, origin + step
            )
            for step in (_STEP, 2 * _STEP)
        )
        return (4 * near - far) / 3


def _default_start(function: RowFunction, X: Array, y: Array) -> Array:
    for size in X.shape[1], X.shape[1] + 1:
        try:
            with np.errstate(all="ignore"):
                function(np.zeros(size), X, y)
            return np.zeros(size)
        except (ValueError, IndexError) as error:
            failure = error
    raise ValueError(
        f"The objective fails with {X.shape[1]} parameters and with one more: "
        f"{failure}. Pass start, a first guess with one value for each parameter."
    ) from failure


def _check_rows(name: str, values: Array, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise ValueError(
            f"{name} must return one entry for each row, an array of shape {shape}, "
            f"but returned shape {values.shape}. Do not sum over the rows."
        )
    if bad := np.count_nonzero(~np.isfinite(values.reshape(shape[0], -1)).all(axis=1)):
        raise ValueError(
            f"{name} returns NaN or infinity for {counted(bad, 'row')} at the starting "
            "values. Pass a start at which it is finite."
        )
