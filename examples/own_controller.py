"""A controller of your own, as a class with parameters. A plain function works too."""

import cosim


class LeanInto(cosim.Controller):
    damping: float = 0.2

    def start(self, view):
        position, speed, angle, spin = view.estimate.T  # views, which the engine keeps current
        return lambda: 0.02 * position + 0.05 * speed + angle + self.damping * spin


if __name__ == "__main__":
    cosim.check(LeanInto())
    scenario = {
        "plants": [{"kind": "cartpole", "count": 5, "controller": LeanInto()}],
        "schedulers": ["uoi"],
        "slots": 1000,
        "sweep": {"plants.0.controller.damping": [0.05, 0.2, 0.5]},
    }
    survival = cosim.run(scenario).to_dataframe().query("metric == 'steps_survived'")
    print(survival[["plants.0.controller.damping", "mean", "ci95_low", "ci95_high"]])
