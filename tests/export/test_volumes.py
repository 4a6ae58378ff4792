import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import center_of_mass

import meg_nb as mn
from meg_nb.head.anatomy.template import FSAVERAGE_TO_MNI
from tests.conftest import needs

RIGHT = {"condition": "Right Auditory", "active": (0.05, 0.25)}


def peak_of(image):
    values = np.asarray(image.dataobj)[..., 0]
    return apply_affine(image.affine, np.argwhere(values == values.max()).mean(axis=0))


def middle_of(image):
    return apply_affine(image.affine, center_of_mass(np.asarray(image.dataobj)[..., 0]))


@pytest.fixture(scope="module")
def exported(real, files, tmp_path_factory):
    """With the peak's place in the scanner's millimetres, by our own NIfTI export."""
    result, subjects = mn.scan(real, **RIGHT), tmp_path_factory.mktemp("subjects")
    brain = nibabel.load(files["mri"])
    (subjects / "sample" / "mri").mkdir(parents=True)
    (subjects / "sample" / "mri" / "T1.mgz").write_bytes(files["mri"].read_bytes())
    ours = mn.to_nifti(result, space="mri")
    place = peak_of(nibabel.Nifti1Image(ours.get_fdata()[..., None], ours.affine))
    return mn.to_source_estimate(result), mn.to_source_space(result), place, subjects, brain


def test_as_volume_puts_the_peak_where_we_do(exported):
    estimate, space, place, _, _ = exported
    np.testing.assert_allclose(peak_of(estimate.as_volume(space)), place, atol=0.01)
    np.testing.assert_allclose(
        peak_of(estimate.as_volume(space, mri_resolution=True)), place, atol=0.5
    )


def test_plot_opens_at_the_peak(exported):
    import matplotlib.pyplot as plt

    estimate, space, _, subjects, _ = exported
    figure = estimate.plot(space, "sample", subjects, show=False, verbose="error")
    drawn = [image.get_array().max() for axes in figure.axes for image in axes.images]
    plt.close(figure)
    assert any(abs(top / estimate.data.max() - 1) < 0.2 for top in drawn if top)


@pytest.mark.parametrize("fine", [True, False])
def test_a_label_around_the_peak_has_its_value(exported, fine):
    estimate, space, place, subjects, brain = exported
    labels = np.zeros(brain.shape, np.uint8)
    i, j, k = apply_affine(np.linalg.inv(brain.affine), place).round().astype(int)
    labels[i - 1 : i + 2, j - 1 : j + 2, k - 1 : k + 2] = 1
    nibabel.save(nibabel.MGHImage(labels, brain.affine), subjects / "labels.mgz")
    atlas = (subjects / "labels.mgz", {"peak": 1})
    found = mne.extract_label_time_course(
        estimate, atlas, space, mri_resolution=fine, verbose="error"
    )
    assert found.item() == pytest.approx(estimate.data.max(), rel=1e-5)


def test_a_morph_follows_the_brain(exported):
    needs("dipy")
    estimate, space, _, subjects, brain = exported
    points = space[0]["rr"][estimate.vertices[0]]
    distances = np.linalg.norm(points - points.mean(axis=0) - [0.02, -0.03, 0.01], axis=1)
    estimate = estimate.copy()
    estimate.data = np.exp(-((distances[:, None] / 0.015) ** 2))
    place = middle_of(estimate.as_volume(space))
    shift, moved = np.array([10.0, 0, 0]), np.roll(np.asarray(brain.dataobj), -10, axis=0)
    for name, values in (("sample", np.asarray(brain.dataobj)), ("moved", moved)):
        (subjects / name / "mri").mkdir(parents=True, exist_ok=True)
        nibabel.save(nibabel.MGHImage(values, brain.affine), subjects / name / "mri" / "brain.mgz")
    quick = {"zooms": 8, "niter_affine": (5,), "niter_sdr": (1,), "verbose": "error"}
    morph = mne.compute_source_morph(space, "sample", "moved", subjects, **quick)
    image = morph.apply(estimate, output="nifti1", verbose="error")
    assert np.linalg.norm(middle_of(image) - place - shift) < 4


def test_a_head_without_an_mri_lies_on_fsaverage(small):
    result = mn.scan(small).isel(voxel=slice(None, None, -1))
    estimate, top = mn.to_source_estimate(result), mn.peaks(result).iloc[0]
    space = mn.to_source_space(result)
    in_mni = 1000 * apply_affine(FSAVERAGE_TO_MNI, peak_of(estimate.as_volume(space)) / 1000)
    np.testing.assert_allclose(in_mni, top[["mni_x", "mni_y", "mni_z"]].astype(float), atol=0.1)
    in_head = 1000 * space[0]["rr"][estimate.get_peak()[0]]
    np.testing.assert_allclose(in_head, top[["x_mm", "y_mm", "z_mm"]].astype(float), atol=0.1)
    assert estimate.subject == "fsaverage"
