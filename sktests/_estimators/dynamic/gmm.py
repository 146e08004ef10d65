"""Difference and system GMM."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sktests._errors import (
    InfeasibleTestError,
    check_choice,
    check_count,
    check_flags,
    listing,
)
from sktests._estimators.dynamic.base import DynamicEstimator, History
from sktests._estimators.dynamic.equations import Equations
from sktests._estimators.dynamic.instruments import (
    FEWER_INSTRUMENTS,
    Instruments,
    Lagged,
)
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array, whitener
from sktests._model.building import noise_floor
from sktests._model.capabilities import ReportedCovariance
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._model.spare_moments import with_spare_moments
from sktests._solvers.design import INTERCEPT, Design, report_dropped
from sktests._solvers.linear_gmm import check_names, column_positions, solve_moments
from sktests._warnings import warn

_CLEAR = 3.3  # a z-score that is exceeded once in a thousand times
_MORE_INSTRUMENTS = "Widen instrument_lags, or use more periods."


class DynamicGMM(DynamicEstimator):
    r"""Difference or system GMM for a dynamic model with group effects.

    The equation is differenced, and earlier levels of y instrument the lagged
    changes. That is valid if the errors in levels are serially uncorrelated: check
    with ``PortmanteauTest`` or ``ArellanoBondTest``. Data may be unbalanced and have
    gaps. X may be missing in the first rows of a run of periods, as lagging leaves
    it. Levels are instruments, so results depend on the origin of y.

    Parameters
    ----------
    lags : int, default=1
        The number of lags of y in the model.
    instrument_lags : (int, int or None), default=(2, None)
        The nearest and the farthest lag of y to use as instruments. ``(2, 2)`` gives
        Anderson and Hsiao's estimator; with ``collapse``, its exactly identified form.
    collapse : bool, default=False
        One instrument for each lag, not for each lag and period.
    steps : {2, 1}
        Two steps use the efficient weight matrix, and Windmeijer's standard errors.
    time_effects : bool, default=False
    predetermined, endogenous : list of str or int
        Columns of X that are instrumented by their levels: endogenous ones at
        ``instrument_lags``, predetermined ones a period nearer. Other columns must be
        strictly exogenous.
    system : bool, default=False
        Add the equation in levels, with a constant, and instrument it by lagged
        changes (Blundell and Bond). That helps if y is persistent. Those changes must
        be uncorrelated with the group effects: see
        ``OveridentificationTest(subset="levels")``. So must the levels of the exogenous
        columns, which that does not test; ``notes_`` says if they clearly are not, and
        ``predetermined`` allows it. The conventions are pydynpd's, not plm's.
    transformation : {"difference", "orthogonal"}
        ``"orthogonal"`` subtracts the mean of a group's later rows, which loses fewer
        rows at gaps (Arellano and Bover).

    Attributes
    ----------
    lag_coef_, coef_, intercept_ : ndarray, ndarray, float
    covariance_ : ndarray
        Of ``lag_coef_`` and then ``coef_``; robust to heteroskedasticity.
    n_instruments_ : int
        The number of instruments that are not redundant.

    Notes
    -----
    The model is :math:`y_{it} = \rho y_{i,t-1} + x_{it}' \beta + a_i +
    \varepsilon_{it}`, for group i in period t. Differences remove the group effect
    :math:`a_i`, and the lags of y give the moments

    .. math::

        E[y_{i,t-k} \, (\varepsilon_{it} - \varepsilon_{i,t-1})] = 0, \qquad k \ge 2.

    See :doc:`/background/instruments`.

    References
    ----------
    Arellano, M. and Bond, S. (1991). Some tests of specification for panel data: Monte
    Carlo evidence and an application to employment equations. Review of Economic
    Studies 58, 277-297. :doi:`10.2307/2297968`

    Arellano, M. and Bover, O. (1995). Another look at the instrumental variable
    estimation of error-components models. Journal of Econometrics 68, 29-51.
    :doi:`10.1016/0304-4076(94)01642-D`

    Blundell, R. and Bond, S. (1998). Initial conditions and moment restrictions in
    dynamic panel data models. Journal of Econometrics 87, 115-143.
    :doi:`10.1016/S0304-4076(98)00009-8`

    Windmeijer, F. (2005). A finite sample correction for the variance of linear
    efficient two-step GMM estimators. Journal of Econometrics 126, 25-51.
    :doi:`10.1016/j.jeconom.2004.02.005`

    Examples
    --------
    >>> from sktests import DynamicGMM
    >>> from sktests.datasets import load_wage_panel
    >>> men = load_wage_panel().frame
    >>> X = men[["married", "union"]]
    >>> DynamicGMM().fit(X, men["lwage"], men["nr"], men["year"]).lag_coef_.round(4)
    array([0.3549])
    """

    _is_differenced = True

    def __init__(
        self,
        *,
        lags: int = 1,
        instrument_lags: tuple[int, int | None] = (2, None),
        collapse: bool = False,
        steps: int = 2,
        time_effects: bool = False,
        predetermined: Any = (),
        endogenous: Any = (),
        system: bool = False,
        transformation: str = "difference",
    ) -> None:
        self.lags = lags
        self.instrument_lags = instrument_lags
        self.collapse = collapse
        self.steps = steps
        self.time_effects = time_effects
        self.predetermined = predetermined
        self.endogenous = endogenous
        self.system = system
        self.transformation = transformation

    @property
    def _n_lags(self) -> int:
        return self.lags

    def _check_options(self) -> None:
        check_count("lags", self.lags, least=0)
        check_choice("steps", self.steps, [1, 2])
        check_choice(
            "transformation", self.transformation, ["difference", "orthogonal"]
        )
        check_flags(
            collapse=self.collapse, time_effects=self.time_effects, system=self.system
        )
        if (
            not isinstance(self.instrument_lags, tuple | list)
            or len(self.instrument_lags) != 2
        ):
            raise ValueError(
                f"instrument_lags={self.instrument_lags!r} must be a pair such as "
                "(2, 4), or (2, None) for all lags."
            )
        nearest, farthest = self.instrument_lags
        check_count("instrument_lags[0]", nearest, least=2)
        check_count("instrument_lags[1]", farthest, least=nearest, optional=True)

    def _estimate_dynamic(self, history: History) -> Model:
        is_orthogonal = self.transformation == "orthogonal"
        equations = Equations(history, self.time_effects, self.system, is_orthogonal)
        basis = equations.basis
        first = len(basis.kept) - len(history.names)  # any effects come before
        if not basis.kept[first : first + self.lags].all():
            raise InfeasibleTestError(
                "The lags of y do not vary: y is constant within groups, or the "
                "period effects explain it. There is nothing to estimate."
            )
        kept = basis.kept[first:]
        notes = report_dropped(history.names, kept, "the effects or the other columns")
        instruments = self._instruments(equations)
        X, y = equations.wide(basis.values), equations.wide(equations.stack(history.y))
        if (roots := equations.roots) is not None:
            X, y = X * roots[..., None], y * roots
        fit = _two_step(instruments, X, y, self.steps, equations)

        rows = history.complete
        panel = history.panel.subset(rows)
        groups = np.bincount(history.panel.group, rows) > 0
        design = equations.levels[rows] @ basis.transform
        residuals = history.y[rows] - design @ fit.parameters
        residuals, design = (equations.recentre(a, rows) for a in (residuals, design))
        n_clusters = history.panel.count_clusters(equations.present.any(axis=0))
        self.n_instruments_ = len(fit.jacobian)
        if self.n_instruments_ > n_clusters:
            notes += (
                f"{self.n_instruments_:,} instruments outnumber the {n_clusters:,} "
                f"{panel.unit}s, which biases the estimates and their errors. "
                f"{FEWER_INSTRUMENTS}",
            )
            warn(notes[-1])
        if self.system:
            listed = [self.endogenous, self.predetermined]
            notes += _doubt_levels(equations, listed, X, y, fit)
        influence = fit.influence[groups]
        extra = fit.covariance - reduce_groups(panel, influence.T).variance
        model = Model(
            Residuals(residuals, noise_floor(history.y)),
            Design(panel, design),
            KnownInfluence(influence),
            Removed(groups=True, periods=self.time_effects, levels=True),
            notes,
        ).having(ReportedCovariance(extra))
        without = partial(self._without, equations, y - X @ fit.first_step, X, groups)
        model = with_spare_moments(model, fit.moments[groups], fit.jacobian, without)
        transform = basis.transform[first:]
        model = self._record_dynamic(
            history, model, transform, fit.parameters, kept, fit.covariance
        )
        if self.system and not self.time_effects:
            self._record_constant(
                basis.transform[0] - equations.centre @ transform, fit.parameters
            )
        return model

    def _without(
        self,
        equations: Equations,
        errors: Array,
        X: Array,
        groups: Array,
        names: list[str],
    ) -> tuple[Array, Array]:
        """The groups' moments and their Jacobian, without some instruments."""
        others = self._instruments(equations, names)
        return others.by_group(errors)[groups], others.inner(X)

    def _record_constant(self, direction: Array, parameters: Array) -> None:
        """A system estimates the intercept, which then joins the table."""
        table, self.intercept_ = self._coefficients, float(direction @ parameters)
        self._coefficients = replace(
            table,
            names=[*table.names, INTERCEPT],
            values=np.append(table.values, self.intercept_),
            kept=np.append(table.kept, True),
            transform=np.vstack([table.transform, direction]),
            reported=slice(-1),
        )

    def _instruments(
        self, equations: Equations, left_out: Collection[str] = ()
    ) -> Instruments:
        history, panel = equations.history, equations.history.panel
        names, X = history.names[self.lags :], history.table[:, self.lags :]
        endogenous = column_positions("endogenous", self.endogenous, names)
        predetermined = column_positions("predetermined", self.predetermined, names)
        if set(endogenous) & set(predetermined):
            raise ValueError("A column is listed as both endogenous and predetermined.")
        check_names(
            list(left_out), ["y"] * bool(self.lags) + names + ["levels"] * self.system
        )
        series = [("y", history.y, False)] * bool(self.lags)
        series += [
            (names[j], X[:, j], j in predetermined) for j in endogenous + predetermined
        ]
        variables, farthest = [], self.instrument_lags[1] or np.inf
        previous = panel.lagged_rows(1)
        lagged = [np.append(x, np.nan)[previous] for _, x, _ in series]
        for (name, x, nearer), before in zip(series, lagged, strict=True):
            if name in left_out:
                continue
            lag = self.instrument_lags[0] - nearer
            variables.append(
                Lagged(panel.wide(np.nan_to_num(x)), lag, farthest - nearer)
            )
            # The level moments of a variable imply those of its lag.
            is_wanted = self.system and "levels" not in left_out
            if is_wanted and not any(
                _agree(x, other) for other in lagged if other is not before
            ):
                changes = panel.wide(np.nan_to_num(x - before))
                variables.append(Lagged(changes, lag - 1, lag - 1, for_levels=True))
        is_used = ~np.isin(names, list(left_out))
        # Differenced period effects span a constant for each equation, which is sparse.
        constants = self.time_effects and not (self.system or equations.is_orthogonal)
        is_used[endogenous + predetermined] = False
        n_effects = equations.levels.shape[1] - len(history.names)
        is_own = np.r_[
            np.full(n_effects, not constants), np.zeros(self.lags, bool), is_used
        ]
        own = equations.levels[:, is_own & equations.basis.kept]
        instruments = Instruments.build(
            equations,
            variables,
            equations.wide(equations.own_instruments(own)),
            collapse=self.collapse,
            constants=constants,
        )
        roots = equations.roots
        return instruments if roots is None else instruments.times_rows(roots)


