"""Pesaran's CD test and the LM tests of cross-sectional dependence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_choice, counted
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import no_time, short_groups
from sktests._families.base import SpecTest, TimeUse
from sktests._families.cross_section import common
from sktests._families.cross_section.correlations import (
    LEAST_OVERLAP,
    Correlations,
    PairSums,
)
from sktests._families.cross_section.draws import independence_schemes
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.matching import with_matched_law
from sktests._inference.bootstrap import check_random_state, seed_from
from sktests._inference.draws import random_signs
from sktests._inference.laws import Law, ScipyLaw, chi_square, normal
from sktests._inference.outcome import Outcome
from sktests._linalg import Array
from sktests._model.protocol import Model

_LONG = 20
_KINDS = {
    "cd": "Pesaran's CD",
    "weighted_cd": "Juodis and Reese's weighted CD",
    "lm": "Breusch and Pagan's LM",
    "scaled_lm": "scaled LM",
    "bias_corrected_lm": "bias-corrected scaled LM",
}


class PesaranCDTest(SpecTest):
    """Test for dependence between groups, from their residuals' pairwise correlations.

    The null is that the errors of different groups are uncorrelated. Each group may
    have its own variance, but its errors must be uncorrelated over time. Pairs that
    share fewer than three periods are skipped and counted.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    kind : {"cd", "weighted_cd", "lm", "scaled_lm", "bias_corrected_lm"}
        ``"cd"`` sums the correlations (two-sided), so opposite signs cancel; it is
        invalid with period effects. ``"weighted_cd"`` gives each group a random sign
        first: it is valid with period effects but has little power. The LM tests sum
        squared correlations (upper tail) and need many periods: ``"lm"`` for few
        groups, ``"bias_corrected_lm"`` for many.
    random_state : int, numpy.random.Generator or RandomState, optional
        Seeds the signs of ``"weighted_cd"``.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    References
    ----------
    Pesaran, M. H. (2004). General diagnostic tests for cross section dependence in
    panels. Cambridge Working Papers in Economics 0435.

    Examples
    --------
    >>> from sktests import PesaranCDTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = PesaranCDTest().fit(firms.data, firms.target, firms.groups, firms.time)
    >>> round(test.test().statistic, 3)
    5.823
    """

    _null = common.NULL
    _advice = common.ADVICE
    _default_estimator = FixedEffects
    _time = TimeUse.MATCHING

    def __init__(
        self, estimator: Any = None, *, kind: str = "cd", random_state: Any = None
    ) -> None:
        self.estimator = estimator
        self.kind = kind
        self.random_state = random_state

    def _title(self) -> str:
        return f"Cross-sectional dependence test ({_KINDS[self.kind]})"

    def _check_options(self) -> None:
        check_choice("kind", self.kind, _KINDS)
        check_random_state(self.random_state)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return no_time(model) or short_groups(model)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, errors, is_lm = model.panel, model.errors(), self.kind.endswith("lm")
        n_common = common.n_set_level_columns(sample, by_period=True)
        self._refuse_period_effects(model, 0 < n_common >= sample.panel.n_periods - 1)
        signs = None
        if self.kind == "weighted_cd":
            rng = np.random.default_rng(seed_from(self.random_state))
            ranks = replace(panel, clusters=None).canonical_ranks(model.levels())
            signs = panel.expand(random_signs(rng, 1, panel.n_groups)[0, ranks])
        correlations = Correlations(panel, model.require_residuals().floor, is_lm)
        statistic = _Statistic(correlations, self.kind, signs)
        sums = correlations(errors)
        n_pairs = round(float(sums.n_pairs))
        if panel.sizes.max() < LEAST_OVERLAP or not n_pairs:
            raise InfeasibleTestError(
                f"The test needs two groups whose residuals vary over {LEAST_OVERLAP} "
                f"shared periods, and none of the {panel.n_groups:,} pair up so. Use "
                "CrossSectionalCorrelationTest, which needs only 2 periods."
            )
        skipped = panel.n_groups * (panel.n_groups - 1) // 2 - n_pairs
        summary = {
            "mean_correlation": sums.correlation.sum() / n_pairs,
            "mean_overlap": sums.count @ sums.overlap / n_pairs,
            "n_pairs": n_pairs,
            "n_skipped": skipped,
        }
        note = f"The mean correlation over {counted(n_pairs, 'pair')} of groups is "
        note += f"{summary['mean_correlation']:.3g}."
        if skipped:
            note += (
                f" Skipped {counted(skipped, 'pair')} with fewer than {LEAST_OVERLAP} "
                "shared periods or constant residuals."
            )
        # A short series has too few blocks for their signs to move a square.
        is_short = is_lm and panel.n_periods < _LONG
        schemes, by_row = independence_schemes(
            model, statistic, block_length=1 if is_short else None
        )
        if is_lm:  # one sign for each group leaves squared correlations as they are
            del schemes["groups"]
        notes = [note]
        if panel.weights is not None:
            notes.append(
                "The weights enter the fit; every pair of groups counts alike."
            )
        if panel.clusters is not None:
            notes.append(common.BETWEEN_CLUSTERS)
        outcome = Outcome(
            statistic=float(statistic.of(sums) if signs is None else statistic(errors)),
            law=self._law(statistic, sums),
            n_groups=panel.n_groups,
            n_obs=panel.n_obs,
            schemes=schemes,
            details={"pairs": pd.DataFrame([summary], index=["all"])},
            notes=tuple(notes),
            asymptotic_notes=self._doubts(
                model, sums, summary["mean_overlap"], n_common
            ),
        )
        cause = "" if panel.clusters is None else "clusters"
        return with_matched_law(outcome, model, by_row, cause)

    def _refuse_period_effects(self, model: Model, has_dummies: bool) -> None:
        """They give every pair a correlation of about -1 / (N - 1)."""
        panel, errors = model.panel, model.errors()
        has_them = (
            has_dummies
            or model.removed.periods
            or RowSets(panel, by_period=True).have_no_means(errors)
        )
        matters = self.kind == "cd" or 2 * panel.n_periods > panel.n_groups
        if has_them and matters and self.kind != "weighted_cd":
            raise InfeasibleTestError(
                "The model has period effects, or those means were already removed, "
                f"which makes kind={self.kind!r} reject "
                "even independent errors. Use kind='weighted_cd', or test the model "
                "without them."
            )

    def _law(self, statistic: "_Statistic", sums: PairSums) -> Law:
        if self.kind == "lm":
            return chi_square(round(float(sums.n_pairs)))
        if (
            self.kind == "bias_corrected_lm"
            and not statistic.correlations.panel.is_balanced
        ):
            # The usual correction takes every pair to be as long as the longest.
            mean = float(sums.bias - statistic.correction(sums))
            return Law(ScipyLaw("norm", (mean,)), f"a normal with mean {mean:.3g}")
        return normal("greater" if self.kind.endswith("lm") else "two-sided")

    def _doubts(
        self, model: Model, sums: PairSums, overlap: float, n_common: int
    ) -> tuple[str, ...]:
        is_biased = self.kind in ("lm", "scaled_lm") and sums.bias > 0.2
        notes = common.dependence_notes(model, True, group_effects_matter=False)
        if self.kind == "cd" and n_common > np.sqrt(model.panel.n_periods / 2):
            notes += (
                f"{n_common} columns are the same for all groups. They act like period "
                "effects, and pull the statistic below zero. Use test('bootstrap').",
            )
        if is_biased or overlap < (_LONG if self.kind.endswith("lm") else 10):
            notes += (
                f"This test is built for large T, but pairs share about {overlap:.0f} "
                f"periods and there are {model.panel.n_groups:,} groups, so its "
                "p-value is unreliable. Use test('bootstrap') or "
                "CrossSectionalCorrelationTest.",
            )
        return notes


@dataclass(frozen=True, eq=False)
class _Statistic:
    correlations: Correlations
    kind: str
    signs: Array | None

    def __call__(self, errors: Array) -> Array:
        return self.of(
            self.correlations(errors if self.signs is None else errors * self.signs)
        )

    def of(self, sums: PairSums) -> Array:
        if self.kind.endswith("cd"):
            return sums.correlation @ np.sqrt(sums.overlap) / np.sqrt(sums.n_pairs)
        lm = sums.squared @ sums.overlap
        if self.kind == "lm":
            return lm
        scaled = (lm - sums.n_pairs) / np.sqrt(2 * sums.n_pairs)
        if self.kind == "scaled_lm":
            return scaled
        return scaled - self.correction(sums)

    def correction(self, sums: PairSums) -> Array:
        n_groups = np.count_nonzero(self.correlations.panel.sizes >= LEAST_OVERLAP)
        longest = (sums.overlap * (sums.count > 0)).max(axis=-1)
        return n_groups / (2 * (longest - 1))
