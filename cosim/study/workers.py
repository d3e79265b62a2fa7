"""Where blocks run: threads of this process."""

import itertools
import os
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Protocol

from cosim.engine.jobs import Job, play, strands_of, summary_of
from cosim.engine.measurement import Measurement, Report
from cosim.engine.summary import Summary
from cosim.errors import InputError

MAX_WORKERS = 1024


class Workers(Protocol):
    def capacity(self) -> int:
        """How many jobs can run at once."""

    def submit(self, job: Job, report: Report, strands: int) -> "Future[Summary]":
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

    def submit(self, job: Job, report: Report, strands: int) -> "Future[Summary]":
        def checked(steps: int) -> None:
            if self._closed.is_set():
                raise CancelledError
            report(steps)

        parts = strands_of(job, strands)
        return _joined([self._pool.submit(play, job, strand, checked) for strand in parts])

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)
