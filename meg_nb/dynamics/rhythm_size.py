"""How much the rhythm at a voxel changed, apart from the background that its filter passes."""

from dataclasses import dataclass

import numpy as np

from meg_nb.beamformers.common_filter import CommonFilter
from meg_nb.head.fields.lead_field import LeadField
from meg_nb.support.checks import Array

# Of a voxel's own power. Its filter then cancels almost none of it, whatever the field's error.
_OWN_LOADING = 0.1
_MOST_BACKGROUND = 0.75  # of the quieter window; what is left of more would be mostly error
_ONGOING_VOXELS = 500


@dataclass(frozen=True, eq=False)
class RhythmSize:
    """Covariances in a common filter's coordinates."""

    common: CommonFilter
    active: Array
    baseline: Array
    ongoing: Array  # of equal, independent sources all over the brain, at any scale

    @classmethod
    def of(
        cls, common: CommonFilter, samples: tuple[Array, Array], lead_field: LeadField
    ) -> "RhythmSize":
        step = 1 + lead_field.variable.shape[1] // _ONGOING_VOXELS
        fields = lead_field.variable[:, ::step].values[lead_field.sensors]
        fields = common.transform.T @ fields.reshape(len(fields), -1)
        flats = [*(one.reshape(len(one), -1) for one in samples), fields]
        active, baseline, ongoing = (flat @ flat.T for flat in flats)
        return cls(common, active / samples[0].shape[2], baseline / samples[1].shape[2], ongoing)

    def powers(self, rows: Array) -> Array:
        """For the map's rows, (voxel, 4): both windows, the sensors' noise, and `ongoing`."""
        common = self.common
        fields = rows / common.weights
        fields /= np.linalg.norm(fields, axis=1, keepdims=True)
        spectrum = np.maximum(1 / common.weights - common.loading, 0)
        own = rows**2 @ spectrum / np.vecdot(rows, fields) ** 2
        rows = fields / (spectrum + common.noise_variance + _OWN_LOADING * own[:, None])
        active, baseline, ongoing = (
            np.vecdot(rows @ one, rows) for one in (self.active, self.baseline, self.ongoing)
        )
        noise = common.noise_variance * np.vecdot(rows, rows)
        return np.column_stack([active, baseline, noise, ongoing])


def own_ratio(powers: Array) -> Array:
    """Active over baseline, from all voxels' `powers`. The typical voxel holds only background."""
    active, baseline, noise, ongoing = powers.T
    level = max(np.nanmedian(((active + baseline) / 2 - noise) / ongoing), 0)
    background = np.minimum(
        noise + level * ongoing, _MOST_BACKGROUND * np.minimum(active, baseline)
    )
    return np.asarray((active - background) / (baseline - background))
