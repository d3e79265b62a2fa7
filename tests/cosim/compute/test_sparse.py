import numpy as np
import pytest

from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import BEFORE_FIRST, list_true, new_places, next_true


@kernel
def _visit(mask, places, visits):
    for k in range(list_true(mask, places)):
        visits[places[k]] += 4
    i, rest = next_true(mask, BEFORE_FIRST, 0)
    while i < mask.size:
        visits[i] += 1
        i, rest = next_true(mask, i, rest)


@pytest.mark.parametrize("density", [0, 0.02, 0.5, 1])
def test_each_marked_element_is_visited_once(density):
    rng = np.random.default_rng(0)
    for size in (0, 1, 63, 64, 65, 128, 500):
        mask, visits, places = rng.random(size) < density, np.zeros(size), new_places(size)
        guarded = np.append(places, np.full(64, -1, places.dtype))
        bind(_visit, mask, guarded, visits)()
        np.testing.assert_array_equal(visits, 5 * mask)
        assert (guarded[places.size :] == -1).all()
