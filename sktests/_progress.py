"""A progress bar, for long runs that someone is watching."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sktests import _overall as overall
from sktests._warnings import warn

_QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(total: int | None, progress: str | bool, unit: str) -> Iterator[Any]:
    """Yield a function that advances a bar, or does nothing."""
    automatic = progress == "auto"
    is_unseen = overall.is_partitioned() or (automatic and not _someone_is_watching())
    if not progress or is_unseen:
        yield lambda count: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        if not automatic:
            warn("progress=True needs tqdm: pip install tqdm.")
        yield lambda count: None
        return
    with tqdm(total=total, unit=unit, delay=_QUIET_SECONDS * automatic) as bar:
        yield bar.update


def _someone_is_watching() -> bool:
    frame = inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__", "").startswith("sklearn.model_selection"):
            return False
        frame = frame.f_back
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
