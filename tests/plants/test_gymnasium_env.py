import gymnasium
import numpy as np
import pytest

import cosim
from helpers import assert_near, first, scenario


def lean(estimate):
    return estimate[:, 2] > 0


def test_the_return_is_that_of_playing_the_environment_directly():
    env, returns = gymnasium.make("CartPole-v1"), []
    for seed in range(1000):
        (observation, _), total, done = env.reset(seed=seed), 0, False
        while not done:
            observation, reward, done, _, _ = env.step(int(observation[2] > 0))
            total += reward
        returns.append(total)
    plant = {"kind": "gymnasium", "id": "CartPole-v1", "controller": lean}
    result = first(plant, ["ideal"], 2, slots=500, warmup=0, replications=16)
    error = 4 * np.std(returns) / np.mean(returns) / 1000**0.5
    assert_near(result.metrics["episode_return"], np.mean(returns), error)
    np.testing.assert_array_equal(
        result.samples["episode_return"], result.samples["steps_survived"]
    )


def test_episodes_end_at_the_environments_own_limit():
    plant = {"kind": "gymnasium", "id": "Pendulum-v1", "controller": lambda x: 0 * x[:, :1]}
    assert first(plant, slots=300, warmup=0, replications=2).metrics["steps_survived"].mean == 200


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"id": "Pendulum-v9"}, "Gymnasium cannot make it"),
        ({"id": "FrozenLake-v1"}, "not a vector"),
        ({"predictor": "model"}, "equations .* are not known"),
        ({"controller": "lqr"}, "cannot be linearized"),
        ({"controller": None}, "give it a controller"),
        ({"id": "MountainCar-v0", "controller": lambda x: x[:, 0]}, "takes the actions 0 to 2"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, message):
    plant = {"kind": "gymnasium", "id": "CartPole-v1", "controller": lean, **keys}
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(plant, replications=2))
