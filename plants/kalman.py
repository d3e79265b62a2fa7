"""Sensors that see noisy outputs, for a Kalman filter at the terminal or at the receiver."""

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.products import bind_products, square_root
from cosim.compute.stages import Stage, chain
from cosim.compute.streams import Stream
from cosim.control_theory.linearization import linearized
from cosim.control_theory.stability import unreachable_mode
from cosim.errors import InputError
from cosim.inputs.parameters import Matrix, Semidefinite, check_shape
from cosim.protocols.loop import Sensor
from cosim.protocols.plant import EpisodicPlant, Plant


class _Outputs(Sensor):
    c: Matrix
    """C, outputs x states."""
    noise_cov: Semidefinite
    """The covariance of the Gaussian v, outputs x outputs."""

    def check(self, plant: Plant) -> None:
        if plant.linear_system() is None:
            raise InputError(f"{self.title} needs a linear plant; remove the sensor")
        outputs = len(self.c)
        check_shape(self.c, (outputs, plant.states), "c", "one column for each state")
        check_shape(self.noise_cov, (outputs, outputs), "noise_cov", "outputs x outputs")
        self._filter(plant)

    def _filter(self, plant: Plant) -> tuple[Array, Array]:
        """The gain and the innovation's covariance."""
        from scipy.linalg import solve_discrete_are

        system, c, noise_cov = linearized(plant), np.array(self.c), np.array(self.noise_cov)
        if (mode := unreachable_mode(system.a.T, c.T)) is not None:
            problem = f"the pair (a, c) is not detectable: c cannot see a mode of size {mode:.4g}"
            raise InputError(f"{problem}; correct a or c", "c")
        try:
            predicted = solve_discrete_are(system.a.T, c.T, system.noise_cov, noise_cov)
            innovation = c @ predicted @ c.T + noise_cov
            return np.linalg.solve(innovation, c @ predicted).T, innovation
        except (np.linalg.LinAlgError, ValueError):
            mend = "make the plant's and the sensor's noise_cov positive definite"
            raise InputError(f"the filter has no steady state; {mend}") from None

    def error_variance(self, plant: Plant) -> float:
        gain, innovation = self._filter(plant)
        return float((np.diag(gain @ innovation @ gain.T) / np.square(plant.scale())).sum())


class Raw(_Outputs):
    """Sends y = C x + v; the receiver runs the time-varying Kalman filter on what arrives."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if plant.predictor.matrices(plant) is None or isinstance(plant, EpisodicPlant):
            problem = "feeds a Kalman filter, which needs a linear predictor and no episodes"
            raise InputError(f"{self.title} {problem}; use the predictor model")

    def raw_outputs(self) -> tuple[Array, Array]:
        return np.array(self.c), np.array(self.noise_cov)

    def start(self, plant: Plant, state: Array, action: Array, stream: Stream) -> Stage:
        c, noise_cov = self.raw_outputs()
        outputs, noise = zeros(len(state), len(c)), zeros(len(state), len(c))
        observe = bind_products(outputs, (c, state), (square_root(noise_cov), noise))
        stage = Stage(chain(stream.normal(noise), observe), outputs)
        stage.run()
        return stage


class Kalman(_Outputs):
    """Measures y = C x + v in each slot, and sends the steady-state filtered estimate."""

    def start(self, plant: Plant, state: Array, action: Array, stream: Stream) -> Stage:
        gain, _ = self._filter(plant)
        estimate, noise = zeros(*state.shape), zeros(len(state), len(self.c))
        estimate[:] = state
        seen = gain @ np.array(self.c)
        correct = bind_products(
            estimate,
            (np.eye(plant.states) - seen, estimate),
            (seen, state),
            (gain @ square_root(np.array(self.noise_cov)), noise),
        )
        predict = plant.bind_prediction(estimate, action)
        return Stage(chain(stream.normal(noise), predict, correct), estimate)
