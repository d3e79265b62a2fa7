"""Samples that wait or travel. Each is read back as its prediction of the present slot."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel, unrolled
from cosim.compute.products import bind_products
from cosim.compute.stages import Call, chain, chain_where, nothing
from cosim.packets.cells import Cells, layers
from cosim.packets.picks import Picks, positions

_LONGEST_EPOCH = 64
_MOST_GROWTH = 1e3  # This much growth within an epoch costs three of the sixteen digits.
_MOST_POWER_ENTRIES = 2**20


@dataclass(frozen=True)
class Prediction:
    """How a vector of (batch, states) moves from one slot to the next."""

    bind_step: Callable[[Array], Call]
    """Gives the call that steps a vector in place."""
    example: Array
    """Any vector that is safe to step."""
    drive: Array
    """This slot's input: the assumed action, or the origin of a moving frame."""
    matrices: tuple[Array, Array] | None
    """A and B, if the step is v' = A v + B drive."""


@kernel
def _put(chosen: Picks, source: Array, values: Array) -> None:
    for d in range(len(source)):
        for k in positions(chosen):
            values[chosen.cell[k], d, chosen.terminal[k]] = source[d, chosen.terminal[k]]


@kernel
def _get(chosen: Picks, values: Array, target: Array) -> None:
    for d in range(len(target)):
        for k in positions(chosen):
            target[d, chosen.terminal[k]] = values[chosen.cell[k], d, chosen.terminal[k]]


class SampleStore:
    """One vector for each cell. This base class serves a prediction that never moves.

    `step` is the call that moves all stored vectors on by one slot.
    """

    def __init__(self, cells: Cells, prediction: Prediction) -> None:
        self.cells = cells
        self.values = layers(len(cells.in_use), *prediction.example.T.shape)
        self.step: Call = nothing

    def bind_put(self, chosen: Picks, source: Array) -> Call:
        """Copy the vectors of the chosen terminals into their cells."""
        return bind(_put, chosen, source.T, self.values)

    def bind_get(self, chosen: Picks, target: Array) -> Call:
        """Write the chosen cells' vectors, predicted to the present slot, to their terminals."""
        return bind(_get, chosen, self.values, target.T)


@kernel
def _fill_vacant(cells: Cells, example: Array, values: Array) -> None:
    for cell in range(len(values)):
        if cells.in_use[cell]:
            for d in range(len(example)):
                for i in range(example.shape[1]):
                    kept = values[cell, d, i]
                    values[cell, d, i] = kept if cells.holders[cell, i] else example[d, i]


class _SteppedStore(SampleStore):
    """Any prediction: every layer in use takes one step in each slot."""

    def __init__(self, cells: Cells, prediction: Prediction) -> None:
        super().__init__(cells, prediction)
        steps = [prediction.bind_step(layer.T) for layer in self.values]
        # A vacant cell would run open loop for ever, and overflow in a user's step.
        fill = bind(_fill_vacant, cells, prediction.example.T, self.values)
        self.step = chain(fill, chain_where(cells.in_use, steps))


class _Epoch(NamedTuple):
    """What a linear store needs to predict a vector v from the slot s of its storing to slot t.

    Let G be the response to the drive since the epoch began. Then::

        G(t + 1) = A G(t) + B drive(t)
        v(t)     = A^(t - s) (v(s) - G(s)) + G(t)

    An *epoch* is a run of at most 64 slots. At its end every held vector is brought up to date, and
    G starts again from 0. That bounds the table of powers, and the round-off if A is unstable.
    """

    values: Array
    """(cells, states, batch): v(s)."""
    response_then: Array
    """(cells, states, batch): G(s)."""
    stored_at: Array
    """(cells, batch): s, counted from the start of the epoch."""
    response: Array
    """(states, batch): G(t)."""
    phase: Array
    """(1,): t, counted likewise."""
    powers: Array
    """A^k at [k]."""
    scratch: Array
    dimensions: tuple[float, ...] | Array
    """As long as the state, so that loops over a short one unroll."""


