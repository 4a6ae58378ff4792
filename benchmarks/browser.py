"""The explorer in a real JupyterLab, beside a bare Plotly heat map in the same notebook."""

import gc
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import meg_nb as mn
from benchmarks.pages import measurement
from tests.browser import frontend as ui

EXPLORER = """import meg_nb as mn
ds = mn.datasets.auditory_visual()
explorer = mn.explore(ds, condition="Right Auditory", active=(0.05, 0.25))
explorer"""
BARE = """import ipywidgets as w, numpy as np, plotly.graph_objects as go
figure = go.FigureWidget(go.Heatmap(z=np.random.rand(30, 30)))
menu = w.Dropdown(options=["a", "b"], description="Bare").add_class("meg-control")
menu.observe(lambda _: figure.data[0].update(z=np.random.rand(30, 30)), "value")
w.VBox([menu, figure]).add_class("bare")"""
# From the control's event until the frame after the figure was drawn anew, timed in the page.
ROUND_TRIP = """([control, figure, choice]) => new Promise((done, fail) => {
    setTimeout(() => fail(new Error('The figure was not drawn again.')), 30000)
    const start = performance.now()
    const end = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - start)))
    if (figure.once) figure.once('plotly_afterplot', end)
    else {  // a map writes its readout whenever it is painted
        const observer = new MutationObserver(() => { observer.disconnect(); end() })
        observer.observe(figure, {childList: true})
    }
    if (choice === null) return control.click()
    if (typeof choice === 'string') {
        return control.dispatchEvent(new KeyboardEvent('keydown', {key: choice, bubbles: true}))
    }
    control.selectedIndex = choice
    control.dispatchEvent(new Event('change', {bubbles: true}))
})"""
_ROUNDS = 5


@measurement
def round_trips() -> dict[str, Any]:
    received: list[int] = []
    seconds, sizes = defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, ui.server(folder) as address:
        ui.write_notebook(Path(folder) / "a.ipynb", EXPLORER, BARE)
        with ui.browser_page(2200) as page:
            page.on("websocket", lambda s: s.on("framereceived", lambda f: received.append(len(f))))
            ui.run_in_lab(page, address, "a.ipynb")
            app, bare = page.locator(".meg-nb").first, page.locator(".bare")
            ui.figure(bare).wait_for()
            app.locator(".meg-sentence button").first.wait_for()
            page.wait_for_timeout(3000)
            first_view = sum(received) - max(received)  # less the bare figure's own script

            def change(name: str, control: Any, choice: int | str | None) -> None:
                received.clear()
                figure = ui.figure(bare) if name == "bare" else ui.readout(app)
                handles = [control.element_handle(), figure.element_handle(), choice]
                seconds[name].append(page.evaluate(ROUND_TRIP, handles) / 1000)
                page.wait_for_timeout(700)
                sizes[name].append(sum(received))

            def menu(scope: Any, label: str) -> Any:
                return ui.control(scope, label).locator("select")

            def reset(label: str, choice: int) -> None:
                """Not timed, since the map may stay as it is, as it does after a c0 of 0."""
                menu(app, label).select_option(index=choice)
                page.wait_for_timeout(2000)

            app.get_by_role("button", name="More").click()
            # A new loading in each round, so that no result is remembered.
            for loading in range(_ROUNDS):
                for turn in range(4):
                    change("bare", menu(bare, "Bare"), (turn + 1) % 2)
                for key in ("ArrowUp", "ArrowDown"):
                    change("display", app.get_by_label("By scree"), None)
                    change("crosshair", ui.brain(app), key)
                reset("Loading", loading)
                for choice in (1, 2):
                    change("index", menu(app, "Index"), choice)
                reset("Index", 0)
                for name, choice in (("covariance", 4), ("covariance", 5), ("search", 1)):
                    change(name, menu(app, "Covariance"), choice)
                reset("Covariance", 0)
            ui.button(app, "Moment").click()
            for name, view, caption in (("time", "Slices", "MRI"), ("cortex", "Cortex", "cortex")):
                ui.button(app, view).click()
                app.locator(".meg-caption", has_text=caption).wait_for()
                app.locator(".meg-readout", has_text=" ms").wait_for()
                page.wait_for_timeout(2000)
                for _ in range(2 * _ROUNDS):
                    change(name, app.get_by_label("Time", exact=True), "ArrowRight")
    found = {name: (np.median(seconds[name]), max(sizes[name])) for name in seconds}
    return found | {"first view": first_view}


@measurement
def memory() -> list[float]:
    """This process's resident bytes after every 75 of 300 changes, with the Brain tab open."""
    explorer, rng = (
        mn.explore(mn.datasets.auditory_visual(progress=False)),
        np.random.default_rng(0),
    )
    choices = {
        "index": lambda: rng.choice(["lcmv", "sam", "tab"]),
        "covariance": lambda: rng.choice(["sample", "hard", "shrinkage"]),
        "condition": lambda: rng.choice(["Right Auditory", "Left visual", "Right visual"]),
        "active": lambda: (rng.uniform(0, 0.1), rng.uniform(0.2, 0.5)),
        "over_time": lambda: bool(rng.random() < 0.2),
        "threshold": rng.uniform,
        "crosshair": lambda: rng.uniform(-0.04, 0.04, 3) + np.array([0, 0, 0.06]),
    }
    resident = []
    for number in range(1, 301):
        name = rng.choice(list(choices))
        setattr(explorer, name, choices[name]())
        if not number % 75:
            gc.collect()
            resident.append(psutil.Process().memory_info().rss)
    return resident
