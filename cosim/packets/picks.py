"""A list of cells with their terminals. Few terminals have news in a slot, so parts pass lists."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel
from cosim.packets.cells import layers


class Picks(NamedTuple):
    """A terminal may be listed again; its last entry counts."""

    span: Array
    """The first entry, and the one after the last."""
    cell: Array
    terminal: Array


def new_picks(most: int) -> Picks:
    return Picks(np.zeros(2, np.int64), *layers(2, most, dtype=np.int32))


@kernel
def entries(picks: Picks) -> range:
    return range(picks.span[0], picks.span[1])


@kernel
def clear(picks: Picks, first: int) -> None:
    picks.span[0] = picks.span[1] = first


@kernel
def add(picks: Picks, cell: int, i: int) -> int:
    """Returns the entry."""
    entry = picks.span[1]
    picks.cell[entry], picks.terminal[entry], picks.span[1] = cell, i, entry + 1
    return entry
