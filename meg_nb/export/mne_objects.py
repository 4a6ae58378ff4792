"""Results as MNE-Python's objects."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.export.frames import Frames
from meg_nb.export.volume import Box, subject_of, volume_space
from meg_nb.head.geometry import stored_affine, transform


def to_source_estimate(result: xr.Dataset, variable: str = "activity") -> Any:
    """A map as an MNE source estimate, with one time point unless it is a map over time.

    For a map on a given forward solution, it has that solution's vertices, so MNE's plotting
    and morphing work with `forward["src"]`. For our own grids, they work with
    `to_source_space(result)`, and the data keep the voxels' order. Silent voxels are 0.

    Parameters
    ----------
    result
        Any map.
    variable
        The map to export.

    Returns
    -------
    mne.SourceEstimate, mne.VolSourceEstimate or mne.MixedSourceEstimate
    """
    import mne

    frames = Frames.of(result, variable)
    values = frames.values
    vertex, space = np.arange(len(values)), np.zeros(len(values), dtype=int)
    if "vertex" in result.variables:
        vertex, space = schema.values(result, "vertex"), schema.values(result, "vertex_space")
    elif box := Box.around(result):
        vertex = box.vertices
    kind = result.attrs.get("source_space", "volume")
    makers = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    n_spaces = max(space.max() + 1, 1 if kind == "volume" else 2)
    return makers.get(kind, mne.VolSourceEstimate)(
        values[np.lexsort([vertex, space])],
        [np.sort(vertex[space == number]) for number in range(n_spaces)],
        tmin=frames.start,
        tstep=frames.step,
        subject=result.attrs.get("subject") if "vertex" in result.variables else subject_of(result),
    )


def to_source_space(result: xr.Dataset) -> Any:
    """The voxels as an MNE volume source space, to go with `to_source_estimate`.

    Its points are in MRI coordinates if `trans` was given to `load`. Else they are in head
    coordinates, and its images lie on the subject "fsaverage". Voxels that form no lattice give
    a discrete source space, of which MNE makes no image.
    """
    import mne

    Frames.of(result, "activity")
    if "vertex" in result.variables:
        raise ValueError("This map is on a forward solution's source space. Use forward['src'].")
    if box := Box.around(result):
        return volume_space(result, box)
    to_mri = stored_affine(result, "head_to_mri")
    points = transform(np.eye(4) if to_mri is None else to_mri, schema.positions(result))
    places = {"rr": points, "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    return mne.setup_volume_source_space(pos=places, verbose="error")


def to_dipoles(sources: xr.Dataset) -> list[Any]:
    """The result of `find_sources` as one `mne.Dipole` each, in the head frame.

    Each has its moment over time; its goodness of fit as `gof`, in per cent; its uncertainty in
    `conf`, as "depth", "long", "trans" and "vol"; and its p value and peak in its `name`.
    """
    import mne

    if not isinstance(sources, xr.Dataset) or sources.attrs.get("kind") != "sources":
        raise ValueError("This needs the result of mn.find_sources.")
    times, directions = sources["time"].values, sources["direction"].values
    if directions.shape[1] != 3:
        if "normal" not in sources.variables:
            raise ValueError("The lead field's fixed directions are unknown, and MNE needs them.")
        voxels = KDTree(schema.positions(sources, "voxel_")).query(schema.positions(sources))[1]
        directions = sources["normal"].values[voxels]
    steady, dipoles = np.ones(len(times)), []
    for number, place in enumerate(schema.positions(sources)):
        one = sources.isel(source=number)
        share, sureness = one["explained"].item(), {}
        if "p_value" in one:  # files from version 0.1 lack these
            share, radius = one["goodness_of_fit"].item(), one["uncertainty"].item() * steady
            conf = dict.fromkeys(("depth", "long", "trans"), radius)
            sureness = {
                "conf": conf | {"vol": 4 / 3 * np.pi * radius**3},
                "name": f"p = {one['p_value'].item():.2g}, peak {one['peak_moment'].item():.3g} "
                f"A m at {one['peak_latency'].item():.4g} s",
            }
        places, turns = np.outer(steady, place), np.outer(steady, directions[number])
        gof = 100 * share * steady
        dipoles.append(mne.Dipole(times, places, one["moment"].values, turns, gof, **sureness))
    return dipoles
