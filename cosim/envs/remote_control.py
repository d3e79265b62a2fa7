"""`cosim/RemoteControl-v0`: the agent is the remote controller of terminal 0."""

from collections.abc import Mapping
from contextlib import closing
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from cosim import metrics
from cosim.compute.arrays import LARGEST_SINGLE, Array, as_single
from cosim.engine.agents import (
    OutsideController,
    Rewards,
    changed,
    check_outside_control,
)
from cosim.engine.block import BEFORE_CONTROL, BEFORE_RESTART
from cosim.envs.common import (
    CARTS,
    METADATA,
    Resettable,
    checked_render_mode,
    new_block,
    picture,
    point_of,
)
from cosim.errors import InputError, unknown
from cosim.protocols.plant import Plant, has_episodes, sampler_of
from cosim.scenario.loading import ScenarioSource
from cosim.scenario.points import Point


def _part(plant: Plant, terminals: slice) -> Plant:
    keys: dict[str, Any] = {"count": len(range(plant.count)[terminals])}
    if not (sampler := sampler_of(plant)).on_demand:
        keys["sampling"] = sampler.for_terminals(plant, terminals)
    return plant.model_copy(update=keys)


def _metrics_after_split(point: Point) -> dict[str, Any]:
    """The user's metrics, once terminal 0 has become an entry of its own."""
    shifted = {}
    for name, metric in point.metrics.items():
        entries = metric.entries and [0] * (0 in metric.entries) + [e + 1 for e in metric.entries]
        shifted[name] = metric.model_copy(update={"entries": entries})
    return {"metrics": shifted} if shifted else {}


class RemoteControlEnv(Resettable, gymnasium.Env[Array, Any]):
    """Observes terminal 0's estimate after the delivery, and its age, and any next reference.

    The other terminals keep their controllers, and the scenario's first scheduler runs the uplink.
    With episodes the reward is 1 for each step, or the environment's own; otherwise it is minus the
    terminal's control cost or tracking error, and an episode lasts `episode_slots`. A continuous
    action in [-1, 1] is multiplied by `action_scale`. `metric`, or else the scenario's first own
    metric of terminal 0, replaces that reward, and is negated if lower is better.
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: ScenarioSource | None = None,
        overrides: Mapping[str, Any] | None = None,
        episode_slots: int = 200,
        action_scale: float = 1.0,
        render_mode: str | None = None,
        metric: str | None = None,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        point = point_of(scenario, CARTS, overrides)
        check_outside_control(point)
        first, *others = point.scenario.plants
        self._episodic, self._tracks = has_episodes(first), first.target(0) is not None
        applying = [name for name, own in point.metrics.items() if 0 in (own.entries or [0])]
        self._metric = metric or next(iter(applying), None)
        if not (self._metric or self._episodic or self._tracks or first.cost):
            raise InputError(
                "the agent's reward is minus the control cost; give one", "plants.0.cost"
            )
        own = _part(first, slice(1)).model_copy(update={"controller": OutsideController()})
        rest = [_part(first, slice(1, None))] if first.count > 1 else []
        shifted = _metrics_after_split(point) if rest else {}
        self._point = changed(point, {"plants": [own, *rest, *others], **shifted})
        if metric is not None:
            self._check_metric(metric, applying)
        self._episode_slots = episode_slots
        size = first.states + 1 + np.size(np.array(first.target(0))) * self._tracks
        self.observation_space = Box(-LARGEST_SINGLE, LARGEST_SINGLE, (size,), np.float32)
        self.action_space = (
            Discrete(first.choices, start=first.first_choice)
            if first.choices
            else Box(-1, 1, (first.actions,))
        )
        self._action_scale = action_scale

    def _check_metric(self, metric: str, own: list[str]) -> None:
        with closing(new_block(self._point, np.random.default_rng(0), 1)) as block:
            applies = block.totals.applies | block.episode_totals.applies
        names = own + [name for name in metrics.ordered(applies) if applies[name][0]]
        if metric not in names:
            raise InputError(unknown("metric of terminal 0", metric, names), "metric")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()
        self._block = new_block(self._point, self.np_random, 1)
        self._loop = self._block.loops[0]
        self._block.play_until(BEFORE_CONTROL)
        metric = "control_cost" if self._loop.plant.cost else "tracking_error"
        self._costs = None
        if self._metric not in (None, "steps_survived", "episode_return"):
            self._costs = Rewards(self._block, self._metric)
            self._costs.collect()  # what came before the first action
        elif not self._episodic:
            self._costs = Rewards(self._block, metric)
        self._is_running = True
        return self._observe(), {}

    def _observe(self) -> Array:
        return as_single(self._loop.law.view.observation(True, self._tracks)[0])

    def _collect(self) -> float:
        return 0.0 if self._costs is None else float(self._costs.collect()[0, 0])

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._require_reset()
        loop = self._loop
        loop.command[0] = action if loop.plant.choices else self._action_scale * np.asarray(action)
        self._block.play_until(BEFORE_RESTART)
        last_state = loop.state[0].copy()
        reward = self._collect()
        self._block.play_until(BEFORE_CONTROL)
        if self._costs is None:
            reward = 1.0 if loop.run.reward is None else float(loop.run.reward[0])
        elif not loop.finished[0]:  # or the next slot belongs to another episode
            reward += self._collect()
        if not self._episodic:
            return self._observe(), reward, False, loop.clock.slot >= self._episode_slots, {}
        if not loop.finished[0]:
            return self._observe(), reward, False, False, {}
        # The plant has restarted already. Its last state is shown as if it had been delivered.
        terminated = loop.run.failed is not None and bool(loop.run.failed[0])
        last_seen = as_single(
            np.concatenate([last_state, [0], self._observe()[len(last_state) + 1 :]])
        )
        return last_seen, reward, terminated, not terminated, {}

    def render(self) -> Any:
        if not self.render_mode:
            return None
        self._require_reset()
        return picture(self._block, 0)

    def close(self) -> None:
        if hasattr(self, "_block"):
            self._block.close()
