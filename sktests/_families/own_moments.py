"""A test of the user's own moments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sktests._data.frames import take_rows, without
from sktests._data.sample import Sample
from sktests._data.tables import Columns, as_columns
from sktests._errors import check_flags
from sktests._estimators.static.effects import FixedEffects
from sktests._families.base import SpecTest, TimeUse
from sktests._families.block_moments import Moments
from sktests._families.moments import MomentStatistic, moment_test
from sktests._inference.outcome import Outcome
from sktests._limits import MAX_MOMENTS, check_limit
from sktests._linalg import Array
from sktests._model.protocol import Model
from sktests._solvers.design import Design

_MOST_COLUMNS = 500


class MomentTest(SpecTest):
    r"""Test that functions of the residuals and the data have mean zero.

    You write the moments; the test allows for the estimated parameters and for any
    dependence within groups. It needs many more independent groups than moments.
    Other quantities that your function estimates, such as a mean, are taken as known.

    Parameters
    ----------
    estimator : estimator, default=FixedEffects()
    moments : callable
        ``moments(residuals, X)`` returns one value for each row, or several as a
        table or a dict. Rows are in input order; residuals are less their group means
        if the model has group effects; X is as passed to ``fit``, less named columns.
        The
        function also gets ``y``, ``groups`` or ``time`` if it names them as arguments.
    center : bool, default=False
        Centre the moments' variance. This over-rejects with many moments.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Notes
    -----
    With :math:`m_i` the function's values summed over group i,

    .. math::

        Q = \Big(\sum_i m_i\Big)' \Big(\sum_i \tilde m_i \tilde m_i'\Big)^{-1}
        \Big(\sum_i m_i\Big)

    is chi-square, where :math:`\tilde m_i` adds the group's influence on the estimated
    parameters.

    References
    ----------
    Newey, W. K. (1985). Generalized method of moments specification testing. Journal of
    Econometrics 29, 229-256. :doi:`10.1016/0304-4076(85)90154-X`

    Examples
    --------
    Does the errors' variance move with the regressors?

    >>> from sktests import MomentTest
    >>> from sktests.datasets import load_wage_panel
    >>> def heteroskedasticity(residuals, X):
    ...     excess = residuals**2 - (residuals**2).mean()
    ...     return (X - X.mean()).mul(excess, axis=0)
    >>> wages = load_wage_panel()
    >>> test = MomentTest(moments=heteroskedasticity)
    >>> test.fit(wages.data, wages.target, wages.groups).test().df
    3
    """

    _name = "Moment test"
    _null = "The given functions of the errors and the data have mean zero."
    _advice = "See details['moments'] for the moments that are far from zero."
    _default_estimator = FixedEffects
    _time = TimeUse.NONE
    _runs_on_dask = False  # the user's function may take means of its own

    def __init__(
        self,
        estimator: Any = None,
        *,
        moments: Callable[..., Any] | None = None,
        center: bool = False,
    ) -> None:
        self.estimator = estimator
        self.moments = moments
        self.center = center

    def _check_options(self) -> None:
        if not callable(self.moments):
            raise ValueError(
                f"moments={self.moments!r} must be a function(residuals, X)."
            )
        check_flags(center=self.center)

    def _evaluate(self, model: Model, sample: Sample) -> Outcome:
        assert self.moments is not None
        moments = partial(
            _UserMoments,
            function=self.moments,
            sample=sample,
            demean=model.removed.groups,
        )
        names = moments(model.panel.whole).by_row(model.errors()).names
        check_limit("moments", len(names), MAX_MOMENTS, "Return fewer columns.")
        takes_part = model.panel.sizes > model.removed.groups
        # The function may use all rows, as in taking their mean: that is no sum.
        recipe = MomentStatistic(
            moments, model.design, takes_part, centre=self.center, is_sum=False
        )
        form, outcome = moment_test(
            model, recipe, draw=None, remedy="Return fewer columns."
        )
        columns = {"mean": form.total / outcome.n_obs, "z": form.standardised}
        return replace(outcome, details={"moments": pd.DataFrame(columns, index=names)})


@dataclass(frozen=True, eq=False)
class _UserMoments(Moments):
    function: Callable[..., Any]
    sample: Sample
    demean: bool

    @property
    def relative_step(self) -> float:
        # Short enough for curved moments, and long enough for signs and indicators.
        return float(0.5 * self.panel.n_obs ** (-1 / 3))

    def jacobian(self, residuals: Array, design: Design) -> Array:
        if design.width > _MOST_COLUMNS:  # neglect what groups share, such as a mean
            return super().jacobian(residuals, design)
        return self.jacobian_by_column(residuals, design)

    @cached_property
    def _places(self) -> Array:
        """For each row in input order, its place in the panel."""
        return self.panel.unsort(np.arange(self.panel.n_obs))

    @cached_property
    def _data(self) -> tuple[Any, dict[str, Any]]:
        panel, X, places = self.panel, self.sample.given_X, self._places
        rows = places if panel.order is None else panel.order[places]
        offered = {
            "y": lambda: self.sample.y[rows],
            "groups": lambda: np.asarray(panel.group_labels)[panel.group[places]],
            "time": lambda: np.asarray(panel.period_labels)[panel.period[places]],
        }
        wanted = list(inspect.signature(self.function).parameters)[2:]
        extras = {name: make() for name, make in offered.items() if name in wanted}
        X = without(X, self.sample.named_columns)
        return None if X is None else take_rows(X, rows), extras

    def by_row(self, errors: Array) -> Columns:
        X, extras = self._data
        values = self.function(errors[self._places], X, **extras)
        if isinstance(values, Mapping | pd.Series):
            values = pd.DataFrame(values)
        elif np.ndim(values) < 2:
            values = np.reshape(values, (-1, 1))
        if np.shape(values)[0] != len(errors):
            raise ValueError(
                f"moments must return one row for each of the {len(errors):,} "
                f"residuals, but returned shape {np.shape(values)}. Do not sum or "
                "average them."
            )
        names = (
            None
            if hasattr(values, "columns")
            else [f"m{j}" for j in range(np.shape(values)[1])]
        )
        return as_columns(values, "The result of moments", names)

    def __call__(self, residuals: Array) -> Array:
        panel = self.panel
        errors = panel.demean(residuals) if self.demean else residuals
        values = np.empty_like(by_row := self.by_row(errors).values)
        values[self._places] = by_row
        sums = panel.group_sums(values)
        # Within residuals times anything constant in a group sum to rounding error.
        sums *= np.linalg.norm(sums, axis=0) > 1e-10 * np.linalg.norm(values, axis=0)
        return sums.T * (panel.sizes > self.demean)
