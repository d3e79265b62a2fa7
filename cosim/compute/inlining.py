"""A compiler for functions that only ever run inlined in another.

Numba would optimize each of them and make machine code of it, and then do both again in its caller.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEWEST_KNOWN = (0, 68)
"""This leans on Numba's private methods. A later Numba compiles in its own way, and only slower."""


class _ForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # callers get this copy
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # no machine code is made of it


class _Inlining(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


INLINING = _Inlining if numba.version_info.short <= _NEWEST_KNOWN else Compiler
