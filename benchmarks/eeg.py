"""EEG, alone and with MEG. Each run is a head of its own, with several recordings."""

import os
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist, pdist

import meg_nb as mn
from benchmarks import peers
from benchmarks.lifelike import scored
from benchmarks.parts import Cases, Part, Row, Suite
from meg_nb.head.anatomy import template
from meg_nb.head.geometry import stored_affine, transform
from meg_nb.plots.tables import source_table
from meg_nb.schema import AXES, positions, sampling_rate, sensor_types
from meg_nb.simulation.cortex import Cortex, cortex_under

FIRST_SEED = 275_000  # the methods were developed on 270,000 to 274,999
USUAL = {"array": "eeg60", "trials": 100, "amplitude": (30e-9, 60e-9)}
JOINT = "neuromag306+eeg60"
COUNTS, NOISE_RECORDINGS, APART = (1, 2, 3), 8, 0.035
COMMON = ["blinks", "eye_movements", "heartbeats", "mains", "noisy_sensors"]
VARIANTS: dict[str, dict[str, Any]] = {
    "32 electrodes": {"array": "eeg32"},
    "128 electrodes": {"array": "eeg128"},
    "Known only by name": {"digitised": False},
    "Eyes, heart, mains and noisy electrodes": {"artefacts": COMMON, "references": True},
    "Every artefact": {"artefacts": "all", "references": True},
}
IN_A_SPHERE = "Analysed in MNE's layered sphere"
# For MEG with EEG: the currents, and the skull's conductivity as a share of the brain's.
TOGETHER = {
    "tangential": ("tangential", None),
    "radial": ("radial", None),
    "conducting": ("tangential", 1 / 10),
    "insulating": ("tangential", 1 / 160),
}
SENSORS = ("meg", "eeg", "both")
SAMPLE = ("Left Auditory", "Right Auditory", "Left visual", "Right visual")
SAMPLE_WINDOW = (0.05, 0.25)
VISUAL_BAND, VISUAL_EPOCH = (1, 40), (-0.2, 0.5)
VISUAL_TRIALS = {"all": slice(None), "odd": slice(0, None, 2), "even": slice(1, None, 2)}


@cache
def _cortex(currents: str) -> Cortex:
    return replace(cortex_under("neuromag306"), currents=currents)


def _places(seed: int, count: int, currents: str) -> np.ndarray:
    """In MNI space. A `person` alone would have the same sources in all their recordings."""
    cortex, rng = _cortex(currents), np.random.default_rng(seed)
    while True:
        points = cortex.points[rng.choice(cortex.visible_walls, count)]
        if (pdist(points) > APART).all():
            return transform(template.default_head_to_mni(), points)


def recording(person: int, count: int, currents: str = "any", **parts: Any) -> xr.Dataset:
    sources = _places(10 * person + count, count, currents)
    parts |= {"person": person, "seed": count, "sources": sources, "currents": currents}
    return mn.simulate("lifelike", **USUAL | parts)


def finding(ds: xr.Dataset, in_mni: bool = False) -> Row:
    found = mn.find_sources(ds)
    places = positions(found)
    if in_mni:  # without digitising, the dataset's head frame is not the person's
        places = transform(stored_affine(ds, "head_to_mni"), places)
        truth = zip(AXES, ds["true_mni"].values.T, strict=True)
        ds = ds.assign_coords({f"true_{axis}": ("true_source", at) for axis, at in truth})
    return scored(ds, places, found["uncertainty"].values)


