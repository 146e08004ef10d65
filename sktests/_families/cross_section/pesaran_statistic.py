"""CD and the LM statistics, from the sums over pairs, and their laws."""

from dataclasses import dataclass

import numpy as np

from sktests._families.cross_section.correlations import (
    LEAST_OVERLAP,
    Correlations,
    CorrelationSums,
)
from sktests._inference.laws import Law, ScipyLaw, chi_square, normal
from sktests._linalg import Array


@dataclass(frozen=True, eq=False)
class PairStatistic:
    """The statistic of a series of errors, or of a batch."""

    correlations: Correlations
    kind: str
    signs: Array | None  # of the weighted CD

    @property
    def is_lm(self) -> bool:
        return self.kind.endswith("lm")

    def __call__(self, errors: Array) -> Array:
        signed = errors if self.signs is None else errors * self.signs
        return self.of(self.correlations(signed))

    def of(self, sums: CorrelationSums) -> Array:
        if not self.is_lm:
            return sums.correlation @ np.sqrt(sums.overlap) / np.sqrt(sums.n_pairs)
        if self.kind == "lm":
            return sums.squared @ sums.overlap
        return sums.scaled - (self.kind == "bias_corrected_lm") * self._correction(sums)

    def law(self, sums: CorrelationSums) -> Law:
        """The limit for many periods."""
        if self.kind == "lm":
            return chi_square(round(float(sums.n_pairs)))
        if (
            self.kind == "bias_corrected_lm"
            and not self.correlations.panel.census.is_balanced
        ):
            # The usual correction takes every pair to be as long as the longest.
            mean = float(sums.bias - self._correction(sums))
            return Law(ScipyLaw("norm", (mean,)), f"a normal with mean {mean:.3g}")
        return normal("greater" if self.is_lm else "two-sided")

    def short_law(self, sums: CorrelationSums) -> Law:
        """The limit for many groups of a balanced panel: a shifted chi-square."""
        n, n_pairs = float(sums.overlap[0]), float(sums.n_pairs)
        df, mean, spread = n - 1, 0.0, np.sqrt(n / (n - 1))
        if self.is_lm:
            df, mean = n * (n - 1) / 2 - 1, float(sums.bias)
            spread = n / (n - 1) * np.sqrt((n - 2) / (n + 1))
        if self.kind == "lm":
            unit = np.sqrt(2 * n_pairs)
            mean, spread = n_pairs + unit * mean, unit * spread
        elif self.kind == "bias_corrected_lm":
            mean -= float(self._correction(sums))
        law = ScipyLaw("pearson3", (np.sqrt(8 / df), mean, spread))
        return Law(law, f"its limit for {n:.0f} periods", self.law(sums).alternative)

    def _correction(self, sums: CorrelationSums) -> Array:
        n_groups = self.correlations.panel.census.groups_of(LEAST_OVERLAP)
        longest = (sums.overlap * (sums.count > 0)).max(axis=-1)
        return n_groups / (2 * (longest - 1))
