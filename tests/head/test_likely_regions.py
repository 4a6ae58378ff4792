import nibabel
import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import meg_nb as mn
from meg_nb.head.anatomy.likely_regions import likely_regions
from meg_nb.plots.tables import source_table


@pytest.mark.parametrize(("method", "registration"), [("template", 0), ("the head shape", 0.026)])
def test_chances_beside_a_flat_border_are_the_normal_distributions(method, registration):
    labels = np.ones((100, 100, 100), np.uint8)
    labels[50:] = 2
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -99
    atlas = nibabel.Nifti1Image(labels, affine), {1: "left near", 2: "left far"}
    ds = xr.Dataset(attrs={"head_to_mni": np.eye(4).ravel(), "mni_method": method})
    close, deep = likely_regions(ds, [[-0.001, 0, 0], [-0.03, 0, 0]], 0.014, atlas)
    chance = norm.cdf(0.001 / (np.hypot(0.014, registration) / 2.7955))
    assert close.shares["left near"] == pytest.approx(chance, abs=0.01)
    assert (close.phrase, deep.with_shares) == ("left near or far", "left near")


@pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
def test_without_an_mri_a_real_tone_may_be_temporal(files):
    ds = mn.load(files["source"], exclude="MEG 2443", spacing=0.03)
    sources = mn.fit_sources(ds, add_time=0.095, condition="Right Auditory")
    assert "superior temporal (" in source_table(sources)["Region"][0]
