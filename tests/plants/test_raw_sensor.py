import numpy as np
import pytest

from helpers import assert_near, first

A, C = [[1.02, 0.2], [0, 0.9]], [[1, 0]]


def source(kind, **keys):
    return {"kind": "linear", "a": A, "sensor": {"kind": kind, "c": C, "noise_cov": 2}, **keys}


@pytest.mark.parametrize("delay", [0, 3])
def test_without_loss_the_receivers_filter_is_as_good_as_the_terminals(delay):
    channel = {"kind": "bernoulli", "delay": delay}
    raw, local = (first(source(kind), channel=channel).metrics["mse"] for kind in ("raw", "kalman"))
    assert_near(raw, local.mean, local.half_width / local.mean)


@pytest.mark.slow
def test_the_error_is_the_mean_of_the_filters_own_covariance():
    a, c, p, traces = np.array(A), np.array(C), np.zeros((2, 2)), []
    for arrives in np.random.default_rng(0).random(40_000) < 0.5:
        p = p - arrives * p @ c.T @ c @ p / (c @ p @ c.T + 2)
        traces.append(np.trace(p := a @ p @ a.T + np.eye(2)))
    result = first(source("raw"), ["round-robin"], success=0.5, replications=128)
    assert_near(result.metrics["mse"], np.mean(traces), 0.01)


def test_a_measurement_that_waited_too_long_is_reported():
    sampling = {"kind": "bernoulli", "probability": 0.5}
    plant = source("raw", sampling=sampling, queue={"kind": "fifo", "capacity": 300})
    result = first(plant, ["aoi"], success=0.3, replications=1, slots=3000)
    assert any("waited longer than the receiver's filter" in text for text in result.warnings)
