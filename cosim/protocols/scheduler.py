"""The scheduler protocol."""

import unicodedata
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from cosim.compute.arrays import Array
from cosim.compute.stages import Call
from cosim.errors import InputError
from cosim.formulas.keys import Formula, Parameters, Terms
from cosim.inputs.component import Component, Settings, validated
from cosim.inputs.inheritance import OnOverride, is_ours
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler_settings import completed, swept_values, tuned_ranges
from cosim.protocols.scheduler_view import SchedulerView

SILENT, SENDS, COLLIDES = 0, 1, 2
"""A decision for one terminal. A boolean mask means the first two."""


def _printable(name: str) -> str:
    if not 0 < len(name.strip()) <= 100 or any(unicodedata.category(c) == "Cc" for c in name):
        raise InputError("should be one line of 1 to 100 printable characters")
    return name


@dataclass(frozen=True)
class Turns:
    """When one terminal may send alone, under a scheduler whose choice no error sways."""

    cycle: tuple[float, ...] = (1.0,)
    """The chance in each slot of a cycle."""
    line: int = 0
    """After a delivery, so many others are each served until they deliver, one by one."""


class _FormulaKeys(Settings):
    mode: Formula = "0"
    parameters: Parameters | None = None
    terms: Terms | None = None


class Scheduler(Component):
    """Decides in each slot who transmits."""

    family = "schedulers"
    on_override = OnOverride(
        claims=(
            "reads_errors",
            "fills_subchannels",
            "mean_budget",
            "upper_bound",
            "turns_of",
            "outage_decay",
        ),
    )
    contention: ClassVar[bool] = False
    """If true, decisions may be COLLIDES, and `collision_rate` is measured."""
    ideal: ClassVar[bool] = False
    reads_errors: ClassVar[bool] = True
    fills_subchannels: ClassVar[bool] = False
    """If true, no sub-channel stays idle while a terminal could deliver on it."""
    waits_for_errors: ClassVar[bool] = False
    """If true, a terminal with a small error stays silent even on an idle channel."""

    name: Annotated[str, AfterValidator(_printable)] | None = None
    """The label in results; the kind if left out."""
    # These fields are named apart from their keys, which a user's class may use for its own ends.
    own_mode: str | None = Field(default=None, alias="mode")
    """A formula: which of the link's modes a packet uses, from 0."""
    own_parameters: dict[str, Any] | None = Field(default=None, alias="parameters")
    """Named numbers, lists and tables for its formulas."""
    own_terms: dict[str, str] | None = Field(default=None, alias="terms")
    """Named intermediate results, in order."""
    own_sweep: dict[str, tuple[Any, ...]] | None = Field(default=None, alias="sweep")
    """Keys or parameters of this scheduler, with values; every combination is run."""
    own_tuning: dict[str, tuple[Any, ...]] | None = Field(default=None, alias="tune")
    """Keys or parameters, each with [low, high]; the best values are found at each point."""

    @model_validator(mode="before")
    @classmethod
    def _complete_settings(cls, given: Any) -> Any:
        return completed(cls, given) if isinstance(given, Mapping) else given

    @field_validator(
        "own_mode", "own_parameters", "own_terms", "own_sweep", "own_tuning", mode="plain"
    )
    @classmethod
    def _read_settings(cls, given: Any, info: ValidationInfo) -> Any:
        key = cls.key_of(str(info.field_name))
        if given is None or key in cls.model_fields:
            return None
        if key in ("sweep", "tune"):
            has_mode = info.data.get("own_mode") is not None
            return (swept_values if key == "sweep" else tuned_ranges)(cls, given, has_mode) or None
        if key != "mode" and info.data.get("own_mode") is None:
            raise InputError(
                "serves the formula of `mode`, which this scheduler has not; remove it"
            )
        return getattr(validated(_FormulaKeys, {key: given}), key)

    @property
    def chooses_modes(self) -> bool:
        """Whether its function may return modes along with its picks."""
        return not is_ours(type(self))

    @property
    def label(self) -> str:
        return self.name or self.kind

    @property
    def title(self) -> str:
        return f"scheduler {self.label!r}"

    @abstractmethod
    def start(self, view: SchedulerView) -> Call:
        """Return a function that gives a (replications, terminals) mask of who transmits."""

    def check(self, fleet: Fleet) -> None:
        """Raise an InputError if this scheduler has no meaning for the fleet."""

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Put this scheduler's name before a solver's refusal, such as "needs scalar plants"."""
        try:
            yield
        except InputError as error:
            raise type(error)(f"{self.title} {error.problem}; use another scheduler") from None

    def warnings(self, fleet: Fleet) -> list[str]:
        return []

    def slot_length(self) -> float:
        """The length of a slot with this scheduler's overhead, relative to one without."""
        return 1.0

    def values_per_replication(self) -> int:
        """The size of the scheduler's state, if it does not grow with the terminals."""
        return 0

    def settling_slots(self, fleet: Fleet) -> float:
        """Roughly how long the scheduler's own state takes to settle."""
        return 0

    def mean_budget(self, fleet: Fleet) -> float:
        """The most transmissions per slot in the long run, which sets the lower bound."""
        return fleet.subchannels

    def upper_bound(self, fleet: Fleet) -> tuple[str, float] | None:
        """A proven limit on `uoi` and its source, if the assumptions hold."""
        return None

    def turns_of(self, fleet: Fleet) -> Callable[[int], Turns] | None:
        """Each terminal's turns, if they are that simple. The exact analysis rests on them."""
        is_timely = fleet.always_ready or fleet.signalling.knowledge == "none"
        if self.fills_subchannels and fleet.terminals <= fleet.subchannels and is_timely:
            return lambda _: Turns()
        return None

    def outage_decay(self, fleet: Fleet) -> Array:
        """d such that n slots without a delivery have a probability of order d^n or more."""
        return fleet.link.outage_decay(fleet.terminals) * (not self.ideal)
