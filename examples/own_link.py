"""A link of your own: a jammer that silences all terminals at once."""

import numpy as np

import cosim


class Jammed(cosim.Link):
    jamming: float = 0.2

    def success_probability(self, terminals):
        return 1 - self.jamming

    def start(self, view):
        def gets_through():
            clear = view.rng.random((view.replications, 1)) >= self.jamming
            return np.repeat(clear, view.terminals, axis=1)

        return gets_through


if __name__ == "__main__":
    cosim.check(Jammed())
    scenario = {
        "plants": [{"kind": "wiener", "count": 6}],
        "channel": Jammed(subchannels=2, delay=1),
        "schedulers": ["aoi"],
        "slots": 2000,
    }
    print(cosim.run(scenario)["aoi"].metrics["age"])
