"""Actor-critic training of a controller, a scheduler, or both, with one critic for each terminal.

The controller learns by proximal policy optimization. The scheduler's score is fitted to what the
critic says a transmission is worth. Each transmission is charged the worth of the best one that
was turned down, so that a terminal's value reflects the slots it takes from the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from controllers.networks import SCHEDULER_WIDTH, Actor, Critic, Network, typical_size
from cosim.core.arrays import Array
from cosim.core.perceptron import Perceptron

Law = Callable[[Array], Array]


@dataclass(frozen=True)
class Experience:
    """Arrays of (slots, batch, ...). A step runs from one slot's delivery to the next one's."""

    estimate: Array
    action: Array
    """For discrete actions, the choice's number."""
    features: Array
    """What the scheduler saw."""
    features_if_delivered: Array
    delivered: Array
    success: Array
    reward: Array
    attempted: Array
    """Whether the terminal transmitted at the end of the step."""
    ended: Array
    active: Array
    refused_score: Array
    """The highest score that the scheduler turned down in the replication."""


class Arena(Protocol):
    """Closed loops to learn from. Without a law or a score, the scenario's own are used."""

    choices: int

    def demonstrate(self, slots: int) -> Experience: ...

    def play(self, slots: int, law: Law | None, score: Law | None) -> Experience: ...


@dataclass(frozen=True)
class Recipe:
    controller: bool
    scheduler: bool
    iterations: int
    warm_start: bool = True
    """Whether the controller first imitates the scenario's own."""
    slots: int = 64
    discount: float = 0.98
    trace_decay: float = 0.9
    clip: float = 0.2
    learning_rate: float = 2e-3
    actor_learning_rate: float = 1e-3
    minibatch: int = 4096
    critic_only_iterations: int = 8


def _tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32))


def _joined(parts: Sequence[Experience]) -> dict[str, Tensor]:
    return {
        field.name: _tensor(np.concatenate([getattr(part, field.name) for part in parts], axis=1))
        for field in fields(Experience)
    }


