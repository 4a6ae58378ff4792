import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import meg_nb as mn
from tests.browser import frontend as ui

HOSTILE = "<img src=x onerror=alert(1)>'\""
EXPLORER = f"""import meg_nb as mn
ds = mn.simulate(array="neuromag102", spacing=0.014, trials=9, rate=200)
ds = ds.assign_coords(condition=("trial", ["sound"] * 9 + [{HOSTILE!r}] * 9))
explorer = mn.explore(ds)
explorer"""
SLOW_SCRIPT = """from meg_nb.widgets.kit import live_figure as live, scripted_widget as browser
wait = 'await new Promise(done => setTimeout(done, 2500));'  # longer than anywidget waits
live.LiveFigure._plotly = browser.Bundle.of_bytes((wait + live.get_plotlyjs()).encode()).shelf"""
# The share of a canvas in warm colours, and the place of the hottest, as shares of its sides.
HEAT = """canvas => {
    const {width, height} = canvas
    const {data} = canvas.getContext('2d').getImageData(0, 0, width, height)
    let count = 0, most = 0, at = 0
    for (let i = 0; i < data.length; i += 4) {
        if (data[i] < data[i + 1] || data[i] < data[i + 2] + 40) continue
        count++
        if (data[i + 1] > most) [most, at] = [data[i + 1], i / 4]
    }
    return [count / width / height, (at % width) / width, Math.floor(at / width) / height]
}"""
COVERS = """line => [...line.closest('.meg-nb').querySelectorAll('button, select, .lm-TabBar-tab')]
    .some(control => {
        const [a, b] = [line, control].map(one => one.getBoundingClientRect())
        return b.height && a.top < b.bottom - 1 && b.top < a.bottom - 1
    })"""
TUTORIAL = Path(__file__).parents[2] / "notebooks" / "01_five_minutes_to_a_brain_map.ipynb"

pytestmark = pytest.mark.usefixtures("chromium")


def changes(plot, expression, action):
    before = ui.drawn(plot, expression)
    action()
    return ui.wait_until(lambda: ui.drawn(plot, expression), lambda now: now != before)


def change_the_index(page):
    app = page.locator(".meg-nb").first
    expect(app.locator(".meg-quantity")).to_have_text("Neural activity index")
    before = ui.brain(app).evaluate(HEAT)
    ui.choose(app, "Index", "TAB")
    expect(app.locator(".meg-quantity")).to_have_text("TAB index")
    assert 0 < ui.brain(app).evaluate(HEAT)[0] != before[0]


def test_the_first_notebook_moves_its_map(files, lab):
    shutil.copy(TUTORIAL, lab.folder)
    ui.run_in_lab(lab.page, lab.address, TUTORIAL.name)
    change_the_index(lab.page)
    assert not lab.page.problems


def crosshair(app):
    text = ui.readout(app).inner_text().replace("−", "-")
    return np.array(re.search(r"Head \((.*?)\)", text)[1].split(","), dtype=float)


def in_python(app, expected):
    ui.open_tab(app, "Code")
    expect(app.locator("pre")).to_contain_text(expected)
    ui.open_tab(app, "Brain")


def see_the_answer(app):
    """The browser reads the same numbers and names as `peaks`."""
    scope = {}
    exec(EXPLORER.split("explorer =")[0], scope)
    peak = mn.peaks(mn.scan(scope["ds"])).iloc[0]
    expect(app.locator(".meg-sentence").first).to_contain_text(
        re.compile(r"^3 sources: .* at \d+ ms")
    )
    expect(ui.readout(app)).to_contain_text(f"{peak.region} · {float(f'{peak.activity:.3g}'):g}")
    mni = "MNI ({}, {}, {})".format(*map(round, peak[["mni_x", "mni_y", "mni_z"]]))
    expect(ui.readout(app)).to_contain_text(mni.replace("-", "−"))
    return peak[["x_mm", "y_mm", "z_mm"]].to_numpy(float)


def find_the_peak_in_each_view(app, peak):
    """A click on the hottest pixel lands on the peak, so painting and pointing agree."""
    for view, caption, reach in (
        ("Mosaic", "anatomy", 1),
        ("Glass", "outline", 1),
        ("Cortex", "cortex", 25),
        ("Slices", "anatomy", 1),
    ):
        ui.button(app, view).click()
        expect(app.locator(".meg-caption")).to_contain_text(caption)
        expect(app.locator(".meg-waiting")).to_have_count(0)
        _, x, y = ui.brain(app).evaluate(HEAT)
        size = ui.brain(app).bounding_box()
        ui.brain(app).click(position={"x": x * size["width"], "y": y * size["height"]})
        expect(ui.button(app, "Peak")).to_have_attribute("aria-pressed", "false")
        assert np.linalg.norm(crosshair(app) - peak) < reach, view
        ui.button(app, "Peak").click()


