import math

import numpy as np

from cosim.compute.vectormath import SINCOS_RANGE, log, sincos


def test_sincos_has_full_accuracy_over_its_range():
    rng = np.random.default_rng(0)
    angles = [rng.uniform(-size, size, 5000) for size in (0.3, 7, SINCOS_RANGE)]
    for angle in np.concatenate([*angles, np.arange(-40, 40) * math.pi / 4]):
        sine, cosine = sincos(angle)
        assert max(abs(sine - math.sin(angle)), abs(cosine - math.cos(angle))) < 2.3e-16


def test_log_has_full_accuracy():
    values = np.append(
        np.exp(np.random.default_rng(0).uniform(-40, 3, 10_000)), [1, 1 - 2**-52, 2**-52]
    )
    np.testing.assert_allclose([log(value) for value in values], np.log(values), rtol=1e-15)