def _doubt_levels(
    equations: Equations, listed: list[Any], X: Array, y: Array, fit: "_Solution"
) -> tuple[str, ...]:
    """Name the exogenous columns whose transformed rows alone contradict the system.

    One instrument serves both kinds of row, so Hansen's test cannot see that.
    """
    history, count = equations.history, equations.n_transformed
    names = history.names[history.n_lags :]
    own = np.ones(len(names), dtype=bool)
    own[[j for each in listed for j in column_positions("", each, names)]] = False
    columns = equations.levels[:, equations.levels.shape[1] - len(names) :][:, own]
    Z = equations.wide(equations.stack(columns))[:count]
    Z = Z if equations.roots is None else Z * equations.roots[:count, :, None]
    moments = np.einsum("tgj,tg->jg", Z, (y - X @ fit.parameters)[:count])
    scale = np.square(moments).sum(axis=1)
    moments -= np.einsum("tgj,tgk->jk", Z, X[:count]) @ fit.influence.T
    form = reduce_groups(history.panel, moments)
    is_clear = (np.abs(form.standardised) > _CLEAR) & (
        np.diag(form.variance) > 1e-11 * scale
    )
    found = np.array(names, dtype=str)[own][is_clear].tolist()
    note = (
        f"The levels and the changes of {listing(found)} give different slopes. If a "
        "column moves with the group effects, the system is biased and Hansen's test "
        "does not show it. List it as predetermined, or use system=False."
    )
    return (note,) * bool(found)


