"""Hausman's test of random against fixed effects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.learners import score_columns
from sktests._data.sample import Sample
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError, check_flags
from sktests._estimators.static.effects import RandomEffects
from sktests._families.base import SpecTest
from sktests._families.comparison.shared_slopes import shared_slopes
from sktests._families.moments import few_groups_notes
from sktests._inference.draws import Draw, Randomiser, ResampledClusters
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._linalg import Array, ratio
from sktests._model.protocol import Model
from sktests._solvers.least_squares import LinearFit, least_squares
from sktests._solvers.transformations import Demeaning
from sktests._solvers.variance_components import Between, swamy_arora


class HausmanTest(SpecTest):
    """Test whether the group effects are uncorrelated with the regressors.

    Under that null random effects is consistent, and agrees with fixed effects. The
    regressors must be strictly exogenous. Only columns that vary both within and
    between groups can be compared. The estimator supplies the columns and the choice
    of period effects; both fits are made here.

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

    References
    ----------
    Hausman, J. A. (1978). Econometrica 46, 1251-1271.
    Mundlak, Y. (1978). Econometrica 46, 69-85.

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
    _advice = "Use FixedEffects: pooled and random-effects slopes are biased."
    _default_estimator = RandomEffects
    _uses_time = False

    def __init__(self, estimator: Any = None, *, robust: bool = True) -> None:
        self.estimator = estimator
        self.robust = robust

    def _check_options(self) -> None:
        check_flags(robust=self.robust)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        model.require_linear("Use one such as RandomEffects or LinearRegression.")
        if sample.X is None:
            raise InfeasibleTestError("The test compares slopes, so it needs X.")
        # Both fits move alike when y moves along X, so the residuals serve as y.
        panel, y, columns = model.panel, model.residuals, score_columns(sample)
        _ = model.within_residuals  # refuses a perfect fit
        within = _within_fit(model, columns)
        between = Between.of(within, columns, y)
        restrictions, notes = shared_slopes(within, between, drop_thin=self.robust)
        if not len(restrictions):
            raise InfeasibleTestError(
                "No column of X varies both within and between more than a few groups, "
                "so the two estimators cannot be compared."
            )
        randomiser = Randomiser(panel, y)
        contrast = (
            _mundlak(within, between, restrictions, randomiser)
            if self.robust
            else _classical(within, between, columns, y, len(restrictions), randomiser)
        )
        return Outcome(
            statistic=contrast.statistic,
            law=chi_square(contrast.df),
            n_groups=panel.n_groups,
            n_obs=panel.n_obs,
            schemes={"groups": Scheme(contrast.draw)},
            details={"differences": contrast.table(columns.names)},
            notes=notes + contrast.notes,
            asymptotic_notes=few_groups_notes(panel.n_groups, contrast.df, self.robust),
        )


@dataclass(frozen=True)
class _Contrast:
    statistic: float
    df: int
    draw: Draw
    differences: Array  # the within slopes less the others
    errors: Array
    compared: Array
    notes: tuple[str, ...] = ()

    def table(self, names: list[str]) -> Any:
        z = ratio(self.differences, self.errors, otherwise=np.nan)
        columns = {"difference": self.differences, "std_error": self.errors, "z": z}
        return pd.DataFrame(columns, index=names)[self.compared]


def _within_fit(model: Model, columns: Columns) -> LinearFit:
    """Fixed effects on the model's residuals, from the model's own fit if it is one."""
    own = model.linear_fit
    if own is not None and own.regressors.names == columns.names:
        transformation = own.solver.transformation
        if transformation.is_projection and transformation.removes_constants:
            return replace(own, coefficients=np.zeros(len(columns.names)))
    within, time_effects = Demeaning(model.panel, 1.0), model.period_effects
    return least_squares(columns, model.residuals, within, time_effects=time_effects)


def _mundlak(
    within: LinearFit, between: Between, restrictions: Array, randomiser: Randomiser
) -> _Contrast:
    """Mundlak's regression splits exactly into a within and a between regression."""
    regressors, n_groups = within.regressors, randomiser.panel.n_groups
    influence = np.hstack(
        [within.solver.influence(within.residuals, True), between.influence]
    )
    parameters = np.append(regressors.loadings @ within.slopes, between.parameters)
    total = restrictions @ parameters
    form = QuadraticForm.of(restrictions @ influence.T + total[:, None] / n_groups)
    form.require_feasible(n_groups, "Use fewer columns, or robust=False.")
    to_slopes = np.hstack([regressors.transform, -between.basis.transform])
    return _Contrast(
        float(form.statistic(centre=True)),
        form.rank,
        ResampledClusters(form, randomiser, centre=True),
        to_slopes @ parameters,
        np.linalg.norm(influence @ to_slopes.T, axis=0),
        regressors.kept & between.basis.kept,
    )


def _classical(
    within: LinearFit,
    between: Between,
    columns: Columns,
    y: Array,
    df: int,
    randomiser: Randomiser,
) -> _Contrast:
    panel, own = randomiser.panel, within.regressors
    components = swamy_arora(within, between)
    gls = Demeaning(panel, components.shares(panel))
    random = least_squares(
        columns, y, gls, time_effects=within.period_effects is not None
    )
    # Compare in the within fit's basis, where the variances are well conditioned.
    shared = own.loadings @ random.regressors.to_slopes
    difference = own.loadings @ (within.slopes - random.slopes)
    influence = within.solver.influence(within.residuals, True)
    influence = influence - random.solver.influence(random.residuals, True) @ shared.T

    root, notes = np.linalg.cholesky(own.gram).T, []
    for noise in (
        random.sum_of_squares / (panel.n_obs - random.solver.rank),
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
    return _Contrast(
        statistic,
        df,
        _ResampledContrast(influence @ axes.T, values, randomiser),
        own.transform @ difference,
        np.sqrt(np.maximum(spread, 0.0)),
        own.kept & between.basis.kept,
        tuple(notes),
    )


@dataclass(frozen=True, eq=False)
class _ResampledContrast:
    """Resample the groups' influence on the contrast; keep its classical weights."""

    influence: Array
    variances: Array
    randomiser: Randomiser

    @property
    def cells(self) -> int:
        return 2 * len(self.influence)

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        contrasts = (self.randomiser.group_counts(rng, size) - 1.0) @ self.influence
        return np.square(contrasts) @ (1 / self.variances)
