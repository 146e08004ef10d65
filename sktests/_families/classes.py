"""Tests of one residual, for a classifier that has one for each class."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._inference.auto import Auto, Method
from sktests._inference.outcome import Outcome
from sktests._inference.result import SpecTestResult
from sktests._model.building import unfitted_model
from sktests._model.capabilities import Biased, RowScores
from sktests._model.protocol import Model, Residuals
from sktests._solvers.scores import IndexScores


def class_models(model: Model, sample: Sample) -> dict[str, Model]:
    """Each class's indicator less its probability, as known errors; or nothing."""
    found, panel = model.get(RowScores), model.panel
    if model.residuals is not None or not found:
        return {}
    if not isinstance(scores := found.scores, IndexScores):
        return {}
    errors = scores.residuals / panel.weighted(np.ones(panel.n_obs))
    names = [name[name.rindex(" [") + 2 : -1] for name in scores.names]
    others = list(dict.fromkeys(names))
    first = next(
        (str(c) for c in sample.class_codes[0] if str(c) not in others), "first"
    )
    return {
        name: unfitted_model(Residuals(series, 1e-12), panel).having(
            model.get(Biased) or Biased()
        )
        for name, series in zip(
            [first, *others], [-errors.sum(axis=0), *errors], strict=True
        )
    }


@dataclass(frozen=True, eq=False)
class ByClass:
    """The class that speaks most against the null, with Bonferroni's p-value."""

    outcomes: dict[str, Outcome]

    def without_rows(self) -> "ByClass":
        return ByClass({c: each.without_rows() for c, each in self.outcomes.items()})

    def result(
        self, name: str, null: str, method: Method, tolerance: float | None = None
    ) -> SpecTestResult:
        count = len(self.outcomes)
        if isinstance(method, Auto):
            method = method.divided(count)
        results = {
            label: outcome.result(name, null, method, tolerance)
            for label, outcome in self.outcomes.items()
        }
        # Among clear rejections, the p-values may differ only by how they were found.
        label = min(
            results,
            key=lambda c: (
                max(count * results[c].pvalue, 0.05),
                -abs(results[c].statistic),
            ),
        )
        chosen = results[label]
        table = pd.DataFrame(
            [(each.statistic, each.pvalue) for each in results.values()],
            pd.Index(results, name="class"),
            ["statistic", "pvalue"],
        )
        note = (
            f"Each of the {count} classes was tested against the rest. This is the "
            f"result of {label!r}, with its p-value multiplied by {count}."
        )
        return replace(
            chosen,
            pvalue=min(count * chosen.pvalue, 1.0),
            details={**chosen.details, "classes": table},
            notes=(note, *chosen.notes),
            _n_tested=count,
        )
