"""The kinds of model that call for different checks and different advice."""

from enum import Enum, auto
from typing import Any

from sktests._adapters import scikit
from sktests._adapters.pipelines import ends_frozen, last_step
from sktests._estimators.dynamic.base import DynamicEstimator
from sktests._estimators.m.estimators import MEstimator, Probit
from sktests._estimators.static.effects import (
    FirstDifference,
    FixedEffects,
    RandomEffects,
)
from sktests._estimators.static.instrumental import InstrumentalVariables
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._estimators.static.mean_group import MeanGroup


class Kind(Enum):
    FIXED = auto()  # least squares with group effects
    RANDOM = auto()
    POOLED = auto()  # least squares without them
    MEAN_GROUP = auto()
    INSTRUMENTED = auto()
    DYNAMIC = auto()
    INDEX = auto()  # a logit, a count model or another pooled M-estimator
    LEARNER = auto()  # anything that is judged by its predictions alone


_OWN = {
    FixedEffects: Kind.FIXED,
    FirstDifference: Kind.FIXED,
    RandomEffects: Kind.RANDOM,
    PooledLeastSquares: Kind.POOLED,
    MeanGroup: Kind.MEAN_GROUP,
    InstrumentalVariables: Kind.INSTRUMENTED,
    DynamicEstimator: Kind.DYNAMIC,
    Probit: Kind.INDEX,
    MEstimator: Kind.INDEX,
}


def kind_of(estimator: Any) -> Kind:
    final = last_step(estimator)
    if ends_frozen(estimator):
        return Kind.LEARNER
    for own, kind in _OWN.items():
        if isinstance(final, own):
            return kind
    if scikit.why_no_scores(final):
        return Kind.LEARNER
    return Kind.POOLED if scikit.is_least_squares(final) else Kind.INDEX
