"""A block of a scenario, played for the trainer."""

import math
from collections import defaultdict

import numpy as np

from channels.schedulers.learned import ERROR_LENGTH, after_delivery, features
from channels.schedulers.uoi import Uoi
from controllers.networks import LARGEST_INPUT
from controllers.training import Experience, Law, Recipe
from cosim.compute.arrays import Array, flat
from cosim.engine.agents import (
    OutsideController,
    OutsideScheduler,
    Rewards,
    changed,
    controller_inputs,
)
from cosim.engine.block import BEFORE_CONTROL, BEFORE_SCHEDULING, END_OF_SLOT, Block
from cosim.errors import InputError
from cosim.protocols.scheduler import Scheduler
from cosim.scenario.points import Point

_ELEMENTS = 4096
_GYMNASIUM_ELEMENTS = 256  # each of these is an environment that steps in Python


class BlockArena:
    def __init__(self, point: Point, recipe: Recipe, share: float) -> None:
        """`share` is this arena's part of each batch."""
        slow = any(plant.kind == "gymnasium" for plant in point.scenario.plants)
        elements = share * (_GYMNASIUM_ELEMENTS if slow else _ELEMENTS)
        self.point, self.replications = point, math.ceil(elements / point.fleet.terminals)
        self.choices = point.scenario.plants[0].choices
        self.usual: Scheduler = Uoi() if recipe.scheduler else point.scenario.schedulers[0]
        if recipe.controller:
            point = changed(point, {"plants.0.controller": OutsideController()})
        scheduler = OutsideScheduler() if recipe.scheduler else self.usual
        self.live = _Player(Block(point, scheduler, 0, self.replications), recipe.with_age)
        self.episodic = self.live.episodic

    def demonstrate(self, slots: int) -> Experience:
        block = Block(self.point, self.usual, 1, self.replications)
        shown = _Player(block, self.live.with_age).play(slots, None, None)
        if not block.episodes:
            self.live.rescue_above = float(np.quantile(shown.features[..., ERROR_LENGTH], 0.999))
        return shown

    def play(self, slots: int, law: Law | None, score: Law | None) -> Experience:
        return self.live.play(slots, law, score)


class _Player:
    def __init__(self, block: Block, with_age: bool) -> None:
        self.block, self.with_age, self.rewards = block, with_age, Rewards(block, None)
        # A failure costs 1 and play goes on. Only a return ends with its episode.
        self.episodic = self.rewards.metric == "episode_return"
        view = block.view.for_ranking
        self.features = [features(view, loop) for loop in view.loops]
        outside = isinstance(block.scheduler, OutsideScheduler)
        self.fallback = Uoi().start(block.view) if outside else None
        self.rescue_above = math.inf
        """A larger error is served first. Without restarts, a plant that an untrained scheduler
        starves would run away, and drown everything else in the batch."""
        self.seen: dict[str, Array] = self._until_control(None)

    def _until_control(self, score: Law | None) -> dict[str, Array]:
        block, view = self.block, self.block.view.for_ranking
        block.play_until(BEFORE_SCHEDULING)
        parts = [stage().astype(np.float32) for stage in self.features]
        rows = np.concatenate(parts)
        if score is not None:
            length = rows[:, ERROR_LENGTH]
            scores = np.where(length > self.rescue_above, 1e9 * (1 + length), score(rows))
            scores = scores.reshape(block.shape, order="F")
            if block.fleet.success_varies:  # as the learned scheduler will treat them
                ratio = view.success_now / np.where(view.success > 0, view.success, 1)
                scores = np.where(ratio > 0, scores * np.abs(scores) * ratio, -np.inf)
            block.decision.output[:] = view.top_k(scores)
        elif self.fallback is not None:
            block.decision.output[:] = self.fallback()
        block.play_until(BEFORE_CONTROL)
        fresh = [
            after_delivery(part, loop.plant) for part, loop in zip(parts, block.loops, strict=True)
        ]
        return {
            "features": rows,
            "features_if_delivered": np.concatenate(fresh),
            "delivered": np.concatenate([path.mended() for path in block.uplink.paths]),
            "active": flat(block.terminals.active).copy(),
            "success": flat(view.tiled(view.success)),
        }

    def play(self, slots: int, law: Law | None, score: Law | None) -> Experience:
        block, loop = self.block, self.block.loops[0]
        columns, first = defaultdict(list), loop.plant.first_choice
        for _ in range(slots):
            inputs = np.concatenate(
                [controller_inputs(part, self.with_age) for part in block.loops]
            )
            step = self.seen | {"estimate": inputs}
            if law is not None:
                chosen = law(inputs)
                loop.command[:] = chosen + first
            block.play_until(END_OF_SLOT)
            if law is None:
                chosen = loop.command > first if loop.plant.choices == 2 else loop.command - first
            step["action"] = (
                chosen if len(block.loops) == 1 else np.zeros((math.prod(block.shape), 0))
            )
            step["ended"] = np.concatenate([part.finished & self.episodic for part in block.loops])
            self.seen = self._until_control(score)
            step["reward"] = flat(self.rewards.collect()).copy()
            for name, values in step.items():
                columns[name].append(np.ascontiguousarray(values, np.float32))
        stacked = {name: np.stack(values) for name, values in columns.items()}
        if not all(np.abs(values).max(initial=0) < LARGEST_INPUT for values in stacked.values()):
            raise InputError(
                "the loops diverge during training; start from a scenario that is stable"
            )
        return Experience(**stacked)
