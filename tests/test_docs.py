import os
import re
import subprocess
import sys
from pathlib import Path

import mne
import pytest

import meg_nb as mn
from meg_nb.covariance.estimators import ESTIMATORS
from tests.conftest import needs
from tests.mne_cases import left_epochs, left_raw

ROOT = Path(__file__).parents[1]
PACKAGES = ("course", "datasets", "plots")


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"))


PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page == "README.md":
        request.getfixturevalue("files")
    if page.endswith("connectivity.md"):
        needs("mne_connectivity")
    if page.endswith("own_data.md"):
        left_epochs().save("my-epo.fif")
        mne.compute_covariance(left_epochs(), tmax=0).save("my-cov.fif")
        left_raw().save("my_raw.fif")
        left_raw().save("empty_room_raw.fif")
    scope = {}
    try:
        exec("\n".join(examples(page)), scope)
    finally:
        ESTIMATORS.pop("diagonal", None)  # which the architecture page adds
    assert scope["mn"] is mn


def test_the_site_builds_without_warnings_and_has_the_whole_api(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    environment = os.environ | {"MEG_NB_RUN_TUTORIALS": "false"}  # test_notebooks.py runs them
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    page = (tmp_path / "api.html").read_text(encoding="utf-8")
    names = [*mn.__all__, *(f"{p}.{name}" for p in PACKAGES for name in getattr(mn, p).__all__)]
    assert [name for name in names if f'id="meg_nb.{name}"' not in page] == []
    assert page.count("By default the rank is found from the data") > 5  # a shared text
    tutorial = next(tmp_path.glob("tutorials/03_*.html")).read_text(encoding="utf-8")
    assert "<math" in tutorial
    assert not re.search(r'<(script|link rel="stylesheet")[^>]*"(https?:)?//', tutorial)
    assert (tmp_path / "tutorials" / re.search(r'src="(\S*plotly\S*)"', tutorial)[1]).is_file()
