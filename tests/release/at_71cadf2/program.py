"""A user's program for what release 71cadf2 added. Never edit it to suit later code.

Each part yields named results, whose layout `record.py` keeps. Numbers are in `pinned.py`.
"""

import os
import shutil
from pathlib import Path

import mne
import nibabel
import numpy as np
import pandas as pd
import xarray as xr

import meg_nb as mn
from meg_nb.cli import main
from tests.release.at_4368e09 import program as earlier
from tests.release.at_4368e09.program import ACTIVE, BASELINE, LEFT, RECORDING, RIGHT
from tests.release.releases import SECOND

BAND = (15, 25)
WINDOWS = {"active": ACTIVE, "baseline": BASELINE}
COMMANDS = (*earlier.COMMANDS, "explore", "run")
EXPLORER_SETTINGS = earlier.EXPLORER_SETTINGS | {
    "rhythm": "beta",
    "power": "induced",
    "over_time": True,
    "time_window": 0.2,
    "detail": "time_frequency",
    "atlas": None,
    "view": "glass",
}
VIEWER_SETTINGS = {
    "variable": "t",
    "subject": "p01",
    "significant": True,
    "view": "mosaic",
    "threshold": 0.3,
    "crosshair": LEFT,
    "time": 0.1,
}
TRAITS = earlier.TRAITS | {"explorer": list(EXPLORER_SETTINGS), "viewer": list(VIEWER_SETTINGS)}
BATCH_SETTINGS = {"index": "sam", "noise": "diagonal", "trials": "covariance_first", **WINDOWS}


def recording():
    """An evoked source on the left, and on the right a rhythm that is weaker in condition a.

    Its 24 trials can be relabelled in 2.7 million ways.
    """
    sources = [
        mn.Source(LEFT, frequency=10),
        mn.Source(RIGHT, frequency=20, phase_locked=False, gains={"a": 0.5}),
    ]
    design = {"trials": {"a": 6, "b": 6}, "sessions": 2, "snr": 0.3, "noise_cov": True}
    ds = mn.simulate(sources=sources, seed=2, **RECORDING, **design)
    return ds.assign({name: ds[name].astype("float32") for name in ("data", "leadfield")})


def people_like(one, count=24, spread=0.4):
    """Maps of people who share an effect, in noise that leaves part of it undetected."""
    noise = np.random.default_rng(0).normal(size=(count, *one.activity.shape))
    maps = xr.concat([one] * count, "subject", data_vars="all")
    values = maps.activity.values / float(abs(one.activity).max()) + spread * noise
    maps["activity"] = maps.activity.copy(data=values)
    return maps.assign_coords(subject=[f"p{number:02}" for number in range(count)])


def files_of_people(folder, labels):
    """A batch knows a file by its name, size and time, so these are the same in every run."""
    files = {label: folder / f"{label}.nc" for label in labels}
    for file in files.values():
        shutil.copyfile(SECOND.recorded / "recording.nc", file)
        os.utime(file, (1e9, 1e9))
    return files


def batch(people, folder):
    return mn.run_batch(people, BATCH_SETTINGS, folder, spacing=0.03, workers=1, progress=False)


def saved_results(ds):
    """One of every kind."""
    scan, change = mn.scan(ds, **BATCH_SETTINGS), mn.power_change(ds, BAND, permutations=19, seed=1)
    sources, template = mn.find_sources(ds), mn.to_template(change, 0.025)
    few, maps = ds.isel(voxel=slice(0, None, 6)), people_like(template)
    case = RECORDING | {"sources": [mn.Source(LEFT)]}
    return {
        "scan": scan,
        "covariance": mn.estimate_covariance(ds, "hard", c0=1),
        "screen": mn.screen(scan),
        "filters": mn.filters(ds, scan),
        "time_courses": mn.time_courses(ds, scan),
        "contrast": mn.contrast(ds, "b", "a", 19, 1, band=BAND, by_session=True, progress=False),
        "power_change": change,
        "scan_over_time": mn.scan_over_time(ds, window=0.2, step=0.2),
        "time_frequency": mn.time_frequency(ds, RIGHT, frequencies=[15, 20], cycles=2),
        "power_spectrum": mn.power_spectrum(few, (10, 30)),
        "coherence": mn.coherence_map(ds, LEFT),
        "partial_coherence": mn.partial_coherence(ds, [LEFT, RIGHT], n_sensors=[16, 32]),
        "segregation": mn.segregation(scan),
        "count": mn.count_sources(ds),
        "count_over_time": mn.count_over_time(ds, 0.2, 0.2, progress=False),
        "sources": sources,
        "fitted": mn.fit_sources(ds, add_place=LEFT),
        "source_fields": mn.source_fields(ds, sources).isel(time=slice(40, 60)),
        "study": mn.study({"one": case}, {"plain": {}}, 2, progress=False),
        "template": template,
        "maps": maps,
        "group": mn.group_test(maps.isel(subject=slice(12)), 99, 1),
    }


def save_others(folder, scratch):
    batch(files_of_people(scratch, ["ada", "bo"]), folder / "batch")
    report = folder / "batch" / "report.csv"
    report.write_text(report.read_text("utf-8").replace(f"{scratch}{os.sep}", ""), "utf-8")


