"""What must not matter: orders, names, units, and where a record is split into files.

A rigid move of head and sensors is in io/test_header.py.
"""

from functools import cache

import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.schema import positions
from tests.lifelike import lifelike
from tests.mne_cases import left_epochs

LOAD = {"spacing": 0.025, "progress": False}


@cache
def recording(artefacts=None):
    parts = {"trials": {"a": 16, "b": 14}, "gains": {"b": 0.3}, "artefacts": artefacts}
    return mn.simulate("lifelike", array="neuromag102", spacing=0.025, rate=125, seed=3, **parts)


def results(ds, names=("a", "b"), unit=1.0):
    sources = mn.find_sources(ds)
    return {
        "map": mn.scan(ds).activity.values,
        "map of one": mn.scan(ds, condition=names[1]).activity.values,
        "places": positions(sources),
        "moments": sources.moment.values / unit,
        "count": mn.count_sources(ds).n_sources.values,
        "contrast": mn.contrast(ds, *names).activity.values,
        "power": mn.power_change(ds, (15, 25)).activity.values,
    }


@cache
def expected(artefacts=None):
    found = results(recording(artefacts))
    assert len(found["places"])
    return found


def assert_same(found, wanted, share=1e-4):
    for name, values in wanted.items():
        limit = share * np.nanmax(np.abs(values))
        np.testing.assert_allclose(found[name], values, rtol=0, atol=limit, err_msg=name)


@pytest.mark.parametrize(
    ("dim", "artefacts"), [("sensor", None), ("sensor", "blinks"), ("trial", None)]
)
def test_order_does_not_matter(dim, artefacts):
    ds = recording(artefacts)
    order = np.random.default_rng(1).permutation(ds.sizes[dim])
    assert_same(results(ds.isel({dim: order})), expected(artefacts))


def test_names_of_conditions_and_the_unit_of_the_data_do_not_matter():
    ds, names = recording(), ("z/last", "0 <first>")
    ds = ds.assign_coords(condition=("trial", np.where(ds.condition == "a", *names)))
    assert_same(results(ds.assign(data=ds.data * 1e15), names, 1e15), expected())


def test_units_of_length_time_and_each_sensor_type_do_not_matter():
    ds = lifelike(1, spacing=0.02, sources=1)
    types = np.where(np.arange(102) % 3, "grad", "mag")

    def fitted(gains, length, second, **units):
        made = mn.from_arrays(
            ds.data.values * gains[:, None, None],
            ds.time.values * second,
            leadfield=ds.leadfield.values * gains[:, None, None],
            positions=positions(ds) * length,
            sensor_types=types,
            **units,
        )
        sources = mn.find_sources(made)
        found = {"places": positions(sources), "latency": sources.peak_latency.values}
        return found | {"map": mn.scan(made).activity.values, "moments": sources.moment.values}

    other = fitted(np.where(types == "mag", 1e15, 1e13), 1e3, 1e3, length_unit="mm", time_unit="ms")
    assert_same(other, fitted(np.ones(102), 1, 1))


def runs(shift):
    both = [left_epochs(n_trials=14, seed=seed) for seed in range(2)]
    both[1].info["dev_head_t"]["trans"][2, 3] += shift
    with both[1].info._unlock():
        both[1].info["lowpass"] = 100.0
    return [both[0], both[1].reorder_channels(both[1].ch_names[::-1])]


@pytest.mark.parametrize("shift", [0, 0.008])
def test_order_of_files_does_not_matter(shift):
    forth, back = (mn.load(runs(shift)[::step], **LOAD) for step in (1, -1))
    assert forth.attrs["lowpass"] == back.attrs["lowpass"]
    assert "filtered differently" in forth.attrs["doubts"]
    assert_same(*({"map": mn.scan(ds).activity.values} for ds in (forth, back)))


@pytest.mark.parametrize("seed", range(2))
def test_splitting_a_record_between_trials_does_not_matter(tmp_path, seed):
    epochs, rng = left_epochs(n_trials=64), np.random.default_rng(seed)
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp=777)
    raw.set_annotations(mne.Annotations(0.2 + 0.6 * np.arange(64), 0, ["odd", "even"] * 32))
    edges = [0, *np.sort(rng.choice(np.arange(1, 64), 2, replace=False)), 64]
    paths = [tmp_path / f"{number}_raw.fif" for number in range(3)]
    for path, start, stop in zip(paths, edges, edges[1:], strict=False):
        raw.copy().crop(0.6 * start, 0.6 * stop - 0.004).save(path, fmt="double")
    cuts = {"events": "annotations", "epoch": (-0.2, 0.396), **LOAD}
    whole, parts = mn.load(raw, **cuts), mn.load(paths, **cuts)
    np.testing.assert_allclose(parts.data, whole.data, rtol=1e-6)
    np.testing.assert_array_equal(parts.condition, whole.condition)
    assert_same(*({"map": mn.scan(ds).activity.values} for ds in (parts, whole)))
