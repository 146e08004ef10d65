"""The columns of X that hold the labels of further effects."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from sktests._data.frames import as_series, column, column_names, columns_of, without
from sktests._data.labels import encode_groups, shared
from sktests._data.sample import Sample
from sktests._errors import listing
from sktests._linalg import Array


@dataclass(frozen=True)
class Absorbed:
    """The effects that ``absorb`` names: each is the interaction of some columns."""

    effects: tuple[tuple[str | int, ...], ...] = ()

    @classmethod
    def read(cls, absorb: Any) -> "Absorbed":
        given = [absorb] if isinstance(absorb, str | Integral) else absorb
        try:
            effects = [
                (each,) if isinstance(each, str | Integral) else tuple(each)
                for each in (() if given is None else given)
            ]
        except TypeError:
            effects = [()]
        parts = [part for effect in effects for part in effect or [None]]
        if hasattr(absorb, "shape") or not all(
            isinstance(p, str | Integral) for p in parts
        ):
            raise ValueError(
                "absorb must list columns of X by name or position, with a tuple for "
                "an interaction, as in absorb=['occupation', ('industry', 'year')]. "
                "Put the labels themselves in X."
            )
        return cls(tuple(effects))

    def codes(self, sample: Sample) -> list[Array]:
        """Each row's level of each effect, in panel order."""
        positions = [
            p for effect in self.effects for p in effect if not isinstance(p, str)
        ]
        if positions and sample.named_columns:
            raise ValueError(
                f"absorb holds the position {positions[0]}, which is unclear once "
                f"{listing(sample.named_columns)} are taken out of X. Give the "
                "column's name."
            )
        return [
            sample.panel.sort(
                shared(
                    *encode_groups([_labels(sample, p) for p in effect], "absorb"),
                    "absorb",
                )[0]
            )
            for effect in self.effects
        ]

    def positions(self, names: list[str]) -> list[int]:
        """Which of X's columns hold labels, and so are no regressors."""
        found = (_position(part, names) for effect in self.effects for part in effect)
        return sorted({position for position in found if position is not None})

    def regressors_of(self, sample: Sample) -> Sample:
        """The sample without those columns."""
        positions = self.positions(sample.names)
        if not positions:
            return sample
        names = np.delete(np.array(sample.names, dtype=object), positions).tolist()
        return replace(sample, X=drop_columns(sample.X, positions), names=names)


def drop_columns(X: Any, positions: list[int]) -> Any:
    keep = np.delete(np.arange(X.shape[1]), positions)
    if hasattr(X, "iloc"):
        return X.iloc[:, keep]
    if hasattr(X, "columns"):
        return without(X, [column_names(X)[j] for j in positions])
    return (X.tocsr() if hasattr(X, "tocsr") else X)[:, keep]


def _position(part: str | int, names: list[str]) -> int | None:
    if not isinstance(part, str):
        return part % len(names) if -len(names) <= part < len(names) else None
    # A ColumnTransformer puts a prefix before the names that it passes through.
    for spelled in names, [name.split("__")[-1] for name in names]:
        if part in spelled:
            return spelled.index(part)
    return None


def _labels(sample: Sample, part: str | int) -> Any:
    """From X; or a column that fit was given by name, or a level of X's index."""
    X, given = sample.X, sample.given_X
    if (j := _position(part, sample.names)) is not None:
        others = np.delete(np.arange(X.shape[1]), j).tolist()
        table = drop_columns(X, others)
        table = table.toarray() if hasattr(table, "toarray") else table
        return columns_of(table, "absorb")[0].rename(sample.names[j])
    if isinstance(part, str):
        if (series := column(given, part)) is not None:
            return series
        if part in getattr(getattr(given, "index", None), "names", ()):
            return as_series(given.index.get_level_values(part))
    raise ValueError(
        f"absorb holds {part!r}, which is neither a position nor a name among X's "
        f"columns: {listing(sample.names, 20)}. Keep that column in X."
    )
