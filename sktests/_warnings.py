"""Warnings that point at the caller, and ways to hold them back that are safe.

``warnings.catch_warnings`` swaps a list that all threads share. If two threads
interleave, one restores the other's filters, which can silence a process for good.
So only the main thread ever uses it here.
"""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sktests import _overall as overall

_is_quiet = ContextVar("is_quiet", default=False)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    if _is_quiet.get():
        return
    if partition := overall.current.get():  # the client warns, once it is sure
        return partition.warn(message, category)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sktests."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def filters_restored() -> Iterator[bool]:
    """Undo what workers' threads do to the filters; yield whether that is possible."""
    if threading.current_thread() is not threading.main_thread():
        yield False
        return
    with warnings.catch_warnings():
        yield True


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back this library's warnings and, in the main thread, all others."""
    token = _is_quiet.set(True)
    try:
        with filters_restored() as is_safe:
            if is_safe:
                warnings.simplefilter("ignore")
            yield
    finally:
        _is_quiet.reset(token)
