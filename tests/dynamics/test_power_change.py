import mne
import numpy as np
import pytest
from scipy import signal

import meg_nb as mn
from meg_nb.schema import positions
from meg_nb.signal import tapers
from meg_nb.simulation.cortex import array_info
from tests.lifelike import lifelike, misses_mm

FALLS = {"sources": 1, "response": "rhythm", "change": 0.5, "amplitude": 30e-9}


def strongest(result):
    return np.nanargmax(np.abs(result.activity.values))


def noise(rng, n_trials=12, times=None, n_sensors=16, n_voxels=10):
    """Coloured in space and time, with a rhythm in bursts, and the same before and after."""
    times = np.arange(-30, 70) / 200 if times is None else times
    shape = (n_sensors, len(times) + 50, n_trials)
    series = signal.lfilter([1], [1, -0.8], rng.normal(size=shape), axis=1)[:, 50:]
    series[0] *= rng.lognormal(0, 0.7, n_trials)
    data = np.tensordot(np.eye(n_sensors) + 0.4 * rng.normal(size=(n_sensors,) * 2), series, 1)
    leadfield, places = (
        rng.normal(size=(n_sensors, n_voxels, 3)),
        rng.uniform(0, 0.05, (n_voxels, 3)),
    )
    return mn.from_arrays(data, times, leadfield=leadfield, positions=places)


@pytest.mark.parametrize("method", ["lcmv", "dics"])
def test_a_lifelike_fall_is_placed_negative_and_significant(method):
    ds = lifelike(3, **FALLS)
    result = mn.power_change(ds, (15, 25), permutations=199, seed=0, method=method)
    peak = strongest(result)
    assert misses_mm(ds, positions(result)[[peak]])[0] < 15
    assert -7 < result.activity[peak] < -1.5  # the truth is -6 dB, less what noise fills in
    assert result.p_fwe[peak] == 1 / 200
    assert "note" not in result.attrs
    rises = mn.power_change(ds, permutations=199, seed=0, method=method, alternative="greater")
    assert rises.p[peak] > 0.99


def test_a_strong_lifelike_rise_does_not_cancel_itself():
    ds = lifelike(3, **FALLS | {"change": 2.5})
    result = mn.power_change(ds)
    assert misses_mm(ds, positions(result)[[strongest(result)]])[0] < 15
    assert result.activity.max() > 4  # the truth is 8 dB


def test_lifelike_noise_says_that_nothing_changed():
    with pytest.warns(mn.MegWarning, match="No change at 15–25 Hz"):
        result = mn.power_change(lifelike(3, sources=0))
    assert "p" not in result


@pytest.mark.parametrize("make", [tapers.band_pass_tapers, tapers.fourier_tapers])
def test_the_tapers_pass_the_band_alone(make):
    columns = make(400, 200, (15, 25))
    for frequency, power in ((20, 0.5), (17.3, 0.5), (10, 0), (31, 0)):
        wave = np.sin(2 * np.pi * frequency * np.arange(400) / 200 + 1) + 3
        # Of 20 tapers, half of one lies beyond the band's edges.
        assert ((wave @ columns) ** 2).sum() == pytest.approx(power, rel=1 / 40, abs=2e-4)


def test_it_equals_the_formulas():
    ds = noise(np.random.default_rng(0), times=np.arange(-50, 50) / 200)
    columns, data = tapers.band_pass_tapers(50, 200, (15, 25)), ds.data.values
    before, after = (
        np.einsum("atn,tk,uk,bun->ab", part, columns, columns, part, optimize=True) / 12
        for part in (data[:, :50], data[:, 50:])
    )
    pooled = (before + after) / 2
    inverse = np.linalg.inv(pooled + 0.1 * np.trace(pooled) / 16 * np.eye(16))
    results = {
        m: mn.power_change(ds, loading=0.1, measure=m) for m in ("db", "percent", "pseudo_t")
    }
    for voxel, field in enumerate(ds.leadfield.values.swapaxes(0, 1)):
        ratio = np.linalg.solve(field.T @ inverse @ inverse @ field, field.T @ inverse @ field)
        values, vectors = np.linalg.eig(ratio)
        gain = field @ vectors[:, values.argmax()].real
        w = inverse @ gain / (gain @ inverse @ gain)
        a, b, n = w @ after @ w, w @ before @ w, np.median(np.linalg.eigvalsh(pooled)) * w @ w
        expected = {
            "db": 10 * np.log10(a / b),
            "percent": 100 * (a - b) / b,
            "pseudo_t": (a - b) / 2 / n,
        }
        for measure, result in results.items():
            assert result.activity[voxel] == pytest.approx(expected[measure], rel=1e-4, abs=1e-5)
        assert results["db"].power[voxel] == pytest.approx(a, rel=1e-4)


