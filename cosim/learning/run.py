"""A training run: learning, choosing a checkpoint, judging it, and writing the files."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from controllers.descent import Descent, DescentTrainer, Recording
from controllers.training import Recipe, Trainer
from cosim.engine.agents import changed
from cosim.errors import InputError, located
from cosim.inputs.files import InputFile, check_writable, write_keeping_old
from cosim.learning.arena import BlockArena
from cosim.learning.outcomes import Training
from cosim.learning.plan import Course, Plan, using
from cosim.learning.recordings import loop_model, record_loop
from cosim.metrics import Traits
from cosim.networks.perceptron import Perceptron, encode_policy
from cosim.output.plots import save_learning_curve
from cosim.scenario.identity import to_data
from cosim.scenario.loading import load
from cosim.scenario.points import Point
from cosim.study.progress import progress_bar
from cosim.study.runner import run_quietly

_CHECKPOINTS = 10
# Added to the seed: far above any that a scenario is likely to use, and apart from each other.
_TRAINING, _CHOOSING, _JUDGING = 2**40, 2 * 2**40, 3 * 2**40
_ALGORITHMS = {Descent: "gradient descent through the plant", Recipe: "actor-critic (PPO)"}


@dataclass(frozen=True)
class _Checkpoint:
    iteration: int
    networks: dict[str, Perceptron]
    metric: Traits
    score: float


class TrainingRun:
    def __init__(self, plan: Plan, out: Path, seed: int, progress: bool) -> None:
        self.plan, self.out, self.seed, self.progress = plan, out, seed, progress

    def finish(self) -> Training:
        check_writable(self.out)
        checkpoints: list[_Checkpoint] = []
        trained: dict[str, Perceptron] = {}
        with _repeatable(self.seed), located(file=self.plan.scenario._file):
            for course in self.plan.courses:
                first = checkpoints[-1].iteration + 1 if checkpoints else 0
                found = list(self._learn(course, trained, first))
                best, checkpoints = _best(found), checkpoints + found
                trained = best.networks
        policy = self._policy(best.networks, self._notes(best.iteration))
        write_keeping_old(self.out, policy.content)
        curve_file = self.out.with_name(f"{self.out.stem}-learning-curve.png")
        curve = {checkpoint.iteration: checkpoint.score for checkpoint in checkpoints}
        save_learning_curve(curve, best.metric.description, curve_file)
        judged = using(policy, list(best.networks), self.plan.scenario)
        evaluation = run_quietly(load(self.plan.scenario, judged | {"seed": _JUDGING + self.seed}))
        return Training(self.out, curve_file, evaluation)

    def _policy(self, networks: dict[str, Perceptron], notes: dict[str, Any]) -> InputFile:
        return InputFile(self.out, encode_policy(networks, notes, self.plan.with_age))

    def _with(self, networks: dict[str, Perceptron], point: Point) -> Point:
        if not networks:
            return point
        return changed(point, using(self._policy(networks, {}), list(networks), point.scenario))

    def _notes(self, iteration: int) -> dict[str, Any]:
        scenario = self.plan.scenario
        *earlier, last = (
            {
                "algorithm": _ALGORITHMS[type(course.recipe)],
                **asdict(course.recipe),
                "terminals": [point.fleet.terminals for point in course.lessons],
            }
            for course in self.plan.courses
        )
        return last | {
            "earlier": earlier,
            "seed": self.seed,
            "checkpoint": iteration,
            "scenario": to_data(scenario, scenario._folder),
            "versions": {name: version(name) for name in ("uoi-cosim", "torch")},
        }

    def _trainer(self, course: Course, trained: dict[str, Perceptron]) -> Trainer | DescentTrainer:
        recipe, seeded = course.recipe, {"seed": _TRAINING + self.seed}
        lessons = [self._with(trained, changed(point, seeded)) for point in course.lessons]
        if not isinstance(recipe, Descent):
            return Trainer([BlockArena(p, recipe, 1 / len(lessons)) for p in lessons], recipe)
        blocks = itertools.count()

        def record(network: Perceptron | None) -> list[Recording]:
            networks = {} if network is None else {"controller": network}
            found = [record_loop(self._with(networks, p), next(blocks), recipe) for p in lessons]
            if network is None and not all(part.is_bounded for part in found):
                raise InputError("the loops diverge; start from a scenario that is stable")
            return found

        return DescentTrainer([loop_model(point) for point in lessons], record, recipe)

    def _learn(
        self, course: Course, trained: dict[str, Perceptron], first: int
    ) -> Iterator[_Checkpoint]:
        trainer, iterations = self._trainer(course, trained), course.recipe.iterations
        spacing = math.ceil(iterations / _CHECKPOINTS)
        with progress_bar(self.progress, total=iterations, desc="training") as bar:
            for iteration in range(iterations + 1):
                if iteration > 0:
                    trainer.improve()
                    bar.update()
                if iteration % spacing == 0 or iteration == iterations:
                    networks = trained | trainer.networks()
                    metric, score = self._score(course, networks)
                    shown = f"{score:.4g}" if math.isfinite(score) else "diverged"
                    bar.set_postfix({metric.description: shown}, False)
                    yield _Checkpoint(first + iteration, networks, metric, score)

    def _score(self, course: Course, networks: dict[str, Perceptron]) -> tuple[Traits, float]:
        scenario = self.plan.scenario
        sizes = {
            "slots": min(scenario.slots, 2000),
            "replications": min(scenario.replications, 512),
        }
        sizes["seed"] = _CHOOSING + self.seed
        results = [
            run_quietly(load(self._with(networks, point).scenario, sizes))
            for point in course.lessons
        ]
        metric = results[0].headline
        found = [part[0].metrics.get(metric) for part in results]
        return results[0].traits(metric), float(np.mean([e.mean if e else math.nan for e in found]))


def _best(checkpoints: list[_Checkpoint]) -> _Checkpoint:
    sign = checkpoints[0].metric.direction
    finite = [checkpoint for checkpoint in checkpoints if math.isfinite(checkpoint.score)]
    if not finite:
        raise InputError("every checkpoint diverged; start from a scenario that is stable")
    return max(finite, key=lambda checkpoint: (sign * checkpoint.score, checkpoint.iteration))


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # sums round differently for each number of threads
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)
