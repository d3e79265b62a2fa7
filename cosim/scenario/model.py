"""The scenario format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, PrivateAttr, field_validator

from cosim.adapters.laws import agent_of
from cosim.errors import InputError
from cosim.inputs.component import Settings, one_of, resolve
from cosim.inputs.files import base_folder
from cosim.inputs.parameters import Slots, SlotsOrZero, whole
from cosim.inputs.sweeps import sweep_axes
from cosim.protocols.link import Link
from cosim.protocols.metric import OwnMetric
from cosim.protocols.plant import Plant, default_kind
from cosim.protocols.scheduler import Scheduler
from cosim.scenario.own_metrics import metric_table

FORMAT_VERSION = 1
MAX_REPLICATIONS = 1_000_000


def _scheduler(given: Any) -> Any:
    is_agent = agent_of(given) is not None
    return resolve(Scheduler, {"kind": "agent", "function": given} if is_agent else given)


class Scenario(Settings):
    """Plants, their links, the schedulers to compare, and how long to run them."""

    version: Annotated[int, whole(1, 10**6)] = FORMAT_VERSION
    """The version of the scenario format."""
    seed: Annotated[int, whole(0, 2**63 - 1)] = 0
    """Fixes every random number."""
    slots: Slots = 10_000
    """Measured slots, after the warm-up."""
    warmup: SlotsOrZero | None = None
    """Slots played before measuring; chosen from the scenario if left out."""
    replications: Annotated[int, whole(1, MAX_REPLICATIONS)] = 64
    """Independent repeats, which give the intervals."""
    earlier_replications: tuple[Annotated[int, whole(1, MAX_REPLICATIONS)], ...] = ()
    """The sizes through which a stored study grew; with them a run repeats its numbers."""
    record: SlotsOrZero = 0
    """Keep a trace of this many measured slots of the first replication."""
    measure: Literal["before", "after"] = "before"
    """Whether a slot's metrics are taken before or after its deliveries."""
    plants: Annotated[tuple[Annotated[Plant, one_of(Plant)], ...], Field(min_length=1)]
    """The terminals, numbered from 0 through the entries."""
    channel: Annotated[Link, one_of(Link)] = default_kind("bernoulli")
    """The uplink."""
    downlink: Annotated[Link, one_of(Link)] | None = None
    """The link that carries commands; perfect if left out."""
    schedulers: Annotated[
        tuple[Annotated[Scheduler, PlainValidator(_scheduler)], ...], Field(min_length=1)
    ]
    """Each is run on the same noise."""
    metrics: Annotated[dict[str, OwnMetric] | None, PlainValidator(metric_table)] = None
    """Your own, by name: a formula, or a table with `value`. The first is the headline."""
    sweep: dict[str, tuple[Any, ...]] = Field(default_factory=dict)
    """Dotted keys and their values; every combination is run."""

    _folder: Path = PrivateAttr(default_factory=lambda: base_folder.get().absolute())
    _file: str = PrivateAttr(default="")

    @field_validator("version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version > FORMAT_VERSION:
            raise InputError(f"this release reads version {FORMAT_VERSION}; upgrade uoi-cosim")
        return version

    @field_validator("plants")
    @classmethod
    def _fit_costs(cls, plants: tuple[Plant, ...]) -> tuple[Plant, ...]:
        for plant in plants:
            plant.fit_cost()
        return plants

    @field_validator("plants", "schedulers", mode="before")
    @classmethod
    def _is_a_list(cls, given: Any) -> Any:
        if isinstance(given, str | Settings | type) or agent_of(given) is not None:
            return [given]
        if isinstance(given, Mapping):
            raise InputError("should be a list; in TOML, head each entry with double brackets")
        return given

    @field_validator("sweep", mode="before")
    @classmethod
    def _flatten(cls, given: Any) -> Any:
        return sweep_axes(given) if isinstance(given, Mapping) else given
