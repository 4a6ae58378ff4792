"""The main job from end to end. `.ci/lowest` runs it where there is no pytest."""

import os
import tempfile
from pathlib import Path

import mne

import meg_nb as mn
from meg_nb.widgets.explorer import PANELS
from tests.mne_cases import LEFT, left_raw, miss_mm


def main(folder):
    left_raw(None).save(folder / "tones_raw.fif")
    options = {"spacing": 0.014, "progress": False}
    ds = mn.load(folder / "tones_raw.fif", events="trigger", epoch=(-0.2, 0.39), **options)
    result, sources = mn.scan(ds), mn.find_sources(ds)
    assert miss_mm(result) < 10
    assert abs(sources.x[0] - LEFT[0]) < 0.003

    explorer = mn.explore(ds)
    for tab in PANELS:
        explorer.tab = tab
        assert explorer._panels[tab].problem is None, explorer._panels[tab].problem
    explorer.tab, explorer.view = "brain", "3d"
    assert explorer._panels["brain"].problem is None

    for saved in (ds, result, sources):
        mn.save(saved, folder / "saved.nc")
        assert mn.load(folder / "saved.nc").identical(saved)
    mn.to_nifti(result, folder / "map.nii.gz")
    mn.to_csv(sources, folder / "sources.csv")
    mn.report(ds, folder / "report.html", sources=sources)
    assert mn.simulate(spacing=0.03, trials=2).sizes["sensor"] == 306
    if os.environ.get("MEG_NB_DATA"):
        mn.scan(mn.datasets.auditory_visual(spacing=0.03, progress=False))
        mn.load(Path(os.environ["MEG_NB_DATA"], "formats/neuromag_epoched_v7.mat"), spacing=0.03)


if __name__ == "__main__":
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    print("The main job works with the lowest versions.")
