"""Any Gymnasium environment with a vector observation, as a plant."""

from functools import cached_property
from typing import Annotated, Any, Self

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from pydantic import Field, model_validator

from cosim.compute.arrays import Array, zeros
from cosim.compute.stages import Call
from cosim.compute.streams import Stream
from cosim.errors import InputError, blamed_on
from cosim.inputs.component import one_of
from cosim.inputs.parameters import whole
from cosim.protocols.loop import Predictor
from cosim.protocols.plant import (
    EpisodeLength,
    EpisodicPlant,
    PlantInputs,
    PlantRun,
    default_kind,
)

_UNLIMITED_EPISODE = 1000


class GymnasiumPlant(EpisodicPlant):
    """One environment for each terminal; its observation is the state."""

    disturbances, has_equations = 0, False

    count: Annotated[int, whole(1, 10_000)] = 1
    """Terminals with this plant."""
    predictor: Annotated[Predictor, one_of(Predictor)] = default_kind("hold")
    """hold, or identified."""
    max_steps: EpisodeLength | None = None  # type: ignore[assignment]
    """The longest episode; the environment's own limit, or 1000, if left out."""
    id: str
    """What gymnasium.make takes, such as Pendulum-v1."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Further arguments of gymnasium.make."""

    def _make(self, limit: int | None) -> gymnasium.Env[Any, Any]:
        try:
            return gymnasium.make(
                self.id, max_episode_steps=limit, disable_env_checker=True, **self.options
            )
        except Exception as error:
            raise InputError(f"Gymnasium cannot make it: {error}", "id") from None

    @cached_property
    def _interface(self) -> tuple[Any, Any, int]:
        env = self._make(self.max_steps)
        env.close()
        limit = (env.spec and env.spec.max_episode_steps) or _UNLIMITED_EPISODE
        return env.observation_space, env.action_space, limit

    @model_validator(mode="after")
    def _has_vector_spaces(self) -> Self:
        observations, actions, _ = self._interface
        if not (isinstance(observations, Box) and len(observations.shape) == 1):
            problem = f"{self.id} observes {observations}, not a vector"
            raise InputError(f"{problem}; use an environment with a one-dimensional Box", "id")
        if not (
            isinstance(actions, Discrete) or (isinstance(actions, Box) and len(actions.shape) == 1)
        ):
            mend = "use an environment with a Discrete or one-dimensional Box action"
            raise InputError(f"{self.id} acts in {actions}; {mend}", "id")
        return self

    @property
    def states(self) -> int:  # type: ignore[override]
        return int(self._interface[0].shape[0])

    @property
    def choices(self) -> int:  # type: ignore[override]
        return int(getattr(self._interface[1], "n", 0))

    @property
    def actions(self) -> int:  # type: ignore[override]
        return 1 if self.choices else int(self._interface[1].shape[0])

    @property
    def longest_episode(self) -> int:
        return self._interface[2]

    def check_lossy_downlink(self) -> None:
        if self.choices and self.actuator != "hold":
            problem = f"{self.id} has discrete actions, of which none means zero"
            raise InputError(f'{problem}; set actuator = "hold"', "actuator")

    def bind_step(self, state: Array, action: Array, noise: Array) -> Call:
        mend = "use the predictor hold, or identified with a file from `cosim identify`"
        raise InputError(f"the equations of a Gymnasium environment are not known; {mend}")

    def error_variance(self) -> float:
        """The mean squared change in one step under random actions: the error of `hold`."""
        states, _, episodes = self.random_rollouts(500, seed=0)
        changes = np.diff(states, axis=0)[np.diff(episodes) == 0]
        return float((changes**2).sum(axis=1).mean())

    def bind_actuation(self, action: Array) -> Call:
        space = self._interface[1]

        def actuate() -> None:
            if not self.choices:
                np.clip(action, space.low, space.high, out=action)
            elif self.choices == 2:
                action[:] = action > 0
            elif not np.isin(action, range(self.choices)).all():
                raise InputError(f"{self.id} takes the actions 0 to {self.choices - 1}; give one")

        return actuate

    def start(self, inputs: PlantInputs) -> PlantRun:
        batch, space = len(inputs.action), self._interface[1]
        # The engine ends an episode at its limit, and does not count that as a failure.
        envs = [self._make(self.longest_episode + 1) for _ in range(batch)]
        state, reward, ended = zeros(batch, self.states), zeros(batch), zeros(batch, dtype=bool)
        # Seeded for each episode, so its start does not depend on how earlier ones went.
        seeds = inputs.stream.child("resets").generator().integers(2**62, size=batch)

        def restart(which: Array = inputs.finished) -> None:
            with blamed_on(self.id):
                for i in np.flatnonzero(which):
                    seeds[i] += 1
                    state[i], _ = envs[i].reset(seed=int(seeds[i]))

        def step() -> None:
            actions = inputs.action.astype(space.dtype, order="C")
            chosen = (actions[:, 0] + space.start).tolist() if self.choices else actions
            with blamed_on(self.id):
                for i in np.flatnonzero(inputs.active):
                    state[i], reward[i], terminated, truncated, _ = envs[i].step(chosen[i])
                    ended[i] = terminated or truncated

        restart(~ended)
        return PlantRun(state, step, ended, restart, reward)

    def random_rollouts(self, steps: int, seed: int) -> tuple[Array, Array, Array]:
        """States, actions and episode numbers, one row for each step, under random actions."""
        space, stream = self._interface[1], Stream(seed).child("rollouts")
        action, finished = zeros(1, self.actions), np.ones(1, bool)
        run, rng = self.start(PlantInputs(stream, action, finished, finished)), stream.generator()
        if self.choices:
            actions = rng.integers(self.choices, size=(steps, 1)).astype(float)
        else:
            actions = rng.normal(size=(steps, self.actions))
            bounded = np.flatnonzero(space.bounded_below & space.bounded_above)
            low, high = space.low[bounded], space.high[bounded]
            actions[:, bounded] = rng.uniform(low, high, (steps, len(bounded)))
        # An action is often kept, which drives the state further than white noise does.
        fresh = np.where(rng.random(steps) < 0.3, np.arange(steps), 0)
        actions = actions[np.maximum.accumulate(fresh)]
        states, episodes, episode = np.empty((steps, self.states)), np.empty(steps, int), 0
        ended, length = False, 0
        for row in range(steps):
            states[row], episodes[row], action[0] = run.state[0], episode, actions[row]
            if ended:
                run.restart()
                episode, ended, length = episode + 1, False, 0
            else:
                run.step()
                length += 1
                ended = length == self.longest_episode or bool(np.any(run.failed))
        return states, actions, episodes
