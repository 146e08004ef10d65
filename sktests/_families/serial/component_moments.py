"""Clustered tests of group effects and of AR(1), for any size of the other."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sktests._families.autoregression import Autoregression, FlippedInnovations
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test, redrawn
from sktests._families.resampled_errors import ErrorDraw, FlippedErrors
from sktests._inference.doubts import doubt
from sktests._inference.draws import Randomiser
from sktests._inference.laws import normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Refittable
from sktests._model.protocol import Model


def robust_test(model: Model, kind: str) -> Outcome:
    """Exogenous slopes need no correction."""
    panel, residuals = model.panel, model.levels()
    moments = partial(_Products, kind=kind)
    kind_of_recipe = _AllowingAutoregression if kind == "effects" else MomentStatistic
    recipe = kind_of_recipe(
        moments,
        model.design,
        panel.sizes > (1 if kind == "joint" else 2),
        corrected=False,
        n_tested=1 if kind == "effects" else None,
    )
    draw = "flip" if kind == "serial" else None
    form, outcome = moment_test(model, recipe, draw=draw, remedy="Add groups.")  # type: ignore[arg-type]
    if kind == "serial":
        return outcome
    randomiser = Randomiser(panel, residuals)
    errors: ErrorDraw = FlippedErrors(residuals, randomiser, False, model.design)
    if kind == "effects":
        coefficient = np.clip(ratio(*form.total[2:]), -0.95, 0.95)
        process = Autoregression(panel, float(coefficient))
        errors = FlippedInnovations(residuals, process, randomiser)
        skewed = doubt("products are skewed", slight=form.worth < 500)
        outcome = replace(
            outcome, law=normal("greater"), doubts=outcome.doubts + skewed
        )
    solver = model.require(Refittable).solver
    rows = redrawn(recipe, errors, solver, len(form.total))
    return replace(outcome, schemes={"rows": Scheme(rows)})


@dataclass(frozen=True, eq=False)
class _Products(Moments):
    kind: str

    @cached_property
    def _follows(self) -> Array:
        return 1.0 * (self.panel.lagged_rows(1) >= 0)

    def __call__(self, residuals: Array) -> Array:
        panel, total = self.panel, self.panel.total
        previous = np.roll(residuals, 1, axis=-1) * self._follows
        near = total(residuals * previous)
        if self.kind == "effects":
            sums = np.cumsum(residuals, axis=-1) - residuals
            sums -= panel.expand(sums[..., panel.starts[:-1]])
            earlier = (sums - previous) * self._follows  # the rows before the previous
            far = total(residuals * earlier), total(previous * earlier)
            return np.stack([*far, near, total(previous**2)], axis=-2)
        every = (total(residuals) ** 2 - total(residuals**2)) / 2
        if self.kind == "joint":
            return np.stack([near, every], axis=-2)
        share = ratio(2 * total(self._follows), panel.sizes * (panel.sizes - 1))
        return ((near - share * every) * (panel.sizes > 2))[..., None, :]


class _AllowingAutoregression(MomentStatistic):
    """Without a group effect, innovations are unrelated to all earlier errors."""

    def value(self, form: QuadraticForm) -> Array:
        far, lagged, near, squares = np.moveaxis(form.total, -1, 0)
        slope, pull = ratio(near, squares), ratio(lagged, squares)
        gradient = np.stack(
            [np.ones(slope.shape), -slope, -pull, pull * slope], axis=-1
        )
        variance = np.einsum("...a,...ab,...b->...", gradient, form.variance, gradient)
        return ratio(far - slope * lagged, np.sqrt(np.maximum(variance, 0)), np.nan)
