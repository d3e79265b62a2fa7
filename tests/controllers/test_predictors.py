import numpy as np
import pytest

import cosim
from helpers import GOOD_GAIN, SAMPLES, assert_near, first, strict_json

SOURCE = {"kind": "linear", "a": 0.9}
VARIANCE = 1 / (1 - 0.9**2)


@pytest.mark.parametrize(
    ("predictor", "believed"), [("hold", 1), ({"kind": "model", "parameters": {"a": 0.5}}, 0.5)]
)
def test_a_wrong_model_adds_its_closed_form_error(predictor, believed):
    result = first(SOURCE | {"predictor": predictor}, ["ideal"], 8)
    assert_near(result.metrics["mse"], 1 + (0.9 - believed) ** 2 * VARIANCE)


def test_a_wrong_pole_mass_makes_an_error_without_noise():
    predictor = {"kind": "model", "parameters": {"pole_mass": 0.5}}
    plant = {"kind": "cartpole", "force_noise_std": 0, "predictor": predictor}
    assert first(plant, count=4, slots=200).metrics["mse"].mean > 1e-3


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"pole_mas": 1}, "nearest is 'pole_mass'"),
        ({"force_noise_std": 1}, "no effect"),
        ({"pole_mass": -1}, "0 or more"),
    ],
)
def test_a_mismatch_without_meaning_is_refused(parameters, message):
    with pytest.raises(cosim.InputError, match=rf"predictor\.parameters\..*{message}"):
        first({"kind": "cartpole", "predictor": {"kind": "model", "parameters": parameters}})


def test_a_model_identified_from_a_log_has_the_noise_as_its_error(cli, tmp_path):
    rng, rows = np.random.default_rng(0), ["Episode;X;U"]
    for episode in range(200):
        state = rng.normal(scale=10)
        for action in rng.normal(size=50):
            rows.append(f"run {episode};{state:.6f};{action:.6f}".replace(".", ","))
            state = 0.9 * state + 0.5 * action + rng.normal()
    (tmp_path / "log.csv").write_text("\n".join(rows), encoding="utf-16")
    facts = strict_json(cli("identify", "log.csv", "--state", "x", "--action", "u", "--json").out)
    one, ten = facts["held_out_rms_error"]
    assert facts["degree"] == 1
    assert one["identified"] == pytest.approx(1, rel=0.06)
    assert ten["identified"] == pytest.approx((VARIANCE * (1 - 0.9**20)) ** 0.5, rel=0.15)
    assert ten["hold"] > ten["identified"]

    plant = SOURCE | {"b": 0.5, "predictor": {"kind": "identified", "path": "model.safetensors"}}
    assert_near(first(plant, ["ideal"], 8).metrics["mse"], 1, reference_error=0.005)
    with pytest.raises(cosim.InputError, match="1 states and 1 actions"):
        first({"kind": "cartpole", "predictor": plant["predictor"]})


def test_a_model_of_format_1_still_opens():
    predictor = {"kind": "identified", "path": SAMPLES / "model-v1.safetensors"}
    plant = {"kind": "gymnasium", "id": "CartPole-v1", "controller": "mlp", "predictor": predictor}
    assert first(plant, count=3, slots=50, warmup=0, replications=2).metrics["mse"].mean < 1e-4


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_of_gymnasiums_cart_has_its_actions_converted_for_ours(version):
    def survived(predictor):
        plant = {"kind": "cartpole", "controller": GOOD_GAIN, "predictor": predictor}
        return first(plant, ["round-robin"], 6).metrics["steps_survived"]

    identified = {"kind": "identified", "path": SAMPLES / f"model-v{version}.safetensors"}
    assert_near(survived(identified), survived("model").mean, reference_error=0.02)


def test_a_model_of_discrete_actions_is_refused_for_continuous_ones():
    predictor = {"kind": "identified", "path": SAMPLES / "model-v2.safetensors"}
    plant = {"kind": "linear", "a": 0.5 * np.eye(4), "b": np.ones((4, 1)), "predictor": predictor}
    with pytest.raises(cosim.InputError, match="knows the discrete actions 0 to 1"):
        first(plant)


def test_a_log_with_uneven_steps_is_named_and_never_replaced(cli, tmp_path):
    rng = np.random.default_rng(0)
    log = np.column_stack([rng.choice([0.01, 0.05, 0.2], 300).cumsum(), rng.normal(size=(300, 2))])
    np.savetxt(tmp_path / "log.csv", log, delimiter=",", header="t,x,u")
    arguments = ("identify", "log.csv", "--state", "x", "--action", "u")
    assert "column 't' of log.csv has uneven steps" in cli(*arguments).err
    assert "is the log itself" in cli(*arguments, "--out", "./log.csv").err
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "log.csv", delimiter=","), log)

    earlier = (tmp_path / "model.safetensors").read_bytes()
    assert "as model.old1.safetensors" in cli(*arguments, "--degree", 3).err
    assert (tmp_path / "model.old1.safetensors").read_bytes() == earlier
