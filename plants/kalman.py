"""Sensors that see noisy outputs, for a Kalman filter at the terminal or at the receiver."""

from typing import Self

import numpy as np
from pydantic import model_validator

from cosim.compute.arrays import Array, zeros
from cosim.compute.products import bind_products, square_root
from cosim.compute.stages import Call, Stage, chain, chain_where
from cosim.control_theory.linearization import linearized
from cosim.control_theory.riccati import NoSolution, solve_riccati
from cosim.control_theory.stability import unreachable_modes
from cosim.errors import InputError
from cosim.inputs.matrices import Matrix, Semidefinite, check_shape, widened
from cosim.protocols.loop import Sensor, SensorView
from cosim.protocols.plant import EpisodicPlant, Plant


class _Outputs(Sensor):
    c: Matrix
    """C, outputs x states."""
    noise_cov: Semidefinite
    """The covariance of the Gaussian v, outputs x outputs."""

    @model_validator(mode="after")
    def _noise_fits_the_outputs(self) -> Self:
        self._settle(noise_cov=widened(self.noise_cov, len(self.c)))
        return self

    def check(self, plant: Plant) -> None:
        if plant.linear_system() is None:
            raise InputError(f"{self.title} needs a linear plant; remove the sensor")
        outputs = len(self.c)
        check_shape(self.c, (outputs, plant.states), "c", "one column for each state")
        check_shape(self.noise_cov, (outputs, outputs), "noise_cov", "outputs x outputs")
        self._filter(plant)

    def _filter(self, plant: Plant) -> tuple[Array, Array]:
        """The gain and the innovation's covariance."""
        system, c, noise_cov = linearized(plant), np.array(self.c), np.array(self.noise_cov)
        if modes := unreachable_modes(system.a.T, c.T):
            problem = (
                f"the pair (a, c) is not detectable: c cannot see a mode of size {modes[0]:.4g}"
            )
            raise InputError(f"{problem}; correct a or c", "c")
        try:
            dual = solve_riccati(system.a.T, c.T, system.noise_cov, noise_cov)
        except NoSolution as cause:
            mend = "make the plant's and the sensor's noise_cov positive definite"
            raise InputError(f"the filter has no steady state: {cause}; {mend}") from None
        return np.linalg.solve(dual.curvature, c @ dual.riccati).T, dual.curvature

    def steady_filter(self, plant: Plant) -> tuple[Array, Array]:
        gain = self._filter(plant)[0]
        return gain @ np.array(self.c), gain @ square_root(np.array(self.noise_cov))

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

    def start(self, view: SensorView) -> Call:
        (c, noise_cov), state = self.raw_outputs(), view.state
        outputs, noise = zeros(len(state), len(c)), zeros(len(state), len(c))
        observe = bind_products(outputs, (c, state), (square_root(noise_cov), noise))
        return Stage(chain(view.stream.normal(noise), observe), outputs)


class Kalman(_Outputs):
    """Measures y = C x + v in each slot, and sends the steady-state filtered estimate."""

    def start(self, view: SensorView) -> Call:
        plant, state = view.plant, view.state
        seen, on_noise = self.steady_filter(plant)
        estimate, noise = zeros(*state.shape), zeros(len(state), len(self.c))
        estimate[:] = state
        correct = bind_products(
            estimate, (np.eye(plant.states) - seen, estimate), (seen, state), (on_noise, noise)
        )
        update = chain(
            view.stream.normal(noise), plant.bind_prediction(estimate, view.action), correct
        )
        return Stage(chain_where(view.clock.now, [update]), estimate)  # not in slot 0
