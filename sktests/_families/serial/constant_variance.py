"""What the serial tests that assume a constant variance share.

Where variances look uneven, their bootstrap does not. Flipping signs keeps each row's
variance, and so most of the bias that it gives the moments. If the rest would matter,
the draws are of the same statistic for moments that are freed of that bias.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sktests import _overall as overall
from sktests._families.assumptions import Variances, about_period_means, has_long_groups
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test, redrawn
from sktests._families.resampled_errors import Refitted
from sktests._inference.doubts import doubt
from sktests._inference.draws import Draw, Pivoted
from sktests._inference.outcome import Outcome
from sktests._inference.quadratic import QuadraticForm
from sktests._limits import max_cells
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.transformations import Differencing

_LONG = 60  # groups with more rows leave next to none of the bias
_CLEAR_BIAS = 2.5  # squared standard errors
_VISIBLE = 0.2  # in standard deviations of the statistic


def constant_variance_test(
    model: Model, recipe: MomentStatistic, remedy: str, one_sided: bool = False
) -> tuple[QuadraticForm, Outcome]:
    """A test of moments that are quadratic in each group's deviations."""
    panel, is_long = model.panel, has_long_groups(model.panel)
    # Unlike deviations, changes have one variance under any stationary correlation.
    differencing = Differencing(panel)
    errors = about_period_means(model.deviations(), panel)
    changes = np.square(differencing.differences(errors))
    drift = Variances(changes, panel, 1.0 * differencing.has_previous).by_period
    variances = Variances.of(errors, panel, demeaned=True)
    doubts = variances.doubts(fail=False)
    is_flipped = is_long and bool(doubts or drift > 1)  # else shuffling has more power
    form, outcome = moment_test(
        model, recipe, draw="flip" if is_flipped else "shuffle", remedy=remedy
    )
    size = abs(outcome.statistic) ** (1 if recipe.signed else 0.5)
    reach = np.sqrt(len(form.total)) + 4 + np.sqrt(panel.census.n_obs * (drift - 1))
    doubts += doubt(
        "the errors' variance changes over time",
        slight=drift > 1,
        rough=drift > 1.05,
        fails=drift > 1.05 and size < reach,  # a larger statistic has another cause
    )
    is_uneven = drift > 1 or variances.by_group > 1.03 or variances.has_heavy_tails
    flaw = (
        "Over three periods this test cannot tell correlation from a variance that "
        "changes, and there are signs of uneven variances. Use PortmanteauTest."
    ) * (is_uneven and not is_long)
    schemes = dict(outcome.schemes)
    n_obs = panel.census.n_obs
    fits = panel.census.longest <= _LONG and len(form.total) * n_obs <= max_cells(n_obs)
    if "rows" in schemes and is_flipped and fits:
        flips = schemes["rows"].draw
        assert isinstance(flips, Refitted)
        draw = _Draws(flips, recipe, model, form, outcome.statistic, one_sided)
        schemes["rows"] = replace(schemes["rows"], draw=draw)
    return form, replace(
        outcome, schemes=schemes, doubts=outcome.doubts + doubts, flaw=flaw
    )


@dataclass(frozen=True, eq=False)
class _VarianceFree(Moments):
    """Other moments, less an unbiased estimate of what the variances give them."""

    recipe: MomentStatistic

    @cached_property
    def _plain(self) -> Moments:
        return self.recipe.moments(self.block)

    @cached_property
    def _weights(self) -> Array:
        """Of the squared deviations, moments by rows."""
        panel, n = self.panel, self.panel.sizes
        position = panel.positions
        own = sum(
            panel.expand(self._plain(1.0 * (position == t))) * (position == t)
            for t in range(n.max())
        )
        assert isinstance(own, np.ndarray)
        own[self.recipe.n_tested or len(own) :] = 0.0
        # The means of equal variances are zero, so each group's weights sum to zero.
        return own * panel.expand(ratio(n, n - 2.0))

    def __call__(self, residuals: Array) -> Array:
        squares = np.square(self.panel.demean(residuals))[..., None, :]
        return self._plain(residuals) - self.panel.total(self._weights * squares)


@dataclass(frozen=True, eq=False)
class _Draws:
    flips: Refitted
    recipe: MomentStatistic
    model: Model
    form: QuadraticForm
    statistic: float
    one_sided: bool

    @property
    def cells(self) -> int:
        return self.flips.cells + len(self.form.total) * self.model.panel.n_obs

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self._chosen(rng, size)

    @cached_property
    def _chosen(self) -> Draw:
        model, recipe = self.model, self.recipe
        free = replace(recipe, moments=partial(_VarianceFree, recipe=recipe))
        form, count = free.form(model.levels(), model.influence), recipe.n_tested
        tested = self.form.select(slice(count)) if count else self.form
        bias = np.square(tested.root @ (self.form.total - form.total)[:count]).sum()
        # A group of T rows leaves 1 / (T - 1) of the bias.
        sizes = model.panel.sizes[model.panel.sizes > 2]
        left = (
            2 * bias / (overall.mean(sizes) - 1) / np.sqrt(2 * tested.rank + 4 * bias)
        )
        if left < _VISIBLE or bias < _CLEAR_BIAS:
            return self.flips
        draw = redrawn(free, self.flips.errors, self.flips.solver, len(form.total))
        pivot = partial(free.value, form)
        return Pivoted(draw, self.statistic, pivot, is_signed=not self.one_sided)
