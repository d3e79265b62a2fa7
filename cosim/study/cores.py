"""The cores that a run may use, which its threads and worker processes share."""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from cosim.errors import InputError

MAX_WORKERS = 1024
THREAD_NAME = "cosim-worker"


class Cores:
    """Hands out the cores, and counts the threads at work, to know when a fork is safe.

    A fork copies the locks of the compiler and of imports, but not the threads that hold them. So
    this process may be forked only while no other thread of ours is at work.
    """

    def __init__(self, workers: int | None) -> None:
        if workers is None:
            usable = getattr(os, "sched_getaffinity", None)
            workers = len(usable(0)) if usable else os.cpu_count() or 1
        elif not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"should be from 1 to {MAX_WORKERS}, but is {workers}", "--workers")
        self.count, self.closed = workers, False
        self._free, self._gate = threading.Semaphore(workers), threading.Lock()
        self._at_work = 1  # The thread that has called `run`.

    def one(self) -> threading.Semaphore:
        """Hold a core for the length of a `with`."""
        return self._free

    @contextmanager
    def at_work(self, change: int = 1) -> Iterator[None]:
        """Count this thread as at work for the length of a `with`."""
        with self._gate:
            self._at_work += change
        try:
            yield
        finally:
            with self._gate:
                self._at_work -= change

    def at_rest(self) -> AbstractContextManager[None]:
        """Stop counting the thread that has called `run`, while it only waits."""
        return self.at_work(-1)

    @contextmanager
    def others_at_rest(self) -> Iterator[bool]:
        """Yield whether no thread is counted as at work. None can start during the `with`."""
        with self._gate:
            yield self._at_work == 0
