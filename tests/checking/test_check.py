import ipywidgets as w
import mne
import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.support.wording import on_page
from tests.mne_cases import left_epochs

HOSTILE = "<img src=x onerror=alert(1)>"


def warnings_of(ds):
    found = mn.check(ds).found
    return " ".join(found[found.index.str.startswith("Warning")])


def test_the_sample_recording_is_described_and_passes(real, tmp_path):
    found = mn.check(real).found
    assert (found["System"], found["Rank"]) == ("Neuromag/MEGIN", "302 of 305")
    assert "'Left visual' x 1" in found["Trials"]
    assert "MEG 2443" in found["Left out"]
    assert not warnings_of(real)
    part = real.isel(voxel=slice(0, None, 50), trial=0)
    mn.save(part, tmp_path / "a.nc")
    assert mn.check(mn.load(tmp_path / "a.nc")).equals(mn.check(part))


@pytest.mark.parametrize("array", ["neuromag306", "ctf275", "opm", "radial91"])
def test_sound_simulations_pass(array):
    assert not warnings_of(mn.simulate(array=array, spacing=0.03, trials=2, rate=200))


@pytest.mark.parametrize("factor", [100, 0.01, 5, -1])
def test_one_sensor_type_in_the_wrong_unit(real, factor):
    wrong = real.assign(data=real.data * xr.where(real.sensor_type == "grad", factor, 1))
    with pytest.warns(mn.MegWarning, match="sensor types disagree") as caught:
        mn.check(wrong)
    gain = float(str(caught[0].message).split(" read ")[1].split()[0])
    assert gain == pytest.approx(1 / factor, rel=0.25)


def test_noise_alone_still_shows_a_wrong_unit(formats):
    ds = mn.load(formats / "neuromag_epoched_v7.mat", spacing=0.03)
    assert "disagree" not in warnings_of(ds)
    assert "disagree" in warnings_of(
        ds.assign(data=ds.data * xr.where(ds.sensor_type == "grad", 100, 1))
    )


@pytest.mark.parametrize(
    ("shift", "message"),
    [((0.035, 0, 0), "sensors inside it"), ((0, 0, 0.05), "outside the helmet")],
)
def test_a_head_that_is_not_in_the_helmet(shift, message):
    epochs = left_epochs()
    epochs.info["dev_head_t"]["trans"][:3, 3] += shift
    assert message in warnings_of(mn.load(epochs, spacing=0.03))


def test_a_forward_solution_whose_sources_leave_the_head(files):
    evoked = mne.read_evokeds(files["source"], 0).pick("mag")
    for centre, wrong in (((0, 0.015, 0.05), False), ((0, -0.03, 0.08), True)):
        space = mne.setup_volume_source_space(pos=20, sphere=(*centre, 0.07), sphere_units="m")
        sphere = mne.make_sphere_model(centre, None)
        forward = mne.make_forward_solution(evoked.info, None, space, sphere)
        assert ("outside the head shape" in warnings_of(mn.load(evoked, forward=forward))) == wrong


def test_femtotesla_taken_for_tesla(small):
    assert "cannot be MEG in SI" in warnings_of(mn.from_arrays(1e15 * small.data, small.time))


def test_the_picture_has_each_part_in_its_place(real):
    figure = mn.plots.alignment(real)
    above = {trace.name: trace for trace in figure.data if trace.xaxis == "x3"}
    np.testing.assert_allclose(above["Sensors"].x, 1000 * real.sensor_position[:, 0], atol=1e-3)
    left, nasion, right = zip(above["Ears and nasion"].x, above["Ears and nasion"].y, strict=True)
    assert left[0] < -60 < 60 < right[0]
    assert nasion[1] > 90
    assert min(above["Sensors"].y) < min(above["Skull"].y) < min(above["Grid"].y)


@pytest.mark.slow
def test_explorer_and_report_show_it_as_text(small, tmp_path):
    ds = small.assign_coords(condition=("trial", [HOSTILE] * 12))
    explorer = mn.explore(ds)
    explorer.tab = "data"
    table, picture = explorer._panels["data"].children[-1].content.children
    assert isinstance(table, w.HTML)
    assert "Sensors" in {trace.name for trace in picture._figure.data}
    mn.report(ds, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert [row for row in table.value.split("</tr>") if row not in on_page(page)] == []
    assert "From above" in page
    assert "&lt;img src=x" in table.value
    assert HOSTILE not in page
