"""What a fault does to a kind of model, and what to do about it, in words."""

from dataclasses import dataclass
from typing import Any

from sktests._adapters.kinds import Kind, kind_of
from sktests._adapters.pipelines import last_step
from sktests._data.panel import Panel
from sktests._estimators.base import SampleEstimator
from sktests._model.covariances import ACROSS_GROUPS, FEW_PERIODS

COEFFICIENTS, ERRORS, NEITHER = "coefficients", "standard errors", "neither"
LEAST_SQUARES = (Kind.FIXED, Kind.RANDOM, Kind.POOLED)
NOTHING = "Already allowed for: nothing to do."
_SPARE_ROWS = 3  # beyond its slopes, that a typical group needs for a fit of its own


@dataclass(frozen=True)
class Traits:
    """What the advice depends on."""

    kind: Kind
    name: str
    has_period_option: bool  # whether the estimator takes time_effects
    has_periods: bool
    has_many_periods: bool
    can_fit_each_group: bool
    covariance: str = "clustered"  # that of the standard errors which the user has
    has_lagged_y: bool = False
    errors_last: bool = True  # False if neither group effects nor persistence show

    @classmethod
    def of(cls, estimator: Any, panel: Panel, n_columns: int) -> "Traits":
        final = last_step(estimator)
        is_own = isinstance(final, SampleEstimator)
        absorbs = is_own and final._takes_labels_in_x
        return cls(
            kind_of(estimator),
            type(final).__name__,
            is_own and hasattr(final, "time_effects"),
            is_own and bool(getattr(final, "time_effects", False)),
            panel.timed and panel.n_periods >= FEW_PERIODS,
            not absorbs and panel.census.median_size >= n_columns + _SPARE_ROWS,
        )


@dataclass(frozen=True)
class Advice:
    biases: str
    words: str
    keeps_model: bool = False  # whether it, with its clustered errors, needs no change


def advice_on(fault: str, traits: Traits) -> Advice:
    if traits.kind is Kind.LEARNER:
        return Advice(NEITHER, _FOR_LEARNERS[fault], fault == "heteroskedasticity")
    return _FOR_COEFFICIENTS[fault](traits)


_GROUPED_FOLDS = "Validate with GroupKFold, which keeps each group in one fold."
_NO_INSTRUMENTS = "A learner has no instruments."
_FOR_LEARNERS = {
    "group_effects": f"{_GROUPED_FOLDS} For groups already seen, add their earlier "
    "outcomes as features, or put a mixed model on the residuals.",
    "correlated_effects": "Add the columns' group means as features.",
    "period_effects": "Give the model the period as a feature. If it will predict "
    "later periods, validate with TimeSeriesSplit.",
    "functional_form": "The model underfits: make it more flexible, or add terms.",
    "varying_slopes": "Add features that say how groups differ, or use a mixed model "
    f"with random slopes. {_GROUPED_FOLDS}",
    "instability": "The errors drift: give the model the period as a feature, or "
    "train on recent rows, and validate with TimeSeriesSplit.",
    "feedback": "Add each group's earlier outcomes as features.",
    "serial_correlation": "Each group's last outcome would help as a feature. "
    + _GROUPED_FOLDS,
    "heteroskedasticity": f"{NOTHING} Predictions stay unbiased; for intervals, use "
    "quantile regression, since one width would not fit all rows.",
    "cross_sectional_dependence": "Groups share shocks: hold out whole periods.",
    "weak_instruments": _NO_INSTRUMENTS,
    "invalid_instruments": _NO_INSTRUMENTS,
    "leakage": f"{_GROUPED_FOLDS} Shuffled folds flatter the model.",
}


def _clustering(traits: Traits, more: str, enough: tuple[str, ...] = ()) -> Advice:
    """For a fault that clustered standard errors allow for."""
    if traits.covariance in {"classical", "robust"} - set(enough):
        return Advice(
            ERRORS,
            f"Cluster the standard errors by group: your fit's are {traits.covariance}"
            f", and those in coefficients are clustered. {more}",
            keeps_model=True,
        )
    return Advice(
        ERRORS, f"{NOTHING} Clustered errors, as sktests gives, hold. {more}", True
    )


def _group_effects(traits: Traits) -> Advice:
    if traits.has_lagged_y and traits.kind is Kind.POOLED:
        return _feedback(traits)
    if traits.kind is Kind.INDEX:
        more = "GEE can be more precise; a mixed model gives a group's own slopes."
    elif traits.kind is Kind.INSTRUMENTED:
        more = "effects='within' also allows instruments that move with the effects."
    else:
        return Advice(
            ERRORS,
            "Use RandomEffects, a mixed model, with clustered errors; or FixedEffects, "
            "if the effects may move with the columns. Validate with GroupKFold.",
        )
    return _clustering(traits, f"{more} Validate with GroupKFold.")


