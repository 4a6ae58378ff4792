import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.plots.report.methods import methods_paragraph
from meg_nb.widgets.start.load_form import LoadForm
from tests.lifelike import PARTS, lifelike
from tests.widgets.test_explorer import control


def both():
    return lifelike(array=f"{PARTS['array']}+eeg60", trials=12)


def write(path, types):
    data = 1e-6 * np.random.default_rng(0).normal(size=(len(types), 400))
    mne.io.RawArray(data, mne.create_info(len(types), 200, types)).save(path)
    return path


def test_the_form_offers_what_the_file_holds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cap.locs").touch()
    form = LoadForm(write(tmp_path / "both_raw.fif", ["mag"] * 4 + ["eeg"] * 3))
    assert form.arguments() == {}
    control(form, "Sensors").value = "both"
    assert control(form, "Montage").placeholder == "automatic, or cap.locs"
    for typed in ("biosemi64", "GSN-HydroCel-64_1.0", "cap.locs"):
        control(form, "Montage").value = typed
        assert form.arguments() == {"sensors": "both", "montage": typed}
        assert ("montage" in form.uses().values()) == (typed == "cap.locs")
    assert LoadForm(write(tmp_path / "eeg_raw.fif", ["eeg"] * 3)).takes("montage")
    assert not LoadForm(write(tmp_path / "meg_raw.fif", ["mag"] * 3)).takes("montage")


def test_the_scalp_is_drawn_in_microvolts_with_each_electrode_on_its_side():
    ds = both()
    figure = mn.plots.field_map(ds, 0.1, sensor_type="eeg")
    bar, electrodes = figure.data[:2]
    assert bar.marker.colorbar.title.text == "Potential (µV)"
    mean = ds.data[102:].mean("trial")
    assert bar.marker.cmax == pytest.approx(1e6 * float(abs(mean.sel(time=0.1)).max()), 1e-3)
    at = dict(zip(electrodes.text, np.column_stack([electrodes.x, electrodes.y]), strict=True))
    assert at["T7"][0] < -0.6 < 0.6 < at["T8"][0]
    assert at["Oz"][1] < -0.6 < 0.6 < at["Fp1"][1]
    assert np.linalg.norm(at["Cz"]) < 0.2
    alone = mn.plots.field_map(ds.isel(sensor=slice(102, None)), 0.1)
    np.testing.assert_array_equal(alone.data[1].x, electrodes.x)
    assert "Electrodes" in {trace.name for trace in mn.plots.alignment(ds).data}
    with pytest.raises(ValueError, match="montage"):
        mn.plots.field_map(ds.drop_vars("sensor_position"), sensor_type="eeg")


def test_the_methods_describe_the_sensors_that_were_used():
    ds = both()
    meg, eeg = (
        methods_paragraph(ds.isel(sensor=rows), []) for rows in (slice(102), slice(102, None))
    )
    assert "spherical" in meg
    assert "EEG" not in meg
    assert "three-layer" not in meg
    assert all(words in eeg for words in ("60 electrodes", "average reference", "three-layer"))
    assert "spherical" not in eeg
    assert "for MEG in a spherical conductor" in methods_paragraph(ds, [])
