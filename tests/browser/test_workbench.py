"""From the command line to sources placed by hand, with no code."""

import re
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect

import meg_nb as mn
from meg_nb.settings.work.recent import recent_work
from meg_nb.widgets.start import server
from tests.browser import frontend as ui

pytestmark = pytest.mark.usefixtures("chromium")


@contextmanager
def explore_command(folder, *arguments):
    """Yields the address that it prints. Once it is stopped, none of its processes is left."""
    command = [sys.executable, "-m", "meg_nb", "explore", "--no-open", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http\S+", process.stdout.readline())[0]
        finally:
            children = psutil.Process(process.pid).children(recursive=True)
            process.terminate()
            left = psutil.wait_procs(children, 30)[1]
            for child in left:
                child.kill()
    assert (process.returncode, left) == (0, [])


def press(page, label):
    ui.button(page, label).click()


def test_the_command_opens_a_file_whose_sources_can_be_edited(small, tmp_path):
    (tmp_path / "work").mkdir()
    mn.save(small, tmp_path / "work" / "it's small.nc")
    mn.save(small.isel(trial=slice(6)), tmp_path / "other.nc")
    with explore_command(tmp_path / "work", "it's small.nc") as address, ui.browser_page() as page:
        assert "login" in page.request.get(address.split("?")[0]).url
        page.goto(address)
        expect(ui.readout(page)).to_contain_text("Head (")
        ui.open_tab(page, "Sources")
        rows = page.locator("table:visible", has_text="Within").locator("tbody tr")
        expect(rows).to_have_count(2)
        ui.button(page, "Remove").dblclick(delay=120)
        expect(rows).to_have_count(1)
        ui.click_at(page, ui.figure(page, 1), 100, 50)
        expect(ui.figure(page, 1)).to_contain_text("Measured at 100 ms")
        press(page, "Add at time cursor")
        expect(rows.last).to_contain_text("at the cursor")
        brain, cross = ui.figure(page), "Array.from(data.at(-1).y)"
        before = ui.drawn(brain, cross)
        ui.click_at(page, brain, 60, 120)
        ui.wait_until(lambda: ui.drawn(brain, cross), lambda now: now != before)
        press(page, "Add at crosshair")
        expect(rows).to_have_count(3)
        press(page, "Undo")
        expect(rows).to_have_count(2)
        table = rows.all_inner_texts()
        ui.wait_until(recent_work, lambda saved: saved and "2 sources by hand" in saved[0].about)
        page.wait_for_timeout(1000)  # it had two before, so the last step may be on its way yet
        page.reload()
        expect(rows).to_have_text(table, use_inner_text=True)
        expect(ui.button(page, "Redo")).to_be_enabled()
        ui.open_tab(page, "Code")
        expect(page.locator("pre:visible")).to_contain_text("""ds = mn.load("it's small.nc")""")
        expect(page.locator("pre:visible")).to_contain_text("sources, add_time=0.1)")
        press(page, "Open another…")
        page.locator("input[type=file]").first.set_input_files(tmp_path / "other.nc")
        expect(page.get_by_role("heading", name="other.nc")).to_be_visible()
        press(page, "Open")
        expect(page.get_by_role("button", name="Open another…")).to_be_visible()
        assert not page.problems
    assert (tmp_path / "work/uploads/other.nc").read_bytes() == (tmp_path / "other.nc").read_bytes()


def test_the_browser_is_sent_to_the_address_with_its_token(tmp_path, monkeypatch, capsys):
    opened, address = [], "http://127.0.0.1:8866/?token=abc123"
    monkeypatch.setattr(server.webbrowser, "open", opened.append)
    server._follow(["Voilà is running at:\n", address + "\n"], tmp_path, browser=True)
    assert ui.wait_until(lambda: opened, bool) == [(tmp_path / "open.html").as_uri()]
    assert address in (tmp_path / "open.html").read_text()
    assert address in capsys.readouterr().out
    with pytest.raises(FileNotFoundError, match="does not exist"):
        server.serve(tmp_path / "missing.fif")
