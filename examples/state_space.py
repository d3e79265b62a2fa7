"""A python-control model as the plant, with a predictor that has the wrong spring."""

import control

import cosim

if __name__ == "__main__":
    spring = control.ss([[0, 1], [-4, -0.2]], [[0], [1]], [[1, 0]], 0)
    plant = {
        "kind": "linear",
        "system": spring,
        "sample_time": 0.1,
        "count": 8,
        "cost": {"q": [[1, 0], [0, 1]], "r": 0.1},
    }
    wrong = {"kind": "model", "parameters": {"a": [[0, 1], [-8, -0.2]]}}
    scenario = {"plants": [plant], "schedulers": ["voi"], "slots": 2000}
    for name, predictor in (("exact", "model"), ("wrong", wrong), ("hold", "hold")):
        results = cosim.run(scenario, {"plants.0.predictor": predictor})
        print(name, results["voi"].metrics["control_cost"])
