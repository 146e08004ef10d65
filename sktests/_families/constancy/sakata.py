"""Sakata's test of parameter constancy across many small groups."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, counted
from sktests._estimators.static.effects import PooledLeastSquares
from sktests._families.base import SpecTest, largest_groups
from sktests._families.constancy.draws import ResampledTerms, flipped_scores
from sktests._families.constancy.statistics import DisjointPairs, PairedScores, Terms
from sktests._families.constancy.weights import (
    Weighting,
    check_weighting,
    chosen_components,
)
from sktests._families.cross_section.clusters import Clusters
from sktests._families.cross_section.common import refuse_removed_means
from sktests._inference.draws import Randomiser
from sktests._inference.laws import normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array
from sktests._model.centring import with_centred_scores
from sktests._model.protocol import Model


class ParameterConstancyTest(SpecTest):
    """Test whether one model fits all groups, which may have as few as two rows.

    The null is that every group has the same parameters, so that a row's score has
    mean zero in every group. The test asks whether scores of the same group point
    the same way. It needs many independent groups whose rows are independent too;
    serial correlation also makes it reject. Heteroskedasticity is allowed, and so
    are regressors whose distribution differs by group.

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

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    References
    ----------
    Sakata, S. (2008). Testing parameter constancy across many groups.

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
    _advice = (
        "Let the model differ by group (group effects, interactions or separate "
        "fits), and keep groups together in cross-validation."
    )
    _default_estimator = PooledLeastSquares
    _uses_time = False

    def __init__(
        self, estimator: Any = None, *, features: Any = None, weighting: Any = "within"
    ) -> None:
        self.estimator = estimator
        self.features = features
        self.weighting = weighting

    def _check_options(self) -> None:
        check_weighting(self.weighting)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, (model, notes) = model.panel, with_centred_scores(model)
        form, names, loadings = self._form(model)
        takes_part = panel.sizes >= form.least_rows
        n_groups = int(np.count_nonzero(takes_part))
        if n_groups < 2:
            raise InfeasibleTestError(
                f"The test needs at least 2 groups of {form.least_rows} rows or more, "
                f"but has {n_groups}. With group effects in the model it needs 4 rows; "
                "without them, 2."
            )
        directions = form.directions()
        if not directions.any():
            raise InfeasibleTestError(
                "The scores do not vary within groups, so weighting='within' does "
                "not exist. Check for duplicated rows, or use weighting='total'."
            )
        terms = form.terms(directions)
        each = form.terms(loadings.T, separately=True)
        randomiser = Randomiser(panel, _fingerprint(model))
        return Outcome(
            statistic=float(terms.statistic),
            law=normal("greater"),
            n_groups=n_groups,
            n_obs=int(panel.sizes @ takes_part),
            schemes={
                "rows": Scheme(flipped_scores(form, randomiser)),
                "groups": Scheme(
                    ResampledTerms(terms.corrected, randomiser),
                    "Resampling groups rejects too often with fewer than a few hundred "
                    "groups; over='rows' does not.",
                ),
            },
            details=_details(model, names, terms, each),
            notes=notes + _notes(model, panel.n_groups - n_groups, sample.X is None),
            asymptotic_notes=_asymptotic_notes(panel.sizes[takes_part]),
        )

    def _form(
        self, model: Model
    ) -> tuple[PairedScores | DisjointPairs, list[str], Array]:
        """The statistic that suits the model, and the chosen parts of its score."""
        source: Any = model.regressors if model.group_effects else model.scores
        if source is None:
            raise InfeasibleTestError(
                "The test needs an M-estimator, or a static model with group effects; "
                "an instrumented or dynamic model is neither. Use FixedEffects, or a "
                "model from scikit-learn."
            )
        chosen = chosen_components(self.features, source.names)
        if model.group_effects:  # what is constant in a group has no score
            varies = _varies_within_groups(model)
            chosen = [j for j in chosen if varies[j]]
        names, loadings = [source.names[j] for j in chosen], source.loadings[:, chosen]
        units = source.units  # for a frozen model this is a pass over the rows
        weighting = Weighting.of(
            self.weighting, loadings, np.where(units > 0, units, 1.0)
        )
        if model.group_effects:
            assert model.solver is not None
            pairs = DisjointPairs(
                model.panel, source.values, model.errors, model.solver, weighting
            )
            return pairs, names, loadings
        if model.level_residuals is not None:
            refuse_removed_means(model.residuals, Clusters(model.panel, False))
        bread = source.bread if source.estimated else None
        return PairedScores(source, weighting, bread), names, loadings


def _varies_within_groups(model: Model) -> Array:
    """Which of the user's columns differ between two neighbouring rows of a group."""
    regressors, panel = model.regressors, model.panel
    assert regressors is not None
    if not regressors.has_intercept and not model.period_effects:
        return np.count_nonzero(regressors.loadings, axis=0) > 0
    rows = np.flatnonzero(np.diff(panel.group) == 0)
    changes = regressors.values[rows + 1] - regressors.values[rows]
    change = np.linalg.norm(changes @ regressors.loadings, axis=0)
    slopes = regressors.loadings[int(regressors.has_intercept) :]
    spread = regressors.values[:, int(regressors.has_intercept) :] @ slopes
    return change > 1e-9 * np.linalg.norm(spread, axis=0)


def _fingerprint(model: Model) -> Array:
    if model.level_residuals is not None:
        return model.level_residuals
    assert model.scores is not None
    scores = model.scores.block(slice(None))
    return np.sqrt(np.arange(len(scores)) + 2.0) @ scores


def _details(
    model: Model, names: list[str], terms: Terms, each: Terms
) -> dict[str, Any]:
    statistics, panel = each.statistic, model.panel
    parameters = pd.DataFrame(
        {"statistic": statistics, "pvalue": special.ndtr(-statistics)},
        index=pd.Index(names, name="parameter"),
    )
    groups = largest_groups(
        panel, contribution=terms.raw / np.linalg.norm(terms.corrected)
    )
    return {"parameters": parameters[np.isfinite(statistics)], **groups}


def _notes(model: Model, n_left_out: int, known_errors: bool) -> tuple[str, ...]:
    notes = []
    if model.group_effects:
        left_out = f" {counted(n_left_out, 'group')} of under four rows took no part."
        notes.append(
            "The model has group effects, so only its slopes are tested."
            + left_out * bool(n_left_out)
        )
    if known_errors:
        notes.append("With X=None the null is that y has mean zero in every group.")
    return tuple(notes)


def _asymptotic_notes(sizes: Array) -> tuple[str, ...]:
    if len(sizes) < 50 or sizes.sum() < 400:
        return (
            f"With {counted(len(sizes), 'group')} of about {sizes.mean():.0f} rows the "
            "normal p-value is rough, and too small if groups are tiny. Use "
            "test('bootstrap').",
        )
    return ()
