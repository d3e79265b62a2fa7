import numpy as np
import pytest
from scipy import stats

from cosim.compute.arrays import zeros
from cosim.compute.products import bind_copy
from cosim.compute.streams import LANES, Stream


def drawn(bind, size):
    out = zeros(size)
    bind(out)()
    return out


def test_each_lane_is_numpys_sfc64():
    ours = drawn(Stream(7).uniform, 300 * LANES).reshape(300, LANES)
    for lane, state in enumerate(Stream(7).lanes(LANES).T):
        generator = np.random.SFC64()
        generator.state = {**generator.state, "state": {"state": state.copy()}}
        expected = (generator.random_raw(300) >> np.uint64(12)) / 2.0**52
        np.testing.assert_array_equal(ours[:, lane], expected)


@pytest.mark.parametrize("size", [5, 20_003])
def test_numbers_used_tile_by_tile_are_those_of_a_whole_array(size):
    tiled, whole = zeros(size), zeros(size)
    calls = [
        Stream(3).consumed(size, lambda uniform, part: bind_copy(uniform, tiled[part])),
        Stream(3).uniform(whole),
    ]
    for call in calls * 2:
        call()
    np.testing.assert_array_equal(tiled, whole)


def test_normal_draws_are_normal_in_the_body_and_the_tails():
    values = drawn(Stream(1).normal, 2_000_001)
    assert stats.kstest(values, "norm").pvalue > 1e-4
    assert (
        stats.binomtest(int((np.abs(values) > 4).sum()), values.size, 2 * stats.norm.sf(4)).pvalue
        > 1e-4
    )
    half = values.size // 2
    assert stats.pearsonr(values[:half] ** 2, values[half:-1] ** 2).pvalue > 1e-4


@pytest.mark.parametrize("size", [1, 3, 65])
def test_the_odd_element_is_normal_too(size):
    out = zeros(size)
    refill = Stream(2).normal(out)
    assert stats.kstest([(refill(), out[-1])[1] for _ in range(5000)], "norm").pvalue > 1e-4


def test_keys_give_independent_streams_and_repeat():
    streams = [
        Stream(0),
        Stream(1),
        Stream(0).child(0),
        Stream(0).child(1),
        Stream(0).child("link"),
    ]
    values = np.array([drawn(stream.uniform, 40_000) for stream in streams])
    assert np.abs(np.corrcoef(values) - np.eye(5)).max() < 4.5 / 200
    np.testing.assert_array_equal(values[4], drawn(Stream(0).child("link").uniform, 40_000))
