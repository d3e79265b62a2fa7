"""The plant protocol. One `step` serves the plant, its predictor, training and the environments."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, TypeGuard, cast

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from cosim.compute.arrays import Array, read_only, zeros
from cosim.compute.stages import Call, as_stage, chain, nothing, returned, store
from cosim.compute.streams import Stream
from cosim.errors import InputError, blamed_on, located, unknown
from cosim.formulas.binding import Place
from cosim.formulas.scope import Scope, Shape
from cosim.inputs.component import Component, Settings, normal_key, one_of, resolve
from cosim.inputs.inheritance import OnOverride
from cosim.inputs.matrices import Semidefinite, check_shape, widened
from cosim.inputs.parameters import Count, NonNegative, Positive, as_list, function, whole
from cosim.protocols.loop import Context, Controller, Predictor, Sensor
from cosim.protocols.traffic import Queue, Sampler

PENALTY_POWERS = {"square": 2, "absolute": 1}
MOST_ATOMS = 100
"""A longer table of noise values stands for a density."""


def _penalty(given: Any) -> Any:
    if not isinstance(given, str) or ":" in given:
        return function(given)
    if given.lower() not in PENALTY_POWERS:
        raise InputError(unknown("penalty", given, [*PENALTY_POWERS, "module:function"]))
    return given.lower()


def _controller(given: Any) -> Any:
    if isinstance(given, str) and ":" in given:
        given = function(given)
    is_law = callable(given) or hasattr(given, "predict")
    if is_law and not isinstance(given, type | Mapping | Controller):
        given = {"kind": "function", "function": given}
    return None if given is None else resolve(Controller, given)


ControllerKey = Annotated[Controller | None, PlainValidator(_controller)]


def default_kind(kind: str) -> Any:
    """The default of a key that holds a component, resolved when the key is left out."""
    return Field(default=kind)


class Cost(Settings):
    """The cost per slot, x'Qx + u'Ru."""

    q: Semidefinite
    r: Semidefinite

    def check(self, plant: "Plant") -> None:
        check_shape(self.q, (plant.states, plant.states), "q", "states x states")
        check_shape(self.r, (plant.actions, plant.actions), "r", "actions x actions")


@dataclass(frozen=True)
class LinearSystem:
    """x' = A x + B u + w with E[w w'] = noise_cov. Shapes (D, D), (D, U) and (D, D)."""

    a: Array
    b: Array
    noise_cov: Array
    scalar_noise: tuple[Array, Array] | None = None
    """With one state: values and probabilities that stand for w in a solver."""
    output: Array | None = None
    """C, if C x is to follow the plant's `target`, and the cost is taken about that set point."""
    reference_levels: tuple[float | None, ...] = ()
    """The value of each reference, or None for one that follows the clock."""

    @property
    def has_drift(self) -> bool:
        """Whether w has a mean other than 0."""
        values, chances = self.scalar_noise or (np.zeros(1), np.ones(1))
        return bool(abs(values @ chances) > 1e-9 * np.abs(values).max())


@dataclass(frozen=True)
class PlantRun:
    """One block's copies of a plant. What follows `step` is for plants with episodes."""

    state: Array
    step: Call
    failed: Array | None = None
    restart: Call = nothing
    reward: Array | None = None
    ended: Array | None = None
    """The failed episodes and those that were cut short, if they can be."""
    close: Call = nothing


@dataclass(frozen=True)
class PlantInputs:
    """The arrays that drive a PlantRun."""

    stream: Stream
    action: Array
    finished: Array
    """Which copies `restart` is to start again."""
    active: Array


_OF_THE_DYNAMICS = ("linear_system", "error_variance", "stretched")


