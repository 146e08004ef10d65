"""The mean of the groups' own slopes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, listing
from sktests._estimators.pitfalls import report_lagged_outcome
from sktests._estimators.static.linear import (
    NO_EFFECTS,
    LinearEstimator,
    frozen_effects_model,
)
from sktests._linalg import Array, ratio, transposed
from sktests._model.building import noise_floor
from sktests._model.capabilities import Linear, OwnSlopes, Refittable
from sktests._model.coefficients import Coefficients, sandwich
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Removed, Residuals
from sktests._solvers.design import CentredColumns, Design, Regressors
from sktests._solvers.separate import GroupRegressions, SeparateSolver
from sktests._solvers.transformations import Demeaning
from sktests._warnings import warn


class MeanGroup(LinearEstimator):
    """Fit each group alone, and average the slopes (Pesaran and Smith).

    If slopes differ between groups, fixed effects weighs them by how much X varies in
    each. This estimates their plain mean. Groups need more rows than coefficients, and
    the estimate is noisy unless they have several more. Each slope is averaged over
    the groups that identify it. With weights, a group counts by its rows' mean weight.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The mean slopes, and the intercept with which they predict y without bias. That
        is not the mean of the groups' own intercepts.
    covariance_ : ndarray
        Of the mean slopes, from the spread of the groups' or clusters' own.
    group_coef_ : pandas.DataFrame
        Each group's slopes, by label; NaN where its rows do not identify one.

    References
    ----------
    Pesaran, M. H. and Smith, R. (1995). Journal of Econometrics 68, 79-113.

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

    def _estimate(self, sample: Sample) -> Model:
        if not sample.has_groups:
            return self._fit_pooled(sample)
        panel, columns, y = sample.panel, sample.features, sample.outcome
        regressors = _within_basis(sample)
        notes = regressors.report_dropped("the effects or the other columns")
        notes += report_lagged_outcome(columns, y, panel)
        separate = GroupRegressions(panel.whole, regressors.values, weighs_rows=True)
        is_known = _identified(separate, regressors)
        slopes = separate.slopes(y) @ regressors.transform.T
        masses = is_known * (panel.masses / panel.sizes)[:, None]
        counts = np.count_nonzero(panel.cluster_sums(masses, axis=0), axis=0)
        if (lacks := regressors.kept & (counts < 2)).any():
            raise InfeasibleTestError(
                f"Fewer than 2 {panel.unit}s identify a slope of their own for "
                f"{listing(np.array(columns.names)[lacks])}. A group needs more rows "
                f"than its {separate.ranks.max() + 1} coefficients (the median has "
                f"{np.median(panel.sizes):g}). Use fewer columns, or FixedEffects."
            )
        shares = ratio(masses, masses.sum(axis=0))
        self.coef_ = (shares * slopes).sum(axis=0)
        self.intercept_ = float(panel.mean(y - panel.sort(columns.values @ self.coef_)))
        self.group_coef_ = pd.DataFrame(
            np.where(is_known, slopes, np.nan), panel.group_labels, columns.names
        )
        influence = (shares * (slopes - self.coef_))[:, regressors.kept]
        design = Design(panel, np.empty((panel.n_obs, 0)))
        solver = SeparateSolver(
            Demeaning(panel, 1.0), design, np.empty((0, 0)), separate=separate
        )
        model = Model(
            Residuals(separate.left(y), noise_floor(y)),
            design,
            KnownInfluence(influence),
            Removed(groups=True),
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
        model = frozen_effects_model(residuals, y, panel, None, differenced=False)
        return model.having(Linear(_within_basis(sample)))


def _within_basis(sample: Sample) -> Regressors:
    copy = CentredColumns.of(sample.features, sample.panel, intercept=False)
    regressors = copy.regressors(Demeaning(sample.panel, 1.0))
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
    counts = slopes.count()
    if not len(short := counts[counts < len(slopes)]):
        return ()
    found = ", ".join(f"{name!r} {count:,}" for name, count in short.head(5).items())
    note = (
        f"Not all {len(slopes):,} groups identify their own slopes. The means are over "
        f"those that do: {found}{', and so on' * (len(short) > 5)}."
    )
    if short.min() < 2 * len(slopes) / 3:
        warn(note)
    return (note,)
