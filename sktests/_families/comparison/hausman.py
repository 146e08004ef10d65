"""Hausman's test of random against fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.learners import score_columns
from sktests._data.sample import Sample
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError, check_flags
from sktests._estimators.static.effects import RandomEffects
from sktests._families.applicability import (
    MANY_CLUSTERS,
    n_clusters,
    not_fitted_linear,
    unless,
)
from sktests._families.assumptions import few_clusters, too_few_signs
from sktests._families.base import SpecTest, TimeUse, taking_part
from sktests._families.comparison.group_means import group_means_test
from sktests._families.comparison.hausman_draws import WildContrast
from sktests._families.comparison.mean_terms import mean_terms_test
from sktests._families.comparison.shared_slopes import shared_slopes
from sktests._families.comparison.uneven_laws import contrast_law, wald_law
from sktests._families.terms.shares import explained_by_group_means
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.draws import Draw, Pivoted, Randomiser
from sktests._inference.effect import Measurement
from sktests._inference.laws import Law, chi_square
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Linear, Refittable, RowScores
from sktests._model.protocol import Model
from sktests._solvers.least_squares import LinearFit, least_squares
from sktests._solvers.transformations import Demeaning
from sktests._solvers.variance_components import Between, swamy_arora


class HausmanTest(SpecTest):
    """Test whether the group effects are uncorrelated with the regressors.

    Under that null random effects is consistent, and agrees with fixed effects. The
    regressors must be strictly exogenous. Only columns that vary both within and
    between groups can be compared. The estimator supplies the columns and any
    further effects; both fits are made here.

    After a pooled logit, probit, count model or other M-estimator, it is the clustered
    score test of adding the columns' group means.

    Parameters
    ----------
    estimator : estimator, default=RandomEffects()
    robust : bool, default=True
        True is Mundlak's form with a clustered variance, which allows
        heteroskedasticity and serial correlation. False is the classical contrast.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With d a difference between two estimates of the slopes, and V its variance,

    .. math::

        H = d' V^{-1} d

    is chi-square. The default takes the within slopes less those of a regression on the
    group means, and clusters V. The classical form takes the within slopes less those
    of random effects, and the difference of their classical covariances.

    References
    ----------
    Hausman, J. A. (1978). Specification tests in econometrics. Econometrica 46,
    1251-1271. :doi:`10.2307/1913827`

    Mundlak, Y. (1978). On the pooling of time series and cross section data.
    Econometrica 46, 69-85. :doi:`10.2307/1913646`

    Examples
    --------
    >>> from sktests import HausmanTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = HausmanTest(robust=False).fit(firms.data, firms.target, firms.groups)
    >>> round(test.test().statistic, 3)
    3.968
    """

    _name = "Hausman test of random against fixed effects"
    _null = "The group effects are uncorrelated with the regressors."
    _fault = "correlated_effects"
    _default_estimator = RandomEffects
    _time = TimeUse.NONE

    def __init__(self, estimator: Any = None, *, robust: bool = True) -> None:
        self.estimator = estimator
        self.robust = robust

    def _check_options(self) -> None:
        check_flags(robust=self.robust)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        if reason := not_fitted_linear(model):
            return reason
        # A Wald statistic's excess rejections grow with its degrees of freedom to the
        # 3/2.
        needed = round(MANY_CLUSTERS + 10 * model.design.dense.shape[1] ** 1.5)
        is_fixed = model.require(Refittable).solver.transformation.removes_constants
        return unless(
            n_clusters(model) >= needed,
            f"Needs {needed:,} {model.panel.unit}s for these columns.",
        ) or unless(not (is_chosen and is_fixed), "The model has fixed effects.")

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        return partial(explained_by_group_means, model)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        found = model.get(RowScores)
        if found and found.scores.estimated and not model.get(Linear):
            if not self.robust:
                raise InfeasibleTestError(
                    "The classical contrast needs a linear model. Use robust=True."
                )
            return mean_terms_test(model, sample)
        linear = model.require(Linear)
        if sample.X is None:
            raise InfeasibleTestError("The test compares slopes, so it needs X.")
        # Both fits move alike when y moves along X, so the residuals serve as y.
        panel, y, columns = model.panel, model.levels(), score_columns(sample)
        model.require_variation_within_groups()
        within = _within_fit(model, linear, columns)
        dummies = within.dummies
        if (
            dummies
            and not dummies.are_periods
            and dummies.width > panel.census.n_groups / 10
        ):
            if not self.robust:
                raise InfeasibleTestError(
                    f"{dummies.width:,} absorbed levels are too many for the "
                    f"random-effects fit of {panel.census.n_groups:,} groups. Use "
                    "robust=True."
                )
            return group_means_test(model, within, columns)
        between = Between.of(within, columns, y)
        restrictions, notes = shared_slopes(
            within,
            between,
            self.robust and _has_thin_comparisons(model, within, columns),
        )
        if not len(restrictions):
            raise InfeasibleTestError(
                "No column of X varies both within and between more than a few groups, "
                "so the two estimators cannot be compared."
            )
        wild = WildContrast.of(within, between, restrictions, Randomiser(panel, y))
        draw: Draw = wild
        if self.robust:
            contrast = _mundlak(within, between, restrictions)
        else:  # Mundlak's form is the pivot: it has the same null, and assumes less
            contrast = _classical(within, between, columns, y, len(restrictions))
            draw = Pivoted(wild, contrast.statistic, wild.of_sample)
        flaw = too_few_signs(panel, panel.census.n_clusters)
        return Outcome(
            statistic=contrast.statistic,
            law=contrast.law,
            **taking_part(panel),
            schemes={"groups": Scheme(draw, flaw=flaw, work=panel.census.n_groups)},
            details={"differences": contrast.table(columns.names)},
            notes=notes + contrast.notes,
            doubts=contrast.doubts,
        )


@dataclass(frozen=True)
class _Contrast:
    statistic: float
    law: Law
    differences: Array  # the within slopes less the others
    errors: Array
    compared: Array
    doubts: tuple[Doubt, ...]
    notes: tuple[str, ...] = ()

    def table(self, names: list[str]) -> Any:
        z = ratio(self.differences, self.errors, otherwise=np.nan)
        columns = {"difference": self.differences, "std_error": self.errors, "z": z}
        return pd.DataFrame(columns, index=names)[self.compared]


def _within_fit(model: Model, linear: Linear, columns: Columns) -> LinearFit:
    """Fixed effects on the model's residuals, from the model's own fit if it is one."""
    own = linear.fit
    if own is not None and own.regressors.names == columns.names:
        transformation = own.solver.transformation
        if transformation.is_projection and transformation.removes_constants:
            return replace(own, coefficients=np.zeros(len(columns.names)))
    within = Demeaning(model.panel, 1.0)
    return least_squares(columns, model.levels(), within, model.design.dummies)


def _has_thin_comparisons(model: Model, within: LinearFit, columns: Columns) -> bool:
    """False if the columns show none: heavy weights alone do not make one thin."""
    if model.panel.weights is None:
        return True
    evenly = Demeaning(replace(model.panel, weights=None), 1.0)
    fit = least_squares(columns, model.levels(), evenly, within.dummies)
    return bool(shared_slopes(fit, Between.of(fit, columns, model.levels()), True)[1])


def _mundlak(within: LinearFit, between: Between, restrictions: Array) -> _Contrast:
    """Mundlak's regression splits exactly into a within and a between regression."""
    regressors, panel = within.regressors, within.solver.design.panel
    influence = np.hstack(
        [within.solver.slope_influence(within.residuals), between.influence]
    )
    parameters = np.append(regressors.loadings @ within.slopes, between.parameters)
    # Each cluster gets an equal share of the contrast, so that centring removes it.
    shares = 1 / (panel.census.n_clusters * np.bincount(panel.cluster)[panel.cluster])
    deviations = restrictions @ influence.T
    form = reduce_groups(
        panel, deviations + np.outer(restrictions @ parameters, shares)
    )
    form.require_feasible(panel.unit, "Use fewer columns, or robust=False.")
    law = chi_square(form.rank)
    if not panel.is_plain:
        law = wald_law(reduce_groups(panel, deviations), panel, between)
    to_slopes = np.hstack([regressors.transform, -between.basis.transform])
    return _Contrast(
        float(form.statistic(centre=True)),
        law,
        to_slopes @ parameters,
        np.sqrt(np.diag(reduce_groups(panel, to_slopes @ influence.T).variance)),
        regressors.kept & between.basis.kept,
        few_clusters(
            panel, panel.census.n_clusters, form.worth, form.rank, panel.is_plain
        ),
    )


