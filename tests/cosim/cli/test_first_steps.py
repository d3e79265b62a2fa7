"""What a newcomer types, and the mistakes that they make."""

import subprocess
import sys

import numpy as np
import pytest

import cosim
from cosim.scenario.identity import to_data
from cosim.scenario.overrides import parse_assignment
from helpers import EXAMPLES, command, example, first, scenario

CART = {"kind": "linear", "a": [[1, 0.1], [0, 1]], "b": [[0], [0.1]]}


def test_new_lists_and_writes_examples_and_keeps_an_edited_one(cli, tmp_path):
    listed = cli("new").out
    assert all(f"{path.stem} " in listed for path in EXAMPLES.glob("*/*.toml"))
    assert cli("new", "lqg").code == 0
    assert (tmp_path / "lqg.toml").read_bytes() == example("lqg").read_bytes()
    (tmp_path / "lqg.toml").write_text("mine")
    assert "is here already" in cli("new", "lqg").err
    assert "nearest is 'cartpole'" in cli("new", "cartpol").err


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (".8", 0.8),
        ("80%", 0.8),
        ("[.5, 70%, 1.]", [0.5, 0.7, 1]),
        ("[uoi,aoi]", ["uoi", "aoi"]),
        ("uoi, round-robin", ["uoi", "round-robin"]),
        ("[{kind=uoi-csma, window=8}, mine:Own]", [{"kind": "uoi-csma", "window": 8}, "mine:Own"]),
        ("[1 0.1; 0 1]", [[1, 0.1], [0, 1]]),
        ("[0;-.1]", [[0], [-0.1]]),
        ("{q=[1 2], r=.1}", {"q": [1, 2], "r": 0.1}),
        ("True", True),
        ("my logs/run 1.csv", "my logs/run 1.csv"),
    ],
)
def test_a_value_is_taken_as_typed(text, value):
    assert parse_assignment(f"key={text}") == ("key", value)


@pytest.mark.parametrize(
    ("changes", "same"),
    [
        ({"plants[0].count": 3}, {"plants.0.count": 3}),
        ({"schedulers": "aoi"}, {"schedulers": ["aoi"]}),
        ({"channel": {"success": "80%"}}, {"channel": {"kind": "bernoulli", "success": 0.8}}),
        ({"plants.0.b": [0, 0.1], "plants.0.a": "[1 0.1; 0 1]"}, {}),
        ({"plants.0.noise_cov": 2}, {"plants.0.noise_cov": [[2, 0], [0, 2]]}),
        ({"plants.0.cost": {"q": 3, "r": 1}}, {"plants.0.cost": {"q": [3, 3], "r": 1}}),
        ({"sweep.seed": "10:10:30"}, {"sweep.seed": [10, 20, 30]}),
        ({"sweep.plants[0].count": "2..4"}, {"sweep.plants.0.count": [2, 3, 4]}),
        ({"sweep.channel.success": "0.1:0.1:0.3"}, {"sweep.channel.success": [0.1, 0.2, 0.3]}),
        ({"sweep.seed": {"from": 1, "to": 100, "log_points": 3}}, {"sweep.seed": [1, 10, 100]}),
    ],
)
def test_a_short_form_is_the_long_one(changes, same):
    short, long = (to_data(cosim.load(scenario(CART), given)) for given in (changes, same))
    assert short == long


def test_a_file_may_hold_numbers_as_typed(tmp_path):
    (tmp_path / "s.toml").write_text(
        'schedulers = "uoi"\n[[plants]]\nkind = "linear"\na = [1 .1; 0 1]  # a cart\n'
        "[channel]\nsuccess = 80%"
    )
    loaded = cosim.load(tmp_path / "s.toml")
    assert (loaded.plants[0].a, loaded.channel.success) == (((1, 0.1), (0, 1)), 0.8)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--set", "channel.success=0,8"], "one number or two"),
        (["--set", "sweep.seed=10:50:10"], "first:step:last"),
        (["--set", "count=3"], "set plants.0.count"),
        (["--set", "plants.0.slots=3"], "above the first [table]"),
        (["--set", "plants.0.b=[1 2 3]"], "should be 2 x"),
        (["--out", "scenario.toml"], "is a file where a folder is needed"),
        (["--metrics", "msee"], "nearest is 'mse'"),
    ],
)
def test_advice_fits_the_mistake(cli, toml, arguments, advice):
    assert advice in cli("run", toml(scenario(CART)), *arguments).err


