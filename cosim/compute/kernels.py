"""Compiled, cached, GIL-free kernels, and binding them to a block's arrays.

Two threads that take the GIL after every short kernel spend their time waking each other. So a
bound kernel is a C function of one pointer, to its packed arguments, and `fuse` runs any number of
those in one call.
"""

import ctypes
import operator
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NoReturn

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from cosim.compute.arrays import Array
from cosim.compute.digests import digest_of
from cosim.compute.indexing import array_at
from cosim.compute.native import call_at

# Fused multiply-add only: NaN and infinity keep their meaning, and sums keep their order.
# Kernels allocate nothing, so they run without Numba's reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
# Python never calls a kernel itself, and its wrappers would take as long to compile as the kernel.
_OPTIONS |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_MOST_UNROLLED = 32

_compiling = threading.Lock()


class _Kernel(CPUDispatcher):
    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{self.py_func.__name__} is a kernel; run it as bind(kernel, ...)()")


def _as_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    compiled = numba.njit(forceinline=True, **options)(function)
    compiled.__class__ = _Kernel  # without its wrappers, a call from Python would crash
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that writes into preallocated arrays, for `bind` or other kernels only."""
    return _as_kernel(function, _OPTIONS)


def unfused_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but every operation rounds on its own, exactly as in NumPy."""
    return _as_kernel(function, _OPTIONS | {"fastmath": False})


class BoundKernel(partial[None]):
    """A call without arguments. It keeps alive the arrays whose addresses it holds."""

    addresses: tuple[int, int]
    owned: object
    parts: Sequence["BoundKernel"] = ()
    """Those that it runs, if it is fused."""


def bind(compiled: Any, *arguments: Any) -> BoundKernel:
    """Fix a kernel's arguments: C-contiguous arrays, numbers, and plain or named tuples of them."""
    words: list[int] = []
    records: list[type] = []
    unpacking = ", ".join(_pack(argument, words, records) for argument in arguments)
    with _compiling:
        entry = _entry(compiled, unpacking, tuple(records))
    packed = np.array(words, dtype=np.int64)
    bound = BoundKernel(entry.ctypes, packed.ctypes.data_as(ctypes.POINTER(ctypes.c_int64)))
    bound.addresses, bound.owned = (entry.address, packed.ctypes.data), (packed, arguments)
    return bound


@kernel
def _call_each(times: Array, addresses: Array) -> None:
    for _ in range(times[0]):
        for i in range(len(addresses)):
            call_at(addresses[i, 0], addresses[i, 1])


def unrolled(values: Sequence[float]) -> tuple[float, ...] | Array:
    """A few numbers as a tuple, whose length is a constant so that loops over it unroll."""
    return tuple(map(float, values)) if len(values) <= _MOST_UNROLLED else np.array(values, float)


def fuse(kernels: Sequence[BoundKernel]) -> BoundKernel:
    """One call that runs these in order."""
    parts = [part for bound in kernels for part in bound.parts or [bound]]
    fused = _bind_calls(np.ones(1, np.int64), parts)
    fused.parts = parts
    return fused


def fuse_repeated(times: Array, bound: BoundKernel) -> BoundKernel:
    """One call that runs a kernel as often as `times[0]` then says."""
    return _bind_calls(times, bound.parts or [bound])


def _bind_calls(times: Array, kernels: Sequence[BoundKernel]) -> BoundKernel:
    fused = bind(_call_each, times, np.array([k.addresses for k in kernels], dtype=np.int64))
    fused.owned = (fused.owned, tuple(kernels))
    return fused


@kernel
def _call_some(wanted: Array, addresses: Array) -> None:
    for i in range(len(addresses)):
        if wanted[i]:
            call_at(addresses[i, 0], addresses[i, 1])


def fuse_where(wanted: Array, kernels: Sequence[BoundKernel]) -> BoundKernel:
    """One call that runs those kernels whose element of `wanted` is not 0 at the time."""
    fused = bind(_call_some, wanted, np.array([k.addresses for k in kernels], dtype=np.int64))
    fused.owned = (fused.owned, tuple(kernels))
    return fused


def address_of(array: Array) -> int:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel takes only C-contiguous arrays")
    return array.ctypes.data


def _pack(argument: Any, words: list[int], records: list[type]) -> str:
    """Append an argument to `words`, and return the expression that reads it back."""
    word = f"words[{len(words)}]"
    if isinstance(argument, np.ndarray):
        words.append(address_of(argument))
        shape = "".join([f"words[{len(words) + axis}], " for axis in range(argument.ndim)])
        words += argument.shape
        return f"array_at({word}, ({shape}), np.{argument.dtype.type.__name__})"
    if isinstance(argument, tuple):
        items = "".join(f"{_pack(item, words, records)}, " for item in argument)
        if type(argument) is tuple:
            return f"({items})"
        records.append(type(argument))
        return f"record_{len(records) - 1}({items})"
    if isinstance(argument, float):
        words.append(int(np.float64(argument).view(np.int64)))
        return f"np.int64({word}).view(np.float64)"
    words.append(operator.index(argument))
    return word


@cache
def _entry(compiled: Any, unpacking: str, records: tuple[type, ...]) -> Any:
    """The C function that unpacks one form of arguments and runs the kernel, cached on disk."""
    function = compiled.py_func
    # Numba names the cache file after the function, and watches only that function's own file.
    name = f"{function.__name__}_{digest_of((unpacking, compiled, array_at, records))}"
    scope = {"np": np, "array_at": array_at, "run": compiled}
    scope |= {f"record_{number}": record for number, record in enumerate(records)}
    scope["__name__"] = function.__module__
    exec(
        compile(f"def {name}(words): run({unpacking})", function.__code__.co_filename, "exec"),
        scope,
    )
    as_c = partial(numba.cfunc, numba.void(numba.types.CPointer(numba.int64)), error_model="numpy")
    with event.install_listener("numba:compile", _Announcer()):
        with suppress(Exception):
            return as_c(cache=True)(scope[name])
        with suppress(Exception):  # a damaged entry is dropped, and written anew
            FunctionCache(scope[name]).flush()
            return as_c(cache=True)(scope[name])
        return as_c(cache=False)(scope[name])  # an unwritable cache costs time, never the run


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            print(
                "cosim: compiling kernels on first use; this takes a few seconds.", file=sys.stderr
            )

    def on_end(self, _: Any) -> None:
        pass