def use_the_keyboard(page, app, peak):
    ui.brain(app).focus()
    expect(app.locator(".meg-help")).to_contain_text("Page Up")
    for key in ("ArrowLeft", "ArrowDown", "PageDown"):
        page.keyboard.press(key)
    np.testing.assert_allclose(crosshair(app), peak - 14)
    page.keyboard.press("Home")
    np.testing.assert_allclose(crosshair(app), peak)
    shown = ui.brain(app).evaluate(HEAT)[0]
    app.get_by_label("Display threshold").press("Home")
    expect(app.locator(".meg-map output")).to_have_text("0%")
    assert ui.brain(app).evaluate(HEAT)[0] > shown
    app.get_by_role("button", name="More").press("Enter")
    ui.control(app, "Active window (ms)").locator(".noUi-handle").first.press("ArrowRight")
    app.get_by_role("tab", name="Brain").press("ArrowLeft")
    page.keyboard.press("Enter")
    expect(app.locator("pre")).to_contain_text("active=(0.001,")
    ui.open_tab(app, "Brain")


def find_the_peak_of_the_moment(app, slider):
    threshold = app.get_by_label("Display threshold")
    slider.press("Home")
    ui.wait_until(  # until a moment whose peak is not that of all
        lambda: slider.press("ArrowRight") or ui.button(app, "Peak").get_attribute("aria-pressed"),
        lambda pressed: pressed == "false",
    )
    moment, before = ui.readout(app).inner_text().split(" · ")[0], crosshair(app)
    ui.button(app, "Peak").click()
    expect(ui.button(app, "Peak")).to_have_attribute("aria-pressed", "true")
    assert ui.readout(app).inner_text().startswith(moment)
    assert (crosshair(app) != before).any()
    threshold.fill("90")
    expect(app.locator(".meg-caption")).to_contain_text("Nothing reaches the threshold")
    ui.button(app, "Peak").click()
    expect(ui.readout(app)).not_to_contain_text(moment)
    assert ui.brain(app).evaluate(HEAT)[0] > 0


def keep_the_help_off_the_controls(page, app):
    """In a window that ends on a row of controls."""
    tab = app.get_by_role("tab", name="Data").bounding_box()
    page.set_viewport_size({"width": 1280, "height": int(tab["y"] + 2 * tab["height"])})
    ui.control(app, "Index").hover()
    line = app.locator(".meg-help > div")
    expect(line).to_contain_text("What the map shows")
    assert not line.evaluate(COVERS)
    page.set_viewport_size({"width": 1280, "height": 700})
    ui.control(app, "Noise model").hover()
    expect(line).to_contain_text("whitened")
    expect(line).to_be_in_viewport()
    assert not line.evaluate(COVERS)
    page.set_viewport_size({"width": 1280, "height": 1100})


def move_through_time_and_frequency(page, app):
    slider = app.get_by_label("Time", exact=True)
    slider.click(position={"x": 0.9 * slider.bounding_box()["width"], "y": 5})
    first, last = (float(slider.get_attribute(end)) for end in ("min", "max"))
    assert (float(slider.input_value()) - first) / (last - first) == pytest.approx(0.9, abs=0.07)
    slider.press("Home")
    ui.button(app, "Play").click()
    expect(ui.readout(app)).to_contain_text(" ms · ")
    first = ui.readout(app).inner_text()
    expect(ui.readout(app)).not_to_have_text(first)
    ui.button(app, "Pause").click()
    traces = ui.figure(app)
    ui.click_at(page, traces, 200, 0)
    expect(ui.readout(app)).to_contain_text(re.compile(r"^(19|20)\d ms"))
    cursor = app.locator(".meg-cursor").first.bounding_box()["x"]
    assert cursor == pytest.approx(ui.pixel(traces, 200, 0)[0], abs=3)
    in_python(app, "mn.scan_over_time(ds")
    find_the_peak_of_the_moment(app, slider)
    ui.button(app, "Beta").click()
    picture = ui.figure(app, 1)
    expect(picture).to_contain_text("Frequency (Hz)")
    ui.drag(page, ui.pixel(picture, 100, 40), ui.pixel(picture, 400, 20))
    expect(ui.readout(app)).to_contain_text(re.compile(r"^(19|20)[.5]*–(39|40)[.5]* Hz · [a-z]"))
    in_python(app, re.compile(r"mn.power_change\(ds, band=.*active=\(0.(09|1)"))
    with page.expect_download() as download:
        app.locator(".meg-map").get_by_role("button", name="SVG").click()
    assert "Power change (dB)" in Path(download.value.path()).read_text("utf-8")
    ui.button(app, "Off").click()


def use_the_brain_tab(page, app):
    peak = see_the_answer(app)
    find_the_peak_in_each_view(app, peak)
    keep_the_help_off_the_controls(page, app)
    use_the_keyboard(page, app, peak)
    move_through_time_and_frequency(page, app)
    ui.choose(app, "Condition", HOSTILE)
    expect(ui.readout(app)).to_contain_text("<img src=x")


