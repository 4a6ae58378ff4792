import numpy as np
import pytest
from scipy import stats
from scipy.fft import dct

import meg_nb as mn
from meg_nb.covariance.learned import prior_share
from meg_nb.covariance.selection import select
from meg_nb.detection import trial_null
from meg_nb.detection.choice import make_null
from meg_nb.detection.evidence import Draws
from meg_nb.detection.null import whitened
from meg_nb.detection.waveforms import Waveforms
from meg_nb.dipoles import uncertainty
from meg_nb.preparation.dipole_scores import energies, orthonormal

BARE = {"array": "radial32", "head": "sphere", "spacing": 0.025, "rate": 200}


def test_p_values_of_gumbel_maxima_are_uniform_despite_few_draws():
    rng, found = np.random.default_rng(0), []

    def draw(_):
        return {"one": 20 + 2 * rng.gumbel(), "other": 300 + 25 * rng.gumbel()}

    for _ in range(1000):
        found.append(Draws(draw).test(draw(None), 0.05))
    assert all(one.stands_out == (one.p_value < 0.05) for one in found)
    assert stats.binomtest(sum(one.stands_out for one in found), 1000, 0.05).pvalue > 0.01


def test_a_case_in_doubt_gets_more_draws_before_it_is_denied():
    scores = np.r_[np.linspace(-2, 2, 10), np.linspace(-1, 1, 30)]
    draws = Draws(lambda number: {"brief": scores[number]})
    clear, doubtful = {"brief": 100.0}, {"brief": 2.9}
    assert draws.test(clear, 0.05).stands_out
    assert not draws.judge(doubtful, 0.05).stands_out
    found = draws.test_each([clear, doubtful], 0.05)
    assert found[1].stands_out
    assert found[0].thresholds == found[1].thresholds


def test_every_shape_has_unit_noise_under_a_coloured_spectrum():
    rng, spectrum = np.random.default_rng(0), np.r_[1 / np.arange(1, 41), np.full(60, 1e-6)]
    waveforms = Waveforms(spectrum, 250)
    noise = waveforms.whiten(rng.normal(size=(4000, 100)) * spectrum**0.5)
    energies = waveforms.energies(noise.T[None])
    expected = {"brief": 1, "lasting": 1, "slow": 1, "rhythmic": 2, "sustained": 40}
    for kind, mean in expected.items():
        np.testing.assert_allclose(energies[kind].mean(axis=1), mean, rtol=0.1)


@pytest.mark.parametrize("width", [0.008, 0.025, 0.07])
def test_some_shape_holds_most_of_any_bump(width):
    waveforms, times = Waveforms(np.ones(100), 250), np.arange(100) / 250
    bumps = np.exp(-(((times - np.linspace(0.1, 0.3, 17)[:, None]) / width) ** 2) / 2)
    energies = waveforms.energies(waveforms.whiten(dct(bumps, norm="ortho")).T[None])
    held = np.vstack([energies[kind] for kind in ("brief", "lasting", "slow")]).max(axis=0)
    assert (held > 0.75 * energies["sustained"][0]).all()


def test_shrinkage_matches_scikit_learn():
    from sklearn.covariance import oas

    samples = np.random.default_rng(0).normal(size=(80, 200)) * np.linspace(1, 3, 200)
    ours = prior_share(samples.T @ samples / 80, 80)
    # scikit-learn leaves out the terms in 2 / size.
    assert ours == pytest.approx(oas(samples, assume_centered=True)[1], rel=0.02)


def test_the_radius_holds_95_per_cent_of_its_gaussian():
    covariance = np.diag([25e-6, 4e-6, 1e-6])
    total = covariance + uncertainty.HEAD_MODEL_ERROR**2 * np.eye(3)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), total, 20_000)
    inside = np.linalg.norm(errors, axis=1) < uncertainty.radii(covariance[None])[0]
    assert inside.mean() == pytest.approx(0.95, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [{"trials": 16}, {"trials": 1}, {"baseline": 0, "noise_cov": True}]
)
def test_the_fit_finds_no_dipole_in_brain_noise(design):
    parts = {"noise": "brain", "baseline": 0.2, "duration": 0.4} | BARE | design
    found = [mn.find_sources(mn.simulate(sources=[], seed=s, **parts)) for s in range(20)]
    assert sum(one.n_sources > 0 for one in found) <= 3


def test_copies_of_one_trial_are_not_taken_to_show_the_noise():
    ds = mn.simulate(sources=[mn.Source((0.04, 0, 0.06))], **BARE).isel(trial=[0] * 12)
    assert mn.count_sources(ds, trials="average_first").attrs["calibration"] == "baseline"
    assert mn.localisation_bias(mn.scan(ds)) < 0.04


def test_overlapping_windows_are_scanned_as_they_are(small):
    whole, apart = (mn.scan(small, baseline=(None, 0.1), active=(at, None)) for at in (0, 0.101))
    assert whole.attrs["active"][0] == 0
    assert whole.attrs["trials_found"] == apart.attrs["trials_found"] != "nothing"


def test_the_fit_says_why_it_differs_from_the_count():
    pair = [mn.Source((x, 0, 0.05)) for x in (-0.05, 0.05)]
    found = mn.find_sources(mn.simulate(sources=pair, correlation=1, **BARE), false_alarm=0.01)
    assert "1 component, and the fit 2 dipoles: sources with like time" in found.attrs["note"]


def test_the_trials_null_is_the_same_however_many_trials_are_read_at_once(monkeypatch):
    ds = mn.simulate(sources=[], trials=53, baseline=0.2, duration=0.4, **BARE)

    def powers():
        comparison = make_null(select(ds, np.arange(53)), None, None).given(np.empty((32, 0)))
        return [comparison.observed.power, comparison.draw(3).power]

    whole = powers()
    monkeypatch.setattr(trial_null, "BLOCK_VALUES", 3 * 32 * 40)  # which cuts through the groups
    np.testing.assert_allclose(powers(), whole, atol=1e-4 * np.abs(whole).max())


def test_shapes_on_the_series_score_as_shapes_on_each_course():
    rng = np.random.default_rng(0)
    waveforms = Waveforms(1 / (1 + np.arange(120) / 30), 400)
    series = rng.normal(size=(12, len(waveforms.passed))).astype(np.float32)
    filters = orthonormal(rng.normal(size=(2, 12, 50)).astype(np.float32))
    found = energies(filters, whitened(series, None, waveforms))
    expected = waveforms.energies(series.T @ filters)
    assert list(found) == list(expected)
    for kind, energy in expected.items():
        np.testing.assert_allclose(found[kind], energy, rtol=1e-4, atol=1e-4)
