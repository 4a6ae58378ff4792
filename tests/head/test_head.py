import mne
import nibabel
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.head import cache
from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.mri import background
from meg_nb.head.fields import model
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.geometry import depth_inside, grid_inside, lattice, transform, unit
from meg_nb.head.sensors.coils import Coils
from meg_nb.schema import positions
from tests import mne_cases
from tests.mne_cases import assert_same_field


def test_sarvas_equals_mne_for_real_coils():
    epochs = mne_cases.left_epochs(None)
    ds = mn.load(epochs, spacing=0.025)
    assert_same_field(ds, mne_cases.forward_at(epochs.info, positions(ds)))


@pytest.mark.parametrize("array", ["radial91", "opm"])
def test_sarvas_equals_mne_for_point_sensors(array):
    ds = mn.simulate(sources=[], array=array, spacing=0.03)
    info = mne.create_info(ds.sensor.values.tolist(), 500, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    places, normals = ds.coil_position.values[:, 0], ds.coil_normal.values[:, 0]
    for channel, place, normal in zip(info["chs"], places, normals, strict=True):
        across = np.linalg.svd(normal[None])[2][1:]
        channel.update(loc=np.r_[place, across.ravel(), normal], coil_type=2000)
    assert_same_field(ds, mne_cases.forward_at(info, positions(ds), ds.attrs["sphere_origin"]))


@pytest.mark.parametrize("mixed", ["not", "wholly", "by projectors"])
@pytest.mark.parametrize("n_places", [0, 1, 1100])
def test_the_field_in_parts_equals_sarvas_formula(n_places, mixed):
    rng = np.random.default_rng(n_places)
    origin, q = np.array([0, 0.01, 0.04]), rng.uniform(-0.045, 0.045, (n_places, 1, 1, 3))
    r = unit(rng.normal(size=(70, 4, 3))) * rng.uniform(0.09, 0.13, (70, 4, 1))
    normals = unit(rng.normal(size=r.shape))
    weights = rng.normal(size=(70, 4)) * (np.arange(4) < rng.choice([1, 2, 4], (70, 1)))
    removed = np.linalg.qr(rng.normal(size=(70, 3)))[0]
    mixing = {
        "not": np.eye(70),
        "wholly": rng.normal(size=(60, 70)),
        "by projectors": (np.eye(70) - removed @ removed.T)[:0:-1],
    }[mixed]
    a, size = (np.linalg.norm(v, axis=-1, keepdims=True) for v in (r - q, r))
    along = np.vecdot(r - q, r)[..., None] / a
    f = a * (size * a + size**2 - np.vecdot(q, r)[..., None])
    gradient = (a**2 / size + along + 2 * a + 2 * size) * r - (a + 2 * size + along) * q
    by_point = np.cross(q, f * normals - r * np.vecdot(gradient, normals)[..., None]) / f**2
    expected = 1e-7 * np.einsum("vcpo,cp->voc", by_point, weights) @ mixing.T
    found = sphere_fields(Coils(r + origin, normals, weights, mixing), origin, q[:, 0, 0] + origin)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-16)


@pytest.mark.parametrize("n_vertices", [30, 2000, 40_000])
def test_a_fine_grid_holds_just_the_points_that_lie_deep_enough(n_vertices):
    rng = np.random.default_rng(n_vertices)
    directions = unit(rng.normal(size=(n_vertices, 3)))
    rough = 0.002 * rng.normal(size=(n_vertices, 1))
    surface = directions * (0.07 + 0.01 * np.sin(5 * directions[:, :1]) + rough)
    points = lattice(surface.min(axis=0), surface.max(axis=0), 0.002)
    assert len(points) > 200_000  # from where a table of directions serves
    expected = points[depth_inside(surface, points) > 0.005]
    np.testing.assert_array_equal(grid_inside(surface, 0.002, 0.005), expected)


def test_ctf_compensation_reaches_the_lead_field(formats):
    raw = mne.io.read_raw_fif(formats / "test_ctf_comp_raw.fif")
    ds = mn.load(raw, spacing=0.03)
    forward = mne_cases.forward_at(raw.info, positions(ds))
    assert_same_field(ds, forward)
    with pytest.raises(ValueError, match=r"grade 3, but the data have 0.*apply_gradient"):
        mn.load(raw.copy().load_data().apply_gradient_compensation(0), forward=forward)


def test_lead_fields_are_cached_by_their_inputs(monkeypatch, tmp_path):
    monkeypatch.setenv("MEG_NB_CACHE", str(tmp_path))
    epochs = mne_cases.left_epochs()
    first = mn.load(epochs, spacing=0.03)
    with monkeypatch.context() as patch:
        patch.setattr(model, "sphere_fields", None)
        assert mn.load(epochs, spacing=0.03).identical(first)
    (entry,) = (tmp_path / "arrays").iterdir()
    entry.write_bytes(entry.read_bytes()[:500])
    assert mn.load(epochs, spacing=0.03).identical(first)
    monkeypatch.setattr(cache, "_MOST_BYTES", 4.5 * entry.stat().st_size)
    for _ in range(5):
        epochs.info["dev_head_t"]["trans"][0, 3] += 0.001
        assert not mn.load(epochs, spacing=0.03).leadfield.equals(first.leadfield)
    assert len(list(entry.parent.iterdir())) == 4


