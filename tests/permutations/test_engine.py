from itertools import islice

import numpy as np
import pytest
from scipy import ndimage, stats

from meg_nb.permutations.arrangements import orderings, regroupings, sign_flips
from meg_nb.permutations.clusters import Clustering
from meg_nb.permutations.engine import PermutationTest

VALUES = np.random.default_rng(0).normal(0.4, 1, (8, 30))
MARKS = np.array([0, 1, 1, 0, 0, 1, 0, 0], dtype=bool)


def difference(rows):
    return rows @ VALUES / 3 - ~rows @ VALUES / 5


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_few_arrangements_give_scipys_exact_p(alternative):
    flips = sign_flips(8, 1000, 0, two_sided=False)
    ours = PermutationTest(lambda rows: rows @ VALUES, flips, alternative).run()
    theirs = stats.permutation_test(
        [VALUES], np.sum, permutation_type="samples", alternative=alternative
    )
    np.testing.assert_allclose(ours.p, theirs.pvalue)
    ours = PermutationTest(difference, regroupings([MARKS], 1000, 0), alternative).run()
    theirs = stats.permutation_test(
        [VALUES[MARKS], VALUES[~MARKS]],
        lambda a, b, axis: a.mean(axis) - b.mean(axis),
        alternative=alternative,
    )
    np.testing.assert_allclose(ours.p, theirs.pvalue)


@pytest.mark.parametrize("most", [10, 1000])
def test_marks_stay_in_their_blocks(most):
    rows = regroupings([MARKS[:4], MARKS[4:]], most, 0)
    assert len(rows) == min(most + 1, 6 * 4)
    np.testing.assert_array_equal(rows[0], MARKS)
    assert (rows[:, :4].sum(axis=1) == 2).all()
    assert (rows[:, 4:].sum(axis=1) == 1).all()


@pytest.mark.parametrize(("values", "ways"), [([3, 1, 4, 0, 5], 12), ([7, 2, 2, 7, 7], 6)])
@pytest.mark.parametrize("most", [4, 100])
def test_numbers_stay_in_their_blocks(values, ways, most):
    blocks = np.array(list("ababa"))
    rows = orderings(np.array(values), most, 0, blocks)
    np.testing.assert_array_equal(rows[0], values)
    assert len(rows) == min(most + 1, ways)
    assert most < ways or len(np.unique(rows, axis=0)) == ways
    assert (np.sort(rows[:, ::2]) == np.sort(values[::2])).all()


@pytest.mark.parametrize("centred", [False, True])
def test_a_stopped_test_goes_on_to_the_same_result(centred):
    whole, stopped = (
        PermutationTest(difference, regroupings([MARKS], 40, 3), centred=centred, at_once=7)
        for _ in range(2)
    )
    list(islice(stopped.steps(), 10))
    assert stopped.tally().permutations == 14
    np.testing.assert_array_equal(stopped.run().maxima, whole.run().maxima)


def test_clusters_equal_a_slow_count():
    def masses(t):
        runs = [(side * t, *ndimage.label(side * t > 2)) for side in (1, -1)]
        return [own[labels == n + 1].sum() for own, labels, count in runs for n in range(count)]

    flips, line = sign_flips(8, 1000, 0, True), np.array([np.arange(29), np.arange(1, 30)])
    test = PermutationTest(lambda rows: rows @ VALUES, flips, clustering=Clustering(line, 2))
    numbers, p = test.run().clusters()
    null = np.array([max(masses(row @ VALUES), default=0) for row in flips])
    for number, mass in enumerate(sorted(masses(VALUES.sum(axis=0)), reverse=True), 1):
        np.testing.assert_allclose(p[numbers == number], (null >= mass - 1e-9).mean())
    assert numbers.max() > 1
