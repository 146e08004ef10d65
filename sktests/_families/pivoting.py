"""A published statistic whose law is fragile, backed by a robust test of its null."""

from dataclasses import replace
from typing import Any

import pandas as pd

from sktests._inference.doubts import Doubt, doubt
from sktests._inference.draws import Pivoted
from sktests._inference.laws import Law, Moved
from sktests._inference.outcome import Outcome


def backed_by(
    pivot: Outcome,
    statistic: float,
    law: Law,
    doubts: tuple[Doubt, ...] | None,
    unit: float | None = None,
) -> Outcome:
    """Report ``statistic`` and its ``law``; if in doubt, take the pivot's p-value.

    The pivot's law and draws are moved to the statistic's scale, on which one of its
    units is ``unit`` long. ``doubts=None`` says that ``law`` is of no use here.
    """
    own = pivot.statistic
    unit = unit or max(1.0, abs(statistic) / max(abs(own), 1.0))
    moved = Law(
        Moved(pivot.law.distribution, statistic - unit * own, unit),
        f"the law of its robust form (which is {own:.4g}, against "
        f"{pivot.law.description})",
        law.alternative,
        law.df,
    )
    schemes = {
        over: replace(
            scheme,
            draw=Pivoted(scheme.draw, statistic, own, unit=unit),
            exhaustive=None,
        )
        for over, scheme in pivot.schemes.items()
    }
    needs_draws = pivot.doubts or pivot.matching
    matching = pivot.matching and Pivoted(pivot.matching, statistic, own, unit=unit)
    return replace(
        pivot,
        statistic=statistic,
        law=moved if doubts is None else law,
        schemes=schemes,
        doubts=pivot.doubts if doubts is None else doubts,
        careful=pivot.careful if needs_draws else moved,
        matching=matching,
    )


def unconfirmed(
    cause: str, pivot: Outcome, statistic: float, law: Law
) -> tuple[Doubt, ...]:
    """A doubt that voids a rejection, unless the robust test bears it out."""
    is_alone = law.pvalue(statistic) <= 0.05 < pivot.law.pvalue(pivot.statistic)
    return doubt(cause, rough=True, fails=is_alone)


def table_of(forms: dict[str, tuple[float, Law]]) -> Any:
    """Published statistics, each with the p-value of its own law."""
    rows = [(value, law.pvalue(value)) for value, law in forms.values()]
    return pd.DataFrame(rows, list(forms), ["statistic", "pvalue"])
