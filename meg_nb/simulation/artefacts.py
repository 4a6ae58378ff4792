"""The artefacts of a lifelike recording. Each is one function and one row of `ARTEFACTS`.

Places are in the template's head frame, in metres. Sizes in tesla are those at the nearest
Neuromag magnetometer, before the recording's filter; `_VOLTS` gives the EEG's from them.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr
from numpy.random import Generator

from meg_nb import schema
from meg_nb.head.geometry import unit
from meg_nb.head.sensors.arrays import template_origin
from meg_nb.simulation.surroundings import Helmet, Record, Scalp
from meg_nb.support.checks import Array, check_choice, listing

_PICO, _MICRO = 1e-12, 1e-6
# At the nearest electrode, for each tesla at the nearest magnetometer.
_VOLTS = {
    kind: microvolts * _MICRO / _PICO
    for kind, microvolts in {"eyes": 60, "heart": 4, "muscle": 40, "mains": 8, "pulse": 20}.items()
}
_MAGNETIC = ("reversed_sensors", "moving_magnet")  # these spare the EEG
_EYES = np.array([(-0.033, 0.083, -0.004), (0.033, 0.083, -0.004)])
_CHEST, _HEART = np.array([0.0, 0.0, -0.31]), np.array([-0.03, 0.04, -0.29])
_NECK = np.array([0.0, -0.01, -0.06])
_REFERENCES = {"VEOG": "eog", "HEOG": "eog", "ECG": "ecg"}
_SENSOR_FAULTS = ("noisy_sensors", "flat_sensors", "bursts", "reversed_sensors", "jumps")


@dataclass(frozen=True, eq=False)
class Scene:
    record: Record
    helmet: Helmet | Scalp
    levels: Array  # the usual root mean square of each sensor's type
    order: Array  # the sensors, shuffled

    def sensors(self, fault: str, count: int) -> Array:
        """Each fault has sensors of its own."""
        return self.order[_SENSOR_FAULTS.index(fault) :: len(_SENSOR_FAULTS)][:count]

    def alone(self, sensors: Array) -> Array:
        """Fields that one sensor each sees, as large as its usual signal."""
        return np.asarray(np.diag(self.levels)[sensors])


@dataclass(frozen=True, eq=False)
class Artefact:
    """Adds `fields` (part, sensor) times `courses` (part, time, trial)."""

    fields: Array | None = None
    courses: Array | None = None
    trials: Array | None = None  # those that it strikes, unless it is in all
    sensors: Array | None = None  # those that are at fault
    gain: float = 1.0  # by which they multiply every field
    references: dict[str, Array] = field(default_factory=dict)  # volts, (time, trial)


def _noisy_sensors(scene: Scene, rng: Generator) -> Artefact:
    sensors = scene.sensors("noisy_sensors", int(rng.integers(2, 5)))
    series = np.vstack(
        [scene.record.noise(1, rng.uniform(0, 2), (None, None), rng) for _ in sensors]
    )
    courses = scene.record.cut(series)
    courses *= rng.uniform(5, 20, (len(sensors), 1, 1)) / courses.std(axis=(1, 2), keepdims=True)
    return Artefact(scene.alone(sensors), courses, sensors=sensors)


def _flat_sensors(scene: Scene, rng: Generator) -> Artefact:
    """Some are exactly zero, and others keep a trace of the electronics' noise."""
    sensors = scene.sensors("flat_sensors", int(rng.integers(1, 4)))
    courses = scene.record.cut(scene.record.noise(len(sensors), 0, (None, None), rng))
    courses *= rng.choice([0, 0.003], (len(sensors), 1, 1)) / courses.std()
    return Artefact(scene.alone(sensors), courses, sensors=sensors, gain=0.0)


def _bursts(scene: Scene, rng: Generator) -> Artefact:
    record, sensors = scene.record, scene.sensors("bursts", 1)
    trials = record.some_trials(round(rng.uniform(0.1, 0.3) * len(record.onsets)), rng)
    noise = record.noise(1, rng.uniform(0, 1.5), (None, None), rng)
    sizes = rng.uniform(10, 40) * rng.lognormal(0, 0.4, len(trials)) / record.cut(noise).std()
    envelope = record.bumps(record.within(trials, rng), sizes, *rng.uniform(0.04, 0.15, 2))
    return Artefact(scene.alone(sensors), record.cut(noise * envelope), trials, sensors)


def _reversed_sensors(scene: Scene, rng: Generator) -> Artefact:
    return Artefact(sensors=scene.sensors("reversed_sensors", int(rng.integers(1, 3))), gain=-1.0)


