"""MNE-Python's spatio-temporal cluster test of two conditions, on the sensors and on dSPM."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import sparse, stats
from scipy.spatial import KDTree

CLUSTER_P = 0.001  # as in MNE's tutorials of both tests


@dataclass(frozen=True, eq=False)
class Signals:
    values: np.ndarray  # (trial, time, sensor or voxel)
    adjacency: sparse.sparray

    def test(self, first: np.ndarray, permutations: int) -> tuple[float, int | None]:
        """The best cluster's p, and the sensor or voxel of its greatest F. `first` is a mask."""
        f, clusters, p, _ = mne.stats.spatio_temporal_cluster_test(
            [self.values[first], self.values[~first]],
            stats.f.isf(CLUSTER_P, 1, len(first) - 2),
            permutations,
            tail=1,
            adjacency=self.adjacency,
            seed=0,
            buffer_size=None,
        )
        if not len(clusters):
            return 1.0, None
        best = max(clusters, key=lambda cluster: f[cluster].sum())
        return float(p.min()), int(best[1][f[best].argmax()])


def magnetometers(epochs: mne.BaseEpochs) -> Signals:
    adjacency, names = mne.channels.find_ch_adjacency(epochs.info, "mag")
    return Signals(epochs.get_data(names).swapaxes(1, 2), adjacency)


def dspm(epochs: mne.BaseEpochs, noise: mne.Covariance, forward: mne.Forward) -> Signals:
    """Each trial along the main direction of the common average, since a length has no sign."""
    inverse = mne.minimum_norm.make_inverse_operator(epochs.info, forward, noise, 1.0)
    # The estimate of the identity is the inverse's kernel, which is then applied only once.
    identity = mne.EvokedArray(np.eye(epochs.info["nchan"]), epochs.info)
    kernel = mne.minimum_norm.apply_inverse(identity, inverse, 1 / 9, "dSPM", "vector").data
    trials, voxels = epochs.get_data(), forward["source_rr"]
    directions = np.linalg.svd(kernel @ trials.mean(axis=0), full_matrices=False)[0][:, :, 0]
    tree = KDTree(voxels)
    step = tree.query(voxels, 2)[0][:, 1].min()
    pairs = tree.query_pairs(1.8 * step, output_type="ndarray")  # the 26 neighbours
    adjacency = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(voxels),) * 2)
    values = trials.swapaxes(1, 2) @ np.einsum("vo,vos->sv", directions, kernel)
    return Signals(values, adjacency + adjacency.T)
