"""What every test shares: from a sample to a model, an outcome and a result."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sktests import _overall as overall
from sktests._adapters.adapt import (
    Fit,
    SharedFits,
    fit_model,
    has_period_effects,
    require_partitionable,
)
from sktests._data.gaps import calendar_notes, is_scattered, report_doubt, report_losses
from sktests._data.panel import VISIT_NUMBER, Panel
from sktests._data.sample import HOW_TO_PASS_GROUPS, Sample
from sktests._errors import InfeasibleTestError, check_tolerance, counted
from sktests._estimators.base import record_columns
from sktests._estimators.static.effects import FixedEffects
from sktests._families.classes import ByClass, class_models
from sktests._families.pass_through import PassThrough
from sktests._inference.auto import Method, as_method, seeded
from sktests._inference.bootstrap import Bootstrap
from sktests._inference.effect import Measurement, OnDemand
from sktests._inference.outcome import NeedsRows, Outcome
from sktests._inference.result import SpecTestResult
from sktests._linalg import Array
from sktests._model.capabilities import Forward, OwnSlopes
from sktests._model.protocol import Model

_GROUPS_LISTED = 20


class TimeUse(Enum):
    """What a test needs of the time labels."""

    NONE = auto()
    MATCHING = auto()  # which rows of different groups share a period
    DATES = auto()  # which rows come first; a group may have several in one period
    ORDER = auto()  # how far apart a group's rows are
    CHANGES = auto()  # differences, which pass over a period that no group has
    LAGS = auto()  # differences or lags, which no gap may interrupt


class SpecTest(PassThrough):
    """A specification test. A subclass sets what it needs below, and ``_evaluate``."""

    _name: str
    _null: str
    _fault = ""  # what it looks for, by the name that the advice goes by
    _advice = ""  # what to do about a rejection, if that does not depend on the model
    _default_estimator: Callable[[], Any]
    _time: TimeUse
    _judges_new_rows = True  # whether a frozen model can be tested, as a scorer needs
    _takes_own_slopes = False  # whether it holds after a separate fit of each group
    _takes_forward_folds = False  # whether it holds if the model saw earlier rows
    _takes_classes = False  # whether to test each class's residual in turn
    _outcome: Outcome | ByClass | str  # after fit; a string says why there is none

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        """Compute the statistic, or raise ``InfeasibleTestError``."""
        raise NotImplementedError

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        """What would measure the effect, unless the outcome brings its own."""
        return None

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        """Why the suite should leave the test out for this model, or an empty string.

        ``is_chosen`` says that the model is the user's, and not the suite's default.
        """
        return ""

    @classmethod
    def _for_suite(cls, estimator: Any, model: Model) -> "SpecTest":
        """The test with options that suit the model's data."""
        return cls(FixedEffects() if estimator is None else estimator)

    def test(
        self, method: str | Bootstrap = "asymptotic", *, tolerance: float | None = None
    ) -> SpecTestResult:
        """Refer the statistic to its null distribution.

        Parameters
        ----------
        method : "asymptotic", "auto", "bootstrap" or Bootstrap
            ``"auto"`` keeps the asymptotic law if it holds on these data, and otherwise
            takes the bootstrap that does. It gives the same answer every time.
        tolerance : float, optional
            Test instead that the result's ``effect`` is at most this large. In a large
            sample every exact null is false, and this one need not be. The p-value is
            then from the law behind the effect's interval, whatever the method.

        Returns
        -------
        SpecTestResult

        Raises
        ------
        InfeasibleTestError
            If the test cannot be computed on the data given to ``fit``.
        """
        check_is_fitted(self)
        settings = as_method(method)
        check_tolerance(tolerance)
        if isinstance(self._outcome, str):
            name = type(self).__name__
            raise InfeasibleTestError(f"{name} cannot be computed. {self._outcome}")
        try:
            return self._outcome.result(*self._wording, settings, tolerance)
        except NeedsRows:
            assert self._on_dask is not None
        return self._on_dask.ask(self, partial(_result, seeded(settings), tolerance))

    def _require_partitionable(self) -> None:
        super()._require_partitionable()
        require_partitionable(self._estimator())

    def _let_go(self) -> None:
        super()._let_go()
        if not isinstance(self._outcome, str):
            self._outcome = self._outcome.without_rows()

    @property
    def _obstacle(self) -> str:
        """Why the fitted test cannot be computed, or an empty string."""
        return self._outcome if isinstance(self._outcome, str) else ""

    def _estimator(self) -> Any:
        default = type(self)._default_estimator
        return default() if self.estimator is None else self.estimator

    @property
    def _needs_order(self) -> bool:
        return self._time not in (TimeUse.NONE, TimeUse.MATCHING, TimeUse.DATES)

    def _title(self) -> str:
        return self._name

    def _null_hypothesis(self) -> str:
        return self._null

    def _fit_shared(self, sample: Sample, fits: SharedFits) -> "SpecTest":
        """Fit to a checked sample, with models that other tests may have fitted."""
        self._check_options()
        self._fit_sample(sample, fits)
        record_columns(self, sample.given_X, sample.named_columns)
        return self

    def _fit_sample(
        self, sample: Sample, fitter: Callable[[Any, Sample], Fit] = fit_model
    ) -> None:
        self._wording = self._title(), self._null_hypothesis()
        try:
            self._outcome = self._outcome_of(sample, fitter)
        except InfeasibleTestError as error:
            self._outcome = str(error)

    def _outcome_of(
        self, sample: Sample, fitter: Callable[[Any, Sample], Fit]
    ) -> Outcome | ByClass:
        """Fit the estimator, and evaluate its model."""
        takes_lags = self._needs_order and sample.has_groups
        if takes_lags:
            sample = sample.for_lags(has_period_effects(self._estimator()))
        elif self._time is TimeUse.MATCHING and sample.has_groups:
            sample.panel.require_unique_periods()
        elif self._time is TimeUse.DATES and sample.has_groups:
            sample.panel.require_order()
        fit = fitter(self._estimator(), sample)
        self.estimator_ = fit.estimator
        try:
            require_groups(sample)
            model = self._accepted(fit.require_model())
            models = class_models(model, fit.sample) if self._takes_classes else {}
            outcomes = {
                name: self._measured(each, fit.sample)
                for name, each in (models or {"": model}).items()
            }
        except InfeasibleTestError as error:
            if (
                takes_lags
                and VISIT_NUMBER not in str(error)
                and is_scattered(sample.panel)
            ):
                remedy = f"Groups share few of their periods. {VISIT_NUMBER}"
                raise InfeasibleTestError(f"{error} {remedy}") from error
            raise
        notes = [*self._sample_notes(sample), *model.notes]
        if takes_lags or self._time is TimeUse.DATES:
            notes += report_doubt(sample.panel, notes)
        if takes_lags and self._time is not TimeUse.ORDER:
            notes += report_losses(sample.panel, self._time is TimeUse.LAGS, notes)
        outcomes = {
            name: replace(
                outcome,
                notes=tuple(dict.fromkeys([*outcome.notes, *notes])),
                time_step=model.panel.calendar.step,
                n_clusters=None
                if model.panel.clusters is None
                else model.panel.census.n_clusters,
            )
            for name, outcome in outcomes.items()
        }
        return ByClass(outcomes) if models else outcomes[""]

    def _accepted(self, model: Model) -> Model:
        """Refuse a model whose way of fitting would mislead the test."""
        if model.get(OwnSlopes) and not self._takes_own_slopes:
            raise InfeasibleTestError(
                "MeanGroup fits each group alone, which biases this test. Use "
                "FixedEffects; after MeanGroup, PesaranCDTest and WaldTest hold."
            )
        if model.get(Forward) and not self._takes_forward_folds:
            raise InfeasibleTestError(
                "Forward folds train on earlier rows, which ties each error to earlier "
                f"ones and to its fold, so {type(self).__name__} would not hold. Use "
                "folds that keep groups whole, such as cv=5; or StabilityTest, "
                "GroupEffectTest or LeakageTest(by='time')."
            )
        return model

    def _measured(self, model: Model, sample: Sample) -> Outcome:
        outcome, measure = self._evaluate(model, sample), self._measure(model)
        return replace(outcome, measure=OnDemand(measure)) if measure else outcome

    def _sample_notes(self, sample: Sample) -> list[str]:
        panel, notes = sample.panel, list(sample.group_notes)
        if sample.X is None and self.estimator is not None:
            notes.append(
                "X is None, so y was taken as the errors and the estimator was not "
                "fitted. For a model without regressors, pass an X with no columns."
            )
        if singletons := panel.census.n_groups - panel.census.groups_of(2):
            notes.append(
                f"{counted(singletons, 'group')} of one row: such groups say nothing "
                "about what happens within a group."
            )
        if not panel.is_plain and (worth := panel.effective_clusters) < min(
            30, panel.census.n_clusters / 2
        ):
            notes.append(
                f"The {panel.census.n_clusters:,} {panel.unit}s are so uneven in size "
                f"or weight that they are worth about {worth:.0f} equal ones, so any "
                "p-value is rough."
            )
        if self._time is not TimeUse.NONE:
            notes += calendar_notes(sample, self._needs_order)
        return notes