def _jumps(scene: Scene, rng: Generator) -> Artefact:
    """Steps of 30 to 500 times the usual signal. A high-pass rings into the trials beside them."""
    record = scene.record
    sensors = scene.sensors("jumps", min(int(rng.integers(2, 5)), len(record.onsets)))
    trials = record.some_trials(len(sensors), rng)
    sizes = rng.choice([-1, 1], len(trials)) * _spread(rng, 30, 500, len(trials))
    steps = sizes[:, None] * (record.clock >= record.within(trials, rng)[:, None])
    return Artefact(scene.alone(sensors), record.cut(steps), trials, sensors)


def _moving_magnet(scene: Scene, rng: Generator) -> Artefact:
    """Dental work, or something on the clothes, which moves, turns, and comes back."""
    record, stations = scene.record, np.linspace(0, 1, 5)
    homes = [(0, 0.07, -0.07), (0.15, 0.03, -0.2), (-0.15, 0.03, -0.2), (0, 0.15, -0.35)]
    home, moment = rng.choice(homes) + rng.normal(0, 0.015, 3), unit(rng.normal(size=3))
    trials, fields, series = record.some_trials(int(rng.integers(2, 5)), rng), [], []
    for peak in record.within(trials, rng):
        path = home + np.outer(stations, rng.normal(0, 0.01, 3))
        turned = unit(moment + np.outer(stations, rng.normal(0, 0.3, 3)))
        along = scene.helmet.magnets(path, turned)
        fields.append(scene.helmet.sized(along[1:] - along[0], _PICO * _spread(rng, 8, 60)[0], 0))
        progress = record.bumps(np.array([peak]), 1.0, *rng.uniform(0.04, 0.15, 2))
        series += [np.interp(progress, stations, share) for share in np.eye(len(stations))[1:]]
    return Artefact(np.vstack(fields), record.cut(np.array(series)), trials)


def _eye_fields(scene: Scene, direction: Sequence[float], peak: float, rng: Generator) -> Array:
    """One field, of currents throughout two eyes that are not quite alike."""
    eyes = _EYES * rng.normal(1, (0.06, 0.04, 0)) + rng.normal(0, 0.003, 3)
    places = np.repeat(eyes, 12, axis=0) + rng.normal(0, 0.005, (24, 3))
    moments = np.repeat(rng.normal(direction, 0.15, (2, 3)), 12, axis=0)
    face = template_origin() + rng.normal((0, 0.01, -0.02), 0.007)
    both = scene.helmet.currents(places, moments, face).sum(axis=0, keepdims=True)
    return scene.helmet.sized(both, peak, _VOLTS["eyes"])


def _blinks(scene: Scene, rng: Generator) -> Artefact:
    """The lids slide over the corneas; the eyes also roll, a little sooner and more briefly."""
    record = scene.record
    after = record.some_trials(round(len(record.onsets) / 3), rng)
    latencies = rng.normal(rng.uniform(0.2, 0.35), rng.uniform(0.03, 0.06), len(after))
    peaks = np.r_[record.onsets[after] + latencies, record.stray(rng.uniform(0.04, 0.12), rng)]
    rise, fall = rng.uniform(0.03, 0.05), rng.uniform(0.06, 0.1)
    lids, roll = record.cut(
        np.array(
            [
                record.bumps(peaks, rng.lognormal(0, 0.3, len(peaks)), rise, fall),
                record.bumps(peaks - 0.02, rng.lognormal(0, 0.5, len(peaks)), rise, fall / 2),
            ]
        )
    )
    peak, volts = _PICO * rng.uniform(1.5, 4), _MICRO * rng.uniform(200, 500)
    fields = [
        _eye_fields(scene, (0, 0.5, 1), peak, rng),
        _eye_fields(scene, (0, -0.6, -0.5), peak * rng.uniform(0.05, 0.2), rng),
    ]
    eog = {"VEOG": volts * (lids - 0.1 * roll), "HEOG": volts * rng.normal(0, 0.08) * lids}
    trials = record.holding(peaks, fall)
    return Artefact(np.vstack(fields), np.array([lids, roll]), trials, references=eog)