def test_lifelike_dics_equals_mne():
    ds = lifelike(3, **FALLS).isel(voxel=slice(None, None, 15))
    info, times = array_info("neuromag102", 250.0), ds.time.values
    epochs = mne.EpochsArray(ds.data.values.transpose(2, 0, 1), info, tmin=times[0])
    windows = [(times[0], times[49]), (times[80], times[129])]
    before, after = (
        mne.time_frequency.csd_fourier(epochs, 14, 26, *window).mean() for window in windows
    )
    pooled = before.copy()
    pooled._data = (before._data + after._data) / 2
    places = {"rr": positions(ds), "nn": np.tile([0.0, 0, 1], (ds.sizes["voxel"], 1))}
    sphere = mne.make_sphere_model(tuple(ds.attrs["sphere_origin"]), head_radius=None)
    space = mne.setup_volume_source_space(pos=places)
    forward = mne.make_forward_solution(info, None, space, sphere, eeg=False)
    filters = mne.beamformer.make_dics(
        info, forward, pooled, 0.05, pick_ori="max-power", weight_norm="unit-noise-gain",
        reduce_rank=True, depth=None, real_filter=True,
    )  # fmt: skip
    b, a = (mne.beamformer.apply_dics_csd(csd, filters)[0].data[:, 0] for csd in (before, after))
    ds = ds.assign(leadfield=ds.leadfield.copy(data=forward["sol"]["data"].reshape(102, -1, 3)))
    ours = mn.power_change(ds, (14, 26), windows[1], windows[0], method="dics", loading=0.05)
    np.testing.assert_allclose(ours.power / ours.baseline_power, a / b, rtol=1e-6)


def test_the_family_wise_error_is_calibrated_with_unequal_windows():
    rng = np.random.default_rng(1)
    results = [mn.power_change(noise(rng), permutations=99, seed=0) for _ in range(200)]
    least = [float(result.p_fwe.min()) for result in results]
    means = [float(result.activity.mean()) for result in results]
    assert abs(np.mean(means)) < 3 * np.std(means) / 200**0.5
    assert 0.01 <= np.mean(np.array(least) <= 0.05) <= 0.1
    assert 0.38 <= np.mean(np.array(least) <= 0.5) <= 0.62


def test_all_of_a_window_counts_and_nothing_outside_it():
    ds = noise(np.random.default_rng(2), times=np.arange(-40, 80) / 200)
    usual = mn.power_change(ds, active=(0, 0.3), loading=1e6)
    for time, counts in ((0.01, True), (0.29, True), (0.31, False)):
        louder = ds.assign(data=ds.data + 50 * (abs(ds.time - time) < 1e-3))
        changed = mn.power_change(louder, active=(0, 0.3), loading=1e6)
        assert np.allclose(changed.power, usual.power, rtol=1e-3) != counts


def test_induced_power_ignores_what_is_phase_locked():
    ds = noise(np.random.default_rng(3))
    wave = (
        3
        * np.sin(2 * np.pi * 20 * ds.time)
        * (ds.time > 0)
        * ds.leadfield[:, 4, 0].drop_vars(["x", "y", "z", "voxel", "orientation"], errors="ignore")
    )
    locked = ds.assign(data=ds.data + wave)
    assert strongest(mn.power_change(locked)) == 4
    induced = [mn.power_change(one, power="induced").activity for one in (ds, locked)]
    np.testing.assert_allclose(*induced, atol=1e-4)


@pytest.fixture(scope="module")
def resting():
    """A 10 Hz rhythm at voxel 4, and an empty room with another rate and order of sensors."""
    rng = np.random.default_rng(4)
    ds = noise(rng, 1, np.arange(6000) / 200)
    wave = 2 * np.sin(2 * np.pi * 10 * ds.time.values)[:, None]
    data = rng.normal(size=(16, 6000, 1)) + ds.leadfield.values[:, 4, 0, None, None] * wave
    names = ds.sensor.values[::-1]
    room = mn.from_arrays(
        2**0.5 * rng.normal(size=(16, 12000, 1)), np.arange(12000) / 400, sensors=names
    )
    return ds.assign(data=ds.data.copy(data=data)), room


