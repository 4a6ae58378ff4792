"""How far each way to MNI space lies from DIPY's registration of the sample person's MRI.

Run `python -m benchmarks.names`, with DIPY installed.
"""

import shutil
import tempfile
from pathlib import Path

import mne
import nibabel
import numpy as np
from nilearn.datasets import load_mni152_template

import meg_nb as mn
from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.atlas import read_atlas
from meg_nb.head.anatomy.likely_regions import likely_regions
from meg_nb.head.anatomy.mri import MM
from meg_nb.head.geometry import stored_affine, transform


def by_dipy(ds, mri):
    """Mutual information, where meg_nb uses correlation."""
    to_scanner = mne.transforms.compute_volume_registration(
        nibabel.load(mri), load_mni152_template(resolution=2), pipeline="affines", zooms=4
    )[0]
    head_to_scanner = stored_affine(ds, "mri_to_scanner") @ stored_affine(ds, "head_to_mri")
    return np.linalg.inv(to_scanner @ MM) @ MM @ head_to_scanner


def by_mne_coregistration(source):
    with tempfile.TemporaryDirectory() as subjects:
        folder = Path(subjects, "fsaverage", "bem")
        folder.mkdir(parents=True)
        for name in ("head", "fiducials"):
            shutil.copy(template.fsaverage_file(name), folder)
        fit = mne.coreg.Coregistration(mne.io.read_info(source), "fsaverage", subjects)
        fit.set_scale_mode("3-axis").fit_fiducials().fit_icp(40)
    return template.FSAVERAGE_TO_MNI @ np.diag([*1 / fit.scale, 1]) @ fit.trans["trans"]


def main():
    mne.set_log_level("error")
    files, ds = mn.datasets.auditory_visual_files(), mn.datasets.auditory_visual(progress=False)
    landmarks, shape, skull = (
        ds.attrs[name].reshape(-1, 3) for name in ("landmarks", "head_shape", "inner_skull")
    )
    fits = {
        "MRI": stored_affine(ds, "head_to_mni"),
        "Inner skull": template.fit_template(landmarks, shape, skull)[0],
        "Head shape": template.fit_template(landmarks, shape)[0],
        "Head shape, by MNE": by_mne_coregistration(files["source"]),
        "Ears and nasion": template.fit_template(landmarks, shape[:0])[0],
    }
    atlas, points = read_atlas(), schema.positions(ds)
    reference = transform(MM @ by_dipy(ds, files["mri"]), points)
    names, distances = atlas.look_up(reference)
    grey = distances == 0
    print(f"{grey.sum()} voxels\nFitted to | Median | 95th percentile | Mean rise | Same name")
    print("| Among the names | Their stated chance")
    for basis, affine in fits.items():
        places = transform(MM @ affine, points[grey])
        offsets = places - reference[grey]
        median, most = np.percentile(np.linalg.norm(offsets, axis=1), [50, 95])
        same = np.mean(atlas.look_up(places)[0] == names[grey])
        print(f"{basis} | {median:.1f} | {most:.1f} | {offsets[:, 2].mean():.1f} | {same:.0%}")
        method = {"Ears and nasion": "landmarks"}.get(basis, basis.replace("Head", "head"))
        fitted = ds.assign_attrs(head_to_mni=affine.ravel(), mni_method=method)
        likely = likely_regions(fitted, points[grey])
        among = [name in one.shares for name, one in zip(names[grey], likely, strict=True)]
        stated = [sum(one.shares.values()) for one in likely]
        print(f"| {np.mean(among):.0%} | {np.mean(stated):.0%}")


if __name__ == "__main__":
    main()
