"""Some groups' series, from which the partitions of a Dask frame all draw.

In memory a draw permutes the squares of all groups. A partition cannot see the others'
rows, so it draws with replacement from this pool, whose size is bounded.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.labels import keys_of
from sktests._data.panel import Panel
from sktests._inference.draws import finer, uniforms_at
from sktests._linalg import Array

_MOST_GROUPS, _MOST_VALUES = 5_000, 100_000


@dataclass(frozen=True, eq=False)
class Pool:
    """Deals its values to the rows of ``panel``, by their groups' labels."""

    panel: Panel
    keys: Array  # of its groups
    values: Array  # one series after another
    sizes: Array

    @classmethod
    def of(cls, panel: Panel, values: Array, may_give: Array | bool = True) -> "Pool":
        """The groups whose labels have the smallest hashes, cut short if need be."""
        length = min(
            panel.census.longest,
            _MOST_VALUES // min(panel.census.n_groups, _MOST_GROUPS),
        )
        count = min(_MOST_VALUES // length, _MOST_GROUPS)

        def smallest(*parts: tuple[Array, ...]) -> Any:
            keys, *rest = map(np.concatenate, zip(*parts, strict=True))
            chosen = np.argsort(keys)[:count]
            return tuple(each[chosen] for each in (keys, *rest))

        keys = keys_of(panel.group_labels)
        givers = np.flatnonzero(np.broadcast_to(may_give, panel.n_groups))
        own = smallest((keys[givers], givers))[1]
        steps, sizes = np.arange(length), np.minimum(panel.sizes[own], length)
        rows = panel.starts[own, None] + steps % sizes[:, None]
        _, sizes, table = overall.merged((keys[own], sizes, values[rows]), smallest)
        return cls(panel, keys, table[steps < sizes[:, None]], sizes)

    def series(self, rng: Any, size: int) -> Array:
        """Each group takes a series, rotated, and the next ones if it needs more."""
        panel, starts = self.panel, np.cumsum(self.sizes) - self.sizes
        picks = uniforms_at(rng, size, finer(self.keys, np.arange(2)[:, None]))
        first = starts[(picks[:, 0] * len(starts)).astype(np.intp)]
        places = (panel.expand(first) + panel.positions) % len(self.values)
        start, length = (np.repeat(v, self.sizes)[places] for v in (starts, self.sizes))
        turns = (panel.expand(picks[:, 1]) * length).astype(np.intp)
        return self.values[start + (places - start + turns) % length]

    def rows(self, rng: Any, size: int) -> Array:
        """Each row takes any value."""
        picks = uniforms_at(
            rng, size, finer(self.panel.expand(self.keys), self.panel.positions)
        )
        return self.values[(picks * len(self.values)).astype(np.intp)]
