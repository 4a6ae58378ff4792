"""Studies of lifelike people: a shared source, false alarms, and a head that moves between runs."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import meg_nb as mn
from benchmarks.pages import measurement
from meg_nb.schema import positions, sampling_rate
from meg_nb.simulation.cortex import array_info

PEOPLE, SCATTER, SMOOTH, LEVEL = 12, 0.005, 0.015, 0.05
FIRST_PERSON = 10_000_000  # the methods were developed on people below half of this
PLACES = {
    "Left auditory": (-0.052, -0.022, 0.008),
    "Right hand": (0.040, -0.022, 0.055),
    "Left occipital": (-0.024, -0.090, 0.012),
    "Left frontal": (-0.042, 0.020, 0.028),
    "Right parietal": (0.036, -0.056, 0.048),
}
NULL_HEADS, NULL_ROUNDS, NULL_SCAN_ROUNDS, NULL_TRIALS = 48, 50, 6, 10
NULL_SPACING, NULL_PERMUTATIONS = 0.012, 199
MOVERS, MOVE = 12, 0.015
mne.set_log_level("error")


def piece(measure: Callable[..., Any], *arguments: Any) -> Any:
    """A part of a long measurement, which --reuse keeps by itself."""
    part: Any = partial(measure, *arguments)
    part.__name__ = "_".join(["groups", measure.__name__, *map(str, arguments)])
    return measurement(part)()


def as_epochs(ds: xr.Dataset, array: str, placed_like: xr.Dataset | None = None) -> mne.Epochs:
    """A simulated person's trials, with the head shape and head position that a lab would save."""
    info = array_info(array, sampling_rate(ds["time"].values))
    device = np.array([channel["loc"][:3] for channel in info["chs"]])
    head = (ds if placed_like is None else placed_like)["sensor_position"].values
    turn = Rotation.align_vectors(head - head.mean(axis=0), device - device.mean(axis=0))[0]
    info["dev_head_t"]["trans"][:3, :3] = turn.as_matrix()
    info["dev_head_t"]["trans"][:3, 3] = head.mean(axis=0) - turn.apply(device.mean(axis=0))
    marks = dict(zip(("lpa", "nasion", "rpa"), ds.attrs["landmarks"].reshape(3, 3), strict=True))
    shape = ds.attrs["head_shape"].reshape(-1, 3)
    info.set_montage(mne.channels.make_dig_montage(**marks, hsp=shape, coord_frame="head"))
    data = ds["data"].transpose("trial", "sensor", "time").values.copy()
    return mne.EpochsArray(data, info, tmin=float(ds["time"][0]))


def score(maps: list[xr.Dataset], truths: np.ndarray) -> dict[str, Any]:
    group = mn.group_test(xr.concat(maps, "subject"), seed=0)
    found = np.transpose([group[f"peak_mni_{axis}"] for axis in "xyz"])
    errors = np.linalg.norm(found - 1000 * truths.mean(axis=0), axis=1)
    passes = bool(len(found))
    return {
        "error": errors[0] if passes else np.nan,
        "p_fwe": float(group["peak_p_fwe"][0] if passes else group["p_fwe"].min()),
        "p_cluster": float(group["peak_p_cluster"][0] if passes else group["p_cluster"].min()),
        "region": str(group["peak_region"].values[0]) if passes else "",
        "far": int((errors > 30).sum()),
    }


def study_maps(response: str, number: int) -> tuple[dict[str, list[xr.Dataset]], np.ndarray]:
    """One study. Everyone has the shared source, and one of their own."""
    place = list(PLACES.values())[number]
    parts: dict[str, Any] = {"response": "rhythm", "change": 0.5}
    analyses: dict[str, Any] = {"power_change": mn.power_change}
    if response == "evoked":
        parts = {"trials": {"on": 60, "off": 60}, "gains": {"off": 0}}
        analyses = {
            "contrast": partial(mn.contrast, first="on", second="off"),
            "scan": partial(mn.scan, condition="on"),
        }
    first = FIRST_PERSON + PEOPLE * (2 * number + (response == "evoked"))
    maps, truths = {analysis: [] for analysis in analyses}, []
    for person in range(first, first + PEOPLE):
        ds = mn.simulate("lifelike", person=person, sources=[place, None], scatter=SCATTER, **parts)
        truths.append(ds["true_mni"].values[0])
        for analysis, make in analyses.items():
            maps[analysis].append(mn.to_template(make(ds)))
    return maps, np.array(truths)


