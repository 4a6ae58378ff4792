"""The field of a current dipole in a spherical conductor (Sarvas 1987, equation 25).

For a dipole Q at q and a point r with normal n, B·n = μ0/4π Q·(q × (n/F - r ∇F·n/F²)). Let |r| be
the unit of length, and a = |r - q|. Then his F is a(a + t) with t = 1 - q·r, and ∇F·n is
Fd/a² + (a + 1)(d + a r·n) with d = (r - q)·n.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from math import prod
from operator import itemgetter

import numpy as np

from meg_nb.head.sensors.coils import Coils
from meg_nb.support.checks import Array

_MU0_OVER_4PI = 1e-7
# These keep the working arrays in the processor's cache, where a power of two would collide.
_PAIRS_AT_ONCE, PLACES_AT_ONCE = 64_000, 504
_CACHE_LINE = 64  # bytes
_MOST_PATTERNS, _ROUNDING = 40, 1e-13


def _aligned(size: int) -> Array:
    """NumPy's own arrays may start within a cache line, which slows vector instructions."""
    memory = np.empty(size + _CACHE_LINE)
    return memory[-memory.ctypes.data % _CACHE_LINE // memory.itemsize :][:size]


class _AlikeCoils:
    """Coils with the same number of points. Working arrays are shaped (point, coil, place)."""

    def __init__(self, coils: Coils, origin: Array, rows: Array, count: int) -> None:
        self.rows, self.count = rows, count
        points = coils.points[rows, :count].swapaxes(0, 1) - origin
        normals = coils.normals[rows, :count].swapaxes(0, 1)
        radius = np.linalg.norm(points, axis=2, keepdims=True)
        outward, one, zero = points / radius, np.ones_like(radius), np.zeros_like(radius)
        self.cosine = np.vecdot(outward, normals)[:, :, None]
        # Times (q, 1, |q|²) in metres, these give a², d and t.
        self.linear = np.array(
            [
                np.dstack([-2 * outward / radius, one, radius**-2]),
                np.dstack([-normals / radius, self.cosine, zero]),
                np.dstack([-outward / radius, one, zero]),
            ]
        )
        weights = _MU0_OVER_4PI * coils.weights[rows, :count].T[:, :, None] / radius**3
        # Times 1/F and then ∇F·n/F² at each of its points, these give a coil's sum.
        self.summing = np.vstack([weights * normals, -weights * outward]).transpose(1, 2, 0).copy()

    def sums(self, places: Array, scratch: Array, output: Array) -> None:
        """The coils' sums of n/F - r ∇F·n/F², as (coil, 3, place), for columns (q, 1, |q|²)."""
        size = places.shape[1]
        step = len(scratch) // (5 * self.count * size)
        for first in range(0, len(self.rows), step):
            part = slice(first, first + step)
            shape = (5, self.count, len(self.rows[part]), size)
            terms = self._terms(part, places, scratch[: prod(shape)].reshape(shape))
            np.matmul(self.summing[part], terms.swapaxes(0, 1), out=output[part])

    def _terms(self, part: slice, places: Array, scratch: Array) -> Array:
        """1/F at each point, and then ∇F·n/F²."""
        square, height, inverse, gradient, distance = scratch
        rows = self.linear[:, :, part].reshape(-1, 5)
        np.matmul(rows, places, out=scratch[:3].reshape(len(rows), -1))
        np.sqrt(square, out=distance)
        inverse += distance  # from t to 1/F
        inverse *= distance
        np.reciprocal(inverse, out=inverse)
        np.multiply(distance, self.cosine[:, part], out=gradient)
        gradient += height
        gradient *= np.add(distance, 1, out=distance)
        gradient *= inverse
        gradient += np.divide(height, square, out=square)
        gradient *= inverse
        return scratch[2:4].reshape(-1, *inverse.shape[1:])


@lru_cache(maxsize=8)  # a fit asks for a few places at a time, again and again
def _prepared(
    coils: Coils, origin: tuple[float, ...]
) -> tuple[list[_AlikeCoils], Callable[[Array], Array]]:
    """The groups, and the way from their coils' sums to the sensors'."""
    counts = coils.weights.shape[1] - (coils.weights[:, ::-1] != 0).argmax(axis=1)
    groups = [
        _AlikeCoils(coils, np.array(origin), np.flatnonzero(counts == count), int(count))
        for count in np.unique(counts)
    ]
    return groups, _mixer(coils, tuple(np.concatenate([group.rows for group in groups])))


@lru_cache(maxsize=2)
def _mixer(coils: Coils, order: tuple[int, ...]) -> Callable[[Array], Array]:
    """A sensor is mostly one coil, less the few patterns of projectors, references and cleaning."""
    mixing = coils.mixing[:, order]
    # The weights bring the coils' units together.
    own = np.abs(mixing * np.abs(coils.weights[list(order)]).sum(axis=1)).argmax(axis=1)
    rest = mixing - np.eye(len(order))[own]
    if not rest.any():
        return itemgetter(slice(None) if np.array_equal(own, range(len(order))) else own)
    tried = rest @ np.random.default_rng(0).standard_normal((len(order), _MOST_PATTERNS))
    patterns, sizes, _ = np.linalg.svd(tried, full_matrices=False)
    patterns = patterns[:, sizes > _ROUNDING * sizes[0]]
    amounts = patterns.T @ rest
    if np.abs(rest - patterns @ amounts).max() > _ROUNDING * np.abs(rest).max():
        return partial(np.tensordot, mixing, axes=1)

    def mixed(sums: Array) -> Array:
        flat = sums.reshape(len(sums), -1)
        found = patterns @ (amounts @ flat)
        return np.asarray(np.add(found, flat[own], out=found).reshape(len(own), *sums.shape[1:]))

    return mixed


def sphere_fields(coils: Coils, origin: Array, places: Array) -> Array:
    """The lead field in T/(A m), or T/m/(A m), shaped (place, orientation, sensor)."""
    groups, to_sensors = _prepared(coils, tuple(origin))
    source = places - origin
    columns = np.vstack([source.T, np.ones(len(source)), np.vecdot(source, source)])
    crossing = np.zeros((len(source), 3, 3))  # crossing @ v is q × v
    crossing[:, [2, 0, 1], [1, 2, 0]], crossing[:, [1, 2, 0], [2, 0, 1]] = source, -source
    fields = np.empty((len(places), 3, len(coils.mixing)))
    most = min(len(places), PLACES_AT_ONCE)
    pairs = min(max(_PAIRS_AT_ONCE, groups[-1].count * most), coils.weights.size * most)
    # Used for every part, since new memory is slow.
    scratch, memory = _aligned(5 * pairs), _aligned(len(coils.points) * 3 * most)
    with np.errstate():  # which also restores the buffer's size
        np.setbufsize(128)  # else NumPy copies what is broadcast, rather than loop over it
        for at in range(0, len(places), PLACES_AT_ONCE):
            part, first = slice(at, at + PLACES_AT_ONCE), 0
            sums = memory[: len(coils.points) * source[part].size].reshape(len(coils.points), 3, -1)
            for group in groups:
                group.sums(columns[:, part], scratch, sums[first : first + len(group.rows)])
                first += len(group.rows)
            np.matmul(crossing[part], to_sensors(sums).T.copy(), out=fields[part])
    return fields