def _eye_movements(scene: Scene, rng: Generator) -> Artefact:
    """Glances of about 10° and back: to one side after a fifth of the stimuli, and stray ones."""
    record = scene.record
    after = record.some_trials(round(len(record.onsets) / 5), rng)
    latencies = rng.normal(rng.uniform(0.18, 0.28), 0.04, len(after))
    starts = np.r_[record.onsets[after] + latencies, record.stray(rng.uniform(0.1, 0.3), rng)]
    angles = rng.normal(0, (1, 0.5), (len(starts), 2))
    angles[: len(after)] = rng.normal((rng.choice([-1, 1]), 0), 0.25, (len(after), 2))
    moves = np.r_[starts, starts + rng.uniform(0.2, 0.8, len(starts))]
    moves = np.clip(moves, 0.1, record.clock[-1] - 0.1)
    width = rng.uniform(0.008, 0.014)  # of the speed's peak; a saccade takes four times as long
    speeds = [record.bumps(moves, np.r_[angle, -angle], width, width) for angle in angles.T]
    gaze = record.cut(np.cumsum(speeds, axis=1) * record.step / (width * np.sqrt(2 * np.pi)))
    peak, volts = _PICO * rng.uniform(0.5, 1.5), _MICRO * rng.uniform(100, 180)
    fields = np.vstack([_eye_fields(scene, turn, peak, rng) for turn in ((1, 0, 0), (0, 0, 1))])
    eog = {"HEOG": volts * gaze[0], "VEOG": volts * (0.8 * gaze[1] + rng.normal(0, 0.1) * gaze[0])}
    return Artefact(fields, gaze, record.holding(moves), references=eog)


def _heartbeats(scene: Scene, rng: Generator) -> Artefact:
    """The P, Q, R, S and T waves, each from a wall of its own. Breathing changes size and pace."""
    record, period = scene.record, 60 / rng.uniform(55, 90)
    regular = np.arange(rng.uniform(0, period), record.clock[-1], period)
    breath = np.sin(2 * np.pi * rng.uniform(0.2, 0.3) * regular)
    beats = regular + 0.04 * breath + np.cumsum(rng.normal(0, 0.02, len(regular)))
    delays = np.array([-0.16, -0.025, 0, 0.028, 0.27]) * rng.normal(1, 0.08, 5)
    widths = np.array([0.022, 0.008, 0.011, 0.009, 0.045]) * rng.normal(1, 0.1, 5)
    heights = np.array([0.1, -0.15, 1, -0.3, 0.3]) * rng.lognormal(0, 0.25, 5)
    series = [
        record.bumps(beats + delay, height * (1 + rng.normal(0, 0.08) * breath), width, width)
        for delay, width, height in zip(delays, widths, heights, strict=True)
    ]
    walls = _HEART + rng.normal(0, 0.015, 3) + rng.normal(0, 0.015, (5, 3))
    places = np.repeat(walls, 8, axis=0) + rng.normal(0, 0.012, (40, 3))
    axes = unit(rng.normal((-0.7, 0.2, -0.7), 0.2) + rng.normal(0, 0.35, (5, 3)))
    fields = scene.helmet.currents(places, np.repeat(axes, 8, axis=0), _CHEST)
    fields = fields.reshape(5, 8, -1).sum(axis=1)
    fields /= np.abs(fields[:, len(scene.levels) :]).max(axis=1, keepdims=True)
    courses = record.cut(np.array(series))
    ecg = {"ECG": _MICRO * rng.uniform(600, 1500) * courses.sum(axis=0)}
    fields = scene.helmet.sized(fields, _PICO * rng.uniform(0.8, 2.5), _VOLTS["heart"])
    return Artefact(fields, courses, record.holding(beats), references=ecg)


