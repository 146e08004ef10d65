"""Which test asks about each fault, and in what order.

Each test stands up to the faults after it. After least squares, all but the first few
are of a fit with group and period effects, and so stand up to those as well.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sklearn.base import clone, is_classifier

from sktests._adapters.kinds import Kind
from sktests._errors import CalendarError
from sktests._estimators.static.effects import FixedEffects
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.applicability import short_groups
from sktests._families.base import SpecTest
from sktests._families.comparison.hausman import HausmanTest
from sktests._families.comparison.overidentification import OveridentificationTest
from sktests._families.comparison.strength import StrengthTest
from sktests._families.constancy.sakata import ParameterConstancyTest
from sktests._families.cross_section.pesaran import PesaranCDTest
from sktests._families.cross_section.sin import (
    CrossSectionalCorrelationTest,
    GroupEffectTest,
)
from sktests._families.leakage.leakage import LeakageTest
from sktests._families.serial.portmanteau import PortmanteauTest
from sktests._families.terms.exogeneity import StrictExogeneityTest
from sktests._families.terms.functional_form import FunctionalFormTest
from sktests._families.terms.stability import StabilityTest
from sktests._families.variance.heteroskedasticity import (
    BroadHeteroskedasticityTest,
    HeteroskedasticityTest,
)
from sktests._workflow.advice import LEAST_SQUARES
from sktests._workflow.diagnosis.study import Study

ORDER = (
    "period_effects",
    "weak_instruments",
    "functional_form",
    "instability",
    "feedback",
    "correlated_effects",
    "varying_slopes",
    "cross_sectional_dependence",
    "serial_correlation",
    "invalid_instruments",
    "group_effects",
    "heteroskedasticity",
    "leakage",
)
NEEDS_TIME = {
    "period_effects",
    "instability",
    "feedback",
    "cross_sectional_dependence",
    "serial_correlation",
}
_INSTRUMENTS = {"weak_instruments", "invalid_instruments"}
_EFFECTS = {"group_effects", "correlated_effects"}
_FIRST = {"period_effects", "functional_form", "instability"}
_OF_LEAST_SQUARES = set(ORDER) - _INSTRUMENTS - {"leakage"}
_ASKED = {
    Kind.FIXED: _OF_LEAST_SQUARES - _EFFECTS,
    Kind.RANDOM: _OF_LEAST_SQUARES - {"group_effects"},
    Kind.POOLED: _OF_LEAST_SQUARES,
    Kind.MEAN_GROUP: _FIRST | {"feedback", "cross_sectional_dependence"},
    Kind.INSTRUMENTED: _INSTRUMENTS
    | {"period_effects", "serial_correlation", "group_effects"},
    Kind.DYNAMIC: {"period_effects", "serial_correlation", "invalid_instruments"},
    Kind.INDEX: _FIRST | _EFFECTS | {"varying_slopes", "serial_correlation"},
    Kind.LEARNER: _FIRST
    | {"serial_correlation", "group_effects", "heteroskedasticity", "leakage"},
}
_LAGS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study

    @property
    def kind(self) -> Kind:
        return self.study.traits.kind

    def faults(self) -> list[str]:
        """Those that this model could have."""
        study, asked = self.study, set(_ASKED[self.kind])
        if study.traits.has_periods or "period_effects" in study.mended:
            asked.discard("period_effects")
        if study.model.removed.groups:
            asked.discard("group_effects")
        if "correlated_effects" in study.mended:
            asked.discard("correlated_effects")
        if self._is_pooled_with_lags:  # which a fit with group effects would bias
            asked -= {"feedback", "correlated_effects", "varying_slopes"}
        if is_classifier(study.estimator):
            asked.discard("heteroskedasticity")
        return [fault for fault in ORDER if fault in asked]

    @property
    def _is_pooled_with_lags(self) -> bool:
        return self.kind is Kind.POOLED and self.study.traits.has_lagged_y

    @cached_property
    def is_within(self) -> bool:
        """Whether the later tests are of a fit with group effects."""
        census = self.study.sample.panel.census
        if self.kind in (Kind.FIXED, Kind.MEAN_GROUP):
            return True
        has_rows = census.n_obs >= 2 * census.n_groups and not self._is_pooled_with_lags
        return self.kind in LEAST_SQUARES and has_rows and self._has_varying_columns

    @cached_property
    def _has_varying_columns(self) -> bool:
        return bool(self.study.varying_columns())

    @cached_property
    def has_periods(self) -> bool:
        """Whether they are of a fit with period effects."""
        study, panel = self.study, self.study.sample.panel
        if study.traits.has_periods:
            return True
        is_able = self.kind in LEAST_SQUARES or study.traits.has_period_option
        are_shared = (
            panel.census.n_obs >= 3 * panel.n_periods and panel.n_periods <= 5_000
        )
        return is_able and panel.timed and are_shared

    def allows_periods(self, fault: str) -> bool:
        """With gaps, Hausman's regression on the group means pays for every period."""
        panel = self.study.sample.panel
        is_dear = (
            not panel.census.is_balanced
            and 10 * panel.n_periods > panel.census.n_groups
        )
        return self.has_periods and not (fault == "correlated_effects" and is_dear)

    @cached_property
    def has_order(self) -> bool:
        try:
            return self.study.sample.panel.for_lags().timed
        except CalendarError:
            return False

    def _model(self, within: bool, periods: bool) -> Any:
        """The user's, or the closest one with these effects."""
        study = self.study
        estimator, periods = study.estimator, periods and not study.traits.has_periods
        if within and type(estimator) is not FixedEffects:
            return FixedEffects(time_effects=periods or study.traits.has_periods)
        if not periods:
            return estimator
        if not study.traits.has_period_option:
            return PooledLeastSquares(time_effects=True)
        return clone(estimator).set_params(time_effects=True)

    def tests(self, fault: str) -> list[SpecTest] | str:
        """The tests to try in turn, or the reason why there are none."""
        study, own = self.study, self.study.estimator
        if fault in NEEDS_TIME and not study.sample.panel.timed:
            return "Needs time."
        base = self._model(self.is_within, self.allows_periods(fault))
        without_periods = self._model(self.is_within, False)
        match fault:
            case "period_effects":
                return [CrossSectionalCorrelationTest(without_periods)]
            case "functional_form":
                return [FunctionalFormTest(base)]
            case "instability":
                return [StabilityTest(base)]
            case "feedback":
                return [StrictExogeneityTest(base)]
            case "correlated_effects":
                return [HausmanTest(base)]
            case "varying_slopes":
                allows_serial = self.has_order and self.is_within
                return [ParameterConstancyTest(base, allow_serial=allows_serial)]
            case "cross_sectional_dependence":
                return short_groups(study.model) or self._dependence_tests(base)
            case "serial_correlation":
                return [PortmanteauTest(base, max_lag=_LAGS, collapse=True)]
            case "group_effects":
                return [GroupEffectTest(own)]
            case "heteroskedasticity":
                return [
                    BroadHeteroskedasticityTest(base),
                    HeteroskedasticityTest(base, by="fitted"),
                ]
            case "weak_instruments":
                return [StrengthTest(own)]
            case "invalid_instruments":
                return [OveridentificationTest(base)]
        return [LeakageTest(own, random_state=0)]

    def _dependence_tests(self, base: Any) -> list[SpecTest]:
        if self.kind is Kind.MEAN_GROUP:
            base = self._model(False, self.has_periods)
            return [PesaranCDTest(base, kind="weighted_cd", random_state=0)]
        return [
            PesaranCDTest(base, kind="bias_corrected_lm"),
            PesaranCDTest(base, kind="weighted_cd", random_state=0),
        ]
