"""What the user asked to have diagnosed, apart from the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sktests._adapters.specifications.results import library_of
from sktests._workflow.diagnosis.from_result import from_result
from sktests._workflow.diagnosis.reading import from_estimator, from_formula
from sktests._workflow.diagnosis.study import Study


@dataclass(frozen=True)
class Request:
    model: Any
    y: Any
    given: dict[str, Any]  # the labels and the weights
    family: str | None
    context: Mapping[str, Any]  # the names that a formula can use
    is_two_way: bool

    def study(self, data: Any) -> Study:
        if isinstance(self.model, str):
            study = from_formula(
                self.model, data, self.given, self.family, self.context
            )
        elif library_of(self.model):
            study = from_result(self.model, data, self.given)
        else:
            study = from_estimator(self.model, data, self.y, self.given)
        return study.with_covariance("two-way") if self.is_two_way else study
