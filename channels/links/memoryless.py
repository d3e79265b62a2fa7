"""Links on which each packet succeeds independently."""

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.draws import bind_coins
from cosim.compute.stages import Call, Stage
from cosim.inputs.parameters import Positive, ProbabilityPerTerminal, RealPerTerminal, spread
from cosim.protocols.link import Link, LinkView, success_of


class _Memoryless(Link):
    memoryless = True

    def start(self, view: LinkView) -> Call:
        good, success = view.zeros(bool), view.tiled(success_of(self, view.terminals))
        view.tell(present=good, previous=success)
        return Stage(bind_coins(view.stream, success, good), good)


class Bernoulli(_Memoryless):
    """Independent losses."""

    success: ProbabilityPerTerminal = 1.0
    """The probability of delivery: a number, one for each terminal, or { from, to }."""

    def success_probability(self, terminals: int) -> Array:
        return spread(self.success, terminals, "success")


class Rayleigh(_Memoryless):
    """Independent block fading: a packet succeeds if log2(1 + SNR) reaches the rate."""

    snr_db: RealPerTerminal
    """The mean signal-to-noise ratio in dB: a number, one for each terminal, or { from, to }."""
    rate: Positive = 1.0
    """In bit/s/Hz."""

    def success_probability(self, terminals: int) -> Array:
        with np.errstate(over="ignore"):
            inverse_snr = 10 ** (-spread(self.snr_db, terminals, "snr_db") / 10)
            return np.exp(-(np.exp2(self.rate) - 1) * inverse_snr)
