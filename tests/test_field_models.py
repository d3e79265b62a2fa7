"""The field's models, each from its scenario file, against closed forms and published values."""

import re

import pytest

import cosim
from helpers import EXAMPLES, ROOT, assert_near, example

SIMULATED = 0.005  # how well a reference from another simulation is known
ROWS = re.findall(
    r"\[([\w-]+)\]\(../examples/models/.*\| `(\w+)` \| (.*) \| (.*) \| .* \|",
    (ROOT / "docs" / "models.md").read_text("utf-8"),
)
MODELS = {name: rest for name, *rest in ROWS}


def model(name, overrides=None):
    return cosim.run(EXAMPLES / "models" / f"{name}.toml", overrides)


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("models/*.toml")))
def test_a_model_meets_its_reference(name):
    metric, truths, ours = MODELS[name]
    for result, truth, stated in zip(model(name), truths.split(";"), ours.split(";"), strict=True):
        assert_near(result.metrics[metric], float(truth))
        assert_near(result.metrics[metric], float(stated.partition("±")[0]))
        assert result.warnings == []


def test_further_values_of_those_models():
    assert_near(model("service-time")[0].metrics["age"], 12.7167)
    assert_near(model("event-trigger")[0].metrics["update_rate"], 0.15)
    assert_near(model("remote-estimation", {"measure": "before"})[0].metrics["mse"], 11.721 / 3)
    assert_near(model("pendulums")[0].metrics["mse"], 0.00498, SIMULATED)


def test_threshold_aloha_for_two_and_from_equal_ages():
    two = {"plants.0.count": 2, "schedulers.0.probability": "0.5 * (age >= 3)"}
    assert_near(model("threshold-aloha", two)[0].metrics["age"], 3.377551)
    jammed = {"schedulers.0.probability": "chance * (age >= wait)", "warmup": 100_000}
    assert model("threshold-aloha", jammed)[0].metrics["age_per_terminal"].ci95[0] > 5


@pytest.mark.parametrize(
    ("delay", "assumed", "ignored"),
    [
        (1, (70.5, 62.4, 30.7), (101.6, 38.9)),
        (3, (82.6, 74.8, 44.2), (191, 65.3)),
        (8, (112.4, 106.8, 77.8), (414, 126)),
    ],
)
@pytest.mark.slow
def test_the_delay_table(delay, assumed, ignored):
    """`assumed` is from an independent simulation, and `ignored` from the first release."""
    keys = {"channel.delay": delay, "schedulers": ["round-robin", "aoi", "uoi"], "warmup": 500}
    old = {"channel.in_flight": "ignore", "schedulers": ["aoi", "uoi"]}
    results = [*cosim.run(example("wiener"), keys), *cosim.run(example("wiener"), keys | old)]
    for result, truth in zip(results, assumed + ignored, strict=True):
        assert_near(result.metrics["uoi"], truth, SIMULATED)


@pytest.mark.parametrize(("delay", "steps"), [(1, 70), (3, 43)])
def test_cartpole_under_delay(delay, steps):
    result = cosim.run(example("cartpole"), {"channel.delay": delay, "schedulers": ["uoi"]})[0]
    assert result.metrics["steps_survived"].ci95[0] > steps


def test_with_instant_acknowledgements_a_delay_adds_exactly_itself_to_the_age():
    keys = {"schedulers": ["aoi"], "channel.ack": "instant", "slots": 3000, "replications": 8}
    prompt = cosim.run(example("wiener"), keys)[0]
    late = cosim.run(example("wiener"), keys | {"channel.delay": 5, "warmup": 4005})[0]
    assert late.metrics["age"].mean == pytest.approx(prompt.metrics["age"].mean + 5, abs=1e-9)
