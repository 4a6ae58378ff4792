"""A user's program, written against release 4368e09. Never edit it to suit later code.

Each part yields named results, whose layout `record.py` keeps. Numbers are in `pinned.py`.
"""

from pathlib import Path

import mne
import nibabel
import numpy as np
import pandas as pd

import meg_nb as mn

LEFT, RIGHT = (-0.045, 0.0, 0.06), (0.045, -0.02, 0.07)
ACTIVE, BASELINE = (0.0, 0.39), (-0.4, -0.01)
SKULL = "data/fsaverage/fsaverage-inner_skull-bem.fif"
RECORDING = {"array": "radial32", "spacing": 0.03, "rate": 100, "baseline": 0.4, "duration": 0.4}


def places(found):
    return np.column_stack([found.x, found.y, found.z])


def assert_found(found, truth, within=0.01):
    distances = np.linalg.norm(places(found)[:, None] - np.array(truth), axis=2)
    assert len(distances) == len(truth)
    assert distances.min(axis=0).max() < within


def easy_recording():
    """Two strong sources in white noise. The right one is silent in condition a."""
    sources = [
        mn.Source(LEFT, frequency=10),
        mn.Source(RIGHT, frequency=17.5, amplitude=3e-8, gains={"a": 0}),
    ]
    design = {"trials": {"a": 2, "b": 2}, "sessions": 2, "snr": 2, "noise_cov": True}
    return mn.simulate(sources=sources, seed=1, **RECORDING, **design)


def recording():
    ds = easy_recording()
    return ds.assign({name: ds[name].astype("float32") for name in ("data", "leadfield")})


def saved_results(ds):
    return {
        "scan": mn.scan(ds, "sam", "hard"),
        "contrast": mn.contrast(ds, "b", "a", 19, 1, progress=False),
        "count": mn.count_sources(ds),
        "sources": mn.find_sources(ds),
    }


def simulating(ds, folder):
    source = mn.Source(
        position=LEFT,
        direction=(0, 1, 0),
        amplitude=3e-8,
        waveform="gabor",
        frequency=12,
        phase=0.5,
        latency=0.2,
        width=0.05,
        autocorrelation=0.8,
        phase_locked=False,
        on_grid=True,
        gains={"a": 0.5},
    )
    noise = mn.Noise(
        unequal=0.2,
        correlation_length=0.02,
        autocorrelation=0.3,
        lowpass=40,
        mains=0.1,
        mains_frequency=30,
        brain=0.2,
        covariance=None,
        follows_signal=False,
    )
    yield (
        "simulate",
        mn.simulate(
            scenario=None,
            seed=2,
            sources=[source, mn.Source(RIGHT, waveform=lambda times, rng: np.sin(40 * times))],
            array="radial32",
            head="template",
            spacing=0.03,
            snr=1,
            correlation=0.3,
            noise=noise,
            trials={"a": 2, "b": 2},
            sessions=2,
            rate=100,
            baseline=0.2,
            duration=0.4,
            average=True,
            noise_cov=True,
        ),
    )
    kinds = [mn.Source(LEFT, waveform=name) for name in ("oscillation", "damped", "ar1")]
    for name in ("white", "unequal", "correlated", "coloured", "lowpass", "mains", "brain"):
        mn.simulate(sources=kinds, noise=name, **RECORDING | {"rate": 200})
    for given in ("recorded", mn.Noise(covariance=ds.noise_cov), mn.Noise(follows_signal=True)):
        mn.simulate(sources=kinds, array=ds, noise=given, duration=0.3, baseline=0.1)
    for array in ("neuromag306", "neuromag102", "ctf275", "ctf151", "opm", "radial91"):
        mn.simulate(sources=kinds, **RECORDING | {"array": array, "spacing": 0.05})
    yield "scenario", mn.simulate("zhang_liu_1", spacing=0.04)
    yield "scenarios", mn.scenarios()
    case = RECORDING | {"sources": [mn.Source(LEFT)], "head": "sphere"}
    study = mn.study(
        scenarios={"one": case},
        settings={"hard": {"covariance": "hard"}},
        repetitions=2,
        seed=1,
        progress=False,
    )
    yield "study", study
    yield "study table", mn.to_table(study)
    for measure in ("bias", "index", "set_bias", "set_size", "c0"):
        assert mn.plots.study(result=study, measure=measure).data


