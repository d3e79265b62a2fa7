import gymnasium
import numpy as np
import pytest
from ticker import Ticker

import cosim
import cosim.envs
from helpers import ROOT, assert_near, first, scenario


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


def ticker(action=1, **options):
    def law(estimate):
        return np.full(len(estimate), action)

    return {"kind": "gymnasium", "id": "ticker:Ticker-v0", "options": options, "controller": law}


@pytest.mark.parametrize(
    ("choices", "lowest", "action"), [(2, 1, 1), (2, 1, 2), (3, -1, -1), (2, -1, -1), (2, -1, 0)]
)
def test_discrete_actions_begin_where_the_space_says(choices, lowest, action):
    result = first(ticker(action, choices=choices, lowest=lowest), slots=50, warmup=0)
    assert result.metrics["episode_return"].mean == 10 * action


@pytest.mark.parametrize(
    ("options", "last", "fails"),
    [({"stop_at": 5}, 5, False), ({"fail_at": 5}, 5, True), ({}, 10, False)],
)
def test_agents_are_told_how_an_episode_ended(options, last, fails):
    table = scenario(ticker(**options))
    with gymnasium.make("cosim/RemoteControl-v0", scenario=table) as env:
        env.reset(seed=0)
        *before, (observation, _, terminated, truncated, _) = (env.step(1) for _ in range(last))
    assert not any(step[2] or step[3] for step in before)
    assert (observation[0], terminated, truncated) == (last, fails, not fails)
    with gymnasium.make("cosim/Scheduling-v0", scenario=table, metric="steps_survived") as env:
        env.reset(seed=0)
        assert (min(env.step(np.zeros(1))[1] for _ in range(12)) < 0) == fails


def test_every_environment_is_closed():
    before = Ticker.still_open
    first(ticker(), slots=50, warmup=0)
    assert Ticker.still_open <= before


def test_an_environment_beside_the_scenario_is_found_and_is_part_of_the_study(toml, tmp_path):
    source = (ROOT / "tests/support/ticker.py").read_text()
    (tmp_path / "beside.py").write_text(source)
    plant = {"kind": "gymnasium", "id": "beside:Beside-v0", "controller": "beside:always_one"}
    path = toml(scenario(plant, slots=50, warmup=0))
    assert cosim.run(path, out=tmp_path / "study")[0].metrics["episode_return"].mean == 10
    (tmp_path / "beside.py").write_text(source.replace("float(action)", "2.0"))
    with pytest.raises(cosim.InputError, match="another"):
        cosim.run(path, out=tmp_path / "study")


@pytest.mark.parametrize("limit", [4, 25])
def test_the_limit_of_an_episode_may_be_an_option(limit):
    result = first(ticker(max_episode_steps=limit), slots=50, warmup=0, replications=2)
    assert result.metrics["steps_survived"].mean == limit
    with pytest.raises(cosim.InputError, match="keep one"):
        first(ticker(max_episode_steps=limit) | {"max_steps": 7})
    with pytest.raises(cosim.InputError, match=r"options\.max_episode_steps.*whole number"):
        first(ticker(max_episode_steps=limit + 0.5))


class Dial(Ticker):
    def __init__(self):
        super().__init__()
        self.action_space = gymnasium.spaces.Box(-3, 3, (1,), np.int64)

    def step(self, action):
        assert self.action_space.contains(action)
        return np.zeros(1, np.float32), float(action[0]), False, False, {}


gymnasium.register("Dial-v0", Dial, max_episode_steps=10)


@pytest.mark.parametrize(("action", "applied"), [(0.9, 1), (-1.9, -2), (1.2, 1), (7, 3)])
def test_a_box_of_integers_gets_the_nearest_action(action, applied):
    result = first(ticker(action) | {"id": "Dial-v0"}, slots=20, warmup=0, replications=2)
    assert result.metrics["episode_return"].mean == 10 * applied