def own_atlas(folder):
    labels = np.ones((24, 24, 24), "i2")
    labels[12:] = 2
    affine = nibabel.affines.from_matvec(10 * np.eye(3), [-115] * 3)
    nibabel.save(nibabel.Nifti1Image(labels, affine), folder / "halves.nii")
    return folder / "halves.nii", {1: "left half", 2: "right half"}


def loading_and_checking(ds, folder):
    yield "check", mn.check(ds=ds)
    yield "named band", mn.band_filter(ds, band="beta")
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(0, 0, 0.05)
    )
    raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-13, (102, 1000)), info)
    codes = np.zeros((1, 1000))
    codes[0, 300:310], codes[0, 600:610] = 1, 257
    trigger = mne.io.RawArray(codes, mne.create_info(["STI 014"], info["sfreq"], "stim"))
    raw.add_channels([trigger], force_update_info=True)
    cut = mn.load(
        raw, events="trigger", trigger_mask=255, epoch=(-0.05, 0.1), spacing=0.04, progress=False
    )
    assert (cut.sizes["trial"], len(set(cut.condition.values))) == (2, 1)
    yield "load at triggers", cut


def time_and_frequency(ds, folder):
    change = mn.power_change(
        ds=ds,
        band="beta",
        active=ACTIVE,
        baseline=BASELINE,
        permutations=9,
        seed=1,
        method="dics",
        measure="percent",
        power="induced",
        alternative="greater",
        condition="b",
        loading=0.05,
        rank=30,
    )
    yield "power_change", change
    yield "default power_change", mn.power_change(ds)
    yield "power_change peaks", mn.peaks(change)
    yield "band contrast", mn.contrast(ds, "b", "a", 9, 1, band="beta", progress=False)
    moving = mn.scan_over_time(ds=ds, index="dspm", window=0.1, step=0.1, band=None, rank=30)
    yield "scan_over_time", moving
    yield "default scan_over_time", mn.scan_over_time(ds)
    yield "band over time", mn.scan_over_time(ds, band="beta")
    yield "peaks over time", mn.peaks(moving)
    waves = mn.time_frequency(
        ds=ds,
        at=change,
        power="induced",
        frequencies=[15, 20],
        cycles=2,
        baseline=BASELINE,
        measure="percent",
        condition="b",
        rank=30,
    )
    yield "time_frequency", waves
    yield "default time_frequency", mn.time_frequency(ds)
    spectrum = mn.power_spectrum(
        ds=ds, band=(5, 40), active=ACTIVE, baseline=None, resolution=5, condition="b", rank=30
    )
    yield "power_spectrum", spectrum
    yield "default power_spectrum", mn.power_spectrum(ds)
    for name, one in {"change": change, "moving": moving, "waves": waves, "psd": spectrum}.items():
        yield f"{name} table", mn.to_table(one)
    assert mn.to_nifti(moving, spacing=0.02).shape[3] == moving.sizes["time"]
    assert mn.plots.time_frequency(result=waves).data
    assert mn.plots.power_spectrum(result=spectrum, at=RIGHT).data


def fitting_and_drawing(ds, folder):
    one = mn.fit_sources(ds, add_place=[RIGHT, (0, 0.04, 0.08)])
    two = mn.fit_sources(
        ds=ds, sources=one, remove=1, add_place=None, add_time=0.1, refit=True, rank=32
    )
    assert list(two.origin.values) == ["place", "time"]
    yield "fit_sources", two
    yield "fitted table", mn.to_table(two)
    yield "source_fields", mn.source_fields(ds=ds, sources=two)

    result, atlas = mn.scan(ds, precision="double"), own_atlas(folder)
    yield "dspm", mn.scan(ds, "dspm")
    yield "regions", mn.regions(result)
    assert len(mn.regions(result=result, variable="power", atlas=atlas)) == 2
    yield "peaks in an atlas", mn.peaks(result, atlas=atlas)
    yield "table in an atlas", mn.to_table(result, atlas=atlas)
    courses = mn.time_courses(ds, result, at=mn.regions(result).region[0])
    yield "coherence_map at", mn.coherence_map(ds, at=LEFT)
    yield "partial_coherence at", mn.partial_coherence(ds, at=[LEFT, RIGHT], n_sensors=[16])

    moving = SECOND.opened("scan_over_time")
    figures = [
        mn.plots.slices(moving, time=0.1, atlas=atlas),
        mn.plots.mosaic(moving, 2, time=0.1, atlas=atlas),
        mn.plots.brain_3d(moving, time=0.1, atlas=atlas),
        mn.plots.cortex(
            result=moving, threshold=0.3, variable="activity", sources=two, time=0.1, atlas=atlas
        ),
        mn.plots.glass_brain(
            result=moving, threshold=0.3, variable="activity", sources=two, time=0.1, atlas=atlas
        ),
        mn.plots.alignment(ds=ds),
        mn.plots.source_fit(ds=ds, sources=two, time=0.1, sensor_type="mag"),
        mn.plots.sources(result=two, atlas=atlas),
        mn.plots.time_courses(courses, atlas=atlas),
    ]
    assert all(figure.data for figure in figures)
    for suffix, mark in {"png": b"PNG", "svg": b"<svg", "pdf": b"%PDF"}.items():
        mn.save_figure(figure=figures[-1], path=folder / f"figure.{suffix}", width=400, dpi=50)
        assert mark in (folder / f"figure.{suffix}").read_bytes()[:400]
    maps = [SECOND.opened(name) for name in ("power_change", "contrast", "time_frequency")]
    mn.report(ds, folder / "report.html", sources=two, maps=maps, atlas=atlas)
    assert (folder / "report.html").stat().st_size


