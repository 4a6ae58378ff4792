"""What artefacts are made from: fields from outside the brain, and a continuous record."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import fft

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.geometry import transform, unit
from meg_nb.head.sensors import arrays
from meg_nb.head.sensors.coils import Coils
from meg_nb.signal.filtering import Band
from meg_nb.simulation.caps import CAPS, usual_places
from meg_nb.simulation.cortex import free_fields
from meg_nb.support.checks import Array

_FILTER_ORDER = 4
_ELECTRODE_GAP = 0.01  # skin and gel keep an electrode this far from any muscle
_FINE_RATE = 1000.0  # at least; events are drawn at this rate, and then filtered
_PAUSES, _MARGIN = (0.5, 1.0), 8.0  # seconds; the filter's ringing dies within the margin


def passing(frequencies: Array, band: Band) -> Array:
    """The gain of a Butterworth filter that runs forwards and backwards."""
    low, high, at = band[0] or 0, band[1] or np.inf, np.maximum(frequencies, 1e-9)
    order = 2 * _FILTER_ORDER
    return np.asarray(1 / (1 + (low / at) ** order) / (1 + (at / high) ** order))


class Record:
    """The continuous time, `clock`, in which the stimuli come at uneven intervals."""

    def __init__(self, times: Array, n_trials: int, band: Band, rng: np.random.Generator) -> None:
        self.times, self.rate = times, schema.sampling_rate(times)
        self._band = (band[0], band[1] or self.rate / 3)  # against aliasing
        steps = len(times) + np.round(self.rate * rng.uniform(*_PAUSES, n_trials)).astype(int)
        margin = round(_MARGIN * self.rate)
        starts = margin + np.cumsum(steps)
        self._length = fft.next_fast_len(int(starts[-1]) + len(times) + margin, real=True)
        self._cuts = starts + np.arange(len(times))[:, None]
        self._finer = int(np.ceil(_FINE_RATE / self.rate - 1e-6))
        self.step = 1 / (self.rate * self._finer)
        self.clock = self.step * np.arange(self._length * self._finer)
        self.onsets = starts / self.rate - times[0]

    def gain(self, frequencies: Array) -> Array:
        return np.asarray(passing(frequencies, self._band) * (frequencies < self.rate / 2))

    def cut(self, series: Array) -> Array:
        """Series (row, clock), filtered and cut into (row, time, trial)."""
        frequencies = fft.rfftfreq(self._length, 1 / self.rate)
        spectra = fft.rfft(series)[:, : len(frequencies)] * self.gain(frequencies)
        return np.asarray(fft.irfft(spectra, self._length)[:, self._cuts] / self._finer)

    def noise(self, count: int, slope: float, band: Band, rng: np.random.Generator) -> Array:
        """Unfiltered series (count, clock) of unit variance, whose power falls as 1/f^slope."""
        at = np.maximum(fft.rfftfreq(len(self.clock), self.step), 0.1)
        white = rng.standard_normal((count, len(at), 2)).view(complex)[:, :, 0]
        series = fft.irfft(white * at ** (-slope / 2) * passing(at, band), len(self.clock))
        return np.asarray(series / series.std())

    def bumps(self, peaks: Array, sizes: Array | float, rise: float, fall: float) -> Array:
        """A series of Gaussian bumps, whose two flanks have these standard deviations."""
        series = np.zeros(len(self.clock))
        for peak, size in zip(peaks, np.broadcast_to(sizes, len(peaks)), strict=True):
            near = slice(*np.searchsorted(self.clock, [peak - 5 * rise, peak + 5 * fall]))
            since = self.clock[near] - peak
            series[near] += size * np.exp(-((since / np.where(since < 0, rise, fall)) ** 2) / 2)
        return series

    def some_trials(self, count: int, rng: np.random.Generator) -> Array:
        return np.sort(rng.permutation(len(self.onsets))[: max(count, 1)])

    def within(self, trials: Array, rng: np.random.Generator) -> Array:
        """A moment in each of these trials."""
        return np.asarray(self.onsets[trials] + rng.choice(self.times, len(trials)))

    def stray(self, per_second: float, rng: np.random.Generator) -> Array:
        """Moments that have nothing to do with the stimuli."""
        return np.sort(rng.uniform(0, self.clock[-1], round(per_second * self.clock[-1])))

    def holding(self, moments: Array, reach: float = 0.0) -> Array:
        """The trials that hold one of these moments, or come within `reach` of one."""
        since = moments[:, None] - self.onsets
        held = (since >= self.times[0] - reach) & (since <= self.times[-1] + reach)
        return np.flatnonzero(held.any(axis=0))


@dataclass(frozen=True, eq=False)
class Helmet:
    """Fields (source, sensor) of sources whose places are given for the template head.

    Each field runs over the dataset's sensors and then over Neuromag's magnetometers, at which
    `sized` measures it. An artefact is thus physically the same under every array.
    """

    coils: tuple[Coils, Coils]
    to_head: Array

    @classmethod
    def of(cls, ds: xr.Dataset) -> "Helmet":
        own, gauge = Coils.of_dataset(ds), arrays.named_array("neuromag102", True).coils
        assert own is not None
        assert gauge is not None
        mni_to_head = np.linalg.inv(np.reshape(ds.attrs["head_to_mni"], (4, 4)))
        return cls((own, gauge), mni_to_head @ template.default_head_to_mni())

    def currents(self, places: Array, moments: Array, centre: Array) -> Array:
        """Current dipoles in a part of the body that conducts as a sphere about `centre`."""
        at, origin = transform(self.to_head, places), transform(self.to_head, centre[None])[0]
        free = np.concatenate([sphere_fields(coils, origin, at) for coils in self.coils], axis=2)
        return np.asarray(np.einsum("vo,vos->vs", moments, free))

    def magnets(self, places: Array, moments: Array) -> Array:
        at = transform(self.to_head, places)
        return np.hstack([magnet_fields(coils, at, moments) for coils in self.coils])

    def wire(self, corners: Array) -> Array:
        """One field, of 1 A around a closed loop of short straight pieces."""
        at = transform(self.to_head, corners)
        pieces = np.roll(at, -1, axis=0) - at
        fields = np.hstack([free_fields(coils, at + pieces / 2, pieces) for coils in self.coils])
        return np.asarray(fields.sum(axis=0, keepdims=True))

    def sized(self, fields: Array, peak: float, volts: float) -> Array:
        """At the dataset's sensors, when the greatest of them is `peak` tesla at a magnetometer.

        `volts` is for a `Scalp`: the potential that comes with each tesla.
        """
        count = len(self.coils[0].mixing)
        return np.asarray(fields[:, :count] * peak / np.abs(fields[:, count:]).max())


@dataclass(frozen=True, eq=False)
class Scalp:
    """As `Helmet`, for electrodes. Sizes are measured in a cap of 60, on the average reference."""

    places: Array  # of the dataset's electrodes and then the cap's, on the template head
    loops: Array  # the area and direction by which each lead picks up a changing field
    count: int

    @classmethod
    def of(cls, ds: xr.Dataset, rng: np.random.Generator) -> "Scalp":
        head_to_mni = np.reshape(ds.attrs["head_to_mni"], (4, 4))
        to_template = np.linalg.inv(template.default_head_to_mni()) @ head_to_mni
        own = transform(to_template, schema.values(ds, "sensor_position"))
        places = np.vstack([own, [usual_places()[name] for name in CAPS["eeg60"]]])
        return cls(
            places,
            rng.normal(size=places.shape) * rng.lognormal(0, 0.5, (len(places), 1)),
            len(own),
        )

    def _referred(self, potentials: Array) -> Array:
        return np.asarray(potentials - potentials[:, self.count :].mean(axis=1, keepdims=True))

    def currents(self, places: Array, moments: Array, centre: Array) -> Array:
        """These lie outside the skull, so the body is taken for one uniform conductor."""
        return self._referred(ball_potentials(self.places, places, moments, centre, _ELECTRODE_GAP))

    def magnets(self, places: Array, moments: Array) -> Array:
        return self._referred(
            magnet_fields(Coils.at_points(self.places, self.loops), places, moments)
        )

    def wire(self, corners: Array) -> Array:
        """What reaches the scalp is the current that leaves the wire, in the body."""
        ends = corners[0] - corners[-1]
        return self.currents(corners[:1], ends[None], corners[0])

    def sized(self, fields: Array, peak: float, volts: float) -> Array:
        top = np.abs(fields[:, self.count :]).max()
        return np.asarray(fields[:, : self.count] * peak * volts / top)


def ball_potentials(
    points: Array, places: Array, moments: Array, centre: Array, blur: float = 0.0
) -> Array:
    """Of current dipoles in a uniform ball of 1 S/m, on its surface, shaped (dipole, point)."""
    gaps, radii = points - places[:, None], np.linalg.norm(points - centre, axis=1)[:, None]
    far = np.hypot(np.linalg.norm(gaps, axis=2, keepdims=True), blur)
    outward = unit(points - centre)
    ahead = far + np.vecdot(outward, gaps)[:, :, None]
    leads = 2 * gaps / far**3 + (outward + gaps / far) / (radii * ahead)
    return np.asarray(np.vecdot(leads, moments[:, None]) / (4 * np.pi))


def magnet_fields(coils: Coils, places: Array, moments: Array) -> Array:
    """Of magnetic dipoles with moments in A m², shaped (dipole, sensor)."""
    gaps, moments = coils.points - places[:, None, None], moments[:, None, None]
    far = np.linalg.norm(gaps, axis=-1)
    along = 3 * np.vecdot(gaps, moments) * np.vecdot(gaps, coils.normals) / far**2
    at_points = 1e-7 * (along - np.vecdot(moments, coils.normals)) / far**3
    return np.asarray(np.vecdot(at_points, coils.weights) @ coils.mixing.T)
