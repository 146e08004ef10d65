"""Specification tests for grouped and panel data, as scikit-learn transformers."""

from sktests._adapters.cross_fitted import CrossFitted
from sktests._errors import InfeasibleTestError
from sktests._estimators.dynamic.gmm import DynamicGMM
from sktests._estimators.dynamic.three_stage import DynamicThreeStage
from sktests._estimators.m.estimators import MEstimator, Probit
from sktests._estimators.static.effects import (
    FirstDifference,
    FixedEffects,
    RandomEffects,
)
from sktests._estimators.static.instrumental import InstrumentalVariables
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._estimators.static.mean_group import MeanGroup
from sktests._families.coefficients.wald import WaldTest
from sktests._families.comparison.chow import ChowTest
from sktests._families.comparison.effects_f import EffectsFTest
from sktests._families.comparison.endogeneity import EndogeneityTest
from sktests._families.comparison.hausman import HausmanTest
from sktests._families.comparison.overidentification import OveridentificationTest
from sktests._families.comparison.slope_homogeneity import SlopeHomogeneityTest
from sktests._families.constancy.sakata import ParameterConstancyTest
from sktests._families.covariance.initial_condition import InitialConditionTest
from sktests._families.covariance.structure import CovarianceStructureTest
from sktests._families.cross_section.pesaran import PesaranCDTest
from sktests._families.cross_section.sin import (
    CrossSectionalCorrelationTest,
    GroupEffectTest,
)
from sktests._families.leakage.leakage import LeakageTest
from sktests._families.own_moments import MomentTest
from sktests._families.serial.arellano_bond import ArellanoBondTest
from sktests._families.serial.born_breitung import BornBreitungTest
from sktests._families.serial.durbin_watson import DurbinWatsonTest
from sktests._families.serial.error_components import ErrorComponentsTest
from sktests._families.serial.inoue_solon import InoueSolonTest
from sktests._families.serial.portmanteau import PortmanteauTest
from sktests._families.serial.wooldridge import WooldridgeTest
from sktests._families.terms.exogeneity import StrictExogeneityTest
from sktests._families.terms.functional_form import FunctionalFormTest
from sktests._families.terms.stability import StabilityTest
from sktests._families.variance.heteroskedasticity import HeteroskedasticityTest
from sktests._inference.bootstrap import Bootstrap
from sktests._inference.result import SpecTestResult
from sktests._workflow.diagnosis.diagnosis import diagnose
from sktests._workflow.intervals import bootstrap_estimator
from sktests._workflow.selection import best_passing, spec_scorer
from sktests._workflow.structure_search import select_covariance_structure
from sktests._workflow.suite import SpecTestSuite

__version__ = "0.1.0"

__all__ = [
    "ArellanoBondTest",
    "Bootstrap",
    "BornBreitungTest",
    "ChowTest",
    "CovarianceStructureTest",
    "CrossFitted",
    "CrossSectionalCorrelationTest",
    "DurbinWatsonTest",
    "DynamicGMM",
    "DynamicThreeStage",
    "EffectsFTest",
    "EndogeneityTest",
    "ErrorComponentsTest",
    "FirstDifference",
    "FixedEffects",
    "FunctionalFormTest",
    "GroupEffectTest",
    "HausmanTest",
    "HeteroskedasticityTest",
    "InfeasibleTestError",
    "InitialConditionTest",
    "InoueSolonTest",
    "InstrumentalVariables",
    "LeakageTest",
    "MEstimator",
    "MeanGroup",
    "MomentTest",
    "OveridentificationTest",
    "ParameterConstancyTest",
    "PesaranCDTest",
    "PooledLeastSquares",
    "PortmanteauTest",
    "Probit",
    "RandomEffects",
    "SlopeHomogeneityTest",
    "SpecTestResult",
    "SpecTestSuite",
    "StabilityTest",
    "StrictExogeneityTest",
    "WaldTest",
    "WooldridgeTest",
    "best_passing",
    "bootstrap_estimator",
    "diagnose",
    "select_covariance_structure",
    "spec_scorer",
]
