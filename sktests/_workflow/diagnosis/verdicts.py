"""Run the checks, and tell causes from what may only follow from them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from sktests import _overall as overall
from sktests._adapters.kinds import Kind
from sktests._errors import CalendarError, InfeasibleTestError, listing
from sktests._estimators.static.first_stage import WEAK
from sktests._families.assumptions import FEW_CLUSTERS
from sktests._families.base import SpecTest
from sktests._families.comparison.strength import StrengthTest
from sktests._inference.auto import Auto
from sktests._inference.effect import FEWEST_CLUSTERS
from sktests._inference.result import SpecTestResult
from sktests._warnings import quiet
from sktests._workflow.advice import FAULTS
from sktests._workflow.diagnosis.checks import ORDER, Plan
from sktests._workflow.multiplicity import adjust, resolving, warn_of_few_draws

LEARNERS_TOLERANCE = 0.05
_LARGE = 0.05
_MISFITS = ("functional_form", "instability", "feedback")
_MAGNIFIED = 3  # the most by which a misfit's share is taken to show in a later effect
# Besides the later faults, each test stands up to these earlier ones.
_IGNORES = {
    "weak_instruments": ORDER,
    "leakage": ORDER,
    "serial_correlation": ("weak_instruments",),
    "heteroskedasticity": ("serial_correlation", "group_effects"),
}


def requested(tests: Any) -> dict[str, SpecTest | None] | None:
    """The argument ``tests`` by fault, with any test that the user chose for it."""
    if tests is None:
        return None
    given = [tests] if isinstance(tests, str | SpecTest) else tests
    pairs: list[tuple[Any, Any]] = (
        list(given.items())
        if isinstance(given, Mapping)
        else [
            (t, None) if isinstance(t, str) else (getattr(t, "_fault", t), t)
            for t in given
        ]
    )
    wrong = [
        test or fault
        for fault, test in pairs
        if fault not in FAULTS or not isinstance(test, SpecTest | None)
    ]
    if wrong or not pairs:
        raise ValueError(
            f"tests holds {listing(wrong) or 'nothing'}. It takes the names of faults "
            f"({listing(FAULTS, 20)}), tests of those such as WooldridgeTest(), or a "
            "dict from names to tests."
        )
    if len(dict(pairs)) < len(pairs):
        raise ValueError("tests has several entries for one fault. Keep one of each.")
    return dict(pairs)


@dataclass(frozen=True)
class Settings:
    tests: dict[str, SpecTest | None] | None
    method: Any
    alpha: float


@dataclass(frozen=True, eq=False)
class Verdicts:
    plan: Plan
    results: dict[str, SpecTestResult]  # in the order of mending
    pvalues: dict[str, float]  # adjusted
    unchecked: dict[str, str]
    settings: Settings

    @classmethod
    def of(cls, plan: Plan, settings: Settings) -> "Verdicts":
        if plan.study.model.residuals is not None:
            plan.study.model.require_noise()
        _ = plan.study.traits
        overall.pause()
        found = overall.once("checks", partial(_checked, plan, settings))
        results = {f: r for f, r in found.items() if isinstance(r, SpecTestResult)}
        counted = [fault for fault in results if fault != "weak_instruments"]
        pvalues = adjust(np.array([results[f].pvalue for f in counted]), "holm")
        return cls(
            plan,
            results,
            dict(zip(counted, map(float, pvalues), strict=True)),
            {f: reason for f, reason in found.items() if isinstance(reason, str)},
            settings,
        )

    def rejects(self, fault: str) -> bool:
        if (result := self.results.get(fault)) is None:
            return False
        if fault == "weak_instruments":
            return strength(result) < WEAK
        return result.reliable and self.pvalues[fault] <= self.settings.alpha

    def is_inconclusive(self, fault: str) -> bool:
        """Whether a test that passed, on few clusters, has a clearly large effect."""
        is_few = self.plan.study.sample.panel.census.n_clusters < FEW_CLUSTERS
        return (is_few or self.plan.kind is Kind.LEARNER) and self._exceeds(
            fault, _LARGE
        )

    def causes(self) -> dict[str, tuple[str, ...]]:
        """For each rejection in the order of mending, the faults that could explain it.

        Misfits of the mean can set one another off. The one that explains most of the
        errors comes first.
        """
        rejected = list(filter(self.rejects, self.results))
        rivals = _MISFITS + ("correlated_effects",) * (not self.plan.is_within)
        places = [j for j, fault in enumerate(rejected) if fault in rivals]
        if len(places) > 1:
            ranked = sorted((rejected[j] for j in places), key=self._size, reverse=True)
            for j, fault in zip(places, ranked, strict=True):
                rejected[j] = fault
        found: dict[str, tuple[str, ...]] = {}
        for fault in rejected:
            earlier = [other for other, causes in found.items() if not causes]
            found[fault] = tuple(e for e in earlier if self._could_explain(e, fault))
        return found

    def _size(self, fault: str) -> float:
        effect = self.results[fault].effect
        return 0.0 if effect is None else effect.estimate

    def _could_explain(self, cause: str, fault: str) -> bool:
        plan = self.plan
        if cause in _IGNORES.get(fault, ()):
            return False
        if cause == "period_effects" and plan.allows_periods(fault):
            return False
        if cause == "correlated_effects" and plan.is_within:
            return fault == "group_effects"
        if (cause, fault) == ("serial_correlation", "group_effects"):
            return not self._exceeds(fault, self._mean_correlation())
        # A misfit's share of the errors bounds the effects that it can give them.
        bounded = ["correlated_effects", "varying_slopes", "serial_correlation"]
        causes = ["period_effects", *_MISFITS, "varying_slopes"]
        if fault != "group_effects" and not (plan.is_within and fault in bounded):
            return True
        if cause not in causes or (cause == "feedback" and fault in bounded[1:]):
            return True  # feedback biases the slopes, whatever its own share
        share = self.results[cause].effect
        return share is None or not self._exceeds(fault, _MAGNIFIED * share.high)

    def _exceeds(self, fault: str, bound: float) -> bool:
        effect = self.results[fault].effect
        return effect is not None and max(effect.low, -effect.high) > bound

    def _mean_correlation(self) -> float:
        """The most that the errors' AR(1) gives two rows of a typical group."""
        if (effect := self.results["serial_correlation"].effect) is None:
            return 1.0
        size = max(int(self.plan.study.sample.panel.census.median_size), 2)
        lags = np.arange(1, size)
        return float(np.average(max(effect.high, 0.0) ** lags, weights=size - lags))


