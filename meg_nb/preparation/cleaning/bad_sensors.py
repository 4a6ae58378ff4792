"""Sensors that do not measure what their neighbours do."""

import numpy as np

from meg_nb import schema
from meg_nb.covariance.rank import data_subspace
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import given_noise, typical
from meg_nb.preparation.cleaning.pieces import Pieces
from meg_nb.support.checks import Array

_RIDGE = 0.02  # of a sensor's variance
_OWN = 0.4  # the share of its variance that is a sensor's own, above which it can be at fault
_MODEL_HOLDS = 0.4  # the usual agreement with the other sensors, below which none is judged
_EMPTY = 0.01  # of the median eigenvalue
_LIKE_NONE = 0.25  # the most variance that it shares with any one other
_REVERSED = -0.2
_TRIALS_FOR_RANK, _SAMPLES_FOR_RANK = 40, 10_000


def _robust_covariance(sample: Array) -> Array:
    """A piece weighs less on a sensor that is loud in it, so that one jump condemns no sensor."""
    levels = np.sqrt(np.square(sample).mean(axis=2, dtype=float))
    usual = np.median(levels, axis=1, keepdims=True)
    scale = np.where(usual > 0, usual, 1)
    flat = (sample / np.maximum(levels / 2, scale)[:, :, None].astype(np.float32)).reshape(
        len(sample), -1
    )
    return np.asarray(flat @ flat.T / flat.shape[1] * np.outer(usual, usual))


def _unexplained(model: Array) -> Array:
    """Rows that give what the other sensors do not predict of each, under a covariance."""
    inverse = np.linalg.inv(model + _RIDGE * np.eye(len(model)))
    return np.asarray(inverse / np.diag(inverse)[:, None])


def _projected_out(covariance: Array, types: Array) -> Array:
    """Ample variance in the few directions that projectors have emptied.

    A sensor could otherwise be predicted from the others by that constraint, noise and all.
    """
    sizes = typical(np.sqrt(np.diag(covariance)), types)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    empty = vectors[:, values < _EMPTY * np.median(values)] * sizes[:, None]
    return np.asarray(values[-1] * empty @ empty.T * (5 * empty.shape[1] < len(sizes)))


def _by_level(covariance: Array, types: Array, threshold: float) -> dict[int, str]:
    sizes = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sizes, sizes)
    rows = _unexplained(correlation + _projected_out(covariance, types) / np.outer(sizes, sizes))
    own = np.maximum(np.vecdot(rows @ correlation, rows), 1e-12)
    # With few samples, all sensors seem to be predicted, so each is compared with the usual.
    is_alone = own > min(_OWN, 3 * np.median(own))
    ratios = sizes / typical(sizes, types)
    noise = sizes * np.sqrt(own)
    loud = is_alone & (noise > threshold * typical(noise, types)) & (ratios > 2)
    # Or it is like no other sensor at all, which shows in however few samples.
    likeness = np.square(correlation - np.eye(len(sizes))).max(axis=1)
    loud |= (likeness < _LIKE_NONE) & (ratios > 2 * threshold)
    found = {int(i): f"{ratios[i]:.0f} times as noisy as the rest" for i in np.flatnonzero(loud)}
    return found | dict.fromkeys(
        np.flatnonzero(threshold * sizes < typical(noise, types)).tolist(), "flat"
    )


def _reversed(covariance: Array, types: Array, fields: dict[str, Array]) -> list[int]:
    """Those that go against what the fields of sources in space predict from the others."""
    sizes = typical(np.sqrt(np.diag(covariance)), types)
    model = np.zeros_like(covariance)
    for name, share in (("brain", 1.0), ("outside", 0.1)):
        if name not in fields:  # as at electrodes
            continue
        rows = fields[name].reshape(-1, len(sizes)) * (sizes.min() / sizes).astype(np.float32)
        model += share * (part := rows.T @ rows) / np.diag(part).mean()
    predicting = np.eye(len(sizes)) - _unexplained(model + 0.1 * np.eye(len(sizes)))
    scaled, found = covariance / np.outer(sizes, sizes), list[int]()
    while True:
        shared = predicting @ scaled
        predicted = np.maximum(np.vecdot(shared, predicting), 1e-12)
        agreement = np.diag(shared) / np.sqrt(predicted * np.diag(scaled))
        worst = int(agreement.argmin())
        if np.median(agreement) < _MODEL_HOLDS or agreement[worst] > _REVERSED or worst in found:
            return found
        found.append(worst)
        scaled[worst] *= -1  # so that it no longer misleads its neighbours
        scaled[:, worst] *= -1


def bad_sensors(
    sample: Array, types: Array, fields: dict[str, Array] | None, threshold: float
) -> dict[int, str]:
    """Their positions and faults, from a sample (sensor, piece, time)."""
    covariance = _robust_covariance(sample)
    levels = np.sqrt(np.diag(covariance))
    live = np.flatnonzero(levels > 1e-7 * typical(levels, types))
    found = dict.fromkeys(np.setdiff1d(np.arange(len(types)), live).tolist(), "flat")
    if len(live) < 2:
        return {}
    by_level = _by_level(covariance[np.ix_(live, live)], types[live], threshold)
    found |= {int(live[i]): fault for i, fault in by_level.items()}
    if fields is None:
        return found
    good = np.setdiff1d(live, list(found))
    fields = {name: fields[name][:, :, good] for name in ("brain", "outside") if name in fields}
    # Without what the noisy ones have leaked into the others.
    noisy = [at for at, fault in found.items() if fault != "flat"]
    shared = covariance[np.ix_(noisy, good)] / levels[noisy, None]
    among = covariance[np.ix_(noisy, noisy)] / np.outer(levels[noisy], levels[noisy])
    rest = covariance[np.ix_(good, good)] - shared.T @ np.linalg.pinv(among) @ shared
    turned = _reversed(rest, types[good], fields) if (np.diag(rest) > 0).all() else []
    return found | dict.fromkeys(good[turned].tolist(), "reversed in sign")


def without_leaks(pieces: Pieces, good: Array) -> tuple[Array, Array]:
    """The leaks (leak, good sensor), and a map from the good sensors to all else that they span.

    Projectors and SSS spread a bad sensor's signal over the others, where it outlives the sensor.
    """
    ds, times = pieces.ds, schema.values(pieces.ds, "time")
    levels = np.sqrt(np.median(np.square(pieces.sample).mean(axis=2, dtype=float), axis=1))
    usual = typical(levels, schema.sensor_types(ds))
    scale = 1 / np.where(usual > 0, usual, 1)
    # The trials as they are stored, since single precision would hide a loss of rank.
    trials = np.unique(pieces.trials[~pieces.is_gap])[:: 1 + len(pieces) // _TRIALS_FOR_RANK]
    window = slice(0, min(len(times), _SAMPLES_FOR_RANK))
    segment = Segment(ds.variables["data"], times, pieces.sensors, trials, window)
    stated = min(int(ds.attrs.get("rank", len(scale))), len(scale))
    noise = given_noise(ds, schema.values(ds, "sensor")[pieces.sensors])
    if not levels.any() or (basis := data_subspace(segment, scale, stated, noise)) is None:
        return np.empty((0, len(good))), np.diag(scale[good])
    spread = basis[good] @ np.delete(basis, good, axis=0).T
    columns, sizes, _ = np.linalg.svd(spread, full_matrices=False)
    leaks = columns[:, sizes > 0.01]
    rest = basis[good] - leaks @ (leaks.T @ basis[good])
    axes, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    return leaks.T / scale[good], axes[:, sizes > 0.5].T * scale[good]
