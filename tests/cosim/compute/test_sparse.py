import numpy as np
import pytest

from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import BEFORE_FIRST, list_true, next_chosen, next_true


@kernel
def _visit(mask, numbers, places, visits):
    for k in range(list_true(mask, places)):
        visits[places[k]] += 4
    i, rest = next_true(mask, BEFORE_FIRST, 0)
    while i < mask.size:
        visits[i] += 1
        i, rest = next_true(mask, i, rest)
    i, rest = next_chosen(numbers, BEFORE_FIRST, 0)
    while i < numbers.size:
        visits[i] += 2
        i, rest = next_chosen(numbers, i, rest)


@pytest.mark.parametrize("density", [0, 0.02, 0.5, 1])
def test_each_marked_element_is_visited_once(density):
    rng = np.random.default_rng(0)
    for size in (0, 1, 63, 64, 65, 128, 500):
        mask, chosen = rng.random((2, size)) < density
        numbers, visits = np.where(chosen, rng.integers(9, size=size), -1), np.zeros(size)
        bind(_visit, mask, numbers.astype(np.int32), np.zeros(size, np.int32), visits)()
        np.testing.assert_array_equal(visits, 5 * mask + 2 * chosen)
