"""Clusters of neighbouring cells beyond a threshold, weighed by their mass."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class Clustering:
    neighbours: Array  # pairs of cells, as (2, pair)
    threshold: float

    def of(self, statistic: Array, signs: Array) -> tuple[Array, Array]:
        """Each cell's cluster, or -1; and each cluster's mass. Opposite signs do not join."""
        side = np.where(statistic > self.threshold, signs, 0).astype(np.int8)
        cells, labels = np.flatnonzero(side), np.full(len(side), -1)
        first, second = self.neighbours
        joined = side[first] * side[second] > 0
        labels[cells] = np.arange(len(cells))
        ends = (labels[first[joined]], labels[second[joined]])
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), (len(cells),) * 2)
        labels[cells] = connected_components(graph, directed=False)[1]
        return labels, np.bincount(labels[cells], statistic[cells])
