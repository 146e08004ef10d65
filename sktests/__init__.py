"""Specification tests for grouped and panel data, as scikit-learn transformers."""

from sktests._errors import InfeasibleTestError
from sktests._families.constancy.sakata import ParameterConstancyTest
from sktests._families.serial.portmanteau import PortmanteauTest
from sktests._inference.bootstrap import Bootstrap
from sktests._inference.result import SpecTestResult
from sktests._models.cross_fitted import CrossFitted
from sktests._models.m_estimators import MEstimator, Probit
from sktests._models.static import FirstDifference, FixedEffects, RandomEffects

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "CrossFitted",
    "FirstDifference",
    "FixedEffects",
    "InfeasibleTestError",
    "MEstimator",
    "ParameterConstancyTest",
    "PortmanteauTest",
    "Probit",
    "RandomEffects",
    "SpecTestResult",
]