class Trainer:
    def __init__(self, arenas: Sequence[Arena], recipe: Recipe) -> None:
        self.arenas, self.recipe, self.iteration = arenas, recipe, 0
        self.choices = arenas[0].choices
        shown = _joined([arena.demonstrate(4 * recipe.slots) for arena in arenas])
        rewards = shown["reward"]
        shown = {name: values.flatten(0, 1) for name, values in shown.items()}
        self.mean_reward = rewards.mean()
        self.reward_scale = float(rewards.std()) / (1 - recipe.discount**2) ** 0.5 or 1.0

        self.critic = Critic(shown["features"])
        self.actor = (
            Actor(shown["estimate"], shown["action"], self.choices) if recipe.controller else None
        )
        scale = typical_size(shown["features"])
        self.scorer = Network(scale, SCHEDULER_WIDTH, torch.ones(1)) if recipe.scheduler else None
        if self.actor is not None and recipe.warm_start:
            self._imitate(self.actor.network, shown["estimate"], shown["action"])
        rates = (recipe.learning_rate, recipe.actor_learning_rate, recipe.learning_rate)
        self.learners = [
            (module, rate)
            for module, rate in zip((self.critic, self.actor, self.scorer), rates, strict=True)
            if module is not None
        ]
        self.optimizer = torch.optim.Adam(
            [{"params": m.parameters()} for m, _ in self.learners], fused=True
        )

    def networks(self) -> dict[str, Perceptron]:
        trained = {"controller": self.actor and self.actor.network, "scheduler": self.scorer}
        return {role: network.export() for role, network in trained.items() if network is not None}

    def _imitate(self, network: Network, estimates: Tensor, actions: Tensor) -> None:
        steps, optimizer = 1500, torch.optim.Adam(network.parameters())
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = 1e-2 * (1 - step / steps)
            rows = torch.randint(len(estimates), (1024,))
            output, wanted = network(estimates[rows]), actions[rows]
            if self.choices:
                # Smoothing leaves the policy some doubt, without which it would never explore.
                loss = cross_entropy(output, wanted[:, 0].long(), label_smoothing=0.02)
            else:
                loss = mse_loss(output / network.output_scale, wanted / network.output_scale)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    @torch.no_grad()
    def _act(self, estimates: Array) -> Array:
        assert self.actor is not None
        return self.actor(_tensor(estimates)).sample().numpy().reshape(len(estimates), -1)

    @torch.no_grad()
    def _score(self, features: Array) -> Array:
        assert self.scorer is not None
        return self.scorer(_tensor(features)).numpy()[:, 0]

    def improve(self) -> None:
        """Play one batch with the present networks, and take a pass of gradient steps over it."""
        recipe = self.recipe
        critic_ready = self.iteration >= recipe.critic_only_iterations
        law = self._act if self.actor is not None else None
        score = self._score if self.scorer is not None and critic_ready else None
        batch = self._targets(
            _joined([arena.play(recipe.slots, law, score) for arena in self.arenas])
        )
        for group, (_, rate) in zip(self.optimizer.param_groups, self.learners, strict=True):
            group["lr"] = rate * (1 - self.iteration / recipe.iterations)
        for rows in torch.randperm(len(batch["return"])).split(recipe.minibatch):
            self.optimizer.zero_grad()
            self._loss(
                {name: values.index_select(0, rows) for name, values in batch.items()}, critic_ready
            ).backward()
            for module, _ in self.learners:
                nn.utils.clip_grad_norm_(module.parameters(), 1.0)
            self.optimizer.step()
        self.iteration += 1

    def _value(self, features: Tensor) -> Tensor:
        return torch.stack([self.critic(slot) for slot in features])  # a slot stays in cache

    @torch.no_grad()
    def _targets(self, played: dict[str, Tensor]) -> dict[str, Tensor]:
        recipe, arrived = self.recipe, played["delivered"] > 0
        after = torch.where(arrived[..., None], played["features_if_delivered"], played["features"])
        batch, reward = {"after": after}, played["reward"]
        if self.scorer is None:
            value = self._value(after)
        else:
            kept, fresh = (
                self._value(played["features"]),
                self._value(played["features_if_delivered"]),
            )
            value, worth = torch.where(arrived, fresh, kept), played["success"] * (fresh - kept)
            # Only the order matters. The root spends the network on the range where picks happen.
            batch |= {"features": played["features"], "score": worth.sign() * worth.abs().sqrt()}
        if not played["ended"].any():
            reward = reward - self.mean_reward  # a constant that the critic need not learn
        price = played["refused_score"].clamp(min=0).square().mean(dim=0)
        reward = reward / self.reward_scale - price * (
            played["attempted"] - played["attempted"].mean()
        )

        advantage = torch.zeros_like(value)
        for slot in reversed(range(len(value) - 1)):
            onward = recipe.discount * (1 - played["ended"][slot])
            surprise = reward[slot] + onward * value[slot + 1] - value[slot]
            advantage[slot] = surprise + onward * recipe.trace_decay * advantage[slot + 1]
        batch["return"] = value + advantage
        if self.actor is not None:
            action = played["action"][..., 0] if self.choices else played["action"]
            pairs = zip(played["estimate"], action, strict=True)
            batch |= {
                "estimate": played["estimate"],
                "action": action,
                "log_chance": torch.stack(
                    [self.actor(seen).log_prob(taken) for seen, taken in pairs]
                ),
                "advantage": (advantage - advantage.mean()) / (advantage.std() + 1e-12),
            }
        used = played["active"][:-1] > 0
        return {name: values[:-1][used] for name, values in batch.items()}

    def _loss(self, batch: dict[str, Tensor], critic_ready: bool) -> Tensor:
        loss = mse_loss(self.critic(batch["after"]), batch["return"])
        if self.scorer is not None:
            loss = loss + mse_loss(self.scorer(batch["features"])[:, 0], batch["score"])
        if self.actor is not None and critic_ready:
            log_chance = self.actor(batch["estimate"]).log_prob(batch["action"])
            ratio, clip = (log_chance - batch["log_chance"]).exp(), self.recipe.clip
            gains = (
                ratio * batch["advantage"],
                ratio.clamp(1 - clip, 1 + clip) * batch["advantage"],
            )
            loss = loss - torch.minimum(*gains).mean()
        return loss
