"""One beamformer for all the windows or frequencies that are to be compared."""

from dataclasses import dataclass

import numpy as np

from meg_nb.beamformers.spatial_filters import SpatialFilters
from meg_nb.covariance.estimate import LoadedCovariance
from meg_nb.covariance.rank import floor_variance
from meg_nb.covariance.selection import Selection, type_scale
from meg_nb.covariance.whitener import scaling_whitener
from meg_nb.support.checks import Array, check_choice, check_number
from meg_nb.support.wording import worded


@dataclass(frozen=True, eq=False, kw_only=True)
class CommonFilter(SpatialFilters):
    """From a pooled covariance, with the sensor types at one `scale` and no other whitening."""

    scale: Array
    loading: float
    noise_variance: float  # the sensors' own

    @property
    def rank(self) -> int:
        return len(self.weights)

    @classmethod
    def of(
        cls, selection: Selection, covariance: Array, independent: float, loading: str | float
    ) -> "CommonFilter":
        scale = type_scale(np.diag(covariance), selection.types)
        whitener, loading = scaling_whitener("white", selection, scale), common_loading(loading)
        whitened = whitener.apply_twice(covariance)
        loaded = LoadedCovariance(whitened, whitener, loading, lambda: independent)
        if not loaded.invertible:
            raise ValueError(
                "The covariance cannot be inverted"
                + worded(
                    f" with loading={loading!r}: it has too few samples or no noise. Use a "
                    "share such as loading=0.05.",
                    page=": it has too few samples or no noise. Under More, set Loading to 5% of "
                    "mean.",
                )
            )
        return cls(
            loaded.transform,
            1 / loaded.eigenvalues,
            loaded.vectors,
            scale=scale,
            loading=loaded.loading,
            noise_variance=floor_variance(loaded.spectrum, independent),
        )

    @classmethod
    def broadband(cls, selection: Selection) -> "CommonFilter":
        """From all samples of the trials."""
        segment = selection.segment
        # The quiet directions decide an inverse, and their noise is whiter than the sensors'.
        rough = cls.of(selection, segment.covariance, segment.count, 0.05)
        quiet = (rough.transform * np.sqrt(rough.weights)).T[:: 1 + rough.rank // 32]
        return cls.of(selection, segment.covariance, segment.independent_count(quiet), "floor")


def common_loading(loading: str | float) -> str | float:
    """A pooled covariance has no baseline to load by, so "noise" is an old spelling of "floor"."""
    if not isinstance(loading, str):
        return check_number("loading", loading)
    return check_choice("loading", "floor" if loading == "noise" else loading, ["floor"])


def trial_powers(rows: Array, samples: Array) -> Array:
    """Shaped (voxel, trial), for samples (coordinate, column, trial)."""
    outputs = (rows @ samples.reshape(len(samples), -1)).reshape(len(rows), *samples.shape[1:])
    return np.asarray(np.einsum("vkt,vkt->vt", outputs, outputs))
