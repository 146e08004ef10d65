"""When the F law of a Wald statistic cannot be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from sktests import _overall as overall
from sktests._errors import counted
from sktests._families.assumptions import few_clusters
from sktests._inference.doubts import Doubt, Gravity, doubt
from sktests._inference.laws import Law
from sktests._inference.quadratic import worth_of
from sktests._linalg import Array, generalised_inverse
from sktests._model.capabilities import RowScores
from sktests._model.covariances import BY_CLUSTER, FEW_PERIODS, Covariance
from sktests._model.protocol import Model
from sktests._solvers.least_squares import LinearFit
from sktests._solvers.leverage import cluster_masses

_NEARLY_ALL = 0.85
_WELL_SPREAD = 200  # clusters of this worth hide none that decides alone


@dataclass(frozen=True)
class Support:
    """By the regressors alone, the clusters on which the thinnest restriction rests."""

    worth: float = np.inf  # Kish's count
    n_main: float = np.inf  # how many hold nearly all of it, if they are few

    @classmethod
    def of(cls, fit: LinearFit, directions: Array) -> "Support":
        solver = fit.solver
        moves = directions @ solver.bread @ solver.design.dense.T
        shares = cluster_masses(solver.transformation, moves)
        shares = shares / overall.sum(shares)[:, None]
        squares = overall.sum(np.square(shares))
        largest = overall.top(shares[squares.argmax()], _WELL_SPREAD)[::-1]
        n_main = 1 + np.searchsorted(np.cumsum(largest), _NEARLY_ALL)
        return cls(1 / float(squares.max()), int(n_main))


def wald_doubts(
    model: Model, covariance: Covariance, directions: Array, law: Law
) -> tuple[tuple[Doubt, ...], Support]:
    """The doubts, and the support if it may be thin."""
    panel, table, kind = model.panel, covariance.table, covariance.kind
    if table.fit:
        influence = table.fit.solver.slope_influence(table.fit.residuals).T
    elif found := model.get(RowScores):
        influence = found.scores.influence().T
    else:
        influence = model.influence.of(panel.whole)[: directions.shape[1]]
    worth = worth_of([panel.cluster_sums(directions @ influence)])
    support = Support()
    if table.fit and (table.doubts or worth < _WELL_SPREAD):
        support = Support.of(table.fit, directions)
    count = min(support.worth, table.n_clusters)
    is_raw = kind not in ("cr2", "jackknife")
    doubts = few_clusters(panel, table.n_clusters, worth, len(directions), is_raw)
    if kind == "cr2":  # its law allows for few clusters, while it has a tail at all
        worst = Gravity.FAILS if law.df[1] < 1 else Gravity.SLIGHT
        doubts = tuple(replace(each, gravity=worst) for each in doubts)
    doubts += doubt(
        f"the hypothesis rests on about {counted(round(count), panel.unit)}",
        slight=support.worth < 50,
        fails=kind != "cr2" and support.worth < 6,
    )
    if kind == "classical":
        own, robust = (
            directions @ m @ directions.T for m in (covariance.matrix, table.clustered)
        )
        shown = np.trace(generalised_inverse(own) @ robust) / len(directions)
        doubts += doubt(
            "the errors are unevenly variable or correlated within groups",
            slight=abs(shown - 1) > 0.05,
            fails=shown > 1.4,
        )
    elif kind not in BY_CLUSTER:
        doubts += doubt(
            f"{counted(panel.n_periods, 'period')} are few for covariance={kind!r}",
            slight=panel.n_periods < 10 * FEW_PERIODS,
            fails=panel.n_periods < FEW_PERIODS,
        )
    return doubts, support
