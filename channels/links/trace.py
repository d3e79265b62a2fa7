"""Replaying measured losses or delays."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError, located
from cosim.inputs.parameters import Column, File, Positive
from cosim.inputs.tables import read_table
from cosim.protocols.link import Link, LinkView
from cosim.protocols.signalling import MAX_DELAY

_LOST = -1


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


class Trace(Link):
    """A CSV file with one row for each slot, warm-up included, whoever transmits in it."""

    path: File
    """One column for each terminal, or one column that terminals enter at evenly spaced rows."""
    columns: Annotated[tuple[Column, ...], Field(min_length=1)] | None = None
    """Names or numbers of the columns to use; all with numbers if left out."""
    slot_duration: Positive | None = None
    """If given, cells are delays in this unit, rounded up to slots; if not, 1 is a delivery."""
    at_end: Literal["repeat", "refuse"] = "repeat"
    """For a run longer than the file: repeat it with a warning, or refuse to start."""
    offset: Literal["none", "random"] = "none"
    """Whether each replication enters the file at a random row."""

    @cached_property
    def _delays(self) -> Array:
        """(rows, columns): the delay in slots, or _LOST."""
        table = read_table(self.path)
        columns = list(map(table.find, self.columns)) if self.columns else table.data_columns()
        if self.slot_duration is None:
            wanted = "1 or 0 (true or false); or pick `columns`; or, for delays, set slot_duration"
            cells = [table.numbers(column, lambda x: x in (0, 1), wanted) for column in columns]
            return np.where(np.column_stack(cells), 0, _LOST)
        cells = [table.numbers(c, lambda x: x >= 0, "a delay, 0 or more, or lost") for c in columns]
        slots = np.ceil(np.round(np.column_stack(cells) / self.slot_duration, 9))
        slots[np.isinf(slots)] = _LOST
        if slots.max() > MAX_DELAY:
            problem = f"a delay of {slots.max():,.0f} slots is past the limit of {MAX_DELAY:,}"
            raise InputError(f"{problem}; give slot_duration in the file's unit")
        return slots.astype(np.int64)

    @model_validator(mode="after")
    def _is_readable(self) -> Self:
        if self.slot_duration is not None and self.delay != 0:
            raise InputError("the file gives the delays already; remove this key", "delay")
        with located("path"):
            self.success_probability(self._delays.shape[1])
        return self

    def _column_of(self, terminals: int) -> Array:
        columns = self._delays.shape[1]
        if columns not in (1, terminals):
            problem = f"{self.path.path.name} gives {columns} columns for {terminals} terminals"
            raise InputError(f"{problem}; list one for each terminal, or one for all", "columns")
        return np.arange(terminals) % columns

    def check(self, terminals: int, slots: int) -> None:
        if self.at_end == "refuse" and slots > len(self._delays):
            problem = f"the run needs {slots:,} rows, but the file has {len(self._delays):,}"
            raise InputError(f'{problem}; lower slots and warmup, or use "repeat"', "at_end")

    def warnings(self, terminals: int, slots: int) -> list[str]:
        if slots <= len(self._delays):
            return []
        return [
            f"the {len(self._delays):,} rows of {self.path.path.name} repeat over {slots:,} slots; "
            "intervals hold for this trace, not for the link that it came from"
        ]

    def success_probability(self, terminals: int) -> Array:
        return (self._delays != _LOST).mean(axis=0)[self._column_of(terminals)]

    @cached_property
    def _delay_chances(self) -> Array:
        counts = np.bincount(self._delays.ravel() - _LOST)[1:]
        return counts / counts.sum() if counts.any() else np.ones(1)

    def delay_distribution(self) -> Array:
        return super().delay_distribution() if self.slot_duration is None else self._delay_chances

    def _replay(self, view: LinkView, table: Array) -> Stage:
        column, rows = self._column_of(view.terminals), len(table)
        first = view.zeros(np.int64)
        # Terminals that repeat a column would otherwise lose the same packets.
        names = np.array([str(name).lower() for name in self.columns or range(table.shape[1])])
        for name in set(names):
            sharing = np.flatnonzero(names[column] == name)
            first[:, sharing] = np.arange(len(sharing)) * rows // len(sharing)
        if self.offset == "random":
            first += view.stream.generator().integers(rows, size=(view.replications, 1))
        out = view.zeros(table.dtype.type)
        first %= rows
        table = np.ascontiguousarray(table)
        return Stage(bind(_read_row, view.clock.now, table, first.T, column, out.T), out)

    def start(self, view: LinkView) -> Call:
        good = self._replay(view, self._delays != _LOST)
        view.tell(present=good.output)
        if view.knowledge != "previous":
            return good
        chance = self._replay(view, _chance_given_the_row_before(self._delays != _LOST))
        view.tell(previous=chance.output)
        return Stage(chain(good.run, chance.run), good.output)

    def start_delays(self, view: LinkView) -> Stage:
        if self.slot_duration is None:
            return super().start_delays(view)
        return self._replay(view, self._delays.clip(min=0).astype(np.int32))
