"""Dependence along the other axis, under which the cross-sectional laws fail."""

from dataclasses import dataclass

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._families.assumptions import about_period_means
from sktests._families.cross_section.row_sets import RowSets
from sktests._inference.doubts import Doubt, doubt
from sktests._linalg import Array
from sktests._model.protocol import Model

_PER_BLOCK = 15  # periods that a block needs, for each unit of the squared correlation
_CERTAIN = 3.0  # a z-score that leaves little doubt
_FEW_ROWS = 1_000  # in fewer, dependence that matters can pass unseen


@dataclass(frozen=True)
class Dependence:
    """What the residuals clearly show of it, or zero."""

    cause: str
    shared: float  # the part of the variance that effects along the other axis have
    serial: float  # the correlation of a group's neighbouring rows
    is_small: bool

    @classmethod
    def within_groups(cls, model: Model, means_matter: bool = True) -> "Dependence":
        panel, errors = model.panel, model.errors()
        is_demeaned = model.removed.groups or not means_matter
        shared = 0.0 if is_demeaned else _shared(errors, RowSets(panel, False))
        errors = model.deviations() if is_demeaned else errors
        serial = shared or _neighbours(
            about_period_means(errors, panel), panel, is_demeaned
        )
        cause = "group effects" if shared else "serial correlation"
        return cls(cause, shared, serial, panel.census.n_obs < _FEW_ROWS)

    @classmethod
    def within_periods(cls, model: Model) -> "Dependence":
        shared = _shared(model.errors(), RowSets(model.panel, by_period=True))
        return cls("period effects", shared, 0.0, model.panel.census.n_obs < _FEW_ROWS)

    @property
    def has_effects(self) -> bool:
        return self.shared > 0

    def doubts(self, could_mislead: bool = True) -> tuple[Doubt, ...]:
        size = max(self.shared, abs(self.serial))
        return doubt(
            f"the residuals show {self.cause}",
            slight=size > 0.02,
            rough=size > 0.05,
            fails=could_mislead and size > 0.15,
        ) or doubt(
            f"{self.cause} could pass unseen in so few rows", slight=self.is_small
        )

    def flaw(self, block_length: int, has_signs: bool, has_order: bool = True) -> str:
        """Of a draw that keeps the dependence within blocks of periods alone."""
        if has_signs:
            remedy = "Use test('auto')."
        elif self.shared:
            remedy = "Use FixedEffects()."
        elif has_order:
            length = int(_PER_BLOCK * self.serial**2) + 1
            remedy = f"Use Bootstrap(block_length={length})."
        else:
            remedy = "Pass time as numbers or dates, so that blocks can be longer."
        is_long = self.shared > 0.15 or _PER_BLOCK * self.serial**2 > block_length
        return (
            f"The residuals show {self.cause}, and this bootstrap's blocks are too "
            f"short to allow for that. {remedy}"
        ) * is_long


def _shared(errors: Array, sets: RowSets) -> float:
    if sets.panel.weights is not None:  # it is their weighted mean that the fit removed
        errors = errors - overall.mean(errors)
    sums, n_obs = sets.sum(errors), sets.panel.census.n_obs
    n_pairs = float(sets.over_sets(sets.sizes @ (sets.sizes - 1)))
    excess = n_obs * (sets.over_sets(sums @ sums) / overall.add(errors @ errors) - 1)
    is_clear = n_pairs and excess > _CERTAIN * np.sqrt(2 * n_pairs)
    return float(excess / n_pairs) if is_clear else 0.0


def _neighbours(errors: Array, panel: Panel, is_demeaned: bool) -> float:
    earlier = errors[:-1].copy()
    earlier[panel.starts[1:-1] - 1] = 0.0
    # Demeaning alone makes neighbours negatively correlated.
    bias = is_demeaned / np.maximum(panel.sizes - 1, 1)
    products = earlier * (bias[0] if panel.is_balanced else panel.expand(bias)[:-1])
    products += errors[1:]
    products *= earlier
    total = overall.sum(products)
    is_clear = abs(total) > _CERTAIN * overall.norm(products)
    return float(total / overall.add(earlier @ earlier)) if is_clear else 0.0
