"""The values of keys that every plant takes: limits, references, angles and sensors."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.component import Component, Settings, normal_key, resolve, shown, validated
from cosim.inputs.inheritance import OnOverride
from cosim.inputs.parameters import as_list, each, real
from cosim.protocols.loop import Sensor

MAX_SENSORS = 256


class Reference(Component):
    """A signal for a plant to track, which depends only on the slot number."""

    family = "references"
    on_override = OnOverride(claims=("level",), never_called=("at",))

    @abstractmethod
    def over(self, slots: Array) -> Array:
        """The value in each of these slots."""

    def at(self, slot: int) -> float:
        return float(self.over(np.array([slot]))[0])

    def level(self) -> float | None:
        """The value, if it never changes."""
        return None


def reference(given: Any) -> Component:
    """Read a reference. A number stands for a constant one."""
    is_number = isinstance(given, int | float) and not isinstance(given, bool)
    return resolve(Reference, {"kind": "constant", "value": given} if is_number else given)


ReferenceKey = Annotated[Reference, PlainValidator(reference)]


def _end(given: Any) -> float | str:
    """An infinite end is kept as text, since JSON has no number for it."""
    is_infinite = str(given).lower().lstrip("+-") in ("inf", "infinity")
    return str(float(given)) if is_infinite else real(given)


_Ends = Annotated[
    tuple[float | str, ...], PlainValidator(lambda own: each(_end, enumerate(as_list(own))))
]


class ActionRange(Settings):
    """The limits of the actions. Each end is a number, or one for each action, or infinite."""

    low: _Ends = (-math.inf,)
    high: _Ends = (math.inf,)

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        low, high = np.array(self.low, float), np.array(self.high, float)
        lengths = {len(low), len(high)} - {1}
        if len(lengths) > 1 or 0 in lengths or not (low < high).all():
            raise InputError("should be below high, with one number or one for each action", "low")
        return self


def _size(given: Any) -> float:
    if (size := real(given)) <= 0:
        raise InputError(f"should be a number above 0, or {{ low, high }}, but is {shown(given)}")
    return size


def read_limit(given: Any) -> tuple[float, ...] | ActionRange | None:
    if isinstance(given, Mapping | ActionRange):
        return validated(ActionRange, given)
    return None if given is None else tuple(each(_size, enumerate(as_list(given))))


def state_name(given: Any) -> int | str:
    given = given.item() if isinstance(given, np.integer) else given
    if isinstance(given, bool) or not isinstance(given, int | str):
        raise InputError(f"should be a state's number or name, but is {shown(given)}")
    return given


def raw_sensor(given: Any) -> Component:
    """Read an item of `sensors`, whose kind is `raw` unless it names one."""
    is_bare = isinstance(given, Mapping) and "kind" not in map(normal_key, given)
    return resolve(Sensor, {"kind": "raw", **given} if is_bare else given)
