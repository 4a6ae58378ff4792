"""Choose and build the head model and anatomy for a recording."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb.head import template
from meg_nb.head.anatomy import anatomy_coords, mri_to_scanner
from meg_nb.head.forward import bem_model, given_model, inner_skull
from meg_nb.head.geometry import depth_inside, fit_sphere, transform
from meg_nb.head.inputs import HeadInputs, has_surfaces
from meg_nb.head.model import HeadModel, brain_grid, sphere_model
from meg_nb.head.sensor_names import match_names
from meg_nb.io.recording import Recording
from meg_nb.io.steps.joining import warn_if_moved
from meg_nb.io.units import check_metres
from meg_nb.support.checks import Array, warn

DEFAULT_ORIGIN = np.array([0.0, 0.0, 0.04])


def _registration(recording: Recording, inputs: HeadInputs) -> tuple[Array, str]:
    to_mri = inputs.head_to_mri
    if to_mri is not None and inputs.scanner_to_fsaverage is not None:
        to_fsaverage = inputs.scanner_to_fsaverage @ mri_to_scanner(inputs.mri) @ to_mri
        return template.FSAVERAGE_TO_MNI @ to_fsaverage, "FreeSurfer's talairach.xfm"
    skull = None
    if to_mri is not None and has_surfaces(inputs.bem):
        skull = inner_skull(inputs.bem, to_mri)
    if len(recording.head_shape):
        check_metres(recording.head_shape, "The head shape's points")
    return template.fit_template(recording.landmarks, recording.head_shape, skull)


def _sphere_origin(recording: Recording, bem: Any) -> tuple[Array, str]:
    if bem is not None:
        return np.array(bem["r0"], dtype=float), "given"
    shape = recording.head_shape
    shape = shape[~((shape[:, 2] < 0) & (shape[:, 1] > 0))]  # the face is no part of the sphere
    if len(shape) >= 10:
        origin, radius = fit_sphere(shape)
        if 0.05 < radius < 0.12 and np.linalg.norm(origin - DEFAULT_ORIGIN) < 0.04:
            return origin, "fitted to the head shape"
        warn("The head shape fits no plausible sphere, so the default origin is used.")
    return DEFAULT_ORIGIN, "default, 40 mm above the ears"


def _given(recording: Recording, forward: Any) -> HeadModel:
    names, info = recording.sensors.names, forward["info"]
    channels = [info["chs"][i] for i in match_names(names, info["ch_names"])]
    theirs, ours = int(channels[0]["coil_type"]) >> 16, recording.attrs.get("compensation")
    if ours is not None and theirs != ours:
        raise ValueError(
            f"The forward solution has CTF compensation grade {theirs}, but the data have "
            f"{ours}. Use raw.apply_gradient_compensation({theirs}), or compute it again."
        )
    if recording.sensors.coils is not None and info["dev_head_t"] is not None:
        places = np.array([channel["loc"][:3] for channel in channels])
        placed = transform(info["dev_head_t"]["trans"], places)
        warn_if_moved(recording.sensors.positions, placed, "The forward solution")
    return given_model(forward, match_names(names, forward["sol"]["row_names"]))


def attach_head_model(
    ds: xr.Dataset, recording: Recording, inputs: HeadInputs, spacing: float, progress: bool
) -> xr.Dataset:
    model = _build(recording, inputs, spacing, progress)
    if not isinstance(model, str):
        return model.attach(ds)
    if inputs.bem is not None or inputs.mri is not None:
        warn(model)
    return ds.assign_attrs(no_head_model=model)


def _build(
    recording: Recording, inputs: HeadInputs, spacing: float, progress: bool
) -> HeadModel | str:
    """The head model before projection, or the reason why there is none."""
    sensors, to_mri = recording.sensors, inputs.head_to_mri
    head_to_mni, method = _registration(recording, inputs)
    if inputs.forward is not None:
        model = _given(recording, inputs.forward)
        check_metres(model.positions, "The forward solution's source positions")
        if model.attrs.get("subject") == "fsaverage" and to_mri is not None:
            head_to_mni, method = template.FSAVERAGE_TO_MNI @ to_mri, "fsaverage source space"
    elif sensors.coils is None or sensors.positions is None:
        return recording.no_head_model
    elif reason := _misplaced(recording, sensors.positions, head_to_mni):
        return reason
    elif to_mri is not None and has_surfaces(inputs.bem):
        if recording.info is None:
            raise ValueError("A BEM needs a recording that MNE can read. Use forward=... instead.")
        model = bem_model(
            recording.info, sensors.names, sensors.coils, inputs.bem, to_mri, spacing, progress
        )
    else:
        origin, how = _sphere_origin(recording, inputs.bem)
        grid = brain_grid(sensors.coils, head_to_mni, spacing)
        model = sphere_model(sensors.coils, origin, grid, spacing, progress=progress)
        model = replace(model, attrs=model.attrs | {"sphere_fit": how})
    attrs = model.attrs | {"head_to_mni": head_to_mni.ravel().copy(), "mni_method": method}
    coords = dict(model.coords)
    if to_mri is not None:
        attrs["head_to_mri"] = to_mri.ravel()
        if inputs.mri is not None:
            attrs["mri_to_scanner"] = mri_to_scanner(inputs.mri).ravel()
            coords |= anatomy_coords(inputs.mri, to_mri, model.positions)
    return replace(model, attrs=attrs, coords=coords)


def _misplaced(recording: Recording, sensors: Array, head_to_mni: Array) -> str | None:
    """Why the head position cannot be used. One that is merely doubtful gets a warning."""
    check_metres(sensors, "The sensor positions")
    depths = depth_inside(template.inner_skull(head_to_mni), sensors)
    inside = int((depths > 0).sum())
    unset = recording.info is not None and np.allclose(
        recording.info["dev_head_t"]["trans"], np.eye(4)
    )
    if depths.max() < -0.1 or inside > (0.02 if unset else 0.4) * len(sensors):
        return (
            f"The recording's head position puts sensors {'inside' if inside else 'far from'} the "
            "brain, so it is missing or wrong. Correct info['dev_head_t'] in MNE, or load with "
            "forward=..."
        )
    if inside:
        warn(
            f"The head position puts {inside} sensors inside an average brain, so the grid keeps "
            "to what fits in the helmet. Check the head position and the landmarks."
        )
    return None
