"""Chamberlain's restrictions on the regression of each period's y on all periods' X.

With a group effect and strictly exogenous regressors, period t's coefficients are the
slopes on its own columns, plus coefficients that all periods share.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from sktests._data.panel import Panel
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError
from sktests._families.assumptions import few_clusters, form_doubts
from sktests._families.moments import cluster_signs
from sktests._families.pivoting import backed_by
from sktests._families.terms.responses import required_columns
from sktests._inference.draws import Randomiser
from sktests._inference.laws import chi_square
from sktests._inference.outcome import Outcome
from sktests._inference.quadratic import QuadraticForm, require_more_units
from sktests._inference.reducer import moment_weights, reduce_groups
from sktests._limits import MAX_MOMENTS, check_cells, check_limit
from sktests._linalg import Array, find_basis, orthonormal, whitener
from sktests._model.capabilities import Linear
from sktests._model.protocol import Model

_FEWER = "Use kind='leads', or fewer columns or periods."


def chamberlain_test(model: Model, sample: Sample) -> Outcome:
    panel, dummies = model.panel, model.design.dummies
    model.require(Linear)
    columns = required_columns(sample)
    if not panel.is_balanced or (dummies and not dummies.are_periods):
        raise InfeasibleTestError(
            "Chamberlain's restrictions need a balanced panel, and no absorbed "
            "effects. Use kind='leads'."
        )
    model.require_variation_within_groups()
    n_periods = panel.n_periods
    shape = (panel.n_groups, n_periods**2 * len(columns.names))
    check_cells("groups by moments", shape, 5 * panel.n_obs, _FEWER)
    table = panel.sort(columns.values) - columns.means
    X, y = _by_period(table, panel), _by_period(sample.outcome, panel)
    floor = 1e-9 * np.linalg.norm(table, axis=0) + columns.rounding
    history = find_basis(
        X.reshape(panel.n_groups, -1).copy(), np.tile(floor, n_periods)
    ).values
    history = orthonormal(history)
    changes = (X - X.mean(axis=1, keepdims=True)).reshape(panel.n_obs, -1)
    basis = find_basis(changes, floor)
    if not basis.kept.any():
        raise InfeasibleTestError(
            "No column of X varies within groups, other than as the periods do. Add "
            "one that does."
        )
    n_moments = n_periods * history.shape[1]
    check_limit("moments", n_moments, MAX_MOMENTS, _FEWER)
    require_more_units(n_moments, panel.n_clusters, panel.unit, _FEWER)

    X = X @ basis.transform
    pivot = _score_form(X, y, history, panel)
    pivot.require_feasible(panel.unit, _FEWER)
    statistic, slopes = _minimum_distance(X, y, history, panel)
    outcome = Outcome(
        statistic=float(pivot.statistic()),
        law=chi_square(pivot.rank),
        n_groups=panel.n_groups,
        n_obs=panel.n_obs,
        schemes={"groups": cluster_signs(pivot, Randomiser(panel, model.levels()))},
        doubts=form_doubts(panel, pivot, centre=False),
    )
    estimates = pd.DataFrame({"estimate": basis.transform @ slopes}, columns.names)
    doubts = few_clusters(
        panel, panel.n_clusters, pivot.worth, pivot.rank, centre=False
    )
    outcome = backed_by(outcome, statistic, outcome.law, doubts)
    return replace(outcome, details={"slopes": estimates[basis.kept]})


def _by_period(table: Array, panel: Panel) -> Array:
    """Groups by periods, less the periods' means, and weighed by group."""
    wide = table.reshape(panel.n_groups, panel.n_periods, *table.shape[1:])
    weights = moment_weights(panel)
    wide = wide - np.average(wide, axis=0, weights=weights)
    return wide if weights is None else (wide.T * np.sqrt(weights)).T


def _form(residuals: Array, history: Array, panel: Panel) -> QuadraticForm:
    """Of each equation's residual times each column of the history."""
    products = residuals.T[:, None, :] * history.T
    return reduce_groups(panel, products.reshape(-1, panel.n_groups))


def _minimum_distance(
    X: Array, y: Array, history: Array, panel: Panel
) -> tuple[float, Array]:
    """Weigh by the free fit's covariance, and judge by that of the restricted one."""
    width, count = history.shape[1], X.shape[2]
    free = history.T @ y
    root = whitener(_form(y - history @ free, history, panel).variance)
    own = np.einsum("gh,gtk->thk", history, X).reshape(-1, count)
    jacobian = np.hstack([own, np.tile(np.eye(width), (y.shape[1], 1))])
    unit = np.linalg.norm(jacobian, axis=0)
    solved = np.linalg.lstsq(root @ jacobian / unit, root @ free.T.ravel(), rcond=None)
    slopes, shared = np.split(solved[0] / unit, [count])
    residuals = y - X @ slopes - (history @ shared)[:, None]
    return float(_form(residuals, history, panel).statistic()), slopes


def _score_form(X: Array, y: Array, history: Array, panel: Panel) -> QuadraticForm:
    """The same restrictions at the within fit, whose clusters can each take a sign."""
    contrasts = helmert(y.shape[1])
    X, y = contrasts @ X, y @ contrasts.T
    flat = X.reshape(-1, X.shape[2])
    bread = np.linalg.inv(flat.T @ flat)
    residuals = y - X @ (bread @ (y.ravel() @ flat))
    influence = np.einsum("gt,gtk->kg", residuals, X)
    jacobian = np.einsum("gh,gtk->thk", history, X).reshape(-1, len(bread))
    products = (residuals.T[:, None, :] * history.T).reshape(-1, panel.n_groups)
    form = reduce_groups(panel, products - jacobian @ bread @ influence)
    scale = np.maximum(form.scale, np.square(products).sum(axis=1))
    return replace(form, scale=scale)