def _agree(first: Array, second: Array) -> bool:
    """Whether two series are equal wherever both are known."""
    known = ~np.isnan(first + second)
    return bool(known.any() and np.array_equal(first[known], second[known]))


@dataclass(frozen=True)
class _Solution:
    first_step: Array
    parameters: Array
    influence: Array
    covariance: Array
    moments: Array  # each group's, at the one-step estimate
    jacobian: Array


def _two_step(
    instruments: Instruments, X: Array, y: Array, steps: int, equations: Equations
) -> _Solution:
    """Solve the moment conditions, in units in which the first weight matrix is I."""
    panel = equations.history.panel
    first_root = whitener(instruments.variance(equations.white_noise()))
    jacobian = first_root @ instruments.inner(X)
    target = first_root @ instruments.inner(y[..., None])[:, 0]

    def moments_at(parameters: Array) -> Array:
        return instruments.by_group(y - X @ parameters) @ first_root.T

    solution = solve_moments(jacobian, _MORE_INSTRUMENTS)
    first_step = parameters = solution @ target
    moments = moments_at(parameters)
    influence = moments @ solution.T
    covariance = reduce_groups(panel, influence.T).variance
    is_exact = np.abs(y - X @ parameters).max() <= 1e-10 * np.abs(y).max()
    if steps == 1 or len(jacobian) == len(parameters) or is_exact:
        return _Solution(
            first_step, parameters, influence, covariance, moments, jacobian
        )

    root = whitener(reduce_groups(panel, moments.T).variance)
    whitened = solve_moments(
        root @ jacobian, f"Two steps need more {panel.unit}s; use steps=1."
    )
    solution, naive = whitened @ root, whitened @ whitened.T
    parameters = solution @ target
    # Windmeijer: the one-step estimate moves the two-step one through the weights.
    weighted = root.T @ root @ (target - jacobian @ parameters)
    shared = panel.cluster_sums(moments, axis=0)[panel.cluster]  # its cluster's
    through_left = first_root @ instruments.inner(X * (shared @ weighted)[:, None])
    fitted = instruments.times(first_root.T @ weighted)
    through_right = shared.T @ np.einsum("tg,tgk->gk", fitted, X)
    shift = solution @ (through_left + through_right)
    covariance = naive + shift @ naive + naive @ shift.T + shift @ covariance @ shift.T
    influence = moments_at(parameters) @ solution.T
    return _Solution(first_step, parameters, influence, covariance, moments, jacobian)
