"""The ways in which trials or people could as well have been labelled. The observed is first."""

from itertools import combinations, product
from math import comb, prod

import numpy as np

from meg_nb.support.checks import Array, check_count
from meg_nb.support.memory import check_limit, check_memory


def check_permutations(wanted: int, least: int = 0) -> int:
    count = check_count("permutations", wanted, least)
    check_limit("permutations", count, "Ten thousand give a p to within 0.005.")
    return count


def _check_size(count: int, size: int) -> None:
    check_memory(24.0 * count * size, "The permutations", "Use fewer.")


def sign_flips(size: int, most: int, seed: int, two_sided: bool) -> Array:
    """Rows of ±1: all that there are, if those are no more than `most`, or else random ones."""
    count = 2 ** (size - two_sided)  # a mirror image has the same absolute statistic
    _check_size(min(count, most), size)
    if count <= most + 1:
        return np.asarray(1.0 - 2 * (np.arange(count)[:, None] >> np.arange(size) & 1))
    return np.vstack([np.ones(size), np.random.default_rng(seed).choice([-1.0, 1.0], (most, size))])


def count_regroupings(blocks: list[Array]) -> int:
    return prod(comb(len(marks), int(marks.sum())) for marks in blocks)


def _every_regrouping(marks: Array) -> list[Array]:
    """Of the observed order's positions, so that the first is the observed."""
    order = np.argsort(~marks, kind="stable")
    chosen = combinations(order, int(marks.sum()))
    return [np.isin(np.arange(len(marks)), members) for members in chosen]


def _are_few(count: int, most: int, blocks: list[Array], two_sided: bool) -> bool:
    """Whether to take all. Random ones could then give a p below the least that all allow.

    If every arrangement has a mirror image, a two-sided test tells only half as many apart.
    """
    return count <= (most + 1) * (1 + bool(most and two_sided and all(map(is_symmetric, blocks))))


def is_symmetric(values: Array) -> bool:
    ordered = np.sort(values).astype(float)
    return bool(np.ptp(ordered + ordered[::-1]) <= 1e-9 * np.ptp(ordered))


def regroupings(
    blocks: list[Array], most: int, seed: int, one_stream: bool = False, two_sided: bool = False
) -> Array:
    """Rows of boolean marks, shuffled within each block: all of them, or `most` random ones.

    Each row has random numbers of its own, unless `one_stream`. A seed's results depend on which,
    so a test that has been released keeps its choice.
    """
    count, observed = count_regroupings(blocks), np.concatenate(blocks)
    _check_size(min(count, most), len(observed))
    if _are_few(count, most, blocks, two_sided):
        return np.array([np.concatenate(row) for row in product(*map(_every_regrouping, blocks))])
    if one_stream:
        rng = np.random.default_rng(seed)
        rows = np.hstack([rng.permuted(np.tile(marks, (most, 1)), axis=1) for marks in blocks])
        return np.vstack([observed, rows])
    streams = (np.random.default_rng([seed, number]) for number in range(most))
    shuffled = (np.concatenate([rng.permutation(marks) for marks in blocks]) for rng in streams)
    return np.array([observed, *shuffled])


def _count_orders(values: Array) -> int:
    alike = np.unique(values, return_counts=True)[1]
    return prod(comb(int(upto), int(own)) for upto, own in zip(alike.cumsum(), alike, strict=True))


def _every_order(values: Array) -> Array:
    """Each only once, however many of the values are equal."""
    rows, free = values[None].copy(), np.ones((1, len(values)), bool)
    for kind, count in zip(*np.unique(values, return_counts=True), strict=True):
        chosen = np.array([at for row in free for at in combinations(np.flatnonzero(row), count)])
        rows, free = (one.repeat(len(chosen) // len(one), axis=0) for one in (rows, free))
        np.put_along_axis(rows, chosen, kind, axis=1)
        np.put_along_axis(free, chosen, False, axis=1)
    return np.asarray(rows[np.argsort((rows != values).any(axis=1), kind="stable")])


def orderings(
    values: Array,
    most: int,
    seed: int,
    blocks: Array | None = None,
    one_stream: bool = False,
    two_sided: bool = False,
) -> Array:
    """Rows of `values`, shuffled among those of one block: all orders, or `most` random ones."""
    blocks = np.zeros(len(values)) if blocks is None else blocks
    members = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    parts, kinds = [values[own] for own in members], np.unique(values)
    if len(kinds) == 2:
        marks = [part > kinds[0] for part in parts]
        shuffled = kinds[regroupings(marks, most, seed, one_stream, two_sided) * 1]
    elif _are_few(count := prod(map(_count_orders, parts)), most, parts, two_sided):
        _check_size(count, len(values))
        shuffled = np.array([np.concatenate(row) for row in product(*map(_every_order, parts))])
    else:
        _check_size(most, len(values))
        rng = np.random.default_rng(seed)
        drawn = [rng.permuted(np.tile(part, (most, 1)), axis=1) for part in parts]
        shuffled = np.vstack([np.concatenate(parts), np.hstack(drawn)])
    return np.asarray(shuffled[:, np.argsort(np.concatenate(members))])
