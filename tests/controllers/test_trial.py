"""A user's law is refused if a batch would falsify it, and is otherwise left as it was."""

import io
import random

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

import cosim
from cosim.scenario.identity import fingerprint
from cosim.scenario.points import single_point
from helpers import first, scenario

LINEAR = {"kind": "linear", "A": [[0.9]], "B": [[1]], "cost": {"Q": 1, "R": 1}}
CART = {"kind": "gymnasium", "id": "CartPole-v1"}
GAIN = np.array([0.1, 0.5, 10, 2])
NOISE, CALLS = np.random.default_rng(0), 0


def tried(law, plant=LINEAR, count=3):
    loaded = cosim.load(scenario(plant | {"controller": law}, count=count))
    single_point(loaded, "a test").check()
    return loaded


def scores(*after):
    layer = nn.Linear(4, 2, bias=False)
    layer.weight.data = torch.tensor(np.array([-GAIN, GAIN]), dtype=torch.float32)
    return nn.Sequential(layer, *after)


class Recurrent(nn.Module):
    def __init__(self, how, layer=nn.GRU):
        super().__init__()
        torch.manual_seed(0)
        self.how, self.layer, self.state = how, layer(1, 1), None

    def forward(self, x):
        x = x[:, :1]
        if self.how == "rows as time":
            return self.layer(x)[0]
        if self.how == "window":
            return self.layer(torch.stack([x, -x]))[0][-1]
        output, state = self.layer(x[None], self.state)
        self.state = state if self.how == "keeps" else None
        return output[0]


@pytest.mark.parametrize(
    ("law", "plant"),
    [
        (scores(nn.Softmax(dim=0)), CART),
        (scores(nn.BatchNorm1d(2, track_running_stats=False)), CART),
        (lambda x: x[2] > 0, CART),
        (lambda x: np.full(len(x), x[0] @ GAIN > 0), CART),
        (lambda x: -x / np.linalg.norm(x), LINEAR),
        (lambda x: -x / max(1, np.abs(x).max()), LINEAR),
        (lambda x: -x[::-1], LINEAR),
        (lambda x: x.mean() - x + np.random.default_rng().normal(0, 0.1, x.shape), LINEAR),
        (Recurrent("rows as time"), LINEAR),
    ],
)
def test_a_law_that_mixes_rows_is_refused(law, plant):
    with pytest.raises(cosim.InputError, match=r"plants\.0\.controller.*depends on the other rows"):
        tried(law, plant)


def kicks_some(x):
    action = -x
    action[x > 0] += NOISE.normal(size=(x > 0).sum())
    return action


