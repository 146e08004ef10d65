"""The size and shape of a whole panel, of which one partition holds only a part."""

from dataclasses import dataclass

import numpy as np

from sktests import _overall as overall
from sktests._linalg import Array


@dataclass(frozen=True, eq=False)
class Census:
    """For formulas, choices and messages. The arrays' own lengths are the panel's."""

    n_obs: int
    n_groups: int
    n_clusters: int
    is_balanced: bool
    sizes: Array  # each number of rows that some group has, in rising order
    counts: Array  # of the groups that have it
    most_rows: int  # of one partition

    @classmethod
    def of(cls, sizes: Array, n_clusters: int, is_balanced: bool) -> "Census":
        counts = np.bincount(sizes)
        found = np.flatnonzero(counts)
        found, counts = overall.merged((found, counts[found]), overall.joint_tally)
        return cls(
            int(found @ counts),
            int(counts.sum()),
            int(overall.add(n_clusters)),
            bool(overall.all(is_balanced)),
            found,
            counts,
            int(overall.max(sizes.sum())),
        )

    @property
    def longest(self) -> int:
        return int(self.sizes[-1])

    @property
    def median_size(self) -> float:
        middle = [(self.n_groups - 1) // 2, self.n_groups // 2]
        return float(
            self.sizes[self.counts.cumsum().searchsorted(middle, "right")].mean()
        )

    def groups_of(self, least_rows: int) -> int:
        """How many groups have at least so many rows."""
        return int(self.counts @ (self.sizes >= least_rows))
