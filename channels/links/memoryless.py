"""Links on which each packet succeeds independently."""

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain
from cosim.inputs.parameters import Positive, ProbabilityPerTerminal, RealPerTerminal, spread
from cosim.protocols.link import Link, LinkView, success_of


@kernel
def _below(uniform: Array, probability: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = uniform[i] < probability[i]


class _Memoryless(Link):
    memoryless = True

    def start(self, view: LinkView) -> Call:
        uniform, good = view.zeros(), view.zeros(bool)
        success = view.tiled(success_of(self, view.terminals))
        compare = bind(_below, flat(uniform), flat(success), flat(good))
        return Stage(chain(view.stream.uniform(uniform), compare), good)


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
