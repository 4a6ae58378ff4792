"""What is read from the files around a person's anatomy and an atlas."""

import mne
import nibabel
import numpy as np
import pytest

from meg_nb.head.anatomy.label_names import read_label_names
from meg_nb.head.inputs import read_head_inputs
from tests.mne_cases import LEFT, forward_at, neuromag


def test_talairach_is_found_without_an_mri_if_its_frame_is_known(tmp_path):
    (tmp_path / "mri" / "transforms").mkdir(parents=True)
    (tmp_path / "bem").mkdir()
    text = "Linear_Transform =\n1 0 0 0\n0 1 0 5\n0 0 1 0;"
    (tmp_path / "mri" / "transforms" / "talairach.xfm").write_text(text)
    file = tmp_path / "bem" / "a-fwd.fif"
    mne.write_forward_solution(file, forward_at(neuromag("mag"), LEFT))
    assert read_head_inputs(file, None, None, None).scanner_to_fsaverage is None
    affine = np.array([[-1, 0, 0, 14], [0, 0, 1, -4], [0, -1, 0, 4], [0, 0, 0, 1.0]])
    nibabel.MGHImage(np.ones((8, 8, 8), "f4"), affine).to_filename(tmp_path / "mri" / "orig.mgz")
    found = read_head_inputs(file, None, None, None)
    shift = (found.scanner_to_fsaverage @ found.mri_to_scanner)[:3, 3]
    np.testing.assert_allclose(shift, [0.01, 0.005, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "1 Precentral_L 1\n2 Precentral_R 2\n3 Insula",
            ["Precentral_L", "Precentral_R", "Insula"],
        ),
        ("1 Network 1\n2 Network 2", ["Network 1", "Network 2"]),
        ("1 Area 1\n2 Insula\n3 Area 4", ["Area 1", "Insula", "Area 4"]),
    ],
)
def test_a_repeated_number_is_no_part_of_a_name(tmp_path, text, names):
    (tmp_path / "names.txt").write_text(text)
    assert list(read_label_names(tmp_path / "names.txt").values()) == names
