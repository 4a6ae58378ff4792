import mne
import numpy as np
import pytest

import meg_nb as mn

ONSETS = 100 + 200 * np.arange(6)


def pulses(codes=(1, 2), level=0, width=20):
    line = np.full(1400, float(level))
    for onset, code in zip(ONSETS, np.resize(codes, 6), strict=True):
        line[onset : onset + width] += code
    return line


def changed(line, *changes):
    for start, stop, amount in changes:
        line[start:stop] += amount
    return line


def cut(line, **options):
    """Each trial's onset, from sensors that count the samples, and its condition."""
    clock = np.arange(len(line), dtype=float)
    info = mne.create_info(["a", "b", "STI101"], 1000.0, ["mag", "mag", "stim"])
    raw = mne.io.RawArray([clock, clock**2, line], info, first_samp=77)
    ds = mn.load(raw, events="trigger", epoch=(0, 0.01), **options)
    return ds.data.values[0, 0].astype(int).tolist(), ds.condition.values.tolist()


LINES = {
    "rises in two steps": (changed(pulses((1, 6)), (300, 301, -4)), (1, 6)),
    "rises in three steps": (changed(pulses((1, 7)), (300, 301, -6), (301, 302, -4)), (1, 7)),
    "overshoots": (changed(pulses((1, 6)), (300, 301, 1)), (1, 6)),
    "falls in two steps": (changed(pulses((2, 6)), (320, 321, 2)), (2, 6)),
    "one sample long": (pulses(width=1), (1, 2)),
    "top bit of 16": (pulses(level=-(2**15)), (1, 2)),
    "top bit of 32": (pulses(level=-(2**31)), (1, 2)),
    "coils throughout": (pulses(level=0x0F00), (1, 2)),
    "coils switched on late": (changed(pulses(), (40, 1400, 0x0F00)), (1, 2)),
    "a stuck low bit": (pulses((2, 4), level=1), (2, 4)),
    "each code held until the next": (pulses((3, 1), width=200), (3, 1)),
    "held, with a pause": (changed(pulses((1, 3), width=200), (690, 700, -1)), (1, 3)),
    "volts": (pulses((5, 3)) + np.random.default_rng(0).normal(0, 0.02, 1400), (5, 3)),
}


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("kind", LINES)
def test_each_trigger_gives_one_trial_at_its_onset(kind, named):
    line, codes = LINES[kind]
    found = cut(line, event_id=codes if named else None)
    assert found == (ONSETS.tolist(), [str(code) for code in codes] * 3)


@pytest.mark.parametrize("span", [(250, 400), (250, 310), (310, 400), (300, 400), (50, 950)])
@pytest.mark.parametrize("button", [256, -(2**15)])
def test_codes_are_found_under_a_button(span, button):
    line = changed(pulses(), (*span, button))
    assert cut(line, event_id={"a": 1, "b": 2}) == (ONSETS.tolist(), ["a", "b"] * 3)


def test_buttons_that_rest_high():
    line = changed(
        pulses(level=768), (200, 230, -256), (480, 540, -512), (800, 830, -256), (1000, 1030, -512)
    )
    assert cut(line, event_id=[1, 2]) == (ONSETS.tolist(), ["1", "2"] * 3)


def test_one_long_block_is_an_event():
    assert cut(changed(np.zeros(1400), (100, 1400, 5))) == ([100], ["5"])
    assert cut(changed(pulses(), (50, 1300, 64)), event_id=[64]) == ([50], ["64"])


def test_a_button_keeps_its_own_code():
    onsets, codes = cut(changed(pulses(), (250, 400, 256)))
    assert (onsets[:3], codes[:3]) == ([100, 250, 300], ["1", "256", "2"])


def test_a_code_is_not_found_inside_another():
    assert cut(pulses((1, 3)), event_id=[1])[0] == ONSETS[::2].tolist()
    assert cut(changed(pulses((1, 2)), (310, 320, 1)), event_id=[1])[0] == ONSETS[::2].tolist()


def test_codes_may_be_named_as_mne_lists_them():
    assert cut(pulses(level=256), event_id={"a": 257})[0] == ONSETS[::2].tolist()


def test_a_mask_settles_what_is_in_doubt(capsys):
    line = changed(pulses(), (300, 320, 512))
    with pytest.warns(mn.MegWarning, match="'514'.*trigger_mask=255"):
        cut(line, event_id=[1, 2])
    assert "Trials: '1' x 3, '2' x 2." in capsys.readouterr().out
    assert cut(line, trigger_mask=255) == (ONSETS.tolist(), ["1", "2"] * 3)
    with pytest.raises(ValueError, match="trigger_mask must be a whole number"):
        cut(line, trigger_mask="low")
