"""Which columns of a table are a link's, and whether the others change what they mean."""

import json
import re
from dataclasses import dataclass, field

import numpy as np

from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.tables import Table
from cosim.inputs.tables import cells as kind
from cosim.inputs.tables.names import is_other_quantity, marks_losses, time_unit, words_of

_SAMPLE = 2**16
_MOST_STATES = 20
_FEWEST_TO_RISE = 8
_SENT = {
    "tx",
    "send",
    "sent",
    "sending",
    "transmit",
    "transmitted",
    "departure",
    "start",
    "request",
}
_RECEIVED = {"rx", "recv", "rcv", "receive", "received", "arrival", "arrived", "end", "reply"}
_COUNTERS = {"seq", "sequence", "id", "count", "packets", "bytes", "no", "num", "number"}
_DELAYS = {"delay", "latency", "rtt", "owd", "roundtrip", "trip", "ping"}
_STATUS = {"status", "state", "result", "outcome", "success", "ok", "valid", "code", "crc"}
_STATUS |= {"delivered", "received", "acked", "reachable"}
_WEIGHTS = {"probability", "probabilities", "prob", "pdf", "pmf", "cdf", "frequency", "freq"}
_WEIGHTS |= {"count", "counts", "share", "percent", "fraction", "proportion", "occurrences"}
_FAILURE = re.compile(r"time[ds]?.?out|fail|err|unreach|lost|loss|drop|expired", re.IGNORECASE)
_DIFFERENCE = "add a column of receive minus send times, and name it in `columns`"


@dataclass
class Choice:
    """The part that each column plays, by position."""

    links: list[int]
    """One for each terminal, or one for all."""
    sent: int | None = None
    """If given, the only link's column holds times of arrival, and this one those of sending."""
    status: int | None = None
    """A column of words, of which `lost` lists those that make the row a loss."""
    notes: list[str] = field(default_factory=list)

    @property
    def used(self) -> list[int]:
        return [at for at in (*self.links, self.sent, self.status) if at is not None]


def choose(table: Table, columns: tuple[str | int, ...] | None, *, has_delays: bool) -> Choice:
    """Take the `columns` given, or else those that hold measurements."""
    statuses = [at for at in table.columns if _has_lost_words(table, at)]
    if columns:
        choice = Choice(list(map(table.find, columns)))
    elif has_delays and (pair := _send_and_receive(table)) and _has_only(table, [*pair, *statuses]):
        choice = Choice([pair[1]], sent=pair[0])
    else:
        links, notes = table.data_columns()
        choice = Choice([at for at in links if at not in statuses] or links, notes=notes)
    if len(set(choice.links)) == len(statuses) == 1 and statuses[0] not in choice.links:
        choice.status = statuses[0]
    _check_for_histogram(table, choice, is_chosen=bool(columns))
    if has_delays:
        _check_units(table, choice.used)
        if choice.sent is None:
            _check_for_clocks(table, choice, is_chosen=bool(columns))
        if choice.sent is None and not columns:
            _check_names(table, choice.links)
    return choice


def _words(table: Table, column: int) -> set[str]:
    return {word for name in table.names_of(column) for word in words_of(name)}


def _numbers(table: Table, column: int) -> Array:
    """Of the first rows, with NaN for a cell that holds no number."""
    values, kinds = (part[:_SAMPLE] for part in table.cells_in(column))
    return np.where((kinds > kind.EMPTY) & (kinds < kind.TRUTH), values, np.nan)


def _has_lost_words(table: Table, column: int) -> bool:
    kinds = table.cells_in(column)[1]
    is_lost = kinds == kind.LOST
    is_text = (is_lost | (kinds == kind.WORD) | (kinds == kind.EMPTY)).all()
    return bool(is_text and is_lost.any() and not is_lost.all())


def _rises(values: Array) -> bool:
    """Like a clock, even one whose jitter is larger than its step."""
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < _FEWEST_TO_RISE or not np.ptp(values[rows]):
        return False
    return bool(np.corrcoef(rows, values[rows] / np.abs(values[rows]).max())[0, 1] > 0.95)


def _send_and_receive(table: Table) -> tuple[int, int] | None:
    named = [at for at in table.columns if not _words(table, at) & (_COUNTERS | _DELAYS)]
    sent, received = (
        [at for at in named if _words(table, at) & role and _rises(_numbers(table, at))]
        for role in (_SENT, _RECEIVED)
    )
    return (sent[0], received[0]) if len(sent) == len(received) == 1 and sent != received else None


def _has_only(table: Table, known: list[int]) -> bool:
    """Whether no other column could hold delays."""
    return all(
        (at in table.clocks and table.has_clock_name(at))
        or any(map(is_other_quantity, table.names_of(at)))
        or np.isnan(_numbers(table, at)).all()
        for at in table.columns
        if at not in known
    )


def _check_units(table: Table, columns: list[int]) -> None:
    units = {unit for at in columns for unit in map(time_unit, table.names_of(at)) if unit}
    if len(units) > 1:
        problem = f"{table.file_name} has delays in {' and in '.join(sorted(units))}"
        raise InputError(f"{problem}; convert them to one unit, or pick `columns`")


def _is_named_as_status(table: Table, column: int) -> bool:
    words = _words(table, column)
    marks = any(marks_losses(name) is not False for name in table.names_of(column))
    return marks or (bool(words & _STATUS) and not words & _DELAYS)


