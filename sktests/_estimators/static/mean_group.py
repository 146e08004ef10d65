"""The mean of the groups' own slopes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.panel import COARSER_TIME, Panel
from sktests._data.sample import Sample
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError, listing
from sktests._estimators.pitfalls import report_lagged_outcome
from sktests._estimators.static.linear import (
    NO_EFFECTS,
    LinearEstimator,
    frozen_effects_model,
    period_dummies,
)
from sktests._limits import check_cells
from sktests._linalg import Array, ratio, transposed, whitener
from sktests._model.building import noise_floor
from sktests._model.capabilities import Linear, OwnSlopes, Refittable
from sktests._model.coefficients import Coefficients, sandwich
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._solvers.design import CentredColumns, Design, Regressors
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import least_squares
from sktests._solvers.separate import GroupRegressions, SeparateSolver
from sktests._solvers.transformations import Demeaning
from sktests._warnings import warn


class MeanGroup(LinearEstimator):
    r"""Fit each group alone, and average the slopes (Pesaran and Smith).

    If slopes differ between groups, fixed effects weighs them by how much X varies in
    each. This estimates their plain mean. Groups need more rows than coefficients, and
    the estimate is noisy unless they have several more. Each slope is averaged over
    the groups that identify it. With weights, a group counts by its rows' mean weight.

    Parameters
    ----------
    time_effects : bool, default=False
        Add one intercept for each period, which the groups share. It needs ``time``.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The mean slopes, and the intercept with which they predict y without bias. That
        is not the mean of the groups' own intercepts.
    covariance_ : ndarray
        Of the mean slopes, from the spread of the groups' or clusters' own.
    group_coef_ : pandas.DataFrame
        Each group's slopes, by label; NaN where its rows do not identify one.
    period_effects_ : pandas.Series
        With ``time_effects``.

    Notes
    -----
    With :math:`b_i` the least-squares slopes of each of N groups,

    .. math::

        \bar b = \frac{1}{N} \sum_i b_i, \qquad
        V = \frac{\sum_i (b_i - \bar b)(b_i - \bar b)'}{N (N - 1)}.

    References
    ----------
    Pesaran, M. H. and Smith, R. (1995). Estimating long-run relationships from dynamic
    heterogeneous panels. Journal of Econometrics 68, 79-113.
    :doi:`10.1016/0304-4076(94)01644-F`

    Examples
    --------
    >>> from sktests import MeanGroup
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> model = MeanGroup().fit(firms.data, firms.target, firms.groups)
    >>> model.coef_.round(4), model.group_coef_.shape
    (array([0.089 , 0.1942]), (11, 2))
    """

    _without_groups = NO_EFFECTS

    def __init__(self, *, time_effects: bool = False) -> None:
        self.time_effects = time_effects

    def _estimate(self, sample: Sample) -> Model:
        if not sample.has_groups:
            return self._fit_pooled(sample)
        panel, columns, y = sample.panel, sample.features, sample.outcome
        dummies = period_dummies(panel, self.time_effects)
        regressors = _within_basis(sample, dummies)
        notes = regressors.report_dropped("the effects or the other columns")
        notes += report_lagged_outcome(columns, y, panel)
        separate = GroupRegressions(panel.whole, regressors.values, weighs_rows=True)
        is_known = _identified(separate, regressors)
        if shared := dummies and _SharedPeriods.of(separate, dummies):
            effects = shared.effects(y)
            self.period_effects_ = pd.Series(effects, panel.period_labels)
            y = y - effects[panel.period]
        slopes = separate.slopes(y) @ regressors.transform.T
        masses = is_known * (panel.masses / panel.sizes)[:, None]
        counts = overall.sum(panel.cluster_sums(masses, axis=0) > 0, axis=0)
        if (lacks := regressors.kept & (counts < 2)).any():
            raise InfeasibleTestError(
                f"Fewer than 2 {panel.unit}s identify a slope of their own for "
                f"{listing(np.array(columns.names)[lacks])}. A group needs more rows "
                f"than its {overall.max(separate.ranks) + 1} coefficients (the median "
                f"has {panel.census.median_size:g}). Use fewer columns, or "
                "FixedEffects."
            )
        shares = ratio(masses, overall.sum(masses, axis=0))
        self.coef_ = overall.sum(shares * slopes, axis=0)
        self.intercept_ = float(panel.mean(y - panel.sort(columns.values @ self.coef_)))
        self.group_coef_ = pd.DataFrame(
            np.where(is_known, slopes, np.nan), panel.group_labels, columns.names
        )
        residuals, influence = separate.left(y), shares * (slopes - self.coef_)
        if shared:
            moved = separate.slopes(shared.series) @ regressors.transform.T
            influence -= shared.influence(residuals) @ overall.sum(
                shares * moved, axis=1
            )
        influence = influence[:, regressors.kept]
        design = Design(panel, np.empty((panel.n_obs, 0)))
        solver = SeparateSolver(
            Demeaning(panel, 1.0), design, np.empty((0, 0)), separate=separate
        )
        model = Model(
            Residuals(residuals, noise_floor(y)),
            design,
            KnownInfluence(influence),
            Removed(groups=True, periods=dummies is not None),
            notes + _report_left_out(self.group_coef_.loc[:, regressors.kept]),
        ).having(Refittable(solver), OwnSlopes())
        model = model.lacking(Linear, "The test needs slopes that all groups share.")
        counts = counts[regressors.kept]
        covariance = sandwich(model, influence * np.sqrt(counts / (counts - 1)))
        selection = np.eye(len(columns.names))[:, regressors.kept]
        table = Coefficients(columns.names, self.coef_, regressors.kept, selection)
        table = table.with_sandwich(model, covariance)
        self._coefficients = replace(table, n_clusters=int(counts.min()))
        return model

    def _frozen_model(self, sample: Sample) -> Model:
        panel, y = sample.panel, sample.outcome
        residuals = y - panel.sort(self._index(sample.X))
        dummies = period_dummies(panel, self.time_effects)
        model = frozen_effects_model(residuals, y, panel, dummies, differenced=False)
        return model.having(Linear(_within_basis(sample, dummies)))


@dataclass(frozen=True, eq=False)
class _SharedPeriods:
    """Least squares for period effects, beside each group's own slopes."""

    panel: Panel
    series: Array  # a dummy for each period
    left: Array  # what the groups' own fits leave of those, times the weights
    bread: Array

    @classmethod
    def of(cls, separate: GroupRegressions, dummies: Dummies) -> "_SharedPeriods":
        panel, width = separate.panel, separate.regressors.shape[1]
        shape = (panel.n_obs, dummies.width * width)
        check_cells("rows by periods and columns", shape, panel.n_obs, COARSER_TIME)
        series = dummies.matrix.T.toarray(order="C")
        left = panel.weighted(separate.left(series))
        root = whitener(
            overall.add(left @ series.T), overall.sum(panel.weighted(series))
        )
        return cls(panel, series, left, root.T @ root)

    def effects(self, y: Array) -> Array:
        effects = self.bread @ overall.add(self.left @ (y - overall.mean(y)))
        return effects - self.panel.mean(effects[self.panel.period])

    def influence(self, residuals: Array) -> Array:
        """Groups by periods."""
        return self.panel.total(self.left * residuals).T @ self.bread


def _within_basis(sample: Sample, dummies: Dummies | None) -> Regressors:
    columns, within = sample.features, Demeaning(sample.panel, 1.0)
    if dummies is not None:  # a column that the periods absorb has no slopes
        kept = least_squares(columns, sample.outcome, within, dummies).regressors.kept
        columns = Columns(columns.values * kept, columns.names, columns.means * kept)
    copy = CentredColumns.of(columns, sample.panel, intercept=False)
    regressors = copy.regressors(within)
    if not regressors.kept.any():
        raise InfeasibleTestError(
            "No column of X varies within groups, so no group has a slope of its own. "
            "Use PooledLeastSquares, and check that groups holds the right labels."
        )
    return regressors


def _identified(separate: GroupRegressions, regressors: Regressors) -> Array:
    """Which slopes each group's rows determine, with a row to spare."""
    rows, units = regressors.transform, regressors.units
    recovered = rows @ (transposed(separate.roots) @ separate.roots @ separate.grams)
    missed = np.linalg.norm((recovered - rows) / units, axis=-1)
    has_spare = separate.panel.sizes > separate.ranks + 1
    return (missed < 1e-4 * np.linalg.norm(rows / units, axis=-1)) & has_spare[:, None]


def _report_left_out(slopes: pd.DataFrame) -> tuple[str, ...]:
    known, n_groups = overall.add((slopes.count().to_numpy(), len(slopes)))
    counts = pd.Series(known, slopes.columns)
    if not len(short := counts[counts < n_groups]):
        return ()
    found = ", ".join(f"{name!r} {count:,}" for name, count in short.head(5).items())
    note = (
        f"Not all {n_groups:,} groups identify their own slopes. The means are over "
        f"those that do: {found}{', and so on' * (len(short) > 5)}."
    )
    if short.min() < 2 * n_groups / 3:
        warn(note)
    return (note,)
