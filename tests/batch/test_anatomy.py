import json
import shutil
from functools import partial

import mne
import mne_bids
import nibabel
import numpy as np
import pandas as pd
import pytest

import meg_nb as mn
from meg_nb.batch.anatomy import Anatomy


@pytest.fixture(scope="module")
def original(files, tmp_path_factory):
    """The sample person's tree, with the landmarks that MNE-BIDS writes."""
    root = tmp_path_factory.mktemp("bids")
    subject = root / "derivatives/freesurfer/subjects/sub-1"
    for folder in (subject / "mri/transforms", subject / "bem", root / "sub-1/meg"):
        folder.mkdir(parents=True)
    shutil.copyfile(files["mri"], subject / "mri/T1.mgz")
    shutil.copyfile(files["bem"], subject / "bem/sub-1-1280-bem.fif")
    (subject / "mri/transforms/talairach.xfm").write_text(
        "Linear_Transform = 1 0 0 0 0 1 0 0 0 0 1 0;"
    )
    evoked = mne.read_evokeds(files["source"], 0).pick("mag")
    mne.EpochsArray(evoked.data[None], evoked.info, tmin=evoked.tmin).save(
        root / "sub-1/meg/sub-1_task-a_epo.fif"
    )
    whole = nibabel.load(files["mri"])
    scan = nibabel.as_closest_canonical(
        nibabel.Nifti1Image(np.asarray(whole.dataobj), whole.affine)
    )
    scan = scan.slicer[40::4, 20::4, 50::4]
    marks = mne_bids.get_anat_landmarks(
        scan, evoked.info, mne.read_trans(files["trans"]), "sub-1", subject.parent
    )
    mne_bids.write_anat(scan, mne_bids.BIDSPath("1", root=root), landmarks=marks)
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "bids")


def loaded(root):
    file = next(root.glob("sub-1/meg/*epo.fif"))
    return Anatomy.of(file).loaded(partial(mn.load, file, spacing=0.04, progress=False))


def test_a_batch_uses_the_trees_anatomy_once_it_is_there(root, files, tmp_path):
    def run():
        mn.run_batch(root, None, tmp_path / "out", spacing=0.04, workers=1, progress=False)
        return pd.read_csv(tmp_path / "out/report.csv").anatomy[0]

    sidecar = (root / "sub-1/anat/sub-1_T1w.json").rename(tmp_path / "aside.json")
    assert run().startswith("The template stood in: nothing places the MRI")
    sidecar.rename(root / "sub-1/anat/sub-1_T1w.json")
    assert run().endswith("landmarks of sub-1_T1w.nii.gz. Own BEM (sub-1-1280-bem.fif).")
    attrs, expected = (
        mn.load(tmp_path / "out/people/sub-1.nc").attrs,
        mne.read_trans(files["trans"]),
    )
    expected = (
        expected if expected.to_str.startswith("MRI") else mne.transforms.invert_transform(expected)
    )
    np.testing.assert_allclose(attrs["head_to_mri"], expected["trans"].ravel(), atol=1e-4)
    assert "talairach" in attrs["mni_method"]


def test_a_damaged_bem_gives_way_to_a_sphere_and_a_trans_file_comes_first(root, files):
    shutil.copyfile(files["trans"], root / "sub-1/meg/sub-1_task-a_trans.fif")
    (root / "sub-1/meg/sub-1_task-b_trans.fif").write_text("another task's")
    next(root.rglob("*bem.fif")).write_text("damaged")
    with pytest.warns(mn.MegWarning, match="A sphere stood in"):
        ds, account = loaded(root)
    assert account.startswith("Own MRI (T1.mgz), placed by sub-1_task-a_trans.fif. A sphere")
    assert "head_to_mri" in ds.attrs


def test_landmarks_in_other_units_are_not_used(root):
    sidecar = root / "sub-1/anat/sub-1_T1w.json"
    marks = json.loads(sidecar.read_text())["AnatomicalLandmarkCoordinates"]
    marks = {name: [4 * number for number in place] for name, place in marks.items()}
    sidecar.write_text(json.dumps({"AnatomicalLandmarkCoordinates": marks}))
    with pytest.warns(mn.MegWarning, match="template stood in: the landmarks .* miss"):
        assert "head_to_mri" not in loaded(root)[0].attrs


def test_a_derivative_finds_its_study_and_session(tmp_path):
    names = [f"derivatives/coreg/sub-1/ses-{n}/meg/sub-1_ses-{n}_trans.fif" for n in "ab"]
    names += [f"sub-1/ses-{n}/anat/sub-1_ses-{n}_T1w.nii" for n in "ab"]
    names += [
        "derivatives/freesurfer/sub-1/bem/inner_skull.surf",
        "derivatives/coreg/sub-10-trans.fif",
    ]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = Anatomy.of(tmp_path / "derivatives/clean/sub-1/ses-b/meg/sub-1_ses-b_epo.fif")
    assert [*found.transforms, found.scans[0], found.bem] == [
        tmp_path / names[n] for n in (1, 3, 4)
    ]
    assert Anatomy.of(tmp_path / "sub-1_epo.fif") is None
