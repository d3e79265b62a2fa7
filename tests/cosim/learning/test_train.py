from pathlib import Path

import cosim
from cosim.inputs.files import InputFile
from cosim.networks import tensorfiles
from helpers import RARE_WEIGHTS, example, first, scenario


def test_train_learns_to_balance_and_records_its_recipe(cli, tmp_path):
    done = cli("train", "--seed", 5, "--iterations", 20, "--out", "mine.safetensors")
    assert done.code == 0
    assert "training" in done.err
    assert (tmp_path / "mine-learning-curve.png").stat().st_size > 10_000
    tensors, notes = tensorfiles.decode("policy", InputFile.read("mine.safetensors"))
    assert (notes["recipe"]["seed"], notes["recipe"]["warm_start"]) == (5, False)
    assert (
        tensors["controller.hidden_weight"].shape,
        tensors["controller.output_weight"].shape,
    ) == ((100, 4), (2, 100))
    plant = {"kind": "cartpole", "controller": {"kind": "mlp", "path": "mine.safetensors"}}
    assert first(plant, ["ideal"], 20).metrics["steps_survived"].mean > 190


def test_a_scheduler_trained_on_one_fleet_beats_age_on_another(cli, toml):
    table = scenario(
        {"kind": "wiener", "context": RARE_WEIGHTS}, count=10, success=0.8, subchannels=2
    )
    assert cli("train", "--scenario", toml(table), "--iterations", 12).code == 0
    schedulers = ["aoi", {"kind": "learned", "path": "policy.safetensors"}]
    age, learned = cosim.run(table, {"schedulers": schedulers, "plants.0.count": 14})
    assert learned.metrics["uoi"].ci95[1] < 0.6 * age.metrics["uoi"].mean


def test_a_continuous_controller_improves_on_a_poor_one(cli, toml):
    plant = {"kind": "linear", "a": 1, "b": 1, "cost": {"q": 1, "r": 0.1}}
    table = scenario(
        plant | {"controller": {"kind": "linear", "gain": 0.15}}, ["round-robin"], 2, 0.9
    )
    assert (
        cli("train", "--scenario", toml(table), "--target", "controller", "--iterations", 24).code
        == 0
    )
    trained = cosim.run(
        table, {"plants.0.controller": {"kind": "mlp", "path": "policy.safetensors"}}
    )
    assert (
        trained[0].metrics["control_cost"].ci95[1]
        < 0.8 * cosim.run(table)[0].metrics["control_cost"].mean
    )


def test_a_scheduler_for_unstable_plants_beats_the_best_periodic_schedule(cli):
    sizes = ("--set", "slots=1000", "--set", "replications=32")
    assert cli("train", "--scenario", example("lqg"), *sizes, "--iterations", 16).code == 0
    learned = {"schedulers": [{"kind": "learned", "path": Path("policy.safetensors").absolute()}]}
    assert 3 * cosim.run(example("lqg"), learned)[0].metrics["control_cost"].ci95[1] < 380.5
