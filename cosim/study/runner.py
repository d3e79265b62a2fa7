"""`cosim.run`: from a scenario and options to results."""

import os
import platform
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim import metrics
from cosim.engine.agents import OutsideScheduler
from cosim.engine.block import Block
from cosim.errors import InputError, ResultWarning, located, unknown
from cosim.output.presentation import Results
from cosim.output.terminal import warning_lines
from cosim.results.model import Result
from cosim.scenario.identity import announce, to_data
from cosim.scenario.loading import ScenarioSource, load
from cosim.scenario.model import Scenario
from cosim.scenario.points import points
from cosim.study.execution import execute
from cosim.study.manifest import Manifest
from cosim.study.options import DEFAULT_MAX_REPLICATIONS, PLAIN, Options
from cosim.study.progress import progress_bar
from cosim.study.store import claimed
from cosim.study.survey import Survey

_MOST_WARNINGS = 20


def run(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    metric: str | None = None,
    baseline: str | None = None,
    precision: float | None = None,
    max_replications: int = DEFAULT_MAX_REPLICATIONS,
    cluster: Any = None,
    progress: bool = False,
) -> Results:
    """Run every scheduler at every point of a scenario.

    `overrides` maps dotted keys to values. With `out`, results and finished blocks are stored
    there, and the same call resumes. `precision` (0.01 for 1%) adds replications until the interval
    of `metric` is that tight. `cluster` is a Dask client or address.
    """
    options = Options(
        workers=workers,
        out=out,
        metric=metric,
        baseline=baseline,
        precision=precision,
        max_replications=max_replications,
        cluster=cluster,
        progress=progress,
        announces=True,
    )
    results = run_quietly(load(scenario, overrides), options)
    lines = list(warning_lines(results))
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"and {len(lines) - _MOST_WARNINGS} more; print the results"]
    for line in lines:
        warnings.warn(line, ResultWarning, stacklevel=2)
    return results


def run_quietly(scenario: Scenario, options: Options = PLAIN) -> Results:
    """`run` for callers that pass its warnings on themselves."""
    options.wanted_precision()  # so that a fault in it shows before any work
    metric, baseline = options.metric, options.baseline
    survey = Survey.of(scenario, stored=options.out is not None)
    announce(survey.readings if options.announces else ())
    if metric is not None:
        _check_metric(metric, scenario)
    if baseline is not None and baseline not in survey.schedulers:
        raise InputError(unknown("scheduler", baseline, survey.schedulers), "--baseline")

    with ExitStack() as stack:
        pool = stack.enter_context(closing(options.start_workers()))
        store = None
        if options.out is not None:
            store = stack.enter_context(
                claimed(Path(options.out), Manifest.of(scenario), survey.keys)
            )
            if earlier := [n for n in store.manifest.replications if n < scenario.replications]:
                scenario = load(scenario, {"earlier_replications": earlier})
        bar = progress_bar(
            options.progress, total=survey.steps, unit=" steps", unit_scale=True, delay=0.5
        )
        with bar:
            entries = execute(scenario, survey, options, pool, store, bar)
        results = Results(entries, _resolved(scenario, entries), _provenance(survey, options))
        if store is not None:
            from cosim.output.folder import write_results  # matplotlib is slow to import

            write_results(results, store.folder)
    return results


def _check_metric(metric: str, scenario: Scenario) -> None:
    point = next(points(scenario))
    contends = any(scheduler.contention for scheduler in point.scenario.schedulers)
    with located(file=scenario._file), closing(Block(point, OutsideScheduler(), 0, 1)) as block:
        measured = block.measured
    metrics.chosen(metric, [*measured, *["collision_rate"] * contends])


def _resolved(scenario: Scenario, entries: list[Result]) -> dict[str, Any]:
    data = to_data(scenario, scenario._folder)
    if not scenario.earlier_replications:
        del data["earlier_replications"]
    if len(warmups := {result.warmup for result in entries}) == 1:
        data["warmup"] = warmups.pop()
    return data


@cache
def _versions() -> dict[str, str]:
    versions = {name: version(name) for name in ("uoi-cosim", "numpy", "numba", "scipy")}
    return versions | {"python": platform.python_version(), "machine": platform.machine()}


def _provenance(survey: Survey, options: Options) -> dict[str, Any]:
    inputs = {"files": survey.files, "readings": survey.readings}
    return {"versions": dict(_versions()), **inputs, "options": options.recorded()}
