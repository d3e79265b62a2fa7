"""The batched scheduling environment, with a rule in place of a learning agent."""

import gymnasium

import cosim.envs  # noqa: F401 (registers the environments)

if __name__ == "__main__":
    envs = gymnasium.make_vec("cosim/Scheduling-v0", num_envs=256)
    observations, _ = envs.reset(seed=0)
    total = 0.0
    for _ in range(200):
        urgency = observations.reshape(256, 4, -1)[:, 1]
        observations, rewards, *_ = envs.step(urgency / (1 + urgency))
        total -= rewards.mean()
    print(f"mean UoI of the most urgent first: {total / 200:.2f}")
