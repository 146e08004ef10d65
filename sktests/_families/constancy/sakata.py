"""Sakata's test of parameter constancy across many small groups."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._effect_sizes.parameters import varying_parameters
from sktests._errors import InfeasibleTestError, check_flags, counted
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.applicability import few_clusters
from sktests._families.base import SpecTest, TimeUse, largest_groups, taking_part
from sktests._families.constancy.allowing_serial import allowing_serial
from sktests._families.constancy.draws import FlippedScores, ResampledTerms
from sktests._families.constancy.statistics import (
    Constancy,
    DisjointPairs,
    PairedScores,
    z_scores,
)
from sktests._families.constancy.weights import (
    Weighting,
    check_weighting,
    chosen_components,
)
from sktests._families.cross_section.common import refuse_removed_means
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.matched_laws import with_matched_law
from sktests._families.resampled_errors import FlippedErrors
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.draws import Randomiser
from sktests._inference.effect import Measurement, OnDemand
from sktests._inference.laws import normal, skewed_normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._inference.quadratic import QuadraticForm
from sktests._inference.reducer import Part
from sktests._linalg import Array, ratio
from sktests._model.capabilities import Linear, Refittable, RowScores
from sktests._model.centring import CentredScores, with_centred_scores
from sktests._model.protocol import Model
from sktests._solvers.design import Regressors
from sktests._solvers.dummies import Dummies
from sktests._solvers.least_squares import least_squares
from sktests._solvers.scores import IndexScores, Scores
from sktests._solvers.transformations import Demeaning


class ParameterConstancyTest(SpecTest):
    r"""Test whether one model fits all groups, which may have as few as two rows.

    The null is that every group has the same parameters, so that a row's score has
    mean zero in every group. The test asks whether scores of the same group point
    the same way. It needs many independent groups whose rows are independent too;
    serial correlation also makes it reject, unless ``allow_serial`` is set.
    Heteroskedasticity is allowed, and so are regressors whose distribution differs by
    group.

    With group effects in the model it tests the slopes alone, on groups of four
    rows or more. scikit-learn's penalised models are tested at their unpenalised
    optimum.

    Parameters
    ----------
    estimator : estimator, default=least squares
    features : list of str or int, optional
        The components of the score to test: column names or positions, and
        ``"intercept"``. A rejection does not isolate these parameters, because a
        change in one parameter moves the scores of all that are correlated with it.
    weighting : {"within", "total"} or matrix
        The inverse of the scores' variance within groups or overall, or a matrix
        for the chosen components. With group effects the two names are the same.
    allow_serial : bool, default=False
        Test the slopes of a linear model alone, allowing group effects and any serial
        correlation that the groups share up to their own scale. It needs groups of four
        rows, in the order of ``time``.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`s_{it}` the score of a row (the gradient of its loss), :math:`n_i` the
    size of group i and W the ``weighting``,

    .. math::

        z = \frac{\sum_i m_i}{\sqrt{\sum_i \tilde m_i^2}}, \qquad
        m_i = \frac{1}{n_i - 1} \sum_{r \ne t} s_{ir}' W s_{it},

    where :math:`\tilde m_i` adds the group's influence on the estimated parameters. The
    upper tail of the normal rejects. See :doc:`/background/constancy`.

    References
    ----------
    Sakata, S. (2008). Testing parameter constancy across many groups. Manuscript,
    University of British Columbia.

    Examples
    --------
    >>> from sktests import ParameterConstancyTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = ParameterConstancyTest().fit(wages.data, wages.target, wages.groups)
    >>> result = test.test()
    >>> round(result.statistic, 2), list(result.details)
    (13.28, ['parameters', 'groups'])
    """

    _name = "Parameter constancy test (Sakata)"
    _null = "One set of parameters fits every group."
    _fault = "varying_slopes"
    _default_estimator = PooledLeastSquares

    def __init__(
        self,
        estimator: Any = None,
        *,
        features: Any = None,
        weighting: Any = "within",
        allow_serial: bool = False,
    ) -> None:
        self.estimator = estimator
        self.features = features
        self.weighting = weighting
        self.allow_serial = allow_serial

    @property
    def _time(self) -> TimeUse:  # type: ignore[override]
        return TimeUse.ORDER if self.allow_serial else TimeUse.NONE

    @property
    def _takes_forward_folds(self) -> bool:  # type: ignore[override]
        return not self.allow_serial

    def _null_hypothesis(self) -> str:
        slopes = "All groups have the same slopes; errors may be serially correlated."
        return slopes if self.allow_serial else self._null

    def _check_options(self) -> None:
        check_weighting(self.weighting)
        check_flags(allow_serial=self.allow_serial)

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return few_clusters(model)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        if self.allow_serial:
            return allowing_serial(model, sample, self.features, self.weighting)
        panel, (model, notes) = model.panel, with_centred_scores(model)
        statistic, names, loadings = self._statistic(model, sample)
        takes_part = panel.sizes >= statistic.least_rows
        n_groups = overall.count(takes_part)
        if (n_clusters := panel.count_clusters(takes_part)) < 2:
            raise InfeasibleTestError(
                f"The test needs groups of {statistic.least_rows} rows or more in at "
                f"least 2 clusters, but has them in {n_clusters}. With group effects "
                "in the model it needs 4 rows; without them, 2."
            )
        directions = statistic.directions()
        if not directions.any():
            raise InfeasibleTestError(
                "The scores do not vary within groups, so weighting='within' does "
                "not exist. Check for duplicated rows, or use weighting='total'."
            )
        parts = statistic.parts(directions)
        form = statistic.form(parts)
        each = statistic.form(statistic.parts(loadings.T, separately=True))
        randomiser = Randomiser(panel, _fingerprint(model))
        flips = FlippedScores(replace(statistic), randomiser)
        outcome = Outcome(
            statistic=float(z_scores(form)[0]),
            law=normal("greater")
            if panel.is_plain
            else skewed_normal(form.contributions[0]),
            **taking_part(panel, takes_part),
            schemes={
                "rows": Scheme(replace(flips, design=model.design)),
                "groups": Scheme(
                    ResampledTerms(form, randomiser),
                    flaw="Resampling groups rejects too often with fewer than a few "
                    "hundred groups; over='rows' does not." * (n_clusters < 300),
                ),
            },
            details=_details(panel, names, parts, form, each),
            notes=notes
            + _notes(model, panel.census.n_groups - n_groups, sample.X is None),
            doubts=_doubts(panel, takes_part, form, len(directions)),
            measure=OnDemand(partial(_share, model, statistic, names, loadings)),
        )
        return with_matched_law(outcome, model, flips)

    def _statistic(
        self, model: Model, sample: Sample
    ) -> tuple[Constancy, list[str], Array]:
        """The statistic that suits the model, and the chosen parts of its score."""
        panel, source = model.panel, _score_source(model, sample)
        chosen = chosen_components(self.features, source.names)
        if isinstance(source, Regressors):  # what is constant in a group has no score
            varies = _varies_within_groups(source, model)
            chosen = [j for j in chosen if varies[j]]
        names, loadings = [source.names[j] for j in chosen], source.loadings[:, chosen]
        units = source.units  # for a frozen model this is a pass over the rows
        weighting = Weighting.of(
            self.weighting, loadings, np.where(units > 0, units, 1.0)
        )
        if isinstance(source, Regressors):
            solver = model.require(Refittable).solver
            flips = FlippedErrors(model.errors(), Randomiser(panel, model.levels()))
            pairs = DisjointPairs(
                panel, weighting, source.values, model.errors(), solver, flips
            )
            return pairs, names, loadings
        if model.residuals is not None:
            refuse_removed_means(model.levels(), RowSets(panel, False))
        bread = source.bread if source.estimated else None
        return (
            PairedScores(panel, weighting, source, bread),
            names,
            loadings,
        )


def _score_source(model: Model, sample: Sample) -> Scores | Regressors:
    """The row scores or, with group effects, the columns whose slopes may differ."""
    linear = model.get(Linear)
    if not model.removed.groups or linear is None:
        return model.require(RowScores).scores
    dummies = linear.fit and linear.fit.dummies
    if not dummies or dummies.are_periods:
        return linear.regressors
    # A group's own slope multiplies a column itself, not what absorbing leaves of it.
    columns, panel = sample.features.select(linear.regressors.kept), model.panel
    periods = Dummies.of(panel, dummies.has_periods)
    own = least_squares(
        columns, model.levels(), Demeaning(panel, 1.0), periods
    ).regressors
    loadings = np.zeros((len(own.loadings), len(linear.regressors.names)))
    loadings[:, linear.regressors.kept] = own.loadings
    return replace(own, names=linear.regressors.names, loadings=loadings)


def _share(
    model: Model, statistic: Constancy, names: list[str], loadings: Array
) -> Measurement | None:
    """Of y less its fitted mean; for several classes, of all their residuals."""
    panel = model.panel
    if isinstance(statistic, DisjointPairs):
        errors, table = model.levels()[None], statistic.regressors
        return varying_parameters(panel, errors, table, loadings, names, within=True)
    scores = model.require(RowScores).scores
    scores = scores.known if isinstance(scores, CentredScores) else scores
    if not isinstance(scores, IndexScores):
        return None
    table, errors = scores.regressors[0], scores.residuals
    if model.residuals is not None:
        errors = model.levels()[None]
    else:
        errors = errors / panel.weighted(np.ones(panel.n_obs))
        errors = np.vstack([errors, -errors.sum(axis=0)])
    loadings = loadings[: table.shape[1]]  # those of the first index
    own = loadings.any(axis=0)
    names = [name.split(" [")[0] for name in np.array(names)[own]]
    return varying_parameters(
        panel, errors, table, loadings[:, own], names, within=False
    )


def _varies_within_groups(regressors: Regressors, model: Model) -> Array:
    """Which of the user's columns differ between two neighbouring rows of a group."""
    panel = model.panel
    if not regressors.has_intercept and not model.removed.periods:
        return np.count_nonzero(regressors.loadings, axis=0) > 0
    rows = np.flatnonzero(np.diff(panel.group) == 0)
    changes = regressors.values[rows + 1] - regressors.values[rows]
    change = overall.norm(changes @ regressors.loadings, axis=0)
    slopes = regressors.loadings[int(regressors.has_intercept) :]
    spread = regressors.values[:, int(regressors.has_intercept) :] @ slopes
    return change > 1e-9 * overall.norm(spread, axis=0)


