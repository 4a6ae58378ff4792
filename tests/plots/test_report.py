import html
import re

import pytest

import meg_nb as mn
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.plots.report.methods import methods_paragraph
from meg_nb.plots.report.references import cited_in
from meg_nb.support.checks import collecting_warnings

NAME = "<img src=x>{c0}"


def assert_cites_what_it_lists(text):
    named = set(re.findall(r"[(;] ?([^(;]+), (\d{4})\)", text))
    assert named
    assert named == {re.match(r"(.+?) \((\d{4})\)", work).groups() for work in cited_in(text)}


@pytest.mark.slow
def test_the_report_shows_and_describes_further_maps(small, tmp_path):
    ds = small.assign_coords(condition=("trial", ["a"] * 6 + [NAME] * 6))
    change = mn.power_change(ds, (8, 30), permutations=19, seed=5, method="dics", condition=NAME)
    maps = [change, mn.scan_over_time(ds, window=0.05), mn.time_frequency(ds, change)]
    mn.report(ds, tmp_path / "a.html", maps=maps, covariance="hard", c0=1.5, active=(0.05, 0.3))
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    sections = dict(re.findall(r"<h2>([^<:]+).*?</h2>(.*?)(?=<h2>|</html>)", page, re.DOTALL))
    text = html.unescape(re.search("<p>(.*?)</p>", sections["Methods"])[1])
    for fact in (
        "12 trials",
        "102 magnetometers, sampled at 200 Hz",
        "hard-thresholded covariance (c0 = 1.5;",
        "50 to 300 ms",
        "8 to 30 Hz",
        f"“{NAME}”",
        "DICS",
        "19 permutations",
        "seed 5",
        "windows of 50 ms",
    ):
        assert fact in text
    assert_cites_what_it_lists(text)
    assert sections["Methods"].count("<li>") == len(cited_in(text))
    assert f"<td>{mn.peaks(change).activity[0]:.3g}</td>" in sections["Change of power"]
    assert "Time (ms)</th>" in sections["Activity over time"]
    assert "AAL atlas, and approximate" in sections["Peaks"]
    with pytest.raises(ValueError, match="maps must be"):
        mn.report(ds, tmp_path / "a.html", maps=[ds])


def test_every_method_has_its_own_words(small):
    ds = small.isel(voxel=slice(None, None, 10))
    results = [
        *(mn.scan(ds, index) for index in INDICES),
        *(mn.scan(ds, covariance=name, loading=0.05, noise="white") for name in ESTIMATORS),
        mn.contrast(ds, "b", "a", 3),
        mn.contrast(ds, "b", "a", band=(8, 30)),
        mn.scan_over_time(ds, band=(8, 30)),
        mn.power_spectrum(ds),
        mn.count_sources(ds, "spe"),
        mn.find_sources(small, 1),
    ]
    texts = {methods_paragraph(ds, [result]) for result in results}
    assert len(texts) == len(results)
    for text in texts:
        assert not re.search(r"registered|[{}]|None|nan\b", text)
        assert_cites_what_it_lists(text)


def test_the_report_keeps_its_warnings_when_a_widget_collects_them(small, tmp_path):
    ds = small.isel(voxel=slice(None, None, 10)).copy(deep=True)
    ds["data"].values[0] = 0
    del ds.attrs["head_to_mni"]  # no cortex to draw
    with collecting_warnings():
        mn.report(ds, tmp_path / "a.html", clean=False)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert ds.sensor.values[0] in page[page.rindex("<h1>") : page.index("<h2>What was read")]
