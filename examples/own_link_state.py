"""A link that tells its state, and a scheduler that assigns sub-channels by it."""

import numpy as np

import cosim


class Shadowed(cosim.Link):
    """A passer-by blocks the terminal, and stays for a while."""

    moves: float = 0.1

    def success_probability(self, terminals):
        return 0.55

    def start(self, view):
        shape = (view.replications, view.terminals)
        blocked, present, previous = view.rng.random(shape) < 0.5, np.zeros(shape), np.zeros(shape)
        view.tell(present=present, previous=previous)

        def gets_through():
            previous[:] = 0.9 - 0.7 * np.where(blocked, 1 - self.moves, self.moves)
            blocked[:] ^= view.rng.random(shape) < self.moves
            present[:] = 0.9 - 0.7 * blocked
            return view.rng.random(shape) < present

        return gets_through


class ExpectedGain(cosim.Scheduler):
    def start(self, view):
        return lambda: view.assign(view.urgency[..., None] * view.subchannel_success)


if __name__ == "__main__":
    scenario = {
        "plants": [{"kind": "wiener", "count": 6}],
        "channel": {"kind": "parallel", "links": [Shadowed(), Shadowed(moves=0.3)]},
        "schedulers": [ExpectedGain(name="gain")],
        "slots": 1000,
    }
    cosim.check(Shadowed(knowledge="previous"))
    cosim.check(ExpectedGain(), scenario)
    for knowledge in ("none", "previous", "present"):
        print(knowledge, cosim.run(scenario, {"channel.knowledge": knowledge})[0].metrics["uoi"])
