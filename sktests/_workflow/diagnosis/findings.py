"""What one check found, and what to do about it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from sktests._adapters.kinds import Kind
from sktests._errors import listing
from sktests._inference.result import SpecTestResult
from sktests._warnings import quiet
from sktests._workflow.advice import (
    COEFFICIENTS,
    ERRORS,
    LEAST_SQUARES,
    Advice,
    advice_on,
)
from sktests._workflow.diagnosis import impact
from sktests._workflow.diagnosis.changes import Change, change_for, is_feasible
from sktests._workflow.diagnosis.code import code_for
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.verdicts import Verdicts, strength

_BY_HAND = "apply() cannot do that for you."


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """What one check found, and what to do about it.

    Attributes
    ----------
    name : str
        The fault that was looked for.
    verdict : {"fault", "possible", "allowed for", "passed", "inconclusive"}
        ``"possible"`` is a rejection that the faults in ``follows`` could explain.
        ``"allowed for"`` is one that the model from ``apply()`` needs no change for.
        ``"inconclusive"`` has no reliable p-value, or a large effect all the same.
    result : SpecTestResult
        The test, with its ``effect`` and ``details``.
    pvalue : float or None
        Adjusted for the number of checks. Weak instruments are judged by a rule, and
        have none.
    follows : tuple of str
    biases : {"coefficients", "standard errors", "neither"}
    impact : str
        By how much, in a sentence, if that can be measured.
    remedy, code : str
        What to do after a rejection, in words and as Python code. The code starts
        from a diagnosis that is called ``found``.
    """

    name: str
    verdict: str
    result: SpecTestResult
    pvalue: float | None
    follows: tuple[str, ...] = ()
    biases: str = ""
    remedy: str = ""
    _study: Study = field(kw_only=True)
    _change: Change | None = field(default=None, kw_only=True)

    @cached_property
    def impact(self) -> str:
        """By how much the fault moves the coefficients or their standard errors."""
        measure = {COEFFICIENTS: impact.on_coefficients, ERRORS: impact.on_errors}
        if not self.remedy or self.biases not in measure:
            return ""
        with quiet():
            return measure[self.biases](self._study, self._change)

    @cached_property
    def code(self) -> str:
        """The remedy as Python code; empty if it takes a choice that is yours."""
        return "" if self._change is None else code_for(self._change, self._study)

    def _let_go(self) -> None:
        """Work out all that needs the rows, and drop them."""
        _ = self.result.effect, self._size, self.impact, self.code
        del vars(self)["_study"]

    @cached_property
    def _size(self) -> str:
        if self.name == "weak_instruments":
            return f"Kleibergen and Paap's F: {strength(self.result):.3g}."
        if self.name == "feedback" and (lags := self._study.lags_of_y):
            return f"Errors feed into {listing(lags)} by construction."
        effect = self.result.effect
        if effect is None or self.biases in (COEFFICIENTS, ERRORS):
            return str(replace(effect, consequence="")) if effect else ""
        return str(effect)

    def __repr__(self) -> str:
        lines = [f"{self.name}: {self.verdict}", self._size, self.impact, self.remedy]
        return "\n".join(filter(None, lines)) + f"\n\n{self.code}" * bool(self.code)


def findings_of(verdicts: Verdicts) -> dict[str, Finding]:
    """The rejections in the order of mending, and then the other checks."""
    causes, study = verdicts.causes(), verdicts.plan.study
    lasts = "group_effects" not in verdicts.results or not causes.keys().isdisjoint(
        {"group_effects", "serial_correlation"}
    )
    traits, findings = replace(study.traits, errors_last=lasts), {}
    for name in dict.fromkeys([*causes, *verdicts.results]):
        result, advice = verdicts.results[name], advice_on(name, traits)
        pvalue = verdicts.pvalues.get(name)
        found = Finding(name, "passed", result, pvalue, (), advice.biases, _study=study)
        if name in causes:
            # Random effects are no remedy for effects that may well be correlated.
            is_unsafe = name == "group_effects" and "correlated_effects" in causes
            fault = (
                "correlated_effects"
                if is_unsafe and traits.kind is Kind.POOLED
                else name
            )
            advice = advice_on(fault, traits)
            found = _rejection(replace(found, follows=causes[name]), fault, advice)
        elif not result.reliable or verdicts.is_inconclusive(name):
            found = replace(found, verdict="inconclusive")
        findings[name] = found
    return findings


def _rejection(found: Finding, fault: str, advice: Advice) -> Finding:
    study, verdict = found._study, "possible" if found.follows else "fault"
    with quiet():
        change = Change() if advice.keeps_model else _feasible(found, fault)
    if change is None:
        return replace(found, verdict=verdict, remedy=f"{advice.words} {_BY_HAND}")
    if study.mended and not (change.alters_model or change.covariance):
        verdict = "allowed for"
    remedy = f"{advice.words} {change.words}".strip()
    return replace(found, verdict=verdict, remedy=remedy, _change=change)


def _feasible(found: Finding, fault: str) -> Change | None:
    """Least squares takes more columns; another model may need more of the data."""
    study, change = found._study, change_for(fault, found._study, found.result)
    if change is None or not change.alters_model:
        return change
    is_safe = change.estimator is None and study.traits.kind in LEAST_SQUARES
    return change if is_safe or is_feasible(change.made(study), study) else None
