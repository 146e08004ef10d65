"""Arellano's search for the simplest covariance structure that fits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sktests._adapters.adapt import SharedFits
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, check_probability, listing
from sktests._families.covariance.structure import CovarianceStructureTest
from sktests._inference.display import ALARM, CALM, html_card, html_table
from sktests._inference.result import SpecTestResult

_SIMPLEST_FIRST = ["white_noise", ("ma", 1), "ar", ("ma", 2)]


@dataclass(frozen=True, eq=False, repr=False)
class StructureSearch:
    """The outcome of a search. It unpacks as ``table, selected``.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each candidate that could be tested.
    selected : str or None
        The first candidate not rejected; None if none fits.
    results : dict of SpecTestResult
    skipped : dict of str
        Why the other candidates could not be tested.
    """

    table: Any
    selected: str | None
    results: dict[str, SpecTestResult]
    skipped: dict[str, str]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.table, self.selected))

    def _facts(self) -> list[tuple[str, str]]:
        verdict = (
            "None of the structures fits: every one is rejected."
            if self.selected is None
            else f"{self.selected} is the first structure that is not rejected."
        )
        skipped = [("Skipped", f"{name}: {why}") for name, why in self.skipped.items()]
        if doubted := [name for name, r in self.results.items() if not r.reliable]:
            notes = " ".join(self.results[doubted[0]].notes)
            verdict = (
                f"No verdict: {listing(doubted)} gave no reliable p-value. {notes} "
                f"At face value: {verdict}"
            )
        return [("Verdict", verdict), *skipped]

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(), *(text for _, text in self._facts())])

    def _repr_html_(self) -> str:
        table, title = html_table(self.table), "Covariance structure search"
        return html_card(
            title, self._facts(), table, ALARM if self.selected is None else CALM
        )


def select_covariance_structure(
    X: Any,
    y: Any,
    groups: Any,
    time: Any = None,
    *,
    estimator: Any = None,
    candidates: Any = None,
    alpha: float = 0.05,
    clusters: Any = None,
    sample_weight: Any = None,
) -> StructureSearch:
    """Test covariance structures from the simplest up, fitting the model once.

    Parameters
    ----------
    X, y, groups, time, clusters, sample_weight
        As for a test's ``fit``.
    estimator : estimator, default=DynamicThreeStage()
    candidates : list or dict, optional
        Structures as ``CovarianceStructureTest`` takes them, or pairs such as
        ``("ma", 2)``, simplest first; a dict names them. By default white noise,
        MA(1), AR(1) and MA(2).
    alpha : float, default=0.05

    Returns
    -------
    StructureSearch
        With ``table`` and ``selected``, which is None if no structure fits.

    Examples
    --------
    >>> from sktests import FixedEffects, select_covariance_structure
    >>> from sktests.datasets import make_panel
    >>> panel = make_panel(1000, 6, ar=0.6, random_state=0)
    >>> select_covariance_structure(
    ...     panel.data, panel.target, panel.groups, estimator=FixedEffects()
    ... ).selected
    'ar(1)'
    """
    check_probability("alpha", alpha)
    sample = Sample.from_user(
        X, y, groups, time, clusters=clusters, sample_weight=sample_weight
    )
    fits = SharedFits()
    results, skipped = {}, {}
    for name, (structure, order) in _named(candidates).items():
        test = CovarianceStructureTest(estimator, structure=structure, order=order)
        try:
            results[name] = test._fit_shared(sample, fits).test()
        except InfeasibleTestError as error:
            skipped[name] = str(error)
    if not results:
        raise InfeasibleTestError(next(iter(skipped.values())))
    rows = [(r.statistic, r.df, r.pvalue, r.reject(alpha)) for r in results.values()]
    table = pd.DataFrame(
        rows,
        index=pd.Index(results, name="structure"),
        columns=["statistic", "df", "pvalue", "rejected"],
    )
    selected = next((n for n, r in results.items() if not r.reject(alpha)), None)
    return StructureSearch(table, selected, results, skipped)


def _named(candidates: Any) -> dict[str, tuple[Any, int]]:
    candidates = _SIMPLEST_FIRST if candidates is None else candidates
    if isinstance(candidates, str) or not len(candidates):
        raise ValueError(f"candidates={candidates!r} must be a list of structures.")
    is_named = isinstance(candidates, Mapping)
    named = {}
    for key, given in candidates.items() if is_named else enumerate(candidates):
        has_order = isinstance(given, tuple) and isinstance(given[0], str)
        structure, order = given if has_order else (given, 1)
        name = f"custom_{key}"
        if isinstance(structure, str):
            name = structure if structure == "white_noise" else f"{structure}({order})"
        named[str(key) if is_named else name] = (structure, order)
    return named