def loading_arrays(ds, folder):
    data, times, names = ds.data.values, ds.time.values, ds.sensor.values
    sensor_places = np.random.default_rng(0).uniform(-100, 100, (len(names), 3))
    built = mn.from_arrays(
        data=data,
        times=1000 * times,
        leadfield=ds.leadfield.values,
        positions=1000 * places(ds),
        conditions=ds.condition.values,
        sensors=names,
        sensor_types="mag",
        sensor_positions=sensor_places,
        noise_cov=ds.noise_cov.values,
        n_averaged=2,
        length_unit="mm",
        time_unit="ms",
        frame="head",
    )
    np.testing.assert_allclose(places(built), places(ds), atol=1e-12)
    np.testing.assert_allclose(built.time, times, atol=1e-12)
    yield "from_arrays", mn.validate(ds=built, head=True)

    def write(name, table, **options):
        pd.DataFrame(table).to_csv(folder / name, index=False, **options)
        return folder / name

    record = np.hstack(list(np.moveaxis(data, 2, 0)))
    cut = mn.from_files(
        data=write("data.csv", record.T, header=False),
        leadfield=write("field.csv", ds.leadfield.values.reshape(len(names), -1), header=False),
        positions=write("grid.csv", dict(zip("xyz", 1000 * places(ds).T, strict=True))),
        sensor_positions=write("sensors.csv", dict(zip("xyz", sensor_places.T, strict=True))),
        events=write("events.csv", {"onset": [0.4, 1.2, 2.0], "condition": ["a", "b", "c"]}),
        event_id=["a", "b"],
        epoch=(-0.2, 0.3),
        band=(None, 40),
        rate=100,
        sensors_in="columns",
        length_unit="mm",
        time_unit="s",
        frame="ctf",
        decimal=".",
        encoding="utf-8",
    )
    assert list(cut.condition.values) == ["a", "b"]
    yield "from_files", cut
    yield "band_filter", mn.band_filter(ds=ds, low=2, high=30)
    yield "regrid", mn.regrid(ds=ds, spacing=0.04, lazy=True)


def loading_mne(ds, folder):
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(0, 0, 0.05)
    )
    noise = np.random.default_rng(0).normal(0, 1e-13, (102, int(3 * info["sfreq"])))
    raw = mne.io.RawArray(noise, info)
    raw.set_annotations(mne.Annotations([0.5, 1.5, 2.5], 0, ["a", "b", "c"]))
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    space = mne.setup_volume_source_space(pos=30, sphere=(0, 0, 0.04, 0.07))
    forward = mne.make_forward_solution(info, None, space, sphere, eeg=False)
    cut = mn.load(
        source=raw,
        forward=forward,
        noise_cov=mne.make_ad_hoc_cov(info),
        exclude=info.ch_names[:1],
        events="annotations",
        event_id=["a", "b"],
        epoch=(-0.1, 0.2),
        band=(None, 40),
        lazy=False,
        progress=False,
    )
    assert (cut.sizes["sensor"], cut.sizes["trial"]) == (101, 2)
    yield "load with a forward", cut

    skull = mne.read_bem_surfaces(Path(mne.__file__).parent / SKULL)[0]
    (folder / "person" / "bem").mkdir(parents=True)
    mne.write_surface(folder / "person/bem/inner_skull.surf", 1000 * skull["rr"], skull["tris"])
    surfaces = mne.make_bem_model("person", 2, (0.3,), folder)
    mne.write_bem_surfaces(folder / "person-bem.fif", surfaces)
    affine = nibabel.affines.from_matvec(8 * np.eye(3), [-128] * 3)
    nibabel.save(nibabel.Nifti1Image(np.ones((32, 32, 32), "f4"), affine), folder / "t1.nii")
    own = mn.load(
        mne.EvokedArray(noise[:, :300], info, -0.1),
        trans=mne.transforms.Transform("head", "mri", mne.transforms.translation(0, -0.03, -0.04)),
        bem=folder / "person-bem.fif",
        mri=folder / "t1.nii",
        spacing=0.03,
        progress=False,
    )
    yield "load with a BEM", own
    assert mn.to_nifti(mn.scan(own), space="mri").ndim == 3


