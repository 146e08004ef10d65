"""Two-stage least squares on panel data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.panel import COARSER_TIME
from sktests._data.sample import Sample
from sktests._data.tables import Columns, as_columns, no_columns
from sktests._errors import check_choice, check_flags
from sktests._estimators.pitfalls import report_lagged_outcome, thin_coefficients
from sktests._estimators.static.first_stage import FirstStage, report_weakness
from sktests._estimators.static.linear import (
    LinearEstimator,
    frozen_effects_model,
    frozen_pooled_model,
)
from sktests._limits import check_cells
from sktests._linalg import Array, orthonormal, whitener
from sktests._model.building import noise_floor, unfitted_model
from sktests._model.capabilities import Instrumented
from sktests._model.coefficients import Coefficients, sandwich
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._model.spare_moments import with_spare_moments
from sktests._solvers.design import Design, Regressors
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import least_squares
from sktests._solvers.linear_gmm import check_names, column_positions, solve_moments
from sktests._solvers.transformations import Demeaning, Differencing, Transformation
from sktests._warnings import warn


class InstrumentalVariables(LinearEstimator):
    r"""Two-stage least squares, within groups, in differences or pooled.

    Pass the excluded instruments to ``fit`` as ``instruments``; the other columns
    of X are their own instruments.

    Parameters
    ----------
    endogenous : list of str or int
        The columns of X to instrument.
    effects : {"within", "difference", None}
        How group effects are removed. ``"within"`` needs strictly exogenous
        instruments; ``"difference"`` also allows predetermined ones, lagged enough.
    time_effects : bool, default=False
        Add one intercept for each period.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
    covariance_ : ndarray
        The slopes' covariance, clustered, with no small-sample factor.
    first_stage_ : pandas.DataFrame
        The instruments' strength, with a row for each endogenous column: its
        ``partial_r2``, and the clustered ``wald`` and ``f_statistic`` of the excluded
        instruments. The other columns are about all the rows together: Kleibergen and
        Paap's F, their LM test that the slopes are not identified, and Cragg and
        Donald's classical F. ``fit`` warns if Kleibergen and Paap's F is under 10.
    period_effects_ : pandas.Series
        With ``time_effects``.

    Notes
    -----
    Once the effects are removed from y, X and the instruments Z,

    .. math::

        \hat\beta = (X' P X)^{-1} X' P y, \qquad P = Z (Z' Z)^{-1} Z'.

    References
    ----------
    Kleibergen, F. and Paap, R. (2006). Generalized reduced rank tests using the
    singular value decomposition. Journal of Econometrics 133, 97-126.
    :doi:`10.1016/j.jeconom.2005.02.011`

    Examples
    --------
    >>> from sktests import InstrumentalVariables
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> model = InstrumentalVariables(endogenous=["hours"], effects=None)
    >>> X, instruments = men[["expersq", "hours"]], men["married"]
    >>> model.fit(X, men["lwage"], men["nr"], instruments=instruments).coef_.round(4)
    array([-0.0005,  0.001 ])
    >>> model.first_stage_[["partial_r2", "f_statistic"]].round(3)
           partial_r2  f_statistic
    hours       0.028       56.457
    """

    _uses_instruments = True

    def __init__(
        self,
        endogenous: Any = (),
        *,
        effects: str | None = "within",
        time_effects: bool = False,
    ) -> None:
        self.endogenous = endogenous
        self.effects = effects
        self.time_effects = time_effects

    @property
    def _without_groups(self) -> str:  # type: ignore[override]
        return "is pooled and has no standard errors" if self.effects else ""

    @property
    def _uses_lags(self) -> bool:
        return self.effects == "difference"

    def _estimate(self, sample: Sample) -> Model:
        check_choice("effects", self.effects, ["within", "difference", None])
        check_flags(time_effects=self.time_effects)
        panel, columns, y = sample.panel, sample.features, sample.outcome
        effects = self.effects if sample.has_groups else None
        transformation: Transformation = Demeaning(panel, float(effects == "within"))
        if effects == "difference":
            transformation = Differencing.checked(panel)
        endogenous = column_positions("endogenous", self.endogenous, columns.names)
        is_endogenous = np.isin(np.arange(len(columns.names)), endogenous)
        dummies = Dummies.of(panel, self.time_effects and sample.has_groups)
        plain = least_squares(columns, y, transformation, dummies)
        regressors = plain.regressors
        notes = regressors.report_dropped("the effects or the other columns")
        if effects is not None:
            notes += report_lagged_outcome(columns.select(~is_endogenous), y, panel)
        stage = FirstStage.of(plain, columns, is_endogenous, self._excluded(sample))
        instruments = stage.instruments

        root = whitener(instruments.gram)
        jacobian = (
            root
            @ overall.add(plain.solver.leverage @ instruments.values).T
            @ regressors.gram
        )
        solution = solve_moments(jacobian, "Pass instruments that move the regressors.")
        target = root @ overall.add(
            transformation.weigh(plain.residuals) @ instruments.values
        )
        step = solution @ target  # from least squares
        values = plain.coefficients + regressors.transform @ step
        self.coef_ = values[int(regressors.has_intercept) :]
        left = y - panel.sort(columns.values @ self.coef_)
        rest = least_squares(no_columns(panel.n_obs), left, transformation, dummies)
        self.intercept_ = values[: regressors.has_intercept] = float(rest.level)
        if dummies is not None:
            self.period_effects_ = pd.Series(rest.effects[0], panel.period_labels)

        residuals = plain.residuals - regressors.values @ step
        weighed = transformation.weigh(residuals)
        moments = panel.group_sums(instruments.values, weighed) @ root.T
        influence = shares = moments @ solution.T
        if dummies is not None and plain.solver.effects is not None:
            shape = (panel.n_groups, dummies.width)
            check_cells("groups by periods", shape, panel.n_obs, COARSER_TIME)
            sums = panel.group_sums(dummies.matrix, weighed).toarray()
            shares = np.hstack([influence, plain.solver.effects.solve(sums)])
        model = Model(
            Residuals(residuals - panel.mean(residuals), noise_floor(y), rest.level),
            Design(panel, regressors.values, dummies),
            KnownInfluence(shares),
            Removed(effects is not None, dummies is not None, effects == "difference"),
            notes,
        )
        self._coefficients = Coefficients(
            regressors.names,
            values,
            regressors.kept,
            regressors.transform,
            slice(int(regressors.has_intercept), None),
            doubts=thin_coefficients(
                columns.names,
                regressors.values,
                regressors.to_slopes,
                transformation,
                plain.solver.bread,
            ),
        ).with_sandwich(model, sandwich(model, influence))
        self.first_stage_ = stage.strength()
        model = model.noted(*report_weakness(self.first_stage_))
        if stage.names:
            model = model.having(
                Instrumented(plain, stage.names, stage.residuals, stage.n_excluded)
            )
        without = partial(_without, instruments, root, moments, jacobian)
        return with_spare_moments(model, moments, jacobian, without)

    def _excluded(self, sample: Sample) -> Columns:
        given = sample.instruments
        if given is None:
            return no_columns(len(sample.y))
        if not column_positions("endogenous", self.endogenous, sample.names):
            warn(
                "instruments were given but endogenous is empty, so this is least "
                "squares."
            )
        columns = as_columns(given, "instruments")
        if columns.names == [f"x{j}" for j in range(len(columns.names))]:  # unnamed
            return replace(columns, names=[f"z{name[1:]}" for name in columns.names])
        return columns

    def _frozen_model(self, sample: Sample) -> Model:
        panel, y = sample.panel, sample.outcome
        residuals = y - panel.sort(self._index(sample.X))
        dummies = Dummies.of(panel, self.time_effects)
        if self.effects is not None:
            differenced = self.effects == "difference"
            return frozen_effects_model(residuals, y, panel, dummies, differenced)
        if dummies is None:
            return unfitted_model(Residuals(residuals, noise_floor(y)), panel)
        return frozen_pooled_model(residuals, y, panel, dummies)


def _without(
    instruments: Regressors,
    root: Array,
    moments: Array,
    jacobian: Array,
    names: list[str],
) -> tuple[Array, Array]:
    """The moments and their Jacobian, for the instruments of other names."""
    known = instruments.names[instruments.has_intercept :]
    check_names(names, known)
    loadings = instruments.loadings[:, ~np.isin(instruments.names, names)]
    axes = orthonormal(root @ instruments.gram @ loadings)
    return moments @ axes, axes.T @ jacobian