def test_the_template_fit_recovers_a_smaller_turned_head():
    turn = mne.transforms.rotation(0.08, 0, 0.04) @ np.diag([1.1, 1.05, 1.08, 1])
    truth = turn @ template.default_head_to_mni()
    scalp = template.scalp(truth)
    fitted, method = template.fit_template(None, scalp[scalp[:, 2] > -0.03])
    brain = template.inner_skull(truth)
    assert np.linalg.norm(transform(fitted - truth, brain), axis=1).mean() < 0.003
    assert "head shape" in method


def test_the_grid_lies_inside_the_real_brain(real, files):
    skull = mne.read_bem_surfaces(files["bem"])[0]["rr"]
    skull = transform(np.linalg.inv(mne.read_trans(files["trans"])["trans"]), skull)
    assert depth_inside(skull, positions(real)).min() > 0.004
    volume, caption = background(real)
    assert caption == "Own MRI"
    assert (volume.sample(positions(real)) > 0).mean() > 0.95
    guessed = mn.load(files["source"], spacing=0.015)
    assert "approximate" in background(guessed)[1]
    upper = positions(guessed)[guessed.z > 0.02]  # the template's skull reaches lower than this one
    assert depth_inside(skull, upper).min() > -0.015


def test_interpolation_between_bem_voxels(real):
    ds = real.isel(voxel=np.arange(real.sizes["voxel"]) != 1000)
    guess = OffGridFields(ds).fields(positions(real)[[1000]])[0].T
    truth = real.leadfield.values[:, 1000]
    assert np.linalg.norm(guess - truth) < 0.01 * np.linalg.norm(truth)


@pytest.mark.parametrize("layout", ["LIA", "RAS"])
def test_left_stays_left_through_every_transform(layout, tmp_path):
    """A marker in the MRI at a left source must be where the map, figure and exports put it."""
    to_mri = mne.transforms.translation(0.003, -0.02, -0.04) @ mne.transforms.rotation(
        0.4, 0.05, 0.1
    )
    axes = (
        np.diag([2.0, 2, 2]) if layout == "RAS" else np.array([[-2.0, 0, 0], [0, 0, 2], [0, -2, 0]])
    )
    centre = np.array([10.0, -20, 30])
    affine = nibabel.affines.from_matvec(axes, centre - axes @ [64, 64, 64])
    scanner = 1000 * transform(to_mri, mne_cases.LEFT) + centre
    i, j, k = np.round(transform(np.linalg.inv(affine), scanner)).astype(int)
    marker = np.zeros((128,) * 3, np.float32)
    marker[i - 2 : i + 3, j - 2 : j + 3, k - 2 : k + 3] = 1
    nibabel.save(nibabel.Nifti1Image(marker, affine), tmp_path / "t1.nii")
    trans = mne.transforms.Transform("mri", "head", np.linalg.inv(to_mri))
    ds = mn.load(mne_cases.left_epochs(), trans=trans, mri=tmp_path / "t1.nii", spacing=0.014)
    result = mn.scan(ds)
    assert mne_cases.miss_mm(result) < 1
    assert background(result)[0].sample(mne_cases.LEFT * [[1, 1, 1], [-1, 1, 1]]).tolist() == [
        255,
        0,
    ]
    assert mn.peaks(result).mni_x[0] < -45
    image = mn.to_nifti(result, space="mri")
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    np.testing.assert_allclose(transform(image.affine, np.array(peak)), scanner, atol=0.01)
    figure = mn.plots.slices(result)
    axial = [trace for trace in figure.data if trace.type == "heatmap"][2]
    assert axial.x0 + axial.dx * np.max(axial.z, axis=0).argmax() == pytest.approx(-56)
    sides = {a.text: a.x for a in figure.layout.annotations if a.text in "LR"}
    assert sides["L"] < sides["R"]
    assert figure.layout.xaxis3.range[0] < figure.layout.xaxis3.range[1]
    (tmp_path / "transforms").mkdir()
    (tmp_path / "transforms/talairach.xfm").write_text(
        "Linear_Transform =\n1 0 0 0\n0 1 0 5\n0 0 1 0;"
    )
    ds = mn.load(mne_cases.left_epochs(), trans=trans, mri=tmp_path / "t1.nii", spacing=0.014)
    mni = mn.peaks(mn.scan(ds))[["mni_x", "mni_y", "mni_z"]].values[0]
    np.testing.assert_allclose(mni, scanner + np.array([0, 5, 0]), atol=2.5)
