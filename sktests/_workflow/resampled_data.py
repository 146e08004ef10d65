"""Draws of an estimator's statistic from resampled groups or blocks of periods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sktests._adapters.pipelines import selects_columns
from sktests._data.clusters import Clusters
from sktests._data.frames import take_rows
from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._data.weights import normalised
from sktests._inference.draws import Randomiser
from sktests._limits import max_cells
from sktests._linalg import Array, inverse_root, transposed
from sktests._model.capabilities import Refittable, RowScores, Slopes
from sktests._model.protocol import Model
from sktests._warnings import quiet
from sktests._workflow.own_coefficients import Refit

_NOT_IDENTIFIED = "The resampled data do not identify every coefficient."


@dataclass(frozen=True, eq=False)
class NewtonSteps:
    """One Newton step on resampled clusters, which is exact for least squares."""

    estimate: Array
    to_coef: Array
    hessians: Array  # clusters by parameters by parameters
    scores: Array
    randomiser: Randomiser

    @classmethod
    def of(cls, model: Model, randomiser: Randomiser) -> "NewtonSteps | None":
        """The draw, if the model's coefficients are those of its score equations."""
        panel, width = model.panel, model.design.width
        too_big = panel.n_groups * width**2 > max_cells(panel.n_obs)
        slopes = model.get(Slopes)
        if slopes is None or model.residuals is None or too_big or not width:
            return None
        if not np.abs(slopes.from_parameters).sum(axis=1).all():  # a column was dropped
            return None
        if refittable := model.get(Refittable):
            z, weigh = model.design.dense, refittable.solver.transformation.weigh
            residuals, weighted = weigh(model.residuals.values), map(weigh, z.T)
        else:
            parts = model.require(RowScores).scores.single_index
            assert parts is not None
            z, residuals, curvature = parts
            weighted = map(curvature.__mul__, z.T)
        hessians = [panel.group_sums(z, np.ascontiguousarray(w)) for w in weighted]
        return cls(
            slopes.values,
            slopes.from_parameters,
            panel.cluster_sums(np.stack(hessians, axis=1), axis=0),
            panel.cluster_sums(panel.group_sums(z, residuals), axis=0),
            randomiser,
        )

    @property
    def cells(self) -> int:
        return 2 * len(self.scores) + self.hessians[0].size

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        counts = self.randomiser.cluster_counts(rng, size).astype(float)
        scale = np.diag(self.hessians.sum(axis=0))
        roots = inverse_root(np.tensordot(counts, self.hessians, axes=1), scale)
        steps = (transposed(roots) @ roots @ (counts @ self.scores)[..., None])[..., 0]
        steps[(np.abs(roots).sum(axis=2) == 0).any(axis=1)] = np.nan  # not identified
        return self.estimate + steps @ self.to_coef.T


@dataclass(frozen=True, eq=False)
class Refits:
    """Resample the rows and fit a clone to each sample."""

    estimator: Any
    sample: Sample
    randomiser: Randomiser
    statistic: Callable[[Any], Any] | None  # None is the coefficients
    labels: Any  # of the statistic on the full sample
    identified: int  # how many coefficients the full sample identifies
    groups: bool
    block_length: int | None  # None leaves the periods as they are

    @property
    def cells(self) -> int:
        return max(self.sample.panel.n_obs, 2**16)  # small batches: each draw is slow

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        draws = np.full((size, len(self.labels)), np.nan)
        for draw in draws:
            if not isinstance(values := self._one(rng), str):
                draw[:] = values
        return draws

    def a_failure(self) -> str:
        """Why a draw fails, found by trying a few."""
        rng = np.random.default_rng(0)
        return next((v for _ in range(30) if isinstance(v := self._one(rng), str)), "")

    def _one(self, rng: np.random.Generator) -> Array | str:
        sample = self._resample(rng)
        try:
            with quiet():  # the fit to the real data has warned
                fit = Refit.of(self.estimator, sample, is_draw=True)
                own = self.statistic
                values = fit.coefficients() if own is None else own(fit.estimator)
        except (ValueError, ArithmeticError, np.linalg.LinAlgError) as error:
            return str(error)
        has_labels = isinstance(values, pd.Series)
        names_columns = own is None or (
            has_labels and self.labels.inferred_type == "string"
        )
        if names_columns and selects_columns(self.estimator):
            if 0 < fit.identified < len(values) <= len(self.labels) <= self.identified:
                return _NOT_IDENTIFIED
            return values.reindex(self.labels, fill_value=0.0).to_numpy()
        if fit.identified < self.identified:
            return _NOT_IDENTIFIED
        if np.size(values) != len(self.labels) or (
            has_labels and not values.index.equals(self.labels)
        ):
            return (
                "The statistic's length or labels changed. One that belongs to a "
                "particular group or period cannot be resampled."
            )
        return np.ravel(values)

    @cached_property
    def _row_of_cell(self) -> Array:
        """Groups by periods; -1 where there is no row."""
        panel = self.sample.panel
        return panel.wide(np.arange(1, panel.n_obs + 1)).T - 1

    def _resample(self, rng: np.random.Generator) -> Sample:
        sample, panel = self.sample, self.sample.panel
        clusters = np.argsort(self.randomiser.ranks)
        if self.groups:  # a cluster drawn twice gets two codes, and so do its groups
            counts = self.randomiser.cluster_counts(rng, 1)[0]
            clusters = np.repeat(clusters, counts[clusters])
        members = np.bincount(panel.cluster)
        cluster, chosen = _unfolded(
            (members.cumsum() - members)[clusters], members[clusters]
        )
        if self.block_length is None:
            group, rows = _unfolded(panel.starts[chosen], panel.sizes[chosen])
            period, steps, labels = panel.period[rows], panel.steps, panel.period_labels
        else:
            periods, steps = self._blocks(rng)
            cells = self._row_of_cell[np.ix_(chosen, periods)]
            (group, period), rows = np.nonzero(cells >= 0), cells[cells >= 0]
            labels = _new_labels(len(steps))
        drawn = Panel(
            group,
            period,
            replace(panel.calendar, labels=labels, steps=steps),
            _new_labels(len(chosen)) if self.groups else panel.group_labels[chosen],
            weights=None if panel.weights is None else normalised(panel.weights[rows]),
            clusters=panel.clusters and Clusters(cluster, _new_labels(len(clusters))),
        ).compacted()
        rows = rows if panel.order is None else panel.order[rows]
        X, instruments = (
            None if table is None else take_rows(table, rows)
            for table in (sample.X, sample.instruments)
        )
        given = X if sample.given_X is sample.X else take_rows(sample.given_X, rows)
        return replace(
            sample,
            X=X,
            y=sample.y[rows],
            instruments=instruments,
            panel=drawn,
            given_X=given,
            kept=None,
        )

    def _blocks(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Circular blocks of periods, on a calendar with a gap at every join."""
        panel, length = self.sample.panel, self.block_length or 1
        count = panel.n_periods
        firsts = rng.integers(count, size=(-(-count // length), 1))
        periods = ((firsts + np.arange(length)) % count).ravel()[:count]
        jumps = np.diff(panel.steps[periods], prepend=0)
        jumps[(np.arange(count) % length == 0) | (jumps < 1)] = panel.n_periods + 1
        return periods, np.cumsum(jumps)


def _unfolded(starts: Array, lengths: Array) -> tuple[Array, Array]:
    """For ranges laid end to end: each entry's range, and the entry itself."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts - lengths.cumsum() + lengths)[owner]


def _new_labels(count: int) -> Any:
    """Labels that no statistic can mistake for those of the real data."""
    return pd.Index(-0.5 - np.arange(count))