def strength(result: SpecTestResult) -> float:
    return float(result.details["first_stage"]["kleibergen_paap_f"].iloc[0])


def _order(plan: Plan) -> list[str]:
    """Without a within fit in order, other faults set off the test of the slopes."""
    order = list(ORDER)
    if not (plan.is_within and plan.has_order):
        order.remove("varying_slopes")
        order.insert(order.index("group_effects") + 1, "varying_slopes")
    return order


def _checked(plan: Plan, settings: Settings) -> dict[str, SpecTestResult | str]:
    """Each fault's result, or why it has none."""
    chosen: dict[str, SpecTest | None] = dict.fromkeys(plan.faults())
    if settings.tests is not None:  # less those that a remedy has settled
        settled = set(plan.study.mended) - set(chosen) - {"leakage"}
        chosen = {f: t for f, t in settings.tests.items() if f not in settled}
    with quiet():
        fitted = {f: _fitted(plan, f, chosen[f]) for f in _order(plan) if f in chosen}
    n_ready = sum(isinstance(test, SpecTest) for test in fitted.values())
    method = resolving(settings.method, settings.alpha, max(n_ready, 1))
    warn_of_few_draws(method, settings.alpha, n_ready)
    if isinstance(method, Auto):
        method = replace(method, most_draws=method.least_draws, needs_tail=True)
    found: dict[str, SpecTestResult | str] = {
        fault: test if isinstance(test, str) else _result(plan, test, method)
        for fault, test in fitted.items()
    }
    for result in found.values():
        if overall.is_partitioned() and not isinstance(result, str):
            result._measure()  # which lets go of the rows
    return found


def _fitted(plan: Plan, fault: str, own: SpecTest | None) -> SpecTest | str:
    """The first of a fault's tests that can be computed, or why none can."""
    study, tests = plan.study, plan.tests(fault)
    if isinstance(tests, str):
        return tests
    if own is not None:
        estimator = tests[0].estimator if own.estimator is None else own.estimator
        tests = [clone(own).set_params(estimator=estimator)]
    for test in tests:
        try:
            if not (reason := test._fit_shared(study.sample, study.fits)._obstacle):
                return test
        except CalendarError as error:
            reason = str(error)
    return reason


def _result(plan: Plan, test: SpecTest, method: Any) -> SpecTestResult | str:
    """No learner is exactly right, so its effects are tested against a tolerance."""
    has_many = plan.study.sample.panel.census.n_clusters >= FEWEST_CLUSTERS
    with quiet():
        if plan.kind is Kind.LEARNER and has_many and test._fault != "leakage":
            with suppress(InfeasibleTestError):
                return test.test(tolerance=LEARNERS_TOLERANCE)
        try:
            return test.test("asymptotic" if isinstance(test, StrengthTest) else method)
        except InfeasibleTestError as error:
            return str(error)
