"""Context weights: how much an error matters in each slot."""

from bisect import bisect_right
from itertools import accumulate
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.levels import bind_levels
from cosim.compute.stages import Call, Stage, chain, nothing
from cosim.errors import InputError
from cosim.inputs.parameters import Distribution, NonNegative, Positive, Slots, check_length
from cosim.protocols.loop import Context, ContextView, WeightChain
from cosim.protocols.plant import Plant

MAX_LEVELS = 64


class Constant(Context):
    """The same weight in every slot."""

    weight: Positive = 1.0
    """The weight."""
    error_bound: NonNegative | None = None
    """An error above this is a violation."""

    def mean(self) -> float:
        return self.weight

    def weight_chain(self) -> WeightChain:
        return WeightChain((self.weight,), ((1.0,),))

    def bounds_by_weight(self) -> dict[float, float]:
        return {} if self.error_bound is None else {self.weight: self.error_bound}

    def start(self, view: ContextView) -> Call:
        weight = zeros(len(view.state))
        weight[:] = self.weight
        return Stage(nothing, weight)


class _Levels(Context):
    weights: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_LEVELS)]
    """The weight of each level."""
    error_bounds: tuple[NonNegative, ...] | None = None
    """For each weight, the error above which there is a violation."""

    def check(self, plant: Plant) -> None:
        if self.error_bounds is not None:
            check_length(self.error_bounds, "error_bounds", self.weights, "weights")
            if tuple(map(self.bounds_by_weight().get, self.weights)) != self.error_bounds:
                raise InputError(
                    "equal weights have different bounds; give each one", "error_bounds"
                )

    def bounds_by_weight(self) -> dict[float, float]:
        return dict(zip(self.weights, self.error_bounds or (), strict=False))


class Independent(_Levels):
    """A weight drawn afresh for each terminal and slot."""

    probabilities: Distribution
    """One for each weight."""

    @model_validator(mode="after")
    def _lengths_match(self) -> Self:
        check_length(self.probabilities, "probabilities", self.weights, "weights")
        return self

    def mean(self) -> float:
        return float(np.dot(self.weights, self.probabilities))

    def weight_chain(self) -> WeightChain:
        return WeightChain(self.weights, (self.probabilities,) * len(self.weights))

    def start(self, view: ContextView) -> Call:
        weight = zeros(len(view.state))
        draw = bind_levels(view.stream, self.weights, self.probabilities, view.level, weight)
        return Stage(draw, weight)


class Periodic(_Levels):
    """Weights that take turns, for all terminals together, counted from the first warm-up slot."""

    weights: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_LEVELS)] = (
        1,
        100,
    )
    """The weight of each phase."""
    durations: tuple[Slots, ...] = (4950, 50)
    """The slots in each phase."""

    @model_validator(mode="after")
    def _lengths_match(self) -> Self:
        check_length(self.durations, "durations", self.weights, "weights")
        return self

    def mean(self) -> float:
        return float(np.average(self.weights, weights=self.durations))

    def period(self) -> int:
        return sum(self.durations)

    def start(self, view: ContextView) -> Call:
        weight, ends = zeros(len(view.state)), list(accumulate(self.durations))

        def advance() -> None:
            weight[:] = self.weights[bisect_right(ends, (view.slot + 1) % ends[-1])]

        return Stage(advance, weight)


@kernel
def _walk(uniform: Array, edges: Array, weights: Array, level: Array, out: Array) -> None:
    for i in range(out.size):
        row, reached = edges[level[i]], 0
        for k in range(row.size):
            reached += uniform[i] >= row[k]
        level[i], out[i] = reached, weights[reached]


class Markov(_Levels):
    """A Markov chain of weights for each terminal, started in its stationary distribution."""

    transitions: tuple[Distribution, ...]
    """Row i holds the probabilities of moving from level i to each level."""

    @model_validator(mode="after")
    def _is_one_chain(self) -> Self:
        check_length(self.transitions, "transitions", self.weights, "weights")
        for index, row in enumerate(self.transitions):
            check_length(row, f"transitions.{index}", self.weights, "weights")
        if (np.abs(np.linalg.eigvals(self.transitions) - 1) < 1e-12).sum() > 1:
            problem = "has sets of levels that never reach each other, so no one mean weight"
            raise InputError(f"{problem}; connect them", "transitions")
        return self

    def _stationary(self) -> Array:
        size = len(self.weights)
        balance = np.eye(size) - np.array(self.transitions).T + 1
        return np.linalg.solve(balance, np.ones(size)).round(15).clip(min=0)

    def mean(self) -> float:
        return float(self._stationary() @ self.weights)

    def weight_chain(self) -> WeightChain:
        return WeightChain(self.weights, self.transitions)

    def start(self, view: ContextView) -> Call:
        weight, uniform = zeros(len(view.state)), zeros(len(view.state))
        first = view.stream.child("first")
        bind_levels(first, self.weights, self._stationary().tolist(), view.level, weight)()
        edges = np.cumsum(self.transitions, axis=1)[:, :-1].copy()
        walk = bind(_walk, uniform, edges, np.array(self.weights), view.level, weight)
        return Stage(chain(view.stream.uniform(uniform), walk), weight)


@kernel
def _weigh_pairs(state: Array, high: float, low: float, weight: Array) -> None:
    for d in range(0, len(state), 2):
        for i in range(state.shape[1]):
            weight[d, i] = weight[d + 1, i] = high if state[d, i] * state[d + 1, i] > 0 else low


class Diverging(Context):
    """For each pair of a quantity and its rate: high while it moves away from 0, else low."""

    from_state = per_dimension = True

    high: Positive = 9.0
    """The weight of a pair whose product is positive."""
    low: NonNegative = 1.0
    """The weight otherwise."""

    def check(self, plant: Plant) -> None:
        if plant.states % 2:
            problem = f"needs states in pairs of a quantity and its rate, but has {plant.states}"
            raise InputError(f"{self.title} {problem}; use another context")
        if plant.sensor is not None:
            problem = "reads the true state, which a terminal with a sensor does not know"
            raise InputError(f"{self.title} {problem}; use another context")

    def mean(self) -> float:
        return (self.high + self.low) / 2

    def start(self, view: ContextView) -> Call:
        weight = zeros(*view.state.shape)
        return Stage(bind(_weigh_pairs, view.state.T, self.high, self.low, weight.T), weight)
