"""Head shape, skull and MRI against one another, on the real sample recording."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import apply_trans, rotation, translation

import meg_nb as mn
from meg_nb.head.agreement import mri_doubts
from meg_nb.head.anatomy import template
from meg_nb.head.geometry import depth_inside


@pytest.fixture(scope="module")
def evoked(files):
    return mne.read_evokeds(files["source"], "Left visual").pick("mag")


def doubts(evoked, **anatomy):
    return mn.load(evoked, spacing=0.05, **anatomy).attrs.get("doubts", "")


def test_anatomy_that_fits_raises_no_doubt(real):
    assert "doubts" not in real.attrs


@pytest.mark.parametrize("fault", ["never fitted", "another person's", "shifted", "tilted"])
def test_a_wrong_trans_is_noticed(evoked, files, fault):
    right = mne.read_trans(files["trans"])["trans"]
    matrix = {
        "never fitted": np.eye(4),
        "another person's": mne.read_trans(template.fsaverage_file("trans"))["trans"],
        "shifted": right @ translation(0.015, 0, 0),
        "tilted": right @ rotation(0.25, 0, 0),
    }[fault]
    trans = mne.Transform("head", "mri", matrix)
    with pytest.warns(mn.MegWarning, match="head shape does not lie around this skull"):
        assert "MRI does not fit" not in doubts(evoked, trans=trans, bem=files["bem"])
    assert "MRI does not fit" in doubts(evoked, trans=trans, mri=files["mri"])


def test_a_trans_that_was_never_fitted_without_a_head_shape(evoked, files):
    bare = evoked.copy().set_montage(None)
    assert "trans" in doubts(bare, trans=mne.Transform("head", "mri"), bem=files["bem"])
    assert not doubts(bare, trans=files["trans"], mri=files["mri"])


@pytest.mark.parametrize("crop", [np.s_[40:], np.s_[:, 40:], np.s_[:, :, :216]])
def test_a_cropped_mri_is_noticed(evoked, files, crop):
    cropped = nibabel.load(files["mri"]).slicer[crop]
    assert "MRI does not fit" in doubts(evoked, trans=files["trans"], mri=cropped)


@pytest.mark.parametrize("found_by", ["mri", "bem"])
def test_the_origin_comes_from_the_freesurfer_subject(evoked, files, real, tmp_path, found_by):
    for folder in ("subject/mri/orig", "subject/bem", "scanner"):
        (tmp_path / folder).mkdir(parents=True)
    shutil.copyfile(files["mri"], tmp_path / "subject/mri/T1.mgz")
    bem = shutil.copyfile(files["bem"], tmp_path / "subject/bem/a-bem.fif")
    whole = nibabel.load(files["mri"])
    scan = nibabel.as_closest_canonical(
        nibabel.Nifti1Image(np.asarray(whole.dataobj), whole.affine)
    )
    path = tmp_path / ("subject/mri/orig" if found_by == "mri" else "scanner") / "t1.nii"
    nibabel.save(scan.slicer[40::2, 20::2, 50::2], path)
    ds = mn.load(
        evoked, trans=files["trans"], mri=path, bem=bem if found_by == "bem" else None, spacing=0.05
    )
    expected = whole.header.get_vox2ras() @ np.linalg.inv(whole.header.get_vox2ras_tkr())
    np.testing.assert_allclose(
        1000 * ds.attrs["mri_to_scanner"][3:12:4], expected[:3, 3], atol=1e-3
    )
    assert "doubts" not in ds.attrs


@pytest.mark.slow
def test_an_image_of_the_whole_head():
    """Bright scalp, dark skull and grey brain, from the template's surfaces."""
    scalp, skull = (
        part(template.default_head_to_mni()) for part in (template.scalp, template.inner_skull)
    )
    affine = nibabel.affines.from_matvec(4 * np.eye(3), [-120, -120, -70])
    cells = apply_trans(affine, np.indices((60, 64, 60)).reshape(3, -1).T) / 1000 + 1e-6
    under = depth_inside(scalp, cells)
    values = 100.0 * ((under > 0) & (under < 0.007)) + 60 * (depth_inside(skull, cells) > 0.002)
    noise = np.abs(np.random.default_rng(0).normal(0, 3, len(values)))
    image = nibabel.Nifti1Image((values + noise).reshape(60, 64, 60), affine)
    for known in ((None, scalp), (skull, scalp[:0])):
        assert not mri_doubts(image, np.eye(4), *known, None)
        for shift in 0.02 * np.eye(3):
            assert mri_doubts(image, translation(*shift), *known, None)


def digitised(evoked):
    points = np.array([point["r"] for point in evoked.info["dig"]], float)
    return points[:3], points[3:]


def with_points(evoked, keep, extra=()):
    changed = evoked.copy()
    points = changed.info["dig"]
    model = next(point for point in points if point["kind"] == FIFF.FIFFV_POINT_EXTRA)
    points[:] = [*filter(keep, points), *(type(model)(model, r=np.array(r)) for r in extra)]
    return mn.load(changed, spacing=0.05)


def test_stray_points_do_not_move_the_sphere(evoked):
    expected = mne.bem.fit_sphere_to_headshape(evoked.info, ("extra", "eeg", "hpi"), units="m")[1]
    ds = with_points(evoked, bool, [[0.3, -0.2, 0.1], [0.02, 0.01, 0.2], [-0.4, 0.7, 0.3]])
    np.testing.assert_allclose(ds.attrs["sphere_origin"], expected, atol=0.002)
    assert "3 stray points" in ds.attrs["left_out"]


def test_a_face_beside_electrodes_and_a_face_alone(evoked):
    scalp = template.scalp(template.fit_template(*digitised(evoked))[0])
    face = scalp[(scalp[:, 1] > 0.085) & (abs(scalp[:, 2]) < 0.03)]
    expected = mne.bem.fit_sphere_to_headshape(evoked.info, ("extra", "eeg"), units="m")[1]
    ds = with_points(evoked, lambda point: point["kind"] != FIFF.FIFFV_POINT_EXTRA, face)
    assert np.linalg.norm(ds.attrs["sphere_origin"] - expected) < 0.006
    alone = with_points(evoked, lambda point: point["kind"] == FIFF.FIFFV_POINT_CARDINAL, face)
    assert alone.attrs["sphere_fit"] == "fitted to the template's scalp"
    assert np.linalg.norm(alone.attrs["sphere_origin"] - expected) < 0.015
