"""Small scenarios and comparisons that the tests share."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.engine.block import Block
from cosim.scenario.points import single_point
from cosim.scenario.variants import at_the_ends

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
SAMPLES = ROOT / "tests" / "samples"
GOOD_GAIN = {"kind": "linear", "gain": [-0.02, -0.05, -1.0, -0.2]}
RARE_WEIGHTS = {"kind": "iid", "weights": [1, 100], "probabilities": [0.95, 0.05]}
UNIT_DRIFT = {"kind": "discrete", "values": [1], "probabilities": [1]}


needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX system")


def oldest_first(observations):
    """An agent of the scheduling environment, on a link that is not parallel."""
    return np.split(observations, 4, axis=1)[2]


def example(name):
    return EXAMPLES / "scenarios" / f"{name}.toml"


def scenario(plant="wiener", schedulers=("uoi",), count=1, success=1.0, subchannels=1, **keys):
    plant = {"kind": plant} if isinstance(plant, str) else plant
    channel = {"kind": "bernoulli", "success": success, "subchannels": subchannels}
    sizes = {"slots": 2000, "warmup": 200, "replications": 32}
    return {
        **sizes,
        "plants": [{"count": count, **plant}],
        "channel": channel,
        "schedulers": list(schedulers),
        **keys,
    }


def untuned(source):
    """The scenario, with each setting that is to be tuned at the top of its range."""
    loaded = cosim.load(source)
    return cosim.load(loaded, {"schedulers": [at_the_ends(one)[-1] for one in loaded.schedulers]})


def first(*args, **keys):
    """The first result of a small scenario."""
    return cosim.run(scenario(*args, **keys))[0]


def recorded(*args, slots=200, **keys):
    """The trace's columns, each (slots, terminals)."""
    return first(
        *args, slots=slots, record=slots, **{"warmup": 0, "replications": 1, **keys}
    ).recorded


def block_of(table, replications=4):
    point = single_point(cosim.load(table), "a test")
    return Block(point, point.scenario.schedulers[0], 0, replications)


def assert_near(estimate, truth, reference_error=0.0):
    """Within twice the 95% half-width, about 4 standard errors, plus the reference's own error."""
    assert estimate.half_width < 0.2 * abs(truth), "the run is too short to test anything"
    allowed = 2 * estimate.half_width + (reference_error + 1e-12) * abs(truth)
    assert abs(estimate.mean - truth) <= allowed, f"{estimate} is not near {truth}"


def assert_identical(results, others):
    assert results.summary() == others.summary()
    for one, other in zip(results, others, strict=True):
        for name in one.samples:
            np.testing.assert_array_equal(one.samples[name], other.samples[name])
            np.testing.assert_array_equal(one.per_terminal[name], other.per_terminal[name])


def command(*arguments):
    return [sys.executable, "-m", "cosim", *map(str, arguments)]


def in_subprocess(arguments, **options):
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stderr
    return done


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} in the JSON")

    return json.loads(text, parse_constant=refuse)


def seeds(*limits):
    """A range of seeds. The first third always run, and the others with --thorough."""
    every = range(*limits)
    usual, further = every[: len(every) // 3], every[len(every) // 3 :]
    return [*usual, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in further)]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def follow(page, folder, python, environment):
    """Do what a page of the manual says, and return what was printed."""
    path = os.pathsep.join([str(python.parent), environment["PATH"]])
    options, printed = {"cwd": folder, "env": environment | {"PATH": path, "COLUMNS": "80"}}, []
    for kind, text in blocks(page):
        if named := re.match(r"# (\S+\.(?:py|toml))\n", text):
            (folder / named[1]).write_text(text, encoding="utf-8")
        elif kind == "python":
            printed.append(in_subprocess([python, "-c", text], **options).stdout)
        elif kind == "console":
            for line in re.findall(r"^\$ (.*)", text, re.MULTILINE):
                printed.append(in_subprocess(line, shell=True, **options).stdout)
                assert printed[-1]
    return "".join(printed)


def shown_output(page):
    """The lines that a page shows under its commands, or as `text` right after Python code."""
    lines, previous = [], None
    for kind, text in blocks(page):
        if kind == "console" or (previous, kind) == ("python", "text"):
            lines += [line for line in text.splitlines() if line and not line.startswith("$ ")]
        previous = kind
    return lines


MEAN = re.compile(r"([-+]?[\d.]+) ± ([\d.]+)")


def says_the_same(shown, printed):
    """Whether two lines have the same words, and means that agree within their intervals.

    Another processor's round-off can send a run down another random path. Three half-widths are
    about four standard errors of the difference between two independent runs.
    """
    if MEAN.sub("±", shown).split() != MEAN.sub("±", printed).split():
        return False
    means, others = (np.array(MEAN.findall(line), float) for line in (shown, printed))
    return all(
        abs(mean - other) <= 3 * width and width / 2 <= other_width <= 2 * width
        for (mean, width), (other, other_width) in zip(means, others, strict=True)
    )


def assert_prints_what_it_shows(page, printed):
    """Each line of output on the page was printed, in that order."""
    remaining = iter(printed.splitlines())
    for shown in shown_output(page):
        found = any(says_the_same(shown, line) for line in remaining)
        assert found, f"{page.name} shows\n{shown}\nbut its commands print\n{printed}"
