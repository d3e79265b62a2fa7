"""Running a scenario: check every point, keep the workers fed, store what finishes."""

import os
import platform
import threading
import warnings
from collections import deque
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim import metrics
from cosim.engine.agents import OutsideScheduler
from cosim.engine.block import Block
from cosim.engine.jobs import Job, Summary
from cosim.errors import InputError, ResultWarning, located, unknown
from cosim.output.presentation import Results
from cosim.output.terminal import warning_lines
from cosim.results.model import Result, format_point
from cosim.scenario.identity import input_files, to_data
from cosim.scenario.loading import ScenarioSource, load
from cosim.scenario.model import MAX_REPLICATIONS, Scenario
from cosim.scenario.points import Point, points
from cosim.study.manifest import Manifest, block_keys
from cosim.study.progress import progress_bar
from cosim.study.rounds import Precision, Rounds
from cosim.study.store import Store, claimed
from cosim.study.workers import Threads, Workers

DEFAULT_MAX_REPLICATIONS = 16_384
_MOST_WARNINGS = 20
MAX_RESULT_VALUES = 2 * 10**8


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
    options = (workers, out, metric, baseline, precision, max_replications, cluster, progress)
    results = run_quietly(scenario, overrides, *options)
    lines = list(warning_lines(results))
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"and {len(lines) - _MOST_WARNINGS} more; print the results"]
    for line in lines:
        warnings.warn(line, ResultWarning, stacklevel=2)
    return results


def run_quietly(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    metric: str | None = None,
    baseline: str | None = None,
    precision: float | None = None,
    max_replications: int = DEFAULT_MAX_REPLICATIONS,
    cluster: Any = None,
    progress: bool = False,
) -> Results:
    """`run` for callers that pass its warnings on themselves."""
    scenario = load(scenario, overrides)
    options = {"metric": metric, "baseline": baseline, "precision": precision}
    wanted = _precision(precision, metric, max_replications)
    if wanted is not None:
        options["max_replications"] = max_replications
    survey = _Survey.of(scenario)
    if metric is not None:
        _check_metric(metric, scenario)
    if baseline is not None and baseline not in survey.schedulers:
        raise InputError(unknown("scheduler", baseline, survey.schedulers), "--baseline")

    with ExitStack() as stack:
        pool = stack.enter_context(closing(_workers(workers, cluster)))
        store = None
        if out is not None:
            store = stack.enter_context(claimed(Path(out), Manifest.of(scenario), survey.keys))
            if earlier := [n for n in store.manifest.replications if n < scenario.replications]:
                scenario = load(scenario, {"earlier_replications": earlier})
        bar = progress_bar(progress, total=survey.steps, unit=" steps", unit_scale=True, delay=0.5)
        with bar:
            entries = _Execution(scenario, wanted, pool, store, bar).finish()
        results = Results(entries, _resolved(scenario, entries), _provenance(survey, options))
        if store is not None:
            from cosim.output.folder import write_results  # matplotlib is slow to import

            write_results(results, store.folder)
    return results


def _precision(target: float | None, metric: str | None, cap: int) -> Precision | None:
    if target is None:
        return None
    if not 0 < target < 1:
        raise InputError(f"should be a share such as 1% or 0.01, but is {target}", "--precision")
    if not 2 <= cap <= MAX_REPLICATIONS:
        problem = f"should be from 2 to {MAX_REPLICATIONS:,}, but is {cap}"
        raise InputError(problem, "--max-replications")
    return Precision(target, metric, cap)


def _check_metric(metric: str, scenario: Scenario) -> None:
    point = next(points(scenario))
    contends = any(scheduler.contention for scheduler in point.scenario.schedulers)
    with located(file=scenario._file), closing(Block(point, OutsideScheduler(), 0, 1)) as block:
        measured = block.measured
    metrics.chosen(metric, [*measured, *["collision_rate"] * contends])


