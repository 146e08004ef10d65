"""The bootstrap's settings and its one engine."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs, wrap_non_picklable_objects
from sklearn.utils.parallel import Parallel, delayed

from sktests import _overall as overall
from sktests._errors import InfeasibleTestError, check_choice, check_count
from sktests._inference.draws import Draw
from sktests._inference.keyed import Stream
from sktests._linalg import Array
from sktests._progress import progress_bar
from sktests._warnings import filters_restored, quiet

_BATCH_CELLS = 2**20
_MAX_BATCH = 256
_CHANCES_TO_STOP = 8
_MOST_IN_A_ROUND = 1_000
_LARGE_BLOCK = 4_000_000
_TASKS_PER_WORKER = 4
_MAX_FAILED_SHARE = 0.1

Batch = tuple[int, int]  # its number, which picks its random stream, and its size


@dataclass(frozen=True)
class Bootstrap:
    """How to resample. Pass it to a test's ``test`` or to ``bootstrap_estimator``.

    A test's draws always impose its null. A seed gives the same draws for any
    ``n_jobs`` and joblib backend. Unless two clusters have the same residuals, it also
    does for any labels and (if ``time`` is given) any row order.

    Parameters
    ----------
    over : {"auto", "groups", "periods", "both", "rows"}
        The scheme. ``"auto"`` is the best calibrated one for the test and model;
        a scheme that is not valid for them is refused.
    n_resamples : int, default=999
        The number of draws.
    block_length : int, optional
        The periods in a block, for schemes that use blocks. By default about the
        square root of the number of periods.
    random_state : int, numpy.random.Generator or RandomState, optional
        The seed. NumPy's global state is never read or changed.
    n_jobs : int, optional
        The number of joblib workers.
    progress : "auto" or bool
        ``"auto"`` shows a bar after two seconds, if tqdm is installed, the output
        is a terminal or a notebook, and no search or cross-validation is running.

    Notes
    -----
    If b of B draws are at least as extreme as the statistic, the p-value is
    :math:`(1 + b) / (1 + B)`. :doc:`/background/bootstrap` lists the schemes.

    Examples
    --------
    >>> from sktests import Bootstrap, PortmanteauTest
    >>> from sktests.datasets import load_wage_panel
    >>> wages = load_wage_panel()
    >>> test = PortmanteauTest().fit(wages.data, wages.target, wages.groups)
    >>> test.test(Bootstrap(n_resamples=199, random_state=0)).pvalue
    0.005
    """

    over: str = "auto"
    n_resamples: int = 999
    block_length: int | None = None
    random_state: Any = None
    n_jobs: int | None = None
    progress: str | bool = "auto"

    def __post_init__(self) -> None:
        check_choice("over", self.over, ["auto", "groups", "periods", "both", "rows"])
        check_count("n_resamples", self.n_resamples)
        check_count("block_length", self.block_length, optional=True)
        check_choice("progress", self.progress, ["auto", True, False])
        check_random_state(self.random_state)


def check_random_state(random_state: Any) -> None:
    """Refuse anything but None, a seed or one of NumPy's generators."""
    if not isinstance(random_state, np.random.Generator | np.random.RandomState):
        check_count("random_state", random_state, least=0, optional=True)


def seed_from(random_state: Any) -> int:
    """Turn any ``random_state`` into an integer, without the global generator."""
    check_random_state(random_state)
    if random_state is None:
        partition = overall.current.get()
        random_state = partition.seed if partition else np.random.default_rng()
    if hasattr(random_state, "bytes"):
        return int.from_bytes(random_state.bytes(16), "little")
    return int(random_state)


