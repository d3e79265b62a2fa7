"""A user's own metrics: the scenario's key `metrics`, and the component that may compute one."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, StrictBool

from cosim.compute.stages import Call, View
from cosim.errors import InputError
from cosim.formulas.binding import check_formulas
from cosim.formulas.keys import Formula, Parameters, Terms, formula
from cosim.formulas.scope import Scope, Shape
from cosim.inputs.component import Component, Settings, resolve, shown
from cosim.inputs.parameters import MAX_TERMINALS, share, whole
from cosim.inputs.registry import import_named
from cosim.protocols.plant import Plant

OF_THE_PLANT = frozenset({"state", "estimate", "error", "action"})
"""The inputs that grow with a loop that diverges."""


@dataclass(eq=False)
class MetricView(View):
    """Has each name of a metric's formulas as an attribute; `cosim list metrics` lists them.

    A number is (replications, terminals), and a vector (replications, terminals, dimensions), for
    the terminals of the metric's `entries`. `slot` and `terminals` are plain numbers, and the
    metric's `parameters` keep their own shapes.
    """

    replications: int
    _read: Callable[[str], Any]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._read(name)


class Metric(Component):
    """A metric that keeps state from slot to slot. Without state, a function of the view will do.

    Examples
    --------
    >>> class WorstAge(Metric):
    ...     def start(self, view):
    ...         return lambda: view.age.max(axis=1)
    """

    family = "metrics"

    @abstractmethod
    def start(self, view: MetricView) -> Call:
        """Return a function that gives a slot's values, once its actions have been applied.

        They are (replications, terminals), or (replications,) for the fleet as a whole.
        """


def _value(given: Any) -> Any:
    if isinstance(given, str) and re.fullmatch(r"[\w.]+:[\w.]+", given):
        path, given = given, import_named(given)
        if not (callable(given) or isinstance(given, Metric)):
            raise InputError(f"{path} should be a function or a cosim.Metric")
    if isinstance(given, Metric | Mapping | type):
        return resolve(Metric, given)
    return given if callable(given) else formula(given)


def _level(given: Any) -> float:
    with suppress(InputError):
        if 0 < (level := share(given)) < 1:
            return level
    raise InputError(f"should be above 0 and below 1, such as 0.99, but is {shown(given)}")


class OwnMetric(Settings):
    """The mean, or a quantile, of a value over terminals and slots."""

    value: Annotated[Any, PlainValidator(_value)]
    """A formula, a function of a view, or a cosim.Metric."""
    when: Formula | None = None
    """Only the slots in which this formula holds count."""
    entries: (
        Annotated[tuple[Annotated[int, whole(0, MAX_TERMINALS)], ...], Field(min_length=1)] | None
    ) = None
    """Only these plant entries count, numbered from 0."""
    quantile: Annotated[float, PlainValidator(_level)] | None = None
    """Such as 0.99: that quantile stands in place of the mean, and the distribution is kept."""
    over_time: StrictBool = False
    """If true, the mean of each slot is kept."""
    higher_is_better: StrictBool = False
    """The direction, for rankings, capacity and rewards."""
    label: Annotated[str, Field(max_length=200)] | None = None
    """The axis label; the name if left out."""
    parameters: Parameters = Field(default_factory=dict)
    """Numbers, lists and tables that its formulas can read."""
    terms: Terms = Field(default_factory=dict)
    """Named intermediate results, in order."""

    @property
    def formulas(self) -> dict[str, str]:
        """By key."""
        both = {"value": self.value, "when": self.when}
        return {key: text for key, text in both.items() if isinstance(text, str)}

    def entries_among(self, count: int) -> list[int]:
        return sorted(set(self.entries or range(count)))

    def scope(self, plant: Plant) -> Scope:
        return plant.formula_scope(input_shapes(plant)).with_own(self.parameters, self.terms)

    def inputs_read(self, plant: Plant) -> set[str]:
        """Those of its formulas. It raises an InputError if they have no meaning for the plant."""
        return check_formulas(self.scope(plant), self.formulas)

    def check(self, plants: tuple[Plant, ...]) -> None:
        for entry in self.entries_among(len(plants)):
            if entry >= len(plants):
                remedy = f"use numbers from 0 to {len(plants) - 1}"
                raise InputError(f"there is no plant entry {entry}; {remedy}", "entries")
            try:
                self.inputs_read(plants[entry])
            except InputError as error:
                where = f" (for plants.{entry}; `entries` can leave it out)" * (len(plants) > 1)
                raise InputError(error.problem + where, error.key) from None


def input_shapes(plant: Plant) -> dict[str, Shape]:
    """What a metric can read of one terminal of this plant."""
    shapes: dict[str, Shape] = dict.fromkeys(("state", "estimate", "error"), (plant.states,))
    shapes |= dict.fromkeys(("age", "sent", "delivered", "mode", "energy"), ())
    shapes |= {"battery": ()} if plant.own_battery else {}
    shapes["weight"] = (plant.states,) if plant.context.per_dimension else ()
    if plant.actions:
        shapes["action"] = (plant.actions,)
    if (target := plant.target(0)) is not None:
        shapes["reference"] = (np.size(target),)
    return shapes


def own_metrics_of(scenario: Settings) -> dict[str, OwnMetric]:
    """By name, in order. A user's subclass of Scenario may mean something else by `metrics`."""
    given = getattr(scenario, "metrics", None)
    pairs = given.items() if isinstance(given, dict) else ()
    return {name: metric for name, metric in pairs if isinstance(metric, OwnMetric)}
