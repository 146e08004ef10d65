"""What a test computes in ``fit``, and how that becomes a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sktests._errors import InfeasibleTestError, listing
from sktests._inference.bootstrap import Bootstrap, run
from sktests._inference.draws import Draw
from sktests._inference.laws import EmpiricalLaw, Law
from sktests._inference.matched import matched_law
from sktests._inference.result import SpecTestResult
from sktests._linalg import Array


@dataclass(frozen=True)
class Scheme:
    """A bootstrap scheme that is valid for a fitted test."""

    draw: Draw
    note: str = ""
    # Makes the draw for a chosen block length, if the scheme uses blocks.
    with_block_length: Callable[[int], Draw] | None = None
    # Gives every possible draw but the sample itself, if there are at most so many.
    exhaustive: Callable[[int], Array | None] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """A statistic, its asymptotic law, and the bootstrap schemes that suit it."""

    statistic: float
    law: Law
    n_groups: int
    n_obs: int
    schemes: dict[str, Scheme]  # the first is the default
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    time_step: str | None = None
    n_clusters: int | None = None  # if they are not the groups
    # Draws under the null, to which a law is matched if ``law`` does not hold.
    matching: Draw | None = None
    asymptotic_notes: tuple[str, ...] = ()  # doubts that a bootstrap removes
    why_no_bootstrap: str = ""  # if there are no schemes

    def __post_init__(self) -> None:
        if not np.isfinite(self.statistic):
            raise InfeasibleTestError(
                f"The statistic is not finite on these {self.n_obs:,} rows in "
                f"{self.n_groups:,} groups: its variance is zero or the numbers "
                "overflow. Check that y varies within groups, and rescale huge values."
            )

    def noted(self, *notes: str) -> "Outcome":
        """The same outcome with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def result(
        self, name: str, null: str, settings: Bootstrap | None
    ) -> SpecTestResult:
        """Refer the statistic to its asymptotic law, or to bootstrap draws."""
        law: Law | EmpiricalLaw
        draws, over, n_failed, notes = None, None, 0, list(self.asymptotic_notes)
        if settings is None:
            law = self._asymptotic_law
        else:
            over, draw, note = self._choose(settings)
            if exhaustive := self.schemes[over].exhaustive:
                draws = exhaustive(settings.n_resamples)
            is_exact = draws is not None
            if draws is None:
                draws, n_failed = run(draw, settings)
            law = EmpiricalLaw(draws, self.law.alternative, is_exact)
            notes = [note] if note else []
            if n_failed:
                notes.append(f"{n_failed:,} bootstrap draws failed and were left out.")
        return SpecTestResult(
            name=name,
            statistic=float(self.statistic),
            pvalue=law.pvalue(self.statistic),
            df=self.law.df,
            null_hypothesis=null,
            method="asymptotic" if settings is None else "bootstrap",
            n_groups=int(self.n_groups),
            n_obs=int(self.n_obs),
            null_distribution=draws,
            details={key: table.copy() for key, table in self.details.items()},
            notes=(*self.notes, *notes),
            scheme=over,
            n_failed=n_failed,
            time_step=self.time_step,
            n_clusters=self.n_clusters or int(self.n_groups),
            _law=law,
        )

    @cached_property
    def _asymptotic_law(self) -> Law:
        if self.matching is None:
            return self.law
        return matched_law(self.law, self.matching, self.n_obs)

    def _choose(self, settings: Bootstrap) -> tuple[str, Draw, str]:
        if not self.schemes:
            raise InfeasibleTestError(self.why_no_bootstrap)
        over = next(iter(self.schemes)) if settings.over == "auto" else settings.over
        if over not in self.schemes:
            raise InfeasibleTestError(
                f"A bootstrap over={over!r} is not valid for this test and model. "
                f"Use {listing(self.schemes)} or 'auto'."
            )
        scheme = self.schemes[over]
        if settings.block_length is None:
            return over, scheme.draw, scheme.note
        if scheme.with_block_length is None:
            raise InfeasibleTestError(
                f"block_length={settings.block_length} has no meaning for this test "
                f"with over={over!r}, which uses no blocks. Leave it at None."
            )
        return over, scheme.with_block_length(settings.block_length), scheme.note
