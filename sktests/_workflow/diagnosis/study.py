"""A model and its complete rows, in one form whatever the user passed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sktests import _overall as overall
from sktests._adapters.adapt import Fit, SharedFits
from sktests._adapters.kinds import kind_of
from sktests._data.categories import dummies_of
from sktests._data.sample import Sample
from sktests._data.time.calendar import Calendar
from sktests._errors import InfeasibleTestError
from sktests._estimators.pitfalls import lags_of_y
from sktests._families.coefficients.wald import coefficients_of
from sktests._linalg import Array, find_basis, ratio
from sktests._model.covariances import ACROSS_GROUPS, covariance_of
from sktests._model.protocol import Model
from sktests._warnings import quiet
from sktests._workflow.advice import LEAST_SQUARES, Traits


@dataclass(frozen=True, eq=False)
class Study:
    """All columns match by position, and no two have the same name."""

    estimator: Any
    y: Any
    X: Any  # with the labels of any absorbed effects
    labels: dict[str, Any]  # by the argument of fit that takes them
    instruments: Any = None
    periods: tuple[Array, Calendar] | None = None  # as they were before rows were lost
    covariance: str = "clustered"  # that of the user's own standard errors
    reads_arrays: bool = False  # whether the estimator must not get a frame
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    mended: tuple[str, ...] = ()  # the faults whose remedies were made, in order
    added: tuple[str, ...] = ()  # the columns that those added
    fits: SharedFits = field(default_factory=SharedFits, init=False)

    @cached_property
    def sample(self) -> Sample:
        X = self.X.to_numpy() if self.reads_arrays else self.X
        y = self.y.to_numpy() if self.reads_arrays else self.y
        given = {"time": None, "instruments": self.instruments} | self.labels
        sample = Sample.from_user(X, y, **given)
        overall.pause()
        if self.periods is None:
            return sample
        panel, (period, calendar) = sample.panel, self.periods
        if (panel.n_periods, panel.calendar.step) == (
            len(calendar.steps),
            calendar.step,
        ):
            return sample
        panel = replace(panel, period=panel.sort(period), calendar=calendar)
        return replace(sample, panel=panel.compacted())

    @cached_property
    def fit(self) -> Fit:
        sample = self.sample  # whose warnings are about the user's labels
        with quiet():
            return self.fits(self.estimator, sample)

    @property
    def model(self) -> Model:
        return self.fit.require_model()

    @cached_property
    def traits(self) -> Traits:
        traits = Traits.of(self.estimator, self.sample.panel, self.X.shape[1])
        time = self.labels.get("time")
        has_dummies = time is not None and bool(dummies_of(time, self.X))
        return replace(
            traits,
            kind=kind_of(self.fit.estimator),
            has_periods=self.model.removed.periods or has_dummies,
            covariance=self.covariance,
            has_lagged_y=bool(self.lags_of_y),
        )

    @cached_property
    def lags_of_y(self) -> list[str]:
        sample = self.sample
        if not sample.panel.timed or sample.y.dtype.kind not in "iuf":
            return []
        return lags_of_y(sample.numeric_columns, sample.outcome, sample.panel)

    def with_covariance(self, covariance: str) -> "Study":
        if covariance in ACROSS_GROUPS and kind_of(self.estimator) not in LEAST_SQUARES:
            raise ValueError(
                f"Only least squares has {covariance} errors here. Cluster this model "
                "in one way, by units that hold whole groups."
            )
        return replace(self, covariance=covariance)

    @property
    def own_covariance(self) -> str:
        """The user's, unless it takes rows to be independent."""
        is_clustered = self.covariance not in ("classical", "robust")
        return self.covariance if is_clustered else "clustered"

    @cached_property
    def table(self) -> tuple[Any, tuple[str, ...]]:
        """The coefficients and any doubts about their errors; None for a learner."""
        try:
            coefficients = coefficients_of(self.model)
        except InfeasibleTestError:
            return None, ()
        return covariance_of(coefficients, self.own_covariance).tabulate()

    def frame(self) -> Any:
        """All columns side by side, in new memory."""
        parts = [self.y, *self.labels.values(), self.X, self.instruments]
        return pd.concat([part for part in parts if part is not None], axis=1).copy()

    def new_name(self, name: str) -> str:
        instruments = () if self.instruments is None else self.instruments
        others = [column.name for column in (self.y, *self.labels.values())]
        return unused(name, {*others, *self.X, *instruments})

    def varying_columns(self) -> list[str]:
        """The numeric columns that change within some group."""
        columns, panel = self.sample.numeric_columns, self.sample.panel
        follows = np.diff(panel.group) == 0
        changes = np.diff(panel.sort(columns.values), axis=0)[follows]
        return np.array(columns.names)[overall.any(changes, axis=0)].tolist()

    def columns_to_average(self) -> list[str]:
        """Those whose group means the model lacks.

        Period dummies go first. Age moves within a group only as they do, so its mean
        would stand in for theirs, and leave it a slope that means nothing.
        """
        columns, panel = self.sample.numeric_columns, self.sample.panel
        table = panel.sort(columns.values) - columns.means
        lengths, varying = overall.norm(table, 0), self.varying_columns()
        sums, sizes = overall.add(panel.period_sums(table)), panel.period_sizes[:, None]
        by_period = ratio(sums**2, sizes).sum(axis=0) > (1 - 1e-10) * lengths**2
        chosen = [
            j
            for j in np.argsort(~by_period, kind="stable")
            if columns.names[j] in varying
            and (by_period[j] or columns.names[j] not in self.added)
        ]
        means = panel.group_sums(table[:, chosen]) / panel.sizes[:, None]
        both = np.column_stack([np.ones(len(table)), table, means[panel.group]])
        is_new = find_basis(both, 1e-5 * np.r_[0, lengths, lengths[chosen]]).kept
        return [columns.names[j] for j in compress(chosen, is_new[1 + len(lengths) :])]


def unused(name: str, taken: set[str]) -> str:
    """The name, with as many underscores after it as make it new."""
    return unused(f"{name}_", taken) if name in taken else name
