"""For raw outputs: the receiver's Kalman filter, and the terminal's copy of it.

Each remembers its prior for the last slots. A late output goes in at the slot in which it was
taken, and the filter runs again from there, so the order of arrival does not matter.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kalman_steps import Gaussian, correct, new_gaussian, propagate
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import bind_products
from cosim.compute.stages import Call, Stage, chain
from cosim.control_theory.linearization import linearized
from cosim.engine.history import Ring
from cosim.engine.plant_loop import PlantLoop
from cosim.packets.flight import NO_PACKET, NO_STAMP, Flight, first_due
from cosim.packets.picks import entries
from cosim.protocols.plant import raw_outputs_of


class _Past(NamedTuple):
    """The model, with outputs turned so that their noises are independent, and its inputs."""

    now: Array
    a: Array
    b: Array
    noise_cov: Array
    c: Array
    variances: Array
    outputs: Array
    actions: Array
    action_spreads: Array
    work: Gaussian


class _Track(NamedTuple):
    """Tables are (slots, batch, ...)."""

    copies: Array
    """How many packets with that slot's outputs count as arrived."""
    prior_mean: Array
    prior_covariance: Array
    changed_from: Array
    estimate: Array


@kernel
def _predict(past: _Past, row: int, i: int) -> None:
    x, b, size = past.work, past.b, len(past.work.dimensions)
    propagate(x, past.a, past.noise_cov)
    for u in range(b.shape[1]):
        for d in range(size):
            x.mean[d] += b[d, u] * past.actions[row, u, i]
        for v in range(b.shape[1]):
            spread = past.action_spreads[row, u, v, i]
            if spread != 0:
                for d in range(size):
                    for e in range(size):
                        x.covariance[d, e] += b[d, u] * spread * b[e, v]


@kernel
def _run(
    past: _Past, track: _Track, i: int, first: int, last: int, trial: bool, out: Array
) -> None:
    """Filter from slot to slot. A trial counts the first slot's outputs in, and stores nothing."""
    x, size, row = past.work, len(past.work.dimensions), first % len(track.copies)
    for d in range(size):
        x.mean[d] = track.prior_mean[row, i, d]
        for e in range(size):
            x.covariance[d, e] = track.prior_covariance[row, i, d, e]
    for slot in range(first, last + 1):
        if track.copies[row, i] > 0 or (trial and slot == first):
            for m in range(len(past.c)):
                correct(x, past.c[m], past.variances[m], past.outputs[row, m, i])
        if slot == last:
            break
        _predict(past, row, i)
        row = row + 1 if row + 1 < len(track.copies) else 0
        for d in range(0 if trial else size):
            track.prior_mean[row, i, d] = x.mean[d]
            for e in range(size):
                track.prior_covariance[row, i, d, e] = x.covariance[d, e]
    for d in range(size):
        out[d, i] = x.mean[d]


@kernel
def _is_remembered(track: _Track, now: int, stamp: int) -> bool:
    return now - stamp < len(track.copies) - 1


@kernel
def _count(track: _Track, now: int, i: int, stamp: int, change: int) -> None:
    if _is_remembered(track, now, stamp):
        row = stamp % len(track.copies)
        if min(track.copies[row, i], track.copies[row, i] + change) == 0:
            track.changed_from[i] = min(track.changed_from[i], stamp)
        track.copies[row, i] += change


@kernel
def _count_arrivals(flight: Flight, track: _Track, too_old: Array) -> None:
    now = flight.now[0]
    packet = first_due(flight.arrivals, now)
    while packet != NO_PACKET:
        i, stamp = flight.packets.terminal[packet], flight.stamp[packet]
        _count(track, now, i, stamp, 1)
        too_old[i] += not _is_remembered(track, now, stamp)
        packet = flight.arrivals.following[packet]