def _workers(workers: int | None, cluster: Any) -> Workers:
    if cluster is None:
        return Threads(workers)
    if workers is not None:
        raise InputError("a cluster brings its own workers; leave this out", "--workers")
    from cosim.study.cluster import Cluster

    return Cluster(cluster)


@dataclass
class _Survey:
    """What one pass over the points learns before any work."""

    keys: list[list[str]] = field(default_factory=list)
    schedulers: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)
    steps: int = 0
    values: int = 0

    @staticmethod
    def of(scenario: Scenario) -> "_Survey":
        survey = _Survey()
        with located(file=scenario._file):
            for point in points(scenario):
                try:
                    survey._add(point)
                except InputError as error:
                    where = format_point(point.values)
                    problem = f"{error.problem} (at {where})" if where else error.problem
                    raise InputError(problem, error.key) from error.__cause__
        return survey

    def _add(self, point: Point) -> None:
        point.check()
        scenario = point.scenario
        self.keys.append(block_keys(point))
        self.schedulers.update(scheduler.label for scheduler in scenario.schedulers)
        self.files |= {
            to_data(file, scenario._folder): file.digest for file in input_files(scenario)
        }
        self.steps += (
            len(scenario.schedulers) * Job(point, 0, 0, scenario.replications).terminal_steps
        )
        per_result = 8 * (2 * scenario.replications + point.fleet.terminals)
        self.values += len(scenario.schedulers) * per_result + point.recorded_values
        if self.values > MAX_RESULT_VALUES:
            problem = f"the results would hold more than the limit of {MAX_RESULT_VALUES:,} values"
            raise InputError(f"{problem}; split the sweep", "sweep")


class _Execution:
    """Only a few points are open at a time, so memory does not grow with the sweep."""

    def __init__(
        self,
        scenario: Scenario,
        precision: Precision | None,
        pool: Workers,
        store: Store | None,
        bar: Any,
    ) -> None:
        self.pool, self.store, self.bar, self.bar_lock = pool, store, bar, threading.Lock()
        self.unopened = (Rounds(i, point, precision) for i, point in enumerate(points(scenario)))
        self.queued: deque[tuple[Rounds, Job]] = deque()
        self.running: dict[Future[Summary], tuple[Rounds, Job]] = {}
        self.finished: dict[int, list[Result]] = {}

    def finish(self) -> list[Result]:
        while self._feed():
            # The timeout lets Ctrl-C through, and notices workers that join.
            done, _ = wait(self.running, timeout=1, return_when=FIRST_COMPLETED)
            # Failures last, so that what did finish is stored first.
            for future in sorted(done, key=lambda future: future.exception() is not None):
                rounds, job = self.running.pop(future)
                if self.store is not None:
                    self.store.save(rounds.index, job, future.result())
                self._take(rounds, job, future.result())
        return [result for index in sorted(self.finished) for result in self.finished[index]]

    def _feed(self) -> bool:
        room = 2 * self.pool.capacity()
        while len(self.running) < room:
            if not self.queued:
                if (rounds := next(self.unopened, None)) is None:
                    break
                self.queued.extend((rounds, job) for job in rounds.first_jobs())
            rounds, job = self.queued.popleft()
            stored = self.store.load(rounds.index, job) if self.store else None
            if stored is None:
                self.running[self.pool.submit(job, self._report)] = (rounds, job)
            else:
                self._report(job.terminal_steps)
                self._take(rounds, job, stored)
        return bool(self.running)

    def _take(self, rounds: Rounds, job: Job, summary: Summary) -> None:
        more = rounds.add(job, summary)
        self.bar.total += sum(job.terminal_steps for job in more)
        self.queued.extend((rounds, job) for job in more)
        if rounds.results:
            self.finished[rounds.index] = rounds.results

    def _report(self, steps: int) -> None:
        with self.bar_lock:
            self.bar.update(steps)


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


def _provenance(survey: _Survey, options: dict[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in options.items() if value is not None}
    return {"versions": dict(_versions()), "files": survey.files, "options": given}
