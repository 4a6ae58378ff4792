import numpy as np
import pytest
from scipy import linalg, stats

import meg_nb as mn
from meg_nb.counting.rules import RULES
from meg_nb.detection.lanczos import top_eigenvalue

BARE = {"array": "radial24", "head": "sphere", "spacing": 0.04, "rate": 250}
THREE = [mn.Source(p) for p in [(0.05, 0, 0.05), (-0.05, 0.02, 0.05), (0, -0.06, 0.04)]]


def spiked(spikes, size, length, seed=0):
    rng = np.random.default_rng(seed)
    patterns = np.linalg.qr(rng.normal(size=(size, size)))[0][:, : len(spikes)]
    signal = patterns * np.sqrt(np.subtract(spikes, 1)) @ rng.normal(size=(len(spikes), length))
    return mn.from_arrays(signal + rng.normal(size=(size, length)), np.arange(length) / 1000)


@pytest.mark.parametrize("distribution", ["gaussian", "uniform", "t"])
def test_the_papers_demonstration(distribution):
    result = mn.count_sources(
        mn.simulate("yao_spectrum"), "spe", noise="none", distribution=distribution
    )
    np.testing.assert_allclose(result.spikes, [20, 17, 10, 7], rtol=0.1)
    assert (result.n_distinct, result.n_spiked, result.multiplicity.sum()) == (4, 100, 100)


def test_thresholds_by_hand_and_bai_ding():
    ds = spiked([9, 9, 4], 100, 400)
    result = mn.count_sources(ds, "spe", noise="none", delta=3, epsilon=2.5)
    assert result.multiplicity.values.tolist() == [2, 1]
    values = result.eigenvalue.values
    transform = (99 / 400 - 1) / values[2] + (1 / (np.delete(values, 2) - values[2])).sum() / 400
    assert result.spikes[1] == pytest.approx(-1 / transform)
    assert mn.count_sources(ds, "spe", noise="none", delta=3, epsilon=0).n_sources == 3
    estimates = [
        mn.count_sources(spiked([3], 100, 200, s), "spe", noise="none", epsilon=0, delta=3)
        for s in range(20)
    ]
    assert np.mean([one.spikes[0] for one in estimates]) == pytest.approx(3, rel=0.07)
    assert np.mean([one.eigenvalue[0] for one in estimates]) > 3.5


def test_textbook_rules_follow_their_formulas():
    ds = spiked([9, 4], 12, 300)
    values = np.linalg.eigvalsh(np.cov(ds.data.values[:, :, 0], bias=True))[::-1]
    k = np.arange(12)
    misfit = np.array(
        [-300 * (12 - n) * np.log(stats.gmean(values[n:]) / values[n:].mean()) for n in k]
    )
    expected = {
        "aic": 2 * misfit + 2 * k * (24 - k),
        "mdl": misfit + k * (24 - k) * np.log(300) / 2,
        "malinowski": [np.sqrt(values[n:].sum() / 300) / (12 - n) ** 1.5 for n in k],
    }
    for method, curve in expected.items():
        result = mn.count_sources(ds, method, noise="none")
        np.testing.assert_allclose(result.criterion, curve)
        assert result.n_sources == np.argmin(curve)
    share = mn.count_sources(ds, "pca", noise="none", share=0.7).n_sources.item()
    assert values[: share - 1].sum() < 0.7 * values.sum() <= values[:share].sum()


@pytest.mark.parametrize("noise", ["fourier", "residual", "threshold"])
def test_four_dipoles_in_any_unit_and_none_below_the_limit(noise):
    ds = mn.simulate("yao_dipoles", snr=0.1, spacing=0.04)
    for unit in (1, 1e15):
        result = mn.count_sources(ds.assign(data=unit * ds.data), "spe", noise=noise)
        assert result.n_sources == 4
        assert result.noise_level == pytest.approx(1, abs=0.1)
        assert set(result.peak_frequency.values[:4].round()) <= {10, 15, 20, 30}
    lost = mn.count_sources(mn.simulate("yao_dipoles", snr=1e-4, spacing=0.04), "spe", noise=noise)
    assert lost.n_sources == 0
    assert "below the detection limit" in lost.attrs["note"]


@pytest.mark.parametrize("method", ["auto", "spe", "mdl"])
def test_more_sensors_than_samples(method):
    assert mn.count_sources(spiked([200, 80], 150, 90), method, false_alarm=0.01).n_sources == 2


@pytest.mark.parametrize("noise", ["white", "unequal", "correlated", "lowpass"])
@pytest.mark.parametrize("trials", [1, 8, 24])
def test_the_default_count_is_calibrated(noise, trials):
    parts = {"noise": noise, "trials": trials, "baseline": 0.4, "duration": 0.4, **BARE}
    runs = [mn.simulate(sources=[], seed=seed, **parts) for seed in range(20)]
    p = np.array([mn.count_sources(ds, seed=i).p_value[0] for i, ds in enumerate(runs)])
    assert (p <= 0.05).sum() <= 4
    assert 2 <= (p <= 0.5).sum() <= 16  # two looks at one average make p conservative
    runs = [mn.simulate(sources=THREE, snr=10, seed=seed, **parts) for seed in range(3)]
    found = sorted(map(mn.count_sources, runs), key=lambda result: result.n_sources)[1]
    assert found.n_sources == 3
    assert (found.eigenvalue[:3] > found.threshold[:3]).all()


