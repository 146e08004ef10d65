"""The arguments of ``fit``, each given as values or as names in X."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sktests._data.frames import column, columns_of
from sktests._errors import listing


@dataclass
class Arguments:
    """Looks names up in an index or among X's columns, and checks that rows agree."""

    table: Any  # X, or None
    y: Any
    named_columns: list[str] = field(default_factory=list)
    _indexes: list[tuple[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.check_index(self.table, "X")
        self.check_index(self.y, "y")

    def columns(self, given: Any, name: str) -> list[Any]:
        """An argument as Series: from values, a name, or a list of either."""
        if not self.refers(given):
            self.check_index(given, name)
            return columns_of(given, name)
        parts = [given] if isinstance(given, str) else given
        return [
            series
            for part in parts
            for series in (
                [self._look_up(part, name)]
                if isinstance(part, str)
                else self.columns(part, name)
            )
        ]

    def refers(self, given: Any) -> bool:
        """Whether this is a name, or a list of names and columns, and not rows."""
        if isinstance(given, str):
            return True
        if not isinstance(given, list | tuple) or not 0 < len(given) <= 2_000:
            return False
        holder = self.y if self.table is None else self.table
        n_rows = len(holder) if not hasattr(holder, "shape") else holder.shape[0]
        if len(given) == n_rows:
            return all(isinstance(x, str) and self._has(x) for x in given)
        return all(
            (isinstance(x, str) and (len(given) < 10 or self._has(x)))
            or (hasattr(x, "__len__") and not isinstance(x, str) and len(x) == n_rows)
            for x in given
        )

    def check_index(self, values: Any, name: str) -> None:
        """Refuse pandas objects whose rows match by position but not by label."""
        if not isinstance(values, pd.DataFrame | pd.Series):
            return
        self._indexes.append((name, values.index))
        (first, expected), index = self._indexes[0], values.index
        if len(index) == len(expected) and not index.equals(expected):
            raise ValueError(
                f"The pandas indexes of {first} and {name} disagree, as happens after "
                f"sorting only one of them. Align them with {name}.loc[{first}.index], "
                f"or pass {name}.to_numpy() if the rows do match by position."
            )

    @property
    def _named_indexes(self) -> list[Any]:
        return [index for name, index in self._indexes if name in ("X", "y")]

    def _has(self, label: str) -> bool:
        in_index = any(label in index.names for index in self._named_indexes)
        return in_index or label in list(getattr(self.table, "columns", []))

    def _look_up(self, label: str, name: str) -> Any:
        for index in self._named_indexes:
            if label in index.names:
                return columns_of(index.get_level_values(label), name)[0]
        if (series := column(self.table, label)) is None:
            levels = [n for index in self._named_indexes[:1] for n in index.names if n]
            names = listing(getattr(self.table, "columns", []), 10)
            raise ValueError(
                f"{name}={label!r} names neither a level of X's pandas index "
                f"({listing(levels) or 'it has no named ones'}) nor a column of X "
                f"({names or 'it has no names'}). Pass the values themselves, as in "
                f"{name}=frame[{label!r}], or keep that column in X."
            )
        self.named_columns.append(label)
        return series
