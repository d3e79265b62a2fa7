"""Replaying measured losses or delays."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from channels.links.recordings import Reading, Recording, read_recording
from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError, located
from cosim.inputs.parameters import Column, File, Positive, as_list
from cosim.protocols.link import Link, LinkView


@kernel
def _read_row(now: Array, table: Array, first: Array, column: Array, out: Array) -> None:
    rows, slot = len(table), now[0] % len(table)
    for n in range(len(out)):
        for r in range(out.shape[1]):
            row = first[n, r] + slot
            out[n, r] = table[row - rows * (row >= rows), column[n]]


def _chance_given_the_row_before(good: Array) -> Array:
    """The share of deliveries, in each column, among the rows that follow such an outcome."""
    before = np.roll(good, 1, axis=0)
    after_loss, after_delivery = (
        (good & rows).sum(axis=0) / rows.sum(axis=0).clip(min=1) for rows in (~before, before)
    )
    return np.where(before, after_delivery, after_loss)


def _as_cells(given: Any) -> Any:
    return [str(cell) if isinstance(cell, int | float) else cell for cell in as_list(given)]


class Trace(Link):
    """A measured link with one row for each slot, warm-up included, whoever transmits in it.

    The file is a table, the output of ping, or a mahimahi trace. With n rows, a packet that
    terminal i sends in slot t meets the fate that is recorded in::

        row (first_i + t) mod n of the terminal's column

    first_i is 0, except that terminals that share a column start at evenly spaced rows, and that
    `offset` can add a random row for each replication. The long-run chance of delivery is the share
    of the column's rows that are deliveries.

    Examples
    --------
    >>> from pathlib import Path
    >>> from channels.links.trace import Trace
    >>> _ = Path("link.csv").write_text("delivered\\n1\\n1\\n0\\n1\\n")
    >>> Trace(path="link.csv").success_probability(2).tolist()
    [0.75, 0.75]
    """

    path: File
    """One column for each terminal, or one column that terminals enter at evenly spaced rows."""
    format: Literal["auto", "table", "ping", "mahimahi"] = "auto"
    """table, ping or mahimahi; auto tells them by their content."""
    columns: Annotated[tuple[Column, ...], Field(min_length=1)] | None = None
    """Names or numbers of the columns to use; all but clocks, counters and text if left out."""
    header: bool | None = None
    """Whether the first row names the columns; judged from its content if left out."""
    lost: Annotated[tuple[str, ...], BeforeValidator(_as_cells)] = ()
    """The cells that mean a loss, such as ["", "NaN", "-1", "timeout"]."""
    slot_duration: Positive | None = None
    """If given, cells are delays in this unit, rounded up to slots; if not, 1 is a delivery."""
    at_end: Literal["repeat", "refuse"] = "repeat"
    """For a run longer than the file: repeat it with a warning, or refuse to start."""
    offset: Literal["none", "random"] = "none"
    """Whether each replication enters the file at a random row."""

    @cached_property
    def _recording(self) -> Recording:
        how = Reading(self.format, self.columns, self.slot_duration, self.lost, self.header)
        return read_recording(self.path, how)

    @property
    def _delays(self) -> Array:
        return self._recording.delays

    @model_validator(mode="after")
    def _is_readable(self) -> Self:
        with located("path"):
            has_delays = self._recording.has_delays
        if has_delays and self.delay != 0:
            raise InputError("the file gives the delays already; remove this key", "delay")
        return self

    def _column_of(self, terminals: int) -> Array:
        columns = self._delays.shape[1]
        if columns not in (1, terminals):
            problem = f"{self.path.path.name} gives {columns} columns for {terminals} terminals"
            raise InputError(f"{problem}; list one for each terminal, or one for all", "columns")
        return np.arange(terminals) % columns

    def check(self, terminals: int, slots: int) -> None:
        if self.at_end == "refuse" and slots > self._recording.rows:
            problem = f"the run needs {slots:,} rows, but the file has {self._recording.rows:,}"
            raise InputError(f'{problem}; lower slots and warmup, or use "repeat"', "at_end")

    def readings(self) -> list[str]:
        return [self._recording.describe()]

    def warnings(self, terminals: int, slots: int) -> list[str]:
        if slots <= self._recording.rows:
            return self._recording.notes
        return [
            *self._recording.notes,
            f"the {self._recording.rows:,} rows of {self.path.path.name} repeat over {slots:,} "
            "slots; intervals hold for this trace, not for the link that it came from",
        ]

    def success_probability(self, terminals: int) -> Array:
        return self._recording.success[self._column_of(terminals)]

    def delay_distribution(self) -> Array:
        recording = self._recording
        return recording.delay_chances if recording.has_delays else super().delay_distribution()

    def _replay(self, view: LinkView, table: Array) -> Stage:
        column, rows = self._column_of(view.terminals), len(table)
        first = view.zeros(np.int64)
        # Terminals that repeat a column would otherwise lose the same packets.
        names = np.array([str(name).lower() for name in self.columns or range(table.shape[1])])
        for name in set(names):
            sharing = np.flatnonzero(names[column] == name)
            first[:, sharing] = np.arange(len(sharing)) * self._recording.rows // len(sharing)
        if self.offset == "random":
            first += view.stream.once(
                lambda rng, size: rng.integers(rows, size=(size, 1)), len(first)
            )
        out = view.zeros(table.dtype.type)
        first %= rows
        table = np.ascontiguousarray(table)
        return Stage(bind(_read_row, view.clock.now, table, first.T, column, out.T), out)

    def start(self, view: LinkView) -> Call:
        good = self._replay(view, self._recording.good)
        view.tell(present=good.output)
        if view.knowledge != "previous":
            return good
        chance = self._replay(view, _chance_given_the_row_before(self._recording.good))
        view.tell(previous=chance.output)
        return Stage(chain(good.run, chance.run), good.output)

    def start_delays(self, view: LinkView) -> Stage:
        if not self._recording.has_delays:
            return super().start_delays(view)
        return self._replay(view, self._delays.clip(min=0))
