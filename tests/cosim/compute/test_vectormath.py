import math

import numpy as np
import pytest

from cosim.compute.kernels import bind, kernel
from cosim.compute.vectormath import SINCOS_RANGE, log, sincos


@kernel
def _sincos_of(angles, out):
    for i in range(angles.size):
        out[0, i], out[1, i] = sincos(angles[i])


@kernel
def _log_of(values, out):
    for i in range(values.size):
        out[i] = log(values[i])


def test_sincos_has_full_accuracy_over_its_range():
    rng = np.random.default_rng(0)
    drawn = [rng.uniform(-size, size, 5000) for size in (0.3, 7, SINCOS_RANGE)]
    angles = np.concatenate([*drawn, np.arange(-40, 40) * math.pi / 4])
    bind(_sincos_of, angles, out := np.zeros((2, angles.size)))()
    assert np.abs(out - [list(map(f, angles)) for f in (math.sin, math.cos)]).max() < 2.3e-16


def test_log_has_full_accuracy():
    values = np.exp(np.random.default_rng(0).uniform(-40, 3, 10_000))
    values = np.append(values, [1, 1 - 2**-52, 2**-52])
    bind(_log_of, values, out := 0 * values)()
    np.testing.assert_allclose(out, np.log(values), rtol=1e-15)


def test_a_kernel_called_from_python_says_so():
    with pytest.raises(TypeError, match="run it as bind"):
        log(2.0)
