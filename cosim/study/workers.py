"""Where blocks run: threads of this process."""

import itertools
import os
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol

from cosim.engine.jobs import Job, can_take_turns, play, strands_of, summary_of
from cosim.engine.measurement import Measurement, Outcome, Playing, Report
from cosim.engine.summary import Summary
from cosim.errors import InputError

MAX_WORKERS = 1024
_TURNS = 16


class Share(NamedTuple):
    """How a job is to use threads."""

    strands: int
    takes_turns: bool
    """It then goes to the back of the queue at each pause."""


class Workers(Protocol):
    def capacity(self) -> int:
        """How many jobs can run at once."""

    def submit(self, job: Job, report: Report, share: Share) -> "Future[Summary]":
        """`report` hears of terminal-steps as they are done."""

    def close(self) -> None:
        """Abandon the jobs that are not done."""


def thread_count(workers: int | None) -> int:
    if workers is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"should be from 1 to {MAX_WORKERS}, but is {workers}", "--workers")
    return workers


def _joined(strands: "list[Future[Measurement | None]]") -> "Future[Summary]":
    outcome: Future[Summary] = Future()
    finished = itertools.count(1)

    def finish(_: object) -> None:
        if next(finished) == len(strands):
            try:
                outcome.set_result(summary_of([strand.result() for strand in strands]))
            except BaseException as error:
                outcome.set_exception(error)
            strands.clear()  # they refer to this function, and would outlive the job

    for strand in strands:
        strand.add_done_callback(finish)
    return outcome


class Threads:
    def __init__(self, workers: int | None) -> None:
        self._count = thread_count(workers)
        self._pool, self._closed = ThreadPoolExecutor(self._count), threading.Event()

    def capacity(self) -> int:
        return self._count

    def submit(self, job: Job, report: Report, share: Share) -> "Future[Summary]":
        takes_turns = share.takes_turns and can_take_turns(job)
        setup = threading.Lock()  # that needs the GIL, so one by one the first starts sooner
        strands: list[Future[Measurement | None]] = []
        for strand in strands_of(job, share.strands):
            strands.append(Future())
            playing = play(job, strand, _TURNS if takes_turns else 1, setup)
            self._pool.submit(self._advance, playing, report, takes_turns, strands[-1])
        return _joined(strands)

    def _advance(
        self,
        playing: Playing[Outcome],
        report: Report,
        takes_turns: bool,
        outcome: "Future[Outcome]",
    ) -> None:
        try:
            while not self._closed.is_set():
                report(steps := next(playing))
                if takes_turns and steps:
                    self._pool.submit(self._advance, playing, report, takes_turns, outcome)
                    return
            raise CancelledError
        except StopIteration as end:
            outcome.set_result(end.value)
        except BaseException as error:
            playing.close()
            outcome.set_exception(error)

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)
