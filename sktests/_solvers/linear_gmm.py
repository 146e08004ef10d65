"""What the instrumented estimators share."""

from numbers import Integral
from typing import Any

import numpy as np

from sktests._errors import InfeasibleTestError, counted, listing
from sktests._linalg import Array, orthonormal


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


def check_names(subset: list[str], known: list[str]) -> None:
    """Refuse a subset of instruments that the model does not have."""
    if unknown := [name for name in subset if name not in known]:
        raise ValueError(
            f"subset holds {listing(unknown)}, but the instruments come from "
            f"{listing(known, 20)}."
            + " 'levels' needs DynamicGMM(system=True)."
            * ("levels" in unknown)
        )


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
