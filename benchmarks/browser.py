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
# From the control's event until the figure has been drawn anew, timed in the page.
ROUND_TRIP = """([control, plot, choice]) => new Promise(done => {
    const start = performance.now()
    plot.once('plotly_afterplot', () => setTimeout(() => done(performance.now() - start)))
    if (choice === null) return control.click()
    control.selectedIndex = choice
    control.dispatchEvent(new Event('change', {bubbles: true}))
})"""
_SCRIPT_BYTES = 3e6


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
            page.wait_for_timeout(3000)
            scripts = sum(size > _SCRIPT_BYTES for size in received) - 1

            def change(name: str, scope: Any, control: Any, choice: int | None) -> None:
                received.clear()
                handles = [control.element_handle(), ui.figure(scope).element_handle(), choice]
                seconds[name].append(page.evaluate(ROUND_TRIP, handles) / 1000)
                page.wait_for_timeout(1000)
                sizes[name].append(sum(received))

            def menu(scope: Any, label: str) -> Any:
                return ui.control(scope, label).locator("select")

            # A new loading in each round, so that no result is remembered.
            for loading in range(5):
                for turn in range(4):
                    change("bare", bare, menu(bare, "Bare"), (turn + 1) % 2)
                    change("display", app, app.get_by_label("By scree"), None)
                if loading:
                    change("other", app, menu(app, "Loading"), loading)
                for name, label, choices in (
                    ("index", "Index", (1, 2)),
                    ("other", "Index", (0,)),
                    ("covariance", "Covariance", (4, 5)),
                    ("search", "Covariance", (1,)),
                    ("other", "Covariance", (0,)),
                ):
                    for choice in choices:
                        change(name, app, menu(app, label), choice)
    found = {name: (np.median(seconds[name]), max(sizes[name])) for name in seconds}
    return found | {"scripts": scripts}


@measurement
def memory() -> list[float]:
    """This process's resident bytes after every 100 of 500 changes, with the Brain tab open."""
    explorer, rng = (
        mn.explore(mn.datasets.auditory_visual(progress=False)),
        np.random.default_rng(0),
    )
    choices = {
        "index": lambda: rng.choice(["lcmv", "sam", "tab"]),
        "covariance": lambda: rng.choice(["sample", "hard", "shrinkage"]),
        "condition": lambda: rng.choice(["Right Auditory", "Left visual", "Right visual"]),
        "active": lambda: (rng.uniform(0, 0.1), rng.uniform(0.2, 0.5)),
        "threshold": rng.uniform,
        "crosshair": lambda: rng.uniform(-0.04, 0.04, 3) + np.array([0, 0, 0.06]),
    }
    resident = []
    for number in range(1, 501):
        name = rng.choice(list(choices))
        setattr(explorer, name, choices[name]())
        if not number % 100:
            gc.collect()
            resident.append(psutil.Process().memory_info().rss)
    return resident