class Plant(Component):
    """A controlled system or a source. Subclasses set the three sizes and define `step`."""

    family = "plants"
    on_override = OnOverride(
        shortcuts={
            "step": ("bind_step", "bind_prediction", *_OF_THE_DYNAMICS),
            "bind_step": ("bind_prediction", *_OF_THE_DYNAMICS),
            "bind_noise": _OF_THE_DYNAMICS,
            "bind_prediction": ("linear_system",),
            "start": ("linear_system", "stretched"),
            "target": ("targets",),
        }
    )
    states: ClassVar[int] = 1
    actions: ClassVar[int] = 0
    disturbances: ClassVar[int] = 1
    choices: ClassVar[int] = 0
    """The number of discrete actions, or 0 if the action is continuous."""
    first_choice: ClassVar[int] = 0
    has_equations: ClassVar[bool] = True
    has_labelled_states: ClassVar[bool] = False
    """If true, states are labels, and the error is 1 between any two."""

    count: Count = 1
    """Copies of this plant."""
    context: Annotated[Context, one_of(Context)] = default_kind("constant")
    """The weight of an error."""
    controller: ControllerKey = None
    """The remote control law."""
    predictor: Annotated[Predictor, one_of(Predictor)] = default_kind("model")
    """How the estimate moves between deliveries."""
    sensor: Annotated[Sensor, one_of(Sensor)] | None = None
    """What the terminal sends, if not the true state."""
    sampling: Annotated[Sampler, one_of(Sampler)] = default_kind("on-demand")
    """When samples arise."""
    queue: Annotated[Queue, one_of(Queue)] = default_kind("newest")
    """Which of them wait."""
    cost: Cost | None = None
    """The matrices q and r of control_cost."""
    penalty: Annotated[str | Callable[[Array], Array], PlainValidator(_penalty)] = "square"
    """The penalty of an error in uoi: square, absolute or module:function."""
    aoii_tolerance: NonNegative | None = None
    """The error up to which an estimate counts as correct, for aoii."""
    action_limit: Annotated[tuple[Positive, ...], BeforeValidator(as_list)] | None = None
    """The actuator saturates at plus or minus this: a number, or one for each action."""
    actuator: Literal["zero", "hold", "buffer"] = "zero"
    """What is applied when the downlink loses a command: zero, hold or buffer."""
    buffer_length: Annotated[int, whole(1, 100)] = 5
    """Future actions in each command, for the buffer actuator."""

    @property
    def terminals_per_plant(self) -> int:
        return 1

    @property
    def terminal_count(self) -> int:
        """The entry's terminals: all of its first plant's, then all of its second's."""
        return self.count * self.terminals_per_plant

    def step(self, state: Array, action: Array, noise: Array) -> Array:
        """The next state, (batch, states). `noise` is standard normal, and 0 for the predictor."""
        # In a subclass that overrides `step`, this is `super().step`, and runs the parent's kernel.
        binders = (vars(base).get("bind_step") for base in type(self).__mro__)
        bind_step = next((own for own in binders if own not in (None, Plant.bind_step)), None)
        if bind_step is None:
            raise InputError(f"{self.title} must define step(state, action, noise)")
        arrays = [np.array(given, float, order="F") for given in (state, action, noise)]
        bind_step(self, *arrays)()
        return arrays[0]

    def initial_state(self, rng: np.random.Generator, batch: int) -> Array:
        return np.zeros((batch, self.states))

    def scale(self) -> tuple[float, ...]:
        """What each dimension of an error is divided by."""
        return (1.0,) * self.states

    def error_variance(self) -> float:
        """The summed variance of the scaled error one slot after a delivery."""
        samples, rng = 20_000, Stream(0).child("error variance").generator()
        state, action = self._initial_states(rng, samples), zeros(samples, self.actions)
        noise = np.asfortranarray(rng.standard_normal((samples, self.disturbances)))
        if type(self).bind_noise is not Plant.bind_noise:
            self.bind_noise(Stream(0).child("own noise"), noise)()
        noisy = state.copy(order="F")
        self.bind_step(noisy, action, noise)()
        self.bind_prediction(state, action)()
        return float((((noisy - state) / self.scale()) ** 2).sum(axis=1).mean())

    @property
    def formula_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the states and of the actions, if they have any."""
        return (), ()

    def fit_cost(self) -> None:
        """Called once the plant is valid, and so knows its sizes."""
        if self.cost is not None:
            q, r = widened(self.cost.q, self.states), widened(self.cost.r, self.actions)
            self._settle(cost=Cost(q=q, r=r))

    def check(self) -> None:
        """Raise an InputError if the parts of this loop do not fit together."""
        if callable(getattr(type(self), "failed", None)) and not isinstance(self, EpisodicPlant):
            problem = f"{self.title} defines failed(), but has no episodes that it could end"
            raise InputError(f"{problem}; subclass cosim.EpisodicPlant")
        if self.actions and self.controller is None:
            mend = "give it a controller, or train one with `cosim train --scenario`"
            raise InputError(f"this plant takes actions; {mend}", "controller")
        for key in ("controller", "cost"):
            if not self.actions and getattr(self, key) is not None:
                raise InputError(f"{self.title} takes no actions; remove this key", key)
        if (limit := action_limit_of(self)) is not None:
            self._check_limit(len(limit))
        if len(self.scale()) != self.states or min(self.scale()) <= 0:
            raise InputError(f"{self.title}: scale() must give {self.states} positive numbers")
        keys = ("cost", "context", "sensor", "predictor", "controller")
        traffic = {"sampling": sampler_of(self), "queue": queue_of(self)}
        for key, part in ({key: getattr(self, key) for key in keys} | traffic).items():
            if part is not None:
                with located(key), blamed_on(key):
                    part.check(self)
        with blamed_on(self.context.title):
            if not 0 < self.context.mean() < math.inf:
                raise InputError("the mean weight should be above 0; raise a weight", "context")

    def _check_limit(self, entries: int) -> None:
        if not self.actions or (self.choices and not self.has_equations):
            problem = f"{self.title} takes no actions that have a size"
            raise InputError(f"{problem}; remove this key", "action_limit")
        if entries != self.actions:
            problem = f"has {entries} entries for {self.actions} actions"
            raise InputError(f"{problem}; give one for each, or one number", "action_limit")

    def action_reach(self) -> Array:
        """(actions,): half the range that each can take, or 0 if it has no limit."""
        limit = action_limit_of(self)
        return np.zeros(self.actions) if limit is None else limit

    def check_lossy_downlink(self) -> None:
        """Raise an InputError if the actuator's answer to a lost command has no meaning."""

    def linear_system(self) -> LinearSystem | None:
        """The dynamics, if they are exactly linear."""
        return None

    def target(self, slot: int) -> Array | float | None:
        """The reference y of a plant that tracks one."""
        return None

    def targets(self, slots: range) -> Array:
        """`target` for many slots, as rows."""
        return np.array([self.target(slot) for slot in slots], float).reshape(len(slots), -1)

    def formula_scope(self, inputs: Mapping[str, Shape], state: str = "state") -> Scope:
        """The names for a formula about this plant: these inputs, and any of the plant's own.

        The names of its states stand for the entries of the input `state`.
        """
        return Scope.of(inputs)

    def altered(self, keys: Mapping[str, Any]) -> Self:
        """The plant in which a mismatched predictor believes."""
        return self.model_copy(update={normal_key(key): value for key, value in keys.items()})

    def place_inputs(self) -> set[str]:
        """Which of `slot`, `terminal` and `terminals` its step reads."""
        return set()

    def error_variances(self, place: Place) -> Array:
        """`error_variance` for each terminal."""
        return np.full(place.span.stop - place.span.start, float(self.error_variance()))

    def placed(self, place: Place) -> Self:
        """This plant for one block. Only equations that read the slot or the terminal need that."""
        return self

    def stretched(self, factor: float) -> Self:
        """This plant with slots `factor` times as long."""
        raise InputError(f"{self.title} has a fixed slot length; set minislot = 0", "minislot")

    def bind_step(self, state: Array, action: Array, noise: Array) -> Call:
        """A function that applies `step` in place. Built-in plants return a kernel."""
        inputs = [read_only(array) for array in (state, action, noise)]
        return as_stage(lambda: self.step(*inputs), state, self.title).run

    def bind_prediction(self, state: Array, action: Array) -> Call:
        return self.bind_step(state, action, zeros(len(state), self.disturbances))

    def bind_noise(self, stream: Stream, noise: Array) -> Call:
        return stream.normal(noise)

    def bind_actuation(self, action: Array) -> Call:
        """A function that turns a controller's output, in place, into what the plant can apply."""
        return nothing

    def start(self, inputs: PlantInputs) -> PlantRun:
        first = inputs.stream.child("resets").once(self._initial_states, len(inputs.action))
        state = zeros(*first.shape)
        state[:] = first
        return PlantRun(state, self._bind_noisy_step(state, inputs))

    def _bind_noisy_step(self, state: Array, inputs: PlantInputs) -> Call:
        noise = zeros(len(state), self.disturbances)
        draw = self.bind_noise(inputs.stream.child("noise"), noise)
        return chain(draw, self.bind_step(state, inputs.action, noise))

    def _initial_states(self, rng: np.random.Generator, batch: int) -> Array:
        states = zeros(batch, self.states)
        store(returned(lambda: self.initial_state(rng, batch), self.title), states, self.title)
        return states


