"""Train a pendulum's controller from scratch, over a scarce link and under `ideal`.

Usage: python examples/train_pendulum.py [ITERATIONS]
"""

import sys

import cosim

PENDULUMS = {
    "kind": "equations",
    "count": 10,
    "inputs": ["u"],
    "derivative": {"a": "v", "v": "10 * sin(a) + u"},
    "sample_time": 0.05,
    "noise_cov": [0, 0.01],
    "action_limit": 8,
    "fails": "abs(a) > 1",
    "predictor": "hold",
}
SCENARIO = {
    "plants": [PENDULUMS],
    "channel": {"success": 0.8, "subchannels": 3},
    "schedulers": ["aoi"],
    "metrics": {"cost": "a^2 + 0.1 * v^2 + 0.001 * u^2"},
    "slots": 2000,
}

if __name__ == "__main__":
    iterations = int(sys.argv[1]) if len(sys.argv) > 1 else None
    results = []
    for scheduler in ("ideal", "aoi"):
        out = f"trained-under-{scheduler}.safetensors"
        done = cosim.train(SCENARIO, {"schedulers": scheduler}, out=out, iterations=iterations)
        trained = {"plants.0.controller": {"kind": "mlp", "path": done.path}}
        results.append(cosim.run(SCENARIO, trained)[0])
        print(f"trained under {scheduler}, run over the link: {results[-1].metrics['cost']}")
    print(f"in the loop minus ideal: {results[1].minus(results[0])['cost']}")
