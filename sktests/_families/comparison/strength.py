"""Kleibergen and Paap's test that instruments identify the slopes."""

from sktests._data.sample import Sample
from sktests._estimators.static.instrumental import InstrumentalVariables
from sktests._families.base import SpecTest, TimeUse, taking_part
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome
from sktests._model.capabilities import Instrumented
from sktests._model.protocol import Model


class StrengthTest(SpecTest):
    """``first_stage_`` as a result. Here a rejection speaks for the model."""

    _name = "Test of underidentification (Kleibergen and Paap)"
    _null = "The instruments do not identify the slopes."
    _fault = "weak_instruments"
    _default_estimator = InstrumentalVariables
    _time = TimeUse.NONE

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        found, table = model.require(Instrumented), self.estimator_.first_stage_
        return Outcome(
            statistic=float(table["kleibergen_paap_lm"].iloc[0]),
            law=chi_square(found.n_excluded - len(found.names) + 1),
            **taking_part(model.panel),
            schemes={},
            details={"first_stage": table},
        )
