"""Linear restrictions on named coefficients, read from text."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from sktests._errors import InfeasibleTestError, listing
from sktests._linalg import Array, ratio
from sktests._model.coefficients import Coefficients
from sktests._solvers.design import INTERCEPT

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Restrictions:
    """``matrix @ coefficients = values``, of which none follows from the others."""

    matrix: Array
    values: Array

    @classmethod
    def of(cls, text: str | None, table: Coefficients) -> "Restrictions":
        """From text, or for None that every slope is zero."""
        if text is None:
            return cls._no_slopes(table)
        rows = _parse(text, table.names)
        if (dropped := rows[:, :-1].any(axis=0) & ~table.kept).any():
            raise InfeasibleTestError(
                f"{listing(np.array(table.names)[dropped].tolist())} was dropped as "
                "constant or collinear, so it has no coefficient to test. Take it out "
                "of the hypothesis."
            )
        rows = rows[_independent(rows)]
        if len(_independent(rows[:, :-1])) < len(rows) or not len(rows):
            raise ValueError(
                f"hypothesis={text!r} contradicts itself or restricts no coefficient. "
                "Write it as in 'a = 0, b = c'."
            )
        return cls(rows[:, :-1], rows[:, -1])

    @classmethod
    def _no_slopes(cls, table: Coefficients) -> "Restrictions":
        is_slope = np.zeros(len(table.names), dtype=bool)
        if table.reported is None:
            is_slope = np.array(table.names) != INTERCEPT
        else:
            is_slope[table.reported] = True
        matrix = np.eye(len(is_slope))[is_slope & table.kept]
        if not len(matrix):
            raise InfeasibleTestError(
                "The model has no slopes to test. Add a column to X that the model "
                "does not drop."
            )
        return cls(matrix, np.zeros(len(matrix)))

    def in_parameters(self, table: Coefficients) -> tuple[Array, Array]:
        """Directions in the parameters, and their gaps from the null.

        They are orthonormal in units of the parameters' standard errors, so that no
        later step depends on the columns' units.
        """
        assert table.clustered is not None
        scale = ratio(1.0, np.sqrt(np.diag(table.clustered)), otherwise=1.0)
        rows = self.matrix @ table.transform / scale
        order = np.argsort(-np.abs(rows).max(axis=0))  # large ones first round least
        axes, triangle = linalg.qr(rows.T[order], mode="economic")
        gaps = self.matrix @ table.values - self.values
        directions = axes[np.argsort(order)].T * scale
        return directions, linalg.solve_triangular(triangle, gaps, trans="T")


def _parse(text: str, names: list[str]) -> Array:
    """One row for each equation: its weights, then its right-hand side.

    Formulaic reads each side. It gets plain symbols and numbers, since it would take
    a name with a comma apart, and it would read ``a = b = c`` as one equation.
    """
    symbols = [f"v{j}" for j in range(len(names))]
    plain = _with_symbols(text, names)
    rows = []
    for equations in plain.split(","):
        sides = [_side(side, symbols, text) for side in re.split("==?", equations)]
        if len(sides) == 1:
            sides.append(np.zeros(len(names) + 1))
        rows += [left - right for left, right in pairwise(sides)]
    return np.array(rows)


def _with_symbols(text: str, names: list[str]) -> str:
    # Without backticks, what looks like a number is one.
    bare = [name for name in names if name and not re.fullmatch(_NUMBER, name)]
    known = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    token = rf"`([^`]*)`|((?:{known})(?![\w.]))|({_NUMBER}(?![\w.]))|([\w.]+)"

    def plain(match: re.Match[str]) -> str:
        if match[3]:
            return f" {np.format_float_positional(float(match[3]))} "
        name = match[0].strip("`")
        if fault := _fault(name, names, is_bare=match[1] is None):
            raise ValueError(f"hypothesis={text!r} holds {name!r}, which {fault}.")
        return f" v{names.index(name)} "

    return re.sub(token, plain, text)


def _fault(name: str, names: list[str], is_bare: bool) -> str:
    if name not in names:
        return f"is no coefficient. The model has {listing(names, 20)}"
    if names.count(name) > 1:
        return "names several coefficients. Rename the column"
    parts = [part.strip() for part in re.split("[-+*/=,]", name)]
    is_formula = all(part in names or re.fullmatch(_NUMBER, part) for part in parts)
    if is_bare and len(parts) > 1 and is_formula:
        return "could be a name or a formula. Put each name that you mean in backticks"
    return ""


def _side(side: str, symbols: list[str], text: str) -> Array:
    """The weights of a linear expression, then minus its constant."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    try:
        signed = re.sub(r"([-+*/])\s*-\s*([\w.]+)", r"\1 (-\2)", side)
        parsed = LinearConstraints.from_spec(signed, variable_names=symbols)
        row = np.append(parsed.constraint_matrix, parsed.constraint_values)
        if len(row) == len(symbols) + 1 and np.isfinite(row).all():
            return row.astype(float)
    except (FormulaicError, ArithmeticError, RuntimeError, SyntaxError, KeyError):
        pass
    raise ValueError(
        f"hypothesis={text!r} is not a list of linear equations in the coefficients. "
        "Write it as in 'a = 0, b = 2 * c + 1'."
    )


def _independent(rows: Array) -> Array:
    """The positions of rows that span them all."""
    if not len(rows):
        return np.arange(0)
    scaled = rows * ratio(1.0, np.abs(rows).max(axis=0))
    scaled *= ratio(1.0, np.abs(scaled).max(axis=1, keepdims=True))
    _, triangle, order = linalg.qr(scaled.T, mode="economic", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-12)])
