import numpy as np
import pytest

from cosim.compute.arrays import zeros
from cosim.compute.products import bind_copy_where, bind_products


def random_vectors(rng, batch, size):
    vectors = zeros(batch, size)
    vectors[:] = rng.normal(size=vectors.shape)
    return vectors


@pytest.mark.parametrize("batch", [1, 7, 8, 29])
@pytest.mark.parametrize(("states", "actions"), [(1, 0), (2, 1), (40, 3)])
def test_a_product_in_place_is_numpys(batch, states, actions):
    rng = np.random.default_rng(batch)
    a, b = rng.normal(size=(states, states)), rng.normal(size=(states, actions))
    state, action = random_vectors(rng, batch, states), random_vectors(rng, batch, actions)
    expected = state @ a.T + action @ b.T
    bind_products(state, (a, state), (b, action))()
    np.testing.assert_allclose(state, expected, atol=1e-13)


def test_a_row_rounds_alike_wherever_it_lies_in_the_batch():
    rng = np.random.default_rng(0)
    for _ in range(50):
        vectors, out = zeros(11, 3), zeros(11, 2)
        vectors[:] = rng.normal(size=3)
        bind_products(out, (rng.normal(size=(2, 3)), vectors))()
        assert (out == out[0]).all()


def test_vectors_with_gaps_are_refused():
    with pytest.raises(ValueError, match="contiguous"):
        bind_products(zeros(4, 2), (np.eye(2), np.ones((4, 2), order="C")))


def test_a_masked_copy_leaves_the_others_alone_even_beside_nan():
    source, target, mask = zeros(37, 2) + np.nan, zeros(37, 2), np.arange(37) % 3 == 0
    bind_copy_where(mask, source, target)()
    assert np.isnan(target[mask]).all()
    assert not target[~mask].any()
