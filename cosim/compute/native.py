"""The few machine operations that kernels need and Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def doubles_at(_typing: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(address), generate


@intrinsic
def call_at(_typing: Any, function: Any, argument: Any) -> Any:
    """Call the C function `void f(void *)` at one address with another."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(types.voidptr)
        entry = ir.FunctionType(ir.VoidType(), [pointer]).as_pointer()
        builder.call(builder.inttoptr(values[0], entry), [builder.inttoptr(values[1], pointer)])
        return context.get_dummy_value()

    return types.void(function, argument), generate


@intrinsic
def either(_typing: Any, condition: Any, one: Any, other: Any) -> Any:
    """`one if condition else other`, without a branch.

    Nor does it become a masked store, which some processors are very slow at.
    """

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        frozen = ir.Instruction(builder.block, values[2].type, "freeze", [values[2]])
        builder._insert(frozen)
        choice = builder.select(values[0], values[1], frozen)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return other(types.boolean, other, other), generate
