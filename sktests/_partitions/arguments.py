"""The arguments that go with a Dask frame: all of them name its columns."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from sktests._errors import listing
from sktests._partitions.arranging import Arranged


def not_on_dask(what: str, remedy: str = "") -> ValueError:
    """The error for what cannot be computed partition by partition."""
    in_memory = "the rows, or those of some clusters, fit in memory, pass X.compute()."
    return ValueError(
        f"{what} cannot run on a Dask DataFrame. "
        + (f"{remedy} Or, if {in_memory}" if remedy else f"If {in_memory}")
    )


@dataclass(frozen=True, eq=False)
class ColumnNames:
    """A frame, and the names that were given for each argument."""

    frame: Any
    given: dict[str, Any]

    @classmethod
    def of(cls, frame: Any, **given: Any) -> "ColumnNames":
        """Check the names, without reading a row."""
        named = cls(frame, given)
        names = [name for argument in given for name in named.columns(argument)]
        if frame.index.name in names and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        for argument in given:
            if lost := [n for n in named.columns(argument) if n not in frame.columns]:
                raise ValueError(
                    f"{argument}={lost[0]!r} names no column of the Dask DataFrame, "
                    f"which has {listing(frame.columns, 10)}."
                )
        return cls(frame, given)

    def columns(self, argument: str) -> list[str]:
        given = self.given.get(argument)
        if given is None or ("weight" in argument and isinstance(given, Real)):
            return []
        names = list(given) if isinstance(given, list | tuple) else [given]
        if not (names and all(isinstance(name, str) for name in names)):
            raise ValueError(
                f"With a Dask DataFrame, {argument} must name a column of it, but is a "
                f"{type(given).__name__}. Keep that column in the frame, or add it "
                f"with assign, and pass {argument}='its name'."
            )
        return names

    def arranged(self) -> Arranged:
        weights = self.columns("sample_weight") + self.columns("weights")
        return Arranged.of(
            self.frame, self.columns("groups"), self.columns("clusters"), weights
        )
