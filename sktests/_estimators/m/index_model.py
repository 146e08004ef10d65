"""M-estimators with linear indices: generalised linear models and their kin."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._errors import InfeasibleTestError
from sktests._linalg import Array, chunks, column_sums
from sktests._model.building import known_errors, noise_floor
from sktests._model.capabilities import RowScores, Slopes
from sktests._model.coefficients import Coefficients, Optimum
from sktests._model.influence import KnownInfluence
from sktests._model.protocol import Model, Residuals
from sktests._solvers.design import Design, Regressors
from sktests._solvers.losses import Loss
from sktests._solvers.newton import minimise
from sktests._solvers.scores import IndexScores


@dataclass(frozen=True, eq=False)
class IndexObjective:
    """A loss applied to data. Its parameters are in the regressors' basis."""

    row_loss: Loss
    regressors: Regressors
    y: Array
    panel: Panel
    _losses: dict[bytes, float] = field(default_factory=dict, init=False)  # by theta
    _last_index: dict[bytes, Array] = field(default_factory=dict, init=False)

    @cached_property
    def _tables(self) -> list[Array]:
        linear = [self.regressors.values] * len(self.row_loss.suffixes)
        return linear + [np.ones((len(self.y), 1))] * len(self.row_loss.constants)

    @cached_property
    def loadings(self) -> Array:
        """Maps the user's coefficients, index after index, to the parameters."""
        linear = [self.regressors.loadings] * len(self.row_loss.suffixes)
        return block_diag(*linear, *[[[1.0]]] * len(self.row_loss.constants))

    @property
    def transform(self) -> Array:
        """Maps the parameters back to the user's coefficients."""
        linear = [self.regressors.transform] * len(self.row_loss.suffixes)
        return block_diag(*linear, *[[[1.0]]] * len(self.row_loss.constants))

    @property
    def _names(self) -> list[str]:
        loss, columns = self.row_loss, self.regressors.names
        return [
            n + suffix for suffix in loss.suffixes for n in columns
        ] + loss.constants

    def coefficients(self, theta: Array) -> Coefficients:
        """The user's coefficients at some parameters."""
        regressors, loss, transform = self.regressors, self.row_loss, self.transform
        is_slope = np.arange(len(regressors.names)) >= regressors.has_intercept
        kept = np.ones(len(transform), dtype=bool)
        kept[: len(kept) - len(loss.constants)] = np.tile(
            regressors.kept, len(loss.suffixes)
        )
        slopes = np.flatnonzero(np.tile(is_slope, len(loss.suffixes)))
        return Coefficients(self._names, transform @ theta, kept, transform, slopes)

    def index(self, theta: Array) -> Array:
        """A search asks for that of the same parameters several times in a row."""
        if (key := theta.tobytes()) not in self._last_index:
            ends = np.cumsum([table.shape[1] for table in self._tables])
            parts = zip(self._tables, np.split(theta, ends[:-1]), strict=True)
            self._last_index.clear()
            self._last_index[key] = np.array([table @ part for table, part in parts])
        return self._last_index[key]

    def loss(self, theta: Array) -> float:
        if (key := theta.tobytes()) not in self._losses:
            self._losses[key] = overall.once("loss", partial(self._summed_loss, theta))
        return self._losses[key]

    def _summed_loss(self, theta: Array) -> float:
        with np.errstate(all="ignore"):
            index, losses = self.index(theta), np.empty(len(self.y))
            for rows in chunks(len(self.y), 4):
                losses[rows] = self.row_loss(index[:, rows], self.y[rows])
            total = float(overall.sum(self.panel.weighted(losses)))
        return total if np.isfinite(total) else np.inf

    def scores(self, index: Array) -> IndexScores:
        residuals = np.empty(index.shape)
        curvature = np.empty((len(index), *index.shape))
        for rows in chunks(len(self.y), 4):  # to keep the steps in the cache
            residuals[:, rows], curvature[..., rows] = self.row_loss.derivatives(
                index[:, rows], self.y[rows]
            )
        return IndexScores(
            self.panel,
            self._names,
            self.loadings,
            self._tables,
            self.panel.weighted(residuals),
            self.panel.weighted(curvature),
        )

    def linearise(self, theta: Array) -> tuple[IndexScores, Array]:
        return self.scores(self.index(theta)), np.eye(len(theta))

    def start(self) -> Array:
        """The parameters that come closest to a model with no slopes."""
        pairs = zip(self._tables, self.row_loss.start(self.y), strict=True)
        return np.concatenate(
            [
                np.linalg.solve(self._gram(x), overall.add(column_sums(x))) * value
                for x, value in pairs
            ]
        )

    def _gram(self, table: Array) -> Array:
        is_known = table is self.regressors.values
        return self.regressors.gram if is_known else overall.add(table.T @ table)

    def fit(self, guess: Array | None = None) -> tuple[Array, Model]:
        """Find the optimum, from ``guess`` if that is the better start."""
        if overall.min(self.y) == overall.max(self.y):
            raise InfeasibleTestError(
                "y is constant, so there is nothing to fit and no errors to test."
            )
        starts = [self.start()] if guess is None else [self.start(), guess]
        theta, scores, _ = minimise(self, min(starts, key=self.loss))
        mean, slope = self.row_loss.prediction(self.index(theta)) or (None, None)
        values = self.regressors.values
        model = Model(
            None if mean is None else Residuals(self.y - mean, noise_floor(self.y)),
            Design(self.panel, values, scale=slope),
            KnownInfluence(scores.influence()[:, : values.shape[1]]),
        ).having(RowScores(scores), Optimum(self.coefficients(theta)))
        if scores.single_index:
            to_slopes = self.regressors.to_slopes
            model = model.having(Slopes(to_slopes @ theta, to_slopes))
        return theta, model

    def frozen(self, index: Array) -> Model:
        """The model at given indices, with nothing estimated."""
        prediction = self.row_loss.prediction(index)
        assert prediction is not None
        floor = noise_floor(self.y)
        model = known_errors(self.y - prediction[0], self.regressors, self.panel, floor)
        return model.having(RowScores(replace(self.scores(index), curvature=None)))
