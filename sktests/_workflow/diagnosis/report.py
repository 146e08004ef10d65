"""What a diagnosis says, as plain text in parts that each format lays out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktests._adapters.kinds import Kind
from sktests._errors import counted
from sktests._inference.display import step_text
from sktests._workflow.advice import NEITHER, NOTHING, Traits
from sktests._workflow.diagnosis.cautions import UNPENALISED, cautions, is_penalised
from sktests._workflow.diagnosis.findings import Finding
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.verdicts import Verdicts, strength

APPROXIMATE = (
    "The model was chosen on these data, so its p-values and intervals are approximate."
)
Table = list[list[str]]  # the first row is the header


def spoken(names: Any) -> str:
    return ", ".join(names).replace("cross_", "cross-").replace("_", " ")


@dataclass(frozen=True, eq=False)
class Report:
    """It holds no rows."""

    findings: dict[str, Finding]
    unchecked: dict[str, str]
    alpha: float
    traits: Traits
    outcome: str
    mended: tuple[str, ...]
    table: Any  # of the coefficients
    comparison: Any
    sample: str
    errors: str
    notes: list[str]

    @classmethod
    def of(
        cls, verdicts: Verdicts, findings: dict[str, Finding], comparison: Any
    ) -> "Report":
        study = verdicts.plan.study
        return cls(
            findings,
            verdicts.unchecked,
            verdicts.settings.alpha,
            study.traits,
            study.y.name,
            study.mended,
            study.table[0],
            comparison,
            _sample(study),
            _errors(study),
            cautions(verdicts, findings, comparison),
        )

    def having(self, verdict: str) -> list[Finding]:
        return [each for each in self.findings.values() if each.verdict == verdict]

    @property
    def model(self) -> str:
        periods = ", with period effects" * self.traits.has_periods
        return f"{self.traits.name} model of {self.outcome}{periods}"

    @property
    def headline(self) -> str:
        faults, n_open = self.having("fault"), len(self.having("inconclusive"))
        found = counted(len(faults), "fault") if faults else "no fault"
        found += " left" if self.mended else " found" * (not faults)
        n_idle = sum(each.remedy.startswith(NOTHING) for each in faults)
        found += f" ({n_idle} already allowed for)" * bool(n_idle)
        found += f"; {counted(n_open, 'check')} inconclusive" * bool(n_open)
        return f"{self.model}: {found}"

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
        if self.traits.kind is Kind.LEARNER:
            return "costs accuracy" if finding.name != "heteroskedasticity" else ""
        return "biases neither the coefficients nor their errors"

    def others(self) -> list[tuple[str, str]]:
        """A line for each other verdict."""
        lines = [
            (f"May follow from {spoken(causes)}", ", ".join(map(self.title, alike)))
            for causes, alike in _by(self.having("possible"), "follows").items()
        ]
        unsure = ", ".join(
            spoken([each.name]) + f" (effect {each.result.effect.estimate:.2g})"
            if each.result.effect
            else spoken([each.name])
            for each in self.having("inconclusive")
        )
        lines.append(("Inconclusive", unsure))
        for verdict in "allowed for", "passed":
            names = spoken(each.name for each in self.having(verdict))
            lines.append((verdict.capitalize(), names))
        reasons: dict[str, list[str]] = {}
        for fault, reason in self.unchecked.items():
            reasons.setdefault(_briefly(reason), []).append(fault)
        parts = (f"{spoken(faults)} ({reason})" for reason, faults in reasons.items())
        lines.append(("Not checked", "; ".join(parts)))
        return [(label, text) for label, text in lines if text]

    @property
    def method(self) -> str:
        return (
            f"P-values are adjusted for {counted(len(self.findings), 'check')}, at the "
            f"{100 * self.alpha:g}% level."
        )

    @property
    def history(self) -> str:
        mended = spoken(dict.fromkeys(self.mended))
        return f"Mended or allowed for: {mended}. {APPROXIMATE}" if mended else ""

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
        if (table := self.table) is None:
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


def _sample(study: Study) -> str:
    panel, census = study.sample.panel, study.sample.panel.census
    return (
        f"{census.n_obs:,} rows in {census.n_groups:,} groups"
        + f" and {census.n_clusters:,} clusters" * (panel.clusters is not None)
        + f", after {study.n_dropped:,} were dropped" * bool(study.n_dropped)
        + step_text(panel.calendar.step if panel.timed else None)
        + "."
    )


def _errors(study: Study) -> str:
    kind = study.own_covariance
    if kind == "clustered":
        kind += f" by {study.labels.get('clusters', study.labels['groups']).name}"
    penalty = f" {UNPENALISED}" * is_penalised(study)
    return f"The standard errors are {kind}.{penalty}"


def _briefly(reason: str) -> str:
    clause = reason.partition(";")[0].rstrip(".")
    return clause[0].lower() + clause[1:] if len(clause) < 40 else "see unchecked"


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
