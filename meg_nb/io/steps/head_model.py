"""Choose and build the head model and anatomy for a recording."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb.head.agreement import mri_doubts, skull_doubts
from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.cortex import cortex_coords
from meg_nb.head.anatomy.head_shape import on_scalp, sphere_origin
from meg_nb.head.anatomy.mri import anatomy_coords
from meg_nb.head.anatomy.registration import register_mri
from meg_nb.head.fields.forward import bem_model, given_model, inner_skull
from meg_nb.head.fields.model import HeadModel, brain_grid, empty_model, sphere_model
from meg_nb.head.geometry import depth_inside, transform
from meg_nb.head.inputs import HeadInputs, has_surfaces
from meg_nb.head.sensors.montages import template_under
from meg_nb.head.sensors.names import match_names
from meg_nb.io.recording import Recording, with_note
from meg_nb.io.steps.eeg_model import check_layers, with_electrodes, with_template_beside
from meg_nb.io.steps.joining import warn_if_moved
from meg_nb.io.units import check_metres
from meg_nb.support.checks import Array, counted, warn
from meg_nb.support.wording import worded

_POINTS_KEPT = 700  # of a surface, for `check` to measure and draw
_NO_LANDMARKS = (
    "The sensors are in the CTF head frame "
    + worded("and trans is for MNE's.", page="and the file under Head to MRI is for MNE's.")
    + " Without the ears and nasion, the two can be matched only to about 5 to 10 mm. "
    "Keep hdr or grad.fid in the file"
    + worded(", or give trans as mne.Transform('ctf_head', 'mri', ...).", page=".")
)


def attach_head_model(
    ds: xr.Dataset, recording: Recording, inputs: HeadInputs, spacing: float, progress: bool
) -> xr.Dataset:
    """Without a usable head position, the dataset gets the reason in place of a lead field."""
    sensors, is_eeg = recording.sensors, recording.sensors.types == "eeg"
    if is_eeg.any():
        check_layers(inputs.bem)
    head_shape = _scalp_points(recording.head_shape)
    if strays := len(recording.head_shape) - len(head_shape):
        note = f"{counted(strays, 'stray point')} of the head shape."
        ds = ds.assign_attrs(with_note(ds.attrs, "left_out", note))
    recording = replace(recording, head_shape=head_shape)
    to_mri = inputs.head_to_mri(recording.ctf_to_head)
    skull = (
        None if to_mri is None or not has_surfaces(inputs.bem) else inner_skull(inputs.bem, to_mri)
    )
    for name, points in (
        ("head_shape", head_shape),
        ("landmarks", recording.landmarks),
        ("inner_skull", skull),
    ):
        if points is not None and len(points):
            ds.attrs[name] = points[:: len(points) // _POINTS_KEPT + 1].flatten()
    doubts = [] if to_mri is None else _anatomy_doubts(recording, inputs, to_mri, skull)
    head_to_mni, method = _registration(recording, inputs, to_mri, skull, trust_mri=not doubts)
    for doubt in doubts:
        warn(doubt)
    ds = ds.assign_attrs(with_note(ds.attrs, "doubts", "\n".join(doubts)))

    if inputs.forward is not None:
        model, moved = _given(recording, inputs.forward)
        ds.attrs = with_note(ds.attrs, "doubts", moved)
        if model.attrs.get("subject") == "fsaverage" and to_mri is not None:
            head_to_mni, method = template.FSAVERAGE_TO_MNI @ to_mri, "fsaverage source space"
        if is_eeg.any():
            model = with_template_beside(model, sensors, head_to_mni, "forward")
    elif sensors.positions is None or not sensors.are_around_the_head:
        return _without_model(ds, recording.no_head_model, inputs)
    elif sensors.coils is None or is_eeg.all():
        inner = template.inner_skull(head_to_mni) if skull is None else skull
        model = empty_model(inner, spacing, len(is_eeg), "")
    elif reason := _misplaced(recording, sensors.positions[~is_eeg], head_to_mni):
        return _without_model(ds, reason, inputs)
    elif to_mri is not None and skull is not None:
        own = np.eye(len(is_eeg))[~is_eeg]
        coils = sensors.coils.mixed(own) if is_eeg.any() else sensors.coils
        model = bem_model(
            recording.info, sensors.names[~is_eeg], coils, inputs.bem, to_mri, spacing, progress
        )
        model = replace(model, fields=model.fields @ own) if is_eeg.any() else model
    else:
        origin, how = sphere_origin(head_shape, head_to_mni)
        if inputs.bem is not None:
            origin, how = np.array(inputs.bem["r0"], dtype=float), "given"
        grid = brain_grid(sensors.coils, head_to_mni, spacing)
        model = sphere_model(sensors.coils, origin, grid, spacing, progress=progress)
        ds.attrs["sphere_fit"] = how
    if is_eeg.any() and inputs.forward is None:
        model, doubt = with_electrodes(model, sensors, inputs.bem, to_mri, head_to_mni)
        model.attrs["head_model"] = model.attrs["head_model"] or model.attrs["eeg_model"]
        ds.attrs = with_note(ds.attrs, "doubts", doubt)
        if doubt:
            warn(doubt)

    ds = model.attach(ds).assign_attrs(head_to_mni=head_to_mni.flatten(), mni_method=method)
    ds = ds.assign_coords(cortex_coords(inputs.forward, inputs.folders, to_mri))
    if to_mri is None:
        return ds
    ds.attrs["head_to_mri"] = to_mri.ravel()
    if inputs.mri is None:
        return ds
    ds.attrs |= {"mri_to_scanner": inputs.mri_to_scanner.ravel(), "mri_origin": inputs.mri_origin}
    return ds.assign_coords(
        anatomy_coords(inputs.mri, inputs.mri_to_scanner @ to_mri, model.positions)
    )


def _without_model(ds: xr.Dataset, reason: str, inputs: HeadInputs) -> xr.Dataset:
    if inputs.bem is not None or inputs.mri is not None:
        warn(reason)
    return ds.assign_attrs(no_head_model=reason)


def _scalp_points(points: Array) -> Array:
    if not len(points):
        return points
    check_metres(np.median(np.abs(points), axis=0), "The head shape's points")
    return np.asarray(points[on_scalp(points)])


def _registration(
    recording: Recording,
    inputs: HeadInputs,
    to_mri: Array | None,
    skull: Array | None,
    *,
    trust_mri: bool,
) -> tuple[Array, str]:
    if to_mri is not None and inputs.scanner_to_fsaverage is not None:
        to_fsaverage = inputs.scanner_to_fsaverage @ inputs.mri_to_scanner @ to_mri
        return template.FSAVERAGE_TO_MNI @ to_fsaverage, "FreeSurfer's talairach.xfm"
    sensors, has_marks = recording.sensors, recording.landmarks is not None or skull is not None
    if sensors.positions is not None and set(sensors.types) == {"eeg"} and not has_marks:
        fitted, method = template_under(sensors.names, sensors.positions, recording.head_shape)
    else:
        fitted, method = template.fit_template(recording.landmarks, recording.head_shape, skull)
    if to_mri is not None and inputs.mri is not None and trust_mri:
        matched = register_mri(inputs.mri, inputs.mri_to_scanner @ to_mri, fitted)
        if matched is not None:
            return matched, "template fitted to the MRI"
    return fitted, method


def _anatomy_doubts(
    recording: Recording, inputs: HeadInputs, to_mri: Array, skull: Array | None
) -> list[str]:
    head_shape, landmarks, doubts = recording.head_shape, recording.landmarks, []
    guessed = recording.info is None and recording.ctf_to_head is not None and landmarks is None
    if guessed and not inputs.from_ctf_frame and inputs.forward is None:
        doubts.append(_NO_LANDMARKS)
    if skull is not None:
        doubts += skull_doubts(skull, head_shape, landmarks)
    if inputs.mri is not None:
        doubts += mri_doubts(
            inputs.mri, inputs.mri_to_scanner @ to_mri, skull, head_shape, landmarks
        )
    measured = len(head_shape) and (skull is not None or inputs.mri is not None)
    if not measured and not doubts and np.allclose(to_mri, np.eye(4)):
        doubts.append(
            worded(
                "trans does nothing, so it was never fitted. Fit it in mne.gui.coregistration.",
                page="The file under Head to MRI does nothing, so it was never fitted. Fit it "
                "in MNE's coregistration.",
            )
        )
    return doubts


def _given(recording: Recording, forward: Any) -> tuple[HeadModel, str]:
    """With the warning, if the solution is for another head position."""
    names, info, moved = recording.sensors.names, forward["info"], ""
    channels = [info["chs"][i] for i in match_names(names, info["ch_names"])]
    theirs, ours = int(channels[0]["coil_type"]) >> 16, recording.attrs.get("compensation")
    if ours is not None and theirs != ours:
        raise ValueError(
            f"The forward solution has CTF compensation grade {theirs}, but the data have "
            f"{ours}. "
            + worded(
                f"Use raw.apply_gradient_compensation({theirs}), or compute it again.",
                page="Compute it again, or clear Forward solution.",
            )
        )
    positions, is_meg = recording.sensors.positions, recording.sensors.types != "eeg"
    if recording.sensors.coils is not None and positions is not None and info["dev_head_t"]:
        places = np.array([channel["loc"][:3] for channel in channels])
        placed = transform(info["dev_head_t"]["trans"], places)
        moved = warn_if_moved(positions[is_meg], placed[is_meg], "The forward solution")
    model = given_model(forward, match_names(names, forward["sol"]["row_names"]))
    check_metres(model.positions, "The forward solution's source positions")
    return model, moved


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
            f"The recording's head position puts sensors {'inside' if inside else 'far from'} "
            "the brain, so it is missing or wrong. "
            + worded(
                "Correct info['dev_head_t'] in MNE, or load with forward=...",
                page="Correct it in the file, or choose a Forward solution on the start screen.",
            )
        )
    if inside:
        warn(
            f"The head position puts {inside} sensors inside an average brain, so the grid keeps "
            "to what fits in the helmet. Check the head position and the landmarks."
        )
    return None
