"""The tests that the suite considers. Each says itself whether it suits a model."""

from typing import Any

from sktests._families.base import SpecTest
from sktests._families.comparison.chow import ChowTest
from sktests._families.comparison.hausman import HausmanTest
from sktests._families.comparison.overidentification import OveridentificationTest
from sktests._families.comparison.slope_homogeneity import SlopeHomogeneityTest
from sktests._families.constancy.sakata import ParameterConstancyTest
from sktests._families.covariance.structure import CovarianceStructureTest
from sktests._families.cross_section.pesaran import PesaranCDTest
from sktests._families.cross_section.sin import (
    CrossSectionalCorrelationTest,
    GroupEffectTest,
)
from sktests._families.serial.arellano_bond import ArellanoBondTest
from sktests._families.serial.born_breitung import BornBreitungTest
from sktests._families.serial.inoue_solon import InoueSolonTest
from sktests._families.serial.portmanteau import PortmanteauTest
from sktests._families.serial.wooldridge import WooldridgeTest
from sktests._model.protocol import Model

# A test added here could make a pipeline that the suite guards start to raise.
_CONSIDERED: list[type[SpecTest]] = [
    PortmanteauTest,
    ParameterConstancyTest,
    GroupEffectTest,
    CrossSectionalCorrelationTest,
    HausmanTest,
    PesaranCDTest,
    BornBreitungTest,
    SlopeHomogeneityTest,
    ChowTest,
    WooldridgeTest,
    InoueSolonTest,
    OveridentificationTest,
    ArellanoBondTest,
    CovarianceStructureTest,
]


def default_plan(model: Model, estimator: Any) -> list[tuple[SpecTest, str]]:
    """Each test with the reason to skip it, or an empty string.

    ``model`` is that of ``estimator`` or, if that is None, of fixed effects.
    """
    return [
        (
            kind._for_suite(estimator, model),
            kind._unsuited(model, estimator is not None),
        )
        for kind in _CONSIDERED
    ]
