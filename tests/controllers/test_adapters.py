"""Users' networks and agents give the numbers that their own library's calls give."""

import copy

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, TD3
from torch import nn
from torch.nn.utils import parametrizations, prune

import cosim
from helpers import first, scenario

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
PLANT = {"kind": "linear", "A": [[0.9]], "B": [[1]], "cost": {"Q": 1, "R": 1}}


def cost(controller, **keys):
    plant = PLANT | {"controller": controller}
    return first(plant, slots=100, warmup=0, replications=4, **keys).metrics["control_cost"].mean


def halving():
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, -0.5)
    return layer


class CountingFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.version = nn.Parameter(torch.tensor([3]), requires_grad=False)
        self.layer = halving()

    def forward(self, x):
        return self.layer(x.float())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("network", "precision"),
    [
        (lambda: halving().bfloat16(), 0.01),
        (lambda: torch.ao.quantization.quantize_dynamic(nn.Sequential(halving())), 0.02),
        (lambda: prune.l1_unstructured(halving(), "weight", 0), 1e-6),
        (lambda: nn.utils.weight_norm(halving()), 1e-6),
        (lambda: parametrizations.weight_norm(halving()), 1e-6),
        (CountingFirst, 1e-6),
    ],
)
def test_a_network_in_any_form_is_its_law(network, precision):
    assert cost(network()) == pytest.approx(cost(lambda x: -0.5 * x), rel=precision)


class Sampling(nn.Module):
    def forward(self, x):
        return torch.normal(-0.5 * x, 1.0)


def test_a_sampling_policy_follows_the_seed_and_leaves_the_users_generator_alone():
    before = torch.get_rng_state()
    once = cost(Sampling(), seed=1)
    assert torch.equal(before, torch.get_rng_state())
    torch.rand(5)
    assert once == cost(Sampling(), seed=1) != cost(Sampling(), seed=2)


@pytest.mark.parametrize(("learner", "name"), [(TD3, "Pendulum-v1"), (PPO, "CartPole-v1")])
@pytest.mark.slow
def test_an_agent_acts_as_its_predict_does(learner, name):
    agent = learner("MlpPolicy", name, seed=0, policy_kwargs={"net_arch": [8]})

    def episode_return(controller):
        plant = {"kind": "gymnasium", "id": name, "controller": controller, "max_steps": 20}
        return first(plant, slots=40, warmup=0, replications=2).metrics["episode_return"].mean

    truth = episode_return(lambda x: agent.predict(x, deterministic=True)[0])
    assert [episode_return(form) for form in (agent, agent.predict, agent.policy)] == [truth] * 3
    with pytest.raises(cosim.InputError, match=r"observes \d numbers, but would get 1"):
        cost(agent)


class Scaled(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, x):
        return -self.factor * x


@pytest.mark.parametrize(
    "laws", [[lambda x: -0.1 * x, lambda x: -0.5 * x], map(Scaled, [0.1, 0.5])]
)
def test_swept_objects_of_one_name_stay_apart(laws):
    laws, sizes = list(laws), {"slots": 200, "replications": 4}
    table = scenario(PLANT | {"controller": laws[0]}, ["aoi", "randomized"], 3, **sizes)
    swept = cosim.run(table | {"sweep": {"plants.0.controller": laws}}).paired("aoi")
    apart = [cosim.run(table, {"plants.0.controller": law}).paired("aoi") for law in laws]
    assert swept["plants.0.controller"].nunique() == 2
    np.testing.assert_array_equal(swept["difference"], np.hstack([a["difference"] for a in apart]))


def test_a_study_knows_a_network_by_its_plain_attributes_too(tmp_path):
    network = Scaled(0.1)
    table = scenario(PLANT | {"controller": network}, slots=100)
    stored = cosim.run(table, out=tmp_path).summary()
    again = cosim.run(table, {"plants.0.controller": copy.deepcopy(network)}, out=tmp_path)
    assert again.summary() == stored
    network.factor = 0.5
    with pytest.raises(cosim.InputError, match="another"):
        cosim.run(table, out=tmp_path)
