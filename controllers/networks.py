"""The torch side of a Perceptron, and the policy built on it."""

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal
from torch.nn.functional import cross_entropy, mse_loss, one_hot

from cosim.networks.perceptron import Perceptron

CONTROLLER_WIDTH = 100
SCHEDULER_WIDTH = 48
_CRITIC_WIDTH = 64
LARGEST_INPUT = 1e15  # Its square still fits single precision.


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

    def __init__(self, input_size: Tensor, action_size: Tensor, choices: int, width: int) -> None:
        super().__init__()
        output_scale = torch.ones(choices) if choices else action_size
        self.network = Network(input_size, width, output_scale)
        self.choices, self.exploration = choices, 0.5
        """The spread of a continuous action, over its typical size."""

    def forward(self, estimates: Tensor) -> Distribution:
        output = self.network(estimates)
        if self.choices:
            return Categorical(logits=output, validate_args=False)
        spread = self.exploration * self.network.output_scale
        return Independent(Normal(output, spread, validate_args=False), 1, validate_args=False)


class Critic(nn.Module):
    """The discounted future reward of one terminal, from its features after the delivery.

    One network serves all arenas, each of which has a bias of its own in the first layer.
    """

    def __init__(self, input_scale: Tensor, arenas: int) -> None:
        super().__init__()
        self.input_scale, width = input_scale, _CRITIC_WIDTH
        self.first = nn.Linear(len(input_scale), width)
        self.arena_bias = nn.Parameter(torch.zeros(arenas, width))
        self.rest = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.last, self.offset, self.unit = nn.Linear(width, 1), 0.0, 1.0

    def forward(self, features: Tensor, arena: Tensor) -> Tensor:
        bias = one_hot(arena, len(self.arena_bias)).float() @ self.arena_bias
        hidden = self.rest(self.first(features / self.input_scale) + bias)
        return self.offset + self.unit * self.last(hidden).squeeze(-1)

    @torch.no_grad()
    def rescale(self, offset: float, unit: float) -> None:
        """Change the output's offset and unit, but no value (Pop-Art, arXiv 1602.07714)."""
        self.last.weight *= self.unit / unit
        self.last.bias.mul_(self.unit).add_(self.offset - offset).div_(unit)
        self.offset, self.unit = offset, unit
