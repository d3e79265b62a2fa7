"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from cosim.figures import FIGURES

Parser = argparse.ArgumentParser


class _Parser(Parser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cosim: error: {message}; see `{self.prog} --help`\n")


class _Version(argparse.Action):
    def __call__(self, parser: Parser, *_: Any) -> None:
        import cosim

        print(f"uoi-cosim {cosim.__version__}")
        parser.exit()


def _whole(low: int, high: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"should be a whole number from {low:,} to {high:,}")
        return int(text)

    return convert


def _share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("should be a share such as 1% or 0.01") from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_SHARED: dict[str, dict[str, Any]] = {
    "scenario": {"type": Path, "metavar": "SCENARIO", "help": "a TOML file"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "replace a dotted key with a value, such as plants.0.count=30",
    },
    "--workers": {"type": int, "metavar": "N", "help": "cores to use (default: all)"},
    "--json": {"action": "store_true", "help": "print JSON instead of a table"},
    "--metric": {"metavar": "NAME", "help": "the metric that counts (default: the table's first)"},
    "--baseline": {"metavar": "NAME", "help": "the scheduler that paired differences are from"},
    "--seed": {"type": int, "default": 0, "metavar": "S", "help": "default: 0"},
}


def build_parser() -> Parser:
    parser = _Parser(
        prog="cosim",
        description="How well are many plants controlled over a scarce, lossy uplink?",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    debug: dict[str, Any] = {"action": "store_true", "help": "show an error's whole traceback"}
    parser.add_argument("--debug", **debug)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *shared: str) -> Callable[..., Any]:
        subparser = commands.add_parser(name, help=purpose, description=purpose)
        for flag in shared:
            subparser.add_argument(flag, **_SHARED[flag])
        subparser.add_argument("--debug", **debug, default=argparse.SUPPRESS)
        return subparser.add_argument

    add = command("new", "write an example scenario to start from, or list them")
    add("name", nargs="?", metavar="NAME", help="such as cartpole")

    common = ("scenario", "--set", "--workers", "--json", "--metric")
    add = command("run", "compare the schedulers of a scenario", *common, "--baseline")
    add("--out", type=Path, metavar="DIR", help="store results here; the same command resumes")
    add(
        "--precision",
        type=_share,
        metavar="P",
        help="add replications until intervals are within P, such as 1%%",
    )
    add(
        "--max-replications", type=int, metavar="N", help="the cap for --precision (default: 16384)"
    )
    add("--metrics", type=_names, metavar="A,B", help="the table's columns (default: all)")
    add("--cluster", metavar="ADDRESS", help="run on this Dask scheduler")

    purpose = "train the CartPole MLP, or train in a scenario's loop"
    add = command("train", purpose, "--seed", "--set", "--metric")
    add(
        "--out",
        type=Path,
        default=Path("policy.safetensors"),
        metavar="FILE",
        help="default: %(default)s",
    )
    add(
        "--scenario",
        type=Path,
        metavar="FILE",
        help="train under this scenario's scheduler and losses",
    )
    add(
        "--target",
        choices=("controller", "scheduler", "both"),
        help="what --scenario trains (default: both, if it has a controller and a link)",
    )
    add("--width", type=int, metavar="N", help="the controller's hidden units (default: 100)")
    add("--discount", type=float, metavar="G", help="of future rewards, such as 0.99")
    add("--minutes", type=float, metavar="M", help="train for so long (default: a few)")
    add("--with-age", action="store_true", help="let the controller read the estimate's age")
    add(
        "--iterations",
        type=int,
        metavar="N",
        help="train for so many iterations, of about 1 s each",
    )

    add = command("reproduce", "draw a figure of the paper, or ours", "--workers")
    add("figure", choices=(*FIGURES, "all"), metavar="FIGURE", help=", ".join(FIGURES) + ", or all")
    add("--out", type=Path, default=Path("figures"), metavar="DIR", help="default: %(default)s")
    add(
        "--policy",
        type=Path,
        metavar="FILE",
        help="the CartPole controller (default: the bundled one)",
    )

    add = command("list", "show every kind, with its parameters and defaults")
    add("topic", nargs="?", metavar="NAME", help="a family, such as schedulers, or one kind")

    add = command("capacity", "find the largest fleet that meets a target", *common)
    add(
        "--target",
        type=float,
        required=True,
        metavar="VALUE",
        help="the worst acceptable mean, such as 150",
    )
    add("--entry", type=int, metavar="I", help="the plant entry whose count is varied (default: 0)")
    add("--max-count", type=int, metavar="N", help="where the search stops (default: 512)")

    purpose = "find the best periodic schedule of linear plants"
    add = command("periodic", purpose, "scenario", "--set", "--json", "--metric")
    add("--max-period", type=int, metavar="N", help="the longest period tried (default: 10)")

    add = command("report", "write one HTML page about a stored run", "--baseline")
    add("folder", type=Path, metavar="DIR", help="the --out folder of `cosim run`")
    add("--out", type=Path, metavar="FILE", help="default: DIR/report.html")

    add = command("animate", "draw the same carts under two schedulers as a GIF", "--set")
    add(
        "scenario",
        nargs="?",
        **_SHARED["scenario"] | {"help": "a CartPole scenario (default: 20 carts)"},
    )
    add(
        "--schedulers",
        nargs=2,
        metavar="NAME",
        help="two of the scenario's (default: its first, and uoi)",
    )
    add(
        "--slots",
        type=_whole(1, 1000),
        default=200,
        metavar="N",
        help="frames (default: %(default)s)",
    )
    add(
        "--carts",
        type=_whole(1, 12),
        default=6,
        metavar="N",
        help="carts shown (default: %(default)s)",
    )
    add("--out", type=Path, default=Path("carts.gif"), metavar="FILE", help="default: %(default)s")

    add = command("identify", "fit a predictor to rollouts or a log", "--seed", "--json")
    add("source", metavar="SOURCE", help="a Gymnasium id, such as Pendulum-v1, or a CSV log")
    add(
        "--out",
        type=Path,
        default=Path("model.safetensors"),
        metavar="FILE",
        help="default: %(default)s",
    )
    add(
        "--degree",
        type=int,
        metavar="D",
        help="of the polynomial (default: the best of 1 to 3)",
    )
    add(
        "--horizon",
        type=int,
        default=10,
        metavar="N",
        help="steps of the multi-step error (default: %(default)s)",
    )
    add(
        "--steps",
        type=int,
        default=20_000,
        metavar="N",
        help="of rollouts (default: %(default)s)",
    )
    add("--option", **_SHARED["--set"] | {"help": "an argument of gymnasium.make, such as g=9.81"})
    add("--state", type=_names, default=[], metavar="A,B", help="the log's state columns")
    add("--action", type=_names, default=[], metavar="A,B", help="the log's action columns")
    add("--episode", metavar="NAME", help="the log's column that changes between episodes")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the log's first row names its columns (default: judged from it)",
    )
    return parser
