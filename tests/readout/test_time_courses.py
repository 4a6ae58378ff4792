import mne
import numpy as np
import pytest
from nibabel.freesurfer import write_annot

import meg_nb as mn
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.head.anatomy.cortex import hemispheres
from meg_nb.head.anatomy.template import FSAVERAGE_TO_MNI
from meg_nb.head.geometry import stored_affine, transform
from meg_nb.schema import positions
from meg_nb.signal.polarity import polarity

PLACES = np.array([(-0.05, 0.01, 0.06), (0.05, 0.01, 0.06)])


def response(times):
    return np.sin(2 * np.pi * 5 * times) * ((times > 0) & (times < 0.2))  # two equal lobes


@pytest.fixture(scope="module")
def twins():
    """Identical sources of 40 and 20 nAm, which point opposite ways. Both are half in "b"."""
    ds = mn.simulate(
        "lifelike", sources=0, array="neuromag102", spacing=0.01, trials={"a": 20, "b": 20},
        ongoing=0.3, sensor_noise=0.3, rate=125,
    )  # fmt: skip
    voxels = [np.linalg.norm(positions(ds) - place, axis=1).argmin() for place in PLACES]
    radial = PLACES - ds.attrs["sphere_origin"]
    ways = np.cross(radial, [0, 0, 1])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    fields = np.einsum("svo,vo->sv", ds.leadfield.values[:, voxels], ways)
    gains = np.where(ds.condition == "a", 1, 0.5)
    truth = np.multiply.outer([4e-8, 2e-8], np.outer(response(ds.time.values), gains))
    ds = ds.assign(data=ds.data + np.tensordot(fields, truth, 1))
    return ds, truth, mn.find_sources(ds), mn.scan(ds)


def gains(courses, truth):
    moment = courses.moment.transpose(..., "time", "trial").values
    return (moment * truth).sum(axis=(1, 2)) / (truth**2).sum(axis=(1, 2))


def assert_true_size_in_phase(courses, truth):
    found = gains(courses, truth)
    np.testing.assert_allclose(found * np.sign(found[0]), 1, atol=0.15)


@pytest.mark.parametrize("way", ["sources", "places", "map", "component", "mean"])
def test_identical_sources_keep_their_size_and_are_in_phase(twins, way):
    ds, truth, sources, result = twins
    names = list(name_places(ds, PLACES).names)
    given = {"sources": {"result": sources}, "places": {"result": PLACES}}
    given["map"] = {"result": result, "at": PLACES}
    options = given.get(way, {"at": names, "summary": way})
    courses = mn.time_courses(ds, average=False, **options)
    assert_true_size_in_phase(courses, truth)
    weights = mn.filters(ds, **options).weights.values
    np.testing.assert_allclose(courses.moment, np.tensordot(weights, ds.data, 1), atol=1e-16)
    assert np.sign(gains(courses, truth)[0]) == np.sign(
        sources.moment[0] @ ds.time.copy(data=truth[0, :, 0])
    )


def test_the_mean_of_the_trials_is_the_fits_moment(twins):
    ds, _, sources, _ = twins
    courses = mn.time_courses(ds, sources, average=False)
    assert courses.moment.dims == ("source", "time", "trial")
    np.testing.assert_allclose(courses.moment.mean("trial"), sources.moment, atol=2e-9)
    assert len(mn.plots.time_courses(courses).data) == 2
    assert len(mn.to_table(courses)) == courses.moment.size
    assert mn.time_courses(ds, sources.isel(source=1)).source.values.tolist() == [1]


def test_one_filter_serves_all_conditions_and_knows_no_label(twins):
    ds, _, sources, _ = twins
    shuffled = ds.assign_coords(condition=("trial", np.roll(ds.condition.values, 7)))
    for given in (sources, PLACES):
        np.testing.assert_allclose(
            mn.filters(shuffled, given).weights, mn.filters(ds, given).weights
        )
    a, b = (mn.filters(ds, mn.scan(ds, condition=name), 77).weights for name in "ab")
    np.testing.assert_allclose(a, b)


def test_a_place_does_not_depend_on_the_others_and_nulls_the_sources(twins):
    ds, truth, _, result = twins
    far = (0.0, -0.04, 0.08)
    alone, both = mn.filters(ds, far), mn.filters(ds, [PLACES[0], far])
    np.testing.assert_allclose(alone.weights[0], both.weights[1])
    assert abs(gains(mn.time_courses(ds, far, average=False), truth[:1])) < 0.05
    vector = mn.filters(ds, result, at=far, vector=True).weights.values[0]
    assert (
        np.abs(vector @ mn.source_fields(ds, twins[2]).modelled.values).max() < 0.01 * truth.max()
    )


