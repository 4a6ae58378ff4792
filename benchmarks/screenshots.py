"""python -m benchmarks.screenshots: the pictures in docs/images."""

import tempfile
from pathlib import Path

from playwright.sync_api import expect

import meg_nb as mn
from benchmarks.pages import DOCS
from tests.browser import frontend as ui

CELLS = (
    "import meg_nb as mn",
    "path = mn.datasets.auditory_visual_raw_file()\n"  # as in the README
    'mn.explore(mn.load(path, events="trigger", event_id={"tone/left": 1, "tone/right": 2}))',
    'ds = mn.simulate("lifelike", sources=1, response="rhythm", change=0.5)\n'
    'mn.explore(ds, rhythm="beta", detail="time_frequency", view="glass", threshold=0.6)',
    "mn.playground()",
    "mn.explore()",
)


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="study_") as folder, ui.server(folder) as address:
        ui.write_notebook(Path(folder) / "a.ipynb", *CELLS)
        with ui.browser_page(5600) as page:
            ui.run_in_lab(page, address, "a.ipynb")
            app, rhythm, playground, start = (page.locator(".meg-nb").nth(i) for i in range(4))

            def shoot(name: str, widget, *once_it_shows: str) -> None:
                for text in once_it_shows:
                    expect(widget).to_contain_text(text, timeout=ui.PATIENCE)
                page.mouse.move(0, 0)
                page.wait_for_timeout(2000)
                widget.screenshot(path=DOCS / "images" / f"{name}.png")

            files = mn.datasets.auditory_visual_files()
            uploads = [mn.datasets.auditory_visual_raw_file(), files["mri"], files["trans"]]
            start.locator("input[type=file]").first.set_input_files(uploads)
            for code, name in enumerate(
                ["tone/left", "tone/right", "flash/left", "flash/right"], 1
            ):
                start.get_by_label(f"Name of {code}", exact=True).fill(name)
            for code in (5, 32):
                start.get_by_label(f"Use {code}", exact=True).uncheck()
            shoot("start", start)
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
