"""The moment conditions that an instrumented fit leaves over."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from sktests import _overall as overall
from sktests._data.panel import Panel
from sktests._errors import counted
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array, orthonormal, whitener
from sktests._model.capabilities import SpareMoments
from sktests._model.protocol import Model
from sktests._solvers.linear_gmm import solve_moments


def with_spare_moments(
    model: Model,
    moments: Array,
    jacobian: Array,
    without: Callable[[list[str]], tuple[Array, Array]],
) -> Model:
    """Add the groups' moments, less what efficient estimation would set to zero.

    Their quadratic form is Hansen's statistic at the two-step estimate.
    """
    panel, (n_instruments, n_parameters) = model.panel, jacobian.shape
    if n_instruments == n_parameters:
        return model.lacking(
            SpareMoments,
            f"The model has {counted(n_instruments, 'instrument')} for as many "
            f"coefficients, and the test needs at least {n_parameters + 1}. Add "
            "instruments.",
        )
    form = reduce_groups(panel, moments.T)
    if n_instruments >= form.n_informative > 0:
        return model.lacking(
            SpareMoments,
            f"The test needs more {panel.unit}s than instruments, but has "
            f"{form.n_informative:,} and {n_instruments:,}. Use fewer instruments "
            "(collapse=True, or a shorter range of instrument_lags).",
        )
    return model.having(SpareMoments(_spare(moments, jacobian, form.variance), without))


def owed_to(names: list[str], spare: SpareMoments, panel: Panel) -> Array:
    """The part of the spare moments that some instruments add to the others.

    Its quadratic form is the difference of Hansen's statistics with and without them.
    """
    moments, jacobian = spare.without(names)
    solve_moments(jacobian, "Leave more instruments out of subset.")
    others = _spare(moments, jacobian, reduce_groups(panel, moments.T).variance)
    if not len(others):
        return spare.moments
    shared = overall.add(
        panel.cluster_sums(others) @ panel.cluster_sums(spare.moments).T
    )
    return null_space(shared, rcond=1e-6).T @ spare.moments


def _spare(moments: Array, jacobian: Array, variance: Array) -> Array:
    """They are orthonormal, once summed by cluster."""
    root = whitener(variance)
    used = orthonormal(root @ jacobian) if jacobian.size else np.zeros((len(root), 1))
    return null_space(used.T).T @ root @ moments.T
