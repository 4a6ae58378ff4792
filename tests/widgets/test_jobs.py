"""Long work on an event loop, as in a kernel."""

import asyncio
import subprocess
import sys
import threading
import time

import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.beamformers.scanner import Scanner
from tests.widgets.test_explorer import control, words


async def until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        await asyncio.sleep(0.01)


@pytest.fixture
def endless_tab(monkeypatch):
    """A scan with TAB goes on until the event is set."""
    release, scan = threading.Event(), Scanner.scan

    def held(scanner, options):
        while options.index == "tab" and not release.wait(0.01):
            pass
        return scan(scanner, options)

    monkeypatch.setattr(Scanner, "scan", held)
    yield release
    release.set()


def test_a_profiler_still_works_after_a_job():
    code = (
        "import cProfile; from meg_nb.widgets.kit.jobs import Job, Lane\n"
        "Job(lambda _: 1, Lane()).run(); cProfile.Profile().runcall(lambda: 1)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.slow
def test_long_work_shows_itself_and_can_be_stopped_replaced_and_run_again(small, endless_tab):
    async def use():
        explorer = mn.explore(small)
        panel = explorer._panels["brain"]

        def shown():
            return panel.map.rows[0].result.attrs["index"] if panel.is_current else None

        await until(lambda: shown() == "lcmv")
        explorer.index = "tab"
        await until(lambda: "Mapping…" in words(panel))
        explorer.index = "sam"  # the controls still work, and the newest setting wins
        await until(lambda: shown() == "sam")
        explorer.index = "tab"
        await until(lambda: "Mapping…" in words(panel))
        control(panel, "Stop").click()
        await until(lambda: panel.problem == "Stopped.")
        assert "meg-stale" in panel._dom_classes
        endless_tab.set()
        control(panel, "Run again").click()
        await until(lambda: shown() == "tab" and explorer._analysis.lane.is_idle)
        xr.testing.assert_allclose(explorer.result, mn.scan(small, "tab"))

    asyncio.run(use())
