"""Schedulers that rank terminals by the size of their error."""

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage
from cosim.inputs.parameters import NonNegative
from cosim.protocols.scheduler import Scheduler
from cosim.protocols.scheduler_view import SchedulerView


@kernel
def _above(offered: Array, newest: Array, floor: float, out: Array) -> None:
    # A packet that was worth its first attempt stays so, whatever waits behind it.
    for i in range(out.size):
        out[i] = newest[i] if max(offered[i], newest[i]) > floor else -np.inf


def _largest_above(view: SchedulerView, squared_floor: float) -> Stage:
    index, errors = view.zeros(), (view.squared_error, view.for_ranking.squared_error)
    return view.largest(index, bind(_above, *map(flat, errors), squared_floor, flat(index)))


class MaxError(Scheduler):
    """The K largest errors, without weights.

    With Q_d the scaled error in dimension d that a terminal's next packet would correct::

        index = Σ_d Q_d²

    This is the rule "maximum error first", or try-once-discard, of Walsh, Ye and Bushnell (2002).
    It also ignores the chance of delivery.

    Examples
    --------
    >>> import cosim
    >>> plants = [{"kind": "wiener", "count": 5}]
    >>> cosim.load({"plants": plants, "schedulers": ["max-error"]}).schedulers[0].reads_errors
    True
    """

    fills_subchannels = True

    def start(self, view: SchedulerView) -> Call:
        return _largest_above(view, -1.0)


class Threshold(Scheduler):
    """Event-triggered: the terminals whose error is above a threshold, at most the K largest.

    With Q_d the scaled error in dimension d that its next packet would correct, a terminal asks to
    transmit if::

        √(Σ_d Q_d²) > threshold

    Sub-channels that nobody asks for stay idle. For one terminal, this is the event-based sampling
    of Åström and Bernhardsson (2002).

    Examples
    --------
    >>> import cosim
    >>> scheduler = {"kind": "threshold", "threshold": 2}
    >>> scenario = cosim.load({"plants": [{"kind": "wiener"}], "schedulers": [scheduler]})
    >>> scenario.schedulers[0].threshold
    2.0
    """

    waits_for_errors = True

    threshold: NonNegative
    """On the length of the scaled error."""

    def start(self, view: SchedulerView) -> Call:
        return _largest_above(view, self.threshold**2)