def _fingerprint(model: Model) -> Array:
    if model.residuals is not None:
        return model.residuals.values
    scores = model.require(RowScores).scores.block(slice(None))
    return np.sqrt(np.arange(len(scores)) + 2.0) @ scores


def _details(
    panel: Panel,
    names: list[str],
    parts: list[Part],
    form: QuadraticForm,
    each: QuadraticForm,
) -> dict[str, Any]:
    statistics = z_scores(each)
    parameters = pd.DataFrame(
        {"statistic": statistics, "pvalue": special.ndtr(-statistics)},
        index=pd.Index(names, name="parameter"),
    )
    terms = np.concatenate([part.moments[0] for part in parts])
    groups = largest_groups(
        panel, contribution=ratio(terms, np.sqrt(abs(form.variance[0, 0])))
    )
    return {"parameters": parameters[np.isfinite(statistics)], **groups}


def _notes(model: Model, n_left_out: int, known_errors: bool) -> tuple[str, ...]:
    notes = []
    if model.removed.groups:
        left_out = f" {counted(n_left_out, 'group')} of under four rows took no part."
        notes.append(
            "The model has group effects, so only its slopes are tested."
            + left_out * bool(n_left_out)
        )
    if known_errors:
        notes.append("With X=None the null is that y has mean zero in every group.")
    return tuple(notes)


def _doubts(
    panel: Panel, takes_part: Array, form: QuadraticForm, n_directions: int
) -> tuple[Doubt, ...]:
    count = panel.count_clusters(takes_part)
    n_obs = overall.add(panel.sizes @ takes_part)
    terms, worth = form.contributions[0], form.worth
    skewness = abs(overall.add(terms**2 @ terms)) / form.variance[0, 0] ** 1.5
    # The weights are estimated from the rows whose products they weigh, which moves
    # the statistic by about this much.
    shift = np.sqrt(2 * n_directions * count) * (n_directions + 1) / (n_obs - count)
    return doubt(
        f"{counted(count, panel.unit)} of about {n_obs / count:.0f} rows are few for "
        "the normal law",
        slight=shift > 0.1 or count < 200,
        rough=count < 50 or n_obs < 400,
        fails=count < 10 or shift > 1,
    ) + doubt("a few groups weigh heavily", slight=skewness > 0.1 or worth < 200)
