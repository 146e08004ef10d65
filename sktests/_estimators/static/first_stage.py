"""The first stage of two-stage least squares, and how strong it is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sktests import _overall as overall
from sktests._data.tables import Columns
from sktests._errors import InfeasibleTestError, counted, listing
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array, orthonormal, whitener
from sktests._solvers.design import Regressors
from sktests._solvers.least_squares import LinearFit, least_squares
from sktests._warnings import warn

WEAK = 10  # Staiger and Stock's rule of thumb
_COLUMNS = [
    "partial_r2",
    "wald",
    "f_statistic",
    "kleibergen_paap_f",
    "kleibergen_paap_lm",
    "kleibergen_paap_pvalue",
    "cragg_donald_f",
]


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of the endogenous columns on all the instruments."""

    fit: LinearFit  # on the exogenous columns, and then the excluded instruments
    n_given: int  # of the latter
    names: list[str]
    endogenous: Array  # a series for each name

    @classmethod
    def of(
        cls, plain: LinearFit, columns: Columns, is_endogenous: Array, excluded: Columns
    ) -> "FirstStage":
        regressors, exogenous = plain.regressors, columns.select(~is_endogenous)
        together = Columns(
            np.hstack([exogenous.values, excluded.values]),
            exogenous.names + excluded.names,
            np.append(exogenous.means, excluded.means),
        )
        transformation = plain.solver.transformation
        fit = least_squares(together, plain.residuals, transformation, plain.dummies)
        chosen = columns.select(
            is_endogenous & regressors.kept[regressors.has_intercept :]
        )
        series = transformation.panel.sort(chosen.values - chosen.means).T
        stage = cls(
            fit, len(excluded.names), chosen.names, np.ascontiguousarray(series)
        )
        if stage.n_excluded < (needed := len(chosen.names)):
            raise InfeasibleTestError(
                f"For {counted(needed, 'endogenous column')} the fit needs at least "
                f"{counted(needed, 'excluded instrument')}, but there are "
                f"{stage.n_excluded} (of {stage.n_given} given) that the effects and "
                "the other columns do not absorb. Pass more as fit(..., "
                "instruments=...)."
            )
        return stage

    @property
    def instruments(self) -> Regressors:
        return self.fit.regressors

    @property
    def n_excluded(self) -> int:
        kept = self.instruments.kept
        return int(kept[len(kept) - self.n_given :].sum())

    @cached_property
    def residuals(self) -> Array:
        solver = self.fit.solver
        return self.endogenous - solver.design.times(solver.solve(self.endogenous))

    def strength(self) -> Any:
        """A table with a row for each endogenous column."""
        if not self.names:
            return pd.DataFrame(columns=_COLUMNS, dtype=float)
        solver, count = self.fit.solver, self.n_excluded
        transformation, panel = solver.transformation, solver.design.panel
        # The excluded instruments, orthonormal and free of the exogenous columns:
        root, rows = whitener(self.instruments.gram), self.instruments.transform
        added = rows[len(rows) - self.n_given :] @ root.T
        z = orthonormal(added.T).T @ root @ solver.design.dense.T
        weighed = transformation.weigh(z)
        effects = overall.add(weighed @ self.endogenous.T)
        left = overall.add(self.residuals @ transformation.weigh(self.residuals).T)
        whole = left + effects.T @ effects
        # The combination of the columns that the instruments explain least:
        units = whitener(whole).T
        axes, correlations, turns = np.linalg.svd(effects @ units)
        weakest, spare = units @ turns[-1], axes[:, len(correlations) - 1 :].T
        total, share = spare @ effects @ weakest, correlations[-1] ** 2
        rest = weakest @ self.residuals

        def wald(directions: Array, totals: Array, residuals: Array) -> float:
            scores = directions @ weighed * residuals
            if panel.census.n_clusters == 1:  # no groups were given, so each row is one
                variance = scores @ scores.T
            else:
                variance = reduce_groups(panel, panel.total(scores)).variance
            root = whitener(variance)
            return float(np.square(root @ totals).sum()) if len(root) else np.inf

        n_rows, census = overall.add(len(transformation.rows)), panel.census
        n_units = census.n_clusters if census.n_clusters > 1 else n_rows
        factor = (1 - 1 / n_units) * (n_rows - solver.rank) / max(n_rows - 1, 1) / count
        is_within = transformation.is_projection and transformation.removes_constants
        df = n_rows - solver.rank - is_within * census.n_groups
        pairs = zip(effects.T, self.residuals, strict=True)
        each = np.array([wald(np.eye(count), *pair) for pair in pairs])
        lm = wald(spare, total, rest + effects @ weakest @ z)
        values = (
            1 - np.diag(left) / np.diag(whole),
            each,
            factor * each,
            factor * wald(spare, total, rest),
            lm,
            special.chdtrc(len(spare), lm),
            df / count * share / (1 - share) if share < 1 else np.inf,
        )
        return pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)), self.names)


def report_weakness(strength: Any) -> tuple[str, ...]:
    """Warn of weak instruments, and return the same text as a note."""
    if strength.empty or (value := strength["kleibergen_paap_f"].iloc[0]) >= WEAK:
        return ()
    note = (
        f"The instruments for {listing(strength.index)} are weak: Kleibergen and "
        f"Paap's F is {value:.3g}, under {WEAK}. The slopes are then biased towards "
        "least squares, and their errors and Hansen's test mislead. See first_stage_, "
        "and drop the weakest instruments or find stronger ones."
    )
    warn(note)
    return (note,)
