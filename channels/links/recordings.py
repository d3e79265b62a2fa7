"""Measured links: the delay of a packet in each slot, from a table, ping's output or mahimahi's."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from channels.links.ping import PingLog
from channels.links.ping_lines import is_ping, text_of
from channels.links.trace_columns import Choice, choose, status_notes
from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.files import InputFile
from cosim.inputs.tables import Table, read_table
from cosim.inputs.tables.cells import may_mean_missing, normal
from cosim.inputs.tables.names import marks_losses
from cosim.protocols.signalling import MAX_DELAY

LOST = -1
MAX_ROWS = 2**26
_SLICE = 2**20
_SHORT_PERIOD = 1000
_FLAGS = {"0", "1", "true", "false", "yes", "no"}


@dataclass(frozen=True)
class Reading:
    """The keys of a trace that say how its file is read."""

    format: str
    columns: tuple[str | int, ...] | None
    slot_duration: float | None
    lost: tuple[str, ...]
    header: bool | None


@dataclass(frozen=True, eq=False)
class Recording:
    delays: Array
    """(rows, columns): in slots, or LOST."""
    has_delays: bool
    notes: list[str]
    source: str
    """The file's name and format, and the columns used and left out."""
    rows: int
    """The slots of one pass through the file. `delays` may hold several passes."""

    def describe(self) -> str:
        """One line that says what was understood."""
        line = f"{self.source}; {self.rows:,} rows, {100 * (1 - self.success.mean()):.4g}% lost"
        if not self.has_delays or not self.success.any():
            return f"{line}, no delays read"
        mean = self.delay_chances @ np.arange(len(self.delay_chances))
        return f"{line}, mean delay {mean:.4g} slots"

    @cached_property
    def good(self) -> Array:
        return self.delays != LOST

    @cached_property
    def success(self) -> Array:
        return np.count_nonzero(self.good, axis=0) / len(self.good)

    @cached_property
    def delay_chances(self) -> Array:
        cells, counts = self.delays.ravel(), np.zeros(self.delays.max() + 2)
        for first in range(0, cells.size, _SLICE):
            counts += np.bincount(cells[first : first + _SLICE] - LOST, minlength=len(counts))
        return counts[1:] / counts[1:].sum() if counts[1:].any() else np.ones(1)


@lru_cache(maxsize=4)
def read_recording(file: InputFile, how: Reading) -> Recording:
    """Read a file in the format that `how` names, or else in the one that its content suggests."""
    name = file.path.name
    if how.format == "ping" or (how.format == "auto" and is_ping(text_of(file))):
        return _from_ping(file, how)
    is_flag = {normal(cell) for cell in how.lost} & _FLAGS
    lost = how.lost if how.slot_duration else tuple(c for c in how.lost if normal(c) not in is_flag)
    table = read_table(file, lost, how.header)
    has_suffix = file.path.suffix.lower() in (".up", ".down", ".mahi")
    if how.format == "mahimahi" or (how.format == "auto" and has_suffix):
        return _opportunities(table, how.slot_duration, _unmatched(name, how))
    rises = _rises_of_stamps(table) if how.format == "auto" and not how.columns else None
    if rises is not None and rises >= 8:
        note = f"{name} only rises, so it is read as mahimahi's time stamps; set format to confirm"
        return _opportunities(table, how.slot_duration, [note, *_unmatched(name, how)])
    recording = _from_table(table, how)
    if how.slot_duration and rises is not None and (rises or table.rows == 1):
        problem = f"{name} is read as delays, but could be mahimahi's time stamps"
        recording.notes.append(f'{problem}; set format to "table" or "mahimahi"')
    return recording


def _unmatched(name: str, how: Reading) -> list[str]:
    if not how.lost:
        return []
    listed = json.dumps(how.lost, ensure_ascii=False)
    problem = f"lost = {listed} matches nothing that is used of {name}"
    return [f"{problem}; check its spelling and `columns`, or remove it"]


def _from_ping(file: InputFile, how: Reading) -> Recording:
    name, has_delays = file.path.name, how.slot_duration is not None
    log = PingLog(file, how.lost, needs_times=has_delays)
    times = log.times
    delays = _in_slots(times, how.slot_duration) if how.slot_duration else LOST * np.isinf(times)
    notes = log.notes + ([] if log.is_lost_used else _unmatched(name, how))
    source = f"{name}: ping's output, a row for each request"
    return Recording(delays.astype(np.int16)[:, None], has_delays, notes, source, len(times))


def _from_table(table: Table, how: Reading) -> Recording:
    has_delays = how.slot_duration is not None
    choice = choose(table, how.columns, has_delays=has_delays)
    notes = [*table.notes, *choice.notes, *table.timing_notes(choice.links)]
    notes += table.blank_notes('if they are losses, set lost = [""]')
    delays = np.empty((table.rows, len(choice.links)), np.int16)
    flags = set() if has_delays else {normal(cell) for cell in how.lost} & _FLAGS
    has_failed = np.zeros(table.rows, bool)
    if choice.status is not None:
        has_failed = np.isinf(table.cells_in(choice.status)[0])
    for position, column in enumerate(choice.links):
        if how.slot_duration is None:
            one_is_lost = bool(flags & {"1", "true", "yes"}) if flags else None
            delays[:, position] = np.where(has_failed, LOST, _flags(table, column, one_is_lost))
        else:
            times = np.where(has_failed, math.inf, _times(table, column, choice.sent))
            delays[:, position] = _in_slots(times, how.slot_duration)
    is_matched = any(np.isinf(table.cells_in(at)[0]).any() for at in choice.used)
    if not is_matched and not (flags and (delays == LOST).any()):
        notes += _unmatched(table.file_name, how)
    delivered = (delays != LOST).any(axis=1)
    notes += status_notes(table, choice, delivered, is_chosen=bool(how.columns))
    return Recording(delays, has_delays, notes, _source(table, choice, has_delays), table.rows)


