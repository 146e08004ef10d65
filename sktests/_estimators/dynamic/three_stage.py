"""Three-stage least squares for a dynamic panel, and Arellano's efficient GLS."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktests._data.gaps import gap_remedy
from sktests._data.panel import Panel
from sktests._data.precision import collinearity_floor, rounding
from sktests._data.tables import refuse_non_finite
from sktests._errors import InfeasibleTestError, check_flags, counted
from sktests._estimators.dynamic.base import DynamicEstimator, History
from sktests._limits import MAX_INSTRUMENTS, check_limit
from sktests._linalg import Array, Basis, find_basis, whitener
from sktests._model.building import noise_floor
from sktests._model.capabilities import FirstPeriod
from sktests._model.coefficients import sandwich
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._solvers.design import Design, report_dropped
from sktests._solvers.dummies import Dummies
from sktests._solvers.period_system import PeriodSystem
from sktests._solvers.structures import make_structure


class DynamicThreeStage(DynamicEstimator):
    r"""Three-stage least squares for a dynamic model on a balanced panel.

    Each period has its own equation and intercept, with one lag of y and common
    slopes; the first period has a reduced form. The instruments are the regressors
    of all periods, which must be strictly exogenous. The errors may have any serial
    correlation, which is what lets ``CovarianceStructureTest`` examine it. X may be
    missing in the first periods, as lagging leaves it.

    Parameters
    ----------
    differenced : bool, default=False
        Work in first differences. That allows group effects that are correlated
        with the regressors, and costs one period.
    structure : optional
        A covariance structure, as for ``CovarianceStructureTest``. It gives the GLS
        estimator, which is more precise if the structure is right and biased if not.
    order : int, default=1
        The order of a moving average.

    Attributes
    ----------
    lag_coef_, coef_, intercept_, period_effects_
    covariance_ : ndarray
        Of ``lag_coef_`` and then ``coef_``, clustered by group.

    Notes
    -----
    With :math:`x_i` the regressors of all of group i's periods, the equations are

    .. math::

        y_{i1} = \pi' x_i + \lambda_1 + v_i, \qquad
        y_{it} = \rho y_{i,t-1} + x_{it}' \beta + \lambda_t + u_{it}.

    The :math:`\lambda_t` are the periods' intercepts, and the errors v and u may have
    any covariance.

    References
    ----------
    Arellano, M. (1990). Testing for autocorrelation in dynamic random effects models.
    Review of Economic Studies 57, 127-134.

    Examples
    --------
    >>> from sktests import DynamicThreeStage
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> X = men[["married", "union"]]
    >>> model = DynamicThreeStage().fit(X, men["lwage"], men["nr"], men["year"])
    >>> model.lag_coef_.round(4), model.coef_.round(4)
    (array([0.5182]), array([0.0618, 0.0706]))
    """

    _n_lags = 1
    _has_period_effects = True

    def __init__(
        self, *, differenced: bool = False, structure: Any = None, order: int = 1
    ) -> None:
        self.differenced = differenced
        self.structure = structure
        self.order = order

    @property
    def _is_differenced(self) -> bool:
        return self.differenced

    def _check_options(self) -> None:
        check_flags(differenced=self.differenced)
        if self.structure is not None:
            make_structure(self.structure, self.order, self.differenced)

    def _estimate_dynamic(self, history: History) -> Model:
        panel = history.panel
        _require_balanced(panel)
        shape = (panel.n_groups, panel.n_periods)
        raw = history.table.reshape(*shape, -1)
        start = _first_equation(np.isnan(raw), history.names)
        if panel.n_periods < start + 1 + self.differenced:
            raise InfeasibleTestError(
                f"This model needs at least {start + 1 + self.differenced} periods, "
                f"but the data have {panel.n_periods}."
            )
        # Centring each period stands in for its intercept.
        weights = panel.masses / panel.n_periods
        roots = np.sqrt(weights)[:, None]
        table, y = (
            part - np.average(part, axis=0, weights=weights)
            for part in (raw, history.y.reshape(shape))
        )
        levels = table[:, start:]
        X, outcomes = levels, y[:, start - 1 :]
        if self.differenced:
            X, outcomes = np.diff(X, axis=1), np.diff(outcomes, axis=1)
        flat = (part.reshape(-1, X.shape[2]) for part in (X, levels, raw[:, start:]))
        basis = _basis(*flat)
        if not basis.kept[0]:
            raise InfeasibleTestError(
                "y is constant, apart from the effects, so there is nothing to "
                "estimate."
            )
        notes = report_dropped(
            history.names, basis.kept, "the effects or the other columns"
        )
        system = PeriodSystem(
            outcomes * roots,
            basis.values.reshape(*X.shape[:2], -1) * roots[..., None],
            _instrument_axes(table[..., 1:] * roots[..., None], raw[..., 1:]),
            basis.transform[0],
            weights,
        )
        fit = system.three_stage()
        if self.structure is not None:
            structure = make_structure(self.structure, self.order, self.differenced)
            structure.require_periods(X.shape[1], panel.n_periods - X.shape[1])
            fit = system.efficient_gls(fit, structure)

        design = levels @ basis.transform
        residuals = y[:, start:] - design @ fit.parameters
        later = panel.subset(panel.period >= start)
        if panel.weights is not None:  # the equations share their weights
            if not np.allclose(panel.weights, panel.expand(weights)):
                notes += ("Each group's rows were given their mean weight.",)
            later = replace(later, weights=later.expand(weights))
        intercepts = residuals * roots**2 / panel.n_groups
        model = Model(
            Residuals(residuals.ravel(), noise_floor(history.y)),
            Design(later, design.reshape(later.n_obs, -1), Dummies.of(later, True)),
            KnownInfluence(np.hstack([fit.influence, intercepts])),
            Removed(groups=True, periods=True, levels=self.differenced),
            notes,
        ).having(FirstPeriod(fit.reduced_form, system.lag_bias))
        covariance = sandwich(model, fit.influence)
        return self._record_dynamic(
            history, model, basis.transform, fit.parameters, basis.kept, covariance
        )


def _require_balanced(panel: Panel) -> None:
    if not panel.is_balanced:
        incomplete = int(np.count_nonzero(panel.sizes < panel.n_periods))
        keep = (
            f"Keep the other {panel.n_groups - incomplete:,} with frame[frame.groupby("
            f"group)[time].transform('size') == {panel.n_periods}], or use"
        )
        start = keep if incomplete < panel.n_groups else "Use"
        raise InfeasibleTestError(
            f"DynamicThreeStage needs a balanced panel, but {incomplete:,} of "
            f"{counted(panel.n_groups, 'group')} are incomplete: they lack some of the "
            f"{panel.n_periods:,} periods. {start} DynamicGMM. A row with weight 0 "
            "counts as missing."
        )
    if gaps := np.flatnonzero(np.diff(panel.steps) > 1).tolist():
        raise InfeasibleTestError(
            "DynamicThreeStage needs adjacent periods, but there is a gap after "
            f"{panel.period_labels[gaps[0]]}. {gap_remedy(panel)}"
        )


def _first_equation(missing: Array, names: list[str]) -> int:
    """The first period with a lag and with X; from then on X must be complete."""
    start = int(np.cumprod(missing.mean(axis=0).max(axis=1) == 1).sum())
    refuse_non_finite(missing[:, start:].sum(axis=(0, 1)), "X", names)
    return start


def _basis(columns: Array, centred: Array, raw: Array) -> Basis:
    """A basis of columns that were made from ``raw``, by way of ``centred``."""
    lengths, errors = np.linalg.norm([centred, raw], axis=1), rounding(raw)
    floor = collinearity_floor(lengths[0], lengths[1], errors)
    return find_basis(columns.copy(), floor, rounding=errors)


def _instrument_axes(centred: Array, raw: Array) -> Array:
    """All periods' regressors, made orthonormal; redundant ones drop out."""
    n_groups = len(raw)
    centred, raw = centred.reshape(n_groups, -1), raw.reshape(n_groups, -1)
    known = ~np.isnan(centred).any(axis=0)
    remedy = "Use fewer regressors or periods, or DynamicGMM."
    check_limit("instruments", int(known.sum()), MAX_INSTRUMENTS, remedy)
    basis = _basis(centred[:, known], centred[:, known], raw[:, known])
    if basis.values.shape[1] >= n_groups - 1:
        raise InfeasibleTestError(
            f"The regressors of all periods make {known.sum():,} instruments, which "
            f"need more than the {n_groups:,} groups here. {remedy}"
        )
    return basis.values @ whitener(basis.gram).T
