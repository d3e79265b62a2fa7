"""Training from scratch, against Stable-Baselines3's PPO with the same policy, on one core."""

import sys
import tempfile
import time
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import cosim

# The return to reach, and the discount at which Stable-Baselines3 is known to reach it.
TASKS = {"Pendulum-v1": (-200, 0.9), "CartPole-v1": (475, 0.99), "Acrobot-v1": (-100, 0.99)}
TASKS["MountainCar-v0"] = (-110, 0.99)
MOST_SECONDS = 80


def ours(task, seed):
    scenario = {"plants": [{"kind": "gymnasium", "id": task}], "schedulers": ["ideal"]}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        done = cosim.train(scenario, out=Path(folder) / "policy", seed=seed)
    return done.evaluation[0].metrics["episode_return"].mean, time.perf_counter() - start


def theirs(task, seed):
    """It stops at the first return that is good enough, and its evaluations are not timed."""
    (target, discount), seconds, mean = TASKS[task], 0.0, -float("inf")
    layers = {"net_arch": {"pi": [100], "vf": [64, 64]}, "activation_fn": torch.nn.ReLU}
    envs, judge = make_vec_env(task, 8, seed), make_vec_env(task, 32, seed + 1000)
    settings = {"n_steps": 512, "batch_size": 256, "learning_rate": 1e-3, "gamma": discount}
    model = PPO("MlpPolicy", envs, policy_kwargs=layers, seed=seed, **settings)
    while mean < target and seconds < MOST_SECONDS:
        start = time.perf_counter()
        model.learn(4 * 4096, reset_num_timesteps=False)
        seconds += time.perf_counter() - start
        mean = evaluate_policy(model, judge, n_eval_episodes=64)[0]
    return mean, seconds


if __name__ == "__main__":
    torch.set_num_threads(1)
    for task in sys.argv[1:] or TASKS:
        for seed in range(3):
            for side in (ours, theirs):
                mean, seconds = side(task, seed)
                print(
                    f"{task}, seed {seed}, {side.__name__}: {mean:.1f} after {seconds:.0f} s",
                    flush=True,
                )