def use_the_data_tab(page, app):
    expect(ui.figure(app, 1)).to_contain_text("Magnetometers at")
    traces, fields = ui.figure(app), ui.figure(app, 1)
    shade = changes(
        traces,
        "[layout.shapes[1].x0, layout.shapes[1].x1]",
        lambda: ui.drag(page, ui.pixel(traces, 100, 0), ui.pixel(traces, 300, 0)),
    )
    assert shade == pytest.approx([100, 300], abs=8)
    sensors = "data.find(trace => trace.hoverinfo == 'text')"
    ui.click_at(page, fields, *ui.drawn(fields, f"[{sensors}.x[40], {sensors}.y[40]]"))
    expect(app).to_contain_text("Left out: 'MEG")
    ui.control(app, "Leave out").locator("input").fill("MEG 0111")
    page.keyboard.press("Enter")
    expect(app).to_contain_text("'MEG 0111'")


def use_the_compare_tab(page, app):
    app = app.locator(".widget-tab")  # the sentence above it has its own Stop
    ui.choose(app, "Compare", "Indices")
    expect(ui.readout(app, 1)).to_contain_text("TAB")
    ui.choose(app, "Compare", "Papers’ contrast")
    expect(app.locator(".meg-quantity:visible").first).to_contain_text("Log-contrast")
    ui.control(app, "Permutations").locator("input").fill("50000")
    page.keyboard.press("Enter")
    app.get_by_role("button", name="Permute").click()
    expect(app.get_by_role("button", name="Stop")).to_be_enabled()
    page.wait_for_timeout(1000)
    app.get_by_role("button", name="Stop").click()
    expect(app).to_contain_text("permutations; press Permute to go on")


def follows_its_container(page, app):
    """The Data tab is hidden while the width changes."""
    for width in (2700, 1130):
        ui.open_tab(app, "Brain")
        page.set_viewport_size({"width": width, "height": 1100})
        ui.wait_until(
            lambda: ui.brain(app).bounding_box()["width"],
            lambda drawn, width=width: 0.45 < drawn / width < 0.6,
        )
        ui.open_tab(app, "Data")
        ui.wait_until(
            lambda: ui.figure(app).bounding_box()["width"] / app.bounding_box()["width"],
            lambda share: 0.95 < share <= 1,
        )
    ui.open_tab(app, "Brain")


def test_every_tab_in_jupyterlab(lab):
    page = lab.run(SLOW_SCRIPT, EXPLORER)
    app = page.locator(".meg-nb").first
    steps = {
        "Brain": use_the_brain_tab,
        "Data": use_the_data_tab,
        "Covariance": lambda *_: expect(ui.figure(app)).to_contain_text("Sample covariance"),
        "Compare": use_the_compare_tab,
        "Code": lambda *_: expect(app.locator("pre")).to_contain_text(repr(HOSTILE)),
    }
    for name, use in steps.items():
        ui.open_tab(app, name)
        use(page, app)
        assert app.evaluate("box => box.scrollWidth <= box.parentNode.clientWidth"), name
    follows_its_container(page, app)
    ui.button(app, "3-D").click()
    expect(ui.figure(app).locator("canvas").first).to_be_visible()
    ui.button(app, "Glass").click()
    expect(app.locator(".meg-caption").first).to_contain_text("outline")
    assert not page.locator("img[src=x]").count()
    assert not page.problems

    before = ui.readout(app).inner_text()
    page.evaluate("() => window.jupyterapp.shell.currentWidget.context.save()")
    page.reload()
    expect(ui.readout(app)).to_have_text(before)
    expect(ui.figure(app)).to_contain_text("mean of trials")


def test_notebook_7(tmp_path):
    """Voilà has its turn in test_workbench.py."""
    ui.write_notebook(tmp_path / "a.ipynb", EXPLORER)
    with ui.server(tmp_path, "notebook") as address, ui.browser_page() as page:
        ui.run_in_lab(page, address, "a.ipynb", "notebooks")
        change_the_index(page)


def test_the_report_needs_no_network(small, tmp_path):
    ds = small.assign_coords(condition=("trial", [HOSTILE] * 12))
    mn.explore(ds, condition=HOSTILE, index="sam").report(tmp_path / "a.html", HOSTILE)
    with ui.browser_page() as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url.split(":")[0]))
        page.goto((tmp_path / "a.html").as_uri())
        expect(page.locator("h1")).to_have_text(HOSTILE)
        expect(page.locator(".js-plotly-plot").nth(3)).to_contain_text("SAM index")
        expect(page.locator("pre")).to_contain_text("index='sam'")
        assert set(requests) <= {"file", "data", "blob"}
        assert not page.problems
