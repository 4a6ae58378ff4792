"""Closed forms that hold when the covariance is known exactly."""

import numpy as np
import pytest

import meg_nb as mn

LENGTH, LAGS, POWER = 1000, 5, 0.3


def exact(fields, powers, rng):
    """Data whose sample covariances at lags 0 to LAGS are the model's, with unit noise.

    Each noise series is a pair of opposite impulses, far from all the others. The sources are
    sinusoids that fill the start of the window.
    """
    size = len(fields)
    length = LENGTH + 2 * (LAGS + 1) * (size + 1)
    noise, courses = np.zeros((size, length)), np.zeros((len(powers), length))
    for sensor in range(size):
        at = LENGTH + (LAGS + 1) * (2 * sensor + 1)
        noise[sensor, [at, at + LAGS + 1]] = np.sqrt(length / 2) * np.array([1, -1])
    for k, power in enumerate(powers):
        wave = np.sin(2 * np.pi * (10 + 7 * k) * np.arange(LENGTH) / LENGTH)
        courses[k, :LENGTH] = wave * np.sqrt(power * length / (wave @ wave))
    data = np.hstack([noise, noise + fields[:, : len(powers)] @ courses])
    places = rng.uniform(0, 0.05, (fields.shape[1], 3))
    times = np.arange(-length, length) / 1000
    return mn.from_arrays(data, times, leadfield=fields, positions=places), courses


def unit_fields(size, count, rng):
    fields = rng.normal(size=(size, count))
    fields[:, -3:] = fields[:, :1] + np.array([0.1, 0.3, 1]) * fields[:, -3:]
    return fields * np.sqrt(size) / np.linalg.norm(fields, axis=0)


def test_proposition_1_and_remark_1_of_zhang_and_su():
    n, rng = 30, np.random.default_rng(0)
    fields = unit_fields(n, 8, rng)
    ds, (course,) = exact(fields, [POWER], rng)
    tab, sam = (mn.scan(ds, index, noise="white", loading=0, lags=LAGS) for index in ("tab", "sam"))
    rho, j = fields.T @ fields[:, 0] / n, len(course)
    terms = [
        (course[:-k] @ course[k:] / (course @ course)) ** 2 / (j - k) for k in range(1, LAGS + 1)
    ]
    assert tab.activity[0] / (j * (j + 2) * sum(terms)) == pytest.approx(
        (1 + 1 / (n * POWER)) ** -2
    )
    distance = POWER * n * (1 - rho**2)
    np.testing.assert_allclose(mn.segregation(tab).activity, rho**4 / (1 + distance) ** 2)
    expected = (1 + distance) / (1 + (2 + POWER * n) * distance)
    np.testing.assert_allclose(mn.segregation(sam).activity, expected)


def test_source_power_tends_to_the_truth_as_sensors_are_added():
    rng, errors = np.random.default_rng(1), []
    for n in (10, 40, 160):
        ds, _ = exact(unit_fields(n, 6, rng), [1.0, 2.0], rng)
        errors.append(abs(mn.scan(ds, noise="white", loading=0).power.values[:2] - [1, 2]).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] == pytest.approx(1 / 160, rel=0.1)  # Zhang and Liu's Corollary 3.1
