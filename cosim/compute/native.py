"""The two operations on raw addresses that bound kernels need and Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def pointer_at(_typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@intrinsic
def call_at(_typing: Any, function: Any, argument: Any) -> Any:
    """Call the C function `void f(void *)` at one address with another."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(types.voidptr)
        entry = ir.FunctionType(ir.VoidType(), [pointer]).as_pointer()
        builder.call(builder.inttoptr(values[0], entry), [builder.inttoptr(values[1], pointer)])
        return context.get_dummy_value()

    return types.void(function, argument), generate
