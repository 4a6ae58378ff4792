"""The template's cortex, and its fields in a boundary-element model of the template's skull."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from meg_nb.head.anatomy import template
from meg_nb.head.cache import cached
from meg_nb.head.geometry import depth_inside, transform, unit
from meg_nb.head.sensors import arrays
from meg_nb.head.sensors.coils import Coils
from meg_nb.simulation.layers import VERTICES, solved, triangles_around
from meg_nb.simulation.person import Person
from meg_nb.support.checks import Array

_SKULL_CLEARANCE = 0.004  # nearer to so coarse a surface, the model's fields are wrong
_VERTICES_AT_ONCE = 7000
# Where a response can be seen: not deep, and under the helmet.
_DEEPEST, _FARTHEST = 0.03, 0.06
# The range of the sine of a current's angle with the skull.
CURRENTS = {
    "tangential": (0.0, np.sin(np.radians(30))),
    "radial": (np.sin(np.radians(70)), np.inf),
    "any": (0.0, np.inf),
}
_USUAL_HELMET = "neuromag306"  # a cap covers about as much
# An ellipsoid's middle and radii in MNI space, and how far from the cerebrum it begins.
_CEREBELLUM, _TENTORIUM = (np.array([0, -0.064, -0.036]), np.array([0.056, 0.03, 0.027])), 0.007
_FOLIA = 15


def array_info(name: str, rate: float, person: Person | None = None) -> Any:
    """An MNE Info for one of the named sensor arrays, over the template head or a person's."""
    import mne
    from mne.io.constants import FIFF

    if person is not None:
        info = array_info(name, rate)
        assert person.sensors.positions is not None
        for channel, place in zip(info["chs"], person.sensors.positions, strict=True):
            channel["loc"] = np.r_[
                place, np.ravel(channel["loc"][3:].reshape(3, 3) @ person.rotation)
            ]
        return info
    sensors = arrays.named_array(name, in_template=True)
    assert sensors.coils is not None
    assert sensors.positions is not None
    info = mne.create_info(sensors.names.tolist(), rate, sensors.types.tolist())
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    if name in arrays.VENDORS:
        vendor = mne.channels.read_meg_canonical_info(arrays.VENDORS[name], verbose="error")
        for channel, place in zip(info["chs"], sensors.positions, strict=True):
            model = vendor["chs"][vendor.ch_names.index(channel["ch_name"])]
            channel.update(loc=np.r_[place, model["loc"][3:]], coil_type=model["coil_type"])
        return info
    for channel, place, normal in zip(
        info["chs"], sensors.positions, sensors.coils.normals[:, 0], strict=True
    ):
        across = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin()]))
        channel["loc"] = np.r_[place, across, np.cross(normal, across), normal]
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


