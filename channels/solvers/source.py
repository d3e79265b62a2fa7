"""The scalar error processes that the dynamic programs can solve, and their grids."""

from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import numpy as np

from cosim.compute.arrays import Array
from cosim.errors import InputError, Unsolved
from cosim.features.analyses import SCALAR_SOLVERS
from cosim.protocols.fleet import Fleet
from cosim.protocols.loop import WeightChain
from cosim.protocols.plant import MOST_ATOMS, PENALTY_POWERS, Plant

MAX_MARKOV_LEVELS = 8


@dataclass(frozen=True)
class Source:
    """Q' = a (1 - D) Q + w with symmetric w, at the cost ω abs(Q)^power in each slot."""

    a: float
    noise_values: tuple[float, ...]
    noise_probabilities: tuple[float, ...]
    weights: WeightChain
    power: int

    @property
    def noise_std(self) -> float:
        return float(np.sqrt(np.square(self.noise_values) @ self.noise_probabilities))

    def has_atoms_off_the_grid(self) -> bool:
        """Whether errors take a few values that are no nodes, so a solved rate can be far off."""
        return len(self.noise_values) <= MOST_ATOMS and self.lattice_step() is None

    def lattice_step(self) -> float | None:
        """The spacing of the errors that can occur, if they lie on a lattice."""
        if self.a not in (0, 1) or len(self.noise_values) > MOST_ATOMS:
            return None
        largest = max(self.noise_values)
        ratios = [Fraction(value / largest).limit_denominator(20) for value in self.noise_values]
        if not np.allclose(np.array(ratios, float) * largest, self.noise_values, atol=0):
            return None
        return largest / lcm(*(ratio.denominator for ratio in ratios))


def sources_of(fleet: Fleet) -> list[Source]:
    """One for each plant entry, or an InputError that says which assumption fails."""
    SCALAR_SOLVERS.require(fleet)
    sources = [_source(plant) for plant in fleet.plants]
    for source, terminals in zip(sources, fleet.slices, strict=True):
        success = fleet.success[terminals].min()
        if (1 - success) * source.a**2 >= 1:
            raise Unsolved("needs (1 - p) a² < 1, without which errors are unbounded")
    return sources


def _source(plant: Plant) -> Source:
    system, weights = plant.linear_system(), plant.context.weight_chain()
    if system is None or (noise := system.scalar_noise) is None:
        raise InputError("needs scalar linear plants")
    if weights is None or len(set(weights.transitions)) > MAX_MARKOV_LEVELS:
        raise InputError(
            f"needs constant, iid or markov weights (up to {MAX_MARKOV_LEVELS} levels)"
        )
    order = np.argsort(noise[0])
    values, probabilities = noise[0][order], noise[1][order]
    mirrored = np.allclose(values, -values[::-1], atol=1e-9 * values[-1])
    if not (
        mirrored and np.allclose(probabilities, probabilities[::-1]) and plant.error_variance()
    ):
        raise InputError("needs noise that is symmetric about 0, and not always 0")
    a, power = abs(system.a.item()), PENALTY_POWERS[str(plant.penalty)]
    return Source(a, tuple(values.tolist()), tuple(probabilities.tolist()), weights, power)


class Grid:
    """abs(Q) at nodes from 0 to `reach`: evenly spaced below `knee`, and in proportion above.

    Functions are taken as linear in Q² between nodes and beyond the last. That is exact for the
    quadratic growth of the cost, so the heavy tail of an unstable plant is not cut off.
    """

    def __init__(self, source: Source, knee: float, reach: float, points: int) -> None:
        nodes = knee * np.sinh(np.linspace(0, np.arcsinh(reach / knee), points))
        if (step := source.lattice_step()) is not None:
            nodes = np.unique(np.round(nodes / step)) * step
        self.source, self.squares = source, nodes**2

        following = source.a * nodes[:, None] + source.noise_values
        self.penalty: Array = np.abs(following) ** source.power @ source.noise_probabilities
        """E[δ(Q')] from each node without a delivery."""

        size = len(nodes)
        cell = (np.searchsorted(self.squares, following**2, side="right") - 1).clip(max=size - 2)
        upper = (following**2 - self.squares[cell]) / np.diff(self.squares)[cell]
        positions = (size * np.arange(size)[:, None] + cell).ravel()
        moves = sum(
            np.bincount(positions + side, (share * source.noise_probabilities).ravel(), size**2)
            for side, share in enumerate((1 - upper, upper))
        )
        self.drift: Array = np.reshape(moves, (size, size))
        """Row i takes a function of Q' to its expectation from node i without a delivery."""
