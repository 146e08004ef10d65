"""What a reader of a diagnosis should know, the gravest first."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import is_classifier

from sktests._adapters import scikit
from sktests._adapters.kinds import Kind
from sktests._adapters.pipelines import ends_frozen
from sktests._data.gaps import gap_remedy
from sktests._errors import CalendarError, label_text
from sktests._estimators.pitfalls import LAG_OF_Y
from sktests._inference.effect import FEWEST_CLUSTERS
from sktests._workflow.diagnosis.findings import Finding
from sktests._workflow.diagnosis.labels import looks_like_time
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.verdicts import LEARNERS_TOLERANCE, Verdicts

UNPENALISED = "The tests and the coefficients are those of the fit without its penalty."
_WIDER = 5  # times the first model's standard error


def cautions(
    verdicts: Verdicts, findings: dict[str, Finding], comparison: Any
) -> list[str]:
    study = verdicts.plan.study
    calendar = study.sample.panel.calendar
    notes = [
        *_of_findings(study, findings),
        *_of_labels(verdicts),
        *_of_remedies(study),
        *_of_instruments(study, comparison),
        *_of_model(study),
        *study.notes,
        calendar.doubt,
        *calendar.notes,
        *study.table[1],
    ]
    return list(dict.fromkeys(filter(None, notes)))


def is_penalised(study: Study) -> bool:
    is_adapted = study.traits.kind is not Kind.LEARNER and scikit.is_adapted(
        study.estimator
    )
    return is_adapted and scikit.is_penalised(study.estimator)


def _of_findings(study: Study, findings: dict[str, Finding]) -> Iterator[str]:
    correlated, leads = findings.get("correlated_effects"), findings.get("feedback")
    if correlated and correlated.verdict == "possible" and correlated.impact:
        yield (
            "Correlated effects may only follow, but settle them before you report a "
            f"slope. {correlated.impact}"
        )
    panel = study.sample.panel
    with_next = panel.census.n_obs - panel.census.n_groups  # if there were no gaps
    if leads and leads.result.n_obs < with_next / 2:
        yield (
            f"Gaps in time leave the check of feedback {leads.result.n_obs:,} rows. "
            f"{gap_remedy(panel)}"
        )


def _of_remedies(study: Study) -> Iterator[str]:
    if study.traits.kind is Kind.LEARNER:
        return
    if "functional_form" in study.mended:
        yield "Beside an added product, a slope holds where the other factor is zero."
    if "instability" in study.mended:
        yield "Beside an added shift, a slope is that of the periods before it."


def _of_labels(verdicts: Verdicts) -> Iterator[str]:
    study = verdicts.plan.study
    panel, groups = study.sample.panel, study.labels["groups"]
    if looks_like_time(groups):
        yield (
            f"The groups are {groups.name!r}. If that is time, pass "
            f"time={groups.name!r}, and name the groups with groups=."
        )
    try:
        panel.require_unique_periods()
    except CalendarError:
        yield (
            "Some groups have several rows in one period, which stops the checks that "
            "need an order. If those are duplicates, drop them."
        )
    if panel.census.n_clusters < FEWEST_CLUSTERS:
        yield (
            f"With {panel.census.n_clusters} {panel.unit}s the checks have little "
            "power, so a pass says little."
        ) + (study.traits.kind is not Kind.LEARNER) * (
            " Even clustered errors can be too small: test a slope with WaldTest and "
            "test('auto')."
        )
    if verdicts.rejects("varying_slopes") and not verdicts.plan.has_order:
        yield "Without an order in time, serial correlation passes for varying slopes."


def _of_instruments(study: Study, comparison: Any) -> Iterator[str]:
    if study.traits.kind is not Kind.DYNAMIC:
        return
    table = study.table[0]
    if (total := table["coef"].reindex(study.lags_of_y).sum()) >= 1:
        yield (
            f"The lags of y sum to {total:.3g}, so a shock would never die out. The "
            "instruments are probably weak: try DynamicGMM(system=True)."
        )
    elif comparison is not None:
        widening = comparison["after_std_error"] / comparison["before_std_error"]
        if widening.max() > _WIDER:
            yield (
                f"GMM's standard error of {widening.idxmax()!r} is "
                f"{widening.max():.0f} times the first model's. Its instruments may be "
                "weak, and the first slope the better guess."
            )


def _of_model(study: Study) -> Iterator[str]:
    estimator = study.fit.estimator
    if ends_frozen(estimator):
        yield "The model is frozen, so these must be rows that it was not fitted to."
    if study.traits.kind is Kind.LEARNER:
        has_many = study.sample.panel.census.n_clusters >= FEWEST_CLUSTERS
        folds = "" if ends_frozen(estimator) else "out-of-fold "
        yield f"The model is judged by its {folds}errors alone." + has_many * (
            " Leakage apart, a fault is an effect that is clearly above "
            f"{LEARNERS_TOLERANCE}."
        )
        return
    yield UNPENALISED * is_penalised(study)
    # The diagnosis has its own words for these two.
    yield from (
        n for n in study.model.notes if LAG_OF_Y not in n and scikit.FAR not in n
    )
    if is_classifier(estimator) and study.sample.y.dtype.kind not in "biuf":
        base = label_text(estimator.classes_[0])
        yield f"The coefficients are of the odds against the class {base}."
