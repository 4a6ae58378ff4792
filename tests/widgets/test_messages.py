"""What the page says is said in its own terms."""

import re
from html import unescape

import pytest

import meg_nb as mn
from tests.widgets.test_explorer import control, descendants, words
from tests.widgets.test_start import write_raw

PYTHON = re.compile(r"\w=|\b(ds|mn|mne)\.\w|\b[a-z]+_[a-z]+\b(?!\.fif)|\d s\b|Error")


def messages(widget):
    values = (str(getattr(one, "value", "")) for one in descendants(widget))
    found = re.findall(r'(?s)<p class="meg-(?:error|note|verdict)">(.*?)</p>', " ".join(values))
    return unescape(" ".join(found))


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"active": (0.1, 0.1)}, " ms. Choose a window"),
        ({"index": "tab", "lags": 5000}, "lower Lags"),
        ({"index": "tab", "over_time": True, "time_window": 0.01}, "set Moment (ms) to"),
        ({"rhythm": "delta", "active": (0, 0.1)}, "ms or more"),
        ({"noise": "full", "baseline": (-0.02, 0)}, "Set Noise model to Diagonal"),
    ],
)
def test_a_remedy_names_the_control_and_goes_once_it_is_done(small, settings, remedy):
    explorer = mn.explore(small.drop_dims("other_sensor", errors="ignore"))
    before = explorer.settings
    explorer.settings = settings
    assert remedy in messages(explorer)
    assert not PYTHON.search(messages(explorer))
    explorer.settings = before
    assert remedy not in messages(explorer)


def test_a_doubt_about_the_recording_goes_once_it_is_settled():
    ds = mn.simulate(array="neuromag306", trials=1, rate=200, spacing=0.03)
    ds.data[(ds.sensor_type == "mag").values] *= 1000
    explorer = mn.explore(ds, clean=False)
    explorer.tab = "data"
    assert "choose one under Sensor type" in words(explorer)
    control(explorer, "Sensor type").value = "grad"
    assert "sensor types disagree" not in words(explorer)


def test_the_form_is_answered_in_its_own_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raw("a_raw.fif")
    screen = mn.explore("a_raw.fif")
    for label, value, remedy in [
        ("To (ms)", 50_000, "Check From (ms) and To (ms)"),
        ("MRI", "a_raw.fif", "as an MRI image."),
        ("Leave out", "Z", "Leave out names 'Z'"),
    ]:
        before, control(screen, label).value = control(screen, label).value, value
        control(screen, "Open").click()
        assert remedy in messages(screen)
        assert not PYTHON.search(messages(screen))
        control(screen, label).value = before