def _classical(
    within: LinearFit,
    between: Between,
    columns: Columns,
    y: Array,
    df: int,
) -> _Contrast:
    panel, own = within.solver.design.panel, within.regressors
    components = swamy_arora(within, between)
    gls = Demeaning(panel, components.shares(panel))
    random = least_squares(columns, y, gls, within.dummies)
    # Compare in the within fit's basis, where the variances are well conditioned.
    shared = own.loadings @ random.regressors.to_slopes
    difference = own.loadings @ (within.slopes - random.slopes)
    influence = within.solver.slope_influence(within.residuals)
    influence = influence - random.solver.slope_influence(random.residuals) @ shared.T

    root, notes = np.linalg.cholesky(own.gram).T, []
    for noise in (
        random.sum_of_squares / (panel.census.n_obs - random.solver.rank),
        components.noise,
    ):
        variance = components.noise * within.solver.bread
        variance -= noise * shared @ random.solver.bread @ shared.T
        # Keep the `df` directions in which the two estimators can differ.
        values, vectors = np.linalg.eigh(root @ variance @ root.T)
        values, axes = values[-df:], vectors[:, -df:].T @ root
        statistic = float(
            np.square(axes @ difference) @ ratio(np.sign(values), np.abs(values))
        )
        if statistic >= 0:
            break
        notes.append(
            f"The textbook statistic is negative ({statistic:.4g}), so both "
            "covariances use the within fit's error variance, which rules that out."
        )
    if values[0] <= 0:
        notes.append(
            "The difference of the two covariance matrices is not positive definite, "
            "so the chi-square law is doubtful. Use robust=True."
        )
    spread = np.einsum("ij,jk,ik->i", own.transform, variance, own.transform)
    form = reduce_groups(panel, axes @ influence.T)
    shown = float(np.mean(np.diag(form.variance) / np.abs(values)))
    doubts = few_clusters(panel, panel.census.n_clusters, form.worth, df, centre=False)
    doubts += doubt(
        "the errors' variance is uneven, or they are serially correlated",
        slight=abs(shown - 1) > 0.05,
        fails=panel.is_plain and shown > 1.4,
    )
    return _Contrast(
        statistic,
        chi_square(df)
        if panel.is_plain
        else contrast_law(form, values, panel, between),
        own.transform @ difference,
        np.sqrt(np.maximum(spread, 0.0)),
        own.kept & between.basis.kept,
        doubts,
        tuple(notes),
    )
