import os
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import settings

import meg_nb as mn
from tests.browser.frontend import chromium_path

# No shrinking, which takes minutes where each example is a scan.
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    phases=["explicit", "generate"],
)
settings.load_profile("quick")
mne.set_log_level("error")


# What starts other processes, needs the real recordings, or makes many fits.
SLOW_PATHS = (
    "browser",
    "course",
    "dipoles",
    "test_dask",
    "test_docs",
    "test_install",
    "test_notebooks",
)
SLOW_NAMES = ("is_calibrated", "docstring_examples", "any_history", "lifelike", "demonstration")


def pytest_collection_modifyitems(items):
    for item in items:
        top = item.path.relative_to(Path(__file__).parent).parts[0].removesuffix(".py")
        named = any(part in item.name for part in SLOW_NAMES)
        if top in SLOW_PATHS or named or "files" in item.fixturenames:
            item.add_marker("slow")


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def needs(package):
    if find_spec(package) is None:
        unavailable(f"install {package}, which the dev extra lists")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MEG_NB_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def chromium():
    if chromium_path() is None:
        unavailable("no Chromium or Chrome on PATH; install one, or set MEG_NB_BROWSER")


@pytest.fixture(scope="session")
def files():
    if not os.environ.get("MEG_NB_DATA"):
        unavailable("set MEG_NB_DATA to the folder of real recordings (see docs/architecture.md)")
    return mn.datasets.auditory_visual_files()


def data_folder(name):
    folder = Path(os.environ["MEG_NB_DATA"]) / name
    if not folder.is_dir():
        unavailable(f"MEG_NB_DATA has no {name}/ folder (see docs/architecture.md)")
    return folder


@pytest.fixture(scope="session")
def formats(files):
    return data_folder("formats")


@pytest.fixture(scope="session")
def real(files):
    return mn.datasets.auditory_visual(progress=False)


@pytest.fixture(scope="session")
def small():
    """Two sources, of which the second is active in condition b alone."""
    sources = [
        mn.Source((-0.04, 0.0, 0.06)),
        mn.Source((0.04, -0.04, 0.06), gains={"a": 0}, amplitude=40e-9),
    ]
    parts = {"rate": 200, "baseline": 0.3, "duration": 0.5, "spacing": 0.02}
    return mn.simulate(sources=sources, array="neuromag102", trials={"a": 6, "b": 6}, **parts)


@pytest.fixture(scope="session")
def unequal():
    """Sixteen unequal, correlated sensors, and a random lead field with every direction heard."""
    rng = np.random.default_rng(0)
    times, leadfield = np.arange(-90, 110) / 200, rng.normal(size=(16, 12, 3))
    mixing = np.diag(rng.uniform(1, 2, 16)) + 0.2 * rng.normal(size=(16, 16))
    data = np.tensordot(mixing, rng.normal(size=(16, 200, 3)), 1)
    wave = np.sin(60 * times[:, None] + rng.uniform(size=3)) * (times[:, None] >= 0)
    data += 2 * leadfield[:, 4, 0, None, None] * wave + rng.normal(size=(16, 1, 3))
    return mn.from_arrays(data, times, leadfield=leadfield, positions=rng.uniform(0, 0.05, (12, 3)))
