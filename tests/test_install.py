import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPT = """
import sys
for extra in ("dask", "distributed", "mne_bids", "nbgrader", "latex2mathml"):
    sys.modules[extra] = None
import meg_nb as mn, meg_nb.cli
assert "unpacked" in mn.__file__
assert mn.explore(mn.simulate(spacing=0.02))._panels["brain"].problem is None
meg_nb.cli.main(["notebooks", "tutorials", "--no-open"])
"""


def test_the_wheel_works_outside_the_checkout_without_extras(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "unpacked")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "unpacked")}
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, check=True)
    assert len(list((tmp_path / "tutorials").iterdir())) == 13
