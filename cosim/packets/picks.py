"""A list of cells with their terminals. Few terminals have news in a slot, so parts pass lists."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel
from cosim.packets.cells import layers


class Picks(NamedTuple):
    """Pairs of a cell and a terminal. If a terminal is listed twice, its last pair counts."""

    span: Array
    """The first position in use, and the one after the last."""
    cell: Array
    terminal: Array


def new_picks(most: int) -> Picks:
    return Picks(np.zeros(2, np.int64), *layers(2, most, dtype=np.int32))


@kernel
def positions(picks: Picks) -> range:
    """The positions in use."""
    return range(picks.span[0], picks.span[1])


@kernel
def clear(picks: Picks, first: int) -> None:
    """Empty the list, and let it go on from the position `first`."""
    picks.span[0] = picks.span[1] = first


@kernel
def add(picks: Picks, cell: int, i: int) -> int:
    """Append a cell of terminal i, and return its position."""
    position = picks.span[1]
    picks.cell[position], picks.terminal[position], picks.span[1] = cell, i, position + 1
    return position
