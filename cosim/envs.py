"""Gymnasium environments on the one engine. Importing this module registers them.

- `cosim/Scheduling-v0`: the agent is the scheduler; `gymnasium.make_vec` gives a batched one.
- `cosim/RemoteControl-v0`: the agent is the remote controller of terminal 0.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cosim.compute.arrays import Array
from cosim.compute.matching import UNASSIGNED
from cosim.engine.agents import (
    OutsideAssigner,
    OutsideController,
    OutsideScheduler,
    Rewards,
    changed,
    check_outside_control,
)
from cosim.engine.block import BEFORE_CONTROL, BEFORE_SCHEDULING, Block
from cosim.errors import InputError
from cosim.protocols.plant import EpisodicPlant, Plant, sampler_of
from cosim.scenario.loading import ScenarioSource, load
from cosim.scenario.points import Point, single_point

__all__ = ["RemoteControlEnv", "SchedulingEnv", "SchedulingVectorEnv"]

_LARGEST = 1e30  # observations are clipped to this, so that they fit single precision
_WEIGHTS = {"kind": "iid", "weights": [1, 100], "probabilities": [0.95, 0.05]}
_CHANNEL = {"kind": "bernoulli", "subchannels": 2, "success": {"from": 0.7, "to": 1.0}}
_SOURCES = {"plants": [{"kind": "wiener", "count": 10, "context": _WEIGHTS}]}
_CARTS = {"plants": [{"kind": "cartpole", "count": 10, "context": "diverging"}]}


def _point(
    scenario: ScenarioSource | None, default: dict[str, Any], overrides: Mapping[str, Any] | None
) -> Point:
    given = scenario or {**default, "channel": _CHANNEL, "schedulers": ["uoi"]}
    return single_point(load(given, overrides), "an environment")


def _new_block(point: Point, rng: np.random.Generator, replications: int) -> Block:
    return Block(point, point.scenario.schedulers[0], int(rng.integers(2**62)), replications)


def _observed(values: Array) -> Array:
    return np.nan_to_num(values).clip(-_LARGEST, _LARGEST).astype(np.float32, order="C")


class _Scheduling:
    """The replications of one block, scheduled by priorities."""

    def __init__(
        self,
        replications: int,
        scenario: ScenarioSource | None,
        overrides: Mapping[str, Any] | None,
        metric: str | None,
        episode_slots: int,
    ) -> None:
        point = _point(scenario, _SOURCES, overrides)
        self._links = len(point.fleet.link.subchannel_links())
        agent = OutsideAssigner() if self._links else OutsideScheduler()
        self.point = changed(point, {"schedulers": [agent]})
        self.replications, self.metric, self.episode_slots = replications, metric, episode_slots
        terminals = self.point.fleet.terminals
        pairs = terminals * (self._links or 1)
        self.observation_space = Box(0, np.log1p(_LARGEST), (3 * terminals + pairs,), np.float32)
        self.action_space = Box(-1, 1, (pairs,), np.float32)
        self.reset(np.random.default_rng(0))

    def reset(self, rng: np.random.Generator) -> Array:
        self.block = _new_block(self.point, rng, self.replications)
        self.rewards = Rewards(self.block, self.metric)
        self.block.play_until(BEFORE_SCHEDULING)
        self.rewards.collect()
        return self._observe()

    def _observe(self) -> Array:
        view = self.block.view
        chances = view.subchannel_success[..., : self._links or 1]
        if not view.fleet.always_ready:
            free = view.free if self._links else view.budget[:, None] > 0
            chances = chances * view.active[..., None] * free[:, None]
        parts = [view.squared_error, view.urgency, view.age, chances.reshape(self.replications, -1)]
        return np.log1p(_observed(np.hstack(parts))).clip(max=self.observation_space.high)

    def step(self, priorities: Array) -> tuple[Array, Array, bool]:
        (size,), view, decision = self.action_space.shape, self.block.view, self.block.decision
        if np.shape(priorities) != (self.replications, size) or np.isnan(priorities).any():
            each = "each terminal and sub-channel" if self._links else "each terminal"
            raise InputError(f"an action is {size} priorities, one for {each}")
        if self._links:
            pairs = view.assign(1 + priorities.reshape(view.subchannel_success.shape))
            decision.output[:] = pairs.any(axis=2)
            decision.subchannel[:] = np.where(decision.output, pairs.argmax(axis=2), UNASSIGNED)
        else:
            decision.output[:] = view.top_k(priorities)
        self.block.play_until(BEFORE_SCHEDULING)
        truncated = self.block.clock.slot >= self.episode_slots
        return self._observe(), self.rewards.collect().mean(axis=1), truncated


class SchedulingEnv(gymnasium.Env[Array, Array]):
    """Observes log(1 + x) of N squared errors, N urgencies, N ages and N chances of delivery.

    The action is N priorities, of which the K highest transmit. The reward is the terminals' mean
    reward for `metric`, the scenario's headline metric by default. On a `parallel` link, chances
    and priorities are N x K, terminal by terminal, and the best matching transmits.
    """

    def __init__(
        self,
        scenario: ScenarioSource | None = None,
        overrides: Mapping[str, Any] | None = None,
        metric: str | None = None,
        episode_slots: int = 200,
    ) -> None:
        self._core = _Scheduling(1, scenario, overrides, metric, episode_slots)
        self.observation_space = self._core.observation_space
        self.action_space = self._core.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        return self._core.reset(self.np_random)[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, truncated = self._core.step(np.asarray(action)[None])
        return observation[0], float(reward[0]), False, truncated, {}


class SchedulingVectorEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` copies of SchedulingEnv in one block. All end, and start again, together."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource | None = None,
        overrides: Mapping[str, Any] | None = None,
        metric: str | None = None,
        episode_slots: int = 200,
    ) -> None:
        self._core = _Scheduling(num_envs, scenario, overrides, metric, episode_slots)
        self.num_envs, self._ended = num_envs, False
        self.single_observation_space = self._core.observation_space
        self.single_action_space = self._core.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._ended = False
        return self._core.reset(self.np_random), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._ended:
            observations, rewards = self.reset()[0], np.zeros(self.num_envs)
        else:
            observations, rewards, self._ended = self._core.step(np.asarray(actions))
        never = np.zeros(self.num_envs, bool)
        return observations, rewards, never, never | self._ended, {}


def _part(plant: Plant, terminals: slice) -> Plant:
    keys: dict[str, Any] = {"count": len(range(plant.count)[terminals])}
    if not (sampler := sampler_of(plant)).on_demand:
        keys["sampling"] = sampler.for_terminals(plant, terminals)
    return plant.model_copy(update=keys)


class RemoteControlEnv(gymnasium.Env[Array, Any]):
    """Observes terminal 0's estimate after the delivery, and its age, and any next reference.

    The other terminals keep their controllers, and the scenario's first scheduler runs the uplink.
    With episodes the reward is 1 for each step, or the environment's own; otherwise it is minus the
    terminal's control cost or tracking error, and an episode lasts `episode_slots`. A continuous
    action in [-1, 1] is multiplied by `action_scale`.
    """

    def __init__(
        self,
        scenario: ScenarioSource | None = None,
        overrides: Mapping[str, Any] | None = None,
        episode_slots: int = 200,
        action_scale: float = 1.0,
    ) -> None:
        point = _point(scenario, _CARTS, overrides)
        check_outside_control(point)
        first, *others = point.scenario.plants
        self._episodic, self._tracks = isinstance(first, EpisodicPlant), first.target(0) is not None
        if not (self._episodic or self._tracks or first.cost):
            raise InputError(
                "the agent's reward is minus the control cost; give one", "plants.0.cost"
            )
        own = _part(first, slice(1)).model_copy(update={"controller": OutsideController()})
        rest = [_part(first, slice(1, None))] if first.count > 1 else []
        self._point = changed(point, {"plants": [own, *rest, *others]})
        self._episode_slots = episode_slots
        size = first.states + 1 + np.size(np.array(first.target(0))) * self._tracks
        self.observation_space = Box(-_LARGEST, _LARGEST, (size,), np.float32)
        self.action_space = (
            Discrete(first.choices) if first.choices else Box(-1, 1, (first.actions,))
        )
        self._action_scale = action_scale

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._block = _new_block(self._point, self.np_random, 1)
        self._loop = self._block.loops[0]
        self._block.play_until(BEFORE_CONTROL)
        metric = "control_cost" if self._loop.plant.cost else "tracking_error"
        self._costs = None if self._episodic else Rewards(self._block, metric)
        return self._observe(), {}

    def _observe(self) -> Array:
        return _observed(self._loop.law.view.observation(True, self._tracks)[0])

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        loop = self._loop
        loop.command[0] = action if loop.plant.choices else self._action_scale * np.asarray(action)
        last_seen = self._observe()
        self._block.play_until(BEFORE_CONTROL)
        if self._costs is not None:
            reward = float(self._costs.collect()[0, 0])
            return self._observe(), reward, False, loop.clock.slot >= self._episode_slots, {}
        reward = 1.0 if loop.run.reward is None else float(loop.run.reward[0])
        if not loop.finished[0]:
            return self._observe(), reward, False, False, {}
        # The plant has restarted already, so the last estimate of this episode stands in.
        terminated = loop.run.failed is not None and bool(loop.run.failed[0])
        return last_seen, reward, terminated, not terminated, {}


gymnasium.register(
    "cosim/Scheduling-v0",
    "cosim.envs:SchedulingEnv",
    vector_entry_point="cosim.envs:SchedulingVectorEnv",
)
gymnasium.register("cosim/RemoteControl-v0", "cosim.envs:RemoteControlEnv")
