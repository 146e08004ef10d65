"""A model's named coefficients, and their usual clustered covariance."""

from dataclasses import dataclass, replace
from typing import Any

from sktests._data.sample import HOW_TO_PASS_GROUPS
from sktests._errors import InfeasibleTestError
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array
from sktests._model.capabilities import Capability, RowScores
from sktests._model.protocol import Model
from sktests._solvers.least_squares import LinearFit


@dataclass(frozen=True, eq=False)
class Coefficients(Capability):
    """The rows of a summary table, before any are dropped.

    Covariances are those of the model's first parameters, which are well conditioned;
    ``transform`` maps these to the coefficients.
    """

    names: list[str]
    values: Array
    kept: Array
    transform: Array
    reported: Any = None  # which rows are slopes; None for all
    clustered: Array | None = None  # None if there is none, for the reason given
    n_clusters: int = 0
    reason: str = ""
    doubts: tuple[str, ...] = ()  # about the clustered errors
    # Of least squares alone:
    classical: Array | None = None
    fit: LinearFit | None = None
    classical_df: int = 0
    n_parameters: int = 0  # as the small-sample factor counts them
    missing = (
        "The test needs coefficients at a smooth, unconstrained optimum on these rows, "
        "which a frozen or cross-fitted model does not have. Use one of the library's "
        "estimators, LinearRegression() or LogisticRegression(), and drop any column "
        "that separates the classes."
    )

    def with_sandwich(self, model: Model, sandwich: Array) -> "Coefficients":
        """Set the clustered covariance, if the model admits one."""
        reason = why_no_covariance(model)
        return replace(
            self,
            clustered=None if reason else sandwich,
            n_clusters=model.panel.census.n_clusters,
            reason=reason,
        )

    def with_scores(self, model: Model) -> "Coefficients":
        """The same for an M-estimator, whose sandwich is multiplied by C / (C - 1)."""
        influence = model.require(RowScores).scores.influence()
        factor = model.panel.census.n_clusters / max(
            model.panel.census.n_clusters - 1, 1
        )
        return self.with_sandwich(model, factor * sandwich(model, influence))


@dataclass(frozen=True, eq=False)
class Optimum(Capability):
    """An M-estimator's coefficients, whose covariance is left until a test needs it."""

    coefficients: Coefficients
    missing = Coefficients.missing


def sandwich(model: Model, influence: Array) -> Array:
    """The parameters' clustered covariance, from the groups' influence."""
    return reduce_groups(model.panel, influence.T).variance


def why_no_covariance(model: Model) -> str:
    """The reason why a model has no clustered covariance, or an empty string."""
    if model.panel.census.n_clusters < 2:
        return f"Clustered errors need two groups or more. {HOW_TO_PASS_GROUPS}"
    try:
        if model.residuals is not None:
            model.require_noise()
    except InfeasibleTestError as error:
        return str(error)
    return ""
