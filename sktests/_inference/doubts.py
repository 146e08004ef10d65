"""Reasons why an asymptotic law may not hold on the data at hand."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum


class Gravity(IntEnum):
    """What follows from a doubt. ``method="auto"`` avoids the law for any of them."""

    NONE = 0
    SLIGHT = 1  # a draw is more accurate
    ROUGH = 2  # an asymptotic result says so
    FAILS = 3  # and is not reliable


@dataclass(frozen=True)
class Doubt:
    cause: str  # a clause, such as "the residuals show serial correlation"
    gravity: Gravity


def doubt(
    cause: str, *, slight: object = False, rough: object = False, fails: object = False
) -> tuple[Doubt, ...]:
    """The gravest doubt whose condition holds, if any does."""
    holds = {Gravity.FAILS: fails, Gravity.ROUGH: rough, Gravity.SLIGHT: slight}
    return tuple(Doubt(cause, gravity) for gravity in holds if holds[gravity])[:1]


def gravest(doubts: Iterable[Doubt]) -> Gravity:
    return max((each.gravity for each in doubts), default=Gravity.NONE)


def causes(doubts: tuple[Doubt, ...]) -> str:
    """The gravest doubts, as one clause."""
    worst = gravest(doubts)
    return "; also, ".join(each.cause for each in doubts if each.gravity == worst)
