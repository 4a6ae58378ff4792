"""python -m benchmarks.screenshots: the pictures in docs/images."""

import tempfile
from pathlib import Path

from playwright.sync_api import expect

from benchmarks.pages import DOCS
from tests.browser import frontend as ui

CELLS = (
    "import meg_nb as mn",
    'mn.explore(mn.datasets.auditory_visual_raw(band=(1, 40)), condition="tone")',
    'ds = mn.simulate("lifelike", sources=1, response="rhythm", change=0.5)\n'
    'mn.explore(ds, rhythm="beta", detail="time_frequency", view="glass", threshold=0.6)',
    "mn.playground()",
)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ui.server(folder) as address:
        ui.write_notebook(Path(folder) / "a.ipynb", *CELLS)
        with ui.browser_page(4400) as page:
            ui.run_in_lab(page, address, "a.ipynb")
            app, rhythm, playground = (page.locator(".meg-nb").nth(i) for i in range(3))

            def shoot(name: str, widget, *once_it_shows: str) -> None:
                for text in once_it_shows:
                    expect(widget).to_contain_text(text, timeout=ui.PATIENCE)
                page.mouse.move(0, 0)
                page.wait_for_timeout(2000)
                widget.screenshot(path=DOCS / "images" / f"{name}.png")

            shoot("playground", playground, "Calibrated")
            shoot("rhythm", rhythm, "Frequency (Hz)", "Power at")
            shoot("brain", app, "sources: ", "Time course: ")
            ui.open_tab(app, "Data")
            shoot("data", app, "Magnetometers at", "after cleaning")
            ui.command(page, "apputils:change-theme", {"theme": "JupyterLab Dark"})
            ui.open_tab(app, "Sources")
            shoot("sources", app, "Measured at")


if __name__ == "__main__":
    main()