@measurement
def groups_shared_sources() -> pd.DataFrame:
    rows = []
    for response, (number, place) in product(("rhythm", "evoked"), enumerate(PLACES)):
        analyses, truths = piece(study_maps, response, number)
        for (analysis, maps), smooth in product(analyses.items(), (0, SMOOTH)):
            blurred = [mn.to_template(one, smooth=smooth) for one in maps] if smooth else maps
            case = {"place": place, "analysis": analysis, "smooth": smooth}
            rows.append(case | score(blurred, truths))
    return pd.DataFrame(rows)


def null_maps(dozen: int) -> list[dict[str, xr.Dataset]]:
    """For each of twelve heads, the maps of many separate recordings without a response."""
    parts = {"array": "neuromag102", "spacing": NULL_SPACING, "rate": 125, "sources": 0}
    found = []
    for person in 2 * FIRST_PERSON + PEOPLE * dozen + np.arange(PEOPLE):
        ds = mn.simulate("lifelike", person=person, trials=NULL_ROUNDS * NULL_TRIALS, **parts)
        records = [ds.isel(trial=trials) for trials in ds["trial"].values.reshape(NULL_ROUNDS, -1)]
        chosen = {mn.power_change: records, mn.scan: records[:NULL_SCAN_ROUNDS]}
        found.append(
            {
                make.__name__: [mn.to_template(make(one), NULL_SPACING) for one in some]
                for make, some in chosen.items()
            }
        )
    return found


@measurement
def groups_null_tests() -> pd.DataFrame:
    """In each round the heads are dealt anew into studies, and every recording is used once."""
    heads = [head for dozen in range(NULL_HEADS // PEOPLE) for head in piece(null_maps, dozen)]
    rng, rows = np.random.default_rng(0), []

    def joined(members: np.ndarray, analysis: str, record: int) -> xr.Dataset:
        return xr.concat([heads[one][analysis][record] for one in members], "subject")

    def test(name: str, maps: xr.Dataset, **options: Any) -> None:
        group = mn.group_test(maps, NULL_PERMUTATIONS, len(rows), **options)
        rows.append({"test": name} | {p: float(group[p].min()) for p in ("p_fwe", "p_cluster")})

    for record in range(NULL_ROUNDS):
        for members in rng.permutation(NULL_HEADS).reshape(-1, PEOPLE):
            maps = joined(members, "power_change", record)
            test("one", maps)
            test("two", maps.isel(subject=slice(6)), versus=maps.isel(subject=slice(6, None)))
            if record % 2:
                before = joined(members, "power_change", record - 1)
                test("paired", maps, versus=before, paired=True)
            if record < NULL_SCAN_ROUNDS:
                test("ranked", joined(members, "scan", record))
    return pd.DataFrame(rows)


def _runs(person: int) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """A first run, and the second one both with the head still and with it moved."""
    run = partial(mn.simulate, "lifelike", person=person, trials=30, spacing=0.03)
    rng = np.random.default_rng(person)
    while True:
        step = rng.normal(size=3)
        try:
            moved = run(seed=1, head_shift=MOVE * step / np.linalg.norm(step))
        except ValueError as error:
            if "through the sensors" not in str(error):
                raise
        else:
            return run(seed=0), run(seed=1), moved


def mover(number: int) -> list[dict[str, Any]]:
    first, still, moved = _runs(3 * FIRST_PERSON + number)
    epochs = partial(as_epochs, array="neuromag306")
    seconds = {
        "still": epochs(still),
        "own": epochs(moved),
        "shared": epochs(moved, placed_like=first),
    }
    rows = []
    for case, second in seconds.items():
        ds = mn.load([epochs(first), second], progress=False)
        found, result = positions(mn.find_sources(ds, seed=0)), mn.scan(ds)
        truth = positions(first, "true_")
        peak = positions(result)[[np.nanargmax(result["activity"].values)]]
        errors = 1000 * cdist(truth, found).min(axis=1, initial=np.inf)
        scores = {"errors": errors, "count": len(found), "map": 1000 * cdist(truth, peak).min()}
        rows.append({"case": case} | scores)
    return rows


def movers() -> pd.DataFrame:
    return pd.DataFrame([row for number in range(MOVERS) for row in piece(mover, number)])