def run(
    draw: Draw,
    settings: Bootstrap,
    mute: bool = False,
    is_enough: Callable[[Array], bool] | None = None,
) -> tuple[Array, int]:
    """Return the draws that succeeded and the number that failed.

    Batch sizes depend on the data alone and each batch has its own random stream,
    so the draws do not depend on how the batches are shared out. ``mute`` holds back
    their warnings, and ``is_enough`` of the draws so far ends the run early.
    """
    total, seed = settings.n_resamples, seed_from(settings.random_state)
    with (quiet if mute else filters_restored)():
        if overall.is_partitioned():
            draws = overall.once(
                "draws", lambda: _in_rounds(draw, seed, total, is_enough)
            )
        else:
            draws = _in_batches(draw, seed, settings, is_enough)
    succeeded = np.isfinite(draws.reshape(len(draws), -1)).all(axis=1)
    n_failed = len(draws) - int(succeeded.sum())
    if n_failed > _MAX_FAILED_SHARE * total:
        raise InfeasibleTestError(
            f"{n_failed:,} of {len(draws):,} bootstrap draws failed, and at most "
            f"{_MAX_FAILED_SHARE:.0%} may. Usually the sample is too small for the "
            "model, or a few groups identify a coefficient alone; then simplify it."
        )
    return draws[succeeded], n_failed


def _batch_size(cells: int) -> int:
    return int(np.clip(_BATCH_CELLS // cells, 1, _MAX_BATCH))


def _in_batches(
    draw: Draw,
    seed: int,
    settings: Bootstrap,
    is_enough: Callable[[Array], bool] | None,
) -> Array:
    total, size, parts = settings.n_resamples, _batch_size(draw.cells), []
    if is_enough:
        size = min(size, -(-total // _CHANCES_TO_STOP))
    batches = [(i, min(size, total - i * size)) for i in range(-(-total // size))]
    with progress_bar(total, settings.progress, "draw") as advance:
        for part in _execute(draw, seed, batches, settings.n_jobs):
            parts.append(part)
            advance(len(part))
            if is_enough and is_enough(np.concatenate(parts)):
                break
    return np.concatenate(parts)


def _in_rounds(
    draw: Draw, seed: int, total: int, is_enough: Callable[[Array], bool] | None
) -> Array:
    """On a partition. The draws of a round share their passes."""
    size = _batch_size(overall.max(draw.cells))

    def between(start: int, stop: int) -> Array:
        firsts = range(start, stop, size)
        streams: list[Any] = [Stream(seed, first) for first in firsts]
        sizes = np.diff([*firsts, stop]).tolist()
        return np.concatenate(list(map(draw, streams, sizes)))

    draws = between(0, 1)  # which settles all that the draws have in common
    stop = -(-total // _CHANCES_TO_STOP) if is_enough else _MOST_IN_A_ROUND
    while len(draws) < total and overall.is_steady():
        stop = int(np.clip(stop, len(draws) + 1, total))
        more = overall.once("round", partial(between, len(draws), stop))
        draws, stop = np.concatenate([draws, more]), stop + _MOST_IN_A_ROUND
        if is_enough and is_enough(draws):
            break
    return draws


def _execute(
    draw: Draw, seed: int, batches: list[Batch], n_jobs: int | None
) -> Iterable[Array]:
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1 or len(batches) == 1:
        return (_run_batch(draw, seed, batch) for batch in batches)
    # As one array, the data are memory-mapped (processes) or scattered (Dask)
    # once, however many tasks there are.
    pickled = pickle.dumps(wrap_non_picklable_objects(draw, keep_wrapper=False))
    payload = np.frombuffer(pickled, dtype=np.uint8)
    share = -(-len(batches) // (n_workers * _TASKS_PER_WORKER))
    return streaming(n_jobs)(
        delayed(_run_task)(payload, seed, batches[i : i + share])
        for i in range(0, len(batches), share)
    )


def streaming(n_jobs: int | None) -> Any:
    """A ``Parallel`` that yields results as they come, if its backend can."""
    try:
        return Parallel(n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # the multiprocessing backend returns them all at the end
        return Parallel(n_jobs, batch_size=1)


def _run_task(payload: Array, seed: int, batches: list[Batch]) -> Array:
    draw = pickle.loads(payload.data)
    return np.concatenate([_run_batch(draw, seed, batch) for batch in batches])


def _run_batch(draw: Draw, seed: int, batch: Batch) -> Array:
    number, size = batch
    # Freeing one large block, never touched, makes glibc keep freed memory for reuse.
    # Otherwise each batch faults its arrays in afresh, which can double the time.
    np.empty(_LARGE_BLOCK)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    with np.errstate(divide="ignore", invalid="ignore"):  # NaN marks a failed draw
        return draw(rng, size)
