"""A sensor, a sampler and a predictor of your own."""

import numpy as np

import cosim


class Smoothed(cosim.Sensor):
    """Noisy readings, averaged with a memory that fades, and that a new episode clears."""

    def start(self, view):
        average = view.state.copy()

        def read():
            reading = view.state + 0.1 * view.rng.normal(size=average.shape)
            average[:] = np.where(view.restarted[:, None], reading, 0.2 * average + 0.8 * reading)
            return average

        return read


class OnChange(cosim.Sampler):
    """A sample whenever the state has moved by `delta` since the last one."""

    delta: float = 1.0

    def start(self, view):
        last = view.state.copy()

        def is_due():
            due = np.linalg.norm(view.state - last, axis=1) > self.delta
            last[due] = view.state[due]
            return due

        return is_due


class Fading(cosim.Predictor):
    """Between deliveries, the estimate shrinks towards 0."""

    factor: float = 0.9

    def step(self, estimate, action):
        return self.factor * estimate


if __name__ == "__main__":
    parts = {"sensor": Smoothed(), "sampling": OnChange(), "predictor": Fading()}
    for part in parts.values():
        cosim.check(part)
    plant = {"kind": "linear", "a": 0.95, "count": 5, **parts}
    for result in cosim.run({"plants": [plant], "schedulers": ["aoi", "uoi"], "slots": 2000}):
        print(result.scheduler, result.metrics["mse"])
