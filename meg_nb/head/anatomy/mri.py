"""The MRI behind a map: the person's own, or else the template."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.cache import cached
from meg_nb.head.geometry import stored_affine, transform
from meg_nb.support.checks import Array

_DIMS = ("anatomy_x", "anatomy_y", "anatomy_z")
_STEP, _MARGIN = 0.0015, 0.02
MM = np.diag([1000.0, 1000, 1000, 1])


@dataclass(frozen=True, eq=False)
class Volume:
    values: Array
    head_to_index: Array

    def sample(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        indices = np.moveaxis(transform(self.head_to_index, points), -1, 0)
        return np.asarray(map_coordinates(self.values, indices, order=1))


def to_bytes(values: Array) -> Array:
    values = np.nan_to_num(values)
    white = np.percentile(values[values > 0], 99.5) if (values > 0).any() else 1.0
    return np.asarray(np.clip(values * (255 / white), 0, 255).astype(np.uint8))


def anatomy_coords(image: Any, head_to_scanner: Array, voxels: Array) -> dict[str, Any]:
    """A nibabel image, resampled in the head frame around the voxels."""
    to_index = np.linalg.inv(image.affine) @ MM @ head_to_scanner
    volume = Volume(np.asarray(image.dataobj, dtype=np.float32).reshape(image.shape[:3]), to_index)
    extent = zip(voxels.min(axis=0), voxels.max(axis=0), strict=True)
    axes = [np.arange(low - _MARGIN, high + _MARGIN, _STEP) for low, high in extent]
    values = volume.sample(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return {"anatomy": (_DIMS, to_bytes(values)), **dict(zip(_DIMS, axes, strict=True))}


@cache
def template_mri() -> dict[str, Array]:
    """The MNI152 T1 that nilearn ships."""

    def compute() -> dict[str, Array]:
        from nilearn.datasets import load_mni152_template

        image = load_mni152_template(resolution=1)
        return {"values": to_bytes(image.get_fdata(dtype=np.float32)), "affine": image.affine}

    return cached("template", [], compute)


def background(ds: xr.Dataset) -> tuple[Volume | None, str]:
    """The anatomy for a dataset or result, with a caption that says whose it is."""
    if "anatomy" in ds.variables:
        to_index = np.diag([1 / _STEP] * 3 + [1.0])
        to_index[:3, 3] = [-schema.values(ds, dim)[0] / _STEP for dim in _DIMS]
        return Volume(ds["anatomy"].transpose(*_DIMS).values, to_index), "Own MRI"
    head_to_mni = stored_affine(ds, "head_to_mni")
    if head_to_mni is None:
        return None, "No anatomy"
    template = template_mri()
    to_index = np.linalg.inv(template["affine"]) @ MM @ head_to_mni
    caption = "MNI template" if ds.attrs.get("space") == "mni" else "Template anatomy (approximate)"
    return Volume(template["values"], to_index), caption


def mni_millimetres(ds: xr.Dataset, points: Array) -> Array:
    """NaN where the dataset is not tied to a human head."""
    head_to_mni = stored_affine(ds, "head_to_mni")
    if head_to_mni is None:
        return np.full(points.shape, np.nan)
    return transform(MM @ head_to_mni, points)


def place_columns(ds: xr.Dataset, points: Array) -> dict[str, Array]:
    """Table columns in head and MNI millimetres."""
    head, mni = np.round(1000 * points, 6), mni_millimetres(ds, points)
    return {
        **{f"{axis}_mm": head[:, i] for i, axis in enumerate(schema.AXES)},
        **{f"mni_{axis}": mni[:, i] for i, axis in enumerate(schema.AXES)},
    }
