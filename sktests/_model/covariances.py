"""The covariances of a model's coefficients, and the table that shows one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError, counted, listing
from sktests._linalg import Array
from sktests._model.coefficients import Coefficients
from sktests._solvers.across_groups import AcrossGroups, DriscollKraay, TwoWay
from sktests._solvers.least_squares import LinearFit
from sktests._solvers.leverage import Leverage

BY_CLUSTER = {"clustered": 0.0, "cr2": 0.5, "jackknife": 1.0}  # the leverage's power
ACROSS_GROUPS = ("two-way", "driscoll-kraay")
COVARIANCES = [*BY_CLUSTER, *ACROSS_GROUPS, "classical"]
FEW_PERIODS = 20


@dataclass(frozen=True, eq=False)
class Covariance:
    """One estimate of the covariance of a table's parameters."""

    table: Coefficients
    kind: str
    matrix: Array
    df: int
    doubts: tuple[str, ...] = ()
    leverage: Leverage | None = None
    across: AcrossGroups | None = None

    def degrees_of_freedom(self, directions: Array) -> float:
        """Of the estimate's law, for some combinations of the parameters."""
        if self.kind == "cr2" and self.leverage:
            return self.leverage.degrees_of_freedom(directions)
        return self.df

    def tabulate(self, level: float = 0.95) -> tuple[Any, tuple[str, ...]]:
        """The coefficients with their errors, tests and intervals; and any doubts."""
        table, doubts = self.table, self.doubts
        names = pd.Index(table.names)[table.kept]
        values, directions = table.values[table.kept], table.transform[table.kept]
        variances = ((directions @ self.matrix) * directions).sum(axis=1)
        df = np.array([self.degrees_of_freedom(row[None]) for row in directions])
        if (lacks := (variances <= 0) | (df <= 0)).any() and self.kind != "clustered":
            doubts += (
                f"The table leaves out {listing(names[lacks])}: too few clusters or "
                f"periods identify that for a positive {self.kind} variance.",
            )
            names, values, variances, df = (
                column[~lacks] for column in (names, values, variances, df)
            )
        errors = np.sqrt(variances)
        margin = stats.t.isf((1 - level) / 2, df) * errors
        columns = {
            "coef": values,
            "std_error": errors,
            "statistic": values / errors,
            "pvalue": 2 * stats.t.sf(np.abs(values / errors), df),
            "low": values - margin,
            "high": values + margin,
        }
        columns |= {"df": df} if self.kind == "cr2" else {}
        return pd.DataFrame(columns, names), doubts


def covariance_of(
    table: Coefficients, kind: str, max_lag: int | None = None
) -> Covariance:
    """Estimate the covariance, or say why the model has none of this kind."""
    if table.clustered is None:
        raise InfeasibleTestError(f"There are no standard errors. {table.reason}")
    usual = Covariance(table, kind, table.clustered, table.n_clusters - 1)
    if kind == "clustered":
        return replace(usual, doubts=table.doubts)
    if table.classical is None:
        raise InfeasibleTestError(
            f"This model has no {kind} errors, which are those of least squares; use "
            "the default, covariance='clustered'."
        )
    if kind == "classical":  # which takes no notice of clusters
        return replace(usual, matrix=table.classical, df=table.classical_df)
    if table.fit is None or (kind in BY_CLUSTER and overall.is_partitioned()):
        raise InfeasibleTestError(
            f"covariance={kind!r} needs the rows in memory, and this model was fitted "
            "to a Dask DataFrame. Use the default, covariance='clustered'."
        )
    panel = table.fit.solver.design.panel
    if kind in BY_CLUSTER:
        return _allowing_for_leverage(usual, table.fit)
    if not panel.timed:
        raise InfeasibleTestError(
            f"covariance={kind!r} sums over each period's rows. Pass time to fit."
        )
    return _across_groups(usual, table.fit, max_lag)


def _allowing_for_leverage(usual: Covariance, fit: LinearFit) -> Covariance:
    table, leverage = usual.table, Leverage.of(fit)
    shares = leverage.corrected(leverage.sums, BY_CLUSTER[usual.kind])
    shares = shares @ leverage.to_parameters.T
    factor = usual.df / table.n_clusters if usual.kind == "jackknife" else 1.0
    hidden = np.array(table.names)[leverage.is_hidden(table.transform)].tolist()
    doubt = (
        f"Without one of the clusters, the coefficient of {listing(hidden)} is not "
        "identified. No residual shows that cluster's noise, so the standard error is "
        "too small: do not trust its p-value or interval."
    )
    return replace(
        usual,
        matrix=factor * shares.T @ shares,
        doubts=(doubt,) if hidden else (),
        leverage=leverage,
    )


def _across_groups(
    usual: Covariance, fit: LinearFit, max_lag: int | None
) -> Covariance:
    solver, transformation = fit.solver, fit.solver.transformation
    panel, rows = transformation.panel, transformation.rows
    shares = transformation.apply(solver.bread @ solver.design.dense.T)
    shares *= transformation.apply(fit.residuals)
    periods = overall.tally(panel.period[rows])[0]
    period, n_obs = periods.searchsorted(panel.period[rows]), panel.census.n_obs
    if (count := len(periods)) < 3:
        raise InfeasibleTestError(
            f"covariance={usual.kind!r} needs many periods, and the fit has "
            f"{count}. Use covariance='clustered', with period effects."
        )
    doubts, factor = usual.table.doubts if usual.kind == "two-way" else (), 1.0
    if count < FEW_PERIODS:
        doubts += (
            f"covariance={usual.kind!r} needs many periods. With "
            f"{counted(count, 'period')} its errors can be far too small; clustered "
            "errors with period effects are safer.",
        )
    across: AcrossGroups
    if usual.kind == "two-way":
        across = TwoWay(period, panel.expand(panel.cluster)[rows], count)
        count = min(count, usual.table.n_clusters)
        factor = count / (count - 1) * (n_obs - 1)
        factor /= n_obs - usual.table.n_parameters
    else:
        panel.require_order()
        max_lag = int(count**0.25) if max_lag is None else max_lag
        if max_lag >= count - 1:
            raise InfeasibleTestError(
                f"max_lag={max_lag} is too long for {count} periods. Leave it at "
                "None, or use a smaller one."
            )
        across = DriscollKraay(period, panel.steps[periods], max_lag)
    matrix = factor * across(shares)
    return replace(usual, matrix=matrix, df=count - 1, doubts=doubts, across=across)
