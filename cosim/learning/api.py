"""`cosim.train` and `cosim.identify`. They import the heavy libraries only when they are called."""

import os
import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.inputs.files import check_writable, write_keeping_old
from cosim.learning.outcomes import Fit, Training
from cosim.scenario.identity import announce, readings
from cosim.scenario.loading import ScenarioSource, load


def _check_range(name: str, value: int | None, low: int, high: int) -> None:
    if value is not None and not (isinstance(value, int) and low <= value <= high):
        raise InputError(
            f"should be a whole number from {low:,} to {high:,}, but is {value!r}", f"--{name}"
        )


def train(
    scenario: ScenarioSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] = "policy.safetensors",
    target: str | None = None,
    with_age: bool = False,
    iterations: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Training:
    """Train a scenario's "controller", "scheduler" or "both"; without one, the CartPole MLP."""
    if scenario is None and (target or overrides or with_age):
        raise InputError("--target, --set and --with-age apply to a scenario; give --scenario too")
    _check_range("iterations", iterations, 1, 10**6)
    _check_range("seed", seed, 0, 2**32 - 1)
    loaded = None if scenario is None else load(scenario, overrides)
    announce(readings(loaded))
    if find_spec("torch") is None:
        raise InputError("training needs PyTorch; install uoi-cosim with the [train] extra")

    from cosim.learning.plan import make_plan
    from cosim.learning.run import TrainingRun

    plan = make_plan(loaded, target, iterations, with_age)
    return TrainingRun(plan, Path(out).expanduser().absolute(), seed, progress).finish()


def identify(
    source: Any,
    *,
    out: str | os.PathLike[str] = "model.safetensors",
    state: Sequence[str] = (),
    action: Sequence[str] = (),
    episode: str | None = None,
    header: bool | None = None,
    degree: int | None = None,
    horizon: int = 10,
    steps: int = 20_000,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Fit:
    """Fit a predictor to a Gymnasium id's rollouts, or to a log: a CSV file or a DataFrame."""
    from controllers import identification
    from controllers.identifiability import log_warnings
    from controllers.identified import MAX_DEGREE
    from cosim.learning.logs import Columns, read_source

    _check_range("degree", degree, 1, MAX_DEGREE)
    _check_range("horizon", horizon, 2, 1000)
    _check_range("steps", steps, 100, 10**6)
    _check_range("seed", seed, 0, 2**32 - 1)
    path = Path(out).expanduser().absolute()
    check_writable(path)
    state, action = ([names] if isinstance(names, str) else names for names in (state, action))
    is_file = isinstance(source, str | os.PathLike) and Path(source).exists()
    if is_file and path.exists() and path.samefile(source):
        raise InputError("is the log itself; give the model another name", "--out")
    data = read_source(
        source, Columns(state, action, episode, header), dict(options or {}), steps, seed
    )
    if data.reading:
        print(f"cosim: read {data.reading}", file=sys.stderr)
    found = identification.identify(data.log, degree, horizon)
    warnings = list(data.notes)
    if data.columns:
        warnings += log_warnings(data.log, found.degree, data.columns)
    errors = (found.errors, found.hold_errors)
    fit = Fit(path, found.degree, len(data.log.states), *errors, warnings, data.reading)
    notes = {"source": data.name, "seed": seed, "choices": data.choices}
    write_keeping_old(path, found.model.encode(fit.facts() | notes))
    return fit
