"""A scheduler of your own. `cosim run examples/own_scheduler.toml` names it from a scenario."""

import cosim


class UrgentAndOld(cosim.Scheduler):
    """The largest weighted errors, with a bonus for having waited."""

    patience: float = 0.1

    def start(self, view):
        def pick():
            return view.top_k(view.success * view.urgency + self.patience * view.age**2)

        return pick


if __name__ == "__main__":
    cosim.check(UrgentAndOld())
    scenario = {
        "plants": [{"kind": "wiener", "count": 10}],
        "channel": {"kind": "bernoulli", "subchannels": 2, "success": 0.8},
        "schedulers": ["aoi", "uoi", UrgentAndOld(name="mine")],
        "slots": 2000,
    }
    print(cosim.run(scenario).paired("uoi").query("metric == 'uoi'"))
