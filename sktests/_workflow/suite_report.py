"""The suite's report."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from sktests._inference.display import (
    ALARM,
    CALM,
    UNSURE,
    format_pvalue,
    html_card,
    html_rows,
    step_text,
)
from sktests._inference.effect import effect_columns
from sktests._inference.result import SpecTestResult
from sktests._workflow.multiplicity import CORRECTIONS, adjust


@dataclass(frozen=True, eq=False, repr=False)
class SuiteReport:
    """What a suite found. ``report[name]`` is one test's full result.

    Attributes
    ----------
    results : dict of SpecTestResult
    skipped : dict of str
        Why each of the other tests did not run.
    advice : dict of str
        For each test that ran, what to do if it rejects.
    alpha : float
    correction : str or None
    """

    results: dict[str, SpecTestResult]
    skipped: dict[str, str]
    advice: dict[str, str]
    alpha: float
    correction: str | None

    def __getitem__(self, name: str) -> SpecTestResult:
        return self.results[name]

    @property
    def rejected(self) -> list[str]:
        """The tests whose adjusted p-value is reliable, and at most ``alpha``."""
        return [
            name
            for name, pvalue in self._adjusted.items()
            if pvalue <= self.alpha and self.results[name].reliable
        ]

    @property
    def _unreliable(self) -> list[str]:
        return [name for name, result in self.results.items() if not result.reliable]

    @property
    def _adjusted(self) -> dict[str, float]:
        pvalues = np.array([result.pvalue for result in self.results.values()])
        return dict(zip(self.results, adjust(pvalues, self.correction), strict=True))

    def to_frame(self) -> Any:
        """One row for each test that ran."""
        rejected, adjusted = self.rejected, self._adjusted
        rows = [
            {
                "statistic": result.statistic,
                "df": result.df,
                "pvalue": result.pvalue,
                "adjusted_pvalue": adjusted[name],
                "reject": name in rejected,
                "advice": self.advice[name] if name in rejected else "",
                "reliable": result.reliable,
                **effect_columns(result.effect),
            }
            for name, result in self.results.items()
        ]
        return pd.DataFrame(rows, index=pd.Index(self.results, name="test"))

    def plot(self, ax: Any = None) -> Any:
        """Draw the adjusted p-values against ``alpha``, and return the axes."""
        from sktests._plotting import plot_suite

        return plot_suite(self.to_frame(), self.alpha, ax)

    def _headline(self) -> str:
        adjusted = f", adjusted by {CORRECTIONS[self.correction]}" * bool(
            self.correction
        )
        steps = [result.time_step for result in self.results.values()]
        unsure = f"; no verdict from {len(self._unreliable)}" * bool(self._unreliable)
        return (
            f"{len(self.rejected)} of {len(self.results)} specification tests reject "
            f"at the {100 * self.alpha:g}% level{adjusted}{unsure}{step_text(steps[0])}"
        )

    def _rows(self) -> list[tuple[str, ...]]:
        rejected, adjusted = self.rejected, self._adjusted
        verdicts = dict.fromkeys(rejected, "REJECTED")
        verdicts |= dict.fromkeys(self._unreliable, "unreliable")
        return [
            (
                name,
                verdicts.get(name, "ok"),
                format_pvalue(adjusted[name]),
                result.null_hypothesis,
                result._effect_text,
                self.advice[name] if name in rejected else "",
            )
            for name, result in self.results.items()
        ]

    def _notes(self) -> list[tuple[str, str]]:
        """Each distinct note once, with the tests that it belongs to."""
        owners: dict[str, list[str]] = {}
        for name, result in self.results.items():
            for note in result.notes:
                owners.setdefault(note, []).append(name)
        return [
            (
                "All tests"
                if len(names) == len(self.results) > 1
                else ", ".join(names),
                note,
            )
            for note, names in owners.items()
        ]

    def __repr__(self) -> str:
        def indented(text: str) -> str:
            return textwrap.fill(
                text, 88, initial_indent="    ", subsequent_indent=" " * 6
            )

        lines = [textwrap.fill(self._headline(), 88), ""]
        label = "adjusted p" if self.correction else "p"
        for name, verdict, pvalue, null, effect, advice in self._rows():
            lines += [
                f"{name:<31}{verdict:<12}{label} {pvalue}",
                indented(f"Null: {null}"),
            ]
            lines += [indented(effect)] if effect else []
            lines += [indented(f"Next: {advice}")] if advice else []
        for title, entries in (
            ("Notes", self._notes()),
            ("Skipped", self.skipped.items()),
        ):
            lines += ["", title] if entries else []
            lines += [indented(f"{name}: {text}") for name, text in entries]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        html = html_rows(
            self._rows(), ["Test", "Verdict", "p-value", "Null", "Effect", "Next"]
        )
        for title, entries in (
            ("Notes", self._notes()),
            ("Skipped", self.skipped.items()),
        ):
            if entries:
                opened = " open" * (title == "Notes")
                summary = f"<summary>{escape(title)} ({len(entries)})</summary>"
                html += f"<details{opened}>{summary}{html_rows(entries)}</details>"
        colour = ALARM if self.rejected else UNSURE if self._unreliable else CALM
        return html_card(self._headline(), [], html, colour)
