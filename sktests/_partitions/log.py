"""What some partitions report of one pass."""

from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, NamedTuple

import joblib
import numpy as np
from scipy import sparse

from sktests._overall import Merge

Key = tuple[Any, ...]  # where in the code a sum is taken, and for which time
SKIPPED: Key = ("skipped",)  # work was left out here, so nothing after it counts
_ROUNDING = 1e-13  # of the summed sizes of the shares


@dataclass(frozen=True)
class Share:
    """Of one sum or, given ``merge``, of another operation."""

    value: Any
    merge: Merge | None
    size: Any = None  # the sum of the shares' absolute values

    @classmethod
    def of(cls, value: Any, merge: Merge | None) -> "Share":
        return cls(value, merge, None if merge else _each(abs, value))

    def could_be(self, guess: Any) -> bool:
        return bool(self.merge) or _shape(guess) == _shape(self.value)

    def confirms(self, guess: Any) -> bool:
        """Whether the guess was this value, up to the rounding of its sum."""
        if self.merge:
            return bool(joblib.hash(guess) == joblib.hash(self.value))
        return self.could_be(guess) and bool(
            np.all(_each(_is_close, guess, self.value, self.size))
        )

    def joined(self, other: "Share") -> "Share | None":
        """None if they do not fit together, as can follow from a wrong guess."""
        if self.merge:
            try:
                return replace(self, value=self.merge(self.value, other.value))
            except ValueError:
                return None
        if not self.could_be(other.value):
            return None
        value = _each(_plus, self.value, other.value)
        return Share(value, None, _each(_plus, self.size, other.size))


class Finished(NamedTuple):
    """The value of a call of ``once``, and the positions of the sums inside it."""

    key: Key
    start: int
    stop: int
    value: Any


class Raised(NamedTuple):
    position: int  # how many sums came before it
    error: Exception


@dataclass(frozen=True)
class Log:
    order: list[Key]  # of the sums that were not settled, as far as all agree on it
    shares: dict[Key, Share]
    fingerprints: list[Any]  # what tells each partition's rows from others
    result: Any = None
    is_complete: bool = False  # whether all went the same way, to the end
    has_left: bool = False  # whether they had no rows for any further sum
    raised: Raised | None = None
    finished: list[Finished] = field(default_factory=list)
    warnings: list[tuple[int, str, type[Warning]]] = field(default_factory=list)
    short: list[int] = field(default_factory=list)  # partitions with too few rows

    def joined(self, other: "Log") -> "Log":
        """The log of the partitions of both."""
        is_second = self.has_left and len(self.order) <= len(other.order)
        main, rest = (other, self) if is_second else (self, other)
        pairs = takewhile(
            lambda pair: pair[0] == pair[1], zip(main.order, rest.order, strict=False)
        )
        order = [key for key, _ in pairs]
        shares = {
            key: share
            for key in self.shares.keys() & other.shares.keys()
            if (share := self.shares[key].joined(other.shares[key]))
        }
        if rest.has_left and order == rest.order:
            order = main.order
            shares |= {k: s for k, s in main.shares.items() if k not in rest.shares}
            is_complete = main.is_complete
        else:
            is_complete = main.is_complete and rest.is_complete
            is_complete &= main.order == rest.order
        errors = [log.raised for log in (self, other) if log.raised]
        return replace(
            main,
            order=order,
            shares=shares,
            fingerprints=self.fingerprints + other.fingerprints,
            is_complete=is_complete,
            has_left=self.has_left and other.has_left,
            raised=min(errors, key=lambda each: each.position, default=None),
            warnings=list(dict.fromkeys(self.warnings + other.warnings)),
            short=self.short + other.short,
        )


def _each(function: Any, *values: Any) -> Any:
    if isinstance(values[0], tuple):
        return tuple(map(function, *values))
    return function(*values)


def _shape(value: Any) -> Any:
    return _each(np.shape, value)


def _plus(first: Any, second: Any) -> Any:
    with np.errstate(all="ignore"):
        return first + second


def _is_close(guess: Any, value: Any, size: Any) -> bool:
    if sparse.issparse(value):
        return bool((abs(guess - value) - _ROUNDING * size).max() <= 0)
    with np.errstate(all="ignore"):
        is_near = (np.abs(guess - value) <= _ROUNDING * size) & np.isfinite(size)
    return bool(
        np.all(is_near | (guess == value) | (np.isnan(guess) & np.isnan(value)))
    )
