"""Head models from MNE forward solutions, given or computed from a BEM."""

from typing import Any

import numpy as np

from meg_nb.head.cache import cached
from meg_nb.head.coils import Coils
from meg_nb.head.geometry import grid_inside, transform, typical_spacing
from meg_nb.head.model import SKULL_MARGIN, HeadModel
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


def bem_model(
    info: Any,
    names: Array,
    coils: Coils,
    bem: Any,
    head_to_mri: Array,
    spacing: float,
    progress: bool,
) -> HeadModel:
    """`coils` describes the sensors `names` of `info`, and so keys the cache."""
    import mne

    grid = grid_inside(inner_skull(bem, head_to_mri), spacing, SKULL_MARGIN)
    check_memory(72 * len(grid) * len(names), "The lead field", "Use a larger spacing.")
    surfaces = bem["surfs"] if isinstance(bem, dict) else bem

    def compute() -> dict[str, Array]:
        solved = bem if isinstance(bem, dict) else mne.make_bem_solution(bem, verbose="error")
        trans = mne.transforms.Transform("head", "mri", head_to_mri)
        parts = np.array_split(transform(head_to_mri, grid), -(-len(grid) // _VOXELS_AT_ONCE))
        models = []
        for part in progress_bar(parts, len(parts), "BEM lead field", progress):
            places = {"rr": part, "nn": np.tile([0.0, 0, 1], (len(part), 1))}
            space = mne.setup_volume_source_space(pos=places, verbose="error")
            forward = mne.make_forward_solution(
                info, trans, space, solved, eeg=False, verbose="error"
            )
            rows = [forward["sol"]["row_names"].index(name) for name in names]
            models.append(given_model(forward, np.array(rows)))
        positions = np.concatenate([model.positions for model in models])
        return {
            "fields": np.concatenate([model.fields for model in models]),
            "positions": np.round(positions / spacing) * spacing,
        }

    shapes = [surface[key] for surface in surfaces for key in ("rr", "tris", "sigma")]
    arrays = cached("bem", [*vars(coils).values(), *shapes, head_to_mri, spacing], compute)
    attrs = {"head_model": "bem", "source_space": "volume", "spacing": spacing}
    return HeadModel(arrays["fields"], arrays["positions"], attrs)
