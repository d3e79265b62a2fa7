"""Stable-Baselines3 learns to schedule. Usage: python examples/scheduling_agent.py [STEPS]"""

import sys

import gymnasium
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import cosim.envs  # noqa: F401 (registers the environments)

SCENARIO = {"plants": [{"kind": "wiener", "count": 3}], "schedulers": ["uoi"]}


def make():
    return Monitor(gymnasium.make("cosim/Scheduling-v0", scenario=SCENARIO, episode_slots=50))


def mean_uoi(agent):
    env = make()
    env.reset(seed=1)
    return -evaluate_policy(agent, env, n_eval_episodes=20)[0] / 50


if __name__ == "__main__":
    torch.set_num_threads(1)
    agent = PPO("MlpPolicy", make(), gamma=0.8, n_steps=512, learning_rate=1e-3, seed=0)
    print(f"mean UoI before training: {mean_uoi(agent):.2f}")
    agent.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
    print(f"mean UoI after training: {mean_uoi(agent):.2f}")
