"""The page of `meg-nb explore`: its token, its kernels and its end."""

import re

import psutil
import pytest
from playwright.sync_api import expect

from tests.browser import frontend as ui
from tests.browser.test_workbench import explore_command
from tests.widgets.test_start import write_raw

pytestmark = pytest.mark.usefixtures("chromium")


def kernels(folder):
    found = set()
    for child in psutil.Process().children(recursive=True):
        about = child.as_dict(["cmdline", "cwd"]) if child.is_running() else {}
        if "ipykernel_launcher" in (about.get("cmdline") or []) and about["cwd"] == str(folder):
            found.add(child)
    return found


def test_the_page_is_private_leaves_no_kernel_and_shows_that_it_has_stopped(tmp_path, monkeypatch):
    write_raw(tmp_path / "a_raw.fif")
    (tmp_path / "voila.json").write_text('{"Voila": {"token": ""}}')
    monkeypatch.setenv("JUPYTER_CONFIG_DIR", str(tmp_path))
    with ui.browser_page() as page:
        outside, stopped = [], page.get_by_role("alertdialog")
        elsewhere = re.compile(r"^https?://(?!127\.0\.0\.1:)")
        page.route(elsewhere, lambda route: (outside.append(route.request.url), route.abort()))
        with explore_command(tmp_path, "a_raw.fif") as address:
            assert "login" in page.request.get(address.split("?")[0]).url
            page.goto(address)
            expect(page.locator("h1")).to_have_text("meg_nb")
            (first,) = kernels(tmp_path)
            page.reload()
            ui.button(page, "None").click()
            page.get_by_label("Use 2").check()
            page.get_by_label("Name of 2").fill("<b>tone")
            ui.button(page, "Open").click()
            expect(page.locator("table:visible")).to_contain_text("5: '<b>tone' x 5")
            ui.wait_until(first.is_running, lambda runs: not runs, 15)
            expect(stopped).to_be_hidden()
            assert (outside, page.problems) == ([], [])
            (second,) = kernels(tmp_path)
            second.kill()
            expect(stopped).to_contain_text("Reload the page")
        expect(stopped).to_contain_text("Run meg-nb explore again")
