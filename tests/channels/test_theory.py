import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

import cosim
from helpers import RARE_WEIGHTS, assert_near, first


@given(st.lists(st.floats(0.1, 300), min_size=1, max_size=8), st.integers(1, 5))
@example([300, 200, 1, 1, 0.5], 3)  # two probabilities are clipped at 1
def test_water_filling_matches_a_general_convex_solver(cost, k):
    cost, n = np.array(cost) / np.sum(cost), len(cost)
    solved = minimize(
        lambda pi: np.log((cost / pi).sum()),
        np.full(n, 0.9 * min(k / n, 1)),
        method="SLSQP",
        bounds=[(1e-4, 1)] * n,
        constraints=LinearConstraint(np.ones(n), 0, k),
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    np.testing.assert_allclose(cosim.water_filling(cost, k), solved.x, atol=1e-4)


@pytest.mark.parametrize(("k", "window"), [(1, 5), (2, 16), (3, 7), (4, 4)])
def test_lemma_5_by_enumeration(k, window):
    lengths = [max(backoffs) + 1 for backoffs in itertools.permutations(range(window), k)]
    assert cosim.expected_window(k, window) == pytest.approx(np.mean(lengths))


@given(st.floats(0.15, 0.9), st.floats(0.3, 1), st.sampled_from([1, 8, 64]))
def test_theorem_1_and_the_rate_constraint(rate, success, v):
    scheduler = {"kind": "uoi-adaptive", "rate": rate, "v": v}
    result = first("wiener", [scheduler], success=success, warmup=None)
    assert result.bounds.upper == pytest.approx(1 / (success * rate) + v / 2)
    assert result.metrics["uoi"].mean < result.bounds.upper
    assert result.metrics["update_rate"].ci95[0] <= rate + result.metrics["update_rate"].half_width


@given(st.integers(2, 12), st.integers(1, 3), st.floats(0.3, 1))
@pytest.mark.slow
def test_theorem_2_is_met_by_randomized_and_beaten_by_the_index(count, k, worst):
    plant, success = {"kind": "wiener", "context": RARE_WEIGHTS}, np.linspace(worst, 1, count)
    bound = cosim.multi_terminal_bound(5.95, 1, success, k)
    index, randomized = (
        first(plant, [s], count, success, k, replications=128) for s in ("uoi", "randomized")
    )
    assert index.bounds.upper == pytest.approx(bound)
    assert_near(randomized.metrics["uoi"], bound)
    assert index.metrics["uoi"].mean - 2 * index.metrics["uoi"].half_width < bound


@pytest.mark.parametrize(
    "plant",
    [
        {"kind": "tracking", "a": 1.05},
        {"kind": "wiener", "penalty": "absolute"},
        {
            "kind": "wiener",
            "context": {
                "kind": "markov",
                "weights": [1, 2],
                "transitions": [[0.9, 0.1], [0.5, 0.5]],
            },
        },
        {
            "kind": "wiener",
            "noise": {"kind": "discrete", "values": [0, 1], "probabilities": [0.5, 0.5]},
        },
    ],
)
def test_no_theorem_is_shown_where_its_assumptions_fail(plant):
    assert first(plant, count=3, slots=50).bounds.upper is None
