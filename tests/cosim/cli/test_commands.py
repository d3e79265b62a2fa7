import csv
import sys

import pytest
from PIL import Image

import cosim
from cosim.figures import FIGURES, reproduce
from cosim.inputs.registry import FAMILIES, kinds
from helpers import SAMPLES, example, in_subprocess, scenario, strict_json

HEAVY = "{'torch', 'matplotlib', 'sklearn'} & set(sys.modules)"


def test_help_loads_nothing_heavy():
    code = "import sys, cosim.cli.main as m; m.build_parser().format_help()\n"
    code += f"assert not ({HEAVY} or 'numba' in sys.modules)"
    in_subprocess([sys.executable, "-c", code])


def test_simulating_the_mlp_does_not_import_torch():
    table = scenario("cartpole", ["learned"], slots=10)
    in_subprocess(
        [sys.executable, "-c", f"import sys, cosim; cosim.run({table}); assert not {HEAVY}"]
    )


def test_json_has_the_documented_shape_and_nothing_else_is_on_standard_output(cli, toml, tmp_path):
    (tmp_path / "chatty.py").write_text(
        "print('hello')\ndef delta(error):\n    return abs(error)\n"
    )
    table = scenario(
        {"kind": "wiener", "penalty": "chatty:delta"},
        ["round-robin"],
        sweep={"plants.0.count": [4]},
    )
    (entry,) = strict_json(cli("run", toml(table), "--json").out)["results"]
    assert list(entry) == ["scheduler", "point", "metrics", "warnings", "exact"]
    assert (entry["scheduler"], entry["point"], entry["warnings"]) == (
        "round-robin",
        {"plants.0.count": 4},
        [],
    )
    assert list(entry["metrics"]) == ["uoi", "mse", "age", "update_rate", "delivery_rate"]
    assert entry["metrics"]["age"] == {"mean": 2.5, "ci95": [2.5, 2.5]}


def test_out_holds_tables_a_plot_and_what_made_them(cli, toml, tmp_path):
    done = cli(
        "run", toml(scenario(count=3, record=5)), "--out", "out", "--set", "plants.0.noise=uniform"
    )
    assert "lower bound" in done.out
    assert "Theorem 2" in done.out
    stored = strict_json((tmp_path / "out" / "results.json").read_text())
    assert stored["scenario"]["plants"][0]["noise"] == {"kind": "uniform"}
    assert stored["versions"]["uoi-cosim"] == cosim.__version__
    assert Image.open(tmp_path / "out" / "results.png").width > 500
    assert len((tmp_path / "out" / "trace.csv").read_text().splitlines()) == 1 + 5 * 3


def test_list_shows_every_kind_with_its_defaults(cli):
    out = cli("list").out
    assert all(f"\n  {kind}: " in out for family in FAMILIES for kind in kinds(family))
    assert "pole_mass = 0.1" in out
    assert "rate (required)" in out


def test_capacity_prints_a_table(cli, toml):
    path = toml(scenario("wiener", ["round-robin"], slots=840))
    assert "7 to 7" in cli("capacity", path, "--target", 4.1, "--metric", "age").out


def test_animate_draws_one_frame_for_each_slot(cli, tmp_path):
    assert cli("animate", "--slots", 12).code == 0
    with Image.open(tmp_path / "carts.gif") as gif:
        assert gif.n_frames == 12


@pytest.fixture
def quick_figures(monkeypatch):
    def quick(scenario, options):
        sweep = {
            key: values[:2] if key.endswith(("count", "rate")) else values
            for key, values in scenario.sweep.items()
        }
        sizes = {"slots": 400, "warmup": 400, "replications": 4, "sweep": sweep} if sweep else {}
        return cosim.run(scenario, sizes, workers=options.workers)

    monkeypatch.setattr(reproduce, "run_quietly", quick)


@pytest.mark.usefixtures("quick_figures")
@pytest.mark.slow
def test_every_figure_comes_as_png_pdf_csv_and_scenario(cli, tmp_path):
    assert cli("reproduce", "all").code == 0
    for name, scenarios in FIGURES.items():
        assert Image.open(tmp_path / "figures" / f"{name}.png").width > 800
        assert (tmp_path / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        with (tmp_path / "figures" / f"{name}.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) > 10
        assert all(
            cosim.load(tmp_path / "figures" / f"{each}.toml").schedulers for each in scenarios
        )


@pytest.mark.usefixtures("quick_figures")
def test_reproduce_takes_a_policy_and_keeps_an_edited_scenario(cli, tmp_path):
    (tmp_path / "cartpole.toml").write_text("# edited")
    policy = SAMPLES / "policy-v1.safetensors"
    cli("reproduce", "cartpole", "--out", "bundled")
    assert cli("reproduce", "cartpole", "--out", ".", "--policy", policy).code == 0
    assert (tmp_path / "cartpole.toml").read_text() == "# edited"
    assert (
        cosim.load(tmp_path / "cartpole-2.toml").plants[0].controller.path.content
        == policy.read_bytes()
    )
    assert (tmp_path / "cartpole.csv").read_text() != (
        tmp_path / "bundled" / "cartpole.csv"
    ).read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "missing.toml"], "missing.toml"),
        (["run", example("wiener"), "--set", "slots"], "KEY=VALUE"),
        (["run", example("wiener"), "--set", "schedulers=[uoi"], "cannot be read as a value"),
        (["run", example("wiener"), "--precision", "tight"], "such as 1%"),
        (["reproduce", "cartpol"], "cartpole"),
        (["reproduce", "cartpole", "--policy", "missing"], "--policy: cannot read"),
        (["reproduce", "uoi", "--policy", "any"], "has no controller"),
        (["report", "."], "results.json"),
        (["animate", example("wiener")], "draws carts"),
        (["identify", "NoSuch-v0"], "Gymnasium cannot make it"),
        (["train", "--target", "both"], "--scenario"),
        (["train", "--scenario", example("wiener"), "--target", "controller"], "takes no actions"),
    ],
)
def test_misuse_gets_one_message(arguments, message, cli):
    if arguments[:1] == ["train"]:
        pytest.importorskip("torch")
    done = cli(*arguments)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


def test_list_shows_the_keys_of_a_users_class(cli, tmp_path):
    source = "import cosim\nclass Cool(cosim.Scheduler):\n    caution: float = 2.5\n"
    (tmp_path / "listed_module.py").write_text(source)
    assert "caution = 2.5" in cli("list", "listed_module:Cool").out
    assert "has no keys to list" in cli("list", "listed_module:cosim").err
