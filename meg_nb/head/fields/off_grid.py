"""The lead field between the voxels."""

from itertools import product

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.fields.potentials import Electrodes
from meg_nb.head.fields.skull_error import skull_effects
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.geometry import voxel_spacing
from meg_nb.head.sensors.coils import Coils
from meg_nb.support.checks import Array

_POWERS = np.array([powers for powers in product(range(4), repeat=3) if sum(powers) <= 3])
_NEIGHBOURS = 64
_SHIFTS = 0.005 * np.vstack([np.eye(3), -np.eye(3)])
_WORST_INTERPOLATION = 0.05


class OffGridFields:
    """Exact for our own sphere and for electrodes in a BEM; else a local cubic fit to a volume."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._leadfield = ds.variables["leadfield"].data.transpose(1, 2, 0)
        self._positions = schema.positions(ds)
        self._tree = KDTree(self._positions)
        self.spacing = voxel_spacing(ds)
        self._coils, self._origin = Coils.of_dataset(ds), ds.attrs.get("sphere_origin")
        if self._origin is None or set(schema.sensor_types(ds)) == {"eeg"}:
            self._coils = None
        self._electrodes, self.is_eeg = Electrodes.of_dataset(ds), schema.sensor_types(ds) == "eeg"
        self._middle = self._positions.mean(axis=0)
        self.available = False
        if ds.sizes["orientation"] != 3 or ds.attrs.get("source_space", "volume") != "volume":
            return
        probes = np.linspace(0, len(self._positions) - 1, 7)[1:-1].astype(int)
        stored, places = self._stored(probes), self._positions[probes]
        # The user may have changed the lead field, so what describes it is checked against it.
        if self._coils is not None or self._electrodes is not None:
            self.available = self._error(self.fields(places), stored) < 1e-5
        if not self.available and len(self._positions) > _NEIGHBOURS:
            self._coils = self._electrodes = None
            guessed = np.array([self._interpolate(place, skip=1) for place in places])
            self.available = self._error(guessed, stored) < _WORST_INTERPOLATION

    def _error(self, fields: Array, stored: Array) -> float:
        """Of MEG and of EEG, whose numbers are millions of times larger."""
        kinds = (self.is_eeg, ~self.is_eeg)
        return max(_error(fields[..., rows], stored[..., rows]) for rows in kinds)

    def _stored(self, voxels: Array) -> Array:
        return np.asarray(self._leadfield[voxels], dtype=float)

    def _interpolate(self, place: Array, skip: int = 0) -> Array:
        distances, voxels = (found[skip:] for found in self._tree.query(place, _NEIGHBOURS))
        offsets = (self._positions[voxels] - place) / self.spacing
        # Weights that fade to nothing keep the fit smooth as neighbours come and go.
        weights = (1 - (distances / (1.001 * distances[-1])) ** 2) ** 2
        raised = np.polynomial.polynomial.polyvander(offsets, 3)
        design = raised[:, range(3), _POWERS].prod(axis=2) * weights[:, None]
        return np.tensordot(np.linalg.pinv(design)[0] * weights, self._stored(voxels), 1)

    def fields(self, places: Array) -> Array:
        """Shaped (place, orientation, sensor)."""
        if self._coils is not None and self._origin is not None:
            fields = sphere_fields(self._coils, self._origin, places)
            return fields if self._electrodes is None else fields + self._electrodes.fields(places)
        if self._electrodes is not None:
            return self._electrodes.fields(places)
        return np.array([self._interpolate(place) for place in places])

    def origin_effects(self, places: Array, moments: Array) -> Array:
        """How fields may change (dipole, way, sensor) in a head that is not quite the model.

        With EEG alone, another skull only gives another dipole. Beside MEG, the two then disagree.
        """
        effects = self._sphere_effects(places, moments)
        if self.is_eeg.all() or not self.is_eeg.any():
            return effects
        fields = self.fields if self._electrodes is None else self._electrodes.fields
        pairs = zip(places, moments, strict=True)
        of_skull = np.array([skull_effects(fields, *pair, self._middle) for pair in pairs])
        return np.concatenate([effects, of_skull * self.is_eeg], axis=1)

    def _sphere_effects(self, places: Array, moments: Array) -> Array:
        """If the sphere lies 1 cm off; none in a BEM."""
        if self._coils is None or self._origin is None:
            return np.empty((len(places), 0, self._leadfield.shape[2]))
        fields = [sphere_fields(self._coils, self._origin + step, places) for step in _SHIFTS]
        along = np.einsum("do,wdos->dws", moments, fields)
        return np.asarray(along[:, :3] - along[:, 3:])

    def covers(self, places: Array) -> Array:
        """Whether each place is within a step of a voxel."""
        return np.asarray(self._tree.query(places)[0] <= self.spacing * (1 + 1e-9))


def _error(fields: Array, stored: Array) -> float:
    misfit = np.linalg.norm(fields - stored, axis=(1, 2))
    size = np.linalg.norm(stored, axis=(1, 2))
    return float(np.median(misfit / np.maximum(size, np.finfo(float).tiny ** 0.25)))
