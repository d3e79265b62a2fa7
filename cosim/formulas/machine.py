"""A program as a C function of one pointer, like a bound kernel. It is compiled in memory.

That takes some hundredths of a second, where Numba would take seconds, so nothing is kept on disk.
The pointer leads to the batch's size, and then to the addresses of the fault record, the clock, the
mask of terminals whose faults count, the output, and each source.
"""

import ctypes
import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from cosim.compute.wide import DOUBLES
from cosim.formulas.lanes import DOUBLE, TRUTH, WHOLE, Lanes
from cosim.formulas.program import FAULTS, Operation, Value

RECORD_SIZE = 2 + DOUBLES
"""The length of the record of the first fault, which is all 0 until there is one.

It holds 1 + the first row of the SIMD vector with the fault, then the slot, and then for each lane
either 0 or a code that `fault_of` reads.
"""
_DIVERGED = 1e30
"""A NaN from an input of this size is no fault of the formula. The verdicts deal with it."""
_BYTE = ir.IntType(8)
_FIXED_WORDS = 5
_numbers = itertools.count()


class SourceArray(NamedTuple):
    """How an input or a parameter lies in memory."""

    name: str
    dtype: str
    is_shared: bool
    """Whether one C-ordered array serves all terminals. If not, it is (batch, ...), by columns."""


class CodeSpec(NamedTuple):
    """All that the machine code depends on, and so the key of its cache."""

    operations: tuple[Operation, ...]
    outputs: tuple[Value, ...]
    sources: tuple[SourceArray, ...]
    writes_truths: bool
    has_mask: bool


class MachineCode(NamedTuple):
    """The interface of the `cfunc` behind a kernel."""

    address: int
    ctypes: Callable[[Any], None]
    library: object


def fault_of(code: float) -> tuple[int, int]:
    """Which output was faulty, and in which way."""
    return divmod(int(code) - 1, len(FAULTS))


@lru_cache(maxsize=256)
def compiled(spec: CodeSpec) -> MachineCode:
    with global_compiler_lock:
        name = f"formula_{next(_numbers)}"
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        signature = ir.FunctionType(ir.VoidType(), [WHOLE.as_pointer()])
        _Loops(ir.Function(module, signature, name), spec).build()
        library.add_ir_module(module)
        address = library.get_pointer_to_function(name)
    return MachineCode(address, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), library)


def _element_of(dtype: str) -> Any:
    return DOUBLE if np.dtype(dtype) == float else ir.IntType(8 * np.dtype(dtype).itemsize)


