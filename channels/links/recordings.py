"""Measured links: the delay of a packet in each slot, from a table, ping's output or mahimahi's."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.files import InputFile
from cosim.inputs.tables import Table, read_table
from cosim.inputs.tables.cells import may_mean_missing, normal
from cosim.inputs.tables.names import is_other_quantity, marks_losses, time_unit
from cosim.protocols.signalling import MAX_DELAY

LOST = -1
MAX_ROWS = 2**26
_SLICE = 2**20
_PING = re.compile(
    r"\b(icmp_[sr]eq|ttl)[= ]\d|^ping(ing)? \S+ .*bytes", re.IGNORECASE | re.MULTILINE
)
_PING_SEQUENCE = re.compile(r"\b(?:icmp_)?[sr]eq[= ](\d+)(?:.*?time[=<]([\d.,]+))?")
_PING_TIME = re.compile(r"[=<]([\d.,]+) ?ms\b.*TTL=|time[=<]([\d.,]+) ?ms")
_SEQUENCE_NUMBERS = 2**16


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
    name = file.path.name
    if how.format == "ping" or (how.format == "auto" and _PING.search(file.text()[:4000])):
        times = _ping_times(file)
        delays = _in_slots(times, how.slot_duration) if how.slot_duration else -1 * np.isinf(times)
        return Recording(delays.astype(np.int16)[:, None], how.slot_duration is not None, [])
    is_flag = {normal(cell) for cell in how.lost} & {"0", "1", "true", "false", "yes", "no"}
    lost = how.lost if how.slot_duration else tuple(c for c in how.lost if normal(c) not in is_flag)
    table = read_table(file, lost, how.header)
    has_suffix = file.path.suffix.lower() in (".up", ".down", ".mahi")
    if how.format == "mahimahi" or (how.format == "auto" and has_suffix):
        return _opportunities(table, how.slot_duration, [])
    if how.format == "auto" and not how.columns and _looks_like_stamps(table):
        note = f"{name} only rises, so it is read as mahimahi's time stamps; set format to confirm"
        return _opportunities(table, how.slot_duration, [note])
    columns, notes = (
        (list(map(table.find, how.columns)), []) if how.columns else table.data_columns()
    )
    notes = [*table.notes, *notes, *table.timing_notes(columns)]
    notes += table.blank_notes('if they are losses, set lost = [""]')
    delays = np.empty((table.rows, len(columns)), np.int16)
    if how.slot_duration is None:
        one_is_lost = bool(is_flag & {"1", "true", "yes"}) if is_flag else None
        for position, column in enumerate(columns):
            delays[:, position] = _flags(table, column, one_is_lost)
    else:
        _check_alike(table, columns, is_chosen=bool(how.columns))
        for position, column in enumerate(columns):
            times = table.numbers(column, lambda x: x >= 0, _advice("a delay, 0 or more"))
            delays[:, position] = _in_slots(times, how.slot_duration)
    return Recording(delays, how.slot_duration is not None, notes)


def _advice(wanted: str) -> Callable[[str], str]:
    def mend(cell: str) -> str:
        as_loss = f"if it means a loss, set lost = {json.dumps([cell], ensure_ascii=False)}"
        if may_mean_missing(cell):
            return as_loss
        is_quantity = re.fullmatch(r"[<>~]? ?[\d.,]+ ?[^\d\s.,]+", cell)
        return "write the number without its unit" if is_quantity else f"write {wanted}; {as_loss}"

    return mend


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


def _check_alike(table: Table, columns: list[int], *, is_chosen: bool) -> None:
    units = {unit for at in columns for unit in map(time_unit, table.names_of(at)) if unit}
    if len(units) > 1:
        problem = f"{table.file_name} has delays in {' and in '.join(sorted(units))}"
        raise InputError(f"{problem}; convert them to one unit, or pick `columns`")
    for at in () if is_chosen else columns:
        if any(marks_losses(n) is not False or is_other_quantity(n) for n in table.names_of(at)):
            problem = f"{table.file_name}, column {table.name_of(at)} seems to hold no delays"
            raise InputError(f"{problem}; list those that do in `columns`")


def _in_slots(times: Array, slot_duration: float) -> Array:
    delays = np.empty(len(times), np.int16)
    for first in range(0, len(times), _SLICE):
        slots = np.ceil(np.round(times[first : first + _SLICE] / slot_duration, 9))
        slots[np.isinf(slots)] = LOST
        if slots.max() > MAX_DELAY:
            problem = f"a delay of {slots.max():,.0f} slots is past the limit of {MAX_DELAY:,}"
            mend = "give slot_duration in the file's unit, or list the value in `lost`"
            raise InputError(f"{problem}; {mend}")
        delays[first : first + _SLICE] = slots
    return delays


def _looks_like_stamps(table: Table) -> bool:
    if len(table.columns) > 1 or table.headers or not table.is_whole(table.columns[0]):
        return False
    stamps = table.numbers(table.columns[0])
    return bool(
        (stamps[1:] >= stamps[:-1]).all() and np.count_nonzero(stamps[1:] > stamps[:-1]) >= 8
    )


def _opportunities(table: Table, slot_duration: float | None, notes: list[str]) -> Recording:
    """Each line is the millisecond of a delivery, and the trace repeats after the last."""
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
    delays = np.full((max(rows, 1), 1), LOST, np.int16)
    delays[np.round(stamps / slot_duration, 9).astype(np.int64) % len(delays)] = 0
    return Recording(delays, False, notes)


def _ping_times(file: InputFile) -> Array:
    """In milliseconds, for each request; infinite for one without a reply."""
    text = re.sub(r"\x1b\[[\d;]*m", "", file.text()).replace("\N{NO-BREAK SPACE}", " ")
    if len(re.findall(r"^ping(?:ing)? \S+ .*bytes", text, re.IGNORECASE | re.MULTILINE)) > 1:
        raise InputError(f"{file.path.name} holds several runs of ping; give one")
    times: dict[int, float] = {}
    count = latest = 0
    first = (
        0 if re.search(r"data bytes|seq[= ]0\b", text[:2000]) and "56(84)" not in text[:200] else 1
    )
    for sequence, time in _PING_SEQUENCE.findall(text):
        number = int(sequence) - first
        number += round((latest - number) / _SEQUENCE_NUMBERS) * _SEQUENCE_NUMBERS * bool(count)
        latest, count = number, max(count, number + 1)
        if time and number >= 0:
            times.setdefault(number, float(time.replace(",", ".")))
    if not count:  # Windows numbers nothing, and writes a line for each request
        body = re.split(r"\n\s*\n(?=.*(?:statisti|Statisti))", text.strip())[0].split("\n")
        lines = [line for line in body if line.strip() and not line.rstrip().endswith(":")]
        count, replies = len(lines), enumerate(map(_PING_TIME.search, lines))
        times = {n: float((m[1] or m[2]).replace(",", ".")) for n, m in replies if m}
    if sent := re.search(r"^(\d+) packets transmitted", text, re.MULTILINE):
        count = max(count, int(sent[1]))
    if not times or count > MAX_ROWS:
        raise InputError(f"{file.path.name} holds no reply of ping; check the file, or its format")
    found = np.full(count, np.inf)
    found[list(times)] = list(times.values())
    return found
