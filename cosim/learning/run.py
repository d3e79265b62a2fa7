"""A training run: learning, choosing a checkpoint, judging it, and writing the files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

import torch

from controllers.training import Trainer
from cosim import metrics
from cosim.engine.agents import changed
from cosim.errors import InputError, located
from cosim.inputs.files import InputFile, check_writable, write_atomically
from cosim.learning.arena import BlockArena
from cosim.learning.plan import Plan
from cosim.networks.perceptron import encode_policy
from cosim.output.plots import save_learning_curve
from cosim.results.model import Results
from cosim.scenario.identity import to_data
from cosim.study.progress import progress_bar
from cosim.study.runner import run

_CHECKPOINTS = 10
# Added to the seed: far above any that a scenario is likely to use, and apart from each other.
_TRAINING, _CHOOSING, _JUDGING = 2**40, 2 * 2**40, 3 * 2**40


@dataclass(frozen=True)
class Training:
    curve_file: Path
    evaluation: Results


@dataclass(frozen=True)
class _Checkpoint:
    iteration: int
    policy: InputFile
    metric: str
    score: float


def train(plan: Plan, out: Path, seed: int) -> Training:
    check_writable(out)
    with _repeatable(seed), located(file=plan.scenario._file):
        checkpoints = list(_learn(plan, out, seed))
    metric = checkpoints[0].metric
    sign = metrics.direction(metric)
    finite = [checkpoint for checkpoint in checkpoints if math.isfinite(checkpoint.score)]
    if not finite:
        raise InputError("every checkpoint diverged; start from a scenario that is stable")
    best = max(finite, key=lambda checkpoint: (sign * checkpoint.score, checkpoint.iteration))
    write_atomically(out, best.policy.content)
    curve_file = out.with_name(f"{out.stem}-learning-curve.png")
    save_learning_curve({c.iteration: c.score for c in checkpoints}, metric, curve_file)
    return Training(
        curve_file, run(plan.scenario, plan.overrides(best.policy) | {"seed": _JUDGING + seed})
    )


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


def _learn(plan: Plan, out: Path, seed: int) -> Iterator[_Checkpoint]:
    scenario, recipe = plan.scenario, plan.recipe
    notes = {
        "algorithm": "actor-critic (PPO)",
        **asdict(recipe),
        "seed": seed,
        "scenario": to_data(scenario, scenario._folder),
        "terminals": [point.fleet.terminals for point in plan.lessons],
        "versions": {name: version(name) for name in ("uoi-cosim", "torch")},
    }
    lessons = [changed(point, {"seed": _TRAINING + seed}) for point in plan.lessons]
    trainer = Trainer([BlockArena(point, recipe, 1 / len(lessons)) for point in lessons], recipe)
    sizes = {"slots": min(scenario.slots, 2000), "replications": min(scenario.replications, 512)}
    spacing = math.ceil(recipe.iterations / _CHECKPOINTS)
    with progress_bar(True, total=recipe.iterations, desc="training") as bar:
        for iteration in range(recipe.iterations + 1):
            if iteration > 0:
                trainer.improve()
                bar.update()
            if iteration % spacing and iteration < recipe.iterations:
                continue
            policy = InputFile(
                out, encode_policy(trainer.networks(), notes | {"checkpoint": iteration})
            )
            overrides = sizes | plan.overrides(policy) | {"seed": _CHOOSING + seed}
            results = [run(point.scenario, overrides) for point in plan.lessons]
            metric = results[0].headline
            found = [part[0].metrics.get(metric) for part in results]
            score = sum(estimate.mean if estimate else math.nan for estimate in found) / len(found)
            bar.set_postfix({metric: f"{score:.4g}" if math.isfinite(score) else "diverged"}, False)
            yield _Checkpoint(iteration, policy, metric, score)
