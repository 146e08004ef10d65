"""Two-stage least squares on panel data."""

from typing import Any

import numpy as np

from sktests._data.sample import Sample
from sktests._data.tables import Columns, as_columns
from sktests._errors import InfeasibleTestError, check_choice, counted
from sktests._estimators.pitfalls import report_lagged_outcome, thin_coefficients
from sktests._estimators.static.linear import LinearEstimator, frozen_effects_model
from sktests._linalg import whitener
from sktests._model.building import noise_floor, unfitted_model
from sktests._model.coefficients import Coefficients, sandwich
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._model.spare_moments import with_spare_moments
from sktests._solvers.design import CentredColumns, Design, Regressors
from sktests._solvers.linear_gmm import column_positions, solve_moments
from sktests._solvers.transformations import Demeaning, Differencing, Transformation
from sktests._warnings import warn


class InstrumentalVariables(LinearEstimator):
    """Two-stage least squares, within groups, in differences or pooled.

    Pass the excluded instruments to ``fit`` as ``instruments``; the other columns
    of X are their own instruments.

    Parameters
    ----------
    endogenous : list of str or int
        The columns of X to instrument.
    effects : {"within", "difference", None}
        How group effects are removed. ``"within"`` needs strictly exogenous
        instruments; ``"difference"`` also allows predetermined ones, lagged enough.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
    covariance_ : ndarray
        The slopes' covariance, clustered, with no small-sample factor.

    Examples
    --------
    >>> from sktests import InstrumentalVariables
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> model = InstrumentalVariables(endogenous=["hours"])
    >>> X, instruments = men[["expersq", "hours"]], men["married"]
    >>> model.fit(X, men["lwage"], men["nr"], instruments=instruments).coef_.round(4)
    array([-0.0002,  0.0013])
    """

    _uses_instruments = True

    def __init__(self, endogenous: Any = (), *, effects: str | None = "within") -> None:
        self.endogenous = endogenous
        self.effects = effects

    @property
    def _without_groups(self) -> str:  # type: ignore[override]
        return "is pooled and has no standard errors" if self.effects else ""

    @property
    def _uses_lags(self) -> bool:
        return self.effects == "difference"

    def _estimate(self, sample: Sample) -> Model:
        check_choice("effects", self.effects, ["within", "difference", None])
        panel, columns, y = sample.panel, sample.features, sample.outcome
        effects = self.effects if sample.has_groups else None
        transformation: Transformation = Demeaning(panel, float(effects == "within"))
        if effects == "difference":
            transformation = Differencing.checked(panel)
        endogenous = column_positions("endogenous", self.endogenous, columns.names)
        regressors = _basis(columns, transformation)
        notes = regressors.report_dropped("the effects or the other columns")
        if effects is not None:
            exogenous = ~np.isin(np.arange(len(columns.names)), endogenous)
            notes += report_lagged_outcome(columns.select(exogenous), y, panel)
        instruments = self._instruments(sample, endogenous, regressors, transformation)

        root = whitener(instruments.gram)
        weighted = transformation.weigh(root @ instruments.values.T)
        jacobian = weighted @ regressors.values
        solution = solve_moments(jacobian, "Pass instruments that move the regressors.")
        parameters = solution @ (weighted @ (y - y.mean()))
        residuals = y - y.mean() - regressors.values @ parameters
        moments = panel.group_sums(instruments.values, transformation.weigh(residuals))
        moments = moments @ root.T
        influence = moments @ solution.T

        values, has_intercept = (
            regressors.transform @ parameters,
            regressors.has_intercept,
        )
        self.coef_ = values[int(has_intercept) :]
        offset = float(panel.mean(residuals))  # not zero if the weights differ
        self.intercept_ = float(y.mean() + offset - columns.means @ self.coef_)
        if has_intercept:
            self.intercept_ = values[0] = float(values[0] + y.mean())
        model = Model(
            Residuals(residuals - offset, noise_floor(y), self.intercept_),
            Design(panel, regressors.values),
            KnownInfluence(influence),
            Removed(groups=effects is not None, levels=effects == "difference"),
            notes,
        )
        self._coefficients = Coefficients(
            regressors.names,
            values,
            regressors.kept,
            regressors.transform,
            slice(int(has_intercept), None),
            doubts=thin_coefficients(
                columns.names, regressors.values, regressors.to_slopes, transformation
            ),
        ).with_sandwich(model, sandwich(model, influence))
        return with_spare_moments(model, moments, jacobian)

    def _instruments(
        self,
        sample: Sample,
        endogenous: list[int],
        regressors: Regressors,
        transformation: Transformation,
    ) -> Regressors:
        """The exogenous columns, then the excluded instruments."""
        columns, given = sample.features, sample.instruments
        if given is not None and not endogenous:
            warn(
                "instruments were given but endogenous is empty, so this is least "
                "squares."
            )
        excluded = as_columns(
            np.empty((len(sample.y), 0)) if given is None else given, "instruments"
        )
        exogenous = np.setdiff1d(np.arange(len(columns.names)), endogenous)
        together = Columns(
            np.hstack([columns.values[:, exogenous], excluded.values]),
            [columns.names[j] for j in exogenous] + excluded.names,
            np.append(columns.means[exogenous], excluded.means),
        )
        instruments = _basis(together, transformation)
        needed = int(regressors.kept[int(regressors.has_intercept) :][endogenous].sum())
        found = int(
            instruments.kept[len(instruments.kept) - len(excluded.names) :].sum()
        )
        if found < needed:
            raise InfeasibleTestError(
                f"{counted(needed, 'endogenous column')} need at least "
                f"{counted(needed, 'excluded instrument')}, but there are {found} "
                f"(of {len(excluded.names)} given) that the effects and the other "
                "columns do not absorb. Pass more as fit(..., instruments=...)."
            )
        return instruments

    def _frozen_model(self, sample: Sample) -> Model:
        panel, y = sample.panel, sample.outcome
        residuals = y - panel.sort(self._index(sample.X))
        if self.effects is None:
            return unfitted_model(Residuals(residuals, noise_floor(y)), panel)
        differenced = self.effects == "difference"
        return frozen_effects_model(residuals, y, panel, None, differenced)


def _basis(columns: Columns, transformation: Transformation) -> Regressors:
    intercept = not transformation.removes_constants
    copy = CentredColumns.of(columns, transformation.panel, intercept)
    return copy.regressors(transformation)
