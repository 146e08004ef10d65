"""A remedy as a change to the study."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from sktests import _overall as overall
from sktests._adapters.kinds import Kind
from sktests._adapters.pipelines import ends_frozen
from sktests._adapters.requests import parts_of
from sktests._errors import CalendarError, InfeasibleTestError, listing, unquoted
from sktests._estimators.dynamic.gmm import DynamicGMM
from sktests._estimators.static.effects import FixedEffects, RandomEffects
from sktests._estimators.static.mean_group import MeanGroup
from sktests._families.terms.functional_form import product_name
from sktests._inference.result import SpecTestResult
from sktests._workflow.advice import LEAST_SQUARES
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.terms import (
    Factor,
    GroupMean,
    InPeriods,
    PeriodNumber,
    Product,
    Term,
)

_MOST_TERMS = 3
_MOST_DUMMIES = 50
_MOST_TRIES = 2
_MANY_CLUSTERS = 200  # for the second step of GMM
# Each of these estimators also allows for the faults that the earlier ones mend.
_PRECEDENCE = (type(None), RandomEffects, FixedEffects, MeanGroup, DynamicGMM)


@dataclass(frozen=True)
class Change:
    estimator: Any = None
    periods: bool = False
    terms: tuple[Term, ...] = ()
    covariance: str = ""
    folds: bool = False  # whether it is the validation that changes, and not the model
    words: str = ""  # what exactly changes

    @property
    def alters_model(self) -> bool:
        return bool(self.estimator is not None or self.periods or self.terms)

    @property
    def centres(self) -> bool:
        """Whether a term would change the meaning of a slope, were it not centred."""
        return any(
            isinstance(term, Product) or (isinstance(term, InPeriods) and term.column)
            for term in self.terms
        )

    def adds(self, kind: type) -> bool:
        return any(isinstance(term, kind) for term in self.terms)

    def then(self, other: "Change") -> "Change":
        """Both changes at once."""
        estimators = (self.estimator, other.estimator)
        return Change(
            max(estimators, key=lambda each: _PRECEDENCE.index(type(each))),
            self.periods or other.periods,
            tuple(dict.fromkeys(self.terms + other.terms)),
            self.covariance or other.covariance,
        )

    def new_estimator(self, study: Study) -> Any:
        estimator = clone(study.estimator if self.estimator is None else self.estimator)
        if self.periods or getattr(study.estimator, "time_effects", False):
            estimator.set_params(time_effects=True)
        return estimator

    def new_covariance(self, study: Study) -> str:
        if isinstance(self.estimator, MeanGroup | DynamicGMM):
            return "clustered"
        return self.covariance or study.own_covariance

    def made(self, study: Study, centred: bool = False) -> Study:
        columns = {study.new_name(t.name): t.values(study, centred) for t in self.terms}
        return replace(
            study,
            estimator=self.new_estimator(study),
            X=study.X.assign(**columns) if columns else study.X,
            covariance=self.new_covariance(study),
            added=(*study.added, *columns),
        )


def is_feasible(changed: Study, study: Study) -> bool:
    """Whether the data suffice for the changed model. A learner's always do."""
    if study.traits.kind is Kind.LEARNER:
        return True
    try:
        return changed.table[0] is not None
    except (InfeasibleTestError, CalendarError):
        return False


def together(changes: dict[str, Change], study: Study) -> tuple[Study, bool]:
    """The study with those changes that go together, and whether its model is new."""
    made, mended = Change(), study
    for fault, change in changes.items():
        if made.adds(InPeriods) and change.adds(GroupMean):
            continue  # which means are needed depends on those terms
        both = made.then(change)
        trial = replace(both.made(study), mended=(*mended.mended, fault))
        if not change.alters_model or is_feasible(trial, study):
            made, mended = both, trial  # which keeps the fit that was just tried
    return mended, made.alters_model


