"""The agent is the remote controller of one cart among ten, and sees only the estimate."""

import gymnasium

import cosim.envs  # noqa: F401 (registers the environments)

if __name__ == "__main__":
    env = gymnasium.make("cosim/RemoteControl-v0")
    steps = 0
    for episode in range(20):
        observation, _ = env.reset(seed=episode)
        done = False
        while not done:
            position, speed, angle, spin, _age = observation
            push_right = 0.02 * position + 0.05 * speed + angle + 0.2 * spin > 0
            observation, reward, terminated, truncated, _ = env.step(int(push_right))
            steps, done = steps + reward, terminated or truncated
    print(f"mean steps survived: {steps / 20:.1f}")
