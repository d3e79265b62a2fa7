"""Stable-Baselines3 learns to schedule. Usage: python examples/scheduling_agent.py [STEPS]"""

import sys

import gymnasium
import torch
from stable_baselines3 import PPO

import cosim
import cosim.envs  # registers the environments

SCENARIO = {"plants": [{"kind": "wiener", "count": 3}], "schedulers": ["uoi"], "slots": 2000}

if __name__ == "__main__":
    torch.set_num_threads(1)
    env = gymnasium.make("cosim/Scheduling-v0", scenario=SCENARIO, episode_slots=50)
    learner = PPO("MlpPolicy", env, gamma=0.8, n_steps=512, learning_rate=1e-3, seed=0)
    learner.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
    learner.save("scheduler.zip")

    # Loading unpickles the file, so load only models that you trust.
    agent = PPO.load("scheduler.zip")
    results = cosim.run(SCENARIO, {"schedulers": ["randomized", "aoi", "uoi", agent]})
    for result in results:
        print(f"{result.scheduler}: mean UoI {result.metrics['uoi'].mean:.2f}")
    print(results.paired("uoi").query("metric == 'uoi'"))
