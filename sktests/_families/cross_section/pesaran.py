"""Pesaran's CD test and the LM tests of cross-sectional dependence."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from sktests._data.sample import Sample
from sktests._effect_sizes.correlations import mean_correlation
from sktests._errors import InfeasibleTestError, check_choice, counted
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import no_time, short_groups
from sktests._families.base import SpecTest, TimeUse
from sktests._families.cross_section import common
from sktests._families.cross_section.correlations import (
    LEAST_OVERLAP,
    Correlations,
)
from sktests._families.cross_section.pesaran_inference import PairInference
from sktests._families.cross_section.pesaran_statistic import PairStatistic
from sktests._families.cross_section.row_sets import RowSets
from sktests._inference.bootstrap import check_random_state, seed_from
from sktests._inference.draws import Randomiser
from sktests._inference.effect import OnDemand
from sktests._inference.outcome import Outcome
from sktests._model.protocol import Model

_KINDS = {
    "cd": "Pesaran's CD",
    "weighted_cd": "Juodis and Reese's weighted CD",
    "lm": "Breusch and Pagan's LM",
    "scaled_lm": "scaled LM",
    "bias_corrected_lm": "bias-corrected scaled LM",
}


class PesaranCDTest(SpecTest):
    r"""Test for dependence between groups, from their residuals' pairwise correlations.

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

    Notes
    -----
    With :math:`r_{ij}` the correlation of two groups' residuals over their
    :math:`T_{ij}` shared periods, and P such pairs,

    .. math::

        CD = \frac{1}{\sqrt P} \sum_{i < j} \sqrt{T_{ij}} \, r_{ij}, \qquad
        LM = \sum_{i < j} T_{ij} r_{ij}^2.

    The scaled LM is :math:`(LM - P) / \sqrt{2 P}`. The bias correction subtracts N / (2
    (T - 1)) from that, for N groups and T periods.

    References
    ----------
    Pesaran, M. H. (2021). General diagnostic tests for cross-sectional dependence in
    panels. Empirical Economics 60, 13-50. :doi:`10.1007/s00181-020-01875-7`

    Breusch, T. S. and Pagan, A. R. (1980). The Lagrange multiplier test and its
    applications to model specification in econometrics. Review of Economic Studies 47,
    239-253. :doi:`10.2307/2297111`

    Baltagi, B. H., Feng, Q. and Kao, C. (2012). A Lagrange multiplier test for
    cross-sectional dependence in a fixed effects panel data model. Journal of
    Econometrics 170, 164-177. :doi:`10.1016/j.jeconom.2012.04.004`

    Juodis, A. and Reese, S. (2022). The incidental parameters problem in testing for
    remaining cross-section correlation. Journal of Business & Economic Statistics 40,
    1191-1203. :doi:`10.1080/07350015.2021.1906687`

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
    _fault = "cross_sectional_dependence"
    _default_estimator = FixedEffects
    _time = TimeUse.MATCHING
    _takes_own_slopes = True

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
            randomiser = Randomiser(replace(panel, clusters=None), model.levels())
            signs = panel.expand(randomiser.fixed_signs(seed_from(self.random_state)))
        correlations = Correlations(panel, model.require_residuals().floor, is_lm)
        correlations.require_sum()
        statistic = PairStatistic(correlations, self.kind, signs)
        sums = correlations(errors)
        n_pairs = round(float(sums.n_pairs))
        if panel.census.longest < LEAST_OVERLAP or not n_pairs:
            raise InfeasibleTestError(
                f"The test needs two groups whose residuals vary over {LEAST_OVERLAP} "
                f"shared periods, and none of the {panel.census.n_groups:,} pair up "
                "so. Use CrossSectionalCorrelationTest, which needs only 2 periods."
            )
        skipped = panel.census.n_groups * (panel.census.n_groups - 1) // 2 - n_pairs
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
        notes = [note]
        if panel.weights is not None:
            notes.append(
                "The weights enter the fit; every pair of groups counts alike."
            )
        if panel.clusters is not None:
            notes.append(common.BETWEEN_CLUSTERS)
        outcome = PairInference(model, statistic, sums, n_common).outcome()
        details = {"pairs": pd.DataFrame([summary], index=["all"])}
        if not is_lm:
            measure = partial(
                mean_correlation, model, float(summary["mean_correlation"])
            )
            outcome = replace(outcome, measure=OnDemand(measure))
        return replace(outcome, details=details, notes=(*notes, *outcome.notes))

    def _refuse_period_effects(self, model: Model, has_dummies: bool) -> None:
        """They give every pair a correlation of about -1 / (N - 1)."""
        panel, errors = model.panel, model.errors()
        has_them = (
            has_dummies
            or model.removed.periods
            or RowSets(panel, by_period=True).have_no_means(errors)
        )
        matters = self.kind == "cd" or 2 * panel.n_periods > panel.census.n_groups
        if has_them and matters and self.kind != "weighted_cd":
            raise InfeasibleTestError(
                "The model has period effects, or those means were already removed, "
                f"which makes kind={self.kind!r} reject "
                "even independent errors. Use kind='weighted_cd', or test the model "
                "without them."
            )
