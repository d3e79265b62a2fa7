"""Linear laws as starts for training: the best that a search finds, and a copy of a given one."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from cosim.compute.arrays import Array
from cosim.engine.agents import OutsideController, Rewards, changed, controller_inputs
from cosim.engine.block import BEFORE_CONTROL, END_OF_SLOT, Block
from cosim.learning.arena import replications_for
from cosim.networks.perceptron import Perceptron
from cosim.protocols.plant import Plant
from cosim.scenario.points import Point

GENERATIONS = 10
_PLANTS, _FEWEST_CANDIDATES, _SLOTS, _MOST_SLOTS = 2048, 32, 200, 1000
_SMALL_GAIN, _FIRST_SPREAD, _LARGEST_ACTION = 0.1, 3.0, 1e100


def no_control(plant: Plant) -> Perceptron:
    """The action 0, or the first choice."""
    outputs = plant.choices or plant.actions
    return Perceptron.of_linear_law(np.zeros((outputs, plant.states)), np.zeros(outputs))


def best_linear_law(point: Point, metric: str, goes_on: Callable[[], bool]) -> Perceptron:
    """The law u = G x̂ + b that the cross-entropy method finds best, in the real loop.

    Each replication tries one law. Its entries are 0.1 sinh(z), so that gains of any size and sign
    are tried, and those of G are divided by the usual size of their state. The z are normal, with
    mean μ = 0 and spread σ = 3 at first. After each generation, the best eighth of the laws give::

        μ ← mean(z)
        σ ← 0.3 σ + 0.7 std(z)

    The law of the last μ is returned. Whole laws explore where random actions do not: they pump a
    swing, or hold an unstable plant. `goes_on` says whether there is time for another generation.
    """
    plant, rng = point.scenario.plants[0], np.random.default_rng(point.scenario.seed)
    point = changed(point, {"plants.0.controller": OutsideController()})
    candidates = max(replications_for(point, _PLANTS), _FEWEST_CANDIDATES)
    unit = _SMALL_GAIN / np.append(_state_sizes(plant), 1)
    mean = np.zeros((plant.choices or plant.actions, plant.states + 1))
    spread = np.full(mean.shape, _FIRST_SPREAD)
    for generation in range(GENERATIONS):
        draws = rng.normal(mean, spread, (candidates, *mean.shape))
        with closing(Block(point, point.scenario.schedulers[0], generation, candidates)) as block:
            scores = _scores(block, metric, unit * np.sinh(draws))
        is_elite = (scores >= np.sort(scores)[-candidates // 8]) & (scores > scores.min())
        if is_elite.any():
            mean = draws[is_elite].mean(axis=0)
            spread = 0.3 * spread + 0.7 * draws[is_elite].std(axis=0)
        if not goes_on():
            break
    law = unit * np.sinh(mean)
    return Perceptron.of_linear_law(law[:, :-1], law[:, -1])


def _state_sizes(plant: Plant) -> Array:
    if (rollouts := getattr(plant, "random_rollouts", None)) is None:
        return np.array(plant.scale())
    sizes = np.sqrt(np.mean(rollouts(1000, seed=0)[0] ** 2, axis=0))
    return np.where(sizes > 0, sizes, 1)


@np.errstate(all="ignore")
def _scores(block: Block, metric: str, laws: Array) -> Array:
    """The metric of each replication under its own law, signed so that more is better.

    `laws` is (replications, outputs, states + 1). A metric of episodes counts only the first.
    """
    (loop,), rewards = block.loops, Rewards(block, metric)
    plant, laws = loop.plant, np.tile(laws, (loop.plant.count, 1, 1))
    is_of_episodes = metric in ("episode_return", "steps_survived")
    totals, counts, running = np.zeros(block.shape), np.zeros(block.shape), ~loop.finished
    for _ in range(min(block.point.longest_episode or _SLOTS, _MOST_SLOTS)):
        block.play_until(BEFORE_CONTROL)
        output = (
            np.einsum("bod,bd->bo", laws[..., :-1], controller_inputs(loop, False)) + laws[..., -1]
        )
        output = np.nan_to_num(output).clip(-_LARGEST_ACTION, _LARGEST_ACTION)
        if plant.choices:
            output = plant.first_choice + output.argmax(axis=1, keepdims=True)
        loop.command[:] = output
        block.play_until(END_OF_SLOT)
        reward, counted = rewards.collect(), rewards.counted()
        counts += 1 if counted is None else counted
        by_terminal = running.reshape(block.shape, order="F")
        totals += by_terminal * (1 if metric == "steps_survived" else reward)
        running &= ~(loop.finished & is_of_episodes)
        if not running.any():
            break
        if not plant.has_equations:
            loop.terminals.active[:] &= running  # An environment that is done need not step.
    scores = totals.sum(axis=1) / counts.sum(axis=1)
    return np.where(np.isnan(scores), -np.inf, scores)


def linear_copy(point: Point) -> Perceptron | None:
    """The scenario's controller as a network, if its actions are linear until they saturate."""
    seen, commands = [], []
    with closing(Block(point, point.scenario.schedulers[0], 0, 16)) as block:
        (loop,) = block.loops
        for _ in range(64):
            block.play_until(BEFORE_CONTROL)
            seen.append(controller_inputs(loop, False))
            block.play_until(END_OF_SLOT)
            commands.append(loop.command.copy())
    states, actions = np.concatenate(seen), np.concatenate(commands)
    inputs = np.column_stack([states, np.ones(len(states))])
    is_free = ((actions > actions.min(axis=0)) & (actions < actions.max(axis=0))).all(axis=1)
    if is_free.sum() < 4 * inputs.shape[1] or not np.isfinite(inputs).all():
        return None
    law = np.linalg.lstsq(inputs[is_free], actions[is_free])[0]
    if np.abs(inputs @ law - actions)[is_free].max() > 1e-6 * np.abs(actions).max():
        return None
    return Perceptron.of_linear_law(law[:-1].T, law[-1])
