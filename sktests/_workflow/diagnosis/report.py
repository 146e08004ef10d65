"""What a diagnosis says, as plain text in parts that each format lays out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktests._adapters.kinds import Kind
from sktests._errors import counted
from sktests._inference.display import step_text
from sktests._workflow.advice import NEITHER
from sktests._workflow.diagnosis.findings import Finding
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.verdicts import LEARNERS_TOLERANCE, strength

APPROXIMATE = (
    "The model was chosen on these data, so its p-values and intervals are approximate."
)
Table = list[list[str]]  # the first row is the header


def spoken(names: Any) -> str:
    return ", ".join(names).replace("cross_", "cross-").replace("_", " ")


@dataclass(frozen=True, eq=False)
class Report:
    study: Study
    findings: dict[str, Finding]
    unchecked: dict[str, str]
    comparison: Any
    alpha: float

    def having(self, verdict: str) -> list[Finding]:
        return [each for each in self.findings.values() if each.verdict == verdict]

    @property
    def model(self) -> str:
        study, traits = self.study, self.study.traits
        periods = ", with period effects" * traits.has_periods
        return f"{traits.name} model of {study.y.name}{periods}"

    @property
    def headline(self) -> str:
        count = len(self.having("fault"))
        found = counted(count, "fault") if count else "no fault"
        return f"{self.model}: {found}{' left' * bool(self.study.mended)}"

    @property
    def sample(self) -> str:
        panel, n_dropped = self.study.sample.panel, self.study.n_dropped
        return (
            f"{panel.n_obs:,} rows in {panel.n_groups:,} groups"
            + f" and {panel.n_clusters:,} clusters" * (panel.clusters is not None)
            + f", after {n_dropped:,} were dropped" * bool(n_dropped)
            + step_text(panel.calendar.step if panel.timed else None)
            + "."
        )

    @staticmethod
    def title(finding: Finding) -> str:
        pvalue = finding.pvalue
        evidence = (
            "" if pvalue is None else f" (p{_short_pvalue(pvalue).replace(' ', '')})"
        )
        return spoken([finding.name]) + evidence

    def harm(self, finding: Finding) -> str:
        if finding.biases != NEITHER:
            return f"biases the {finding.biases}"
        if finding.name == "leakage":
            return "biases the validation score"
        if self.study.traits.kind is Kind.LEARNER:
            return "costs accuracy" if finding.name != "heteroskedasticity" else ""
        return "biases neither the coefficients nor their errors"

    def others(self) -> list[tuple[str, str]]:
        """A line for each other verdict."""
        lines = [
            (f"May follow from {spoken(causes)}", ", ".join(map(self.title, alike)))
            for causes, alike in _by(self.having("possible"), "follows").items()
        ]
        for label, verdict in [
            ("Allowed for", "allowed for"),
            ("Passed", "passed"),
            ("No reliable p-value", "unreliable"),
        ]:
            lines.append((label, spoken(each.name for each in self.having(verdict))))
        needs_time = [f for f, why in self.unchecked.items() if why == "It needs time."]
        rest = [fault for fault in self.unchecked if fault not in needs_time]
        parts = [f"{spoken(needs_time)} (pass time)"] * bool(needs_time)
        parts += [f"{spoken(rest)} (see unchecked)"] * bool(rest)
        lines.append(("Not checked", "; ".join(parts)))
        return [(label, text) for label, text in lines if text]

    def notes(self) -> list[str]:
        study, calendar = self.study, self.study.sample.panel.calendar
        notes = [*study.notes, calendar.doubt, *calendar.notes, *study.table[1]]
        if study.traits.kind is Kind.LEARNER:
            is_tolerant = any(
                "at most 0" in f.result.null_hypothesis for f in self.findings.values()
            )
            notes += [
                "A learner is judged by its out-of-fold errors, and effects of up to "
                f"{LEARNERS_TOLERANCE} pass."
            ] * is_tolerant
        else:
            notes += study.model.notes
        return list(dict.fromkeys(filter(None, notes)))

    @property
    def method(self) -> str:
        return (
            f"P-values are adjusted for {counted(len(self.findings), 'check')}, at the "
            f"{100 * self.alpha:g}% level."
        )

    @property
    def history(self) -> str:
        mended = spoken(dict.fromkeys(self.study.mended))
        return f"Dealt with: {mended}. {APPROXIMATE}" if mended else ""

    def checks(self) -> Table:
        rows = [
            ["Check", "Verdict", "Statistic", "Adjusted p", "Effect (95% interval)"]
        ]
        for each in self.findings.values():
            effect, pvalue = each.result.effect, each.pvalue
            size = effect._figures.replace("95%: ", "") if effect else ""
            if pvalue is None:
                size = f"F = {strength(each.result):.3g}"
            rows.append(
                [
                    spoken([each.name]).capitalize(),
                    each.verdict,
                    f"{each.result.statistic:.3g}"
                    if abs(each.result.statistic) < 100
                    else f"{each.result.statistic:.0f}",
                    "" if pvalue is None else _short_pvalue(pvalue).removeprefix("= "),
                    size,
                ]
            )
        return rows

    def legend(self) -> str:
        """What each effect measures."""
        effects = {name: each.result.effect for name, each in self.findings.items()}
        parts = [f"{spoken([name])}, the {e.name}" for name, e in effects.items() if e]
        return f"Effects: {'; '.join(parts)}." if parts else ""

    def coefficients(self) -> Table:
        if (table := self.study.table[0]) is None:
            return []
        if self.comparison is not None:
            rows = [["Term", "Before (std. error)", "After (std. error)"]]
            for name, (a, a_error, b, b_error) in self.comparison.iterrows():
                rows.append([name, _estimate(a, a_error), _estimate(b, b_error)])
            return rows
        rows = [["Term", "Coefficient (std. error)", "95% interval", "p"]]
        for name, row in table.iterrows():
            low, high = (
                _rounded(row[end], row["std_error"]) for end in ("low", "high")
            )
            estimate = _estimate(row["coef"], row["std_error"])
            pvalue = _short_pvalue(row["pvalue"]).removeprefix("= ")
            rows.append([name, estimate, f"{low} to {high}", pvalue])
        return rows

    @property
    def errors(self) -> str:
        study = self.study
        if study.own_covariance != "clustered":
            return f"The standard errors are {study.own_covariance}."
        units = study.labels.get("clusters", study.labels["groups"]).name
        return f"The standard errors are clustered by {units}."


def _by(findings: list[Finding], name: str) -> dict[Any, list[Finding]]:
    keys = dict.fromkeys(getattr(each, name) for each in findings)
    return {
        key: [each for each in findings if getattr(each, name) == key] for key in keys
    }


def _short_pvalue(pvalue: float) -> str:
    return "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"


def _rounded(value: float, error: float) -> str:
    """With the decimals that give the error two digits."""
    digits = 1 - int(np.floor(np.log10(error))) if error > 0 else 3
    return f"{value:.{max(digits, 0)}f}" if digits <= 6 else f"{value:.2e}"


def _estimate(value: float, error: float) -> str:
    return (
        ""
        if np.isnan(value)
        else f"{_rounded(value, error)} ({_rounded(error, error)})"
    )
