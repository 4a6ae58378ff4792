"""The electrodes' rows of the lead field."""

from dataclasses import replace
from typing import Any

import numpy as np

from meg_nb.head.anatomy.layers import template_layers
from meg_nb.head.fields.forward import given_model
from meg_nb.head.fields.model import SKULL_MARGIN, HeadModel, with_potentials
from meg_nb.head.fields.potentials import Electrodes
from meg_nb.head.inputs import has_surfaces
from meg_nb.head.sensors.coils import Sensors
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

_OFF_THE_SCALP = 0.012  # for half of the electrodes


def check_layers(bem: Any) -> None:
    if has_surfaces(bem) and len(bem["surfs"] if isinstance(bem, dict) else bem) < 3:
        raise ValueError(
            "This BEM has only the inner skull, which is enough for MEG, but EEG needs three "
            "layers: scalp, skull and brain. Give such a BEM, "
            + worded("or leave out bem=... to use", page="or clear BEM to use")
            + " a template fitted to the head."
        )


def with_electrodes(
    model: HeadModel, sensors: Sensors, bem: Any, head_to_mri: Array | None, head_to_mni: Array
) -> tuple[HeadModel, str]:
    """`model` has zeros for them. With the warning, if they do not lie on the model's scalp."""
    assert sensors.positions is not None
    is_eeg = sensors.types == "eeg"
    positions, mixing = sensors.positions[is_eeg], np.eye(len(is_eeg))[:, is_eeg]
    if has_surfaces(bem):
        kind, electrodes = "bem", Electrodes.in_bem(positions, bem, head_to_mri)
    elif bem is not None and bem["layers"]:
        model = _in_layered_sphere(model, positions, mixing, bem)
        return with_template_beside(model, sensors, head_to_mni, "sphere"), ""
    else:
        kind, electrodes = "template", Electrodes.in_bem(positions, template_layers(head_to_mni))
    model = with_potentials(model, replace(electrodes, mixing=mixing))
    gap = float(np.median(np.linalg.norm(electrodes.positions - positions, axis=1)))
    doubt = (
        f"The electrodes lie about {1000 * gap:.0f} mm from the head model's scalp, and were moved "
        "onto it. Check their places, and trans if you gave one."
    )
    return replace(model, attrs=model.attrs | {"eeg_model": kind}), doubt * (gap > _OFF_THE_SCALP)


def with_template_beside(
    model: HeadModel, sensors: Sensors, head_to_mni: Array, kind: str
) -> HeadModel:
    """For a lead field from MNE. Cleaning needs the patterns of a whole brain, wherever it lies."""
    model, is_eeg = replace(model, attrs=model.attrs | {"eeg_model": kind}), sensors.types == "eeg"
    if sensors.positions is None or not sensors.are_around_the_head:
        return model
    electrodes = Electrodes.in_bem(sensors.positions[is_eeg], template_layers(head_to_mni))
    electrodes = replace(electrodes, mixing=np.eye(len(is_eeg))[:, is_eeg])
    return replace(model, coords=model.coords | electrodes.coords())


def _in_layered_sphere(model: HeadModel, positions: Array, mixing: Array, sphere: Any) -> HeadModel:
    import mne

    radius = sphere["layers"][0]["rad"] - SKULL_MARGIN
    inside = np.linalg.norm(model.positions - sphere["r0"], axis=1) < radius
    if not inside.any():
        raise ValueError("The sphere's innermost layer holds no brain. Give its size in metres.")
    grid, info = model.positions[inside], mne.create_info(len(positions), 1000.0, "eeg")
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:6] = [*position, 0, 0, 0]
    # MNE's formula is undefined at the very centre.
    places = {"rr": grid + 1e-9, "nn": np.tile([0.0, 0, 1], (len(grid), 1))}
    space = mne.setup_volume_source_space(pos=places, verbose="error")
    forward = mne.make_forward_solution(info, None, space, sphere, meg=False, verbose="error")
    fields = given_model(forward, np.arange(len(positions))).fields @ mixing.T
    return HeadModel(model.fields[inside] + fields, grid, model.attrs)
