"""Linear algebra on one thread, which is faster for small matrices and rounds alike everywhere."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_changing = threading.RLock()  # The limit is process-wide, so one thread sets it at a time.


@cache
def _libraries(_has_scipy: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is redone only when SciPy adds its own."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _changing, _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield


def one_blas_thread_throughout() -> AbstractContextManager[Any]:
    """For the length of a run, during which other threads may use `one_blas_thread`."""
    with _changing:
        return _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


@contextmanager
def one_thread_for_users_code() -> Iterator[None]:
    """Keep OpenMP and torch, whose limits are each thread's own, to the calling thread.

    A worker has one core. And a pool of OpenMP threads would hang a forked process.
    """
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        openmp = _libraries("scipy.linalg" in sys.modules).select(user_api="openmp")
        stack.enter_context(openmp.limit(limits=1))
        yield
