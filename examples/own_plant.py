"""A plant of your own: an inverted pendulum that fails when it leans too far."""

import numpy as np

import cosim


class Pendulum(cosim.EpisodicPlant):
    states, actions, disturbances = 2, 1, 1

    wind: float = 0.15

    def step(self, state, action, noise):
        angle, speed = state.T
        acceleration = 10 * np.sin(angle) + action[:, 0]
        return np.column_stack(
            [angle + 0.05 * speed, speed + 0.05 * acceleration + self.wind * noise[:, 0]]
        )

    def initial_state(self, rng, batch):
        return rng.uniform(-0.05, 0.05, (batch, 2))

    def failed(self, state):
        return np.abs(state[:, 0]) > 0.5


if __name__ == "__main__":
    plant = Pendulum(count=12, controller="lqr")
    cosim.check(plant)
    results = cosim.run({"plants": [plant], "schedulers": ["round-robin", "uoi"], "slots": 1000})
    survival = results.to_dataframe().query("metric == 'steps_survived'")
    print(survival[["scheduler", "mean", "ci95_low", "ci95_high"]])
