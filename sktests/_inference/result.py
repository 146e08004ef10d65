"""The result of a test."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import pandas as pd

from sktests._errors import check_probability
from sktests._inference.display import (
    ALARM,
    CALM,
    UNSURE,
    format_pvalue,
    html_card,
    html_table,
    step_text,
)
from sktests._inference.effect import FEWEST_CLUSTERS, Effect, OnDemand, effect_columns
from sktests._inference.laws import EmpiricalLaw, Law
from sktests._linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class SpecTestResult:
    """What a test found. It prints as a short report and unpacks as two numbers.

    Attributes
    ----------
    name, null_hypothesis : str
        The test, and in words what it assumes to be true.
    statistic, pvalue : float
    df : int, pair of numbers or None
        The degrees of freedom of the asymptotic law: a pair for F.
    method : {"asymptotic", "bootstrap"}
        Where the p-value is from. After ``test("auto")`` a note gives the reason.
    reliable : bool
        False if that method is known to fail on such data; a note says why. The report
        then gives no verdict.
    effect : Effect or None
        How large the fault is, with ``name``, ``estimate``, ``low`` and ``high``; None
        if the test has no natural measure. It is computed when first used or shown.
    n_groups, n_obs : int
        The groups and rows that took part.
    n_clusters : int
        The independent units: the groups, unless ``clusters`` were given.
    null_distribution : ndarray or None
        The bootstrap draws.
    details : dict of pandas.DataFrame
        Tables that say where the null fails.
    notes : tuple of str
        What was dropped, and when not to trust the p-value.
    scheme : str or None
        What the bootstrap resampled.
    n_failed : int
        The bootstrap draws that could not be computed.
    time_step : str or None
        What counts as one period, such as ``"1 year"``; ``"1 row"`` without ``time``,
        and None if the labels have no order.

    Examples
    --------
    >>> from sktests import PortmanteauTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> result = PortmanteauTest().fit(wages.data, wages.target, wages.groups).test()
    >>> statistic, pvalue = result
    >>> round(statistic, 2), round(result.critical_value(0.05), 2), result.reject()
    (137.56, 40.11, True)
    """

    name: str
    statistic: float
    pvalue: float
    df: int | tuple[int, float] | None
    null_hypothesis: str
    method: str
    n_groups: int
    n_obs: int
    null_distribution: Array | None
    details: dict[str, Any]
    notes: tuple[str, ...]
    scheme: str | None = field(default=None, kw_only=True)
    n_failed: int = field(default=0, kw_only=True)
    n_clusters: int = field(default=0, kw_only=True)
    time_step: str | None = field(default=None, kw_only=True)
    reliable: bool = field(default=True, kw_only=True)
    _law: Law | EmpiricalLaw = field(kw_only=True)
    _measure: OnDemand = field(kw_only=True)
    _n_tested: int = field(default=1, kw_only=True)  # what multiplies the law's p-value

    @cached_property
    def effect(self) -> Effect | None:
        """How large the fault is, with a 95% interval; None if that has no measure."""
        return found.effect() if (found := self._measure()) else None

    @property
    def _effect_text(self) -> str:
        are_few = 1 < self.n_clusters < FEWEST_CLUSTERS
        doubt = f" With {self.n_clusters} clusters the interval can be far too short."
        return f"{self.effect}{doubt * are_few}" if self.effect else ""

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    @property
    def monte_carlo_error(self) -> float | None:
        """The standard error that a finite number of draws leaves in the p-value."""
        if self.null_distribution is None:
            return None
        if isinstance(self._law, EmpiricalLaw) and self._law.is_exact:
            return 0.0
        variance = self.pvalue * (self._n_tested - self.pvalue)
        return (variance / len(self.null_distribution)) ** 0.5

    @property
    def critical_values(self) -> dict[float, float]:
        """The critical values at the 10%, 5% and 1% levels."""
        return {alpha: self.critical_value(alpha) for alpha in (0.1, 0.05, 0.01)}

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value beyond which the test rejects (in size, if it is two-sided)."""
        check_probability("alpha", alpha)
        return self._law.critical_value(alpha / self._n_tested)

    def reject(self, alpha: float = 0.05) -> bool:
        """Whether the p-value is at most ``alpha``, be it ``reliable`` or not."""
        check_probability("alpha", alpha)
        return bool(self.pvalue <= alpha)

    def to_frame(self) -> Any:
        """The result as one row, indexed by the test's name."""
        columns = ["statistic", "pvalue", "df", "method", "n_groups", "n_obs"]
        row = {column: getattr(self, column) for column in [*columns, "reliable"]}
        return pd.DataFrame(
            [row | effect_columns(self.effect)],
            index=pd.Index([self.name], name="test"),
        )

    def plot(self, ax: Any = None, *, detail: str | None = None) -> Any:
        """Draw the statistic against its null distribution, and return the axes.

        With ``detail``, a key of ``details``, draw that table instead; with
        ``"effect"``, the effect and its interval.
        """
        from sktests._plotting import plot_detail, plot_effect, plot_null

        if detail == "effect":
            return plot_effect(self.effect, ax)
        if detail is not None:
            return plot_detail(self.details, detail, ax)
        distribution = getattr(self._law, "distribution", None)
        return plot_null(self, distribution, self._law.alternative, ax)

    def _verdict(self) -> str:
        if not self.reliable:
            return "None: the p-value is not reliable on these data. See the notes."
        if self.reject():
            return "Rejected at the 5% level: the data contradict the null."
        return "Not rejected at the 5% level: the data are compatible with the null."

    def _facts(self) -> dict[str, str]:
        pvalue = format_pvalue(self.pvalue)
        if isinstance(self._law, Law):
            reference = self._law.description
        elif self._law.is_exact:
            reference = f"all {len(self._law.draws) + 1:,} patterns of signs"
        else:
            n_draws = len(self._law.draws)
            reference = f"{n_draws:,} bootstrap draws (over={self.scheme!r})"
            smallest = self.pvalue * (1 + n_draws) < 1.5 * self._n_tested
            pvalue += (
                " (the smallest that this many draws can give)"
                if smallest
                else f" (Monte Carlo error {self.monte_carlo_error:.2g})"
            )
        return {
            "Null": self.null_hypothesis,
            "Verdict": self._verdict(),
            "p-value": pvalue,
            **({"Effect": self._effect_text} if self.effect else {}),
            "Statistic": f"{self.statistic:.6g}, against {reference}",
            "Sample": f"{self.n_obs:,} rows in {self.n_groups:,} groups"
            + f" and {self.n_clusters:,} clusters" * (self.n_clusters != self.n_groups)
            + step_text(self.time_step),
        }

    def __repr__(self) -> str:
        lines = [*self._facts().items(), *(("Note", note) for note in self.notes)]
        if self.details:
            lines.append(("Details", ", ".join(self.details)))
        wrapped = (
            textwrap.fill(
                text, 88, initial_indent=f"  {key:<11}", subsequent_indent=" " * 13
            )
            for key, text in lines
        )
        return "\n".join([self.name, *wrapped])

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<details><summary>{escape(name)}</summary>{html_table(table)}</details>"
            for name, table in self.details.items()
        )
        facts = [*self._facts().items(), *(("Note", note) for note in self.notes)]
        colour = (ALARM if self.reject() else CALM) if self.reliable else UNSURE
        return html_card(self.name, facts, tables, colour)
