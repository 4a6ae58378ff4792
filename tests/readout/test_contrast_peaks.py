import numpy as np
import pytest

import meg_nb as mn
from meg_nb.plots.brain.overlay import Overlay


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_a_contrast_lists_its_significant_trough_first(small, alternative):
    options = {"common_filter": True, "alternative": alternative, "progress": False}
    result = mn.contrast(small, "a", "b", 99, 0, **options)
    assert mn.peaks(mn.contrast(small, "a", "b", **options)).activity[0] < 0
    for bias in (0, 10):  # as from unequal numbers of trials, which hides no place either
        biased = result.assign(activity=result.activity + bias)
        top = mn.peaks(biased, n=1).iloc[0]
        assert top.p_fwe <= 0.05
        assert np.linalg.norm(top[["x_mm", "y_mm", "z_mm"]].to_numpy(float) - [40, -40, 60]) < 25
        assert top.activity == biased.activity[top.voxel]
        assert mn.regions(biased).p_fwe[0] <= 0.05
        assert Overlay(biased).peak_voxel == top.voxel
