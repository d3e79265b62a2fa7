"""A polynomial model of the change in state, fitted by `cosim identify`, as the predictor."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import Call
from cosim.errors import InputError, located
from cosim.inputs.files import InputFile
from cosim.inputs.parameters import File
from cosim.networks import tensorfiles
from cosim.protocols.loop import Predictor
from cosim.protocols.plant import Plant


@dataclass(frozen=True, eq=False)
class PolynomialModel:
    """x' = x + Σ_t coefficients[t] Π_j z_j^powers[t, j], with z = ((x, u) - centre) / spread.

    Terms above first order see z clipped to `low` and `high`, the range of the data, because a
    polynomial explodes outside it.
    """

    centre: Array
    spread: Array
    low: Array
    high: Array
    powers: Array
    coefficients: Array
    error_variance: Array

    def terms(self, state: Array, action: Array) -> Array:
        inputs = (np.hstack([state, action]) - self.centre) / self.spread
        clipped = inputs.clip(self.low, self.high)
        terms = np.ones((len(state), len(self.powers)), order="F")
        for term, powers in zip(terms.T, self.powers, strict=True):
            source = inputs if powers.sum() == 1 else clipped
            for j in np.repeat(np.arange(len(powers)), powers):
                term *= source[:, j]
        return terms

    def step(self, state: Array, action: Array) -> Array:
        # Not a BLAS product, whose rounding depends on the number of threads.
        return state + np.einsum("bt,td->bd", self.terms(state, action), self.coefficients)

    def encode(self, notes: dict[str, Any]) -> bytes:
        return tensorfiles.encode("model", asdict(self), notes)

    @staticmethod
    def decode(file: InputFile) -> "PolynomialModel":
        tensors, _ = tensorfiles.decode("model", file)
        try:
            model = PolynomialModel(**tensors)
            states = model.coefficients.shape[1]
            model.step(np.zeros((1, states)), np.zeros((1, model.centre.size - states)))
        except (TypeError, ValueError, IndexError):
            raise tensorfiles.unusable("model", file, "holds parts that do not fit") from None
        return model


class Identified(Predictor):
    """A model fitted by `cosim identify`."""

    path: File
    """The model file."""

    def check(self, plant: Plant) -> None:
        with located("path"):
            model = PolynomialModel.decode(self.path)
        states = model.coefficients.shape[1]
        if (states, model.centre.size - states) != (plant.states, plant.actions):
            raise InputError(
                f"the model has {states} states and {model.centre.size - states} actions, but "
                f"{plant.title} has {plant.states} and {plant.actions}; identify this plant",
                "path",
            )

    def error_variance(self, plant: Plant) -> float:
        variances = PolynomialModel.decode(self.path).error_variance
        return float((variances / np.square(plant.scale())).sum())

    def bind_step(self, plant: Plant, estimate: Array, action: Array) -> Call:
        model = PolynomialModel.decode(self.path)
        return lambda: np.copyto(estimate, model.step(estimate, action))
