"""Shuffled folds, and the honest ones that they are compared with."""

from dataclasses import dataclass

import numpy as np

from sktests._adapters.learners import data_fingerprint
from sktests._data.sample import Sample
from sktests._errors import InfeasibleTestError, counted
from sktests._linalg import Array

Fold = tuple[Array, Array]  # input positions to train on, and to test
_N_SPLITS = 5  # honest and shuffled together
_N_BLOCKS = 10


@dataclass(frozen=True, eq=False)
class Splits:
    """Each split holds out the same rows once, in folds of the same sizes or nearly."""

    honest: list[list[Fold]]
    shuffled: list[list[Fold]]
    rows: Array  # those that are held out
    blocks: Array  # of each such row: they are independent, and give the interval

    @classmethod
    def by_groups(
        cls, sample: Sample, n_folds: int, rng: np.random.Generator
    ) -> "Splits":
        panel, (order, cluster) = sample.panel, _canonical(sample)
        if panel.n_clusters < n_folds:
            raise InfeasibleTestError(
                f"cv={n_folds} needs at least {n_folds} {panel.unit}s, but there are "
                f"{panel.n_clusters}. Lower cv."
            )
        if panel.n_obs == panel.n_clusters:
            raise InfeasibleTestError(
                "Each group has one row, so shuffled folds split none and nothing can "
                "leak. Check that groups holds the right labels."
            )
        folds = [
            (rng.permutation(panel.n_clusters) % n_folds)[cluster] for _ in range(2)
        ]
        folds += [rng.permutation(folds[j % 2]) for j in range(_N_SPLITS - 2)]
        splits = [
            [(order[fold != k], order[fold == k]) for k in range(n_folds)]
            for fold in folds
        ]
        return cls(splits[:2], splits[2:], order, cluster % _N_BLOCKS)

    @classmethod
    def by_time(
        cls, sample: Sample, n_folds: int, rng: np.random.Generator
    ) -> "Splits":
        """The shuffled folds train on as many rows as the forward ones do."""
        panel, (order, cluster) = sample.panel, _canonical(sample)
        if not panel.timed or panel.n_periods < 2:
            raise InfeasibleTestError(
                "by='time' needs time, with at least 2 periods, but has "
                f"{counted(panel.n_periods * panel.timed, 'period')}. Pass time to fit."
            )
        panel.require_order()
        before = np.cumsum(panel.period_sizes) - panel.period_sizes
        span = before * (n_folds + 1) // panel.n_obs  # rows of one time stay together
        span[-1] = max(span[-1], 1)
        if panel.n_periods <= n_folds + 1:
            span = np.arange(panel.n_periods)
        period = panel.unsort(panel.period)[order]
        span = np.unique(span, return_inverse=True)[1][period]
        is_tested, later = span > 0, range(1, span.max() + 1)
        splits = [[(order[span < k], order[span == k]) for k in later]]
        for _ in range(_N_SPLITS - 1):
            dealt = span.copy()
            dealt[is_tested] = rng.permutation(span[is_tested])
            splits.append(
                [
                    (
                        rng.permutation(order[dealt != k])[: len(train)],
                        order[dealt == k],
                    )
                    for k, (train, _) in zip(later, splits[0], strict=True)
                ]
            )
        blocks = cluster[is_tested] % _N_BLOCKS
        if panel.n_clusters < _N_BLOCKS:  # then runs of time must do
            places = np.argsort(np.argsort(period[is_tested], kind="stable"))
            blocks = places * _N_BLOCKS // len(places)
        return cls(splits[:1], splits[1:], order[is_tested], blocks)


def _canonical(sample: Sample) -> tuple[Array, Array]:
    """The rows in an order that no label changes, and their clusters' numbers."""
    panel, fingerprint = sample.panel, data_fingerprint(sample)
    ranks = panel.expand(panel.canonical_ranks(fingerprint)[panel.cluster])
    places = np.lexsort((fingerprint, ranks))
    return places if panel.order is None else panel.order[places], ranks[places]
