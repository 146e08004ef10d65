"""What the instrumented estimators share."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import null_space

from sktests._errors import InfeasibleTestError, counted, listing
from sktests._linalg import Array, orthonormal, whitener


def column_positions(option: str, wanted: Any, names: list[str]) -> list[int]:
    """Find columns of X by name or position."""
    positions, wanted = [], () if wanted is None else wanted
    for column in [wanted] if isinstance(wanted, str | Integral) else wanted:
        is_number = isinstance(column, Integral) and not isinstance(column, bool)
        if is_number and -len(names) <= int(column) < len(names):
            positions.append(int(column) % len(names))
        elif column in names:
            positions.append(names.index(str(column)))
        else:
            raise ValueError(
                f"{option} holds {column!r}, which is neither a position nor a name "
                f"among X's columns: {listing(names, 20)}."
            )
    return sorted(set(positions))


def solve_moments(jacobian: Array, remedy: str) -> Array:
    """The matrix that takes whitened moments to the parameters that minimise them."""
    n_instruments, n_parameters = jacobian.shape
    rank = orthonormal(jacobian).shape[1] if jacobian.size else 0
    if rank < n_parameters:
        raise InfeasibleTestError(
            f"{counted(n_parameters, 'coefficient')} need at least "
            f"{counted(n_parameters, 'relevant instrument')}, but there are {rank} "
            f"(of {n_instruments} that are not redundant). {remedy}"
        )
    unit = np.linalg.norm(jacobian, axis=0)
    return np.linalg.pinv(jacobian / unit) / unit[:, None]


def overidentifying_moments(moments: Array, jacobian: Array) -> Array | str:
    """The groups' moments, less what efficient estimation would set to zero.

    Their quadratic form is Hansen's statistic at the two-step estimate. Returns the
    reason if there is none.
    """
    n_groups, (n_instruments, n_parameters) = len(moments), jacobian.shape
    if n_instruments == n_parameters:
        return (
            f"The model has {counted(n_instruments, 'instrument')} for as many "
            f"coefficients, and the test needs at least {n_parameters + 1}. Add "
            "instruments."
        )
    if n_instruments >= n_groups:
        return (
            f"The test needs more groups than instruments, but has {n_groups:,} and "
            f"{n_instruments:,}. Use fewer instruments (collapse=True, or a shorter "
            "range of instrument_lags)."
        )
    root = whitener(moments.T @ moments)
    used = orthonormal(root @ jacobian) if n_parameters else np.zeros((len(root), 1))
    return null_space(used.T).T @ root @ moments.T
