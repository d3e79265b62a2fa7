import numpy as np
import pytest
from scipy import stats

import cosim
from helpers import RARE_WEIGHTS, UNIT_DRIFT, assert_near, example, first, recorded


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("gaussian", stats.norm(scale=2)),
        ("uniform", stats.uniform(-(12**0.5), 2 * 12**0.5)),
        ("laplace", stats.laplace(scale=2**0.5)),
    ],
)
def test_noise_has_its_law(noise, law):
    trace = recorded({"kind": "wiener", "noise": noise, "noise_std": 2}, count=500, slots=100)
    assert stats.kstest(np.diff(trace["state_0"], axis=0).ravel(), law.cdf).pvalue > 1e-4


def test_discrete_noise_follows_its_table():
    noise = {"kind": "discrete", "values": [-2, 0, 1], "probabilities": [0.2, 0.4, 0.4]}
    steps = np.diff(recorded({"kind": "wiener", "noise": noise}, count=500)["state_0"], axis=0)
    values, counts = np.unique(steps, return_counts=True)
    assert values.tolist() == noise["values"]
    assert stats.chisquare(counts, steps.size * np.array(noise["probabilities"])).pvalue > 1e-4


def test_proposition_1_tracking_error_is_uoi():
    for result in cosim.run(example("tracking"), {"slots": 2000}):
        np.testing.assert_allclose(
            result.samples["tracking_error"], result.samples["uoi"], rtol=1e-9
        )


def test_an_unstable_plant_has_the_closed_form_error():
    result = first(
        {"kind": "tracking", "a": 1.1, "b": 0.5, "noise_std": 2}, success=0.7, replications=256
    )
    assert_near(result.metrics["mse"], 4 / (1 - 0.3 * 1.1**2))


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        ({"kind": "constant", "value": 3}, [3] * 6),
        ({"kind": "step", "slot": 2, "before": -1, "after": 4}, [-1, -1, 4, 4, 4, 4]),
        ({"kind": "sine", "amplitude": 2, "period": 4}, [0, 2, 0, -2, 0, 2]),
        ({"kind": "file", "path": "y.csv", "column": "Y"}, [1.5, 2, 7, 1.5, 2, 7]),
        ({"kind": "file", "path": "y.csv", "column": 1, "at_end": "hold"}, [1.5, 2, 7, 7, 7, 7]),
    ],
)
def test_without_noise_the_state_is_the_reference(reference, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.csv").write_text("t;y\n0;1,5\n1;2\n2;7\n")
    plant = {"kind": "tracking", "a": 1.3, "b": -2, "noise_std": 0, "reference": reference}
    np.testing.assert_allclose(recorded(plant, slots=6)["state_0"][:, 0], expected, atol=1e-12)


def test_age_is_uoi_with_unit_drift_and_the_absolute_penalty():
    result = first({"kind": "wiener", "noise": UNIT_DRIFT, "penalty": "absolute"}, ["aoi"], 5, 0.6)
    np.testing.assert_array_equal(result.samples["uoi"], result.samples["age"])


def test_nonlinear_age_is_uoi_with_unit_drift_and_a_users_penalty():
    plant = {"kind": "wiener", "noise": UNIT_DRIFT, "penalty": lambda error: 1.2 ** np.abs(error)}
    generating_function = 0.6 * 1.2 / (1 - 0.4 * 1.2)  # E[z^age] for a geometric age
    assert_near(first(plant, success=0.6).metrics["uoi"], generating_function)


def test_squared_error_is_uoi_with_a_constant_weight():
    result = first(count=4, success=0.8)
    np.testing.assert_array_equal(result.samples["uoi"], result.samples["mse"])


def test_violations_use_the_bound_of_the_current_weight():
    plant = {"kind": "wiener", "context": RARE_WEIGHTS | {"error_bounds": [2.5, 0.5]}}
    expected = 2 * (0.95 * stats.norm.sf(2.5) + 0.05 * stats.norm.sf(0.5))
    assert_near(first(plant, ["ideal"], 10).metrics["violation"], expected)
