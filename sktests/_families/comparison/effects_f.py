"""The F test of group or period effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.sample import Sample
from sktests._effect_sizes.correlations import intraclass_correlation, period_share
from sktests._errors import InfeasibleTestError, check_choice
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.assumptions import Variances
from sktests._families.base import SpecTest, TimeUse, taking_part
from sktests._families.cross_section.common import refuse_removed_means
from sktests._families.cross_section.dependence import Dependence
from sktests._families.cross_section.draws import careful_scheme, independence_schemes
from sktests._families.cross_section.row_sets import RowSets
from sktests._families.matched_laws import weights_or_clusters, with_matched_law
from sktests._families.refitting import refitted
from sktests._families.resampled_errors import FlippedErrors
from sktests._inference.doubts import doubt
from sktests._inference.effect import OnDemand
from sktests._inference.laws import fisher
from sktests._inference.outcome import Outcome, Scheme
from sktests._linalg import Array
from sktests._model.capabilities import Linear, Refittable
from sktests._model.protocol import Model
from sktests._solvers.least_squares import Solver

_EFFECTS = {"groups": "group", "periods": "period", "both": "group or period"}
_FAR = 10  # standard deviations


class EffectsFTest(SpecTest):
    r"""Test whether group or period dummies would improve a least-squares fit.

    The F law is exact for independent normal errors with one variance. ``"auto"``
    allows uneven variances and, in a test of the periods, any dependence within groups.
    Serial correlation makes a test of the groups reject.

    Parameters
    ----------
    estimator : estimator, default=least squares
        A linear model. Its other effects are in both fits, so ``FixedEffects()`` with
        ``effects="periods"`` tests period effects given group effects.
    effects : {"groups", "periods", "both"}

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`S_0` and :math:`S_1` the residual sums of squares without and with the
    effects, and :math:`k_0` and :math:`k_1` the ranks of those fits, on n rows,

    .. math::

        F = \frac{(S_0 - S_1) / (k_1 - k_0)}{S_1 / (n - k_1)}.

    Examples
    --------
    >>> from sktests import EffectsFTest
    >>> from sktests.datasets import load_grunfeld
    >>> firms = load_grunfeld()
    >>> result = EffectsFTest().fit(firms.data, firms.target, firms.groups).test()
    >>> round(result.statistic, 2), result.df
    (49.21, (10, 207))
    """

    _default_estimator = PooledLeastSquares

    def __init__(self, estimator: Any = None, *, effects: str = "groups") -> None:
        self.estimator = estimator
        self.effects = effects

    @property
    def _time(self) -> TimeUse:  # type: ignore[override]
        return TimeUse.NONE if self.effects == "groups" else TimeUse.MATCHING

    @property
    def _fault(self) -> str:  # type: ignore[override]
        return "period_effects" if self.effects == "periods" else "group_effects"

    def _check_options(self) -> None:
        check_choice("effects", self.effects, _EFFECTS)

    def _title(self) -> str:
        return f"F test of {_EFFECTS[self.effects]} effects"

    def _null_hypothesis(self) -> str:
        return f"There are no {_EFFECTS[self.effects]} effects."

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        model.require(Linear)
        panel = model.panel
        groups = self.effects != "periods"
        periods = self.effects != "groups"
        small, large = (
            refitted(
                model,
                sample,
                within=adds if groups else model.removed.groups,
                periods=adds if periods else None,
            )
            for adds in (False, True)
        )
        df = (_n_free(small) - _n_free(large), _n_free(large))
        if min(df) < 1:
            raise InfeasibleTestError(
                f"The effects add {df[0]:,} parameters and leave {df[1]:,} degrees of "
                "freedom, and the test needs one of each. Check the labels, and that X "
                "does not hold the effects already."
            )
        large.require_noise()
        refuse_removed_means(small.errors(), RowSets(panel, by_period=not groups))
        statistic = _FRatio(small.projection, large.projection, df)
        value = float(statistic.of_residuals(small.levels(), large.levels()))
        measure = Dependence.within_periods if groups else Dependence.within_groups
        dependence = measure(small)
        schemes, by_row = independence_schemes(small, statistic, dependence, groups)
        doubts = Variances.of(large.errors(), panel, large.removed.groups).doubts(
            fail=panel.is_plain and value < 1 + _FAR * np.sqrt(2 / df[0]) * 3
        )
        if self.effects == "both":
            assert isinstance(by_row.errors, FlippedErrors)
            steady = replace(by_row.errors, design=small.design)
            schemes = {"rows": Scheme(replace(by_row, errors=steady))}
            doubts += doubt(
                "uneven variances could pass unseen", slight=dependence.is_small
            )
        else:
            doubts += dependence.doubts(could_mislead=value < _FAR * np.sqrt(df[0]))
        share = {"groups": intraclass_correlation, "periods": period_share}.get(
            self.effects
        )
        outcome = Outcome(
            statistic=value,
            law=fisher(*df),
            **taking_part(panel),
            schemes=schemes,
            doubts=doubts,
            careful=careful_scheme(small, schemes),
            measure=OnDemand(partial(share, small) if share else None),
        )
        return with_matched_law(outcome, small, by_row, weights_or_clusters(panel))


def _n_free(model: Model) -> int:
    panel, rank = model.panel, model.require(Refittable).solver.rank
    return panel.census.n_obs - rank - panel.census.n_groups * model.removed.groups


@dataclass(frozen=True, eq=False)
class _FRatio:
    small: Solver
    large: Solver
    df: tuple[int, int]

    def of_residuals(self, of_small: Array, of_large: Array) -> Array:
        before, after = (
            overall.add(
                np.einsum("...n,...n->...", series, solver.transformation.weigh(series))
            )
            for series, solver in ((of_small, self.small), (of_large, self.large))
        )
        return np.maximum(before - after, 0.0) / after * self.df[1] / self.df[0]

    def __call__(self, residuals: Array) -> Array:
        return self.of_residuals(residuals, self.large.refit(residuals.copy()))
