import pytest

from random_networks import assert_agrees, picker, random_network
from reference import Simulator


@pytest.mark.parametrize("seed", range(200))
def test_a_random_uplink_agrees_slot_by_slot(seed):
    assert_agrees(Simulator, *random_network(picker(seed)))