def test_a_brief_response_is_not_lost_in_a_long_window():
    burst = [mn.Source((0.05, 0, 0.05), waveform="gabor", width=0.03, frequency=20)]
    parts = {"snr": 0.03, "baseline": 1, "duration": 2, **BARE}
    runs = [mn.simulate(sources=burst, seed=seed, **parts) for seed in range(5)]
    assert np.median([mn.count_sources(ds).n_sources for ds in runs]) == 1
    assert np.median([mn.count_sources(ds, "mdl").n_sources for ds in runs]) == 0


def test_a_wrong_noise_cov_misleads_only_if_it_is_told_to_calibrate():
    right = mn.simulate(sources=THREE, noise="correlated", noise_cov=True, **BARE)
    wrong = right.assign(noise_cov=right.noise_cov * np.eye(24))
    assert mn.count_sources(right, false_alarm=0.01).n_sources == 3
    # With less power, but no noise counted.
    assert 1 <= mn.count_sources(wrong, false_alarm=0.01).n_sources <= 3
    assert mn.count_sources(wrong, calibration="noise_cov").n_sources > 3


def test_steady_sources_do_not_hide_behind_a_short_baseline():
    parts = BARE | {"array": "radial150", "snr": 0.5, "baseline": 0.2, "duration": 2}
    assert mn.count_sources(mn.simulate(sources=THREE, **parts), false_alarm=0.01).n_sources == 3


@pytest.mark.parametrize("calibration", ["noise_cov", "surrogates"])
def test_a_record_without_baseline(calibration):
    noise = "correlated" if calibration == "noise_cov" else "unequal"
    parts = {
        "baseline": 0,
        "duration": 4,
        "noise": noise,
        "noise_cov": calibration == "noise_cov",
        **BARE,
    }
    for sources in ([], THREE):
        result = mn.count_sources(
            mn.simulate(sources=sources, **parts).drop_dims("voxel"), false_alarm=0.01
        )
        assert (result.n_sources, result.attrs["calibration"]) == (len(sources), calibration)


def test_the_weakest_source_is_about_where_detection_starts():
    weakest = mn.count_sources(mn.simulate(sources=[], **BARE)).weakest_snr.item()
    for factor, expected in ((0.2, 0), (4, 1)):
        runs = [
            mn.simulate(sources=THREE[:1], snr=factor * weakest, seed=s, **BARE) for s in range(7)
        ]
        assert np.median([mn.count_sources(ds).n_sources for ds in runs]) == expected


def test_counts_over_time_and_side_by_side():
    late = mn.Source((0, -0.06, 0.04), waveform=lambda t, _: np.sin(150 * t) * (t >= 2))
    ds = mn.simulate(sources=[THREE[0], late], baseline=0, duration=4, **BARE)
    chunks = mn.count_over_time(ds, 1.0, method="mdl")
    assert chunks.n_sources.values.tolist() == [1, 1, 2, 2]
    np.testing.assert_allclose(
        mn.count_over_time(ds, 1.0, 0.5, method="mdl").start, np.arange(7) / 2
    )
    table = mn.compare_counts(ds, noise="residual")
    assert list(table.index) == ["auto", *RULES]
    assert table.n_spiked["auto"] == table.n_spiked["mdl"] == 2


def test_lanczos_matches_the_exact_eigenvalue():
    root = np.random.default_rng(0).normal(size=(150, 400))
    assert top_eigenvalue(root @ root.T) == pytest.approx(linalg.svdvals(root)[0] ** 2, rel=2e-3)
    assert top_eigenvalue(np.eye(150)) == pytest.approx(1)


def test_real_baselines_are_quiet_and_responses_are_not(real):
    for name in real.condition.values:
        halves = {"baseline": (None, -0.1), "active": (-0.099, 0)}
        assert mn.count_sources(real, condition=name, **halves).n_sources <= 1
        assert "visual" not in name or mn.count_sources(real, condition=name).n_sources >= 1


def test_the_mains_in_an_empty_room(formats):
    room = mn.load(formats / "test_move_anon_erm_raw.fif")
    room = room.isel(sensor=room.sensor_type == "mag")
    for band, hums in ((None, True), ((None, 50), False)):
        result = mn.count_sources(room, band=band)
        assert (abs(result.peak_frequency[: result.n_sources.item()] - 60) < 1).any() == hums


def test_errors(small):
    for options, message in [
        ({"method": "music"}, "'auto', 'spe', 'pca'"),
        ({"noise": "fourier"}, "calibration="),
        ({"calibration": "noise_cov"}, "no noise_cov"),
        ({"baseline": (-0.2, 0.2)}, "overlap"),
        ({"false_alarm": 5}, r"between 0\.001 and 0\.5"),
        ({"method": "spe", "delta": 0}, "no bulk"),
    ]:
        with pytest.raises(ValueError, match=message):
            mn.count_sources(small, **options)
