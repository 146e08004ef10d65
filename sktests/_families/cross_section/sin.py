"""Sin's test of cross-sectional correlation, and its mirror for group effects."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._data.labels import natural_order
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._effect_sizes.correlations import intraclass_correlation, period_share
from sktests._errors import InfeasibleTestError, check_choice, check_count
from sktests._estimators.static.linear import PooledLeastSquares
from sktests._families.applicability import no_time, unless
from sktests._families.base import SpecTest, TimeUse, largest_groups, taking_part
from sktests._families.cross_section import common
from sktests._families.cross_section.dependence import Dependence
from sktests._families.cross_section.draws import careful_scheme, independence_schemes
from sktests._families.cross_section.row_sets import RowSets, SetProjection
from sktests._families.cross_section.signed_sums import SignedSums
from sktests._families.cross_section.sin_doubts import error_doubts, law_doubts
from sktests._families.cross_section.sin_statistic import SinStatistic
from sktests._families.matched_laws import weights_or_clusters, with_matched_law
from sktests._inference.effect import OnDemand
from sktests._inference.laws import normal
from sktests._inference.outcome import Outcome
from sktests._linalg import Array, ratio
from sktests._model.centring import with_centred_residuals
from sktests._model.protocol import Model
from sktests._partitions.arguments import not_on_dask

_MOST_CELLS = 5_000_000  # of absorbed dummies that are written out for the exact law


class _SinTest(SpecTest):
    """Whether the residuals of a set of rows (a period, or a group) move together."""

    _default_estimator = PooledLeastSquares
    _by_period: bool
    _absorbed: str  # what to say if the model has the effects that are tested for

    def __init__(
        self,
        estimator: Any = None,
        *,
        regime: str = "auto",
        alternative: str = "greater",
        variance: str = "exogenous",
        subsample: tuple[int, int] | None = None,
    ) -> None:
        self.estimator = estimator
        self.regime = regime
        self.alternative = alternative
        self.variance = variance
        self.subsample = subsample

    def _require_partitionable(self) -> None:
        super()._require_partitionable()
        if self.subsample is not None:
            raise not_on_dask(
                f"{type(self).__name__}(subsample=...)", "Leave it at None."
            )

    def _check_options(self) -> None:
        check_choice("regime", self.regime, ["auto", "joint", "large_t", "large_n"])
        check_choice("alternative", self.alternative, ["greater", "less", "two-sided"])
        check_choice("variance", self.variance, ["exogenous", "general", "robust"])
        if self.subsample is not None:
            if not isinstance(self.subsample, tuple | list) or len(self.subsample) != 2:
                raise ValueError(
                    f"subsample={self.subsample!r} must be a pair (groups, periods)."
                )
            for count in self.subsample:
                check_count("subsample", count)

    @property
    def _many_sets(self) -> str:
        return "large_t" if self._by_period else "large_n"

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        if model.removed.periods if self._by_period else model.removed.groups:
            raise InfeasibleTestError(self._absorbed)
        model, notes = with_centred_residuals(model)
        panel, errors = model.panel, model.errors()
        sets = RowSets(panel, self._by_period, self._mask(panel))
        if sets.largest < 2:
            inner, outer = (
                ("groups", "period") if self._by_period else ("rows", "group")
            )
            raise InfeasibleTestError(
                f"The test needs at least 2 {inner} in some {outer}, but each of the "
                f"{sets.count:,} has 1. Check the labels, or use coarser periods."
            )
        cause, solver = weights_or_clusters(panel), model.projection
        if (dummies := model.design.dummies) and not cause:
            if dummies.width * panel.census.n_obs > _MOST_CELLS:
                cause = "many absorbed levels"
            elif solver.effects is not None:
                solver = model.dense_projection()
        projection = SetProjection(sets, solver)
        traces = None if cause else projection.traces()
        if (traces and traces[0] < 1e-8 * sets.count) or self._has_dummies(sample):
            raise InfeasibleTestError(self._absorbed)
        common.refuse_removed_means(errors, RowSets(panel, self._by_period))
        limits = {"auto": "exact", "joint": "joint", self._many_sets: "sets"}
        statistic = SinStatistic(
            projection, limits.get(self.regime, "members"), self.variance
        )
        mirrored = not self._by_period
        measure = Dependence.within_periods if mirrored else Dependence.within_groups
        dependence = measure(model)
        schemes, by_row = independence_schemes(model, statistic, dependence, mirrored)
        if SignedSums.suits(statistic):
            signed = SignedSums(model, statistic)
            schemes["groups"] = replace(schemes["groups"], draw=signed)
        value = float(statistic(errors))
        doubts = error_doubts(model, statistic, value, dependence, bool(cause))
        if panel.clusters is not None and self._by_period:
            notes += (common.BETWEEN_CLUSTERS,)
        outcome = Outcome(
            statistic=value,
            law=statistic.law(traces, self.alternative)
            if traces
            else normal(self.alternative),
            **taking_part(panel),
            schemes=schemes,
            details=self._details(sets, errors),
            notes=notes + self._notes(statistic, sample),
            doubts=doubts
            + (() if cause else law_doubts(model, statistic, self.regime)),
            careful=careful_scheme(model, schemes),
            measure=OnDemand(
                partial(
                    period_share if self._by_period else intraclass_correlation, model
                )
            ),
        )
        return with_matched_law(outcome, model, by_row, cause) if cause else outcome

    def _has_dummies(self, sample: Sample) -> bool:
        needed = (
            sample.panel.n_periods if self._by_period else sample.panel.census.n_groups
        ) - 1
        if not 0 < needed <= len(sample.names):
            return False
        return common.n_set_level_columns(sample, self._by_period) >= needed

    def _mask(self, panel: Panel) -> Array | None:
        if self.subsample is None:
            return None
        n_groups, n_periods = self.subsample
        if n_periods < panel.n_periods:
            panel.require_order()
        if n_groups > panel.n_groups or n_periods > panel.n_periods:
            raise InfeasibleTestError(
                f"subsample={self.subsample!r} asks for more than the "
                f"{panel.n_groups:,} groups and {panel.n_periods:,} periods at hand. "
                "Lower it."
            )
        is_early = np.argsort(natural_order(panel.group_labels)) < n_groups
        return 1.0 * (panel.expand(is_early) & (panel.period < n_periods))

    def _details(self, sets: RowSets, errors: Array) -> dict[str, Any]:
        weighted, sizes = sets.panel.weighted(errors), sets.sizes
        sums, weights = sets.sum(weighted), sets.panel.weights
        squares = sizes if weights is None else sets.sum(weights**2)
        z = ratio(sums, np.sqrt(squares * overall.mean(errors**2)))
        means = ratio(sums, sets.masses)
        if not self._by_period:
            return largest_groups(sets.panel, abs_z=np.abs(z), mean_residual=means)
        columns = {"z": z, "mean_residual": means, "n_obs": sizes.astype(int)}
        return {"periods": pd.DataFrame(columns, sets.panel.period_labels)[sizes > 0]}

    def _notes(self, statistic: SinStatistic, sample: Sample) -> tuple[str, ...]:
        notes = []
        used_by = {"general": ["sets"], "robust": ["sets", "joint"]}
        if statistic.limit not in used_by.get(self.variance, [statistic.limit]):
            notes.append(
                f"variance={self.variance!r} plays no part under "
                f"regime={self.regime!r}; it belongs to regime={self._many_sets!r}."
            )
        if sample.X is None:
            notes.append("With X=None the errors are taken to have mean zero.")
        return tuple(notes)


class CrossSectionalCorrelationTest(_SinTest):
    r"""Test whether different groups' errors move together in the same period.

    The null is that errors are uncorrelated across groups; the test has power against
    a common shock, such as an omitted period effect. Its laws assume errors that are
    also uncorrelated over time, with a constant variance. ``"auto"`` does not.

    Parameters
    ----------
    estimator : estimator, default=least squares
        It must not have period effects.
    regime : {"auto", "joint", "large_t", "large_n"}
        ``"auto"`` is a finite-sample law for any numbers of groups and periods. The
        others are the limits in which both, the periods, or the groups are many;
        ``"large_t"`` gives Honda's statistic.
    alternative : {"greater", "less", "two-sided"}
        Positive or negative correlation; two-sided refers to the absolute value.
    variance : {"exogenous", "general", "robust"}
        For ``"large_t"``. ``"general"`` lets regressors respond to other groups'
        errors. ``"robust"`` allows heteroskedasticity, and also applies to ``"joint"``.
    subsample : (int, int), optional
        Use the first groups (by label) and the first periods only (Sin's CSC1).

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`e_{it}` the residuals of N groups in T periods, and :math:`\hat\sigma^2`
    their mean square,

    .. math::

        \mathrm{CSC0} = \frac{\sum_t \sum_{i \ne j} e_{it} e_{jt}}{\hat\sigma^2 N
        \sqrt{2 T}}.

    :doc:`/background/cross-section` gives the law of each regime.

    References
    ----------
    Sin, C. (2010). Testing for cross-sectional correlation in panels with various
    cross-sectional dimensions (N) and various time-series dimensions (T). Manuscript,
    National Tsing Hua University.

    Honda, Y. (1985). Testing the error components model with non-normal disturbances.
    Review of Economic Studies 52, 681-690.

    Examples
    --------
    >>> from sktests import CrossSectionalCorrelationTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = CrossSectionalCorrelationTest()
    >>> test.fit(wages.data, wages.target, wages.groups, wages.time).test().reject()
    True
    """

    _name = "Cross-sectional correlation test (Sin)"
    _null = common.NULL
    _fault = "period_effects"
    _by_period = True
    _time = TimeUse.MATCHING
    _absorbed = (
        "The model has period effects (or there is only one period), so each period's "
        "residuals sum to zero and the statistic is a constant. Test the model without "
        "them, or use PesaranCDTest(kind='weighted_cd')."
    )

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return no_time(model) or unless(
            not model.removed.periods, "The model has period effects."
        )


class GroupEffectTest(_SinTest):
    r"""Test whether the errors of a group share a common level.

    The null is that there are no group effects, so that pooled least squares and its
    plain standard errors will do. This is :class:`CrossSectionalCorrelationTest` with
    groups and periods swapped (Sin's TSC0). Serial correlation also makes it reject.

    Parameters
    ----------
    estimator : estimator, default=least squares
        It must not have group effects.
    regime : {"auto", "joint", "large_t", "large_n"}
        Still names the dimension that is large, so ``"large_n"`` gives Honda's
        statistic and is the regime to which ``variance`` applies.
    alternative, variance, subsample
        As for :class:`CrossSectionalCorrelationTest`.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`e_{it}` the residuals of N groups in T periods, and :math:`\hat\sigma^2`
    their mean square,

    .. math::

        \mathrm{TSC0} = \frac{\sum_i \sum_{s \ne t} e_{is} e_{it}}{\hat\sigma^2 T
        \sqrt{2 N}}.

    :doc:`/background/cross-section` gives the law of each regime.

    References
    ----------
    Sin, C. (2010). Testing for cross-sectional correlation in panels with various
    cross-sectional dimensions (N) and various time-series dimensions (T). Manuscript,
    National Tsing Hua University.

    Honda, Y. (1985). Testing the error components model with non-normal disturbances.
    Review of Economic Studies 52, 681-690.

    Examples
    --------
    >>> from sktests import GroupEffectTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = GroupEffectTest(regime="large_n")
    >>> round(test.fit(wages.data, wages.target, wages.groups).test().statistic, 2)
    59.8
    """

    _name = "Group effect test (Sin)"
    _null = "The errors of a group share no common level: there are no group effects."
    _fault = "group_effects"
    _by_period = False
    _takes_forward_folds = _takes_classes = True
    _time = TimeUse.NONE
    _absorbed = (
        "The model already has group effects, so there is nothing left to test for. "
        "Test a pooled model, such as the default or LinearRegression()."
    )

    @classmethod
    def _unsuited(cls, model: Model, is_chosen: bool) -> str:
        return unless(
            not (is_chosen and model.removed.groups), "The model has group effects."
        )

    @classmethod
    def _for_suite(cls, estimator: Any, model: Model) -> SpecTest:
        return cls(estimator)  # by default a pooled fit, in which the effects show
