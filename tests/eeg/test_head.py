"""Lead fields against MNE's, and the methods on them."""

import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.layers import template_layers
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import depth_inside, stored_affine
from meg_nb.schema import positions
from tests.eeg.conftest import SOURCE, potentials, with_places

SAME = mne.transforms.Transform("head", "mri", np.eye(4))


@pytest.fixture(scope="module")
def ds(epochs, coarse_template):
    return mn.load(epochs, spacing=0.012, progress=False)


def assert_same_fields(ours, theirs):
    theirs = theirs - theirs.mean(axis=2, keepdims=True)
    # Beyond a triangle's edge, MNE moves an electrode to a point that is not quite the nearest.
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
    assert np.median(np.abs(ours - theirs)) < 1e-3 * np.abs(theirs).max()


def test_the_template_agrees_with_mne_on_and_off_the_grid(ds, epochs):
    to_mni, grid = stored_affine(ds, "head_to_mni"), positions(ds)
    assert depth_inside(template.inner_skull(to_mni), grid).min() > 0.005
    bem, places = mne.make_bem_solution(template_layers(to_mni)), SOURCE - [[0, 0, 0], [0, 0, 0.03]]
    assert_same_fields(OffGridFields(ds).fields(places), potentials(epochs.info, bem, places))
    stored = ds.leadfield.values.transpose(1, 2, 0)
    near = np.linalg.norm(grid - [0, 0.02, 0.06], axis=1) < 0.03
    assert_same_fields(stored[near], potentials(epochs.info, bem, grid[near]))
    coarse = mn.regrid(ds, 0.024)
    shared = [np.abs(grid - place).sum(axis=1).argmin() for place in positions(coarse)]
    np.testing.assert_allclose(coarse.leadfield, ds.leadfield[:, shared], atol=1e-6)


@pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
def test_a_persons_bem_in_its_own_frame(ds, epochs):
    shift = np.eye(4)
    shift[:3] = [[0.8, 0.6, 0, 0.01], [-0.6, 0.8, 0, -0.02], [0, 0, 1, -0.03]]
    surfaces = template_layers(stored_affine(ds, "head_to_mni") @ np.linalg.inv(shift))
    trans = mne.transforms.Transform("head", "mri", shift)
    own = mn.load(epochs, bem=surfaces, trans=trans, spacing=0.012)
    assert own.attrs["head_model"] == "bem"
    assert_same_fields(*(OffGridFields(one).fields(SOURCE[None]) for one in (own, ds)))
    with pytest.raises(ValueError, match="EEG needs three layers"):
        mn.load(epochs, bem=surfaces[-1:], trans=trans)


def test_a_layered_sphere_or_its_forward_solution(epochs):
    sphere = mne.make_sphere_model("auto", "auto", epochs.info)
    ds = mn.load(epochs, bem=sphere, spacing=0.012)
    stored = ds.leadfield.values.transpose(1, 2, 0)
    assert_same_fields(stored, potentials(epochs.info, sphere, positions(ds)))
    space = mne.setup_volume_source_space(pos=12.0, sphere=sphere)
    forward = mne.make_forward_solution(epochs.info, None, space, sphere)
    for one in (ds, mn.load(epochs.copy().set_eeg_reference(["Cz"]), forward=forward)):
        found = mn.find_sources(one)
        assert np.linalg.norm(positions(found) - SOURCE, axis=1) < 0.003


def test_the_template_finds_a_source_from_another_head(ds):
    found = mn.find_sources(ds)
    assert found.n_sources == mn.count_sources(ds).n_sources == 1
    assert np.linalg.norm(positions(found) - SOURCE) < 0.015
    assert 0.008 < found.uncertainty.item() < 0.02
    for index in ("lcmv", "sam", "tab", "dspm"):
        peak = positions(ds)[np.nanargmax(mn.scan(ds, index=index).activity.values)]
        assert np.linalg.norm(peak - SOURCE) < 0.03, index


def test_a_noisy_electrode_is_not_left_in_the_average(ds, epochs):
    noise = np.random.default_rng(1).normal(0, 1e-4, (40, 60))
    data = epochs.get_data()
    data[:, 20] += noise
    noisy = mn.load(mne.EpochsArray(data, epochs.info, tmin=-0.2), spacing=0.012)
    with pytest.warns(mn.MegWarning, match="1 sensor left out: CP2"):
        found = mn.find_sources(noisy)
    assert np.linalg.norm(positions(found) - positions(mn.find_sources(ds))) < 0.003


@pytest.mark.parametrize(
    ("course", "name"),
    [
        (lambda times: 5.0 * (np.abs(times) < 1e-6), "a stimulus artefact"),
        (lambda times: np.cos(2 * np.pi * 50 * times), "mains"),
        (lambda times: 2 * np.cos(2 * np.pi * 50 * times) * (times > 0.05), None),
        (lambda times: 2 * np.exp(-((times / 0.05) ** 2)), None),
    ],
    ids=["pulse", "mains", "a response at 50 Hz", "a response before a button press"],
)
def test_wires_are_known_by_their_timing(ds, epochs, course, name):
    rng, times = np.random.default_rng(2), np.arange(-50, 75) / 250
    fields = ds.leadfield.values[:, ::20].reshape(ds.sizes["sensor"], -1)
    data = fields @ rng.normal(0, 4e-9, (30, fields.shape[1], len(times)))
    data += rng.normal(0, 3e-7, data.shape)
    data += np.outer(OffGridFields(ds).fields(SOURCE[None])[0, 0], 4e-8 * course(times))
    info = with_places(mne.create_info(epochs.ch_names, 250.0, "eeg"))
    clean = mn.clean(mn.load(mne.EpochsArray(data, info, tmin=-0.2), spacing=0.03))
    assert name in clean.attrs["artefacts"] if name else "artefacts" not in clean.attrs