def _check_names(table: Table, columns: list[int]) -> None:
    for at in columns:
        is_truth = (table.cells_in(at)[1] == kind.TRUTH).any()
        is_other = any(map(is_other_quantity, table.names_of(at)))
        if is_truth or is_other or _is_named_as_status(table, at):
            problem = f"{table.file_name}, column {table.name_of(at)} seems to hold no delays"
            raise InputError(f"{problem}; list those that do in `columns`")


def _check_for_clocks(table: Table, choice: Choice, *, is_chosen: bool) -> None:
    left_out = [at for at in table.clocks if at not in choice.links]
    for at in choice.links:
        if not _rises(values := _numbers(table, at)):
            continue
        gaps = (values - _numbers(table, clock) for clock in left_out)
        follows = any(g.std() < 0.3 * np.nanstd(values) for g in map(_finite, gaps) if g.size)
        is_clock = follows or table.has_clock_name(at) or bool(_words(table, at) & _RECEIVED)
        problem = f"column {table.name_of(at)} of {table.file_name} rises like a clock"
        if is_clock and not is_chosen:
            raise InputError(f"{problem}, so it holds no delays; {_DIFFERENCE}")
        if not is_chosen or (is_clock and not _words(table, at) & _DELAYS):
            choice.notes.append(f"{problem}, but is read as delays; if it is one, {_DIFFERENCE}")
    is_plain = is_chosen or all(_words(table, at) & _DELAYS for at in choice.links)
    times = [at for at in table.columns if at not in choice.links and _is_time(table, at)]
    if not is_plain and len(times) > 1:
        names = " and ".join(map(table.name_of, times))
        problem = f"the clocks {names} of {table.file_name} are left out"
        choice.notes.append(f"{problem}; name the delays in `columns`, or {_DIFFERENCE}")


def _finite(values: Array) -> Array:
    return values[np.isfinite(values)]


def _is_time(table: Table, column: int) -> bool:
    """A time of sending or of arrival, as a number or as a time of day."""
    words = _words(table, column)
    is_named = bool(words & (_SENT | _RECEIVED | {"time", "timestamp"})) and not words & _COUNTERS
    return is_named and (column in table.clocks or ":" in table.cell(0, column))


def _check_for_histogram(table: Table, choice: Choice, *, is_chosen: bool) -> None:
    if len(table.columns) > 4 or table.rows > _SAMPLE:
        return
    numbers = {at: _numbers(table, at) for at in table.columns}
    has_clock = any(at in table.columns and table.has_clock_name(at) for at in table.clocks)
    bins = [at for at, values in numbers.items() if (np.diff(values) > 0).all()]
    for at, weights in numbers.items():
        if not (weights >= 0).all() or np.isin(weights, (0, 1)).all():
            continue
        is_counter = at in table.clocks and table.has_clock_name(at)
        is_named = bool(_words(table, at) & _WEIGHTS) and not is_counter
        is_named = is_named and (at in choice.links if has_clock else True)
        adds_up = abs(weights.sum() - 1) < 0.015 or abs(weights.sum() - 100) < 0.15
        accumulates = weights[-1] == 1 and (np.diff(weights) >= 0).all()
        has_bins = table.rows > 2 and not has_clock and any(other < at for other in bins)
        is_shaped = has_bins and (adds_up or accumulates) and not _words(table, at) & _DELAYS
        if is_named or (is_shaped and not (is_chosen and at in choice.links)):
            problem = (
                f"{table.file_name} seems to be a histogram, with weights in column "
                f"{table.name_of(at)}, but a trace has a row for each slot; for a distribution, "
                "give another kind of link delay = { values, probabilities }"
            )
            if not is_chosen:
                raise InputError(f"{problem}, and for a trace, name its `columns`")
            choice.notes.append(problem)
            return


def status_notes(table: Table, choice: Choice, delivered: Array, *, is_chosen: bool) -> list[str]:
    """For columns by which the rows that count as `delivered`, of shape (rows,), are not alike."""
    notes, rows = [], np.flatnonzero(delivered)
    for at in table.columns if rows.size else ():
        if at in choice.links or at == choice.sent or at in table.clocks:
            continue
        values, kinds = table.cells_in(at)
        is_text, is_named = (kinds == kind.WORD).any(), _is_named_as_status(table, at)
        # Beside a chosen column of flags, other columns of flags are other links.
        is_sibling = not is_text and any(_is_named_as_status(table, k) for k in choice.links)
        if is_sibling or not (is_text or is_named):
            continue
        _, firsts, counts = np.unique(values[rows], return_index=True, return_counts=True)
        if len(counts) > _MOST_STATES and not is_named:
            continue
        rarest_first = firsts[np.argsort(counts, kind="stable")][:_MOST_STATES]
        states = [table.cell(int(rows[first]), at) for first in rarest_first]
        failures = [s for s in states if _FAILURE.search(s) and not s.lower().startswith("no")]
        is_label = not is_chosen and at != choice.status and counts.max() > 1
        varies = len(states) > 1 and not all(re.search(r"\d[:/-]\d", state) for state in states)
        if failures or (varies and (is_label or (is_named and at != choice.status))):
            odd = failures or [next(filter(None, states))]
            remedy = "write lost in their place in the column used"
            if is_text and len(set(choice.links)) == 1:
                remedy = f"add {json.dumps(odd, ensure_ascii=False)} to `lost`"
            remedy += "" if failures or is_named else ", and if it does not matter, set `columns`"
            notes.append(
                f"column {table.name_of(at)} of {table.file_name} tells rows apart, but those with "
                f"{odd[0]!r} count as delivered like the rest; if they are losses, {remedy}"
            )
    return notes
