"""The call, and what it returns."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import pandas as pd
from sklearn.base import clone

from sktests._adapters.adapt import let_go
from sktests._adapters.foreign import Rows
from sktests._adapters.kinds import Kind
from sktests._adapters.specifications.results import library_of
from sktests._data.frames import is_dask
from sktests._errors import InfeasibleTestError, check_choice, check_probability
from sktests._inference.auto import as_method, seeded
from sktests._inference.effect import effect_columns
from sktests._partitions.arguments import not_on_dask
from sktests._warnings import quiet, warn
from sktests._workflow.diagnosis import documents
from sktests._workflow.diagnosis.changes import Change, together
from sktests._workflow.diagnosis.checks import Plan
from sktests._workflow.diagnosis.findings import Finding, findings_of
from sktests._workflow.diagnosis.on_dask import RemoteStudy
from sktests._workflow.diagnosis.report import Report
from sktests._workflow.diagnosis.request import Request
from sktests._workflow.diagnosis.study import Study
from sktests._workflow.diagnosis.verdicts import Settings, Verdicts, requested


def diagnose(
    model: Any,
    data: Any = None,
    *,
    y: Any = None,
    groups: Any = None,
    time: Any = None,
    clusters: Any = None,
    weights: Any = None,
    family: str | None = None,
    tests: Any = None,
    method: Any = "auto",
    alpha: float = 0.05,
) -> "Diagnosis":
    """Find what is wrong with a model of grouped data, how much, and what to do.

    The faults are taken in an order in which each test stands up to the later ones, and
    Holm's method keeps the chance of any false alarm to ``alpha``. Rows with missing
    values are dropped and counted.

    Parameters
    ----------
    model : str, estimator or fitted result
        A formula, ``"y ~ terms | effects | endogenous ~ instruments"``, whose last two
        parts are optional; any scikit-learn estimator, or one of this library's; or a
        result of statsmodels, linearmodels or pyfixest, which is refitted here and
        must agree. A formula is Python code: run only those that you trust.
    data : pandas, polars or Dask DataFrame, or array
        An estimator's X is all of it but the columns that are named below. A fitted
        result needs it only for labels that it does not hold.
    y : str or array
        The outcome, for an estimator.
    groups, time, clusters, weights : str or array, optional
        Names of columns or index levels, or the values. The groups are by default a
        formula's first effect, or the first level of a two-level index, whose second
        is then the time. Without ``time``, nothing runs that needs an order.
        ``clusters=["firm", "year"]``, with ``time="year"``, clusters in two ways.
    family : {None, "logit", "probit", "poisson"}
        For a formula without group effects; None is least squares.
    tests : list or dict, optional
        The names of the faults to look for. In place of a name, give a test to use for
        that fault, or a dict from names to tests.
    method : "auto", "asymptotic", "bootstrap" or Bootstrap
    alpha : float, default=0.05

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> from sktests import diagnose
    >>> from sktests.datasets import make_panel
    >>> df = make_panel(300, 7, period_scale=0.5, ar=0.5, random_state=0).frame
    >>> found = diagnose("y ~ x0 + x1 | group", df, time="time")
    >>> found.faults
    ['period_effects', 'serial_correlation']
    >>> mended = found.apply()
    >>> mended.estimator, mended.faults
    (FixedEffects(time_effects=True), [])
    """
    check_choice("family", family, [None, "logit", "probit", "poisson"])
    check_probability("alpha", alpha)
    as_method(method)
    settings = Settings(requested(tests), method, alpha)
    given = {"groups": groups, "time": time, "clusters": clusters, "weights": weights}
    is_two_way = isinstance(time, str) and _names_two(clusters) and time in clusters
    if is_two_way:
        given["clusters"] = clusters[1 - clusters.index(time)]
    is_formula, is_result = isinstance(model, str), bool(library_of(model))
    if y is not None and (is_formula or is_result):
        raise ValueError("The model names its own outcome. Leave y at None.")
    if family is not None and not is_formula:
        raise ValueError(
            "family is for formulas. This model has its own: leave it out."
        )
    if not (is_formula or is_result or hasattr(model, "fit")):
        raise ValueError(
            f"model is a {type(model).__name__}. Pass a formula, an estimator or a "
            "fitted result first, and the data second: diagnose('y ~ x | firm', data)."
        )
    context = _callers_names() if is_formula else {}
    request = Request(model, y, given, family, context, is_two_way)
    if not is_dask(data):
        return _diagnosis(settings, None, request.study(data))
    if is_result:
        raise not_on_dask("The diagnosis of a fitted result", "Pass its formula.")
    settings = replace(settings, method=seeded(method))
    return _on_workers(RemoteStudy.of(data, request, settings), None)


def _diagnosis(settings: Settings, first: Any, study: Study) -> "Diagnosis":
    verdicts = Verdicts.of(Plan(study), settings)
    if not verdicts.results:
        reasons = (f"{name}: {why}" for name, why in verdicts.unchecked.items())
        raise InfeasibleTestError(f"diagnose could check nothing. {' '.join(reasons)}")
    return Diagnosis(verdicts, first)


def _on_workers(study: RemoteStudy, first: Any) -> "Diagnosis":
    found = study.remote.run(
        study.program(partial(_without_rows, study.settings, first))
    )
    found._on_dask = study
    return found


def _without_rows(settings: Settings, first: Any, study: Study) -> "Diagnosis":
    """One partition's diagnosis, with all worked out that needs the rows."""
    found = _diagnosis(settings, first, study)
    _ = found._report, found._table
    for finding in found.findings.values():
        finding._let_go()
    let_go(found.estimator)
    del found._verdicts, found._study
    return found


