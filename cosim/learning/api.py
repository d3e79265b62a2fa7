"""`cosim.train` and `cosim.identify`. They import the heavy libraries only when they are called."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cosim.errors import InputError, ResultWarning
from cosim.inputs.files import check_writable, write_keeping_old
from cosim.learning.outcomes import Fit, Training
from cosim.scenario.identity import announce, readings
from cosim.scenario.loading import ScenarioSource, load


def _check_range(name: str, value: int | None, low: int, high: int) -> None:
    if value is not None and not (isinstance(value, int) and low <= value <= high):
        raise InputError(
            f"should be a whole number from {low:,} to {high:,}, but is {value!r}", f"--{name}"
        )


def _check_between(name: str, value: float | None, low: int, high: int) -> None:
    if value is not None and not (isinstance(value, int | float) and low < value < high):
        raise InputError(f"should be above {low} and below {high:,}, but is {value!r}", f"--{name}")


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
    metric: str | None = None,
    width: int | None = None,
    discount: float | None = None,
    minutes: float | None = None,
) -> Training:
    """Train a controller, a scheduler or both in a scenario's loop, and judge the outcome.

    Parameters
    ----------
    scenario, overrides
        As for `run`. A plant without a controller is trained from scratch. Without a scenario, this
        trains the paper's CartPole network.
    out
        The policy file. The learning curve is written beside it.
    target
        "controller", "scheduler" or "both".
    with_age
        Whether the controller also reads the age of its estimate.
    iterations, minutes
        How long to train; with both, whichever ends first. Only `iterations` repeats exactly.
    seed
        Fixes every random number.
    progress
        Whether to show a progress bar.
    metric
        What to optimize; the scenario's first if left out.
    width
        The hidden units of the controller; 100 if left out.
    discount
        The weight of the next slot's reward against this one's, below 1.

    Returns
    -------
    Training
        The files, the results of the start and of the trained policy, their paired `difference`,
        and `warnings`, each of which is also issued as a `ResultWarning`.

    Examples
    --------
    >>> plant = {"kind": "gymnasium", "id": "Pendulum-v1"}
    >>> done = train({"plants": [plant], "schedulers": ["ideal"]})  # doctest: +SKIP
    >>> done.difference.mean > 0  # doctest: +SKIP
    True
    """
    if scenario is None and (target or overrides or with_age or metric):
        flags = "--target, --set, --metric and --with-age"
        raise InputError(f"{flags} apply to a scenario; give --scenario too")
    _check_range("iterations", iterations, 1, 10**6)
    _check_range("seed", seed, 0, 2**32 - 1)
    _check_range("width", width, 1, 4096)
    _check_between("discount", discount, 0, 1)
    _check_between("minutes", minutes, 0, 10**5)
    loaded = None if scenario is None else load(scenario, overrides)
    announce(readings(loaded))
    if find_spec("torch") is None:
        raise InputError("training needs PyTorch; install uoi-cosim with the [train] extra")

    from cosim.learning.plan import Wishes, make_plan
    from cosim.learning.run import TrainingRun

    plan = make_plan(loaded, Wishes(target, metric, with_age, width, discount, iterations, minutes))
    done = TrainingRun(plan, Path(out).expanduser().absolute(), seed, progress).finish()
    for line in done.warnings:
        warnings.warn(line, ResultWarning, stacklevel=2)
    return done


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
    doubts = list(data.notes)
    if data.columns:
        doubts += log_warnings(data.log, found.degree, data.columns)
    errors = (found.errors, found.hold_errors)
    fit = Fit(path, found.degree, len(data.log.states), *errors, doubts, data.reading)
    notes = {"source": data.name, "seed": seed, "choices": data.choices}
    write_keeping_old(path, found.model.encode(fit.facts() | notes))
    return fit