class _Loops:
    """One loop over whole vectors of terminals, and one over those that are left."""

    def __init__(self, function: ir.Function, spec: CodeSpec) -> None:
        self.spec, self.builder = spec, ir.IRBuilder(function.append_basic_block())
        build, count = self.builder, _FIXED_WORDS + len(spec.sources)
        words = [build.load(build.gep(function.args[0], [WHOLE(k)])) for k in range(count)]
        self.batch, self.record, self.now, self.mask, self.out = words[:_FIXED_WORDS]
        self.sources = {
            source.name: (source, address)
            for source, address in zip(spec.sources, words[_FIXED_WORDS:], strict=True)
        }

    def build(self) -> None:
        build, row = self.builder, WHOLE(0)
        for width in (DOUBLES, 1):
            before, (head, body, end) = build.block, (build.append_basic_block() for _ in range(3))
            build.branch(head)
            build.position_at_end(head)
            first, row = row, build.phi(WHOLE)
            row.add_incoming(first, before)
            following = build.add(row, WHOLE(width))
            build.cbranch(build.icmp_signed("<=", following, self.batch), body, end)
            build.position_at_end(body)
            self._body(Lanes(build, width), row)
            row.add_incoming(following, build.block)
            build.branch(head)
            build.position_at_end(end)
        build.ret_void()

    def _pointer(self, address: Any, element: Any, offset: Any, lanes: Lanes | None = None) -> Any:
        pointer = self.builder.gep(self.builder.inttoptr(address, element.as_pointer()), [offset])
        return self.builder.bitcast(pointer, lanes.of(element).as_pointer()) if lanes else pointer

    def _in_column(self, column: Any, row: Any) -> Any:
        return self.builder.add(self.builder.mul(column, self.batch), row)

    def _read(self, lanes: Lanes, name: str, column: int | Any, row: Any) -> Any:
        """`column` is a number, or a vector with one for each lane."""
        build, (source, address) = self.builder, self.sources[name]
        element = _element_of(source.dtype)

        def in_lane(lane: Any) -> Any:
            own = WHOLE(column) if isinstance(column, int) else build.extract_element(column, lane)
            if not source.is_shared:
                own = self._in_column(own, build.add(row, WHOLE(lane.constant)))
            return build.load(self._pointer(address, element, own))

        if isinstance(column, int) and not source.is_shared:
            place = self._in_column(WHOLE(column), row)
            values = build.load(self._pointer(address, element, place, lanes), align=1)
        else:
            values = lanes.joined(in_lane, element)
        if element == DOUBLE:
            return values
        convert = build.sitofp if np.dtype(source.dtype).kind == "i" else build.uitofp
        return convert(values, lanes.of(DOUBLE))

    def _body(self, lanes: Lanes, row: Any) -> None:
        """All inputs are read before any output is written, so they may be the same array."""
        build, values, inputs = self.builder, list[Any](), list[Any]()
        for name, *operands in self.spec.operations:
            if name == "constant":
                values.append(lanes.constant(float.fromhex(operands[0])))
            elif name in ("load", "gather"):
                source, column = operands
                if name == "gather":
                    column = build.fptosi(values[column], lanes.of(WHOLE))
                values.append(self._read(lanes, source, column, row))
                if not self.sources[source][0].is_shared:
                    inputs.append(values[-1])
            else:
                values.append(lanes.apply(name, *(values[at] for at in operands)))
        faults = {}
        for column, output in enumerate(self.spec.outputs):
            result = values[output.position]
            for kind, condition in enumerate(output.faults):
                if condition is not None:
                    faults[1 + column * len(FAULTS) + kind] = values[condition]
                    result = build.select(values[condition], lanes.constant(np.nan), result)
            self._write(lanes, result, self._in_column(WHOLE(column), row))
        self._report(lanes, faults, inputs, row)

    def _write(self, lanes: Lanes, result: Any, place: Any) -> None:
        build, element = self.builder, DOUBLE
        if self.spec.writes_truths:
            is_true, element = build.fcmp_unordered("!=", result, lanes.constant(0)), _BYTE
            result = build.zext(is_true, lanes.of(_BYTE))
        build.store(result, self._pointer(self.out, element, place, lanes), align=1)

    def _report(self, lanes: Lanes, faults: dict[int, Any], inputs: list[Any], row: Any) -> None:
        """Emit the code that records a fault, unless an earlier one has been recorded.

        `faults` has the condition of each code. A lane does not count if the mask leaves it out, or
        if one of its `inputs` has diverged.
        """
        build, counts = self.builder, lanes.constant(0, TRUTH)
        for condition in faults.values():
            counts = build.or_(counts, condition)
        with build.if_then(lanes.any(counts), likely=False):
            for value in inputs:
                counts = build.and_(counts, lanes.is_below(value, _DIVERGED))
            if self.spec.has_mask:
                mask = build.load(self._pointer(self.mask, _BYTE, row, lanes), align=1)
                counts = build.and_(counts, build.trunc(mask, lanes.of(TRUTH)))
            places = [self._pointer(self.record, DOUBLE, WHOLE(k)) for k in range(2)]
            is_first = build.fcmp_ordered("==", build.load(places[0]), DOUBLE(0))
            with build.if_then(build.and_(is_first, lanes.any(counts))):
                codes = lanes.constant(0)
                for code, condition in reversed(faults.items()):
                    codes = build.select(build.and_(condition, counts), lanes.constant(code), codes)
                slot = build.load(self._pointer(self.now, WHOLE, WHOLE(0)))
                for place, value in zip(places, (build.add(row, WHOLE(1)), slot), strict=True):
                    build.store(build.sitofp(value, DOUBLE), place)
                build.store(codes, self._pointer(self.record, DOUBLE, WHOLE(2), lanes), align=1)