def _muscle(scene: Scene, rng: Generator) -> Artefact:
    """Independent bundles in both temporal muscles and in the neck: some tone, and bursts."""
    record, bundles, fields, series, struck = scene.record, 8, [], [], []
    sides = np.tile([(-1, 1, 1), (1, 1, 1)], (bundles // 2, 1))
    for middle, extent, centre in (
        ((0.07, 0.04, 0.015), (0.002, 0.015, 0.012), template_origin()),
        ((0.03, -0.06, -0.04), (0.012, 0.005, 0.015), _NECK),
    ):
        places = sides * rng.normal(middle, extent, (bundles, 3))
        fibres = rng.normal((0, 0, 1), 0.25, (bundles, 3))
        currents = scene.helmet.currents(places, fibres, centre)
        fields.append(scene.helmet.sized(currents, _PICO * rng.uniform(0.7, 2.5), _VOLTS["muscle"]))
        trials = record.some_trials(round(rng.uniform(0.05, 0.15) * len(record.onsets)), rng)
        sizes, flanks = rng.lognormal(0, 0.4, len(trials)), rng.uniform(0.08, 0.25, 2)
        envelope = 0.05 + record.bumps(record.within(trials, rng), sizes, *flanks)
        series.append(envelope * record.noise(bundles, 0.5, (rng.uniform(15, 30), 250), rng))
        struck.append(trials)
    return Artefact(np.vstack(fields), record.cut(np.vstack(series)), np.union1d(*struck))


def _mains(scene: Scene, rng: Generator, locked: bool = False) -> Artefact:
    """50 or 60 Hz and two harmonics, from the building and from two devices in the room."""
    record, n_trials = scene.record, len(scene.record.onsets)
    frequency = rng.choice([50, 60]) + rng.normal(0, 0.02)
    starts = rng.normal(0, 0.0003, n_trials) if locked else record.onsets
    orders, fields, courses = np.arange(1, 4), [], []
    heights = np.array([1, 0.1, 0.3]) * record.gain(orders * frequency)
    for distance, peak in (((2, 4), (1, 4)), ((0.6, 1.5), (0.3, 1.5)), ((0.6, 1.5), (0.3, 1.5))):
        place = rng.uniform(*distance) * unit(rng.normal(size=(1, 3)))
        coil = scene.helmet.magnets(place, rng.normal(size=(1, 3)))
        fields.append(scene.helmet.sized(coil, _PICO * rng.uniform(*peak), _VOLTS["mains"]))
        cycles = frequency * (record.times[:, None] + starts)[:, :, None] * orders + rng.random(3)
        courses.append(np.cos(2 * np.pi * cycles) @ heights * rng.normal(1, 0.05, n_trials))
    return Artefact(np.vstack(fields), np.array(courses))


def _stimulator(scene: Scene, rng: Generator) -> Artefact:
    """A brief pulse in two leads that run up to one arm, and the skin's discharge after it."""
    record, side = scene.record, np.array([rng.choice([-1, 1]), 1, 1])
    ends = side * rng.normal([(0.2, 0.05, -0.25), (0.25, 0.35, -0.45), (0.5, 0.6, -0.9)], 0.04)
    along = np.linspace(0, 1, 40)[:, None]
    lead = (1 - along) ** 2 * ends[0] + 2 * along * (1 - along) * ends[1] + along**2 * ends[2]
    apart = rng.normal(0, 0.01, 3) * np.exp(-along / rng.uniform(0.2, 1))
    loop = scene.helmet.wire(np.vstack([lead + apart, (lead - apart)[::-1]]))
    moments, decay = record.onsets + rng.uniform(0, 0.01), rng.uniform(0.003, 0.01)
    sizes = rng.normal(1, 0.03, len(moments))
    pulse = record.bumps(moments, sizes, 0.001, 0.001)
    discharge = record.bumps(moments, sizes * rng.uniform(0.1, 0.4) * 0.002 / decay, 0.001, decay)
    fields = scene.helmet.sized(loop, _PICO * rng.uniform(4, 15), _VOLTS["pulse"])
    return Artefact(fields, record.cut((pulse - discharge)[None]))


ARTEFACTS: dict[str, Callable[[Scene, Generator], Artefact]] = {
    "noisy_sensors": _noisy_sensors,
    "flat_sensors": _flat_sensors,
    "bursts": _bursts,
    "reversed_sensors": _reversed_sensors,
    "jumps": _jumps,
    "moving_magnet": _moving_magnet,
    "blinks": _blinks,
    "eye_movements": _eye_movements,
    "heartbeats": _heartbeats,
    "muscle": _muscle,
    "mains": _mains,
    "locked_mains": partial(_mains, locked=True),
    "stimulator": _stimulator,
}


def _spread(rng: Generator, low: float, high: float, count: int = 1) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def _stream(seed: Sequence[int], name: str) -> Generator:
    """By name, so that an artefact is the same alone as among others."""
    return np.random.default_rng([zlib.crc32(name.encode()), *seed])


def artefact_names(artefacts: str | Sequence[str] | None, meg: bool = True) -> list[str]:
    """In the order of the table. Without MEG, "all" is those that electrodes can have."""
    if artefacts is None:
        return []
    asked = artefacts if isinstance(artefacts, list | tuple | set | np.ndarray) else [artefacts]
    names = {check_choice("artefact", name, [*ARTEFACTS, "all"]) for name in asked}
    possible = [name for name in ARTEFACTS if meg or name not in _MAGNETIC]
    if impossible := sorted(names - {*possible, "all"}):
        raise ValueError(f"EEG has no {listing(impossible)}. Leave that out, or add MEG sensors.")
    return [name for name in possible if names & {name, "all"}]


def _references(ds: xr.Dataset, scene: Scene, made: Sequence[Artefact], rng: Generator) -> Array:
    """Electrodes have noise of their own, and those at the eyes also see the front of the brain."""
    noise = scene.record.cut(scene.record.noise(len(_REFERENCES), 1, (None, None), rng))
    volts = 8 * _MICRO * noise / noise.std()
    gaps = np.linalg.norm(schema.values(ds, "sensor_position") - _EYES.mean(axis=0), axis=1)
    front = np.argsort(gaps)[: len(gaps) // 10 + 1]
    weights = rng.normal(size=(2, len(front))) / scene.levels[front]
    brain = np.tensordot(weights, schema.values(ds, "data")[front], 1)
    volts[:2] += 5 * _MICRO * brain / brain.std()
    for artefact in made:
        for name, course in artefact.references.items():
            volts[list(_REFERENCES).index(name)] += course
    return np.asarray(volts)


def _scene(ds: xr.Dataset, seed: Sequence[int]) -> Scene:
    """For MEG sensors or for electrodes. Both get the same record, and so the same events."""
    clean, times, types = (schema.values(ds, name) for name in ("data", "time", "sensor_type"))
    rng, band = _stream(seed, "scene"), (ds.attrs.get("highpass"), ds.attrs.get("lowpass"))
    spreads = clean.std(axis=(1, 2))
    levels = np.array([np.median(spreads[types == kind]) for kind in types])
    record = Record(times, ds.sizes["trial"], band, rng)
    helmet = Scalp.of(ds, rng) if types[0] == "eeg" else Helmet.of(ds)
    return Scene(record, helmet, levels, rng.permutation(len(levels)))


def with_artefacts(
    ds: xr.Dataset, artefacts: str | Sequence[str] | None, references: bool, seed: Sequence[int]
) -> xr.Dataset:
    """A copy of clean lifelike trials, with artefacts and the truth about them."""
    electrodes, times = schema.sensor_types(ds) == "eeg", schema.values(ds, "time")
    names = artefact_names(artefacts, meg=not electrodes.all())
    if not names and not references:
        return ds

    def from_baseline(rows: Array) -> Array:
        return rows - rows[:, times < 0].mean(axis=1, keepdims=True) if times[0] < 0 else rows

    data, faults = schema.values(ds, "data").copy(), np.full(len(electrodes), "", dtype=object)
    struck: list[dict[str, None]] = [{} for _ in range(ds.sizes["trial"])]
    for rows in filter(len, (np.flatnonzero(~electrodes), np.flatnonzero(electrodes))):
        part = ds.drop_dims("voxel", errors="ignore").isel(sensor=rows)
        scene = _scene(part, seed)
        possible = artefact_names("all", meg=not electrodes[rows[0]])
        made = {
            name: ARTEFACTS[name](scene, _stream(seed, name)) for name in names if name in possible
        }
        if references and not rows[0]:  # the heart beats, whether or not its field is asked for
            heart = {"heartbeats": _heartbeats(scene, _stream(seed, "heartbeats"))}
            volts = _references(
                part, scene, [*(heart | made).values()], _stream(seed, "references")
            )
            dims = ("reference_channel", "time", "trial")
            ds = ds.assign(reference=(dims, from_baseline(volts), {"units": "V"})).assign_coords(
                reference_channel=list(_REFERENCES),
                reference_type=(dims[0], [*_REFERENCES.values()]),
            )
        # The sensors' faults come last, since a flat or reversed sensor is so for every field.
        for name, artefact in sorted(made.items(), key=lambda item: item[1].sensors is not None):
            if artefact.sensors is not None:
                data[rows[artefact.sensors]] *= artefact.gain
                faults[rows[artefact.sensors]] = name
            if artefact.fields is not None and artefact.courses is not None:
                data[rows] += np.tensordot(artefact.fields.T, from_baseline(artefact.courses), 1)
            for trial in () if artefact.trials is None else artefact.trials:
                struck[trial][name] = None
    if not names:
        return ds
    ds = ds.assign(data=ds["data"].copy(data=data)).assign_coords(
        true_sensor_fault=("sensor", faults.astype(str)),
        true_trial_artefacts=("trial", [", ".join(found) for found in struck]),
    )
    return ds.assign_attrs(simulated_artefacts=", ".join(names))
