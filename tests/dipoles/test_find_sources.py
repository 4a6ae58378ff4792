import numpy as np
import pytest

import meg_nb as mn
from meg_nb.schema import positions
from tests.mne_cases import miss_mm

PLACES = [(-0.052, 0.007, 0.061), (0.048, 0.013, 0.056), (0.006, -0.047, 0.073)]


def simulated(count, **parts):
    sources = [mn.Source(place) for place in PLACES[:count]]
    return mn.simulate(sources=sources, array="neuromag102", duration=0.8, baseline=0.5, **parts)


def errors_mm(found):
    gaps = np.linalg.norm(positions(found, "true_")[:, None] - positions(found), axis=2)
    return 1000 * gaps.min(axis=1), gaps.argmin(axis=1)


@pytest.mark.parametrize("correlation", [0, 0.95, 1])
@pytest.mark.parametrize("count", [2, 3])
def test_correlated_sources_are_all_found(count, correlation):
    ds = simulated(count, correlation=correlation, snr=0.5)
    found = mn.find_sources(ds, false_alarm=0.01)
    assert found.n_sources == count
    errors, which = errors_mm(found)
    assert errors.max() < 4
    for true, fitted in enumerate(which):
        sign = found.direction.values[fitted] @ ds.true_direction.values[true]
        assert abs(sign) > 0.95
        truth = ds.true_moment.values[true, :, 0]
        assert sign * found.moment.values[fitted] @ truth / (truth @ truth) == pytest.approx(
            1, abs=0.2
        )
        voxel = np.nanargmax(found.maps[fitted].values)
        assert np.linalg.norm(positions(ds)[voxel] - PLACES[true]) < 0.013
    assert found.explained.sum() == pytest.approx(1 / 3, abs=0.12)


@pytest.mark.parametrize("head", ["exact", "interpolated", "grid"])
def test_one_strong_source_off_the_grid_is_one(head):
    ds = simulated(1, snr=50)
    found = mn.find_sources(
        ds.drop_dims("coil") if head == "interpolated" else ds, refine=head != "grid"
    )
    assert found.n_sources == 1
    assert errors_mm(found)[0].max() < (8 if head == "grid" else 0.5)


def test_noise_gives_none():
    found = mn.find_sources(simulated(0), false_alarm=0.01)
    assert (found.n_sources, found.sizes["source"], len(mn.to_table(found))) == (0, 0, 0)
    assert mn.to_dipoles(found) == []
    assert np.isinf(mn.localisation_bias(found, PLACES)).all()


def test_the_number_can_be_given_and_directions_fixed():
    ds = simulated(2, correlation=1)
    assert errors_mm(mn.find_sources(ds, 2))[0].max() < 3
    fixed = ds.isel(orientation=[1])
    fixed = mn.simulate(sources=[mn.Source(p) for p in PLACES[:2]], array=fixed, correlation=1)
    assert errors_mm(mn.find_sources(fixed, 2))[0].max() < 1e-6


@pytest.mark.parametrize("condition", ["Left visual", "Right visual"])
def test_a_real_average_needs_no_covariance(real, condition):
    bare, fit = real.drop_vars("noise_cov"), [0.014 if "Left" in condition else -0.02, -0.059, 0.07]
    result = mn.scan(bare, condition=condition)
    assert result.attrs["noise"] == "learned"
    assert miss_mm(result, np.array(fit)) < 15
    found = mn.find_sources(bare, condition=condition, active=(0.07, 0.12))
    assert np.linalg.norm(positions(found)[0] - fit) < 0.01


def test_a_short_window_keeps_its_response(real):
    assert mn.count_sources(real, condition="Right Auditory", active=(0.07, 0.12)).n_sources in (
        1,
        2,
    )


def test_both_hemispheres_answer_a_tone(real):
    found = mn.find_sources(real, condition="Right Auditory", active=(0.05, 0.25))
    assert np.linalg.norm(positions(found)[0] - [-0.060, 0.005, 0.058]) < 0.02
    assert (found.x > 0.02).any()
