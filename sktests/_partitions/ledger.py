"""What the passes so far have shown of the sums."""

from dataclasses import dataclass, field
from typing import Any

from sktests._partitions.log import Key, Log


@dataclass
class Ledger:
    """A sum is settled once a pass has taken it with all earlier ones right."""

    seed: int  # for all partitions, wherever the user gave none
    guesses: dict[Key, Any] = field(default_factory=dict)
    steady: set[Key] = field(default_factory=set)  # guesses that the last pass bore out
    settled: list[tuple[Key, Any]] = field(default_factory=list)  # in order
    finished: dict[Key, Any] = field(default_factory=dict)  # values of ``once``

    def advance(self, log: Log) -> int:
        """Take in a pass; return how many of its first sums it had assumed rightly."""
        confirmed = {
            key
            for key, share in log.shares.items()
            if key in self.guesses and share.confirms(self.guesses[key])
        }
        # A confirmed guess stays, so that what was computed from it stays too.
        self.guesses |= {
            k: s.value for k, s in log.shares.items() if k not in confirmed
        }
        self.steady = (self.steady - log.shares.keys()) | confirmed
        n_right = len(self.settled)
        for key in log.order:
            if key not in log.shares:
                break
            self.settled.append((key, self.guesses[key]))
            self.steady.add(key)
            if key not in confirmed:
                break
            n_right += 1
        if done := [each for each in log.finished if each.stop <= n_right]:
            # Skipping them may move later sums, which are thus mere guesses again.
            self.finished |= {each.key: each.value for each in done}
            del self.settled[min(each.start for each in done) :]
        return n_right

    def reusable(self) -> "Ledger":
        """The start for another computation on the same fit. It checks them anew."""
        guesses = {k: value for k, value in self.guesses.items() if "draws" not in k}
        return Ledger(self.seed, guesses, self.steady & guesses.keys())