def test_rest_is_measured_against_the_empty_room(resting):
    ds, room = resting
    alpha = mn.power_change(ds, "alpha", baseline=room)
    fixed = ds.isel(orientation=[0])  # the choice of a direction would favour chance rises
    beta = mn.power_change(fixed, "beta", baseline=room)
    assert alpha.activity.argmax("voxel") == 4
    assert alpha.power[4] == pytest.approx(2, rel=0.1)
    # The noise per hertz is the same, and 1,000 samples of each measure a ratio to 0.27 dB.
    assert np.abs(beta.activity).max() < 3 * 0.27
    with pytest.raises(ValueError, match=r"baseline=mn.load"):
        mn.power_change(ds, "alpha")
    with pytest.raises(ValueError, match="lacks the sensors"):
        mn.power_change(ds, "alpha", baseline=room.isel(sensor=slice(1, None)))
    with pytest.raises(ValueError, match="Permutations exchange"):
        mn.power_change(ds, "alpha", baseline=room, permutations=99)
    given = fixed.assign(noise_cov=(("sensor", "other_sensor"), np.eye(16))).assign_coords(
        other_sensor=ds.sensor.values
    )
    with pytest.warns(mn.MegWarning, match="noise_cov has no spectrum"):
        assert np.abs(mn.power_change(given, "beta").activity).max() < 0.8


def test_a_voxels_spectrum_is_welchs(resting):
    ds, room = resting
    result = mn.power_spectrum(ds, (2, 40), baseline=room)
    assert np.unravel_index(result.activity.values.argmax(), (10, 39)) == (4, 8)
    assert result.power.sel(frequency=slice(8, 12))[4].sum() == pytest.approx(2, rel=0.1)
    assert abs(result.activity.sel(frequency=slice(20, 40)).mean()) < 0.3
    # Under a lead field that one sensor alone hears, and white noise, the filter is that sensor.
    alone = ds.assign(
        leadfield=ds.leadfield[:, :, :1] * 0 + (ds.sensor == ds.sensor[0]).values[:, None, None]
    ).isel(orientation=[0])
    data = (
        np.random.default_rng(0).normal(size=ds.data.shape) * np.r_[1, [1e-4] * 15][:, None, None]
    )
    alone = alone.assign(data=ds.data.copy(data=data))
    expected = signal.welch(data[0, :, 0], 200, nperseg=200)[1][2:41]
    np.testing.assert_allclose(
        mn.power_spectrum(alone, (2, 40), clean=False).power[0], expected, rtol=0.05
    )


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"band": (19, 21)}, "resolves .* Hz, and the band is 2 Hz wide.*widen the band"),
        ({"band": (6, 16)}, "under two cycles at 11 Hz"),
    ],
)
def test_a_window_that_is_too_short_gets_a_sentence(options, sentence):
    with pytest.warns(mn.MegWarning, match=sentence):
        mn.power_change(noise(np.random.default_rng(0)), **options)


def test_a_filter_that_reaches_into_the_baseline_gets_a_sentence():
    ds = noise(np.random.default_rng(0))
    with pytest.warns(mn.MegWarning, match="spreads activity over about 0.1 s.*leave 0.1 s"):
        mn.power_change(mn.band_filter(ds, (15, 25)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (50, 60)}, "filtered to 0–40 Hz"),
        ({"band": "mu"}, "Unknown band 'mu'"),
        ({"band": (25, 15)}, "is empty"),
        ({"active": (-0.1, 0.2)}, "overlap"),
        ({"active": (0.1, 0.11)}, "too short to show a rhythm"),
        ({"measure": "t"}, "pseudo_t"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mn.power_change(noise(np.random.default_rng(0)).assign_attrs(lowpass=40.0), **options)


def test_a_lifelike_contrast_in_a_band():
    parts = FALLS | {"change": 2.5, "trials": {"a": 40, "b": 40}, "gains": {"b": 0}}
    ds = mn.simulate("lifelike", seed=1, array="neuromag102", spacing=0.01, **parts)
    result = mn.contrast(ds, "a", "b", 99, 0, band=(15, 25))
    assert result.p_fwe[strongest(result)] == 0.01
    with pytest.warns(mn.MegWarning, match="into the baseline"):
        named = mn.contrast(ds, "a", "b", band="beta", index="sam")
    filtered = mn.contrast(
        mn.band_filter(ds, "beta"), "a", "b", index="sam", trials="covariance_first"
    )
    np.testing.assert_array_equal(named.activity, filtered.activity)
    assert misses_mm(ds, positions(result)[[strongest(result)]])[0] < 15
    assert list(result.attrs["band"]) == [15, 25]
