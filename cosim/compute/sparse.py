"""Visiting the few set elements of a mask inside a kernel."""

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel


@kernel
def next_true(mask: Array, start: int) -> int:
    """The next set position of a sparse mask, or its size. It skips 16 at a time."""
    while start + 16 <= mask.size:
        chunk, found = mask[start:], False
        for i in range(16):
            found |= chunk[i]
        if found:
            break
        start += 16
    while start < mask.size and not mask[start]:
        start += 1
    return start
