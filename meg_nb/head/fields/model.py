"""Lead fields on a grid, and their place in the dataset."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.cache import cached
from meg_nb.head.fields.potentials import Electrodes
from meg_nb.head.fields.sphere import PLACES_AT_ONCE, sphere_fields
from meg_nb.head.geometry import (
    check_spacing,
    depth_inside,
    fit_sphere,
    grid_inside,
    lattice,
    stored_affine,
)
from meg_nb.head.sensors.coils import Coils
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_memory
from meg_nb.support.tasks import progress_bar, run_threads, thread_count

SKULL_MARGIN = 0.005
_SENSOR_MARGIN = 0.012
_BYTES = 48  # for a voxel and a sensor, while a lead field is made
_CHUNK_VALUES = 4_000_000


@dataclass(frozen=True, eq=False)
class HeadModel:
    fields: Any  # (voxel, orientation, sensor), a NumPy or Dask array
    positions: Array
    attrs: dict[str, Any]
    coords: dict[str, Any] = field(default_factory=dict)

    def attach(self, ds: xr.Dataset) -> xr.Dataset:
        size = self.fields.shape[1]
        orientations = schema.AXES if size == 3 else ["normal"] if size == 1 else ["u", "v"]
        coords = {
            "voxel": np.arange(len(self.positions)),
            "orientation": orientations,
            **schema.position_coords(self.positions, "voxel"),
            **self.coords,
        }
        # A view: scans read each voxel's fields fastest when these lie together in memory.
        leadfield = (schema.DIMS["leadfield"], self.fields.transpose(2, 0, 1))
        return ds.assign(leadfield=leadfield).assign_coords(coords).assign_attrs(self.attrs)


def brain_grid(coils: Coils, head_to_mni: Array, spacing: float, lazy: bool = False) -> Array:
    """A lattice inside the fitted template's skull, and clear of the sensors."""
    skull = template.inner_skull(head_to_mni)
    grid = grid_inside(skull, spacing, SKULL_MARGIN, 0 if lazy else _BYTES * len(coils.mixing))
    if (depth_inside(skull, coils.points[:, 0]) > 0).any():  # a head that does not fit the helmet
        nearest = coils.points[np.abs(coils.mixing).argmax(axis=1), 0]
        centre = fit_sphere(nearest)[0]
        grid = grid[
            np.linalg.norm(grid - centre, axis=1) < np.linalg.norm(nearest - centre, axis=1).min()
        ]
    sensors = KDTree(coils.points[:, 0])
    gaps = sensors.query(grid, distance_upper_bound=_SENSOR_MARGIN, workers=thread_count())[0]
    return np.asarray(grid[np.isinf(gaps)])


def dome_grid(radius: float, spacing: float) -> Array:
    """A lattice in the upper half of a bare sphere about the origin."""
    grid = lattice(np.array([-radius, -radius, 0]), np.full(3, radius), spacing)
    return np.asarray(grid[np.linalg.norm(grid, axis=1) < radius - 1e-9])


def sphere_model(
    coils: Coils,
    origin: Array,
    grid: Array,
    spacing: float,
    *,
    lazy: bool = False,
    progress: bool = False,
) -> HeadModel:
    attrs = {
        "head_model": "sphere",
        "source_space": "volume",
        "sphere_origin": np.array(origin, dtype=float),
        "spacing": spacing,
    }
    shape = (len(grid), 3, len(coils.mixing))
    if lazy:
        return HeadModel(_lazy(partial(sphere_fields, coils, origin), grid, shape[2]), grid, attrs)
    check_memory(
        16 * float(np.prod(shape)),
        f"A lead field of {len(grid):,} voxels",
        "Use a larger spacing, then mn.regrid(ds, spacing, lazy=True).",
    )

    def compute() -> dict[str, Array]:
        fields, starts = np.empty(shape), range(0, len(grid), step := PLACES_AT_ONCE)
        parts = run_threads(lambda at: sphere_fields(coils, origin, grid[at : at + step]), starts)
        for part, at in zip(
            progress_bar(parts, len(starts), "Lead field", progress), starts, strict=True
        ):
            fields[at : at + step] = part
        return {"fields": fields}

    inputs = [*vars(coils).values(), origin, grid]
    return HeadModel(cached("sphere", inputs, compute)["fields"], grid, attrs)