def mapping(ds, folder):
    result = mn.scan(
        ds=ds,
        index="sam",
        covariance="generalized",
        c0="min",
        noise="diagonal",
        loading="noise_min",
        active=ACTIVE,
        baseline=BASELINE,
        condition="b",
        trials="covariance_first",
        lags=5,
        exponent=3,
        rank=30,
    )
    yield "scan", result
    plain = mn.scan(ds)
    yield "default scan", plain
    estimate = mn.estimate_covariance(ds=ds, covariance="hard", max_lag=2, c0=1)
    yield "estimate_covariance", estimate
    yield "peaks", mn.peaks(result=plain, kind="local", n=1, refine=ds)
    for kind in ("slice", "global"):
        assert len(mn.peaks(plain, kind, variable="power", negative=True))
    screened = mn.screen(result=plain, threshold=None, variable="activity")
    yield "screen", screened
    yield "filters", mn.filters(ds=ds, result=result, voxels=[3, 4])
    yield "vector filters", mn.filters(ds, plain, at=LEFT, vector=True)
    courses = mn.time_courses(ds=ds, result=result, voxels=[3, 4])
    yield "time_courses", courses
    yield "trial courses", mn.time_courses(ds, plain, at=LEFT, vector=True, average=False)
    contrast = mn.contrast(
        ds=ds,
        first="b",
        second="a",
        permutations=3,
        seed=1,
        common_filter=True,
        alternative="two-sided",
        by_session=True,
        progress=False,
        covariance="hard",
    )
    yield "contrast", contrast
    yield "default contrast", mn.contrast(ds, "b", "a")

    assert 0 < mn.coherence(ds=ds, first=LEFT, second=RIGHT) < 1
    assert 0 < mn.separation(ds=ds, first=LEFT, second=RIGHT, directions=[(0, 1, 0)] * 2) <= 32
    assert 0 < mn.peak_width(result=plain, at=LEFT) < 0.2
    yield "coherence_map", mn.coherence_map(ds=ds, place=LEFT)
    factors = mn.partial_coherence(ds=ds, places=[LEFT, RIGHT], n_sensors=[16, 32], seed=1)
    yield "partial_coherence", factors
    yield "segregation", mn.segregation(result=plain, at=LEFT)
    yield "localisation_bias", mn.localisation_bias(result=plain, truth=[LEFT, RIGHT])
    for name, one in {"scan": result, "contrast": contrast, "courses": courses}.items():
        yield f"{name} table", mn.to_table(result=one)

    figures = [
        mn.plots.autocorrelation(courses=courses),
        mn.plots.butterfly(ds=ds, condition="a", active=ACTIVE, baseline=BASELINE),
        mn.plots.c0_curve(result=result),
        mn.plots.covariance(estimate=estimate),
        mn.plots.field_map(ds=ds, time=0.1, condition="b", sensor_type="mag"),
        mn.plots.partial_coherence(result=factors),
        mn.plots.scree(result=screened),
        mn.plots.spectrum(result=estimate),
        mn.plots.time_courses(courses=courses),
    ]
    assert all(figure.data for figure in figures)

    mn.save(ds=result, path=folder / "map.nc")
    assert mn.load(folder / "map.nc").identical(result)
    mn.to_csv(result=result, path=folder / "map.csv")
    yield "to_csv", pd.read_csv(folder / "map.csv")
    mn.to_nifti(
        result=result, path=folder / "map.nii", space="mni", variable="power", resolution=0.02
    )
    assert nibabel.load(folder / "map.nii").header.get_zooms() == (20, 20, 20)
    np.testing.assert_allclose(
        mn.to_source_estimate(result=result, variable="power").data[:, 0], result.power.fillna(0)
    )
    assert mn.to_source_space(result=result)[0]["nuse"] == ds.sizes["voxel"]


def counting_and_finding(ds, folder):
    count = mn.count_sources(ds)
    assert count.n_sources == 2
    yield "default count", count
    for calibration in ("auto", "baseline", "noise_cov", "surrogates"):
        count = mn.count_sources(
            ds=ds,
            method="auto",
            false_alarm=0.02,
            calibration=calibration,
            active=ACTIVE,
            baseline=BASELINE,
            condition="a",
            trials="covariance_first",
            rank=32,
            seed=1,
        )
        assert count.n_sources == 1, calibration
        yield f"count on {calibration}", count
    yield "pca", mn.count_sources(ds, "pca", noise="none", share=0.8, band=(2, 40))
    yield "spe", mn.count_sources(ds, "spe", delta=3, epsilon=0.5, distribution="t")
    yield "compare_counts", mn.compare_counts(ds=ds, condition="b")
    series = mn.count_over_time(ds=ds, window=0.2, step=0.1, progress=False, condition="a")
    yield "count_over_time", series
    yield "count table", mn.to_table(count)
    yield "series table", mn.to_table(series)

    sources = mn.find_sources(ds)
    assert_found(sources, [LEFT, RIGHT])
    yield "find_sources", sources
    yield "sources table", mn.to_table(sources)
    assert len(mn.to_dipoles(sources=sources)) == 2
    given = mn.find_sources(
        ds=ds,
        n_sources=1,
        max_sources=3,
        false_alarm=0.02,
        refine=False,
        noise="full",
        active=ACTIVE,
        baseline=BASELINE,
        condition="a",
        trials="average_first",
        rank=32,
        seed=1,
    )
    assert_found(given, [LEFT], within=RECORDING["spacing"])
    yield "find_sources on the grid", given

    result = mn.scan(ds)
    figures = [
        mn.plots.count_over_time(series=series),
        mn.plots.count_spectrum(count=count),
        mn.plots.criterion(count=count),
        mn.plots.slices(result=result, at=LEFT, threshold=0.3, variable="power", sources=sources),
        mn.plots.mosaic(
            result=result, n_slices=2, threshold="scree", variable="power", sources=sources
        ),
        mn.plots.brain_3d(result=result, ds=ds, threshold=0.3, variable="power", sources=sources),
    ]
    assert all(figure.data for figure in figures)
    mn.report(ds=ds, path=folder / "report.html", title="My title", sources=sources, index="sam")
    assert "My title" in (folder / "report.html").read_text(encoding="utf-8")


