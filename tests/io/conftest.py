import pytest


@pytest.fixture(autouse=True)
def cold_cache(tmp_path_factory, monkeypatch):
    """A lead field that another test left behind would hide a fault in computing it."""
    monkeypatch.setenv("MEG_NB_CACHE", str(tmp_path_factory.mktemp("cold")))