def _source(table: Table, choice: Choice, has_delays: bool) -> str:
    def listed(columns: list[int]) -> str:
        more = f" and {len(columns) - 8:,} more" if len(columns) > 8 else ""
        return ", ".join(map(table.name_of, columns[:8])) + more if columns else "none"

    used = listed(choice.links)
    if choice.sent is not None:
        used += f" minus {table.name_of(choice.sent)}"
    if choice.status is not None:
        used += f" with losses from {table.name_of(choice.status)}"
    left_out = listed(sorted(set(table.columns) - set(choice.used)))
    content = "delays" if has_delays else "flags"
    return f"{table.file_name}: table of {content}; columns used: {used}; left out: {left_out}"


def _times(table: Table, column: int, sent: int | None) -> Array:
    if sent is None:
        return table.numbers(column, lambda x: x >= 0, _advice("a delay, 0 or more"))
    start = table.numbers(sent)
    advice = _advice(f"a time no earlier than that in {table.name_of(sent)}")
    arrival = table.numbers(column, lambda x: x >= start, advice)
    # Large clock values carry rounding errors, which must not push a delay into the next slot.
    digits = -math.ceil(math.log10(4 * np.spacing(max(np.abs(start).max(), 1.0))))
    return np.round(arrival - start, min(digits, 12) if digits > 0 else 0)


def _advice(wanted: str) -> Callable[[str], str]:
    def remedy(cell: str) -> str:
        as_loss = f"if it means a loss, set lost = {json.dumps([cell], ensure_ascii=False)}"
        if may_mean_missing(cell):
            return as_loss
        is_quantity = re.fullmatch(r"[<>~]? ?[\d.,]+ ?[^\d\s.,]+", cell)
        return "write the number without its unit" if is_quantity else f"write {wanted}; {as_loss}"

    return remedy


def _flags(table: Table, column: int, one_is_lost: bool | None) -> Array:
    wanted = "1 or 0 (true or false), or pick `columns`, or for delays set slot_duration"
    flags = table.numbers(column, lambda x: (x == 0) | (x == 1) | (x == math.inf), _advice(wanted))
    if one_is_lost is None:
        meanings = {marks_losses(name) for name in table.names_of(column)}
        if None in meanings:
            problem = f"{table.file_name}, column {table.name_of(column)}: does 1 mean a loss?"
            raise InputError(f'{problem} If so, set lost = ["1"], and if not, lost = ["0"]')
        one_is_lost = True in meanings
    return (flags == (0 if one_is_lost else 1)).astype(np.int8) + LOST


def _in_slots(times: Array, slot_duration: float) -> Array:
    delays = np.empty(len(times), np.int16)
    for first in range(0, len(times), _SLICE):
        slots = np.ceil(np.round(times[first : first + _SLICE] / slot_duration, 9))
        slots[np.isinf(slots)] = LOST
        if slots.max() > MAX_DELAY:
            problem = f"a delay of {slots.max():,.0f} slots is past the limit of {MAX_DELAY:,}"
            remedy = "give slot_duration in the file's unit, or list the value in `lost`"
            raise InputError(f"{problem}; {remedy}")
        delays[first : first + _SLICE] = slots
    return delays


def _rises_of_stamps(table: Table) -> int | None:
    """How often a lone column of whole numbers rises; None if it cannot be mahimahi's."""
    if len(table.columns) > 1 or table.headers or not table.is_whole(table.columns[0]):
        return None
    steps = np.diff(table.numbers(table.columns[0]))
    return int(np.count_nonzero(steps)) if (steps >= 0).all() else None


def _opportunities(table: Table, slot_duration: float | None, notes: list[str]) -> Recording:
    """Read a mahimahi trace, whose lines are the milliseconds at which a packet can be delivered.

    A slot delivers if it holds such a time. The trace repeats after the last one.
    """
    if slot_duration is None:
        problem = f"{table.file_name} holds mahimahi's time stamps"
        raise InputError(f"{problem}; set slot_duration, in milliseconds")
    stamps = table.numbers(table.columns[0], lambda x: np.isfinite(x) & (x >= 0))
    if len(table.columns) > 1 or (stamps[1:] < stamps[:-1]).any() or not stamps[-1]:
        problem = f"{table.file_name} is not one column of rising time stamps"
        raise InputError(f'{problem}; for delays or flags, set format = "table"')
    if (rows := math.ceil(round(stamps[-1] / slot_duration, 9))) > MAX_ROWS:
        problem = f"{table.file_name} spans more than the limit of {MAX_ROWS:,} slots"
        raise InputError(f"{problem}; raise slot_duration")
    # A period need not be a whole number of slots, so a short trace is laid out until it is one.
    # In a longer trace, rounding the period up changes less than one slot in a thousand.
    period = Fraction(stamps[-1] / slot_duration).limit_denominator(_SHORT_PERIOD)
    passes = period.denominator if rows < _SHORT_PERIOD else 1
    delays = np.full((max(period.numerator if passes > 1 else rows, 1), 1), LOST, np.int16)
    distinct = np.unique(stamps)
    for done in range(passes):
        slots = np.round((distinct + done * stamps[-1]) / slot_duration, 9).astype(np.int64)
        delays[slots % len(delays)] = 0
    source = f"{table.file_name}: mahimahi's time stamps, with a period of {stamps[-1]:,.10g} ms"
    return Recording(delays, False, notes, source, max(rows, 1))
