"""What some models offer beyond the protocol. A test asks for one by its class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from sktests._linalg import Array
from sktests._solvers.design import Regressors
from sktests._solvers.least_squares import LinearFit, Solver
from sktests._solvers.reduced_form import ReducedForm
from sktests._solvers.scores import Scores


class Capability:
    """An optional part of a model."""

    missing: ClassVar[str]  # the refusal of a test that needs it


@dataclass(frozen=True, eq=False)
class Refittable(Capability):
    """The regressors are strictly exogenous, so new errors can be refitted."""

    solver: Solver
    missing = "The test needs strictly exogenous regressors. Use FixedEffects."


@dataclass(frozen=True, eq=False)
class Linear(Capability):
    """The prediction is linear in these exogenous columns."""

    regressors: Regressors
    fit: LinearFit | None = None  # if they were fitted to these rows by least squares
    missing = (
        "The test needs a linear model with exogenous regressors. Use FixedEffects, "
        "RandomEffects or LinearRegression."
    )

    @staticmethod
    def refusal(name: str) -> str:
        return (
            f"The test needs a linear model, and {name} is not linear in X. Use "
            "LinearRegression, or ParameterConstancyTest for other models."
        )


@dataclass(frozen=True, eq=False)
class RowScores(Capability):
    """Each row's score, for an M-estimator without effects."""

    scores: Scores
    missing = (
        "The test needs an M-estimator, or a static model with group effects; an "
        "instrumented or dynamic model is neither. Use FixedEffects, or a model from "
        "scikit-learn."
    )


@dataclass(frozen=True, eq=False)
class Slopes(Capability):
    """The slopes of X's columns at the optimum, and the map from the parameters."""

    values: Array
    from_parameters: Array
    missing = "The model has no single linear index."


@dataclass(frozen=True, eq=False)
class Predictions(Capability):
    """A learner's predictions: one series, or one for each class but the first."""

    values: Array
    missing = "The model is no learner."


@dataclass(frozen=True, eq=False)
class OwnSlopes(Capability):
    """Each group was fitted alone, which shapes its residuals."""

    missing = "The groups share their slopes."


@dataclass(frozen=True, eq=False)
class Forward(Capability):
    """Each row was predicted from earlier ones, those of its own group among them."""

    inflation: float  # of the variance of a fold's mean error, at most, by its training
    missing = "No group was both trained on and judged."


@dataclass(frozen=True, eq=False)
class Biased(Capability):
    """Even a right model's residuals need not average zero on these rows."""

    folds: Array | None = None  # which fold's model judged each group, if they are few
    missing = "The model's residuals average zero."


@dataclass(frozen=True, eq=False)
class FirstPeriod(Capability):
    """The reduced form of a dynamic system's first period."""

    reduced_form: ReducedForm
    lag_bias: float  # at worst, in standard errors
    missing = (
        "The test needs the first period's reduced form, which only a "
        "DynamicThreeStage fitted to these rows has."
    )


@dataclass(frozen=True, eq=False)
class SpareMoments(Capability):
    """The moment conditions that estimation does not use up, by group."""

    moments: Array
    # The groups' moments and their Jacobian, without the instruments of some names.
    without: Callable[[list[str]], tuple[Array, Array]]
    missing = (
        "The test needs a DynamicGMM or an InstrumentalVariables fitted to these rows."
    )


@dataclass(frozen=True, eq=False)
class Instrumented(Capability):
    """Least squares on the same columns, and what the instruments leave of some."""

    uninstrumented: LinearFit
    names: list[str]
    first_stage_residuals: Array
    n_excluded: int  # the instruments that are not redundant
    missing = (
        "The test needs InstrumentalVariables(endogenous=[...]) as its estimator, "
        "fitted to these rows with fit(..., instruments=...)."
    )


@dataclass(frozen=True, eq=False)
class ReportedCovariance(Capability):
    """What the parameters' reported covariance adds to that of their influence."""

    extra: Array
    missing = "The model's covariance is that of its influence."
