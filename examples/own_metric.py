"""Metrics of your own in Python: one as a function, and one that remembers earlier slots."""

import numpy as np

import cosim


def worst_age(view):
    return view.age.max(axis=1)  # one value for each replication's whole fleet


class Jump(cosim.Metric):
    """How far the estimate moved since the last slot."""

    def start(self, view):
        previous = view.estimate.copy()

        def jump():
            distance = np.linalg.norm(view.estimate - previous, axis=-1)
            previous[:] = view.estimate
            return distance

        return jump


if __name__ == "__main__":
    scenario = {
        "plants": [{"kind": "wiener", "count": 8}],
        "channel": {"success": 0.8},
        "schedulers": ["aoi", "uoi"],
        "metrics": {"worst_age": worst_age, "jump": Jump()},
        "slots": 2000,
    }
    for result in cosim.run(scenario):
        print(result.scheduler, result.metrics["worst_age"], result.metrics["jump"])
