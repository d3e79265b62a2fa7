"""The round-trip time of each request in ping's output, checked against ping's own summary.

Linux, BSD and BusyBox number their requests, so a number without a reply is a loss. Windows writes
one line for each request instead. A line that is not understood is never a loss by itself.
"""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from channels.links.ping_lines import Kind, Line, lines_of, text_of
from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.files import InputFile
from cosim.inputs.tables.cells import CellReader, normal

MAX_REQUESTS = 2**26
_WRAP = 2**16
_SHORT_GAP = 100
"""Sequence numbers this close to a wrap, or to the start of a run, are taken to belong to it."""
_LATEST_REPLY = 5000
"""A reply or an error can be overtaken by at most this many requests."""


@dataclass
class _Run:
    heading: Line | None = None
    lines: list[Line] = field(default_factory=list)
    summary: Line | None = None


@dataclass
class _Segment:
    """Requests whose numbers follow on from each other, with the wraps undone."""

    first: int
    last: int
    times: dict[int, float] = field(default_factory=dict)


class PingLog:
    """A file of ping's output. `lost` lists times, or the words of lines, that mean a loss."""

    def __init__(self, file: InputFile, lost: tuple[str, ...], *, needs_times: bool) -> None:
        self._name = file.path.name
        self._notes: dict[str, str] = {}
        self._requests = 0
        self.is_lost_used = False
        """Whether `lost` matched anything."""
        lines = list(lines_of(text_of(file)))
        replies = [line for line in lines if line.kind is Kind.REPLY]
        if not replies:
            raise InputError(f"{self._name} holds no reply of ping; check the file, or its format")
        if needs_times and (bare := next((r for r in replies if math.isnan(r.time)), None)):
            problem = f"{self._name}, line {bare.number}: the reply states no time"
            raise InputError(f"{problem}; delete a line that was cut off, or remove slot_duration")
        is_numbered = any(reply.sequence is not None for reply in replies)
        self._openings = set() if is_numbered else {reply.opening for reply in replies} - {""}
        self._lost_words = [normal(cell) for cell in lost if any(map(str.isalpha, cell))]
        parts = [part for run in _runs_of(lines) for part in self._read(run)]
        self.times: Array = np.nan_to_num(np.concatenate(parts), nan=0, posinf=math.inf)
        """(requests,): in milliseconds, and infinite for a request without a reply."""
        reader = CellReader(())
        values = [reader.read(cell)[0] for cell in lost if reader.is_numeral(cell)]
        if (is_listed := np.isin(self.times, values)).any():
            self.times[is_listed], self.is_lost_used = math.inf, True
        if len(parts) > 1:
            problem = f"{self._name} holds {len(parts):,} runs of ping, which are joined end to end"
            self._notes["runs"] = f"{problem}; if they are not of one link, give one run"

    @property
    def notes(self) -> list[str]:
        """The first doubt of each kind."""
        return list(self._notes.values())

    def _note(self, kind: str, line: Line, text: str) -> None:
        self._notes.setdefault(kind, f"{self._name}, line {line.number}: {text}")

    def _read(self, run: _Run) -> list[Array]:
        if any(line.sequence is not None for line in run.lines):
            return self._numbered(run)
        if run.summary and not run.summary.received and "=" not in run.summary.text:
            return [self._all_lost(run.summary.sent)]  # Linux is silent about a dead link.
        times = self._line_by_line(run)
        return [times] if len(times) else []

    def _all_lost(self, requests: int) -> Array:
        self._requests += requests
        if self._requests > MAX_REQUESTS:
            problem = f"{self._name} spans more than the limit of {MAX_REQUESTS:,} requests"
            raise InputError(f"{problem}; give a part of it")
        return np.full(requests, math.inf)

    def _disagree(self, summary: Line, requests: int, replies: int) -> None:
        problem = (
            f"ping's summary counts {summary.received:,} replies to {summary.sent:,} requests, "
            f"but the lines above it give {replies:,} to {requests:,}, which are used"
        )
        self._note("summary", summary, f"{problem}; give the whole log, or delete the summary")

    def _line_by_line(self, run: _Run) -> Array:
        """Return the times of a run without numbers, in which each request has one line."""
        for line in run.lines:
            if line.kind is not Kind.REPLY and any(
                w in normal(line.text) for w in self._lost_words
            ):
                line.kind, self.is_lost_used = Kind.FAILURE, True
            elif line.kind is Kind.UNKNOWN and line.opening in self._openings:
                is_refusal = not any(map(str.isdigit, line.text.rpartition(": ")[2]))
                line.kind = Kind.FAILURE if is_refusal and line.text[-1] in ".。" else line.kind
        requests = [line for line in run.lines if line.kind is not Kind.UNKNOWN]
        unknown = [line for line in run.lines if line.kind is Kind.UNKNOWN]
        replies = sum(line.kind is Kind.REPLY for line in requests)
        if summary := run.summary:
            # Windows counts a router's refusal as received.
            refusals = sum(bool(line.opening) for line in run.lines if line.kind is not Kind.REPLY)
            has_all_replies = replies <= summary.received <= replies + refusals
            if has_all_replies and run.heading and summary.sent == len(run.lines):
                requests = run.lines
            if has_all_replies and summary.sent == len(requests):
                unknown = []
            else:
                self._disagree(summary, len(requests), replies)
        if unknown and (requests or run.heading):
            words = json.dumps([unknown[0].text], ensure_ascii=False)
            problem = f"this line is not understood, and is left out ({len(unknown):,} in all)"
            self._note("unknown", unknown[0], f"{problem}; if it means a loss, set lost = {words}")
        return np.array([line.time for line in requests])

    def _numbered(self, run: _Run) -> list[Array]:
        """Return the times of each segment of a run whose requests have numbers.

        A summary that agrees with the lines also counts the requests that have none, at either end.
        """
        numbered = [line for line in run.lines if line.sequence is not None]
        signs = [line for line in (run.heading, numbered[0], run.summary) if line]
        is_linux = run.heading is not None and not run.heading.counts_from_0
        is_bsd = not is_linux and any(line.counts_from_0 for line in signs)
        origin = 0 if is_bsd or any(line.sequence == 0 for line in numbered[:1]) else 1
        segments = self._segments(run, numbered, origin)
        opening, closing = segments[0], segments[-1]
        replies = sum(time != math.inf for time in closing.times.values())
        summary = run.summary
        if summary and summary.received == replies and closing.last < origin + summary.sent:
            if origin + summary.sent - closing.last > _WRAP:
                problem = f"{_WRAP:,} or more requests have no line, and count as lost at the end"
                self._note("outage", summary, f"{problem}; if they were earlier, split the log")
            closing.first, closing.last = origin, origin + summary.sent - 1
        else:
            if run.heading and opening.first > origin and not summary:
                problem = f"the {opening.first - origin:,} requests before this one count as lost"
                remedy = "if their lines were cut out, delete ping's heading too"
                self._note("start", numbered[0], f"{problem}; {remedy}")
                opening.first = origin
            if summary:
                self._disagree(summary, closing.last - closing.first + 1, replies)
            self._doubt_gaps(run.lines)
        self._check_clock(numbered)
        return [self._times_of(segment) for segment in segments]

    def _times_of(self, segment: _Segment) -> Array:
        times = self._all_lost(segment.last - segment.first + 1)
        numbers = np.array(list(segment.times)) - segment.first
        times[numbers[numbers >= 0]] = np.array(list(segment.times.values()))[numbers >= 0]
        return times

    def _segments(self, run: _Run, numbered: list[Line], origin: int) -> list[_Segment]:
        """Cut a run into segments wherever its numbers start anew.

        Where the numbers fall back, this tells a late reply from a wrap past 65,535, and both from
        a new start. `origin` is the number of a first request, which is 0 or 1.
        """
        start = numbered[0].sequence or 0
        found, newest_time = [_Segment(start, start)], 0.0
        sent = run.summary.sent if run.summary else 0
        for line in numbered:
            segment, sequence = found[-1], line.sequence or 0
            ahead, behind = (sequence - segment.last) % _WRAP, (segment.last - sequence) % _WRAP
            number = segment.last - behind
            is_open = segment.times.get(number, math.inf) == math.inf
            # A reply that was overtaken took longer than the one that overtook it.
            is_slow = behind <= _LATEST_REPLY and not line.time <= newest_time + behind
            is_late = (is_open and (behind <= 3 or is_slow)) or (
                line.kind is Kind.FAILURE and behind <= 3
            )
            if not (is_late and number >= (origin if run.heading else -_SHORT_GAP)):
                number = segment.last + ahead
                falls_back = sequence <= segment.last % _WRAP and sequence < _WRAP
                if falls_back and not (ahead and (ahead <= _SHORT_GAP or number < origin + sent)):
                    if ahead and run.heading and not sent and sequence > _SHORT_GAP:
                        problem = (
                            f"the numbers fall back, taken for a wrap and {ahead - 1:,} losses"
                        )
                        self._note("wrap", line, f"{problem}; if a run starts here, split the log")
                    else:
                        number = sequence
                        first = min(origin, number) if number <= _SHORT_GAP else number
                        found.append(segment := _Segment(first, number))
            if number == segment.first - 1:
                segment.first = number
            if number >= segment.last:
                segment.last = number
                newest_time = line.time if line.kind is Kind.REPLY else newest_time
            if segment.times.get(number, math.inf) == math.inf:
                segment.times[number] = line.time
        return found

    def _doubt_gaps(self, lines: list[Line]) -> None:
        """A line that is not understood, where a number is missing, may be a damaged reply."""
        before, unknown = None, None
        for line in lines:
            if line.sequence is None:
                unknown = line if line.kind is not Kind.FAILURE else unknown
                continue
            if unknown and before is not None and line.sequence > before + 1:
                problem = "this line is not understood, and a request beside it counts as lost"
                self._note("unknown", unknown, f"{problem}; if it is a reply, correct it")
            before, unknown = line.sequence, None

    def _check_clock(self, numbered: list[Line]) -> None:
        """Only time stamps show an outage during which the numbers went all the way round."""
        stamped = [line for line in numbered if line.clock is not None]
        seconds = np.diff([line.clock or 0 for line in stamped])
        steps = np.diff([line.sequence or 0 for line in stamped]) % _WRAP
        if (steps == 1).any() and (interval := np.median(seconds[steps == 1])) > 0:
            for at in np.flatnonzero(seconds / interval - steps > _WRAP / 2)[:1]:
                problem = f"{seconds[at]:,.0f} s have passed, but only {steps[at]:,} requests count"
                self._note("outage", stamped[at + 1], f"{problem}; split the log here")


def _runs_of(lines: Iterable[Line]) -> Iterator[_Run]:
    """A heading starts a run. A summary ends it, unless the next summary counts on from it."""
    run = _Run()
    after_summary: list[Line] = []
    for line in lines:
        if line.kind is Kind.HEADING:
            yield from (run, _Run(lines=_without_footer(after_summary)))
            run, after_summary = _Run(heading=line), []
        elif line.kind is not Kind.SUMMARY:
            (after_summary if run.summary else run.lines).append(line)
        else:
            more, after_summary = _without_footer(after_summary), []
            replies = sum(later.kind is Kind.REPLY for later in more)
            if run.summary and line.received != run.summary.received + replies:
                yield run
                run = _Run()
            run.lines += more
            run.summary = line
    yield from (run, _Run(lines=_without_footer(after_summary)))


def _without_footer(lines: list[Line]) -> list[Line]:
    """A summary goes on with lines of statistics."""
    is_footer = [line.kind is Kind.UNKNOWN and bool({"=", "%"} & set(line.text)) for line in lines]
    return [line for at, line in enumerate(lines) if at > 2 or not is_footer[at]]
