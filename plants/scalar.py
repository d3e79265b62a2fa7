"""The paper's scalar plants: the Wiener source and the linear tracking plant."""

import math
from dataclasses import replace
from typing import Annotated, Self

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, nothing
from cosim.compute.streams import Stream
from cosim.errors import InputError
from cosim.inputs.component import one_of
from cosim.inputs.parameters import NonNegative, Real
from cosim.protocols.plant import ControllerKey, LinearSystem, Plant, default_kind
from cosim.protocols.plant_keys import ReferenceKey
from plants.noises import Noise


@kernel
def _step(state: Array, action: Array, noise: Array, a: float, b: float, noise_std: float) -> None:
    for i in range(state.size):
        state[i] = a * state[i] + noise_std * noise[i]
    for i in range(action.size):
        state[i] += b * action[i]


class _ScalarPlant(Plant):
    noise_std: NonNegative = 1.0
    """The factor on the noise: its standard deviation, except for a discrete table."""
    noise: Annotated[Noise, one_of(Noise)] = default_kind("gaussian")
    """The noise's distribution."""

    def _coefficients(self) -> tuple[float, float]:
        return 1.0, 0.0

    def _noise_variance(self) -> float:
        return self.noise_std**2 * self.noise.mean_square()

    def check(self) -> None:
        is_scalar = self.states == self.disturbances == 1 and self.actions <= 1
        if not is_scalar and type(self).bind_step is _ScalarPlant.bind_step:
            problem = f"{self.title} changes the sizes of a plant whose step is scalar"
            raise InputError(f"{problem}; define step(state, action, noise) too")
        super().check()

    def error_variance(self) -> float:
        return self._noise_variance() / self.scale()[0] ** 2

    def linear_system(self) -> LinearSystem:
        a, b = self._coefficients()
        variance, (values, probabilities) = np.array([[self._noise_variance()]]), self.noise.table()
        noise = (self.noise_std * values, probabilities)
        return LinearSystem(np.array([[a]]), np.full((1, self.actions), b), variance, noise)

    def bind_noise(self, stream: Stream, noise: Array) -> Call:
        return self.noise.bind(stream, noise)

    def bind_step(self, state: Array, action: Array, noise: Array) -> Call:
        push = flat(action) if self.actions else zeros(0)
        return bind(_step, flat(state), push, flat(noise), *self._coefficients(), self.noise_std)


class Wiener(_ScalarPlant):
    """A random walk that is monitored and not controlled: x' = x + r.

    This is the paper's source. The state x, and the error Q = x − x̂ of its estimate, obey::

        x(t+1) = x(t) + r(t)
        Q(t+1) = (1 − D(t)) Q(t) + r(t)

    r is `noise_std` times an independent draw of `noise`. D is 1 in a slot with a delivery, on an
    uplink without delay. If r has mean 0 and variance σ², a sample of age h leaves an error of
    variance h σ².

    Examples
    --------
    >>> from plants.scalar import Wiener
    >>> Wiener(count=10, noise_std=0.5).error_variance()
    0.25
    """

    def bind_prediction(self, state: Array, action: Array) -> Call:
        return nothing

    def stretched(self, factor: float) -> Self:
        return self.model_copy(update={"noise_std": self.noise_std * math.sqrt(factor)})


class Tracking(_ScalarPlant):
    """A scalar plant, x' = a x + b v + r, that is steered towards a reference y.

    This is the paper's example of remote control. With the action v, and a noise r that is
    `noise_std` times an independent draw of `noise`::

        x(t+1) = a x(t) + b v(t) + r(t),    x(0) = y(0)

    The default controller aims the estimate x̂ at the next slot's reference. Then x − y equals the
    error x − x̂ before a slot's delivery, so `tracking_error` equals `uoi`. That is the paper's
    Proposition 1.

    Examples
    --------
    >>> from plants.scalar import Tracking
    >>> plant = Tracking(a=1.5, b=2, reference={"kind": "step", "slot": 10})
    >>> plant.step(state=[[2]], action=[[-1]], noise=[[0]]).tolist()
    [[1.0]]
    >>> plant.target(9), plant.target(10)
    (0.0, 1.0)
    """

    actions = 1

    controller: ControllerKey = default_kind("tracking")
    """The remote control law."""
    a: Real = 1.0
    """The factor on the state."""
    b: Real = 1.0
    """The factor on the action."""
    reference: ReferenceKey = default_kind("constant")
    """The signal to follow."""

    def _coefficients(self) -> tuple[float, float]:
        return self.a, self.b

    def linear_system(self) -> LinearSystem:
        return replace(super().linear_system(), reference_levels=(self.reference.level(),))

    def target(self, slot: int) -> float:
        return self.reference.at(slot)

    def targets(self, slots: range) -> Array:
        return self.reference.over(np.arange(slots.start, slots.stop))[:, None]

    def initial_state(self, rng: np.random.Generator, batch: int) -> Array:
        return np.full((batch, 1), self.target(0))
