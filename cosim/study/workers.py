"""Where blocks run: threads of this process."""

import itertools
import os
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Protocol

from cosim.engine.jobs import Job, play, simulate, strands_of, summary_of
from cosim.engine.measurement import Measurement, Report
from cosim.engine.summary import Summary
from cosim.errors import InputError

MAX_WORKERS = 1024


class Workers(Protocol):
    def capacity(self) -> int:
        """How many jobs can run at once."""

    def submit(self, job: Job, report: Report, threads: int) -> "Future[Summary]":
        """`threads` is how many this job may keep busy."""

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
            except Exception as error:
                outcome.set_exception(error)

    for strand in strands:
        strand.add_done_callback(finish)
    return outcome


class Threads:
    def __init__(self, workers: int | None) -> None:
        self._count = thread_count(workers)
        self._pool, self._closed = ThreadPoolExecutor(self._count), threading.Event()

    def capacity(self) -> int:
        return self._count

    def submit(self, job: Job, report: Report, threads: int) -> "Future[Summary]":
        def report_or_stop(steps: int) -> None:
            if self._closed.is_set():
                raise CancelledError
            report(steps)

        if len(strands := strands_of(job, threads)) == 1:
            return self._pool.submit(simulate, job, report_or_stop)
        turn = threading.Lock()  # setting up needs the GIL, so in turns the first starts sooner
        return _joined([self._pool.submit(play, job, own, report_or_stop, turn) for own in strands])

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)
