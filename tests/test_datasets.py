import functools
import http.server
import shutil
import threading

import pytest

import meg_nb as mn


@pytest.fixture
def mirror(files, tmp_path, monkeypatch):
    """The five files at their paths on a loopback server."""
    for role, (address, _) in mn.datasets._FILES.items():
        (tmp_path / "served" / address).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(files[role], tmp_path / "served" / address)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(mn.datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("MEG_NB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("MEG_NB_DATA")
        yield server
        server.shutdown()


def stop(server):
    server.shutdown()
    server.server_close()


def test_files_are_downloaded_once(mirror, files):
    fetched = mn.datasets.auditory_visual_files()
    assert all(fetched[role].read_bytes() == path.read_bytes() for role, path in files.items())
    stop(mirror)
    assert mn.datasets.auditory_visual_files() == fetched


def test_a_wrong_checksum_is_refused(mirror, tmp_path):
    next((tmp_path / "served").rglob("test-ave.fif.gz")).write_text("changed")
    with pytest.raises(OSError, match="checksum is wrong"):
        mn.datasets.auditory_visual()


def test_offline_says_what_to_do(mirror, tmp_path, monkeypatch):
    stop(mirror)
    with pytest.raises(OSError, match=r"(?s)offline.*MEG_NB_DATA.*brain\.mgz"):
        mn.datasets.auditory_visual()
    monkeypatch.setenv("MEG_NB_DATA", str(tmp_path))
    with pytest.raises(OSError, match=r"test-ave\.fif\.gz is missing"):
        mn.datasets.auditory_visual()
