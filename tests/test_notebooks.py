from pathlib import Path

import nbformat
import pytest

from meg_nb.course.rendering import render

FOLDER = Path(__file__).parents[1] / "notebooks"
TUTORIALS = sorted(path.name for path in FOLDER.glob("*.ipynb"))
NEED_REAL_DATA = [name for name in TUTORIALS if "mn.datasets" in (FOLDER / name).read_text("utf-8")]


def test_notebooks_are_committed_bare():
    for path in [*FOLDER.glob("*.ipynb"), *FOLDER.glob("assignments/*.ipynb")]:
        notebook = nbformat.read(path, as_version=4)
        assert "widgets" not in notebook.metadata, path
        assert not any(cell.get("outputs") for cell in notebook.cells), path


def rendered(name, folder):
    render(FOLDER / name, folder / "page.html")
    page = (folder / "page.html").read_text(encoding="utf-8")
    assert "Plotly.newPlot" in page
    assert 'alt="Slices through the peak"' in page
    return page


@pytest.mark.parametrize("name", TUTORIALS)
def test_tutorials_run_without_the_real_recording(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MEG_NB_DATA", str(tmp_path))
    assert ("test-ave.fif.gz is missing" in rendered(name, tmp_path)) == (name in NEED_REAL_DATA)


@pytest.mark.parametrize("name", NEED_REAL_DATA)
def test_tutorials_run_on_the_real_recording(name, tmp_path, files):
    assert "Own MRI" in rendered(name, tmp_path)
