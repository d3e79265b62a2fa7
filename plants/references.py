"""The signal y that a tracking plant follows. Slots count from the start of the warm-up."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.parameters import Column, File, Positive, Real, SlotsOrZero
from cosim.inputs.tables import Table, read_table
from cosim.inputs.tables.unused import reading_line, run_breaks, second_clock_notes, status_notes
from cosim.protocols.plant_keys import Reference


class Constant(Reference):
    """One value throughout.

    The reference is y(t) = `value`. In a scenario, a plain number stands for this kind.

    Examples
    --------
    >>> from plants.references import Constant
    >>> Constant(value=2).at(100)
    2.0
    """

    value: Real = 0.0
    """The reference."""

    def over(self, slots: Array) -> Array:
        return np.full(len(slots), self.value)

    def level(self) -> float:
        return self.value


class Step(Reference):
    """One jump from one value to another.

    The reference is y(t) = `before` while t < `slot`, and `after` from then on. The slots t count
    from the start of the warm-up.

    Examples
    --------
    >>> from plants.references import Step
    >>> [Step(slot=2, after=5).at(t) for t in range(4)]
    [0.0, 0.0, 5.0, 5.0]
    """

    slot: SlotsOrZero
    """The first slot with the new value."""
    before: Real = 0.0
    """The value until then."""
    after: Real = 1.0
    """The value from then on."""

    def over(self, slots: Array) -> Array:
        return np.where(slots >= self.slot, self.after, self.before)


class Sine(Reference):
    """A sine wave that starts at 0.

    The reference is y(t) = `amplitude` · sin(2π t / `period`). The slots t count from the start of
    the warm-up.

    Examples
    --------
    >>> from plants.references import Sine
    >>> Sine(amplitude=3, period=100).at(25)
    3.0
    """

    amplitude: Real = 1.0
    """The peak value."""
    period: Positive = 100.0
    """In slots."""

    def over(self, slots: Array) -> Array:
        return self.amplitude * np.sin(2 * np.pi * slots / self.period)


def _break_notes(table: Table, used: list[int]) -> list[str]:
    return [
        f"column {table.name_of(at)} of {table.file_name} shows a gap or a new run after data row "
        f"{rows[0] + 1:,}, but the rows are followed as one run; keep one run without gaps, or "
        "delete the column"
        for at, rows in run_breaks(table, used).items()
    ][:1]


class FromFile(Reference):
    """A column of a CSV file, one row for each slot.

    With n rows, y(t) is row t mod n, or row min(t, n − 1) if `at_end` is "hold". Rows count from 0,
    and the slots t from the start of the warm-up.

    Examples
    --------
    >>> from pathlib import Path
    >>> from plants.references import FromFile
    >>> _ = Path("route.csv").write_text("height\\n1.5\\n4.0\\n2.5\\n")
    >>> [FromFile(path="route.csv").at(t) for t in range(4)]
    [1.5, 4.0, 2.5, 1.5]
    """

    path: File
    """The CSV file."""
    column: Column | None = None
    """Its name or number; not needed if the file has one column."""
    header: bool | None = None
    """Whether the first row names the columns; judged from its content if left out."""
    at_end: Literal["repeat", "hold"] = "repeat"
    """After the last row: repeat from the first, or hold the last value."""

    @cached_property
    def _read(self) -> tuple[Array, list[str], str]:
        """The values, the notes on what was in doubt, and the line that says what was read."""
        table = read_table(self.path, (), self.header)
        column = self.column
        columns, notes = table.data_columns() if column is None else ([table.find(column)], [])
        if len(columns) > 1:
            names = ", ".join(map(table.name_of, columns))
            raise InputError(f"{table.file_name} has the columns {names}; name one", "column")
        values = table.numbers(columns[0]).copy()
        notes = [
            *table.notes,
            *notes,
            *(table.timing_notes(columns) or _break_notes(table, columns)),
            *status_notes(table, columns, "keep only the rows to follow, or delete the column"),
            *second_clock_notes(table, columns),
            *table.blank_notes(),
        ]
        return values, notes, reading_line(table, {"reference": columns})

    def readings(self) -> list[str]:
        return [self._read[2]]

    def reading_notes(self) -> list[str]:
        return self._read[1]

    @model_validator(mode="after")
    def _is_readable(self) -> Self:
        self.at(0)
        return self

    def over(self, slots: Array) -> Array:
        values = self._read[0]
        rows = slots % len(values) if self.at_end == "repeat" else slots
        return values.take(rows, mode="clip")
