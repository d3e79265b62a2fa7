"""The torch side of a Perceptron, and the policy built on it."""

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal
from torch.nn.functional import cross_entropy, mse_loss, one_hot

from cosim.networks.perceptron import Perceptron

CONTROLLER_WIDTH = 100
SCHEDULER_WIDTH = 48
_CRITIC_WIDTH = 64
LARGEST_INPUT = 1e15  # its square still fits single precision
# Of a typical continuous action. A learned spread shrinks before the law is good.
_EXPLORATION = 0.5


def typical_size(rows: Tensor) -> Tensor:
    """The root mean square of each column, or 1 for a column of zeros."""
    size = rows.square().mean(dim=0).sqrt()
    return torch.where(size > 0, size, 1.0)


class Network(nn.Module):
    """One hidden ReLU layer, between fixed scales that keep its weights of order 1."""

    def __init__(self, input_scale: Tensor, hidden: int, output_scale: Tensor) -> None:
        super().__init__()
        self.input_scale, self.output_scale = input_scale, output_scale
        self.hidden = nn.Linear(len(input_scale), hidden)
        self.output = nn.Linear(hidden, len(output_scale))

    def forward(self, rows: Tensor) -> Tensor:
        return self.output(self.hidden(rows / self.input_scale).relu()) * self.output_scale

    @torch.no_grad()
    def export(self) -> Perceptron:
        output = (
            self.output.weight * self.output_scale[:, None],
            self.output.bias * self.output_scale,
        )
        tensors = (self.input_scale, self.hidden.weight, self.hidden.bias, *output)
        return Perceptron(*(tensor.detach().numpy().copy() for tensor in tensors))


def imitate(network: Network, inputs: Tensor, actions: Tensor, is_discrete: bool) -> None:
    """Fit a network to another controller's actions."""
    steps, optimizer = 1500, torch.optim.Adam(network.parameters())
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 - step / steps)
        rows = torch.randint(len(inputs), (1024,))
        output, wanted = network(inputs[rows]), actions[rows]
        if is_discrete:
            # Smoothing leaves the policy some doubt, without which it would never explore.
            loss = cross_entropy(output, wanted[:, 0].long(), label_smoothing=0.02)
        else:
            loss = mse_loss(output / network.output_scale, wanted / network.output_scale)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


class Actor(nn.Module):
    """A random policy for training. Simulation takes its most likely action."""

    def __init__(self, estimates: Tensor, actions: Tensor, choices: int) -> None:
        super().__init__()
        output_scale = torch.ones(choices) if choices else typical_size(actions)
        self.network = Network(typical_size(estimates), CONTROLLER_WIDTH, output_scale)
        self.choices = choices

    def forward(self, estimates: Tensor) -> Distribution:
        output = self.network(estimates)
        if self.choices:
            return Categorical(logits=output, validate_args=False)
        spread = _EXPLORATION * self.network.output_scale
        return Independent(Normal(output, spread, validate_args=False), 1, validate_args=False)


class Critic(nn.Module):
    """The discounted future reward of one terminal, from its features after the delivery."""

    def __init__(self, input_scale: Tensor, arenas: int) -> None:
        super().__init__()
        self.input_scale, width = input_scale, _CRITIC_WIDTH
        self.first = nn.Linear(len(input_scale), width)
        self.arena_bias = nn.Parameter(torch.zeros(arenas, width))
        self.rest = nn.Sequential(
            nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        )

    def forward(self, features: Tensor, arena: Tensor) -> Tensor:
        bias = one_hot(arena, len(self.arena_bias)).float() @ self.arena_bias
        return self.rest(self.first(features / self.input_scale) + bias).squeeze(-1)