@kernel
def _roll(epoch: _Epoch, cell: int, i: int) -> None:
    """Write a cell's v(t) to `epoch.scratch`."""
    steps = epoch.phase[0] - epoch.stored_at[cell, i]
    for row in range(len(epoch.dimensions)):
        total = epoch.response[row, i]
        for d in range(len(epoch.dimensions)):
            free = epoch.values[cell, d, i] - epoch.response_then[cell, d, i]
            total += epoch.powers[steps, row, d] * free
        epoch.scratch[row] = total if steps else epoch.values[cell, row, i]


@kernel
def _put_linear(chosen: Picks, source: Array, epoch: _Epoch) -> None:
    for k in positions(chosen):
        cell, i = chosen.cell[k], chosen.terminal[k]
        epoch.stored_at[cell, i] = epoch.phase[0]
        for d in range(len(epoch.dimensions)):
            epoch.values[cell, d, i] = source[d, i]
            epoch.response_then[cell, d, i] = epoch.response[d, i]


@kernel
def _get_linear(chosen: Picks, epoch: _Epoch, target: Array) -> None:
    for k in positions(chosen):
        cell, i = chosen.cell[k], chosen.terminal[k]
        _roll(epoch, cell, i)
        for d in range(len(epoch.dimensions)):
            target[d, i] = epoch.scratch[d]


@kernel
def _advance_epoch(cells: Cells, epoch: _Epoch) -> None:
    epoch.phase[0] += 1
    if epoch.phase[0] < len(epoch.powers) - 1:
        return
    states, batch = epoch.response.shape
    for cell in range(len(cells.in_use)):
        for i in range(batch if cells.in_use[cell] else 0):
            if cells.holders[cell, i]:
                _roll(epoch, cell, i)
                epoch.stored_at[cell, i] = 0
                for d in range(states):
                    epoch.values[cell, d, i], epoch.response_then[cell, d, i] = epoch.scratch[d], 0
    epoch.phase[0] = 0
    for d in range(states):
        for i in range(batch):
            epoch.response[d, i] = 0.0


class _LinearStore(SampleStore):
    """A linear prediction: a read costs one product, however long the sample has waited."""

    def __init__(self, cells: Cells, prediction: Prediction, a: Array, b: Array) -> None:
        super().__init__(cells, prediction)
        growth = math.log(max(np.abs(np.linalg.eigvals(a)).max(), 1.001))
        length = min(_LONGEST_EPOCH, math.log(_MOST_GROWTH) / growth, _MOST_POWER_ENTRIES / a.size)
        powers = list(accumulate([a] * max(int(length), 1), np.matmul, initial=np.eye(len(a))))
        response = zeros(*prediction.example.shape)
        self._epoch = _Epoch(
            values=self.values,
            response_then=layers(*self.values.shape),
            stored_at=layers(*cells.holders.shape, dtype=np.uint8),
            response=response.T,
            phase=np.zeros(1, np.int64),
            powers=np.ascontiguousarray(powers),
            scratch=zeros(len(a)),
            dimensions=unrolled([0] * len(a)),
        )
        respond = bind_products(response, (a, response), (b, prediction.drive))
        self.step = chain(respond, bind(_advance_epoch, cells, self._epoch))

    def bind_put(self, chosen: Picks, source: Array) -> Call:
        return bind(_put_linear, chosen, source.T, self._epoch)

    def bind_get(self, chosen: Picks, target: Array) -> Call:
        return bind(_get_linear, chosen, self._epoch, target.T)


def new_store(cells: Cells, prediction: Prediction) -> SampleStore:
    """The cheapest kind of store that serves this prediction."""
    if prediction.matrices is None:
        return _SteppedStore(cells, prediction)
    a, b = prediction.matrices
    if np.array_equal(a, np.eye(len(a))) and not b.any():
        return SampleStore(cells, prediction)
    return _LinearStore(cells, prediction, a, b)
