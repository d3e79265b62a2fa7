"""The shape of a scalar plant's noise, before it is multiplied by `noise_std`."""

import math
from abc import abstractmethod
from functools import cache
from typing import Self

import numpy as np
from pydantic import model_validator

from cosim.compute.arrays import Array, flat, read_only, zeros
from cosim.compute.draws import bind_choice
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, chain
from cosim.compute.streams import Stream
from cosim.compute.vectormath import log
from cosim.inputs.component import Component
from cosim.inputs.inheritance import OnOverride
from cosim.inputs.parameters import Distribution, Real, check_length

_QUADRATURE_POINTS = 1201
_DRAWS = 20_000


class Noise(Component):
    family = "noises"
    on_override = OnOverride(shortcuts={"bind": ("mean_square",)})

    @abstractmethod
    def bind(self, stream: Stream, out: Array) -> Call:
        """A function that refills `out`."""

    @abstractmethod
    def table(self) -> tuple[Array, Array]:
        """Values and probabilities that stand for the distribution in a solver."""

    def mean_square(self) -> float:
        """E[w²], which is estimated from draws unless a kind states it."""
        draws = zeros(_DRAWS, 1)
        self.bind(Stream(0).child("mean square"), draws)()
        return float(np.mean(draws**2))


class _Standardized(Noise):
    def mean_square(self) -> float:
        return 1.0


def _unit_variance(values: Array, density: Array) -> tuple[Array, Array]:
    probabilities = density / density.sum()
    return values / math.sqrt(probabilities @ values**2), probabilities


@cache
def _normal_table() -> tuple[Array, Array]:
    values = np.linspace(-6, 6, _QUADRATURE_POINTS)
    values, probabilities = _unit_variance(values, np.exp(-(values**2) / 2))
    return read_only(values), read_only(probabilities)


class Gaussian(_Standardized):
    """Normal, with unit variance."""

    def bind(self, stream: Stream, out: Array) -> Call:
        return stream.normal(out)

    def table(self) -> tuple[Array, Array]:
        return _normal_table()


@kernel
def _centre(values: Array) -> None:
    for i in range(values.size):
        values[i] = math.sqrt(12) * (values[i] - 0.5)


class Uniform(_Standardized):
    """Uniform, with unit variance."""

    def bind(self, stream: Stream, out: Array) -> Call:
        return chain(stream.uniform(out), bind(_centre, flat(out)))

    def table(self) -> tuple[Array, Array]:
        return _unit_variance(np.linspace(-1, 1, _QUADRATURE_POINTS), np.ones(_QUADRATURE_POINTS))


@kernel
def _invert_laplace(values: Array) -> None:
    for i in range(values.size):
        upper = values[i] >= 0.5
        size = -log(1 - (2 * values[i] - upper)) / math.sqrt(2)
        values[i] = size if upper else -size


class Laplace(_Standardized):
    """Double exponential, with unit variance."""

    def bind(self, stream: Stream, out: Array) -> Call:
        return chain(stream.uniform(out), bind(_invert_laplace, flat(out)))

    def table(self) -> tuple[Array, Array]:
        values = np.linspace(-12, 12, _QUADRATURE_POINTS)
        return _unit_variance(values, np.exp(-math.sqrt(2) * np.abs(values)))


class Discrete(Noise):
    """A table of values, used as given. The predictor does not add their mean."""

    values: tuple[Real, ...]
    """What the noise can be."""
    probabilities: Distribution
    """One for each value."""

    @model_validator(mode="after")
    def _lengths_match(self) -> Self:
        check_length(self.probabilities, "probabilities", self.values, "values")
        return self

    def bind(self, stream: Stream, out: Array) -> Call:
        return bind_choice(stream, self.values, self.probabilities, out)

    def table(self) -> tuple[Array, Array]:
        return np.array(self.values), np.array(self.probabilities)

    def mean_square(self) -> float:
        return float(np.square(self.values) @ self.probabilities)
