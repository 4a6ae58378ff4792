"""No p is below the least that the arrangements allow, whatever the seed."""

from itertools import permutations

import numpy as np
import pytest

import meg_nb as mn
from meg_nb.permutations.arrangements import orderings

SCORES = np.array([0, 0, 0, 0, 0, 1, 2.0])


@pytest.mark.parametrize(
    ("sizes", "most", "options", "least"),
    [
        ((5,), 1000, {"alternative": "greater"}, 1 / 32),
        ((5,), 1000, {}, 2 / 32),
        ((2, 3), 1000, {}, 1 / 10),
        ((3, 3), 15, {}, 2 / 20),
        ((8,), 1000, {"covariate": [0] * 7 + [1]}, 1 / 8),
        ((7,), 100, {"covariate": SCORES, "alternative": "greater"}, 1 / 42),
    ],
)
def test_the_least_p_is_exact(people, sizes, most, options, least):
    for seed in range(2):
        first, *second = (people(size, seed=seed + size + at) for at, size in enumerate(sizes))
        first.activity[:, :40] += 200 * np.reshape(options.get("covariate", 1), (-1, 1))
        group = mn.group_test(first, most, seed, versus=next(iter(second), None), **options)
        for name in ("p", "p_fwe", "p_cluster"):
            assert float(group[name].min()) == pytest.approx(least), name


@pytest.mark.parametrize("values", [[2, 0, 1, 0, 2], [3, 1, 2, 4], [5, 5, 5], [0.5, 1, 1, 7]])
def test_every_order_is_taken_once(values):
    rows = orderings(np.array(values), 1000, 0).tolist()
    assert rows[0] == values
    assert sorted(map(tuple, rows)) == sorted(set(permutations(values)))
