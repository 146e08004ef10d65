"""True nulls made from real panels: their X, gaps, slopes, effects and error scales."""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from sktests import datasets


def _shared(name):
    return lambda: pd.read_csv(Path(os.environ["SKTESTS_DATA"]) / f"{name}.csv.gz")


@dataclass(frozen=True)
class Source:
    load: object
    n_groups: int
    labels: tuple
    outcome: str
    columns: list
    logs: str  # which of the variables "logs" takes logs of, or "given" if y has them


SOURCES = {
    "grunfeld": Source(
        lambda: datasets.load_grunfeld().frame,
        11,
        ("firm", "year"),
        "invest",
        ["value", "capital"],
        "all",
    ),
    "wages": Source(
        lambda: datasets.load_wage_panel().frame,
        545,
        ("nr", "year"),
        "lwage",
        ["union", "expersq", "married"],
        "given",
    ),
    "rand": Source(
        lambda: datasets.load_rand_hie().frame,
        5912,
        ("zper", "year"),
        "mdvis",
        ["xage"],
        "count",
    ),
    "empluk": Source(
        _shared("empluk"),
        140,
        ("firm", "year"),
        "emp",
        ["wage", "capital", "output"],
        "all",
    ),
    "nlswork": Source(
        _shared("nlswork"),
        4699,
        ("idcode", "year"),
        "ln_wage",
        ["tenure", "age", "ttl_exp"],
        "given",
    ),
    "births": Source(
        _shared("birthweight"),
        12360,
        ("momid3", "idx"),
        "dbirwt",
        ["male", "dmage"],
        "outcome",
    ),
}
SHARED = ["empluk", "nlswork", "births"]  # read from the folder SKTESTS_DATA


@dataclass(frozen=True, eq=False)
class RealPanel:
    """A within fit, whose residuals give the scales of new errors."""

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray  # sorted codes
    time: np.ndarray

    def means(self, values):
        """Each row's group mean."""
        return (np.bincount(self.groups, values) / self._sizes)[self.groups]

    @cached_property
    def _sizes(self):
        return np.bincount(self.groups)

    @cached_property
    def slopes(self):
        within = self.X - np.column_stack([self.means(x) for x in self.X.T])
        return np.linalg.lstsq(within, self.y - self.means(self.y), rcond=None)[0]

    @cached_property
    def effects(self):
        """One for each group."""
        return np.bincount(self.groups, self.y - self.X @ self.slopes) / self._sizes

    @cached_property
    def residuals(self):
        return self.y - self.X @ self.slopes - self.effects[self.groups]

    @cached_property
    def _period_scales(self):
        period, squares = (
            np.unique(self.time, return_inverse=True)[1],
            self.residuals**2,
        )
        by_period = np.bincount(period, squares) / np.bincount(period)
        return np.sqrt(by_period / squares.mean())[period]

    @cached_property
    def _later_rows(self):
        """The groups' second rows, then their third rows, and so on."""
        first = np.searchsorted(self.groups, self.groups)
        place = np.arange(len(first)) - first
        return [np.flatnonzero(place == j) for j in range(1, place.max() + 1)]

    def accumulated(self, values, rho, share=1.0):
        """Add to ``share`` of each row ``rho`` times the group's row before."""
        values = values.copy()
        for rows in self._later_rows:
            values[rows] = share * values[rows] + rho * values[rows - 1]
        return values

    def errors(self, rng, recipe):
        """New errors, independent between groups.

        "rows": each residual's size times a normal draw. "scales": skewed draws times
        the scales of the group and the period. "persistent": the same, AR(1) at 0.7.
        "steady": the same without the periods' scales. "signs": each group's real
        series times a sign. "even": skewed draws of one scale. "walk": the running sum
        of "scales". Where a name says more, the AR(1) goes by the calendar.
        """
        if recipe == "rows":
            return np.abs(self.residuals) * rng.standard_normal(len(self.y))
        if recipe == "signs":
            return self.residuals * rng.choice([-1, 1], len(self._sizes))[self.groups]
        noise = (rng.chisquare(8, len(self.y)) - 8) / 4
        if recipe == "persistent":
            noise = self.accumulated(noise, 0.7, np.sqrt(1 - 0.7**2))
        elif "persistent" in recipe:
            noise = self._in_time(noise, 0.7)
        if recipe.startswith("even"):
            return noise * self.residuals.std()
        noise *= np.sqrt(self.means(self.residuals**2))
        if recipe in ("steady", "persistent in time"):
            return noise
        noise *= self._period_scales
        return self.accumulated(noise, 1.0) if recipe == "walk" else noise

    def _in_time(self, noise, rho):
        """A stationary AR(1) that runs on through the gaps."""
        noise = noise.copy()
        for rows in self._later_rows:
            kept = rho ** (self.time[rows] - self.time[rows - 1])
            noise[rows] = kept * noise[rows - 1] + np.sqrt(1 - kept**2) * noise[rows]
        return noise

    def draw(
        self, rng, recipe, effects="kept", zero_slopes=0, lag=0.0, instruments=False
    ):
        """The arguments of ``fit``. The effects are "kept", "shuffled" or "none"."""
        index = self.X[:, zero_slopes:] @ self.slopes[zero_slopes:]
        if lag:  # X must be a useful instrument for the lag
            within = self.X - np.column_stack([self.means(x) for x in self.X.T])
            scales = self.residuals.std() / np.maximum(within.std(axis=0), 1e-9)
            index = self.X @ scales
        if recipe == "binary":
            index = (index - index.mean()) / (index.std() or 1.0)
            return self.X, index > rng.logistic(size=len(index)), self.groups, self.time
        y = index + self.errors(rng, recipe)
        if effects != "none":
            order = rng.permutation if effects == "shuffled" else np.asarray
            y += order(self.effects)[self.groups]
        if instruments:  # two noisy copies of the first column
            spread = (self.X[:, 0] - self.means(self.X[:, 0])).std()
            copies = self.X[:, :1] + spread * rng.standard_normal((len(y), 2))
            return self.X, y, self.groups, self.time, copies
        return self.X, self.accumulated(y, lag) if lag else y, self.groups, self.time


@cache
def real_panel(name, n_groups, scale, subsample=0):
    """Some of a source's groups, with the outcome in "levels" or "logs"."""
    source = SOURCES[name]
    group, time = source.labels
    frame = source.load()[[group, time, source.outcome, *source.columns]].dropna()
    rng = np.random.default_rng([subsample, n_groups])
    chosen = rng.permutation(frame[group].unique())[:n_groups]
    frame = frame[frame[group].isin(chosen)].sort_values([group, time])
    X, y = (frame[c].to_numpy(float) for c in (source.columns, source.outcome))
    if scale == "levels":
        y = np.exp(y) if source.logs == "given" else y
    elif source.logs != "given":
        y = np.log(y + (source.logs == "count"))
        X = np.log(X) if source.logs == "all" else X
    return RealPanel(X, y, pd.factorize(frame[group])[0], frame[time].to_numpy())