def teaching(ds, folder):
    yield "mystery", mn.course.mystery(student="ada", secret="word")
    answer = mn.course.mystery_answer(student="ada", secret="word")
    yield "mystery_answer", answer
    right = {
        "faulty_sensor": answer.faulty_sensor.item(),
        "n_components": answer.n_components.item(),
        "places": places(answer),
        "shared_frequency": answer.frequency.values[0],
    }
    for question, value in right.items():
        mn.course.check_mystery(student="ada", question=question, answer=value, secret="word")
    mn.course.check_close(name="power", answer=1.01, expected=1, tolerance=0.1)


def sample_recording():
    ds = mn.datasets.auditory_visual(head="sphere", spacing=0.03, progress=False)
    return ds, mn.datasets.auditory_visual_files()


SCAN_SETTINGS = {
    "index": "tab",
    "covariance": "generalized",
    "c0": 1.0,
    "noise": "diagonal",
    "loading": 0.05,
    "active": ACTIVE,
    "baseline": BASELINE,
    "condition": "b",
    "trials": "average_first",
    "lags": 5,
    "exponent": 3.0,
    "rank": 30,
}
EXPLORER_SETTINGS = SCAN_SETTINGS | {
    "band": (None, 40.0),
    "sensor_type": "mag",
    "excluded": ["RAD 001"],
    "view": "mosaic",
    "threshold": "scree",
    "crosshair": LEFT,
    "time": 0.1,
    "count_method": "spe",
    "count_noise": "baseline",
    "false_alarm": 0.02,
    "delta": 3.0,
    "epsilon": 0.5,
    "count_window": 0.2,
    "compare": "conditions",
    "compared_indices": ["sam", "mne"],
    "compared_covariances": ["hard", "soft"],
    "first": "b",
    "second": "a",
    "common_filter": True,
    "permutations": 5,
    "contrast_map": "adjusted",
}
PLAYGROUND_SETTINGS = {
    "array": "radial32",
    "dipoles": [LEFT, RIGHT, (0.0, 0.05, 0.08)],
    "snr": 1.0,
    "correlation": 0.2,
    "n_trials": 2,
    "index": "sam",
    "seed": 3,
}
TRAITS = {"explorer": list(EXPLORER_SETTINGS), "playground": [*PLAYGROUND_SETTINGS, "selected"]}
COMMANDS = ("", "notebooks", "render", "course")


def exploring(ds, folder):
    explorer = mn.explore(ds=ds, index="sam")
    for name, value in EXPLORER_SETTINGS.items():
        setattr(explorer, name, value)
    assert explorer.settings.items() >= EXPLORER_SETTINGS.items()
    for tab in ("data", "covariance", "sources", "compare", "code", "brain"):
        explorer.tab = tab
        assert explorer.tab == tab
    assert explorer.panel(name="controls").children
    assert explorer.sources is None
    yield "explorer's result", explorer.result
    yield "explorer's contrast", explorer.contrast
    scope = {"ds": ds}
    exec(explorer.code, scope)
    np.testing.assert_allclose(scope["result"].activity, explorer.result.activity)
    explorer.save_settings(path=folder / "settings.json")
    explorer.settings = {"index": "lcmv", "view": "slices"}
    explorer.load_settings(path=folder / "settings.json")
    assert explorer.index == "tab"
    explorer.report(path=folder / "explored.html", title="My title")
    assert "My title" in (folder / "explored.html").read_text(encoding="utf-8")

    playground = mn.playground(**PLAYGROUND_SETTINGS)
    playground.selected, playground.n_trials = 1, 3
    assert playground.dataset.sizes["trial"] == 3
    yield "playground's dataset", playground.dataset


PARTS = (
    simulating,
    loading_arrays,
    loading_mne,
    mapping,
    counting_and_finding,
    teaching,
    exploring,
)
