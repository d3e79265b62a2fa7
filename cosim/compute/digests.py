"""A digest of all that is compiled into a kernel, so that a cached one can never be out of date."""

import hashlib
import linecache
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher


def digest_of(value: Any) -> str:
    """It covers a kernel's code, the constants that it reads, and the kernels that it calls."""
    return hashlib.sha256("\n".join(_facts(value)).encode()).hexdigest()[:16]


def _facts(value: Any) -> Iterator[str]:
    if isinstance(value, Dispatcher):
        yield from _facts((tuple(sorted(value.targetoptions.items())), value.py_func))
    elif isinstance(value, FunctionType):
        yield from _facts((value.__code__, value.__defaults__, tuple(_globals_read(value))))
    elif isinstance(value, CodeType):
        yield from _facts((value.co_code, value.co_names, value.co_consts))
    elif isinstance(value, tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _facts(item)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, type):
        yield repr((value.__name__, getattr(value, "_fields", None)))
    elif isinstance(value, np.ndarray | np.generic):
        yield repr((value.dtype, value.tolist()))
    elif isinstance(value, int | float | str | bytes | None):
        yield repr(value)
    elif hasattr(value, "__wrapped__"):  # an intrinsic, whose module may also define operators
        yield from _facts(value.__wrapped__)
        yield _source_of(value.__wrapped__.__code__.co_filename)


@cache
def _source_of(path: str) -> str:
    return "".join(linecache.getlines(path))


def _globals_read(function: FunctionType) -> Iterator[Any]:
    names = function.__code__.co_names
    for found in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(found, ModuleType):
            yield found
        elif found.__name__.partition(".")[0] not in ("numba", "numpy"):
            yield from (vars(found)[name] for name in names if name in vars(found))
