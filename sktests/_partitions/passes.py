"""The passes over a frame's partitions, which Dask schedules."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import pandas as pd

from sktests._partitions.arranging import Arranged, in_given_order, lazy_frame
from sktests._partitions.ledger import Ledger
from sktests._partitions.log import Log
from sktests._partitions.replay import DIVERGED, Replay
from sktests._progress import progress_bar
from sktests._warnings import warn

Program = Callable[[Any], Any]  # of one partition's rows
_FAN_IN = 16  # logs that one task joins
_ROWS_PRINTED = 64


@dataclass(eq=False)
class Remote:
    """A frame's partitions, and the sums that have been taken over them so far."""

    rows: Arranged | None
    _ledger: Ledger = field(default_factory=lambda: Ledger(secrets.randbits(128)))
    _warned: set[str] = field(default_factory=set)

    def run(self, program: Program) -> Any:
        """``program(rows)``, whose result must not depend on the partition."""
        return self._settled(_Task(program, self._ledger.reusable()))

    def frame(self, program: Program) -> Any:
        """As a lazy frame, the tables that ``program`` makes of the partitions."""
        from dask import delayed

        task = _Task(program, self._ledger.reusable(), makes_table=True)
        meta, shared = self._settled(task), delayed(task, traverse=False)
        assert self.rows is not None
        parts = [delayed(_table)(shared, meta, *part) for part in self.rows.parts]
        return lazy_frame(parts, meta)

    def _settled(self, task: "_Task") -> Any:
        if self.rows is None:
            raise ValueError(
                "This was fitted to a Dask DataFrame, and a pickle or a copy keeps "
                "only the results that were computed by then. Fit it again."
            )
        with progress_bar(None, "auto", "pass") as advance:
            while True:
                log = _one_pass(self.rows, task)
                advance(1)
                if log.short:
                    self.rows.join_to_neighbours(log.short)
                    task.ledger = task.ledger.reusable()
                elif self._is_final(log, task.ledger):
                    self._ledger = task.ledger.reusable()
                    return log.result

    def _is_final(self, log: Log, ledger: Ledger) -> bool:
        n_sums, before = len(ledger.settled) + len(log.order), _progress(ledger)
        n_right = ledger.advance(log)
        for position, message, category in log.warnings:
            if position <= n_right and message not in self._warned:
                self._warned.add(message)
                warn(message, category)
        if log.raised and log.raised.position <= n_right:
            raise log.raised.error
        if n_right == n_sums and log.is_complete:
            return True
        if _progress(ledger) == before:
            raise RuntimeError(DIVERGED)
        return False

    def __getstate__(self) -> dict[str, Any]:
        return vars(Remote(None))  # a frame's graph may hold its rows


def _progress(ledger: Ledger) -> tuple[int, int]:
    return len(ledger.finished), len(ledger.settled)


def _one_pass(rows: Arranged, task: "_Task") -> Log:
    from dask import delayed

    task.is_alone = len(rows.parts) == 1
    shared = delayed(task, traverse=False)
    logs = [delayed(_replay)(shared, j, *part) for j, part in enumerate(rows.parts)]
    while len(logs) > 1:
        logs = [
            delayed(_joined)(*logs[j : j + _FAN_IN])
            for j in range(0, len(logs), _FAN_IN)
        ]
    log: Log = logs[0].compute()
    rows.require_unchanged(log.fingerprints)
    return log


class _Task:
    """No dataclass, which Dask would take apart."""

    def __init__(
        self, program: Program, ledger: Ledger, makes_table: bool = False
    ) -> None:
        self.program, self.ledger, self.makes_table = program, ledger, makes_table
        self.is_alone = False

    def on(self, number: int, rows: Any) -> Log:
        replay = Replay(self.ledger, number, self.is_alone)
        return replay.run(partial(self.program, rows))


def _table(task: _Task, meta: Any, *pieces: Any) -> Any:
    log = task.on(0, in_given_order(pieces))
    if log.raised:
        raise log.raised.error
    return meta if log.has_left else log.result


def _replay(task: _Task, number: int, *pieces: Any) -> Log:
    rows = in_given_order(pieces)
    log = task.on(number, rows)
    if task.makes_table and log.is_complete:
        log = replace(log, result=log.result.iloc[:0].copy())
    some = rows.iloc[:: len(rows) // _ROWS_PRINTED + 1].select_dtypes("number")
    digest = pd.util.hash_array(some.to_numpy(dtype=float, na_value=0.0).ravel()).sum()
    log.fingerprints.append((len(rows), int(digest)))
    return log


def _joined(*logs: Log) -> Log:
    return reduce(Log.joined, logs)
