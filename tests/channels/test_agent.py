"""An agent of the scheduling environment, run beside the built-in schedulers."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest

import cosim
import cosim.envs
from cosim.adapters.laws import as_law
from helpers import RARE_WEIGHTS, first, oldest_first, scenario

SOURCE = {"kind": "wiener", "context": RARE_WEIGHTS}
LINKS = {
    "plain": {"success": [0.9, 0.6, 0.3]},
    "known and late": {"success": 0.6, "knowledge": "present", "delay": 1, "occupies": True},
    "parallel": {"kind": "parallel", "links": [{"success": [0.9, 0.5, 0.3]}, {"success": 0.4}]},
}


def agent(function):
    return {"kind": "agent", "function": function}


def uses_everything(observations):
    error, urgency, age, chances = np.split(observations, [3, 6, 9], axis=1)
    worth = (error + 2 * urgency + age).repeat(chances.shape[1] // 3, axis=1)
    return np.tanh(0.1 * worth * chances)


@pytest.mark.parametrize("link", LINKS)
def test_its_mean_in_a_run_is_its_reward_in_the_environment(link):
    table = scenario(SOURCE, [agent(uses_everything)], 3, channel=LINKS[link])
    envs = gymnasium.make_vec("cosim/Scheduling-v0", 2048, scenario=table, episode_slots=400)
    observations, rewards = envs.reset(seed=0)[0], []
    for _ in range(400):
        observations, reward, *_ = envs.step(uses_everything(observations))
        rewards.append(reward)
    means = -np.mean(rewards[50:], axis=0)
    found = cosim.run(table | {"slots": 350, "warmup": 50, "replications": 2048})[0].metrics["uoi"]
    allowed = 4 * np.hypot(found.half_width / 2, means.std() / np.sqrt(2048))
    assert abs(found.mean - means.mean()) < allowed < 0.08 * found.mean


def test_serving_the_oldest_gives_the_age_of_round_robin():
    assert first("wiener", [agent(oldest_first)], 5, slots=100).metrics["age"].mean == 3


def test_a_stable_baselines_model_stands_as_it_is_and_only_for_its_own_fleet():
    baselines = pytest.importorskip("stable_baselines3")
    table = scenario(SOURCE, ["uoi"], 3, slots=50, warmup=0)
    model = baselines.PPO(
        "MlpPolicy", gymnasium.make("cosim/Scheduling-v0", scenario=table), seed=0
    )
    wrapped = agent(lambda seen: model.predict(seen, deterministic=True)[0]) | {"name": "wrapped"}
    bare, by_hand = cosim.run(table, {"schedulers": [model, wrapped]})
    assert (bare.scheduler, bare.metrics["uoi"]) == ("agent", by_hand.metrics["uoi"])
    with pytest.raises(cosim.InputError, match="observes 12 numbers, but would get 16"):
        cosim.run(table, {"schedulers": model, "plants.0.count": 4})


def test_threads_do_not_get_each_others_actions_from_a_wrapped_model(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", sys.modules.get("stable_baselines3"))
    kept = {}

    def predict(seen):
        kept["actions"] = seen
        time.sleep(0.01)
        return kept["actions"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(as_law(predict), range(8))) == list(range(8))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda seen: seen[:, :2] - seen[:, :2].mean(), "depends on the other rows"),
        (lambda seen: seen[:2], "an action is 2 priorities"),
        (lambda seen: np.nan * seen[:, :2], "an action is 2 priorities"),
    ],
)
def test_a_faulty_agent_is_refused_by_cause(function, message):
    with pytest.raises(cosim.InputError, match=message):
        first("wiener", [agent(function)], 2, slots=10)
