"""Where blocks run: threads of this process."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Protocol

from cosim.engine.jobs import Job, Summary, simulate
from cosim.errors import InputError

MAX_WORKERS = 1024


class Workers(Protocol):
    def capacity(self) -> int:
        """How many jobs can run at once."""

    def submit(self, job: Job, report: Callable[[int], None]) -> "Future[Summary]": ...

    def close(self) -> None:
        """Abandon the jobs that are not done."""


def thread_count(workers: int | None) -> int:
    if workers is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"should be from 1 to {MAX_WORKERS}, but is {workers}", "--workers")
    return workers


class Threads:
    def __init__(self, workers: int | None) -> None:
        self._count = thread_count(workers)
        self._pool, self._closed = ThreadPoolExecutor(self._count), threading.Event()

    def capacity(self) -> int:
        return self._count

    def submit(self, job: Job, report: Callable[[int], None]) -> "Future[Summary]":
        def report_or_stop(steps: int) -> None:
            if self._closed.is_set():
                raise CancelledError
            report(steps)

        return self._pool.submit(simulate, job, report_or_stop)

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)
