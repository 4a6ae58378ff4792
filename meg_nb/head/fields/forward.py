"""Head models from MNE forward solutions, given or computed from a BEM."""

from dataclasses import replace
from typing import Any

import numpy as np

from meg_nb.head.cache import cached
from meg_nb.head.fields.model import SKULL_MARGIN, HeadModel
from meg_nb.head.geometry import grid_inside, transform, typical_spacing
from meg_nb.head.sensors.coils import Coils
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_memory
from meg_nb.support.tasks import progress_bar

_VOXELS_AT_ONCE = 3000


def given_model(forward: Any, rows: Array) -> HeadModel:
    """Some rows of a forward solution, in the head frame whichever frame it came in."""
    import mne
    from mne.io.constants import FIFF

    fixed = forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI
    if not fixed and forward["surf_ori"]:
        forward = mne.convert_forward_solution(forward, surf_ori=False, verbose="error")
    in_head = forward["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    to_head = np.eye(4) if in_head else forward["mri_head_t"]["trans"]
    positions = transform(to_head, forward["source_rr"].astype(float))
    fields = forward["sol"]["data"][rows].T.reshape(len(positions), -1, len(rows)).astype(float)
    spaces = forward["src"]
    coords: dict[str, Any] = {
        "vertex": ("voxel", np.concatenate([space["vertno"] for space in spaces]).astype(int)),
        "vertex_space": ("voxel", np.repeat(range(len(spaces)), [s["nuse"] for s in spaces])),
    }
    if fixed:
        coords["axis"] = ["x", "y", "z"]
        coords["normal"] = (("voxel", "axis"), forward["source_nn"] @ to_head[:3, :3].T)
    elif not in_head:
        fields = to_head[:3, :3] @ fields
    attrs = {
        "head_model": "forward",
        "source_space": "volume" if spaces.kind == "discrete" else spaces.kind,
        "spacing": typical_spacing(positions),
    }
    if subject := spaces[0].get("subject_his_id"):
        attrs["subject"] = subject
    return HeadModel(np.ascontiguousarray(fields), positions, attrs, coords)


def inner_skull(bem: Any, head_to_mri: Array) -> Array:
    """In the head frame. `bem` is a solution or a list of surfaces, the innermost last."""
    surfaces = bem["surfs"] if isinstance(bem, dict) else bem
    return transform(np.linalg.inv(head_to_mri), surfaces[-1]["rr"])


def _sensing(info: Any, names: Array, coils: Coils) -> tuple[Any, list[str], Array | None]:
    """An Info for MNE to model, the channels to take from it, and any matrix from them to ours."""
    import mne

    if info is not None:
        # Reference channels matter only for compensation, and MNE refuses those of KIT.
        references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[])
        picks = [info.ch_names.index(name) for name in names]
        picks += list(references) if info.compensation_grade else []
        return mne.pick_info(info, sorted(picks), verbose="error"), list(names), None
    points, normals = coils.points.reshape(-1, 3), coils.normals.reshape(-1, 3)
    info = mne.create_info(len(points), 1000.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for channel, point, normal in zip(info["chs"], points, normals, strict=True):
        channel["loc"] = np.r_[point, np.linalg.svd(normal[None])[2][1:].ravel(), normal]
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info, info.ch_names, (coils.mixing[:, :, None] * coils.weights).reshape(len(names), -1)


def bem_model(
    info: Any,
    names: Array,
    coils: Coils,
    bem: Any,
    head_to_mri: Array,
    spacing: float,
    progress: bool,
) -> HeadModel:
    """`coils` describes the sensors `names`, and so keys the cache. `info` is MNE's, or None."""
    import mne

    grid = grid_inside(inner_skull(bem, head_to_mri), spacing, SKULL_MARGIN, 72 * len(names))
    check_memory(72 * len(grid) * len(names), "The lead field", "Use a larger spacing.")
    surfaces = bem["surfs"] if isinstance(bem, dict) else bem

    def compute() -> dict[str, Array]:
        solved = bem if isinstance(bem, dict) else mne.make_bem_solution(bem, verbose="error")
        trans = mne.transforms.Transform("head", "mri", head_to_mri)
        parts = np.array_split(transform(head_to_mri, grid), -(-len(grid) // _VOXELS_AT_ONCE))
        sensing, rows, mixing = _sensing(info, names, coils)
        models = []
        for part in progress_bar(parts, len(parts), "BEM lead field", progress):
            places = {"rr": part, "nn": np.tile([0.0, 0, 1], (len(part), 1))}
            space = mne.setup_volume_source_space(pos=places, verbose="error")
            forward = mne.make_forward_solution(
                sensing, trans, space, solved, eeg=False, verbose="error"
            )
            model = given_model(forward, np.arange(forward["nchan"]))
            columns = [forward["sol"]["row_names"].index(name) for name in rows]
            fields = model.fields[:, :, columns]
            models.append(replace(model, fields=fields if mixing is None else fields @ mixing.T))
        positions = np.concatenate([model.positions for model in models])
        return {
            "fields": np.ascontiguousarray(np.concatenate([model.fields for model in models])),
            "positions": np.round(positions / spacing) * spacing,
        }

    shapes = [surface[key] for surface in surfaces for key in ("rr", "tris", "sigma")]
    arrays = cached("bem", [*vars(coils).values(), *shapes, head_to_mri, spacing], compute)
    attrs = {"head_model": "bem", "source_space": "volume", "spacing": spacing}
    return HeadModel(arrays["fields"], arrays["positions"], attrs)
