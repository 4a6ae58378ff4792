import nibabel
import numpy as np
import pytest
from scipy import ndimage

import meg_nb as mn
from meg_nb import schema
from meg_nb.head.anatomy.registration import register_mri
from meg_nb.head.anatomy.template import default_head_to_mni
from meg_nb.head.geometry import stored_affine, transform

# From head to MNI for the sample person, by `benchmarks.names.by_dipy` with DIPY 1.12.
BY_DIPY = np.array(
    [
        [1.054, -0.015, 0.027, 0.003],
        [0.041, 1.004, -0.226, -0.023],
        [-0.031, 0.255, 1.094, -0.068],
        [0, 0, 0, 1],
    ]
)


def worst_miss(affine, ds):
    return np.linalg.norm(transform(affine - BY_DIPY, schema.positions(ds)), axis=1).max()


def test_the_real_mri_is_registered_as_dipy_registers_it(real):
    assert real.attrs["mni_method"] == "template fitted to the MRI"
    assert worst_miss(stored_affine(real, "head_to_mni"), real) < 0.004
    assert worst_miss(default_head_to_mni(), real) > 0.02


@pytest.mark.parametrize("contrast", ["T1", "T2"])
def test_scalp_and_shading_do_not_matter_but_the_contrast_does(real, files, contrast):
    image = nibabel.load(files["mri"]).slicer[::3, ::3, ::3]
    values = image.get_fdata()
    heights = 3 * ndimage.distance_transform_edt(~ndimage.binary_fill_holes(values > 0))
    values = values if contrast == "T1" else np.where(heights == 0, 160 - values, 0)
    values += np.select([heights == 0, heights < 8, heights < 15], [0, 25, 200])
    values *= np.linspace(0.5, 1.5, len(values))[:, None]
    to_scanner = stored_affine(real, "mri_to_scanner") @ stored_affine(real, "head_to_mri")
    found = register_mri(
        nibabel.Nifti1Image(values, image.affine), to_scanner, default_head_to_mni()
    )
    assert worst_miss(found, real) < 0.004 if contrast == "T1" else found is None


def test_names_without_an_mri_say_how_far_off_they_can_be(files):
    result = mn.scan(mn.load(files["source"], spacing=0.03), condition="Left visual")
    assert 0.01 < worst_miss(stored_affine(result, "head_to_mni"), result) < 0.035
    assert "1 to 3 cm off" in mn.peaks(result).attrs["regions"]