def change_for(fault: str, study: Study, result: SpecTestResult) -> Change | None:
    """The remedy, if it can be made without the user and has not failed before."""
    if study.mended.count(fault) >= _MOST_TRIES:
        return None
    is_learner = study.traits.kind is Kind.LEARNER
    make = (_FOR_LEARNERS if is_learner else _FOR_COEFFICIENTS).get(fault)
    change = make(study, result) if make else None
    if change is None or not change.terms:
        return change
    terms = tuple(term for term in change.terms if term.name not in study.added)
    if not terms or not _takes_columns(study):
        return None
    if fault in ("functional_form", "instability") and not is_learner:
        terms = _still_needed(terms, study)
    words = f"Here: add {listing([term.name for term in terms], 4)}."
    return replace(change, terms=terms, words=change.words or words)


def _still_needed(terms: tuple[Term, ...], study: Study) -> tuple[Term, ...]:
    """Less those that only stood in for the first. A shift in the level stays."""
    if len(terms) < 2:
        return terms
    try:
        table = Change(terms=terms).made(study, centred=True).table[0]
    except InfeasibleTestError:
        table = None
    if table is None:
        return terms[:1]
    needed = table.index[table["pvalue"] <= 0.05]
    return tuple(
        term
        for term in terms
        if term is terms[0]
        or study.new_name(term.name) in needed
        or getattr(term, "column", "") is None
    )


def _takes_columns(study: Study) -> bool:
    """A step that picks its columns by name or place would leave new ones out."""
    picks = any(hasattr(part, "transformers") for part in parts_of(study.estimator))
    return not (picks or study.reads_arrays or ends_frozen(study.estimator))


def _strongest(result: SpecTestResult, names: Any, level: float) -> list[str]:
    """Those of the named terms that reject on their own at this level."""
    table = result.details.get("terms")
    if table is None:
        return []
    return [term for term in table.index[table["pvalue"] <= level] if term in names]


def _periods(study: Study, result: SpecTestResult) -> Change | None:
    panel, time, kind = study.sample.panel, study.labels["time"], study.traits.kind
    if study.traits.has_period_option:
        return Change(periods=True)
    if kind is Kind.LEARNER and time.dtype.kind in "iufM":
        return Change(terms=(PeriodNumber(),))
    if kind is Kind.DYNAMIC or panel.n_periods > _MOST_DUMMIES:
        return None
    terms = tuple(
        InPeriods(f"{time.name} {unquoted(label)}", None, period, is_single=True)
        for period, label in enumerate(panel.period_labels)
    )
    return Change(terms=terms[1:], words=f"Here: add {len(terms) - 1} dummies.")


def _products(study: Study, result: SpecTestResult) -> Change | None:
    names = study.fit.sample.numeric_columns.names
    pairs = {
        product_name(a, b): (a, b)
        for j, a in enumerate(names)
        for b in names[j:]
        if a not in study.added  # those come last, so b would be added too
    }
    chosen = _strongest(result, pairs, 0.05 / len(result.details.get("terms", "-")))
    chosen = chosen[:_MOST_TERMS] or _strongest(result, pairs, 0.05)[:1]
    terms = tuple(
        Product(*(Factor.of(study, column) for column in pairs[name]))
        for name in chosen
    )
    return Change(terms=terms) if terms else None


def _shifts(study: Study, result: SpecTestResult) -> Change | None:
    if "path" not in result.details:
        return None
    label, names = result.details["path"]["statistic"].idxmax(), study.X.columns
    period = list(study.sample.panel.period_labels).index(label)
    chosen: list[Any] = _strongest(result, names, 0.05)[: 2 * _MOST_TERMS]
    if not chosen and not _strongest(result, ["intercept"], 0.05):
        chosen = _strongest(result, names, 1.0)[:1]
        if not chosen:
            return None
    chosen += [None] * (not study.traits.has_periods)
    return Change(
        terms=tuple(
            InPeriods(f"{name or 'shift'} from {unquoted(label)}", name, period)
            for name in chosen
        )
    )


