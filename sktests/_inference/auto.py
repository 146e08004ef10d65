"""The methods that a test accepts, and the draws that ``method="auto"`` makes."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktests._inference.bootstrap import Bootstrap, run, seed_from
from sktests._inference.draws import Draw
from sktests._inference.laws import EmpiricalLaw
from sktests._linalg import Array

_WORK = 100_000_000  # rows times draws: a few seconds
_LEVEL = 0.05
_MOST_FOR_A_LEVEL = 2_000


@dataclass(frozen=True)
class Auto:
    """``method="auto"``, with the range of its number of draws."""

    least_draws: int = 199
    most_draws: int = 999
    needs_tail: bool = False  # whether p-values must go below what draws can give

    def resolving(self, level: float) -> "Auto":
        """The same, able to reject at a small level."""
        least = max(self.least_draws, _whole_hundreds(2 / level))
        if least > _MOST_FOR_A_LEVEL:
            return replace(self, needs_tail=True)
        return replace(self, least_draws=least, most_draws=max(self.most_draws, least))

    def divided(self, count: int) -> "Auto":
        """The same, for p-values that will be multiplied by ``count``."""
        return self.resolving(2 / (self.least_draws + 1) / count)

    def n_draws(self, work: int) -> int:
        """How many draws to afford, if each is as slow as one of ``work`` rows."""
        afforded = _whole_hundreds(_WORK / work)
        return int(np.clip(afforded, self.least_draws, self.most_draws))

    def draws(
        self, draw: Draw, work: int, statistic: float, alternative: str
    ) -> tuple[Array, int]:
        """Draw until the p-value is sure to be above 5% (Besag and Clifford 1991).

        The seed comes from the statistic's leading digits. So the same data give the
        same draws, and yet no one set of draws lends its luck to all data.
        """
        total = self.n_draws(work)
        needed = round(_LEVEL * (total + 1))

        def is_enough(draws: Array) -> bool:
            return EmpiricalLaw(draws, alternative).n_beyond(statistic) >= needed

        seed = zlib.crc32(f"{statistic:.4e}".encode())
        settings = Bootstrap(n_resamples=total, random_state=seed)
        return run(draw, settings, is_enough=is_enough)


Method = Bootstrap | Auto | None  # None is the asymptotic law


def as_method(method: Any) -> Method:
    """Read a test's ``method`` argument."""
    if isinstance(method, Bootstrap | Auto):
        return method
    named = {"asymptotic": None, "auto": Auto(), "bootstrap": Bootstrap()}
    if not (isinstance(method, str) and method in named):
        raise ValueError(
            f"method={method!r} is not 'auto', 'asymptotic', 'bootstrap' or a "
            "Bootstrap(...)."
        )
    return named[method]  # type: ignore[return-value]


def seeded(method: Any) -> Any:
    """The method, with a seed that every partition and every pass can share."""
    if not isinstance(method, Bootstrap):
        return method
    return replace(method, random_state=seed_from(method.random_state))


def _whole_hundreds(count: float) -> int:
    """Less one for the sample, which makes the usual levels attainable."""
    return 100 * int(np.ceil(count / 100)) - 1
