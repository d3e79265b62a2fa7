"""The plant protocol. One `step` serves the plant, its predictor, training and the environments."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, TypeGuard, cast

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, field_validator

from cosim.compute.arrays import Array, read_only, zeros
from cosim.compute.stages import Call, as_stage, chain, nothing, returned, store
from cosim.compute.streams import Stream
from cosim.errors import InputError, blamed_on, located, unknown
from cosim.formulas.binding import Place
from cosim.formulas.scope import Scope, Shape
from cosim.inputs.component import Component, Settings, normal_key, one_of, resolve, validated
from cosim.inputs.inheritance import OnOverride
from cosim.inputs.matrices import Rows, Semidefinite, check_shape, matrix_rows, widened
from cosim.inputs.parameters import Count, NonNegative, as_list, each, function, whole
from cosim.protocols.loop import Context, Controller, Predictor, Sensor
from cosim.protocols.plant_keys import (
    MAX_SENSORS,
    ActionRange,
    Reference,
    raw_sensor,
    read_limit,
    reference,
    state_name,
)
from cosim.protocols.radio import Battery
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


_OF_THE_DYNAMICS = ("linear_system", "error_variance", "constant_noise_cov", "stretched")


_READERS: dict[str, Callable[[Any], Any]] = {
    "angles": lambda given: each(state_name, enumerate(as_list(given))),
    "reference": lambda given: each(reference, enumerate(as_list(given))),
    "sensors": lambda given: each(raw_sensor, enumerate(as_list(given))),
    "local_gain": matrix_rows,
    "battery": lambda given: validated(Battery, given),
}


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
    action_limit: Annotated[tuple[float, ...] | ActionRange | None, PlainValidator(read_limit)] = (
        None
    )
    """The actuator saturates at plus or minus this, or at { low, high }; or one for each action."""
    actuator: Literal["zero", "hold", "buffer"] = "zero"
    """What is applied when the downlink loses a command: zero, hold or buffer."""
    buffer_length: Annotated[int, whole(1, 100)] = 5
    """Future actions in each command, for the buffer actuator."""
    # These fields are named apart from their keys, which a subclass may use for its own ends.
    own_angles: tuple[int | str, ...] | None = Field(default=None, alias="angles")
    """The states, by number or name, whose differences are wrapped to plus or minus pi."""
    own_reference: tuple[Reference, ...] | None = Field(default=None, alias="reference")
    """Numbers or signals that controllers and metrics can read; one for each state is tracked."""
    own_sensors: tuple[Sensor, ...] | None = Field(default=None, alias="sensors")
    """Tables like a raw sensor's. Each is a terminal, and one filter takes in what arrives."""
    own_local_gain: Rows | None = Field(default=None, alias="local_gain")
    """L, actions x states: the actuator applies the command minus L times the error."""
    own_battery: Battery | None = Field(default=None, alias="battery")
    """Each terminal's, as { capacity, harvest }. It sends only what it can pay for."""

    @field_validator(*(f"own_{key}" for key in _READERS), mode="plain")
    @classmethod
    def _read_unless_taken(cls, given: Any, info: ValidationInfo) -> Any:
        key = cls.key_of(str(info.field_name))
        return None if given is None or key in cls.model_fields else _READERS[key](given) or None

    @property
    def terminals_per_plant(self) -> int:
        return len(self.own_sensors or (self.sensor,))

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
            remedy = "give it a controller, or train one with `cosim train --scenario`"
            raise InputError(f"this plant takes actions; {remedy}", "controller")
        for key in ("controller", "cost"):
            if not self.actions and getattr(self, key) is not None:
                raise InputError(f"{self.title} takes no actions; remove this key", key)
        self._check_limit()
        self._check_local_gain()
        self._check_sensors()
        self.angle_mask()
        if len(self.scale()) != self.states or min(self.scale()) <= 0:
            raise InputError(f"{self.title}: scale() must give {self.states} positive numbers")
        keys = ("cost", "context", "sensor", "predictor", "controller")
        traffic: dict[str, Any] = {"sampling": sampler_of(self), "queue": queue_of(self)}
        traffic |= {f"sensors.{at}": own for at, own in enumerate(self.own_sensors or ())}
        for key, part in ({key: getattr(self, key) for key in keys} | traffic).items():
            if part is not None:
                with located(key), blamed_on(key):
                    part.check(self)
        with blamed_on(self.context.title):
            if not 0 < self.context.mean() < math.inf:
                raise InputError("the mean weight should be above 0; raise a weight", "context")

    def _check_limit(self) -> None:
        if (limit := _shared_key(self, "action_limit")) is None:
            return
        if not self.actions or (self.choices and not self.has_equations):
            problem = f"{self.title} takes no actions that have a size"
            raise InputError(f"{problem}; remove this key", "action_limit")
        ends = (limit.low, limit.high) if isinstance(limit, ActionRange) else (limit,)
        for entries in {*map(len, ends)} - {1, self.actions}:
            problem = f"has {entries} entries for {self.actions} actions"
            raise InputError(f"{problem}; give one for each, or one number", "action_limit")

    def _check_local_gain(self) -> None:
        if self.own_local_gain is None:
            return
        if self.choices or not self.actions:
            raise InputError(f"{self.title} has no continuous actions; remove it", "local_gain")
        check_shape(
            np.array(local_gain_of(self)),
            (self.actions, self.states),
            "local_gain",
            "actions x states",
        )
        if raw_sensors_of(self) and self.own_angles:
            raise InputError(
                "does not work with both angles and raw outputs; remove one", "local_gain"
            )

    def _check_sensors(self) -> None:
        if not (sensors := self.own_sensors):
            return
        if self.sensor is not None:
            raise InputError("give either sensor or sensors", "sensors")
        if len(sensors) > MAX_SENSORS:
            raise InputError(f"has more than the limit of {MAX_SENSORS}; use fewer", "sensors")
        if any(type(own).raw_observation is Sensor.raw_observation for own in sensors):
            problem = "one filter at the receiver takes in their outputs, so each must be raw"
            raise InputError(f"{problem}; give only c or output, and noise_cov", "sensors")
        if len(sensors) > 1 and has_episodes(self):
            raise InputError("several do not work with episodes; use one raw sensor", "sensors")

    def action_range(self) -> tuple[Array, Array]:
        """The least and the largest of each action. They may be infinite."""
        limit = _shared_key(self, "action_limit") or (math.inf,)
        ends = (
            (limit.low, limit.high)
            if isinstance(limit, ActionRange)
            else (np.negative(limit), limit)
        )
        low, high = (np.full(self.actions, np.array(end, float)) for end in ends)
        return low, high

    def check_lossy_downlink(self) -> None:
        """Raise an InputError if the actuator's answer to a lost command has no meaning."""

    def linear_system(self) -> LinearSystem | None:
        """The dynamics, if they are exactly linear."""
        return None

    def target(self, slot: int) -> Array | float | None:
        """The reference y of a plant that has one."""
        signals = self.own_reference
        return np.array([signal.at(slot) for signal in signals]) if signals else None

    def targets(self, slots: range) -> Array:
        """`target` for many slots, as rows."""
        if self.own_reference and type(self).target is Plant.target:
            return np.column_stack([signal.over(np.array(slots)) for signal in self.own_reference])
        return np.array([self.target(slot) for slot in slots], float).reshape(len(slots), -1)

    @property
    def is_tracking(self) -> bool:
        """Whether it has a reference of which it is known what is to follow it."""
        return (
            len(self.own_reference) == self.states
            if self.own_reference
            else self.target(0) is not None
        )

    def angle_mask(self) -> Array:
        """(states,): which are angles."""
        mask, names = np.zeros(self.states, bool), self.formula_names[0]
        for state in self.own_angles or ():
            if self.has_labelled_states or state not in (*names, *range(self.states)):
                known = [*names, *map(str, range(self.states * (not self.has_labelled_states)))]
                raise InputError(unknown("state", state, known), "angles")
            mask[names.index(state) if isinstance(state, str) else state] = True
        return mask

    def constant_noise_cov(self) -> Array | None:
        """The covariance of the noise that a step adds, if it is known to be constant."""
        return system.noise_cov if (system := self.linear_system()) else None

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


def action_limit_of(plant: Plant) -> tuple[Array, Array] | None:
    """The least and the largest of each action, if the key `action_limit` is given."""
    return None if _shared_key(plant, "action_limit") is None else Plant.action_range(plant)


def local_gain_of(plant: Plant) -> Array | None:
    """(actions, states). One number is that multiple of the identity, and a list its diagonal."""
    if plant.own_local_gain is None:
        return None
    gain = np.array(plant.own_local_gain)
    is_diagonal = plant.actions == plant.states and gain.shape in ((1, 1), (1, plant.states))
    return gain * np.eye(plant.states) if is_diagonal else gain


def raw_sensors_of(plant: Plant) -> tuple[Any, ...]:
    """Those whose outputs feed the receiver's filter; one for each terminal of a plant."""
    sensors = plant.own_sensors or (plant.sensor,)
    is_raw = sensors[0] and type(sensors[0]).raw_observation is not Sensor.raw_observation
    return sensors if is_raw else ()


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
