"""Compiled, cached, GIL-free kernels, and binding them to a block's arrays.

Two threads that take the GIL after every short kernel spend their time waking each other. So a
bound kernel is a C function of one pointer, to its packed arguments, and `fuse` runs any number of
those in one call.
"""

import ctypes
import hashlib
import operator
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from cosim.compute.arrays import Array
from cosim.compute.native import call_at, pointer_at

# Fused multiply-add only: NaN and infinity keep their meaning, and sums keep their order.
# Kernels allocate nothing, so they run without Numba's reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

_SHARED_HELPERS = ("kernels.py", "native.py", "sparse.py", "streams.py", "vectormath.py")

_compiling = threading.Lock()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that writes into preallocated arrays, for `bind` or for other kernels."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def unfused_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but every operation rounds on its own, exactly as in NumPy."""
    return numba.njit(forceinline=True, **_OPTIONS | {"fastmath": False})(function)


class BoundKernel(partial[None]):
    """A call without arguments. It keeps alive the arrays whose addresses it holds."""

    addresses: tuple[int, int]
    owned: object


def bind(compiled: Any, *arguments: Any) -> BoundKernel:
    """Fix a kernel's arguments: C-contiguous arrays, numbers, and tuples of floats."""
    words: list[int] = []
    unpacking = ", ".join(_pack(argument, words) for argument in arguments)
    with _compiling:
        entry = _entry(compiled, unpacking)
    packed = np.array(words, dtype=np.int64)
    bound = BoundKernel(entry.ctypes, packed.ctypes.data_as(ctypes.POINTER(ctypes.c_int64)))
    bound.addresses, bound.owned = (entry.address, packed.ctypes.data), (packed, arguments)
    return bound


@kernel
def _call_each(addresses: Array) -> None:
    for i in range(len(addresses)):
        call_at(addresses[i, 0], addresses[i, 1])


def fuse(kernels: Sequence[BoundKernel]) -> BoundKernel:
    """One call that runs these in order."""
    fused = bind(_call_each, np.array([bound.addresses for bound in kernels], dtype=np.int64))
    fused.owned = (fused.owned, tuple(kernels))
    return fused


def _pack(argument: Any, words: list[int]) -> str:
    """Append an argument to `words`, and return the expression that reads it back."""
    word = f"words[{len(words)}]"
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("a kernel takes only C-contiguous arrays")
        words.append(argument.ctypes.data)
        return f"carray(pointer_at({word}), {_pack(argument.shape, words)}, np.{argument.dtype})"
    if isinstance(argument, tuple):
        return "(" + "".join(f"{_pack(item, words)}, " for item in argument) + ")"
    if isinstance(argument, float):
        words.append(int(np.float64(argument).view(np.int64)))
        return f"np.int64({word}).view(np.float64)"
    words.append(operator.index(argument))
    return word


@cache
def _entry(compiled: Any, unpacking: str) -> Any:
    """The C function that unpacks one form of arguments and runs the kernel, cached on disk."""
    function = compiled.py_func
    # Numba names the cache file after the function, and renews it when its source file changes.
    digest = hashlib.sha256(unpacking.encode() + _helpers_digest()).hexdigest()
    name = f"{function.__name__}_{digest[:16]}"
    scope = {"np": np, "carray": numba.carray, "pointer_at": pointer_at, "run": compiled}
    scope["__name__"] = function.__module__
    exec(
        compile(f"def {name}(words): run({unpacking})", function.__code__.co_filename, "exec"),
        scope,
    )
    as_c = partial(numba.cfunc, numba.void(numba.types.CPointer(numba.int64)), error_model="numpy")
    with event.install_listener("numba:compile", _Announcer()):
        try:
            return as_c(cache=True)(scope[name])
        except Exception:  # an unwritable or damaged cache costs a compilation, never the run
            return as_c(cache=False)(scope[name])


@cache
def _helpers_digest() -> bytes:
    sources = (Path(__file__).with_name(name).read_bytes() for name in _SHARED_HELPERS)
    return hashlib.sha256(b"".join(sources)).digest()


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