@dataclass(frozen=True, eq=False)
class Cortex:
    """The template's vertices in its head frame, which `size` stretches to a person's."""

    points: Array
    normals: Array
    fields: Callable[[Array], Array]  # of 1 A m along some vertices' normals, (vertex, sensor)
    sensors: Array  # in their usual place, so that all people can have the same sources
    dipoles: Callable[[Array, Array], Array]  # from any places and moments, (dipole, sensor)
    size: Array | float = 1.0
    currents: str = "tangential"

    @cached_property
    def walls(self) -> Array:
        """The vertices near the skull whose currents run as asked; by default, along it."""
        outward = unit(self.points - arrays.template_origin())
        depths = depth_inside(template.inner_skull(template.default_head_to_mni()), self.points)
        steepness, (least, most) = np.abs(np.vecdot(outward, self.normals)), CURRENTS[self.currents]
        return np.flatnonzero((least <= steepness) & (steepness < most) & (depths < _DEEPEST))

    @cached_property
    def visible_walls(self) -> Array:
        """Those under the helmet, at which a response may be centred by chance."""
        gaps = KDTree(self.sensors).query(self.points[self.walls])[0]
        return np.asarray(self.walls[gaps < _FARTHEST])

    def is_cerebellar(self, mni: Array) -> bool:
        place = transform(np.linalg.inv(template.default_head_to_mni()), mni[None])
        middle, radii = _CEREBELLUM
        return bool(
            np.linalg.norm((mni - middle) / radii) < 1
            and depth_inside(_skull_points(), place)[0] > _SKULL_CLEARANCE
            and cdist(place, self.points).min() > _TENTORIUM
        )

    def cerebellar_patch(
        self, mni: Array, radius: float, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """As `patch`. Folia are finer than any mesh, so roughly aligned dipoles fill a ball."""
        centre = transform(np.linalg.inv(template.default_head_to_mni()), mni[None])
        offsets = unit(rng.normal(size=(_FOLIA, 3))) * radius * rng.random((_FOLIA, 1)) ** (1 / 3)
        places = np.vstack([centre, centre + offsets, centre - offsets])
        places = places[depth_inside(_skull_points(), places) > _SKULL_CLEARANCE] * self.size
        along = unit(np.cross(centre[0] - arrays.template_origin(), rng.normal(size=3)))
        normals = unit(rng.normal(along, 0.3, places.shape))
        moment = normals.sum(axis=0)
        field = self.dipoles(places, normals).sum(axis=0) / np.linalg.norm(moment)
        return places.mean(axis=0), unit(moment), field

    def patch(self, centre: int, radius: float) -> tuple[Array, Array, Array]:
        """The centroid, direction and field of a patch on one wall, with a net moment of 1 A m."""
        near = np.linalg.norm(self.points - self.points[centre], axis=1) <= radius
        members = near & (self.normals @ self.normals[centre] > 0.5)
        normals = self.normals[members]
        moment = (normals if np.isscalar(self.size) else unit(normals / self.size)).sum(axis=0)
        field = self.fields(members).sum(axis=0, dtype=float) / np.linalg.norm(moment)
        return self.size * self.points[members].mean(axis=0), unit(moment), field


def _white_surface() -> tuple[Array, Array]:
    """Points and outward normals of nilearn's fsaverage5, in the head frame."""
    from nilearn.datasets import load_fsaverage

    to_head = np.linalg.inv(template.default_head_to_mni()) @ template.FSAVERAGE_TO_MNI
    points, normals = [], []
    for mesh in load_fsaverage("fsaverage5")["white_matter"].parts.values():
        vertices = transform(to_head, np.asarray(mesh.coordinates, dtype=float) / 1000)
        corners = vertices[mesh.faces]
        areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        summed = np.zeros_like(vertices)
        np.add.at(summed, mesh.faces, areas[:, None])
        points.append(vertices)
        normals.append(unit(summed))
    return np.concatenate(points), np.concatenate(normals)


@cache
def _usable_surface() -> dict[str, Array]:
    def compute() -> dict[str, Array]:
        points, normals = _white_surface()
        inside = depth_inside(_skull_points(), points) > _SKULL_CLEARANCE
        return {"points": points[inside], "normals": normals[inside]}

    return cached("white", [], compute)


def _skull_points() -> Array:
    return template.inner_skull(template.default_head_to_mni())[:VERTICES]


@lru_cache(maxsize=2)
def coarse_skull(size: tuple[float, ...] = (1.0, 1.0, 1.0)) -> Any:
    """MNE's solution for it, in the head frame."""
    points = _skull_points()
    return solved([points * size], triangles_around(points), np.array([0.3]))


def _bem_fields(array: str) -> dict[str, Array]:
    import mne

    solution, points, normals = coarse_skull(), *_usable_surface().values()
    info, parts = array_info(array, 1000.0), []
    for chosen in np.array_split(np.arange(len(points)), len(points) // _VERTICES_AT_ONCE + 1):
        places = {"rr": points[chosen], "nn": normals[chosen]}
        space = mne.setup_volume_source_space(pos=places, verbose="error")
        forward = mne.make_forward_solution(info, None, space, solution, eeg=False, verbose="error")
        chosen = chosen[forward["src"][0]["vertno"]]
        free = forward["sol"]["data"].reshape(info["nchan"], -1, 3)
        fields = np.vecdot(free, normals[chosen]).T.astype(np.float32)
        parts.append((points[chosen], normals[chosen], fields))
    joined = map(np.concatenate, zip(*parts, strict=True))
    return dict(zip(("points", "normals", "fields"), joined, strict=True))


@lru_cache(maxsize=2)
def cortex_under(array: str) -> Cortex:
    sensors = arrays.named_array(array, in_template=True)
    assert sensors.coils is not None
    assert sensors.positions is not None
    stored = cached("cortex", vars(sensors.coils).values(), lambda: _bem_fields(array))
    fields = stored["fields"].__getitem__
    coils = sensors.coils

    def dipoles(places: Array, moments: Array) -> Array:
        return skull_fields(coarse_skull((1.0, 1.0, 1.0)), coils)(places, moments)

    return Cortex(stored["points"], stored["normals"], fields, sensors.positions, dipoles)


def _computed(array: str, size: Array, dipoles: Callable[[Array, Array], Array]) -> Cortex:
    """Its fields are computed only for the vertices that are asked for."""
    points, normals = _usable_surface().values()
    usual = arrays.named_array(array, True).positions
    assert usual is not None

    def fields(vertices: Array) -> Array:
        return dipoles(points[vertices] * size, unit(normals[vertices] / size))

    return Cortex(points, normals, fields, usual, dipoles, size)


def cortex_of(person: Person) -> Cortex:
    assert person.array is not None
    coils = person.sensors.coils
    assert coils is not None
    in_skull = skull_fields(coarse_skull(tuple(person.size)), coils)
    return _computed(person.array, person.size, in_skull)


def with_electrodes(
    cortex: Cortex | None, size: Array, voltages: Callable[[Array, Array], Array]
) -> Cortex:
    """The electrodes come after the MEG sensors, if there are any."""
    if cortex is None:
        return _computed(_USUAL_HELMET, size, voltages)

    def fields(vertices: Array) -> Array:
        at, along = cortex.points[vertices] * size, unit(cortex.normals[vertices] / size)
        return np.hstack([cortex.fields(vertices), voltages(at, along)])

    def dipoles(places: Array, moments: Array) -> Array:
        return np.hstack([cortex.dipoles(places, moments), voltages(places, moments)])

    return replace(cortex, fields=fields, dipoles=dipoles)


def skull_fields(solution: Any, coils: Coils) -> Callable[[Array, Array], Array]:
    """From dipoles' places and moments to their fields (dipole, sensor), by Geselowitz's formula.

    MNE's forward solution gives the same, but takes a second to prepare for each head.
    """
    surface = solution["surfs"][0]
    vertices, areas = surface["rr"], np.zeros((surface["np"], 3))
    thirds = surface["tri_nn"] * surface["tri_area"][:, None] / 3
    np.add.at(areas, surface["tris"], thirds[:, None])
    volume = free_fields(coils, vertices, -areas).T @ solution["solution"] / (2 * np.pi)

    def fields(places: Array, moments: Array) -> Array:
        along = moments @ vertices.T - np.vecdot(moments, places)[:, None]
        potentials = along / cdist(places, vertices) ** 3
        return np.asarray(free_fields(coils, places, moments) + potentials @ volume.T)

    return fields


def free_fields(coils: Coils, places: Array, moments: Array) -> Array:
    """Of dipoles in empty space, by Biot and Savart."""
    points, normals = coils.points.reshape(-1, 3), coils.normals.reshape(-1, 3)
    turning = moments @ np.cross(points, normals).T - np.cross(moments, places) @ normals.T
    at_points = (turning / cdist(places, points) ** 3).reshape(len(places), *coils.weights.shape)
    return np.asarray(1e-7 * np.vecdot(at_points, coils.weights) @ coils.mixing.T)