def _names_two(given: Any) -> bool:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    return is_pair and all(isinstance(name, str) for name in given)


def _callers_names() -> Mapping[str, Any]:
    frame: Any = inspect.currentframe()
    caller = frame.f_back.f_back
    return {**caller.f_globals, **caller.f_locals}


class Diagnosis:
    """What ``diagnose`` found. It prints as a report, in a terminal or a notebook.

    Attributes
    ----------
    faults : list of str
        The causes, in the order in which to mend them.
    possible : list of str
        The rejections that one of those could explain.
    findings : dict of Finding
        Each check that ran, by the name of its fault.
    unchecked : dict of str
        Why each of the others did not run.
    coefficients : pandas.DataFrame or None
        As from ``summary()``, with clustered errors; None for a learner.
    comparison : pandas.DataFrame or None
        After ``apply()``: the first model's coefficients and errors, beside these.
    n_dropped : int
        The rows that had missing values, or that a fitted result left out.
    """

    _on_dask: RemoteStudy | None = None

    def __init__(self, verdicts: Verdicts, first: Any = None) -> None:
        self._verdicts, self._first = verdicts, first
        self._study = study = verdicts.plan.study
        self.findings: dict[str, Finding] = findings_of(verdicts)
        self.faults, self.possible = (self._with(v) for v in ("fault", "possible"))
        self.unchecked, self.n_dropped = verdicts.unchecked, study.n_dropped

    def _with(self, verdict: str) -> list[str]:
        return [name for name, each in self.findings.items() if each.verdict == verdict]

    @cached_property
    def _table(self) -> Any:
        return self._study.table[0]

    @property
    def coefficients(self) -> Any:
        return None if self._table is None else self._table.copy()

    @property
    def comparison(self) -> Any:
        if self._first is None or self.coefficients is None:
            return None
        parts = {"before": self._first, "after": self.coefficients}
        names = {"coef": "{}", "std_error": "{}_std_error"}
        return pd.DataFrame(
            {
                pattern.format(when): table[column]
                for when, table in parts.items()
                for column, pattern in names.items()
            },
            index=self._first.index.union(self.coefficients.index, sort=False),
        )

    @property
    def notes(self) -> list[str]:
        """What was dropped or assumed on the way."""
        return list(self._report.notes)

    @property
    def data(self) -> Any:
        """A new frame of the rows that were used: y, the labels, and X as fitted.

        It is lazy if the data were a Dask DataFrame.
        """
        if self._on_dask:
            return self._on_dask.remote.frame(self._on_dask.program(Study.frame))
        return self._study.frame()

    @cached_property
    def estimator(self) -> Any:
        """The model, fitted to all of those rows."""
        study = self._study
        if study.traits.kind is not Kind.LEARNER:
            return study.fit.estimator
        return Rows(study.sample).fit(clone(study.estimator))

    def apply(self) -> "Diagnosis":
        """Make the remedies of ``faults``, and diagnose the new model.

        If the data are too few for all of them at once, the later ones wait.
        A fault that needs no change of model, such as serial correlation beside
        clustered errors, is no longer among the new ``faults``. The new model was
        chosen on these data, so its p-values and intervals are approximate.
        """
        changes = {f: c for f in self.faults if (c := self.findings[f]._change)}
        with quiet():
            if mended := self._mended(changes):
                return mended
        if left := ", ".join(self.faults):
            warn(f"apply() has no remedy for {left}. The report says what to do.")
        return self

    def _mended(self, changes: dict[str, Change]) -> "Diagnosis | None":
        if study := self._on_dask:
            first = self._first if study.remedies else self.coefficients
            return _on_workers(study.with_remedies(changes), first) if changes else None
        mended, is_new = together(changes, self._study)
        if mended.mended == self._study.mended:
            return None
        verdicts = replace(self._verdicts, plan=Plan(mended))
        if is_new:
            verdicts = Verdicts.of(verdicts.plan, verdicts.settings)
        return Diagnosis(
            verdicts, self._first if self._study.mended else self.coefficients
        )

    def to_frame(self) -> Any:
        """One row for each check that ran."""
        rows = [
            {
                "verdict": each.verdict,
                "test": each.result.name,
                "statistic": each.result.statistic,
                "pvalue": each.result.pvalue,
                "adjusted_pvalue": each.result.pvalue
                if each.pvalue is None
                else each.pvalue,
                **effect_columns(each.result.effect),
                "biases": each.biases,
                "follows": ", ".join(each.follows),
                "remedy": each.remedy,
            }
            for each in self.findings.values()
        ]
        return pd.DataFrame(rows, index=pd.Index(self.findings, name="fault"))

    def to_markdown(self) -> str:
        """The checks and the coefficients, as two Markdown tables."""
        return documents.markdown(self._report)

    def to_latex(self) -> str:
        """The same as two LaTeX tables, for the package ``booktabs``."""
        return documents.latex(self._report)

    def plot(self) -> Any:
        """Draw a panel of evidence for each finding, and return the figure."""
        from sktests._plotting import plot_findings

        return plot_findings(list(self.findings.values()), self._report.model)

    @cached_property
    def _report(self) -> Report:
        return Report.of(self._verdicts, self.findings, self.comparison)

    def __repr__(self) -> str:
        return documents.text(self._report)

    def _repr_html_(self) -> str:
        return documents.html(self._report)
