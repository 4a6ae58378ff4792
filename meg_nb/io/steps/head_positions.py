"""Bring runs with different head positions to one, each through its own lead field."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.selection import Selection, select, typical
from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.head_shape import sphere_origin
from meg_nb.head.fields.model import SKULL_MARGIN
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.geometry import depth_inside, grid_inside, stored_affine
from meg_nb.head.sensors.movement import field_map, mean_shift
from meg_nb.head.sensors.names import match_names
from meg_nb.io.recording import Recording, Run, with_note
from meg_nb.io.steps.joining import warn_if_moved
from meg_nb.support.checks import Array, listing, warn

_STILL = 0.001  # head positions are not measured more closely
_STEP = 0.012  # of the places whose fields are carried across
_DOUBTFUL_MISS, _FAR = 0.15, 0.005
_AT_ONCE = 10_000


def to_one_position(ds: xr.Dataset, recording: Recording, projector: Array) -> xr.Dataset:
    """In place. `ds` has the head model of `recording.sensors`, and is projected already."""
    names, home = recording.sensors.names, recording.sensors
    runs = [run.on(match_names(names, run.sensors.names)) for run in recording.runs]
    moved = [run for run in runs if mean_shift(home.positions, run.sensors.positions) > _STILL]
    head_to_mni = stored_affine(ds, "head_to_mni")
    skull = None if head_to_mni is None else template.inner_skull(head_to_mni)
    usable = [run for run in moved if home.coils is not None and _is_placed(run, skull)]
    doubts = [
        warn_if_moved(home.positions, run.sensors.positions, run.label)
        for run in moved
        if run not in usable
    ]
    if not usable:
        return ds.assign_attrs(with_note(ds.attrs, "doubts", "\n".join(filter(None, doubts))))
    assert home.coils is not None and skull is not None and head_to_mni is not None

    origin = ds.attrs.get("sphere_origin")
    origin = sphere_origin(recording.head_shape, head_to_mni)[0] if origin is None else origin
    places = grid_inside(skull, _STEP, SKULL_MARGIN)
    at_home = select(ds, np.concatenate([run.trials for run in runs if run not in moved]))
    scale = _scale(ds, select(ds, np.arange(ds.sizes["trial"])))
    into = _onto_data(at_home, scale)
    wanted = sphere_fields(home.coils.mixed(into @ (scale[:, None] * projector)), origin, places)
    matrices, lines = {}, []
    for run in usable:
        assert run.sensors.coils is not None
        out_of = _onto_data(select(ds, run.trials), scale)
        coils = run.sensors.coils.mixed(out_of @ (scale[:, None] * projector))
        matrix, miss = field_map(sphere_fields(coils, origin, places), wanted)
        matrices[run] = into @ matrix @ out_of * scale / scale[:, None]
        if (on_head := home.types == "eeg").any():  # electrodes move with it
            matrices[run][on_head], matrices[run][:, on_head] = 0, 0
            matrices[run][on_head, on_head] = 1
        shift = 1000 * mean_shift(home.positions, run.sensors.positions)
        lines.append(f"{run.label} from {shift:.0f} mm away (fields to within {miss:.0%})")
        if miss > _DOUBTFUL_MISS:
            doubts.append(
                f"{run.label} has the head {shift:.0f} mm from the others, and its fields can be "
                f"carried across only to within {miss:.0%}. Check its head position, or leave it "
                "out."
            )
            warn(doubts[-1])
    _apply(ds, matrices)
    doubts.append(_confounded(ds, recording, usable))
    reference = next(run.label for run in runs if run not in moved)
    note = (
        f"Each run was mapped through its own lead field to the head position of {reference}: "
        f"{'; '.join(lines)}."
    )
    attrs = with_note(
        with_note(ds.attrs, "assumed", note), "doubts", "\n".join(filter(None, doubts))
    )
    return ds.assign_attrs(attrs)


def _is_placed(run: Run, skull: Array | None) -> bool:
    """Not so an empty room, whose unset head position puts sensors inside the brain."""
    sensors = run.sensors
    if skull is None or sensors.coils is None or sensors.positions is None:
        return False
    if not np.isfinite(sensors.positions).all():
        return False
    return bool(-0.1 < depth_inside(skull, sensors.positions).max() < 0)


def _scale(ds: xr.Dataset, selection: Selection) -> Array:
    """Brings the types together, and weighs a noisy sensor down so that it spoils no others."""
    variances, quiet = np.zeros(ds.sizes["sensor"]), selection.baseline(None)
    variances[selection.sensors] = np.diag((quiet or selection.segment).covariance)
    return np.asarray(
        np.maximum(variances / 4, typical(variances, schema.sensor_types(ds))) ** -0.5
    )


def _onto_data(selection: Selection, scale: Array) -> Array:
    """The projector, on scaled sensors, onto what SSS, ICA or a flat sensor has left to a run.

    It is orthogonal on the selection's own scale, as the analyses take it to be.
    """
    live = np.eye(len(scale))[:, selection.sensors]
    if selection.basis is None:
        return np.asarray(live @ live.T)
    ratio = (scale[selection.sensors] / selection.scale)[:, None]
    return np.asarray(live @ (selection.basis * ratio) @ (selection.basis / ratio).T @ live.T)


def _apply(ds: xr.Dataset, matrices: dict[Run, Array]) -> None:
    data = schema.values(ds, "data")
    for run, matrix in matrices.items():
        for trial in run.trials:
            for at in range(0, data.shape[1], _AT_ONCE):
                part = data[:, at : at + _AT_ONCE, trial]
                part[:] = matrix @ np.ascontiguousarray(part)
        for gap in run.gaps:
            piece = schema.values(ds, "between")[:, :, gap]
            piece[:] = matrix @ np.ascontiguousarray(piece)
    if "noise_cov" in ds:
        noise, weights = schema.values(ds, "noise_cov"), 1 / schema.values(ds, "n_averaged")
        noise += sum(
            weights[run.trials].sum() / weights.sum() * (matrix @ noise @ matrix.T - noise)
            for run, matrix in matrices.items()
        )


def _confounded(ds: xr.Dataset, recording: Recording, mapped: Sequence[Run]) -> str:
    """The warning, if a condition has a head position to itself."""
    labels, home = schema.values(ds, "condition"), recording.sensors.positions
    far = [run.trials for run in mapped if mean_shift(home, run.sensors.positions) > _FAR]
    is_far = np.isin(np.arange(len(labels)), np.concatenate([[], *far]))
    ours, theirs = set(labels[~is_far]), set(labels[is_far])
    if not theirs or ours & theirs:
        return ""
    message = (
        f"The head position differs between the conditions {listing(sorted(ours))} and "
        f"{listing(sorted(theirs))}. Sources are placed rightly, but the noise differs too, and a "
        "contrast between them may show that."
    )
    warn(message)
    return message
