"""The sensors and head in which a simulation takes place."""

from functools import cached_property, lru_cache

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.fields.lead_field import sign_convention
from meg_nb.head.fields.model import brain_grid, dome_grid, sphere_model
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import check_spacing, depth_inside, unit, voxel_spacing
from meg_nb.head.sensors import arrays
from meg_nb.simulation.sources import Source
from meg_nb.support.checks import Array, check_choice

_SILENT = 0.01
_RECORDING_ATTRS = (
    *schema.CLEANING_ATTRS,
    "rank",
    "highpass",
    "lowpass",
    "credit",
    "seed",
    "snr",
    "scenario",
    "simulated_artefacts",
)
_RECORDING_DIMS = ("time", "trial", "gap", "other_sensor", "true_source", "reference_channel")


class Stage:
    """`ds` holds sensors and lead field, and no data."""

    def __init__(self, ds: xr.Dataset, noise_cov: xr.DataArray | None = None) -> None:
        self.ds, self.noise_cov = ds, noise_cov
        self.voxels = schema.positions(ds)
        self._tree = KDTree(self.voxels)

    @cached_property
    def _off_grid(self) -> OffGridFields:
        return OffGridFields(self.ds)

    def _voxel_fields(self, voxels: Array) -> Array:
        return np.asarray(self.ds.variables["leadfield"][:, voxels].values).transpose(1, 2, 0)

    @cached_property
    def _usual_gain(self) -> float:
        probes = np.linspace(0, len(self.voxels) - 1, 25).astype(int)
        return float(np.median(np.linalg.norm(self._voxel_fields(probes), axis=(1, 2))))

    def _is_inside(self, place: Array) -> bool:
        if "sphere_radius" in self.ds.attrs:
            return bool(np.linalg.norm(place) < self.ds.attrs["sphere_radius"])
        if self._tree.query(place)[0] <= max(voxel_spacing(self.ds), 0.005):
            return True
        if self.ds.attrs.get("head_model") != "sphere":
            return False
        skull = template.inner_skull(np.reshape(self.ds.attrs["head_to_mni"], (4, 4)))
        return bool(depth_inside(skull, place[None])[0] > 0)

    def place(self, source: Source) -> tuple[Array, Array, Array]:
        """The position, unit direction and field that a source has here."""
        position = np.array(source.position, dtype=float)
        if not self._is_inside(position):
            low, high = self.voxels.min(axis=0).round(3), self.voxels.max(axis=0).round(3)
            raise ValueError(
                f"The source at {position.tolist()} is outside the head. Give metres in the head "
                f"frame; the brain spans about {low.tolist()} to {high.tolist()}."
            )
        if source.on_grid or not self._off_grid.available:
            voxel = self._tree.query(position)[1]
            position, fields = self.voxels[voxel], self._voxel_fields(np.array([voxel]))[0]
        else:
            fields = self._off_grid.fields(position[None])[0]
        axes, strengths, _ = np.linalg.svd(fields, full_matrices=False)
        if len(fields) < 3:  # the head model fixes the direction
            if source.direction is not None:
                raise ValueError("This lead field fixes the directions. Leave direction out.")
            normals = self.ds.variables.get("normal")
            direction = np.full(3, np.nan) if normals is None else normals.values[voxel]
            field = axes[:, 0] @ fields * np.sign(axes[0, 0])
        else:
            best = axes[:, 0] * sign_convention(axes.T)[0]
            direction = best if source.direction is None else unit(np.array(source.direction))
            field = direction @ fields
        if np.linalg.norm(field) < _SILENT * max(strengths[0], self._usual_gain):
            raise ValueError(
                f"The source at {position.tolist()} is silent: MEG sees no radial current, and "
                "none at the centre of the head. Move it outwards, or turn it along the skull."
            )
        return position, direction, field

    def random_fields(self, count: int, rng: np.random.Generator) -> Array:
        """The fields (sensor, dipole) of dipoles at random voxels, in random directions."""
        fields = self._voxel_fields(rng.integers(len(self.voxels), size=count))
        return np.asarray(np.einsum("vo,von->nv", rng.standard_normal(fields.shape[:2]), fields))


@lru_cache(maxsize=4)
def _named_stage(array: str, head: str, spacing: float) -> Stage:
    sensors = arrays.named_array(array, head == "template")
    assert sensors.coils is not None
    ds = xr.Dataset(coords=sensors.coords())
    if head == "template":
        head_to_mni, origin = template.default_head_to_mni(), arrays.template_origin()
        grid = brain_grid(sensors.coils, head_to_mni, spacing)
        ds.attrs = {"head_to_mni": head_to_mni.ravel(), "mni_method": "template"}
    else:
        origin, grid = np.zeros(3), dome_grid(arrays.SPHERE_RADIUS, spacing)
        ds.attrs = {"sphere_radius": arrays.SPHERE_RADIUS}
    return Stage(sphere_model(sensors.coils, origin, grid, spacing).attach(ds))


def make_stage(array: str | xr.Dataset, head: str, spacing: float) -> Stage:
    if not isinstance(array, xr.Dataset):
        head = check_choice("head", head, ("template", "sphere"))
        return _named_stage(array, head, check_spacing(spacing))
    ds = schema.validate(array, head=True)
    bare = ds.drop_dims(_RECORDING_DIMS, errors="ignore")
    bare = bare.drop_vars("true_sensor_fault", errors="ignore")
    bare.attrs = {name: value for name, value in ds.attrs.items() if name not in _RECORDING_ATTRS}
    return Stage(bare, ds.get("noise_cov"))
