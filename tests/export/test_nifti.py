import nibabel
import numpy as np
import pytest
from nilearn.datasets import load_mni152_template

import meg_nb as mn


@pytest.fixture(scope="module")
def result(real):
    return mn.scan(real, condition="Right Auditory", active=(0.05, 0.25))


@pytest.mark.parametrize("options", [{}, {"resolution": 0.005}, {"space": "mri"}])
def test_itk_can_read_it(result, tmp_path, options):
    """ITK needs axes at right angles, and a qform that says what the sform says."""
    mn.to_nifti(result, tmp_path / "a.nii", **options)
    image = nibabel.load(tmp_path / "a.nii")
    (qform, q_code), (sform, s_code) = image.get_qform(True), image.get_sform(True)
    assert q_code == s_code == (1 if "space" in options else 4)
    np.testing.assert_allclose(qform, sform, atol=1e-3)
    axes = sform[:3, :3] / np.linalg.norm(sform[:3, :3], axis=0)
    np.testing.assert_allclose(axes.T @ axes, np.eye(3), atol=1e-5)
    assert image.get_fdata().max() == pytest.approx(result.activity.max())


def test_every_voxel_is_at_its_place_on_the_mni_grid(result):
    image, table = mn.to_nifti(result), mn.to_table(result)
    assert image.shape == (91, 109, 91)
    to_template = np.linalg.inv(load_mni152_template(2).affine) @ image.affine
    np.testing.assert_allclose(to_template[:3, :3], np.eye(3))
    np.testing.assert_allclose(to_template, to_template.round(), atol=1e-6)
    cells = nibabel.affines.apply_affine(
        np.linalg.inv(image.affine), table[["mni_x", "mni_y", "mni_z"]].to_numpy()
    )
    values = image.get_fdata()
    np.testing.assert_allclose(
        values[tuple(cells.round().astype(int).T)], table.activity, rtol=1e-6
    )
    stretch = np.linalg.det(result.attrs["head_to_mni"].reshape(4, 4))
    assert 8 * np.count_nonzero(values) == pytest.approx(7**3 * len(table) * stretch, rel=0.02)