def as_epochs(ds: xr.Dataset) -> mne.EpochsArray:
    names, times = ds["sensor"].values.tolist(), ds["time"].values
    info = mne.create_info(names, sampling_rate(times), "eeg")
    places = dict(zip(names, ds["sensor_position"].values, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    epochs = mne.EpochsArray(ds["data"].values.transpose(2, 0, 1).copy(), info, tmin=times[0])
    return epochs.set_eeg_reference(projection=True)


def layered_sphere(info: mne.Info) -> Any:
    """MNE's four layers, fitted to the electrodes."""
    radius, origin, _ = mne.bem.fit_sphere_to_headshape(info, "eeg", units="m")
    return mne.make_sphere_model(origin, radius)


def sphere_forward(info: mne.Info) -> mne.Forward:
    sphere = layered_sphere(info)
    space = mne.setup_volume_source_space(pos=7.0, sphere=sphere, mindist=0)
    return mne.make_forward_solution(info, None, space, sphere, meg=False)


def sources(seed: int, run: int) -> Cases:
    made = lru_cache(1)(partial(recording, seed + run))
    forward = cache(lambda: sphere_forward(as_epochs(made(1)).info))

    def peer(count: int) -> Row:
        ds = made(count)
        return scored(ds, peers.rap_music(as_epochs(ds), forward(), count).places)

    for count in COUNTS:
        yield f"ours {count}", lambda count=count: finding(made(count))
        yield f"peer {count}", partial(peer, count)


def variants(seed: int, run: int) -> Cases:
    def measure(count: int, parts: dict[str, Any]) -> Row:
        return finding(recording(seed + run, count, **parts), "digitised" in parts)

    def in_a_sphere(count: int) -> Row:
        ds = recording(seed + run, count)
        epochs = as_epochs(ds)
        found = mn.find_sources(mn.load(epochs, bem=layered_sphere(epochs.info), progress=False))
        return scored(ds, positions(found), found["uncertainty"].values)

    for count in COUNTS:
        yield f"{IN_A_SPHERE} {count}", partial(in_a_sphere, count)
        for name, parts in VARIANTS.items():
            yield f"{name} {count}", partial(measure, count, parts)


def noise(seed: int, run: int) -> Cases:
    def measure(number: int) -> Row:
        parts = USUAL | {"person": seed + run, "seed": 10 + number, "sources": 0}
        return {"count": mn.find_sources(mn.simulate("lifelike", **parts)).sizes["source"]}

    for number in range(NOISE_RECORDINGS):
        yield f"noise {number}", partial(measure, number)


def _only(ds: xr.Dataset, sensors: str) -> xr.Dataset:
    electrodes = sensor_types(ds) == "eeg"
    return ds if sensors == "both" else ds.isel(sensor=electrodes == (sensors == "eeg"))


def together(seed: int, run: int) -> Cases:
    """The cases with a wrong skull have the MEG of the first, which is not fitted again."""

    @lru_cache(1)
    def made(currents: str, skull: float | None) -> xr.Dataset:
        return recording(seed + run, COUNTS[run % 3], currents, array=JOINT, skull=skull)

    def measure(case: tuple[str, float | None], sensors: str) -> Row:
        return finding(_only(made(*case), sensors))

    for name, case in TOGETHER.items():
        for sensors in SENSORS if case[1] is None else ["both"]:
            yield f"{name} {sensors}", partial(measure, case, sensors)


def _described(found: xr.Dataset) -> Row:
    names = ("mni", "uncertainty", "peak_latency", "peak_moment", "goodness_of_fit")
    return {"places": positions(found)} | {name: found[name].values for name in names}


def sample(seed: int, run: int) -> Cases:
    """One average of the sample recording. All use the template, as its BEM has one layer."""
    condition, files = SAMPLE[run], mn.datasets.auditory_visual_files()

    def ours(sensors: str) -> Row:
        ds = mn.datasets.auditory_visual("sphere", sensors=sensors, progress=False)
        return _described(mn.find_sources(ds, condition=condition))

    def theirs() -> Row:
        evoked = mne.read_evokeds(files["source"], condition, baseline=(None, 0)).pick("eeg")
        evoked = evoked.set_eeg_reference(projection=True).apply_proj().crop(*SAMPLE_WINDOW)
        peak = evoked.times[evoked.data.std(axis=0).argmax()]
        covariance, sphere = mne.read_cov(files["noise_cov"]), layered_sphere(evoked.info)
        return {"places": mne.fit_dipole(evoked.crop(peak, peak), covariance, sphere)[0].pos}

    for sensors in SENSORS:
        yield sensors, partial(ours, sensors)
    yield "peer", theirs


def visual_files() -> tuple[Path, Path]:
    folder = Path(os.environ["MEG_NB_DATA"]) / "eeg"
    return folder / "test_raw.set", folder / "test_chans.locs"


def _cleaned_by_ica(places: dict[str, np.ndarray]) -> mne.Epochs:
    """As in MNE's tutorial on ICA, and with the electrodes where `load` puts them."""
    record, locs = visual_files()
    raw = mne.io.read_raw(record, preload=True).filter(*VISUAL_BAND)
    names = mne.channels.read_custom_montage(locs).ch_names
    raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
    raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    ica = mne.preprocessing.ICA(20, method="infomax", random_state=0).fit(raw, decim=3)
    raw = ica.apply(raw, exclude=ica.find_bads_eog(raw)[0]).pick("eeg")
    raw.set_eeg_reference(projection=True)
    events = mne.events_from_annotations(raw, {"square": 1})[0]
    return mne.Epochs(raw, events, None, *VISUAL_EPOCH, preload=True)


def visual(seed: int, run: int) -> Cases:
    @cache
    def loaded() -> xr.Dataset:
        record, locs = visual_files()
        cuts = {"events": "annotations", "event_id": "square", "epoch": VISUAL_EPOCH}
        return mn.load(record, montage=locs, band=VISUAL_BAND, progress=False, **cuts)

    @cache
    def found(trials: str) -> xr.Dataset:
        return mn.find_sources(loaded().isel(trial=VISUAL_TRIALS[trials]))

    @cache
    def epochs() -> mne.Epochs:
        ds = loaded()
        names = ds["sensor"].values.tolist()
        return _cleaned_by_ica(dict(zip(names, ds["sensor_position"].values, strict=True)))

    def ours(trials: str) -> Row:
        regions = source_table(found(trials))
        return _described(found(trials)) | {
            "table": regions,
            "said": found(trials).attrs["cleaning"],
        }

    def theirs(trials: str) -> Row:
        part = epochs()[VISUAL_TRIALS[trials]]
        noise, count = mne.compute_covariance(part, tmax=0), found("all").sizes["source"]
        evoked = part.average().crop(0, None)
        dipoles = mne.beamformer.rap_music(evoked, sphere_forward(part.info), noise, count)
        return {"places": np.array([dipole.pos[0] for dipole in dipoles])}

    for trials in VISUAL_TRIALS:
        yield f"ours {trials}", partial(ours, trials)
        yield f"peer {trials}", partial(theirs, trials)


def nearest(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each place; infinite if there are no others."""
    return cdist(places, others).min(axis=1, initial=np.inf)


SUITE = Suite(
    "eeg",
    {
        "sources": Part(sources, 16),
        "variants": Part(variants, 6),
        "noise": Part(noise, 13),
        "together": Part(together, 12),
        "sample": Part(sample, len(SAMPLE), fixed=True),
        "visual": Part(visual, 1, fixed=True),
    },
    FIRST_SEED,
)