def empty_model(skull: Array, spacing: float, n_sensors: int, kind: str) -> HeadModel:
    """A grid inside the skull, for electrodes to fill."""
    grid = grid_inside(skull, spacing, SKULL_MARGIN)
    attrs = {"head_model": kind, "source_space": "volume", "spacing": spacing}
    return HeadModel(np.broadcast_to(0.0, (len(grid), 3, n_sensors)), grid, attrs)


def with_potentials(model: HeadModel, electrodes: Electrodes, lazy: bool = False) -> HeadModel:
    """The electrodes' lead field, added to what the model has of the coils."""
    if lazy:
        fields = _lazy(electrodes.fields, model.positions, len(electrodes.mixing))
    else:
        check_memory(16 * model.fields.size, "The lead field", "Use a larger spacing.")
        fields = electrodes.fields(model.positions)
    if not isinstance(model.fields, np.ndarray) or any(model.fields.strides):  # not `empty_model`
        fields += model.fields
    return replace(model, fields=fields, coords=model.coords | electrodes.coords())


def _lazy(fields: Callable[[Array], Array], grid: Array, n_sensors: int) -> Any:
    try:
        import dask.array
    except ImportError:
        raise ImportError('A lazy lead field needs Dask: pip install "dask[array]".') from None
    places = dask.array.from_array(grid, chunks=(_CHUNK_VALUES // (3 * n_sensors), 3))
    return places.map_blocks(
        fields,
        new_axis=2,
        chunks=(places.chunks[0], (3,), (n_sensors,)),
        meta=np.empty((0, 0, 0)),
    )


def regrid(ds: xr.Dataset, spacing: float, *, lazy: bool = False) -> xr.Dataset:
    """Put a recording's sphere model, or its template for EEG, on a new grid.

    Parameters
    ----------
    ds
        A recording with such a model from `load` or `simulate`.
    spacing
        The new grid's step, in metres.
    lazy
        Compute the lead field chunk by chunk when it is used, and never hold it whole. This
        needs Dask, and lets a 1 mm grid fit on a laptop.

    Returns
    -------
    xarray.Dataset
        `ds` with a new `leadfield`, `x`, `y` and `z`.
    """
    ds, spacing = schema.validate(ds, head=True), check_spacing(spacing)
    coils, head_to_mni = Coils.of_dataset(ds), stored_affine(ds, "head_to_mni")
    electrodes = Electrodes.of_dataset(ds) if ds.attrs.get("eeg_model") == "template" else None
    is_sphere = coils is not None and "sphere_origin" in ds.attrs
    if ("eeg_model" in ds.attrs and electrodes is None) or not (is_sphere or electrodes):
        raise ValueError(
            "Only a sphere or template made by mn.load or mn.simulate can be put on a new grid. "
            "For a BEM, load again with another spacing."
        )
    if coils is not None and is_sphere:
        if head_to_mni is None:
            grid = dome_grid(ds.attrs["sphere_radius"], spacing)
        else:
            grid = brain_grid(coils, head_to_mni, spacing, lazy)
        origin = ds.attrs["sphere_origin"]
        model = sphere_model(coils, origin, grid, spacing, lazy=lazy, progress=True)
    else:
        assert head_to_mni is not None
        skull = template.inner_skull(head_to_mni)
        model = empty_model(skull, spacing, ds.sizes["sensor"], "template")
    model = model if electrodes is None else with_potentials(model, electrodes, lazy)
    return model.attach(ds.drop_dims(["voxel", "orientation"]))