@kernel
def _count_believed(flight: Flight, assumes_delivery: bool, track: _Track) -> None:
    now, terminal = flight.now[0], flight.packets.terminal
    if assumes_delivery:
        for packet in entries(flight.packets):
            _count(track, now, terminal[packet], flight.stamp[packet], 1)
    packet = first_due(flight.settlements, now)
    while packet != NO_PACKET:
        change = flight.confirmed[packet] - assumes_delivery
        if change:
            _count(track, now, terminal[packet], flight.stamp[packet], change)
        packet = flight.settlements.following[packet]


@kernel
def _catch_up(past: _Past, track: _Track, ahead: int, revised: int) -> None:
    """Bring the estimate to this slot or the next, after news of outputs or of actions."""
    now = past.now[0]
    following = track.copies[(now + 1) % len(track.copies)]
    for i in range(track.changed_from.size):
        if ahead:
            following[i] = 0
        first = max(now - revised, 0) if ahead else track.changed_from[i]
        track.changed_from[i] = now + 2
        if first <= now:
            _run(past, track, i, first, now + ahead, False, track.estimate)


@kernel
def _try_offers(past: _Past, track: _Track, offered: Array, mending: Array) -> None:
    now = past.now[0]
    for i in range(offered.size):
        if offered[i] != NO_STAMP and _is_remembered(track, now, offered[i]):
            _run(past, track, i, offered[i], now, True, mending)
        else:
            for d in range(len(mending)):
                mending[d, i] = track.estimate[d, i]


class Filters:
    def __init__(self, loop: PlantLoop, flight: Flight, assumes_delivery: bool) -> None:
        self._loop, self.believed = loop, loop.estimate.copy(order="F")
        self.remember, past = self._start_past()
        true, believed = self._new_track(loop.estimate), self._new_track(self.believed)

        def catch_up(ahead: int) -> Call:
            tracks = (true, believed)
            return chain(*(bind(_catch_up, past, t, ahead, loop.timing.revised) for t in tracks))

        self._past, self._believed_track = past, believed
        self.update = chain(
            bind(_count_arrivals, flight, true, loop.total("too_old")),
            bind(_count_believed, flight, assumes_delivery, believed),
            catch_up(0),
        )
        self.step = catch_up(1)

    def if_delivered(self, stamp: Array) -> Stage:
        """The believed estimate, if the outputs of those slots arrived now."""
        estimate = self.believed.copy(order="F")
        trial = bind(_try_offers, self._past, self._believed_track, stamp, estimate.T)
        return Stage(trial, estimate)

    def _start_past(self) -> tuple[Call, _Past]:
        loop = self._loop
        outputs, matrices = raw_outputs_of(loop.plant), loop.prediction.matrices
        assert outputs is not None
        assert matrices is not None  # the sensor's check sees to it
        variances, directions = np.linalg.eigh(outputs[1])
        turned = zeros(*loop.measurement.shape)
        ring = Ring(loop.clock, loop.timing.memory, turned.shape)
        remember = chain(
            bind_products(turned, (directions.T, loop.measurement)), ring.bind_write(turned)
        )
        return remember, _Past(
            now=loop.clock.now,
            a=np.ascontiguousarray(matrices[0]),
            b=np.ascontiguousarray(matrices[1]),
            noise_cov=np.ascontiguousarray(linearized(loop.plant).noise_cov),
            c=np.ascontiguousarray(directions.T @ outputs[0]),
            variances=variances.clip(min=0),
            outputs=ring.rows,
            actions=loop.history.mean.rows,
            action_spreads=loop.history.spread.rows,
            work=new_gaussian(loop.plant.states),
        )

    def _new_track(self, estimate: Array) -> _Track:
        shape, states = (self._loop.timing.memory, len(estimate)), estimate.shape[1]
        track = _Track(
            copies=np.zeros(shape, np.int32),
            prior_mean=np.zeros((*shape, states)),
            prior_covariance=np.zeros((*shape, states, states)),
            changed_from=np.ones(len(estimate), np.int64),
            estimate=estimate.T,
        )
        track.prior_mean[0] = estimate
        return track
