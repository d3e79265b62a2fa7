"""An environment that observes its step number and pays its action."""

import gymnasium
import numpy as np


class Ticker(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 1000, (1,))
    still_open = 0

    def __init__(self, choices=2, lowest=0, stop_at=None, fail_at=None):
        self.action_space = gymnasium.spaces.Discrete(choices, start=lowest)
        self.stop_at, self.fail_at = stop_at, fail_at
        Ticker.still_open += 1

    def reset(self, seed=None, options=None):
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        ends = self.steps == self.fail_at, self.steps == self.stop_at
        return np.full(1, self.steps, np.float32), float(action), *ends, {}

    def close(self):
        Ticker.still_open -= 1


def always_one(estimate):
    return np.ones(len(estimate))


gymnasium.register(f"{__name__.title()}-v0", Ticker, max_episode_steps=10)