def _result(
    method: Method, tolerance: float | None, fitted: SpecTest
) -> SpecTestResult:
    result = fitted.test(method or "asymptotic", tolerance=tolerance)  # type: ignore[arg-type]
    result._measure()  # which lets go of the rows
    return result


def taking_part(panel: Panel, groups: Array | bool = True) -> dict[str, Any]:
    """An outcome's counts of the groups that a mask marks, and of their rows."""
    marked = np.broadcast_to(groups, panel.sizes.shape)
    n_groups, n_obs = overall.add((np.count_nonzero(marked), panel.sizes @ marked))
    return {"n_groups": int(n_groups), "n_obs": int(n_obs)}


def largest_groups(panel: Panel, **columns: Array) -> dict[str, Any]:
    """The details table of the groups with the largest values in the first column."""
    key = next(iter(columns.values()))
    count = min(_GROUPS_LISTED, panel.n_groups)
    top = np.argpartition(-key, count - 1)[:count]
    top = top[np.argsort(-key[top])]
    table = {
        name: values[top] for name, values in {**columns, "n_obs": panel.sizes}.items()
    }
    own = pd.DataFrame(table, index=panel.group_labels[top])
    return {"groups": overall.merged(own, _largest_rows)}


def _largest_rows(first: Any, second: Any) -> Any:
    return pd.concat([first, second]).nlargest(_GROUPS_LISTED, first.columns[0])


def require_groups(sample: Sample) -> None:
    """Refuse a sample with no groups, or one."""
    if not sample.has_groups:
        raise InfeasibleTestError(f"No groups reached fit. {HOW_TO_PASS_GROUPS}")
    if sample.panel.census.n_groups < 2:
        raise InfeasibleTestError(
            f"All {sample.panel.census.n_obs:,} rows are in 1 group, and the test "
            "needs at least 2 groups. Check groups, or hold out more groups in each "
            "fold."
        )
