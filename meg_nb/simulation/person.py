"""A head of its own size and place in the helmet, and what a lab would know about it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.head_shape import sphere_origin
from meg_nb.head.fields.model import brain_grid, sphere_model
from meg_nb.head.geometry import check_spacing, depth_inside, transform
from meg_nb.head.sensors import arrays
from meg_nb.head.sensors.coils import Sensors
from meg_nb.simulation.stage import Stage
from meg_nb.support.checks import Array

# Adults, as mean and standard deviation. Sizes are factors on the template's, which is large.
_SIZE, _PROPORTIONS = (0.96, 0.035), 0.025
_SHIFT, _TURN_DEGREES = ((0.0, 0.0, -0.004), (0.003, 0.005, 0.004)), (5.0, 2.0, 3.0)
_CLEARANCE = 0.008  # of a drawn head, from the nearest sensor
_DIGITISED, _STYLUS_ERROR, _LANDMARK_ERROR = 150, 0.002, 0.003


@dataclass(frozen=True, eq=False)
class Person:
    """The template, stretched along the head frame's axes, and moved in the helmet."""

    array: str | None  # None for EEG alone
    size: Array
    shift: Array
    turn: Array  # degrees about x, y and z, through the head's centre

    @classmethod
    def usual(cls, array: str | None) -> "Person":
        return cls(array, np.ones(3), np.zeros(3), np.zeros(3))

    @classmethod
    def drawn(cls, array: str | None, rng: np.random.Generator) -> "Person":
        while True:
            size = rng.normal(*_SIZE) * rng.normal(1, _PROPORTIONS, 3)
            person = cls(array, size, rng.normal(*_SHIFT), rng.normal(0, _TURN_DEGREES))
            if array in ("opm", None):  # worn on the head
                return cls(array, size, np.zeros(3), np.zeros(3))
            if person.clearance > _CLEARANCE:
                return person

    def changed(
        self, size: ArrayLike | None, shift: ArrayLike | None, turn: ArrayLike | None
    ) -> "Person":
        """`size` replaces the person's own; `shift` and `turn` add to where the head is."""
        person = replace(
            self,
            size=self.size if size is None else _triple("head_size", size, 0.5, 1.3, True),
            shift=self.shift + (0 if shift is None else _triple("head_shift", shift, -0.1, 0.1)),
            turn=self.turn + (0 if turn is None else _triple("head_turn", turn, -45, 45)),
        )
        if self.array is None and not (shift is None and turn is None):
            raise ValueError("A cap moves with the head. Leave head_shift and head_turn out.")
        if self.array is not None and person.clearance < 0:
            raise ValueError(
                f"This head reaches {-1000 * person.clearance:.0f} mm through the sensors. Give a "
                "smaller head_size, or a head_shift that is less or downwards."
            )
        return person

    @property
    def rotation(self) -> Array:
        from scipy.spatial.transform import Rotation

        return np.asarray(Rotation.from_euler("xyz", self.turn, degrees=True).as_matrix())

    @cached_property
    def sensors(self) -> Sensors:
        assert self.array is not None
        usual = arrays.named_array(self.array, in_template=True)
        assert usual.coils is not None
        rotation, centre = self.rotation, arrays.template_origin()

        def in_head(points: Array) -> Array:
            offsets = (points - centre - self.shift) @ rotation
            return np.asarray(offsets * (self.size if self.array == "opm" else 1) + self.centre)

        assert usual.positions is not None
        coils = replace(
            usual.coils, points=in_head(usual.coils.points), normals=usual.coils.normals @ rotation
        )
        return replace(usual, positions=in_head(usual.positions), coils=coils)

    @property
    def centre(self) -> Array:
        return np.asarray(self.size * arrays.template_origin())

    @property
    def head_to_mni(self) -> Array:
        return np.asarray(template.default_head_to_mni() @ np.diag([*1 / self.size, 1]))

    @property
    def clearance(self) -> float:
        assert self.sensors.positions is not None
        return float(-depth_inside(template.scalp(self.head_to_mni), self.sensors.positions).max())

    def digitised(self, scalp: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A head shape, and the left ear, nasion and right ear."""
        import mne

        points = rng.choice(scalp[scalp[:, 2] > 0], _DIGITISED, replace=False)
        points += rng.normal(0, _STYLUS_ERROR, points.shape)
        marks = mne.io.read_fiducials(template.fsaverage_file("fiducials"), verbose="error")[0]
        to_head = np.linalg.inv(self.head_to_mni) @ template.FSAVERAGE_TO_MNI
        landmarks = transform(to_head, np.array([mark["r"] for mark in marks]))
        landmarks += rng.normal(0, _LANDMARK_ERROR, landmarks.shape)
        return points, landmarks

    def stage(self, spacing: float, rng: np.random.Generator) -> Stage:
        """With the sphere and template that `load` would fit to a digitised head shape."""
        points, landmarks = self.digitised(template.scalp(self.head_to_mni), rng)
        head_to_mni, method = template.fit_template(landmarks, points)
        origin, how = sphere_origin(points, head_to_mni)
        attrs = {
            "head_to_mni": head_to_mni.ravel(),
            "mni_method": method,
            "sphere_fit": how,
            "head_shape": points.ravel(),
            "landmarks": landmarks.ravel(),
        }
        coils, spacing = self.sensors.coils, check_spacing(spacing)
        assert coils is not None
        model = sphere_model(coils, origin, brain_grid(coils, head_to_mni, spacing), spacing)
        return Stage(model.attach(xr.Dataset(coords=self.sensors.coords(), attrs=attrs)))


def _triple(name: str, value: ArrayLike, low: float, high: float, or_one: bool = False) -> Array:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    fits = numbers.shape == (3,) or (or_one and not numbers.ndim)
    if not fits or not ((low <= numbers) & (numbers <= high)).all():
        what = {"head_size": "one factor or three", "head_shift": "(x, y, z) in metres"}
        raise ValueError(
            f"{name} must be {what.get(name, 'degrees about (x, y, z)')}, from {low:g} to "
            f"{high:g}, not {value!r}."
        )
    return np.full(3, numbers)
