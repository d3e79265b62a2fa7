"""The components around a plant: context, sensor, predictor and controller."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from cosim.compute.arrays import Array, read_only
from cosim.compute.stages import Call, Stage, View, as_stage
from cosim.errors import InputError
from cosim.formulas.binding import Place
from cosim.inputs.component import Component
from cosim.inputs.inheritance import OnOverride

OwningPlant: TypeAlias = Any
"""The `Plant` that holds a part. A plant's keys name these classes, so they cannot import it."""


class LoopPart(Component):
    """A component that belongs to one plant entry."""

    def check(self, plant: OwningPlant) -> None:
        """Raise an InputError if this component has no meaning for the plant."""


@dataclass(eq=False)
class BatchView(View):
    """A batch holds a plant entry's terminals one after the other, each with all replications."""

    replications: int
    count: int
    place: Place
    restarted: Array
    """(batch,): whose last episode ended in the slot before, so that a memory has to be cleared."""

    def by_terminal(self, array: Array) -> Array:
        """(batch, ...) as (replications, count, ...). The view's own arrays stay current so."""
        return array.reshape(self.replications, self.count, *array.shape[1:], order="F")

    def as_batch(self, produce: Call) -> Call:
        """A user's function, which may return either shape."""
        if isinstance(produce, Stage) or not callable(produce):
            return produce

        def flattened() -> Any:
            result = produce()
            if np.shape(result)[:2] != (self.replications, self.count):
                return result
            return np.reshape(result, (-1, *np.shape(result)[2:]), order="F")

        return flattened


@dataclass(eq=False)
class ContextView(BatchView):
    plant: OwningPlant
    state: Array
    """(batch, states): the true state."""
    action: Array
    """(batch, actions): that which was applied in the slot before."""
    level: Array
    """(batch,): a context with a WeightChain writes the next slot's level here."""


@dataclass(frozen=True)
class WeightChain:
    """Weights that follow a Markov chain. For independent weights all rows are equal."""

    weights: tuple[float, ...]
    transitions: tuple[tuple[float, ...], ...]

    @property
    def independent(self) -> bool:
        return len(set(self.transitions)) == 1


class Context(LoopPart):
    """How much an error matters: the weight ω."""

    family = "contexts"
    on_override = OnOverride(claims=("weight_chain",))
    from_state: ClassVar[bool] = False
    """If true, the weight derived from the present state serves this slot and the next."""
    per_dimension: ClassVar[bool] = False
    """If true, weights have the shape (batch, states), otherwise (batch,)."""

    @abstractmethod
    def mean(self) -> float:
        """The long-run mean weight, which the schedulers assume."""

    @abstractmethod
    def start(self, view: ContextView) -> Call:
        """Return a function that gives the weights of slot `view.slot + 1`."""

    def reads_state(self, plant: OwningPlant) -> bool:
        """`from_state`, for a context in which that depends on the plant."""
        return self.from_state

    def weight_chain(self) -> WeightChain | None:
        return None

    def bounds_by_weight(self) -> dict[float, float]:
        """The error bound that goes with each weight, if `violation` is to be measured."""
        return {}

    def period(self) -> int:
        """The length of the cycle, for weights that depend on the slot number."""
        return 1


@dataclass(eq=False)
class SensorView(BatchView):
    plant: OwningPlant
    state: Array
    """(batch, states): the true state."""
    action: Array
    """(batch, actions): that which was applied in the slot before."""


@dataclass(frozen=True)
class Observation:
    """y = h(x) + v, as a filter needs it."""

    bind: Callable[[Array, Array, Place], Call]
    """Gives the call that writes h of some states into an array."""
    noise_cov: Array
    is_angle: Array
    """(outputs,)"""
    matrix: Array | None
    """C, if h is linear."""


@dataclass(frozen=True)
class FilteredStage(Stage):
    """The stage of an extended Kalman filter, whose error the engine compares with its doubt."""

    covariance: Array


class Sensor(LoopPart):
    """Stands between the state and what the terminal sends.

    Examples
    --------
    >>> class Rounded(Sensor):
    ...     def start(self, view):
    ...         return lambda: view.state.round(1)
    """

    family = "sensors"
    on_override = OnOverride(claims=("steady_filter",))

    @abstractmethod
    def start(self, view: SensorView) -> Call:
        """Return a function that gives what the terminal takes the state to be, (batch, states).

        It is called at the start of every slot.
        """

    def error_variance(self, plant: OwningPlant) -> float:
        """The variance by which that departs from a prediction in one slot; schedulers read it."""
        return float(plant.predictor.error_variance(plant))

    def steady_filter(self, plant: OwningPlant) -> tuple[Array, Array] | None:
        """L C, and L times the root of v's covariance, for the steady-state Kalman gain L."""
        return None

    def raw_observation(self, plant: OwningPlant) -> Observation | None:
        """The model of what `start` gives, if those are outputs and not an estimate."""
        return None


class Predictor(LoopPart):
    """Carries the controller's estimate from slot to slot between deliveries.

    The same step moves samples that wait or travel, so it must keep no memory.

    Examples
    --------
    >>> class Fading(Predictor):
    ...     def step(self, estimate, action):
    ...         return 0.9 * estimate
    """

    family = "predictors"
    on_override = OnOverride(claims=("matrices", "is_exact"), shortcuts={"step": ("bind_step",)})

    def step(self, estimate: Array, action: Array) -> Array:
        """The next estimate, (batch, states), under the actions (batch, actions)."""
        raise InputError(f"{self.title} must define step(estimate, action)")

    def bind_step(self, plant: OwningPlant, estimate: Array, action: Array) -> Call:
        """A function that applies `step` in place. Built-in predictors return a kernel."""
        inputs = (read_only(estimate), read_only(action))
        return as_stage(lambda: self.step(*inputs), estimate, self.title).run

    def matrices(self, plant: OwningPlant) -> tuple[Array, Array] | None:
        """A and B, if the step is x̂' = A x̂ + B u."""
        return None

    def is_exact(self, plant: OwningPlant) -> bool:
        """Whether the prediction differs from the plant by the noise alone."""
        return False

    def error_variance(self, plant: OwningPlant) -> float:
        return float(plant.error_variance())


@dataclass(eq=False)
class ControllerView(BatchView):
    plant: OwningPlant
    estimate: Array
    """(batch, states): the estimate after this slot's delivery, predicted for `slot`."""
    age: Array
    """(batch,): `slot` minus the slot in which the newest sample behind it was taken."""

    def observation(self, with_age: bool, with_reference: bool) -> Array:
        """The estimate, then its age, then the next slot's reference."""
        columns = [self.estimate, *[self.age[:, None]] * with_age]
        if with_reference:
            columns.append(np.tile(np.array(self.plant.target(self.slot + 1)), (len(self.age), 1)))
        return np.hstack(columns) if len(columns) > 1 else self.estimate


@dataclass(frozen=True)
class PlannedLaw(Stage):
    """The stage of a law that finds its later actions along with the first."""

    plan: Array
    """(batch, actions, slots), with this slot first."""


class Controller(LoopPart):
    """The remote control law."""

    family = "controllers"
    on_override = OnOverride(claims=("reads_age", "feedback_gain"), never_called=("feedback_gain",))
    reads_age: ClassVar[bool] = True
    """If false, `view.age` is not kept current."""

    @abstractmethod
    def start(self, view: ControllerView) -> Call:
        """Return a function that gives the actions, (batch, actions), for `view.estimate`."""

    def feedback_gain(self, plant: OwningPlant) -> Array | None:
        """K, if the law is u = -K x̂ plus a term that follows the clock, while no limit binds."""
        return None
