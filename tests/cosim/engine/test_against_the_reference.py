import pytest

from helpers import seeds
from random_networks import (
    assert_agrees,
    picker,
    random_control,
    random_fleet,
    random_network,
    random_radio,
    random_shared_plant,
)
from reference import Simulator
from reference_control import ControlSimulator
from reference_radio import RadioSimulator


@pytest.mark.parametrize("seed", seeds(200))
def test_a_random_uplink_agrees_slot_by_slot(seed):
    assert_agrees(Simulator, *random_fleet(picker(seed), random_network))


@pytest.mark.parametrize("seed", seeds(200, 350))
def test_a_random_downlink_and_filter_agree_slot_by_slot(seed):
    assert_agrees(ControlSimulator, *random_fleet(picker(seed), random_control))


@pytest.mark.parametrize("seed", seeds(350, 380))
def test_random_plants_with_several_sensors_agree_slot_by_slot(seed):
    assert_agrees(ControlSimulator, *random_fleet(picker(seed), random_shared_plant))


@pytest.mark.parametrize("seed", seeds(380, 430))
def test_a_random_radio_agrees_slot_by_slot(seed):
    assert_agrees(RadioSimulator, *random_radio(picker(seed)))
