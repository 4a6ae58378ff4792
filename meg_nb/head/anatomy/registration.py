"""A person's MRI matched to the MNI template, for when FreeSurfer's registration is missing."""

from typing import Any

import numpy as np

from meg_nb.head.anatomy.mri import MM, Volume, template_mri
from meg_nb.head.cache import cached
from meg_nb.head.geometry import transform
from meg_nb.support.checks import Array

_STRIDE = 2  # of the template's 1 mm voxels
_BLURS = (2.5, 1.0)  # in strides: first the outline, and then ventricles and fissures
_CORE = 5  # strides under the template's surface, below which there is surely brain
_POINTS = 8000
_LEAST_CORRELATION = 0.6
_STRETCHES = (0.75, 1.35)  # beyond the fit to the head, which has the size roughly right


def _standard(values: Array, trends: Array) -> Array:
    """Without the slow changes of brightness that a scanner's coils cause, and of unit length."""
    values = values - trends @ (values @ trends)
    return np.asarray(values / (np.linalg.norm(values) or 1.0))


def _match(person: Volume, start: Array) -> dict[str, Array]:
    from scipy import ndimage
    from scipy.optimize import least_squares

    template = template_mri()
    target = template["values"][::_STRIDE, ::_STRIDE, ::_STRIDE].astype(np.float32)
    to_mni = np.linalg.inv(MM) @ template["affine"] @ np.diag([*[_STRIDE] * 3, 1])
    to_head = np.linalg.inv(start) @ to_mni
    moving = ndimage.affine_transform(
        person.values, person.head_to_index @ to_head, output_shape=target.shape, order=1
    )
    # Fat is brighter than any brain, and would draw the fit to the scalp.
    core = ndimage.binary_erosion(target > 0, iterations=_CORE)
    moving = np.minimum(moving, np.percentile(moving[core], 90))
    cells = np.argwhere(target > 0)
    cells = cells[np.random.default_rng(0).choice(len(cells), _POINTS, replace=False)]
    # Each of the twelve parameters moves the brain's edge by about one stride.
    levers = np.diag([*1 / (2 * cells.std(axis=0)), 1])
    levers[:3, 3] = -cells.mean(axis=0) * levers.diagonal()[:3]
    terms = np.column_stack([transform(levers, cells), np.ones(_POINTS)])
    first, second = np.triu_indices(4)
    trends = np.linalg.qr(terms[:, first] * terms[:, second])[0]

    def change(parameters: Array) -> Array:
        return np.eye(4) + np.vstack([parameters.reshape(3, 4) @ levers, np.zeros(4)])

    def misfit(parameters: Array, blurred: Array, wanted: Array) -> Array:
        moved = transform(change(parameters), cells).T
        return _standard(ndimage.map_coordinates(blurred, moved, float, order=1), trends) - wanted

    parameters = np.zeros(12)
    for blur in _BLURS:
        wanted = _standard(ndimage.gaussian_filter(target, blur)[tuple(cells.T)], trends)
        images = (ndimage.gaussian_filter(moving, blur), wanted)
        fit = least_squares(misfit, parameters, args=images, ftol=1e-4, max_nfev=40)
        parameters = fit.x
    # An outline alone correlates too, so the match is judged on what lies within.
    within = core[tuple(cells.T)]
    return {
        "head_to_mni": to_mni @ np.linalg.inv(to_head @ change(parameters)),
        "correlation": np.corrcoef((fit.fun + wanted)[within], wanted[within])[0, 1],
        "stretches": np.linalg.svd(change(parameters)[:3, :3])[1],
    }


def register_mri(image: Any, head_to_scanner: Array, start: Array) -> Array | None:
    """The affine from head to MNI under which a T1 correlates best with the template's brain.

    `start` is a fit to the head's surface. None if the image does not resemble the template.
    """
    values = np.nan_to_num(np.asarray(image.dataobj, dtype=np.float32).reshape(image.shape[:3]))
    person = Volume(values, np.linalg.inv(image.affine) @ MM @ head_to_scanner)
    inputs = [values[::2, ::2, ::2], person.head_to_index, start]
    found = cached("registration", inputs, lambda: _match(person, start))
    plausible = _STRETCHES[0] < found["stretches"].min() <= found["stretches"].max() < _STRETCHES[1]
    return found["head_to_mni"] if plausible and found["correlation"] > _LEAST_CORRELATION else None