def _shared_key(plant: Plant, key: str) -> Any:
    """None if a user's plant has declared a key of its own by this name."""
    is_ours = type(plant).model_fields[key].metadata == Plant.model_fields[key].metadata
    is_ours &= type(plant).model_fields[key].annotation == Plant.model_fields[key].annotation
    return getattr(plant, key) if is_ours else None


def sampler_of(plant: Plant) -> Sampler:
    return cast(Sampler, _shared_key(plant, "sampling") or resolve(Sampler, "on-demand"))


def queue_of(plant: Plant) -> Queue:
    return cast(Queue, _shared_key(plant, "queue") or resolve(Queue, "newest"))


def action_limit_of(plant: Plant) -> Array | None:
    limit = _shared_key(plant, "action_limit")
    return None if limit is None else np.array(limit * plant.actions if len(limit) == 1 else limit)


def raw_outputs_of(plant: Plant) -> tuple[Array, Array] | None:
    return None if plant.sensor is None else plant.sensor.raw_outputs()


EpisodeLength = Annotated[int, whole(1, 10**6)]


class EpisodicPlant(Plant):
    """A plant whose episodes end in failure or after `max_steps`, and then start again."""

    max_steps: EpisodeLength = 200
    """The longest episode."""
    on_failure: Literal["restart", "retire"] = "restart"
    """restart at once, or retire from the channel until all are done."""

    def _has_episodes(self) -> bool:
        return True

    @property
    def longest_episode(self) -> int:
        return self.max_steps

    def failed(self, state: Array) -> Array:
        """Which episodes end in this state, (batch,)."""
        return np.zeros(len(state), bool)

    def start(self, inputs: PlantInputs) -> PlantRun:
        batch, rng = len(inputs.action), inputs.stream.child("resets").generator()
        state = self._initial_states(rng, batch)
        seen = read_only(state)
        failed = as_stage(lambda: self.failed(seen), zeros(batch, dtype=bool), self.title)

        def restart() -> None:
            # Drawn for every copy in every slot, so the numbers do not depend on the scheduler.
            np.copyto(state, self._initial_states(rng, batch), where=inputs.finished[:, None])

        step = chain(self._bind_noisy_step(state, inputs), failed.run)
        return PlantRun(state, step, failed.output, restart)


def has_episodes(plant: object) -> TypeGuard[EpisodicPlant]:
    return isinstance(plant, EpisodicPlant) and plant._has_episodes()
