"""Gymnasium's pendulum on a scarce channel: an identified predictor against zero-order hold.

cosim identify Pendulum-v1 --out model.safetensors
python examples/pendulum.py model.safetensors
"""

import sys

import numpy as np

import cosim


def swing_up(estimate):
    """Pump energy until the pendulum is near the top, then hold it there."""
    cosine, sine, speed = estimate.T
    energy = speed**2 / 2 + 15 * (cosine - 1)
    pump = -energy * np.where(speed >= 0, 1, -1)
    return np.where(cosine > 0.85, -10 * np.arctan2(sine, cosine) - 2 * speed, pump)


SCENARIO = {
    "plants": [{"kind": "gymnasium", "id": "Pendulum-v1", "count": 8, "controller": swing_up}],
    "channel": {"kind": "bernoulli", "success": 0.8},
    "schedulers": ["round-robin"],
    "slots": 400,
    "warmup": 0,
    "replications": 12,
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for predictor in ({"kind": "hold"}, {"kind": "identified", "path": sys.argv[1]}):
        results = cosim.run(SCENARIO, {"plants.0.predictor": predictor})
        print(predictor["kind"], results[0].metrics["episode_return"])
