"""Compiled kernels, stages, random streams and the arrays that they work on.

Read `arrays.py`, `kernels.py` and `stages.py` first. Kernels everywhere share a few conventions:

- They get the transpose of a block's array, so the batch is their last axis. The index `i` runs
  along the batch, `r` over replications, `n` over terminals, and `d` over a vector's elements.
- They avoid branches in inner loops, so that those vectorize. Hence `either(c, a, b)`, `&` for
  `and`, multiplying by a mask, and a loop over `range(count * flag)` in place of an `if`.
- A number that changes between calls, such as the slot `now`, is an array of one element.
"""
