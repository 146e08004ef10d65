"""Clusters: the independent units, each of which holds whole groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktests import _overall as overall
from sktests._data.labels import encode_groups
from sktests._errors import counted, label_text
from sktests._linalg import Array


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each group's cluster. Groups are numbered so that the codes never fall."""

    of_group: Array
    labels: Any

    @property
    def starts(self) -> Array:
        """The first group of each cluster."""
        return np.searchsorted(self.of_group, np.arange(len(self.labels)))

    def select(self, groups: Array | slice) -> "Clusters":
        """The clusters of some groups."""
        used, codes = np.unique(self.of_group[groups], return_inverse=True)
        return Clusters(codes, self.labels[used])


def cut_groups(count: int, group: Any, first: Any, second: Any) -> ValueError:
    """The error for groups that lie in several clusters, with an example."""
    first, second = sorted(map(label_text, (first, second)))
    return ValueError(
        f"clusters cut through {counted(count, 'group')}: group {label_text(group)} "
        f"has rows in the clusters {first} and {second}. Give each group one cluster, "
        "as in clusters.groupby(groups).transform('first'), or split such groups with "
        "groups=[groups, clusters]."
    )


def group_by_cluster(
    group: Array, group_labels: Any, columns: list[Any]
) -> tuple[Array, Any, Clusters | None]:
    """Renumber the groups cluster by cluster; None if each group is its own."""
    cluster, labels = encode_groups(columns, "clusters")
    of_group = np.empty(len(group_labels), dtype=np.intp)
    of_group[group] = cluster
    cut = np.flatnonzero(of_group[group] != cluster)
    if count := overall.add(len(np.unique(group[cut]))):
        examples = [
            (
                group_labels[group[row]],
                labels[cluster[row]],
                labels[of_group[group[row]]],
            )
            for row in cut[:1]
        ]
        raise cut_groups(count, *overall.first(examples, 1)[0])
    if overall.add(len(labels)) < 2:
        raise ValueError(
            f"All rows are in 1 cluster, {label_text(labels[0])}, and a variance "
            "between clusters needs at least 2. Pass finer clusters, or leave clusters "
            "out to cluster by group."
        )
    if overall.all(len(labels) == len(group_labels)):
        return group, group_labels, None
    order = np.argsort(of_group, kind="stable")
    return (
        np.argsort(order)[group],
        group_labels[order],
        Clusters(of_group[order], labels),
    )
