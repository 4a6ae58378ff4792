"""The digitised head shape: its stray points, and the sphere that it gives."""

import numpy as np
from scipy.spatial import KDTree

from meg_nb.head.anatomy import template
from meg_nb.head.geometry import fit_sphere, unit
from meg_nb.support.checks import Array

DEFAULT_ORIGIN = np.array([0.0, 0.0, 0.04])
_USUAL_RADIUS, _PATCH = 0.09, 0.02
_OFF_SPHERE, _NOSE_AND_CHIN = 0.03, 0.07  # how far from its sphere a real head reaches


def crown(points: Array) -> Array:
    """Without the face, which is no part of the sphere and does not follow the skull."""
    return points[~_on_face(points)]


def _on_face(points: Array) -> Array:
    return (points[:, 2] < 0) & (points[:, 1] > 0)


def _areas(points: Array) -> Array:
    """Each point's share of the scalp, so that a densely traced face does not outvote the rest."""
    return np.asarray(1 / KDTree(points).query_ball_point(points, _PATCH, return_length=True))


def on_scalp(points: Array) -> Array:
    """Which points are not strays, such as a click of the stylus in mid-air."""
    from scipy.optimize import least_squares

    usual, upper = np.append(DEFAULT_ORIGIN, _USUAL_RADIUS), crown(points)
    weights = np.sqrt(_areas(upper))

    def misfit(sphere: Array) -> Array:
        heights = np.linalg.norm(upper - sphere[:3], axis=1) - sphere[3]
        return np.append(heights * weights, 0.2 * (sphere - usual))  # a patch alone needs the pull

    sphere = least_squares(misfit, usual, loss="cauchy", f_scale=0.01).x
    heights = np.linalg.norm(points - sphere[:3], axis=1) - sphere[3]
    reach = np.where(_on_face(points), _NOSE_AND_CHIN, _OFF_SPHERE)
    return np.asarray((heights > -_OFF_SPHERE) & (heights < reach))


def surrounds(points: Array) -> bool:
    """Whether points lie around enough of the head to place it, unlike the forehead alone."""
    if len(points) < 10:
        return False
    directions = unit(points - DEFAULT_ORIGIN)
    return float(np.linalg.norm(np.average(directions, 0, _areas(points)))) < 0.8


def _robust_sphere(points: Array) -> tuple[Array, float]:
    """Points count less the farther off they are, compared with how round this head is."""
    weights = areas = _areas(points)
    for _ in range(4):
        origin, radius = fit_sphere(points, weights)
        misses = np.abs(np.linalg.norm(points - origin, axis=1) - radius)
        weights = areas / (1 + (misses / (4 * np.median(misses) + 1e-4)) ** 2)
    return origin, radius


def sphere_origin(head_shape: Array, head_to_mni: Array) -> tuple[Array, str]:
    """The conductor's centre, and how it was found."""
    if not len(head_shape):
        return DEFAULT_ORIGIN, "default, 40 mm above the ears"
    if surrounds(upper := crown(head_shape)):
        origin, radius = _robust_sphere(upper)
        if 0.04 < radius < 0.12 and np.linalg.norm(origin - DEFAULT_ORIGIN) < 0.05:
            return origin, "fitted to the head shape"
    scalp = template.scalp(head_to_mni)
    return fit_sphere(scalp[scalp[:, 2] > 0.02])[0], "fitted to the template's scalp"
