"""Pesaran and Yamagata's test of slope homogeneity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._effect_sizes.parameters import varying_coefficients
from sktests._errors import InfeasibleTestError, check_choice, counted
from sktests._estimators.static.effects import FixedEffects
from sktests._families.applicability import (
    few_clusters,
    not_fitted_linear,
    short_groups,
)
from sktests._families.assumptions import has_long_groups
from sktests._families.base import SpecTest, TimeUse, largest_groups, taking_part
from sktests._families.comparison.group_regressions import (
    SHORT_GROUPS,
    restricted_fit,
    unseen_variances,
    variance_doubts,
)
from sktests._families.matched_laws import weights_or_clusters, with_matched_law
from sktests._families.resampled_errors import FlippedErrors, Refitted
from sktests._inference.doubts import Doubt, doubt
from sktests._inference.draws import Draw, Pivoted, Randomiser
from sktests._inference.effect import Measurement
from sktests._inference.laws import chi_square, normal
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array, generalised_inverse, ratio, whitener
from sktests._model.protocol import Model
from sktests._solvers.separate import GroupRegressions


class SlopeHomogeneityTest(SpecTest):
    r"""Test whether the groups' own slopes differ by more than chance.

    The null is that all groups share their slopes. Each group may have its own error
    variance, but within a group the errors must be uncorrelated and equally variable;
    ``ParameterConstancyTest`` needs less. A group takes part, with the slopes that it
    identifies, if it has two rows more than those. The upper tail rejects.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    kind : {"delta_adjusted", "delta", "swamy"}
        The two deltas are z-scores for many groups; the adjusted one has the exact
        variance for normal errors. ``"swamy"`` is chi-square, for few long groups.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    Group i has the demeaned columns :math:`X_i`, its own k slopes :math:`b_i`, and the
    sample variance :math:`\sigma_i^2` of its residuals from the within fit. With
    :math:`\bar b` the precision-weighted mean of N groups' slopes,

    .. math::

        S = \sum_i \frac{(b_i - \bar b)' X_i' X_i (b_i - \bar b)}{\sigma_i^2}, \qquad
        \Delta = \frac{S - N k}{\sqrt{2 N k}}.

    S is ``"swamy"``. The adjusted form multiplies the variance by (T - k - 1) / (T +
    1), for groups of T rows.

    References
    ----------
    Pesaran, M. H. and Yamagata, T. (2008). Testing slope homogeneity in large panels.
    Journal of Econometrics 142, 50-93. :doi:`10.1016/j.jeconom.2007.05.010`

    Examples
    --------
    >>> from sktests import SlopeHomogeneityTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> test = SlopeHomogeneityTest().fit(firms.data, firms.target, firms.groups)
    >>> test.test().reject()
    True
    """

    _name = "Slope homogeneity test (Pesaran-Yamagata)"
    _null = "All groups share the same slopes."
    _fault = "varying_slopes"
    _default_estimator = FixedEffects
    _time = TimeUse.NONE

    def __init__(self, estimator: Any = None, *, kind: str = "delta_adjusted") -> None:
        self.estimator = estimator
        self.kind = kind

    def _check_options(self) -> None:
        check_choice("kind", self.kind, ["delta_adjusted", "delta", "swamy"])

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return not_fitted_linear(model) or short_groups(model) or few_clusters(model)

    def _measure(self, model: Model) -> Callable[[], Measurement | None] | None:
        return partial(varying_coefficients, model, within=True)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        panel, (solver, residuals) = model.panel, restricted_fit(model, within=True)
        separate = GroupRegressions.by_block(panel, solver.design.dense)
        model.require_variation_within_groups()
        ranks = np.concatenate([each.ranks for each in separate])
        floor = model.require_residuals().floor
        varies = panel.total(panel.demean(residuals) ** 2) > floor**2
        takes_part = (ranks > 0) & (panel.sizes >= ranks + 2) & varies
        n_groups = overall.count(takes_part)
        gram = sum(
            each.grams[takes_part[each.block.groups]].sum(axis=0) for each in separate
        )
        df = int(overall.add(ranks @ takes_part)) - len(
            whitener(overall.add(np.asarray(gram)))
        )
        if df < 1:
            raise InfeasibleTestError(
                f"The test needs at least 2 groups of {solver.rank + 2} rows or more, "
                f"but has {n_groups}. For small groups use ParameterConstancyTest."
            )
        statistic = _Dispersion(panel, separate, ranks, takes_part, self.kind)
        errors = FlippedErrors(residuals, Randomiser(panel, residuals))
        left_out = panel.census.n_groups - n_groups
        note = f"{counted(left_out, 'group')} were too short or flat to take part."
        plain = Refitted(errors, solver, statistic, panel.n_obs * solver.rank)
        value = float(statistic(residuals))
        draw: Draw
        draw = steady = replace(plain, errors=replace(errors, design=solver.design))
        if is_long := has_long_groups(panel):
            pivot = replace(statistic, is_unbiased=True)
            draw = Pivoted(
                replace(steady, statistic=pivot), value, partial(pivot, residuals)
            )
        uneven = variance_doubts(panel, separate, residuals, by_precision=True)
        outcome = Outcome(
            statistic=value,
            law=chi_square(df) if self.kind == "swamy" else normal("greater"),
            **taking_part(panel, takes_part),
            schemes={"rows": Scheme(draw)},
            details=largest_groups(panel, distance=statistic.distances(residuals)),
            notes=(note,) if left_out else (),
            doubts=uneven
            + unseen_variances(panel) * is_long
            + self._doubts(df, n_groups, overall.mean(panel.sizes[takes_part])),
            flaw=SHORT_GROUPS * bool(uneven and not is_long),
        )
        return with_matched_law(outcome, model, plain, weights_or_clusters(panel))

    def _doubts(self, df: int, n_groups: int, length: float) -> tuple[Doubt, ...]:
        # Only the adjusted form allows for a variance estimated from the same rows.
        lost = (df / n_groups + 2) / (length + 1) * (self.kind != "delta_adjusted")
        return doubt(
            f"kind={self.kind!r} rejects too rarely with {length:.0f} rows a group",
            slight=lost > 0.05,
            rough=lost > 0 and length < 30,
        ) + doubt(
            f"{n_groups} groups are few for the normal law",
            slight=self.kind != "swamy" and df < 200,
            rough=self.kind != "swamy" and n_groups < 30,
        )


@dataclass(frozen=True, eq=False)
class _Dispersion:
    panel: Panel
    separate: list[GroupRegressions]
    ranks: Array
    takes_part: Array
    kind: str
    is_unbiased: bool = False  # whether to subtract what noise explains, less its mean

    def distances(self, residuals: Array) -> Array:
        """How far each group's slopes are from their precision-weighted mean."""
        parts, gram, total = [], np.zeros(()), np.zeros(())
        for separate in self.separate:  # one pass settles the mean
            panel, block = separate.panel, separate.block
            within = panel.demean(residuals[..., block.rows])
            counts = self.takes_part[block.groups] * (panel.sizes - 1)
            precision = ratio(counts, panel.total(within**2))
            scores = separate.scores(within)
            gram = gram + np.tensordot(
                precision * separate.weights, separate.grams, axes=1
            )
            total = total + (precision * separate.weights)[..., None, :] @ scores
            parts.append((separate, precision, scores, within))
        total, gram = overall.add((total, gram))
        mean = (total @ generalised_inverse(gram))[..., 0, :]
        distances = []
        for separate, precision, scores, within in parts:
            scores = scores - np.tensordot(mean, separate.grams, axes=(-1, -1))
            distance = precision * separate.explained(scores)
            if self.is_unbiased:
                squares = np.square(separate.less(within, mean))
                noise = separate.panel.total(squares * separate.noise_weights)
                distance += separate.ranks - precision * noise
            distances.append(distance)
        return np.concatenate(distances, axis=-1)

    def __call__(self, residuals: Array) -> Array:
        distances = self.distances(residuals)[..., self.takes_part]
        k, n = self.ranks[self.takes_part], self.panel.sizes[self.takes_part]
        weights = np.concatenate([each.weights for each in self.separate])[
            self.takes_part
        ]
        if self.kind == "swamy":
            return overall.add(distances @ weights)
        shortening = (n - k - 1) / (n + 1) if self.kind == "delta_adjusted" else 1
        total = overall.add((distances - k) @ (weights / np.sqrt(2 * k * shortening)))
        return total / overall.norm(weights)
