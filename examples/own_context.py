"""A context of your own: errors matter more when the cart is far from the centre."""

import numpy as np

import cosim


class NearTheEdge(cosim.Context):
    from_state = True

    def mean(self):
        return 2.0

    def start(self, view):
        return lambda: np.where(np.abs(view.state[:, 0]) > 0.5, 10.0, 1.0)


if __name__ == "__main__":
    scenario = {
        "plants": [{"kind": "cartpole", "count": 8, "context": NearTheEdge()}],
        "schedulers": ["uoi"],
        "slots": 1000,
    }
    cosim.check(NearTheEdge(), scenario)
    print(cosim.run(scenario)["uoi"].metrics["steps_survived"])
