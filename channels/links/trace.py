"""Replaying measured losses or delays."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.compute.arrays import Array
from cosim.compute.stages import Call, Stage
from cosim.errors import InputError, located
from cosim.inputs.parameters import Column, File, Positive
from cosim.inputs.tables import read_table
from cosim.protocols.link import MAX_DELAY, Link, LinkView

_LOST = -1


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
            self.longest_delay()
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

    def longest_delay(self) -> int:
        return max(int(self._delays.max()), super().longest_delay())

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
        return Stage(lambda: np.copyto(out, table[(first + view.slot) % rows, column]), out)

    def start(self, view: LinkView) -> Call:
        return self._replay(view, self._delays != _LOST)

    def start_delays(self, view: LinkView) -> Stage:
        if self.slot_duration is None:
            return super().start_delays(view)
        return self._replay(view, self._delays.clip(min=0))