def _fixed_effects(study: Study, result: SpecTestResult) -> Change | None:
    if study.traits.kind is not Kind.INDEX:
        return Change(FixedEffects())
    names = study.columns_to_average()
    return Change(terms=tuple(map(GroupMean, names))) if names else None


def _random_effects(study: Study, result: SpecTestResult) -> Change | None:
    if study.traits.has_lagged_y:
        return _predetermined(study, result)
    return Change(RandomEffects()) if study.traits.kind is Kind.POOLED else None


def _mean_group(study: Study, result: SpecTestResult) -> Change | None:
    return Change(MeanGroup()) if study.traits.kind in LEAST_SQUARES else None


def _predetermined(study: Study, result: SpecTestResult) -> Change | None:
    if getattr(study.estimator, "absorb", ()) or overall.is_partitioned():
        return None
    leads = {f"next {name}": name for name in study.varying_columns()}
    found = _strongest(result, leads, 0.1) or _strongest(result, leads, 1.0)[:1]
    if study.lags_of_y:  # whose lead is y itself, which hides the others
        found = [f"next {name}" for name in study.lags_of_y]
    names = [n for lead, n in leads.items() if lead in found or n in study.added]
    estimator = DynamicGMM(
        lags=0,
        predetermined=names,
        instrument_lags=(2, 4),
        collapse=True,
        steps=1 + (study.sample.panel.n_clusters >= _MANY_CLUSTERS),
        transformation="orthogonal",
    )
    return Change(estimator, words=f"Here: {listing(names)}.") if found else None


def _one_more_lag(study: Study, result: SpecTestResult) -> Change | None:
    if not isinstance(gmm := study.estimator, DynamicGMM):
        return None
    if study.lags_of_y:  # which the user made: their instruments move back instead
        return _endogenous(study, result)
    if np.median(study.sample.panel.sizes) < gmm.lags + 5:
        return None
    lags = gmm.lags + 1
    return Change(clone(gmm).set_params(lags=lags), words=f"Here: lags={lags}.")


def _endogenous(study: Study, result: SpecTestResult) -> Change | None:
    gmm = study.estimator
    if not isinstance(gmm, DynamicGMM) or not np.size(gmm.predetermined):
        return None
    names = [
        name
        for each in (gmm.endogenous, gmm.predetermined)
        for name in np.atleast_1d(each).tolist()
    ]
    estimator = clone(gmm).set_params(endogenous=names, predetermined=())
    return Change(estimator, words=f"Here: {listing(names)} as endogenous.")


def _two_way(study: Study, result: SpecTestResult) -> Change | None:
    traits = study.traits
    suits = traits.has_many_periods and traits.kind in LEAST_SQUARES
    periods = traits.has_period_option and not traits.has_periods
    return Change(periods=periods, covariance="two-way") if suits else None


def _folds(study: Study, result: SpecTestResult) -> Change | None:
    return None if ends_frozen(study.estimator) else Change(folds=True)


_Maker = Callable[[Study, SpecTestResult], Change | None]
_FOR_COEFFICIENTS: dict[str, _Maker] = {
    "period_effects": _periods,
    "functional_form": _products,
    "instability": _shifts,
    "feedback": _predetermined,
    "correlated_effects": _fixed_effects,
    "group_effects": _random_effects,
    "varying_slopes": _mean_group,
    "cross_sectional_dependence": _two_way,
    "serial_correlation": _one_more_lag,
    "invalid_instruments": _endogenous,
    "leakage": _folds,
}
_FOR_LEARNERS: dict[str, _Maker] = {
    "period_effects": _periods,
    "instability": _periods,
    "functional_form": _products,
    "varying_slopes": _folds,
    "serial_correlation": _folds,
    "group_effects": _folds,
    "leakage": _folds,
}
