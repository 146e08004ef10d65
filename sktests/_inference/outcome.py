"""What a test computes in ``fit``, and how that becomes a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sktests._errors import InfeasibleTestError, listing
from sktests._inference.auto import Auto, Method
from sktests._inference.bootstrap import Bootstrap, run
from sktests._inference.doubts import Doubt, Gravity, causes, doubt, gravest
from sktests._inference.draws import Draw
from sktests._inference.effect import FEWEST_CLUSTERS, OnDemand
from sktests._inference.laws import EmpiricalLaw, Law
from sktests._inference.matched import fixed_draws, matched_law
from sktests._inference.result import SpecTestResult
from sktests._linalg import Array

_NO_DRAW: Any = "on the workers"  # stands for a draw whose rows are in a Dask frame
_SPARE_PATTERNS = 50  # so that "auto" lists all 1,024 patterns of ten signs
_CONSTANT = (
    "The statistic hardly varies from draw to draw: too few groups differ for this "
    "many moments. Test fewer, with fewer periods or lags."
)


class NeedsRows(Exception):
    """The method makes draws, and the rows are in a Dask frame."""


@dataclass(frozen=True)
class Scheme:
    """A bootstrap scheme that is valid for a fitted test."""

    draw: Draw
    note: str = ""
    # The same with a chosen block length, if the scheme uses blocks.
    with_block_length: "Callable[[int], Scheme] | None" = None
    # Gives every possible draw but the sample itself, if there are at most so many.
    exhaustive: Callable[[int], Array | None] | None = None
    flaw: str = ""  # why it fails on these data, and what to do
    work: int = 0  # the rows whose redrawing takes as long; by default the sample's


@dataclass(frozen=True)
class _Reference:
    """What a statistic is judged against."""

    law: Law | EmpiricalLaw
    notes: tuple[str, ...] = ()
    is_reliable: bool = True
    over: str | None = None
    n_failed: int = 0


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
    matching_note: str = ""
    doubts: tuple[Doubt, ...] = ()  # about the asymptotic law
    # What method="auto" takes if there are any: a scheme (the default) or another law.
    careful: str | Law = "auto"
    flaw: str = ""  # why no method holds on these data, and what to do
    measure: OnDemand = field(default_factory=lambda: OnDemand(None))  # the effect
    has_rows: bool = True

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

    def without_rows(self) -> "Outcome":
        """A small copy, with its effect, for the results that need no draws."""
        self.measure()
        schemes = {
            over: Scheme(_NO_DRAW, scheme.note, flaw=scheme.flaw)
            for over, scheme in self.schemes.items()
        }
        matching = self.matching and _NO_DRAW
        return replace(self, schemes=schemes, matching=matching, has_rows=False)

    def result(
        self, name: str, null: str, method: Method, tolerance: float | None = None
    ) -> SpecTestResult:
        """Refer the statistic to a law, or to bootstrap draws."""
        if tolerance is not None:
            return self._tolerating(name, method, tolerance)
        if isinstance(method, Auto):
            reference = self._automatic(method)
        else:
            reference = self._asymptotic() if method is None else self._drawn(method)
        law = reference.law
        draws = law.draws if isinstance(law, EmpiricalLaw) else None
        return SpecTestResult(
            name=name,
            statistic=float(self.statistic),
            pvalue=law.pvalue(self.statistic),
            df=self.law.df,
            null_hypothesis=null,
            method="asymptotic" if draws is None else "bootstrap",
            n_groups=int(self.n_groups),
            n_obs=int(self.n_obs),
            null_distribution=draws,
            details={key: table.copy() for key, table in self.details.items()},
            notes=tuple(filter(None, (*self.notes, self.flaw, *reference.notes))),
            scheme=reference.over,
            n_failed=reference.n_failed,
            time_step=self.time_step,
            n_clusters=self.n_clusters or int(self.n_groups),
            reliable=reference.is_reliable and not self.flaw,
            _law=law,
            _measure=self.measure,
        )

    def _tolerating(
        self, name: str, method: Method, tolerance: float
    ) -> SpecTestResult:
        """Test the effect itself, by the law that gives its interval."""
        if (found := self.measure()) is None:
            raise InfeasibleTestError(
                f"A tolerance bounds the effect, and this test ({name}) has none for "
                "this model and these data. Leave tolerance at None, or use a test "
                "that has one, such as GroupEffectTest."
            )
        count = self.n_clusters or self.n_groups
        few = doubt(
            f"{count:,} groups or clusters are few for an effect's interval",
            rough=count < 50,
            fails=count < FEWEST_CLUSTERS,
        )
        no_draws = "A test against a tolerance makes no bootstrap draws."
        outcome = replace(
            self.noted(no_draws * isinstance(method, Bootstrap)),
            statistic=found.estimate,
            law=found.law(tolerance),
            schemes={},
            matching=None,
            matching_note="",
            doubts=few * bool(self.schemes),
            flaw="",
        )
        size = " in size" * found.is_signed
        return outcome.result(
            name, f"The {found.name} is at most {tolerance:g}{size}.", None
        )

    def _automatic(self, auto: Auto) -> _Reference:
        if not self.doubts:
            chosen = self._asymptotic()
            note = "method='auto' kept the asymptotic law: nothing speaks against it."
            return replace(chosen, notes=(note, *chosen.notes))
        if not (self.schemes or isinstance(self.careful, Law)):
            return self._asymptotic()
        if isinstance(self.careful, Law):
            chosen, what = _Reference(self.careful), self.careful.description
        else:
            chosen, what = self._drawn(auto), "a bootstrap"
            chosen = self._with_tail(chosen) if auto.needs_tail else chosen
        note = f"method='auto' chose {what}, because {causes(self.doubts)}."
        return replace(chosen, notes=(note, *chosen.notes))

    def _with_tail(self, drawn: _Reference) -> _Reference:
        """Extrapolate, if the statistic is beyond all the draws."""
        law = drawn.law
        assert isinstance(law, EmpiricalLaw)
        if law.is_exact or law.n_beyond(self.statistic) or not drawn.is_reliable:
            return drawn
        tail = matched_law(self.law, law.draws)
        if tail.pvalue(self.statistic) >= law.pvalue(self.statistic):
            return drawn
        note = "So small a level is beyond the draws, so the p-value is extrapolated."
        return replace(drawn, law=tail, notes=(*drawn.notes, note), over=None)

    def _asymptotic(self) -> _Reference:
        gravity, note = gravest(self.doubts), ""
        if gravity >= Gravity.ROUGH:
            verdict = "rough" if gravity is Gravity.ROUGH else "unreliable"
            note = f"The asymptotic p-value is {verdict}: {causes(self.doubts)}."
            if self.schemes and isinstance(self.careful, Law):
                note += " Use test('auto')."
            elif self.schemes and not (
                self.flaw or self._scheme(str(self.careful))[1].flaw
            ):
                note += " Use test('auto'), which takes a bootstrap here."
        notes = (self.matching_note, note)
        return _Reference(self._asymptotic_law, notes, gravity < Gravity.FAILS)

    def _drawn(self, method: Bootstrap | Auto) -> _Reference:
        if not self.has_rows:
            self._scheme("auto" if isinstance(method, Auto) else method.over)
            raise NeedsRows
        alternative, n_failed = self.law.alternative, 0
        if isinstance(method, Auto):
            assert isinstance(self.careful, str)
            over, scheme = self._scheme(self.careful)
            most = method.most_draws + _SPARE_PATTERNS
        else:
            over, scheme = self._scheme(method.over, method.block_length)
            most = method.n_resamples
        draws = scheme.exhaustive(most) if scheme.exhaustive else None
        is_exact = draws is not None
        if draws is None and isinstance(method, Auto):
            work = scheme.work or self.n_obs
            draws, n_failed = method.draws(
                scheme.draw, work, self.statistic, alternative
            )
        elif draws is None:
            assert isinstance(method, Bootstrap)
            draws, n_failed = run(scheme.draw, method)
        failures = f"{n_failed:,} bootstrap draws failed and were left out."
        flaw = scheme.flaw or _CONSTANT * _are_constant(draws)
        notes = (flaw or scheme.note, failures * bool(n_failed))
        law = EmpiricalLaw(draws, alternative, is_exact)
        return _Reference(law, notes, not flaw, over, n_failed)

    @cached_property
    def _asymptotic_law(self) -> Law:
        if self.matching is None:
            return self.law
        if not self.has_rows:
            raise NeedsRows
        return matched_law(self.law, fixed_draws(self.matching, self.n_obs, seed=0))

    def _scheme(self, over: str, block_length: int | None = None) -> tuple[str, Scheme]:
        if not self.schemes:
            raise InfeasibleTestError("This test has no bootstrap. Use test().")
        over = next(iter(self.schemes)) if over == "auto" else over
        if over not in self.schemes:
            raise InfeasibleTestError(
                f"A bootstrap over={over!r} is not valid for this test and model. "
                f"Use {listing(self.schemes)} or 'auto'."
            )
        scheme = self.schemes[over]
        if block_length is None:
            return over, scheme
        if scheme.with_block_length is None:
            raise InfeasibleTestError(
                f"block_length={block_length} has no meaning for this test "
                f"with over={over!r}, which uses no blocks. Leave it at None."
            )
        return over, scheme.with_block_length(block_length)


def _are_constant(draws: Array) -> bool:
    ordered = np.sort(draws)
    middle, top = ordered[len(draws) // 2], ordered[-1]
    return len(draws) > 18 and bool(0 <= top - middle <= 1e-6 * middle)
