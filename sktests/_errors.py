"""The library's exception, and the helpers that word its messages."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, SupportsInt


class InfeasibleTestError(ValueError):
    """The input is well formed, but the test cannot be computed on it.

    The message gives the cause, the counts involved and the remedy. A test's
    ``fit`` never raises it, so that a pipeline keeps running; ``test()`` does.
    """


class CalendarError(ValueError):
    """The time labels give no order, or give a group two rows in one period."""


def label_text(label: Any) -> str:
    """A label as a user would write it: text in quotes, and a date without midnight."""
    return repr(str(label)) if isinstance(label, str) else unquoted(label)


def unquoted(label: Any) -> str:
    """The same without the quotes."""
    return str(label).removesuffix(" 00:00:00")


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Quote the first few items, and count the rest."""
    shown = [label_text(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: SupportsInt, noun: str) -> str:
    """Write ``1 group`` or ``2,000 groups``."""
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse an option that is not one of ``choices``."""
    choices = list(choices)
    if not (isinstance(value, str | Real | None) and value in choices):
        raise ValueError(f"{name}={value!r} is not one of {listing(choices, 10)}.")


def check_flags(**flags: Any) -> None:
    """Refuse options that are not True or False."""
    for name, value in flags.items():
        if value not in (True, False):
            raise ValueError(f"{name}={value!r} must be True or False.")


def check_count(name: str, value: Any, least: int = 1, optional: bool = False) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        alternative = ", or None" if optional else ""
        raise ValueError(
            f"{name}={value!r} must be a whole number of at least {least}{alternative}."
        )


def check_probability(name: str, value: Any) -> None:
    """Refuse a level that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name}={value!r} must lie strictly between 0 and 1.")


def check_tolerance(value: Any) -> None:
    """Refuse anything but None, or a finite number that is not negative."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 <= float(value) < float("inf")):
        raise ValueError(
            f"tolerance={value!r} must be a number of at least 0, in the units of the "
            "test's effect, or None."
        )
