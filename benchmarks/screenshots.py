"""python -m benchmarks.screenshots: the pictures in docs/images."""

import tempfile
from pathlib import Path

from playwright.sync_api import expect

from benchmarks.pages import DOCS
from tests.browser import frontend as ui

CELLS = (
    "import meg_nb as mn",
    'mn.explore(mn.simulate("lifelike"), threshold=0.3)',
    "mn.playground()",
)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ui.server(folder) as address:
        ui.write_notebook(Path(folder) / "a.ipynb", *CELLS)
        with ui.browser_page(1800) as page:
            ui.run_in_lab(page, address, "a.ipynb")
            app, playground = page.locator(".meg-nb").all()[0], page.locator(".meg-nb").nth(1)

            def shoot(name: str, widget, once_it_shows: str) -> None:
                expect(widget).to_contain_text(once_it_shows, timeout=ui.PATIENCE)
                page.wait_for_timeout(2000)
                widget.screenshot(path=DOCS / "images" / f"{name}.png")

            shoot("playground", playground, "Calibrated")
            shoot("brain", app, "Autocorrelation")
            ui.open_tab(app, "Data")
            shoot("data", app, "Field at")
            ui.command(page, "apputils:change-theme", {"theme": "JupyterLab Dark"})
            ui.open_tab(app, "Sources")
            app.get_by_role("button", name="Find sources").click()
            shoot("sources", app, "Found sources")


if __name__ == "__main__":
    main()
