import pytest
from playwright.sync_api import expect

from tests.browser import frontend as ui

pytestmark = pytest.mark.usefixtures("chromium")
EXPLORER = """import meg_nb as mn
design = {"array": "neuromag102", "spacing": 0.02, "trials": 30, "sources": 2}
ds = mn.simulate("lifelike", artefacts="blinks", references=True, **design)
ds.data[20, 100:, 5] += 1e-10
mn.explore(ds)"""


def test_clicks_overrule_the_cleaning(lab):
    page = lab.run(EXPLORER)
    app = page.locator(".meg-nb").first
    expect(app.locator(".meg-answer")).to_contain_text("; also blinks")
    insets = app.locator(".meg-insets button")
    expect(insets).to_have_count(2)
    insets.last.click()
    expect(app.locator(".meg-answer button").last).to_have_attribute("aria-current", "true")

    ui.open_tab(app, "Data")
    said = app.locator(".meg-plain")
    expect(said).to_contain_text("trial 5 (")
    scores, patterns = (
        app.locator(".js-plotly-plot:visible", has_text=text)
        for text in ("Trials against sensors", "Blinks")
    )
    ui.click_at(page, scores, 5, 50)
    expect(said).not_to_contain_text("trial 5 (")
    ui.click_at(page, patterns, 100, 0, "2")
    expect(patterns).to_contain_text(": kept")
    worst, sensor = ui.drawn(scores, "[data.at(-1).x[20], 20]")
    ui.click_at(page, scores, worst, sensor, "2")
    expect(app).to_contain_text("Left out: ")
    ui.open_tab(app, "Code")
    expect(app.locator("pre")).to_contain_text("keep_trials=[5], keep_patterns=['blinks")
    expect(app.locator("pre")).to_contain_text("drop_sel")
    ui.open_tab(app, "Data")
    app.get_by_label("Clean", exact=True).uncheck()
    expect(said).to_contain_text("Artefacts were not looked for: Clean is off")
    expect(scores).to_have_count(0)
