"""The moment conditions that an instrumented fit leaves over."""

import numpy as np
from scipy.linalg import null_space

from sktests._errors import counted
from sktests._inference.reducer import reduce_groups
from sktests._linalg import Array, orthonormal, whitener
from sktests._model.capabilities import SpareMoments
from sktests._model.protocol import Model


def with_spare_moments(model: Model, moments: Array, jacobian: Array) -> Model:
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
    root = whitener(form.variance)
    used = orthonormal(root @ jacobian) if n_parameters else np.zeros((len(root), 1))
    return model.having(SpareMoments(null_space(used.T).T @ root @ moments.T))