def test_the_peak_of_a_map_without_filters(twins):
    ds, truth, _, _ = twins
    movie = mn.scan_over_time(ds, "sloreta", window=0.2, step=0.2)
    for courses in (
        mn.time_courses(ds, given, average=False) for given in (movie, mn.peaks(movie, n=1))
    ):
        side = int(courses.x[0] > 0)
        assert abs(gains(courses, truth[[side]])) == pytest.approx(1, abs=0.15)


def test_labels_and_annotations(twins, tmp_path):
    ds, truth, _, _ = twins
    to_template = np.linalg.inv(FSAVERAGE_TO_MNI) @ stored_affine(ds, "head_to_mni")
    labels, files = [], []
    for side, mesh, place in zip(("lh", "rh"), hemispheres(ds)[0], PLACES, strict=True):
        inside = np.linalg.norm(mesh.points - place, axis=1) < 0.02
        points = transform(to_template, mesh.points[inside])
        labels.append(
            mne.Label(
                np.flatnonzero(inside), points, hemi=side, name=f"ear-{side}", subject="fsaverage"
            )
        )
        files.append(tmp_path / f"{side}.mine.annot")
        write_annot(
            files[-1],
            inside.astype(int),
            np.array([[9, 0, 0, 0], [0, 9, 0, 0]]),
            ["unknown", "ear"],
        )
    courses = mn.time_courses(ds, labels, average=False)
    assert_true_size_in_phase(courses, truth)
    assert mn.time_courses(ds, files, average=False).identical(courses)
    assert mn.to_epochs(courses).ch_names == ["ear-lh", "ear-rh"]
    with pytest.raises(ValueError, match="nearest names are 'ear-rh'"):
        mn.time_courses(ds, "ear-r", atlas=files)
    labels[0].subject = "somebody"
    with pytest.raises(ValueError, match="trans="):
        mn.time_courses(ds, labels)


def test_a_region_is_the_first_component_of_its_voxels(twins):
    ds = twins[0]
    result, name = mn.scan(ds, "dspm"), name_places(ds, PLACES).names[0]
    named = name_places(ds)
    voxels = mn.time_courses(ds, result, ds.voxel[named.within & (named.names == name)])
    first = np.linalg.svd(voxels.moment.values, full_matrices=False)[2][0]
    assert abs(np.corrcoef(first, mn.time_courses(ds, result, at=name).moment[0])[0, 1]) > 0.99


def test_like_courses_are_in_phase_whichever_lobe_is_higher():
    courses = np.array([[0, 1.01, -1, 0], [0, -0.5, 0.51, 0], [-2, 0, 0, 1]])
    assert polarity(courses).tolist() == [1, -1, -1]


def test_epochs_keep_order_conditions_and_metadata(twins, tmp_path):
    ds, _, sources, _ = twins
    courses = mn.time_courses(
        ds.assign_coords(rt=("trial", np.arange(40.0))), sources, average=False
    )
    mn.to_epochs(courses).save(tmp_path / "a-epo.fif", fmt="double", verbose="error")
    epochs = mne.read_epochs(tmp_path / "a-epo.fif", verbose="error")
    expected = courses.moment.isel(trial=courses.condition == "b").transpose("trial", ...)
    np.testing.assert_allclose(epochs["b"].get_data(), expected)
    np.testing.assert_allclose(epochs.times, ds.time, atol=1e-9)
    assert epochs.ch_names == ["source 1", "source 2"]
    assert len(epochs["rt < 5"]) == 5
    assert epochs.average(picks="all").nave == 40
    with pytest.raises(ValueError, match="average=False"):
        mn.to_epochs(mn.time_courses(ds, sources))


@pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
def test_a_real_tone_to_the_right_ear_is_larger_in_the_left_hemisphere(files):
    ds = mn.load(
        files["trans"].parent / "test_raw.fif",
        events="trigger",
        event_id={"left": 1, "right": 2},
        spacing=0.01,
    )
    courses = mn.time_courses(ds, [(-0.06, 0.005, 0.058), (0.05, 0.014, 0.065)], average=False)
    means = courses.moment.groupby("condition").mean()
    means = means - means.sel(time=slice(None, 0)).mean("time")
    left, right = abs(means.sel(time=slice(0.07, 0.12)).mean("time"))
    assert left.sel(condition="right") > left.sel(condition="left")
    assert left.sel(condition="right") > right.sel(condition="right") > 2e-8
