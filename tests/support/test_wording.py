"""Messages in code, and on the page."""

import inspect

import pytest

import meg_nb as mn
from meg_nb.support.checks import MegWarning
from meg_nb.support.file_errors import reading
from meg_nb.support.wording import on_page, seconds, worded


def test_a_remedy_keeps_its_page_wording_inside_other_text():
    remedy = worded(r"Pass x='\1'.", page=r"Press \1.")
    assert remedy == r"Pass x='\1'."
    assert on_page(f"a.fif: It failed. {remedy} More.") == r"a.fif: It failed. Press \1. More."


def test_times_are_exchanged_whole():
    text = f"{seconds(0.1)}, {seconds(-0.2, 0.1)}, {seconds(24)}; 10.1 s, -0.1 s, 24 sensors"
    assert text.startswith("0.1 s, -0.2 to 0.1 s, 24 s;")
    assert on_page(text) == "100 ms, -200 to 100 ms, 24000 ms; 10.1 s, -0.1 s, 24 sensors"


@pytest.mark.parametrize("crash", [AssertionError(), KeyError("nchan"), ValueError("reshape")])
def test_a_readers_crash_is_not_passed_on_to_the_page(crash):
    with pytest.raises(ValueError, match="Cannot read") as caught, reading(__file__, "a record"):
        raise crash
    assert str(crash) in str(caught.value)
    assert on_page(str(caught.value)).splitlines()[0] == f"Cannot read {__file__} as a record."


@pytest.mark.parametrize("method", [mn.scan, mn.count_sources, mn.estimate_covariance])
def test_a_warning_points_at_the_users_line(small, method):
    with pytest.warns(MegWarning) as heard:
        line = inspect.currentframe().f_lineno + 1
        small.pipe(method, active=(0, 400))
    assert {(one.filename, one.lineno) for one in heard} == {(__file__, line)}
