import numpy as np

from cosim.engine.block import BEFORE_SCHEDULING
from helpers import RARE_WEIGHTS, assert_near, block_of, first, recorded, scenario


def test_iid_weights_have_their_mean():
    context = {"kind": "iid", "weights": [1, 0, 10], "probabilities": [0.5, 0.2, 0.3]}
    assert_near(first({"kind": "wiener", "context": context}, ["ideal"], 10).metrics["uoi"], 3.5)


def test_the_papers_periodic_weights():
    weights = recorded({"kind": "wiener", "context": "periodic"}, slots=60, warmup=4945)["weight_0"]
    assert weights[:, 0].tolist() == [1] * 5 + [100] * 50 + [1] * 5


def test_markov_weights_move_by_their_matrix_and_start_stationary():
    context = {"kind": "markov", "weights": [1, 7], "transitions": [[0.9, 0.1], [0.3, 0.7]]}
    high = recorded({"kind": "wiener", "context": context}, count=4000, slots=50)["weight_0"] == 7
    assert abs(high[0].mean() - 0.25) < 4 * (0.25 * 0.75 / 4000) ** 0.5
    assert abs(high[1:][high[:-1]].mean() - 0.7) < 0.01
    assert abs(high[1:][~high[:-1]].mean() - 0.1) < 0.004


def test_diverging_weights_follow_each_pair():
    trace = recorded({"kind": "cartpole", "context": "diverging"}, count=3)
    for d in range(4):
        pair = trace[f"state_{d - d % 2}"] * trace[f"state_{d - d % 2 + 1}"]
        np.testing.assert_array_equal(trace[f"weight_{d}"], np.where(pair > 0, 9, 1))


def test_the_scheduler_knows_the_next_slots_weight():
    block = block_of(scenario({"kind": "wiener", "context": RARE_WEIGHTS}, count=50))
    block.play(3)
    block.play_until(BEFORE_SCHEDULING)
    announced = (block.view.urgency / block.view.squared_error).ravel(order="F")
    block.play_until(BEFORE_SCHEDULING)
    np.testing.assert_allclose(block.loops[0].weight[:, 0], announced)