@pytest.mark.parametrize(
    ("law", "plant"),
    [
        (scores(nn.BatchNorm1d(2), nn.Softmax(dim=-1)), CART),
        (lambda x: np.exp(s := np.outer(x @ GAIN, [-1, 1])) / np.exp(s).sum(), CART),
        (lambda x: np.random.rand(len(x)) < 0.5, CART),
        (lambda x: [[random.gauss(-value, 1)] for value in x[:, 0]], LINEAR),
        (kicks_some, LINEAR),
        (lambda x: -np.repeat([0.1, 0.5, 0.9], len(x) // 3) * x[:, 0], LINEAR),
        (lambda x: (y := x.astype("f")).mean() - (y + y.mean()), LINEAR),
    ],
)
def test_an_honest_law_passes_with_its_identity_and_the_seeds_untouched(law, plant):
    def state():
        drawn = np.random.get_state()[1:3], torch.get_rng_state().numpy(), NOISE.bit_generator.state
        name = fingerprint(cosim.load(scenario(plant | {"controller": law})))
        return name, random.getstate(), drawn

    before = state()
    tried(law, plant)
    np.testing.assert_equal(state(), before)


class Integrating:
    def __init__(self):
        self.log, self.total, self.rng = [], 0, np.random.default_rng(1)

    def __call__(self, x):
        global CALLS
        CALLS += 1
        self.log.append(len(x))
        self.total = self.total + x
        return -0.5 * x - 0.1 * self.total + self.rng.normal(size=x.shape)


def test_a_law_with_a_log_a_state_and_a_generator_keeps_its_numbers():
    untried, law = Integrating(), Integrating()

    class Direct(cosim.Controller):
        def start(self, view):
            return lambda: untried(view.estimate)

    def cost(controller):
        result = first(LINEAR | {"controller": controller}, slots=50, warmup=0, replications=4)
        return result.metrics["control_cost"].mean

    before = CALLS
    assert cost(law) == cost(Direct())
    assert law.log == untried.log == [4] * ((CALLS - before) // 2)


class Remembering:
    observation_space = gymnasium.spaces.Box(-1, 1, (1,))

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        state = observation + (0 if state is None else state)
        return -state, state


@pytest.mark.parametrize(
    ("law", "plant", "message"),
    [
        (Remembering(), LINEAR, "restart in every slot"),
        (Remembering().predict, LINEAR, "restart in every slot"),
        (Recurrent("forgets", nn.LSTM), LINEAR, "LSTM would restart in every slot"),
        (Recurrent("keeps"), CART | {"id": "Pendulum-v1"}, "from one episode into the next"),
    ],
)
def test_a_memory_that_would_be_wrong_is_refused(law, plant, message):
    with pytest.raises(cosim.InputError, match=message):
        tried(law, plant)


@pytest.mark.parametrize("how", ["window", "keeps"])
def test_a_recurrent_layer_that_loses_nothing_is_accepted(how):
    network = Recurrent(how)
    tried(network)
    assert network.state is None


class Oven(gymnasium.Env):
    """Heating below 300 K, and only then, earns -0.5 in each step."""

    observation_space = gymnasium.spaces.Box(-1000, 1000, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.kelvin = 300.5
        return np.array([self.kelvin], "f"), {}

    def step(self, action):
        self.kelvin += 2 * int(action) - 1
        return np.array([self.kelvin], "f"), -abs(self.kelvin - 300), False, False, {}


gymnasium.register("TrialOven-v0", Oven, max_episode_steps=20)
OVEN = {"kind": "gymnasium", "id": "TrialOven-v0"}


def trained(learner, **normalization):
    env = DummyVecEnv([lambda: gymnasium.make("TrialOven-v0")])
    if normalization:
        env = VecNormalize(env, training=False, **normalization)
        if env.norm_obs:
            env.obs_rms.mean[:] = 300
    sizes = {"n_steps": 8, "batch_size": 8} if learner is PPO else {"buffer_size": 50}
    model = learner("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": []}, **sizes).learn(8)
    last = model.policy.action_net if learner is PPO else model.policy.q_net.q_net[0]
    last.weight.data, last.bias.data = torch.tensor([[1.0], [-1]]), torch.zeros(2)
    return model


def reloaded(model, **keys):
    model.save(file := io.BytesIO())
    file.seek(0)
    return type(model).load(file, **keys)


def played(law):
    return first(OVEN | {"controller": law}, ["ideal"], slots=40, warmup=0, replications=2)


@pytest.mark.parametrize("learner", [PPO, DQN])
def test_a_normalization_is_applied_or_missed(learner):
    model = trained(learner, norm_obs=True)
    env, loaded = model.get_env(), reloaded(model)
    by_hand = lambda x: loaded.predict(env.normalize_obs(x), deterministic=True)[0]  # noqa: E731
    for law in (model, model.predict, reloaded(model, env=env), by_hand):
        result = played(law)
        assert result.metrics["episode_return"].mean == -10
        assert "ormaliz" not in str(result.warnings)
    for law in (loaded, loaded.predict, loaded.policy, model.policy, lambda x: model.predict(x)[0]):
        with pytest.raises(cosim.InputError, match="VecNormalize"):
            tried(law, OVEN)


@pytest.mark.parametrize("learner", [PPO, DQN])
def test_an_agent_that_was_trained_without_normalization_raises_no_alarm(learner):
    model = trained(learner)
    loaded = reloaded(model)
    for law in (model.policy, loaded, loaded.policy, trained(learner, norm_obs=False).policy):
        assert "ormaliz" not in str(played(law).warnings)


def test_a_normalization_that_may_have_been_of_rewards_alone_is_a_warning():
    assert "VecNormalize.load" in str(played(reloaded(trained(PPO, norm_obs=False))).warnings)
