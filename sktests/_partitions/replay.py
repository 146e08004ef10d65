"""One pass of one partition."""

import inspect
from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._overall import Merge, Value
from sktests._partitions.ledger import Ledger
from sktests._partitions.log import SKIPPED, Finished, Key, Log, Raised, Share

DIVERGED = (
    "The partitions took different paths through the computation, so it has no result. "
    "That is a bug in sktests: please report it."
)


class _Paused(Exception):
    pass


@dataclass
class _Scope:
    """The whole computation, or one call of ``once``."""

    key: Key
    frame: Any
    visits: Counter[int] = field(default_factory=Counter)
    is_steady: bool = True


class Replay:
    """Answers each sum from the ledger, and logs this partition's share of it."""

    def __init__(self, ledger: Ledger, number: int, is_alone: bool) -> None:
        self._ledger, self._number, self._is_alone = ledger, number, is_alone
        self.seed = ledger.seed
        self._position, self._is_blind = 0, False
        self._scopes: list[_Scope] = []
        self._log = Log([], {}, [])

    def run(self, compute: Callable[[], Any]) -> Log:
        """An error is only logged, since it may follow from a wrong guess."""
        token = overall.current.set(self)
        self._scopes.append(_Scope((), inspect.currentframe()))
        try:
            with np.errstate(all="ignore"):
                return replace(self._log, result=compute(), is_complete=True)
        except _Paused:
            return self._log
        except overall.NoRows:
            return replace(self._log, has_left=True)
        except overall.TooFewRows:
            return replace(self._log, short=[self._number])
        except Exception as error:
            # Its traceback would keep the partition's rows alive.
            raised = Raised(self._position, error.with_traceback(None))
            error.__context__ = error.__cause__ = None
            return replace(self._log, raised=raised)
        finally:
            overall.current.reset(token)
            self._scopes.clear()

    def exchange(self, value: Any, merge: Merge | None) -> Any:
        if self._is_alone:
            return value
        key, ledger = self._key(), self._ledger
        self._position += 1
        if self._position <= len(ledger.settled):
            expected, known = ledger.settled[self._position - 1]
            if key != expected:
                raise RuntimeError(DIVERGED)
            return deepcopy(known)
        self._log.order.append(key)
        share = self._log.shares[key] = Share.of(deepcopy(value), merge)
        if key not in ledger.steady:
            for scope in self._scopes:
                scope.is_steady = False
        if key in ledger.guesses and share.could_be(ledger.guesses[key]):
            return deepcopy(ledger.guesses[key])
        self._is_blind = True
        return value

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        key, start = (*self._key(), name), self._position
        if key in self._ledger.finished:
            return deepcopy(self._ledger.finished[key])
        self._scopes.append(_Scope(key, inspect.currentframe()))
        try:
            value = compute()
        finally:
            self._scopes.pop()
        self._log.finished.append(Finished(key, start, self._position, deepcopy(value)))
        return value

    def pause(self) -> None:
        if self._is_blind:
            raise _Paused

    def is_steady(self) -> bool:
        if not (is_steady := self._scopes[-1].is_steady):
            self._log.order.append(SKIPPED)
            self._position += 1
        return is_steady

    def warn(self, message: str, category: type[Warning]) -> None:
        self._log.warnings.append((self._position, message, category))

    def _key(self) -> Key:
        """By the lines that led here, which a wrong guess elsewhere does not shift."""
        scope, frame, lines = self._scopes[-1], inspect.currentframe(), []
        while frame is not None and frame is not scope.frame:
            lines.append(frame.f_lineno)
            frame = frame.f_back
        place = hash(tuple(lines))
        scope.visits[place] += 1
        return *scope.key, place, scope.visits[place]
