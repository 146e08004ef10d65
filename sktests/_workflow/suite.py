"""Many tests in one call."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sktests._adapters.adapt import SharedFits, require_partitionable
from sktests._data.sample import Sample
from sktests._errors import (
    CalendarError,
    InfeasibleTestError,
    check_choice,
    check_flags,
    check_probability,
    listing,
)
from sktests._estimators.static.effects import FixedEffects
from sktests._families.base import SpecTest, require_groups
from sktests._families.pass_through import PassThrough
from sktests._inference.auto import as_method, seeded
from sktests._inference.display import format_pvalue
from sktests._partitions.passes import Remote
from sktests._warnings import warn
from sktests._workflow.advice import Traits, advice_on
from sktests._workflow.multiplicity import CORRECTIONS, resolving, warn_of_few_draws
from sktests._workflow.suite_plan import default_plan
from sktests._workflow.suite_report import SuiteReport


class SpecTestSuite(PassThrough):
    """Run the tests that suit the data and the model, and say what to do next.

    Each model is fitted once. The report lists the tests that were skipped, with the
    reason, and adjusts the p-values for the number that ran. One fault can make
    several tests reject: mend the clearest, then run the suite again. A result that is
    not ``reliable`` never counts as a rejection.

    The tests of functional form, strict exogeneity, heteroskedasticity and stability
    are not among the defaults: pass them as ``tests``, or use :func:`diagnose`.

    Parameters
    ----------
    estimator : estimator, optional
        The model to check. By default, linear models: a pooled one for group effects
        and fixed effects for the rest.
    tests : list or dict of tests, optional
        Run these and no others. A test without an estimator gets the suite's.
    method : "auto", "asymptotic", "bootstrap" or Bootstrap
        ``"auto"`` picks for each test the law or the bootstrap that holds on the data.
    alpha : float, default=0.05
    correction : {"holm", "bonferroni", "fdr_bh", None}
    on_reject : {"ignore", "warn", "raise"}
        What ``fit`` does if a test rejects, or if none can run: a ``UserWarning`` or
        a ``ValueError`` lets the suite guard a pipeline.
    keep_data : bool, default=True
        False keeps the report alone: no training rows, ``tests_`` or ``estimator_``.
    tolerance : dict, optional
        By a test's name, the largest effect that its null allows, as in
        ``{"GroupEffectTest": 0.05}``. The other tests keep their exact nulls.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    tests_ : dict
        The fitted tests, by name.

    Examples
    --------
    >>> from sktests import SpecTestSuite
    >>> from sktests.datasets import make_panel
    >>> panel = make_panel(effect_scale=2.0, random_state=0)
    >>> suite = SpecTestSuite().fit(panel.data, panel.target, panel.groups, panel.time)
    >>> suite.test().rejected
    ['GroupEffectTest']
    """

    def __init__(
        self,
        estimator: Any = None,
        tests: Any = None,
        *,
        method: Any = "auto",
        alpha: float = 0.05,
        correction: str | None = "holm",
        on_reject: str = "ignore",
        keep_data: bool = True,
        tolerance: Any = None,
    ) -> None:
        self.estimator = estimator
        self.tests = tests
        self.method = method
        self.alpha = alpha
        self.correction = correction
        self.on_reject = on_reject
        self.keep_data = keep_data
        self.tolerance = tolerance

    def test(self, method: Any = None, *, tolerance: Any = None) -> SuiteReport:
        """Return the report.

        Parameters
        ----------
        method : "auto", "asymptotic", "bootstrap" or Bootstrap, optional
        tolerance : dict, optional
            Use these in place of the constructor's. That needs ``keep_data=True``.

        Returns
        -------
        SuiteReport
            With ``to_frame()``, ``plot()``, ``rejected``, ``results`` and ``skipped``.
        """
        check_is_fitted(self)
        if isinstance(self._report, str):
            raise InfeasibleTestError(self._report)
        method = self._method if method is None else method
        if method == self._method and tolerance is None:
            return self._report
        if not hasattr(self, "tests_"):
            raise ValueError(
                "With keep_data=False the suite holds only the report that fit made. "
                "Set that in the constructor, or keep_data=True, and fit again."
            )
        tolerance = self.tolerance if tolerance is None else tolerance
        if self._on_dask and as_method(method) is not None:  # the draws share passes
            again = clone(self).set_params(
                method=seeded(method), tolerance=tolerance, on_reject="ignore"
            )
            return self._on_dask.ask(again.set_params(keep_data=False), type(self).test)
        return self._run(self.tests_, self._report.skipped, method, tolerance)

    def _check_options(self) -> None:
        as_method(self.method)
        check_probability("alpha", self.alpha)
        check_choice("correction", self.correction, CORRECTIONS)
        check_choice("on_reject", self.on_reject, ["ignore", "warn", "raise"])
        check_flags(keep_data=self.keep_data)

    def _require_partitionable(self) -> None:
        if self.estimator is not None:
            require_partitionable(self.estimator)
        for test in () if self.tests is None else self._given_tests().values():
            test._check_options()
            test._require_partitionable()

    def _let_go(self) -> None:
        super()._let_go()
        for test in getattr(self, "tests_", {}).values():
            test._let_go()

    def _attach(self, remote: Remote, given: dict[str, Any]) -> None:
        super()._attach(remote, given)
        self._method = self.method
        for test in getattr(self, "tests_", {}).values():
            test._attach(remote, given)

    def _fit_sample(self, sample: Sample) -> None:
        fits = SharedFits()
        self._method = self.method
        self._report: SuiteReport | str
        try:
            tests, skipped = self._plan(sample, fits)
            tests, untimed = _fit_each(tests, sample, fits)
            skipped = {**untimed, **skipped}
            self._advice = {name: _advice(test, sample) for name, test in tests.items()}
            self._report = self._run(tests, skipped, self.method, self.tolerance)
            if self.keep_data:
                self.tests_ = {name: tests[name] for name in self._report.results}
            else:
                for result in self._report.results.values():
                    result._measure()  # which lets go of the rows
        except InfeasibleTestError as error:
            self._report = f"SpecTestSuite could run no test. {error}"
        self._guard()

    def _plan(
        self, sample: Sample, fits: SharedFits
    ) -> tuple[dict[str, SpecTest], dict[str, str]]:
        if self.tests is None or self.estimator is not None:
            fit = fits(
                FixedEffects() if self.estimator is None else self.estimator, sample
            )
            if self.keep_data:
                self.estimator_ = fit.estimator
        if self.tests is not None:
            return self._given_tests(), {}
        require_groups(sample)
        estimator = None if sample.X is None else self.estimator
        tests, skipped = {}, {}
        for test, reason in default_plan(fit.require_model(), estimator):
            if reason:
                skipped[type(test).__name__] = reason
            else:
                # With X=None nothing is fitted, and a default estimator needs no note.
                tests[type(test).__name__] = (
                    test.set_params(estimator=self.estimator)
                    if sample.X is None
                    else test
                )
        return tests, skipped

    def _given_tests(self) -> dict[str, SpecTest]:
        is_named = isinstance(self.tests, Mapping)
        given = list(self.tests.values()) if is_named else self.tests
        is_valid = isinstance(given, list | tuple) and len(given) > 0
        if not (is_valid and all(isinstance(test, SpecTest) for test in given)):
            raise ValueError(
                "tests must be a list or dict of tests, such as [PortmanteauTest()], "
                f"but is {self.tests!r}."
            )
        names = (
            [str(n) for n in self.tests]
            if is_named
            else [type(t).__name__ for t in given]
        )
        tests = {}
        for j, (name, test) in enumerate(zip(names, given, strict=True)):
            label = (
                name
                if names.count(name) == 1
                else f"{name}-{names[: j + 1].count(name)}"
            )
            estimator = self.estimator if test.estimator is None else test.estimator
            tests[label] = clone(test).set_params(estimator=estimator)
        return tests

    def _run(
        self,
        tests: dict[str, SpecTest],
        skipped: dict[str, str],
        method: Any,
        tolerance: Any,
    ) -> SuiteReport:
        results, failed = {}, {}
        tolerance = _tolerances(tolerance, [*tests, *skipped])
        method = resolving(method, self.alpha, self._factor(len(tests)))
        for name, test in tests.items():
            try:
                results[name] = test.test(method, tolerance=tolerance.get(name))
            except InfeasibleTestError as error:
                failed[name] = test._obstacle or str(error)
        skipped = {**failed, **skipped}
        if not results:
            raise InfeasibleTestError(
                " ".join(f"{n}: {why}" for n, why in skipped.items())
            )
        warn_of_few_draws(method, self.alpha, self._factor(len(results)))
        advice = {name: self._advice[name] for name in results}
        return SuiteReport(results, skipped, advice, self.alpha, self.correction)

    def _factor(self, n_tests: int) -> int:
        """The least that the correction can multiply the smallest p-value by."""
        return max(n_tests, 1) if self.correction in ("holm", "bonferroni") else 1

    def _guard(self) -> None:
        report = self._report
        if self.on_reject == "ignore" or not (
            isinstance(report, str) or report.rejected
        ):
            return
        if isinstance(report, str):
            error: ValueError = InfeasibleTestError(report)
        else:
            lines = [
                f"{name} rejects (p {format_pvalue(report[name].pvalue)}). "
                f"{report.advice[name]}"
                for name in report.rejected
            ]
            error = ValueError("\n".join(["The model fails its tests.", *lines]))
        if self.on_reject == "raise":
            raise error
        warn(str(error))


def _advice(test: SpecTest, sample: Sample) -> str:
    if test._advice:
        return test._advice
    fitted = getattr(test, "estimator_", None)
    estimator = test._estimator() if fitted is None else fitted
    traits = Traits.of(estimator, sample.panel, len(sample.names))
    return advice_on(test._fault, traits).words


def _tolerances(given: Any, names: list[str]) -> Mapping[str, float]:
    if not isinstance(given, Mapping | None):
        raise ValueError(
            f"tolerance={given!r} must be a dict by test name, such as "
            "{'GroupEffectTest': 0.05}: each effect has units of its own."
        )
    if unknown := [name for name in given or () if name not in names]:
        raise ValueError(
            f"tolerance names {listing(unknown)}, but the suite's tests are "
            f"{listing(names, 20)}."
        )
    return given or {}


def _fit_each(
    tests: dict[str, SpecTest], sample: Sample, fits: SharedFits
) -> tuple[dict[str, SpecTest], dict[str, str]]:
    """The fitted tests, and the reasons of those that cannot use the time labels."""
    fitted, untimed, errors = {}, {}, []
    for name, test in tests.items():
        try:
            fitted[name] = test._fit_shared(sample, fits)
        except CalendarError as error:
            untimed[name] = str(error)
            errors.append(error)
    if errors and not fitted:
        raise errors[0]
    if errors:
        warn(f"Skipped {', '.join(untimed)}. {errors[0]}")
    return fitted, untimed
