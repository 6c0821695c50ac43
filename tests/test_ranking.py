import numpy as np
import pytest

from gpdpfa._ranking import TopN


@pytest.mark.parametrize("n", [1, 7, 5000])
@pytest.mark.parametrize("n_parts", [1, 9])
def test_the_running_top_is_that_of_a_full_sort(n, n_parts):
    rng = np.random.default_rng(0)
    values = rng.integers(0, 50, (3, 2000)) * np.array([[1.0], [0], [1]])  # With many ties
    top = TopN(n, 3)
    for keys in np.array_split(rng.permutation(2000), n_parts):
        top.add(np.arange(3)[:, None], keys, values[:, keys], -keys)
    for number, row in enumerate(values):
        right = np.argsort(-row, kind="stable")[: min(n, np.count_nonzero(row))]
        is_own = top.lists == number
        np.testing.assert_array_equal(top.keys[is_own], right)
        np.testing.assert_array_equal(top.details[0][is_own], -right)
        np.testing.assert_array_equal(top.ranks[is_own], 1 + np.arange(len(right)))