def test_a_video_is_not_written_as_a_gif(cli, tmp_path):
    assert "name it a.gif" in cli("animate", "--out", "a.mp4").err
    assert not list(tmp_path.iterdir())


def test_lists_and_tables_show_what_is_asked_for(cli, toml):
    assert max(map(len, cli("list").out.splitlines())) <= 80
    schedulers, one = cli("list", "schedulers").out, cli("list", "UOI").out
    assert ("aloha" in schedulers, "cartpole:" in schedulers, "aloha" in one) == (
        True,
        False,
        False,
    )
    assert "  uoi: " in one
    table = cli("run", toml(scenario()), "--metrics", "age,mse").out
    assert table.split("\n")[0].split() == ["scheduler", "age", "mse"]


def run_own(cli, toml, tmp_path, module, body, *flags):
    head = "import cosim\nclass Mine(cosim.Scheduler):\n"
    (tmp_path / f"{module}.py").write_text(head + body)
    return cli("run", toml(scenario(schedulers=[f"{module}:Mine"], slots=10)), *flags)


def test_a_fault_shows_the_users_frames_and_with_debug_all(cli, toml, tmp_path):
    body = " def start(self, view):\n  return lambda: helper()\ndef helper():\n return 1 / 0\n"
    plain = run_own(cli, toml, tmp_path, "dividing", body).err
    assert ("lambda: helper()" in plain, "1 / 0" in plain, "stages.py" in plain) == (
        True,
        True,
        False,
    )
    assert "stages.py" in run_own(cli, toml, tmp_path, "dividing", body, "--debug").err


@pytest.mark.parametrize(
    ("module", "body"),
    [
        ("bare", " def __init__(self, gain=1):\n  self.gain = gain\n def start(self, v): pass"),
        ("needy", " def __init__(self, gain): pass\n def start(self, v): pass"),
        ("late", " def start(self, v):\n  self.count = 0"),
    ],
)
def test_an_ordinary_class_is_told_how_to_keep_settings(cli, toml, tmp_path, module, body):
    assert "`gain: float = 1.0`" in run_own(cli, toml, tmp_path, module, body).err


def test_a_sibling_can_be_imported_late(cli, toml, tmp_path):
    (tmp_path / "sibling.py").write_text("def pick(view):\n return view.top_k(view.age)")
    body = " def start(self, view):\n  import sibling\n  return lambda: sibling.pick(view)"
    assert run_own(cli, toml, tmp_path, "importing", body).code == 0


@pytest.mark.parametrize("file", ["plants.py", "controllers.py", "channels.py"])
def test_a_module_that_hides_ours_is_named(tmp_path, toml, file):
    (tmp_path / file).touch()
    script = [sys.executable, "-c", "import cosim; cosim.run('scenario.toml')"]
    for arguments in (command("run", toml(scenario())), script):
        done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
        last = done.stderr.splitlines()[-1]
        assert str(tmp_path / file) in last
        assert "rename it" in last


def test_a_scenario_that_names_such_a_module_is_told_too(cli, toml, tmp_path):
    assert "rename it" in run_own(cli, toml, tmp_path, "plants", " pass").err


def test_a_controller_and_a_context_can_work_terminal_by_terminal():
    class Numbered(cosim.Controller):
        def start(self, view):
            estimate = view.by_terminal(view.estimate)
            return lambda: np.arange(view.count)[:, None] - estimate

    class Rising(cosim.Context):
        def mean(self):
            return 2

        def start(self, view):
            return lambda: np.tile([1, 2, 3], (view.replications, 1))

    plant = {"kind": "linear", "a": 1, "b": 1, "noise_cov": 1e-6, "cost": {"q": 1, "r": 0}}
    found = first(
        plant | {"controller": Numbered(), "context": Rising()}, ["ideal"], 3
    ).per_terminal
    np.testing.assert_allclose(found["control_cost"], [0, 1, 4], atol=1e-4)
    np.testing.assert_allclose(found["uoi"] / found["mse"], [1, 2, 3])
