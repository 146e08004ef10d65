"""Which parts of the score the constancy test looks at, and how it weighs them."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sktests._errors import InfeasibleTestError, listing
from sktests._linalg import Array, inverse_root, orthonormal
from sktests._solvers.design import INTERCEPT


@dataclass(frozen=True, eq=False)
class Weighting:
    """Turns the scores' variance into directions E, for the weight matrix E'E."""

    kind: str  # "within", "total" or "fixed"
    selection: Array  # the chosen components, one a row; for "fixed", E itself

    @classmethod
    def of(cls, weighting: Any, loadings: Array, units: Array) -> "Weighting":
        """Choose the columns of ``loadings``, from scores whose sizes are ``units``."""
        if not loadings.any():
            raise InfeasibleTestError(
                "No parameter is left to test: the chosen columns were dropped, or do "
                "not vary within groups. Choose other features."
            )
        if isinstance(weighting, str):
            return cls(weighting, orthonormal(units[:, None] * loadings).T / units)
        matrix = np.atleast_2d(np.asarray(weighting, dtype=float))
        if len(matrix) != loadings.shape[1]:
            raise ValueError(
                f"weighting has shape {matrix.shape}, but the score has "
                f"{loadings.shape[1]} components here (the intercept comes first)."
            )
        return cls("fixed", inverse_root(matrix) @ matrix @ loadings.T)

    def directions(self, variance: Array, scale: Array | None = None) -> Array:
        """A component whose variance is nothing beside ``scale``'s gets no weight."""
        chosen = self.selection
        if self.kind == "fixed":
            return np.broadcast_to(chosen, variance.shape[:-2] + chosen.shape)
        scale = variance if scale is None else scale
        diagonal = ((chosen @ scale) * chosen).sum(axis=-1)
        return inverse_root(chosen @ variance @ chosen.T, diagonal) @ chosen


def check_weighting(weighting: Any) -> None:
    """Refuse anything but a known name or a positive semi-definite matrix."""
    if isinstance(weighting, str):
        valid = weighting in ("within", "total")
    else:
        matrix = np.atleast_2d(np.asarray(weighting, dtype=float))
        valid = (
            matrix.shape == (len(matrix), len(matrix))
            and np.isfinite(matrix).all()
            and np.allclose(matrix, matrix.T, atol=1e-8 * np.abs(matrix).max())
            and np.linalg.eigvalsh(matrix)[0] > -1e-10 * np.abs(matrix).max()
        )
    if not valid:
        raise ValueError(
            "weighting must be 'within', 'total' or a symmetric positive "
            f"semi-definite matrix, but is {weighting!r}."
        )


def chosen_components(features: Any, names: list[str]) -> list[int]:
    """Find features by name, or by their position among X's columns.

    A name covers its score in every class, and need not carry the prefix that a
    ColumnTransformer gives it.
    """
    if features is None:
        return list(range(len(names)))
    plain = [name.split(" [")[0] if name.endswith("]") else name for name in names]
    columns = [name for name in dict.fromkeys(plain) if name != INTERCEPT]
    chosen: list[int] = []
    for feature in [features] if isinstance(features, str | Integral) else features:
        is_number = isinstance(feature, Integral) and not isinstance(feature, bool)
        is_position = is_number and 0 <= int(feature) < len(columns)
        wanted = columns[int(feature)] if is_position else feature
        spellings = (names, plain, [name.split("__")[-1] for name in plain])
        for spelled in spellings:
            if found := [j for j, name in enumerate(spelled) if name == wanted]:
                break
        else:
            raise ValueError(
                f"features holds {feature!r}, but the model's scores are "
                f"{listing(names, 20)}."
            )
        chosen += [j for j in found if j not in chosen]
    if not chosen:
        raise ValueError("features is empty; use None for all of them.")
    return chosen
