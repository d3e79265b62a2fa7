"""Losses in bursts."""

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError
from cosim.inputs.parameters import ProbabilityPerTerminal, spread
from cosim.protocols.link import Link, LinkChain, LinkView


@kernel
def _step(uniform: Array, rates: Array, bad: Array, success: Array) -> None:
    for i in range(bad.size):
        is_bad = (bad[i] & (uniform[0, i] >= rates[1, i])) | (
            ~bad[i] & (uniform[0, i] < rates[0, i])
        )
        bad[i] = is_bad
        success[i] = (is_bad & (uniform[1, i] < rates[3, i])) | (
            ~is_bad & (uniform[1, i] < rates[2, i])
        )


@kernel
def _chance(by_state: Array, bad: Array, chance: Array) -> None:
    for i in range(bad.size):
        chance[i] = by_state[1, i] if bad[i] else by_state[0, i]


class GilbertElliott(Link):
    """A good and a bad state for each terminal, started in their stationary distribution."""

    good_to_bad: ProbabilityPerTerminal
    """The probability, in each slot, that a burst begins."""
    bad_to_good: ProbabilityPerTerminal
    """The probability that it ends; its inverse is the mean length of a burst."""
    success_good: ProbabilityPerTerminal = 1.0
    """The probability of delivery in the good state."""
    success_bad: ProbabilityPerTerminal = 0.0
    """The probability of delivery in the bad state."""

    def _rates(self, terminals: int) -> Array:
        keys = ("good_to_bad", "bad_to_good", "success_good", "success_bad")
        rates = np.array([spread(getattr(self, key), terminals, key) for key in keys])
        if not (rates[0] + rates[1]).all():
            raise InputError("is 0, and so is good_to_bad; raise one of them", "bad_to_good")
        return rates

    def success_probability(self, terminals: int) -> Array:
        begins, ends, good, bad = self._rates(terminals)
        return ((ends * good + begins * bad) / (begins + ends)).clip(0, 1)

    def state_chains(self, terminals: int) -> list[LinkChain]:
        return [
            LinkChain(((1 - begins, begins), (ends, 1 - ends)), ((good,), (bad,)))
            for begins, ends, good, bad in self._rates(terminals).T.tolist()
        ]

    def outage_decay(self, terminals: int) -> Array:
        # The larger eigenvalue of the transition matrix times diag(loss), over states that occur.
        begins, ends, good, bad = self._rates(terminals)
        lost_good, lost_bad = (1 - good) * (ends > 0), (1 - bad) * (begins > 0)
        stay_good, stay_bad = (1 - begins) * lost_good, (1 - ends) * lost_bad
        cross = begins * ends * lost_good * lost_bad
        return (stay_good + stay_bad + np.sqrt((stay_good - stay_bad) ** 2 + 4 * cross)) / 2

    def start(self, view: LinkView) -> Call:
        rates = self._rates(view.terminals)
        bad, success = view.zeros(bool), view.zeros(bool)
        first = view.stream.once(lambda rng, rows: rng.random((rows, view.terminals)), len(bad))
        bad[:] = first < rates[0] / (rates[0] + rates[1])
        uniform = np.zeros((bad.size, 2), order="F")
        tiled = np.ascontiguousarray(np.repeat(rates, view.replications, axis=1))
        step = bind(_step, uniform.T, tiled, flat(bad), flat(success))
        move = chain(view.stream.uniform(uniform), step)
        if view.knowledge == "none":
            return Stage(move, success)
        chance, (begins, ends, good, poor) = view.zeros(), tiled
        view.tell(**{view.knowledge: chance})
        if view.knowledge == "present":
            return Stage(chain(move, bind(_chance, tiled[2:], flat(bad), flat(chance))), success)
        ahead = np.array([(1 - begins) * good + begins * poor, ends * good + (1 - ends) * poor])
        return Stage(chain(bind(_chance, ahead, flat(bad), flat(chance)), move), success)
