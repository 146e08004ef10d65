"""The protocol: residuals, their derivative, influence, and capabilities by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import COARSER_TIME, Panel
from sktests._errors import InfeasibleTestError
from sktests._inference.reducer import Influence
from sktests._limits import check_cells
from sktests._linalg import Array
from sktests._model.capabilities import Capability, Refittable
from sktests._solvers.design import Design
from sktests._solvers.least_squares import Solver, regress

SomeCapability = TypeVar("SomeCapability", bound=Capability)


@dataclass(frozen=True, eq=False)
class Residuals:
    """One residual a row, any group effect included."""

    values: Array
    floor: float  # residuals of this size or less, per row, are rounding error
    level: float = 0.0  # the constant that was subtracted from y - X @ slopes

    def require_noise(self, series: Array) -> None:
        """Refuse a series made from these that is only rounding error."""
        squares, count = overall.add((np.vdot(series, series), series.size))
        if squares <= count * self.floor**2:
            raise InfeasibleTestError(
                "The residuals are zero up to rounding: y is constant (at least "
                "within groups) or the fit is perfect, so there are no errors to "
                "test. Check that no column of X is a copy of y and that there are "
                "more rows than parameters."
            )


@dataclass(frozen=True)
class Removed:
    """What a model allows for, and so does not speak of."""

    groups: bool = False  # an effect of each group
    periods: bool = False  # an effect of each period
    levels: bool = False  # anything but the errors' first differences


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model, on the rows that have a residual, in panel order.

    Three things let a test allow for estimation: the residuals, their derivative
    (``design``) and each group's ``influence`` on the parameters. Anything else is a
    capability, whose absence is the reason why a test refuses the model.
    """

    residuals: Residuals | None  # None if a row has several, or none
    design: Design
    influence: Influence
    removed: Removed = field(default_factory=Removed)
    notes: tuple[str, ...] = ()
    # By class: the capability, or a reason for its absence other than the usual one.
    capabilities: Mapping[type, Capability | str] = field(default_factory=dict)

    @property
    def panel(self) -> Panel:
        return self.design.panel

    # Capabilities

    def get(self, kind: type[SomeCapability]) -> SomeCapability | None:
        found = self.capabilities.get(kind)
        return found if isinstance(found, kind) else None

    def why_not(self, kind: type[Capability]) -> str:
        """Why the model lacks a capability, or an empty string."""
        found = self.capabilities.get(kind, kind.missing)
        return found if isinstance(found, str) else ""

    def require(self, kind: type[SomeCapability]) -> SomeCapability:
        if (found := self.get(kind)) is None:
            raise InfeasibleTestError(self.why_not(kind))
        return found

    def having(self, *capabilities: Capability) -> "Model":
        """The same model with more capabilities."""
        more = {type(capability): capability for capability in capabilities}
        return replace(self, capabilities={**self.capabilities, **more})

    def lacking(self, kind: type[Capability], reason: str = "") -> "Model":
        """The same model without a capability."""
        lack = {kind: reason or kind.missing}
        return replace(self, capabilities={**self.capabilities, **lack})

    def noted(self, *notes: str) -> "Model":
        """The same model with more notes."""
        return replace(self, notes=(*self.notes, *notes)) if notes else self

    # Residuals. Each method refuses those that are missing, or only rounding error.

    def require_residuals(self) -> Residuals:
        if self.residuals is None:
            raise InfeasibleTestError(
                "This test needs one residual for each row, which this model does not "
                "have (it has several classes, or an objective without an intercept). "
                "Compute residuals yourself and call fit(None, residuals, groups)."
            )
        return self._noisy_residuals

    @cached_property
    def _noisy_residuals(self) -> Residuals:
        assert self.residuals is not None
        self.residuals.require_noise(self.residuals.values)
        return self.residuals

    def levels(self) -> Array:
        """The residuals, any group effect included."""
        return self.require_residuals().values

    def deviations(self) -> Array:
        """The residuals less their plain group means."""
        self.require_variation_within_groups()
        return self._deviations

    def errors(self) -> Array:
        """The residuals less the group effects, if the model has any."""
        return self.deviations() if self.removed.groups else self.levels()

    def require_noise(self) -> None:
        """Refuse a model that leaves no errors."""
        if self.removed.groups:
            self.require_variation_within_groups()
        self.require_residuals()

    def require_variation_within_groups(self) -> None:
        residuals = self.require_residuals()
        if self.panel.census.longest == 1:
            raise InfeasibleTestError(
                f"Each of the {self.panel.census.n_groups:,} groups has one row, so "
                "nothing varies within groups. Check that groups holds the right "
                "labels."
            )
        residuals.require_noise(self._deviations)

    @cached_property
    def _deviations(self) -> Array:
        assert self.residuals is not None
        return self.panel.demean(self.residuals.values)

    @cached_property
    def projection(self) -> Solver:
        """Least squares on the design, within groups if the model has group effects.

        Its residual maker gives the errors exactly if it is the model's own solver,
        and to first order otherwise.
        """
        if own := self.get(Refittable):
            transformation = own.solver.transformation
            within = transformation.removes_constants
            if transformation.is_projection and within == self.removed.groups:
                return own.solver
        return self.dense_projection()

    def dense_projection(self) -> Solver:
        """The same with any dummies written out as columns."""
        panel, within = self.panel, self.removed.groups
        shape = (panel.n_obs, self.design.width)
        check_cells("rows by parameters", shape, panel.n_obs, COARSER_TIME)
        table = self.design.rows()
        return regress(
            self.errors(), table, panel, within=within, constant=False
        ).solver
