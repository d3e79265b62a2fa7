import re
import runpy
import sys

import pytest

from helpers import EXAMPLES

WITH_ARGUMENTS = {"pendulum.py", "train_pendulum.py", "scheduling_agent.py"}


@pytest.fixture
def script(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "name", sorted({path.name for path in EXAMPLES.glob("*.py")} - WITH_ARGUMENTS)
)
def test_an_example_prints_a_result(name, script):
    assert re.search(r"\d\.\d", script(name))


def test_a_scenario_names_a_scheduler_beside_it(cli):
    assert "\nmine " in cli("run", EXAMPLES / "own_scheduler.toml").out


@pytest.mark.slow
def test_the_identified_predictor_beats_hold_beyond_the_intervals(cli, script):
    assert cli("identify", "Pendulum-v1").code == 0
    hold, identified = re.findall(
        r"ci95=\((\S+), (\S+)\)\)", script("pendulum.py", "model.safetensors")
    )
    assert float(identified[0]) > float(hold[1])


@pytest.mark.slow
def test_stable_baselines_learns_to_schedule(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    means = dict(re.findall(r"(\w+): mean UoI (\S+)", script("scheduling_agent.py", "6000")))
    assert float(means["uoi"]) <= float(means["agent"]) < 0.7 * float(means["randomized"])


@pytest.mark.slow
def test_a_controller_trained_over_the_link_beats_one_trained_under_ideal(
    script, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (upper,) = re.findall(r"minus ideal: .*, (\S+)\)\)", script("train_pendulum.py", "1"))
    assert float(upper) < 0