def groups(ds, folder):
    result = SECOND.opened("contrast")
    yield (
        "to_template",
        mn.to_template(result=result, spacing=0.03, smooth=0.02, variable="adjusted"),
    )
    yield "sources on the template", mn.to_template(SECOND.opened("sources"), 0.03)
    maps = SECOND.opened("maps")
    group = mn.group_test(
        maps=maps.isel(subject=slice(12)),
        permutations=19,
        seed=1,
        versus=maps.isel(subject=slice(12, None)),
        paired=False,
        alternative="greater",
        cluster_p=0.05,
        coverage=0.5,
    )
    yield "group_test", group
    yield "default group_test", mn.group_test(maps)
    yield "group table", mn.to_table(group)
    yield "group peaks", mn.peaks(group)

    people = files_of_people(folder, ["ada", "bo"])
    joined = mn.run_batch(
        people=people | {"cy": folder / "missing.nc"},
        settings={"first": "b", "second": "a"},
        folder=folder / "called",
        select=None,
        contrast=True,
        spacing=0.03,
        smooth=0.01,
        workers=1,
        progress=False,
    )
    assert (list(joined.subject.values), list(joined.attrs["failed"])) == (["ada", "bo"], ["cy"])
    yield "run_batch", joined
    yield "a person's result", mn.load(folder / "called/people/ada.nc")
    yield "the batch's report", pd.read_csv(folder / "called/report.csv")
    flags = ["--spacing", "0.03", "--smooth", "0.01", "--workers", "1", "--quiet", "--contrast"]
    flags += ["--settings", SECOND.recorded / "settings.json", "--out", folder / "commanded"]
    assert main(list(map(str, ["run", *people.values(), *flags]))) == 0
    yield "the command's maps", mn.load(folder / "commanded/maps.nc")


def exercises(ds, folder):
    assert mn.course.check_exercise(answer=1.01, expected=1, tolerance=0.1, slips={"Halve it": 2})
    assert not mn.course.check_exercise(2, 1, slips={"Halve it": 2})
    assert mn.course.student_seed(student="ada", assignment="depth", hidden=False) >= 0
    (folder / "own.txt").write_text("mine")
    assert Path(mn.course.student_file(student="ada", name=str(folder / "own.txt"))).is_file()
    yield from ()


def viewing(ds, folder):
    explorer = mn.explore(ds, rhythm="beta")
    yield "the explorer's rhythm", explorer.result
    explorer.settings = EXPLORER_SETTINGS
    assert explorer.settings.items() >= EXPLORER_SETTINGS.items()
    yield "the explorer's rhythm over time", explorer.result
    scope = {"ds": ds}
    exec(explorer.code, scope)
    np.testing.assert_allclose(scope["result"].activity, explorer.result.activity, atol=1e-4)

    viewer = mn.explore(SECOND.opened("group"), view="glass")
    for name, value in VIEWER_SETTINGS.items():
        setattr(viewer, name, value)
        assert getattr(viewer, name) == value
    yield "the viewer's result", viewer.result
    yield "the viewer's group", mn.explore(SECOND.opened("maps")).result
    assert mn.explore().explorer is None
    assert mn.explore(SECOND.recorded / "recording.nc", index="sam").explorer.index == "sam"


def extending(ds, folder):
    """The tests take the names in `REGISTERED` out again."""
    mn.register(kind="estimator", name="own", function=lambda entries, threshold: entries)
    mn.register("index", "own", lambda fields, covariance: np.full(len(fields), 7.0))
    mn.register("counting rule", "own", lambda eigenvalues, n_samples: 3)
    mn.register("noise estimator", "own", lambda data: data.var() * np.eye(len(data)))
    result = mn.scan(ds, "own", "own", c0=0)
    assert result.activity.max() == 7
    yield "own index", result
    assert mn.count_sources(ds, "own", noise="own").n_sources == 3

    info = mne.create_info(8, 100.0, "mag")
    values = np.random.default_rng(0).normal(0, 1e-13, (8, 50))
    mn.register("format", "*.own", lambda path: mne.EvokedArray(values, info))
    (folder / "file.own").write_text("mine")
    assert mn.load(folder / "file.own", progress=False).sizes["time"] == 50


REGISTERED = ("own", "*.own")
PARTS = (
    loading_and_checking,
    time_and_frequency,
    fitting_and_drawing,
    groups,
    exercises,
    viewing,
    extending,
)
