import numpy as np
import pytest

import cosim
from helpers import assert_near, first, recorded


class Fuse(cosim.EpisodicPlant):
    """Fails with a fixed probability in each step."""

    def step(self, state, action, noise):
        return noise

    def failed(self, state):
        return state[:, 0] > 1.6448536269514722  # 5%


@pytest.mark.parametrize("on_failure", ["restart", "retire"])
def test_a_short_window_does_not_bias_the_episode_length(on_failure):
    plant = Fuse(count=10, max_steps=60, on_failure=on_failure)
    result = first(plants=[plant], slots=15, warmup=200, replications=2000)
    assert_near(result.metrics["steps_survived"], (1 - 0.95**60) / 0.05)


def test_the_failing_step_counts_and_a_restart_resets_the_estimate():
    result = first(
        "cartpole", ["round-robin"], 8, 0.1, slots=400, warmup=0, record=400, replications=1
    )
    failed = result.recorded["failed"][:-1] > 0
    np.testing.assert_array_equal(
        result.recorded["state_2"][1:][failed], result.recorded["estimate_2"][1:][failed]
    )
    first_episodes = first("cartpole", ["round-robin"], 8, 0.1, slots=1, warmup=0, replications=1)
    np.testing.assert_array_equal(
        first_episodes.per_terminal["steps_survived"], failed.argmax(axis=0) + 1
    )


def test_retired_plants_leave_the_channel_until_all_are_done():
    trace = recorded(plants=[Fuse(count=4, max_steps=10**4, on_failure="retire")], slots=1000)
    active, rounds = np.ones(4, bool), 0
    for sent, failed in zip(trace["transmitted"] > 0, trace["failed"] > 0, strict=True):
        assert sent.sum() == (sent & active).sum() == 1
        assert not (failed & ~active).any()
        active &= ~failed
        if not active.any():
            active[:], rounds = True, rounds + 1
    assert rounds > 10


def test_retired_plants_do_not_dilute_the_per_slot_metrics():
    result = first("wiener", ["ideal"], plants=[Fuse(count=6, on_failure="retire")])
    assert result.metrics["age"].mean == result.metrics["update_rate"].mean == 1


def test_a_window_without_an_episode_gives_no_number():
    result = first({"kind": "cartpole", "force_noise_std": 0}, slots=10, warmup=5)
    assert result.metrics["steps_survived"] is None
    assert any("no episode began" in text for text in result.warnings)