def _correlated_effects(traits: Traits) -> Advice:
    if traits.kind is Kind.INDEX:
        words = "Add the columns' group means (Mundlak). Group dummies, a mixed model "
        return Advice(COEFFICIENTS, words + "and GEE would all stay biased.")
    return Advice(
        COEFFICIENTS, "Use FixedEffects, which compares each group with itself."
    )


def _period_effects(traits: Traits) -> Advice:
    if traits.has_periods:
        return _cross_sectional_dependence(traits)
    how = "a dummy for each period"
    if traits.has_period_option:
        how = f"{traits.name}(time_effects=True)"
    elif traits.kind is Kind.DYNAMIC:
        how = "DynamicGMM(time_effects=True)"
    return Advice(COEFFICIENTS, f"Add period effects: {how}.")


def _functional_form(traits: Traits) -> Advice:
    other = "a column" if traits.kind is Kind.INDEX else "y or a column"
    words = f"Add the missing squares or products, or take logs of {other}."
    return Advice(COEFFICIENTS, words)


def _varying_slopes(traits: Traits) -> Advice:
    mixed = "a mixed model with random slopes"
    if traits.kind is Kind.INDEX:
        more = f"The coefficients are population averages, as in GEE; {mixed} lets "
        return _clustering(traits, more + "them differ by group.")
    if traits.can_fit_each_group:
        words = "Let the slopes differ by group: MeanGroup estimates their mean, and "
        return Advice(COEFFICIENTS, f"{words}{mixed} their spread too.")
    return _clustering(
        traits,
        "The slopes are averages that favour the groups whose columns vary most; "
        f"{mixed} lets them differ by group.",
    )


def _instability(traits: Traits) -> Advice:
    words = "Let the coefficients differ after the break, or fit the spans apart."
    return Advice(COEFFICIENTS, words)


def _feedback(traits: Traits) -> Advice:
    if traits.kind is Kind.INDEX or not traits.errors_last:
        return Advice(
            NEITHER,
            f"{NOTHING} A pooled fit allows feedback if its errors are uncorrelated "
            "over time. Do not add group effects, which it would bias.",
            keeps_model=True,
        )
    which = "lags of y" if traits.has_lagged_y else "columns at fault"
    words = f"Use DynamicGMM, and treat the {which} as predetermined."
    return Advice(COEFFICIENTS, words)


def _serial_correlation(traits: Traits) -> Advice:
    if traits.kind is Kind.DYNAMIC:
        words = "It spoils the nearest instruments: use DynamicGMM with one more lag "
        return Advice(COEFFICIENTS, words + "of y, or start them further back.")
    if traits.has_lagged_y:
        words = "It biases the lag of y: add one more lag, or use DynamicGMM."
        return Advice(COEFFICIENTS, words)
    if traits.kind is Kind.INDEX:
        return _clustering(traits, "GEE with an AR(1) correlation can be more precise.")
    return _clustering(traits, "DynamicGMM would model the persistence itself.")


def _heteroskedasticity(traits: Traits) -> Advice:
    more = "Weights, or a log of y, may add precision."
    return _clustering(traits, more, enough=("robust",))


def _cross_sectional_dependence(traits: Traits) -> Advice:
    first = "" if traits.has_periods else "Add period effects first. "
    if traits.covariance in ACROSS_GROUPS:
        return Advice(ERRORS, f"{NOTHING} The {traits.covariance} errors hold.", True)
    if traits.has_many_periods and traits.kind in LEAST_SQUARES:
        words = "Use covariance='two-way', which allows shocks that groups share."
    else:
        words = "Pass coarser clusters, such as regions, that hold the groups which "
        words += "share shocks."
    return Advice(ERRORS, first + words)


def _weak_instruments(traits: Traits) -> Advice:
    words = "Drop the weakest instruments, or find stronger ones: see first_stage_."
    return Advice(COEFFICIENTS, words)


def _invalid_instruments(traits: Traits) -> Advice:
    if traits.kind is Kind.DYNAMIC:
        words = (
            "Treat more columns as endogenous, or start the instruments further back."
        )
    else:
        words = (
            "Drop the doubtful instruments: OveridentificationTest(subset=...) tests "
        )
        words += "each against the rest."
    return Advice(COEFFICIENTS, words)


_FOR_COEFFICIENTS = {
    "group_effects": _group_effects,
    "correlated_effects": _correlated_effects,
    "period_effects": _period_effects,
    "functional_form": _functional_form,
    "varying_slopes": _varying_slopes,
    "instability": _instability,
    "feedback": _feedback,
    "serial_correlation": _serial_correlation,
    "heteroskedasticity": _heteroskedasticity,
    "cross_sectional_dependence": _cross_sectional_dependence,
    "weak_instruments": _weak_instruments,
    "invalid_instruments": _invalid_instruments,
    "leakage": lambda traits: Advice(NEITHER, _FOR_LEARNERS["leakage"]),
}
FAULTS = tuple(_FOR_COEFFICIENTS)
