"""The bootstrap of the LM tests, which sum squared correlations.

A period of high variance makes every pair's square larger, and many pairs add that up.
So with many groups the draws are of a pivot: the statistic with all periods evened out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sktests._data.panel import Panel
from sktests._families.assumptions import has_long_groups
from sktests._families.cross_section.correlations import CorrelationSums
from sktests._families.cross_section.dependence import Dependence
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.draws import Pivoted, Randomiser
from sktests._inference.outcome import Scheme
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model

_STEPS = 3
_SERIAL = (
    "The residuals show serial correlation, which squared correlations cannot tell "
    "from dependence between groups. Use kind='cd' and test('auto')."
)


def scheme(
    model: Model,
    statistic: Callable[[Array], Array],
    value: float,
    blocks: Scheme,
    by_row: Refitted,
) -> Scheme:
    """The default scheme: ``blocks`` for a long panel, and otherwise the pivot's."""
    panel = model.panel
    if panel.census.n_groups <= panel.n_periods:
        return replace(blocks, flaw=blocks.flaw and _SERIAL)
    pivot = _Evened(statistic, panel)
    randomiser = Randomiser(panel, model.levels())
    errors = FlippedErrors(model.errors(), randomiser, design=model.projection.design)
    draw = replace(by_row, errors=errors, statistic=pivot)
    pivoted = Pivoted(draw, value, partial(pivot, model.errors()))
    return replace(blocks, draw=pivoted, flaw="")


def flaw(
    model: Model, dependence: Dependence, sums: CorrelationSums, has_doubts: bool
) -> str:
    """Why no draw holds, if that is so."""
    panel, rho = model.panel, min(abs(dependence.serial), 0.9)
    # A common factor, which is what the test looks for, shows a little of it too.
    shift = panel.census.n_groups * rho**2 / (1 - rho**2)
    if panel.census.n_groups > panel.n_periods and shift > max(
        0.3, float(sums.scaled - sums.bias) / 10
    ):
        return _SERIAL
    if has_doubts and not has_long_groups(panel):
        return (
            "Over three periods, squared correlations cannot tell dependence from a "
            "variance that changes, and there are signs of uneven variances. Use "
            "kind='cd' and test('auto')."
        )
    return ""


@dataclass(frozen=True, eq=False)
class _Evened:
    """The statistic of errors that are rescaled to one variance in every period."""

    statistic: Callable[[Array], Array]
    panel: Panel

    def __call__(self, errors: Array) -> Array:
        panel, sets = self.panel, RowSets(self.panel, by_period=True)
        takes_part = panel.expand(1.0 * (panel.sizes > 2))
        counts = sets.sum(takes_part)
        precision = np.ones(())
        even = panel.demean(errors)
        for _ in range(_STEPS):
            squares = np.square(even)
            squares *= panel.expand(ratio(panel.sizes, panel.total(squares)))
            # Two more groups of average variance steady a period that has few.
            scales = (sets.sum(squares * takes_part) + 2) / (counts + 2)
            precision = precision / scales.take(panel.period, axis=-1)
            centres = panel.total(errors * precision) / panel.total(precision)
            even = panel.demean((errors - panel.expand(centres)) * np.sqrt(precision))
        return self.statistic(even)
