"""Linear algebra on one thread, which is faster for small matrices and rounds alike everywhere."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_changing = threading.RLock()  # the limit is the process's, so its users take turns


@cache
def _libraries(_has_scipy: bool) -> ThreadpoolController:
    """Finding them takes milliseconds. SciPy brings its own."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _changing, _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield
