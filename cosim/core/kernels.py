"""Compiled, cached, GIL-free kernels, and binding them to a block's arrays."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Fused multiply-add only: NaN and infinity keep their meaning, and sums keep their order.
# Kernels allocate nothing, so they run without Numba's reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

_SHARED_HELPERS = ("kernels.py", "vectormath.py", "streams.py")


@cache
def _announce_compilation() -> None:
    print("cosim: compiling kernels on first use; this takes a few seconds.", file=sys.stderr)


@cache
def _helpers_digest() -> str:
    sources = (Path(__file__).with_name(name).read_bytes() for name in _SHARED_HELPERS)
    return hashlib.sha256(b"".join(sources)).hexdigest()


class _ForgivingCache(FunctionCache):
    """A disk cache whose failures cost a compilation and never the run."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, not the helpers inlined into it.
        return (super()._index_key(sig, codegen), _helpers_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:
            compiled = None
        if compiled is None:
            _announce_compilation()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that writes into preallocated arrays."""
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder
        compiled._cache = _ForgivingCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into each kernel that calls it, so that their loops vectorize."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def inlined_unfused(function: Callable[..., Any]) -> Any:
    """Like `inlined`, but every operation rounds on its own, exactly as in NumPy."""
    return numba.njit(forceinline=True, **_OPTIONS | {"fastmath": False})(function)


def bind(compiled: Any, *arguments: Any) -> Callable[[], Any]:
    """Fix a kernel's arguments. Calls then skip the type dispatch, which holds the GIL."""
    if not isinstance(compiled._cache, _ForgivingCache):
        _announce_compilation()
    entry = compiled.compile(tuple(numba.typeof(argument) for argument in arguments))
    return partial(entry, *arguments)
