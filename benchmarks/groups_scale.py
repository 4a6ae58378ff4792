"""How a batch's time and memory grow from 10 to 100 people. Run it on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

import meg_nb as mn
from benchmarks.groups import FIRST_PERSON, PLACES, as_epochs
from benchmarks.pages import measurement
from meg_nb.settings.state import State

SIZES, TRIALS = (10, 30, 100), 40


def _write_people(folder: Path, count: int) -> list[Path]:
    parts = {"array": "neuromag102", "spacing": 0.03, "trials": TRIALS, "rate": 125}
    parts |= {"sources": [PLACES["Right hand"]], "response": "rhythm", "change": 0.5}
    files = [folder / f"sub-{number:03}-epo.fif" for number in range(count)]
    for number, file in enumerate(files):
        ds = mn.simulate("lifelike", person=4 * FIRST_PERSON + number, **parts)
        as_epochs(ds, "neuromag102").save(file)
    return files


def _watched(command: list[str], cache: Path) -> dict[str, float]:
    """Seconds, and the most resident memory of the command's own process and of any worker."""
    start, peaks = time.perf_counter(), {"parent": 0, "worker": 0}
    environment = os.environ | {"MEG_NB_CACHE": str(cache)}
    with psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peaks["parent"] = max(peaks["parent"], process.memory_info().rss)
                for child in process.children():
                    peaks["worker"] = max(peaks["worker"], child.memory_info().rss)
            time.sleep(0.05)
    if process.returncode:
        raise RuntimeError("The batch failed.")
    return peaks | {"seconds": time.perf_counter() - start}


def _one_size(folder: Path, files: list[Path]) -> dict[str, Any]:
    """With an empty cache, so that every lead field is computed."""
    out = folder / f"out-{len(files)}"
    command = [sys.executable, "-m", "meg_nb", "run", *map(str, files), "--quiet"]
    command += ["--settings", str(folder / "beta.json"), "--out", str(out)]
    found = _watched(command, out / "cache")
    found["resume"] = _watched(command, out / "cache")["seconds"]
    maps = mn.load(out / "maps.nc")
    mn.group_test(maps, 20, 0)  # loads the atlas
    start = time.perf_counter()
    mn.group_test(maps, seed=0)
    found["test"] = time.perf_counter() - start
    tracemalloc.start()
    mn.group_test(maps, 100, 0)
    found["test_bytes"] = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found | {"maps": maps["activity"].nbytes, "voxels": maps.sizes["voxel"]}


@measurement
def groups_growth() -> dict[int, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        State(rhythm="beta").save_settings(folder / "beta.json")
        files = _write_people(folder, max(SIZES))
        return {size: _one_size(folder, files[:size]) for size in SIZES}
