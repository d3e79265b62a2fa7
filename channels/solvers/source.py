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
class ScalarSource:
    """One terminal's error and weight, as the solvers see them::

        Q' = a (1 − D) Q + w,    at the cost ω |Q|^power in each slot

    D is 1 in a slot with a delivery. The noise w takes `noise_values` with `noise_probabilities`,
    which for a continuous noise are a discretization. It is symmetric about 0, so only the sizes of
    Q and of a matter. ω follows the chain `weights`.
    """

    a: float
    noise_values: tuple[float, ...]
    noise_probabilities: tuple[float, ...]
    weights: WeightChain
    power: int

    @property
    def noise_std(self) -> float:
        return float(np.sqrt(np.square(self.noise_values) @ self.noise_probabilities))

    def has_atoms_off_the_grid(self) -> bool:
        """Say whether a few noise values put the errors between the grid's nodes.

        The rate of a solved policy can then be far from its rate in a run.
        """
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


def sources_of(fleet: Fleet) -> list[ScalarSource]:
    """Return a source for each plant entry, or raise an InputError that says what is needed."""
    SCALAR_SOLVERS.require(fleet)
    sources = [_source(plant) for plant in fleet.plants]
    for source, terminals in zip(sources, fleet.slices, strict=True):
        success = fleet.success[terminals].min()
        if (1 - success) * source.a**2 >= 1:
            raise Unsolved("needs (1 - p) a² < 1, without which errors are unbounded")
    return sources


def _source(plant: Plant) -> ScalarSource:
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
    return ScalarSource(a, tuple(values.tolist()), tuple(probabilities.tolist()), weights, power)


class Grid:
    """The size of the error at a finite set of nodes, with the effect of one slot on it.

    The nodes are knee · sinh(s), for `points` equally spaced s, and run from 0 to `reach`. So they
    are evenly spaced below `knee`, and geometrically above it. If the errors lie on a lattice, the
    nodes are rounded to it.

    A function of Q is taken as linear in Q² between nodes and beyond the last. That is exact for
    the quadratic growth of the cost, so the heavy tail of an unstable plant is not cut off. With
    q_i the i-th node, and no delivery::

        penalty[i]     = E |a q_i + w|^power
        (drift @ f)[i] = E f(a q_i + w)

    A delivery makes the error 0, so row 0 of each serves after a delivery.

    Attributes
    ----------
    squares : (nodes,)
        The square of each node.
    penalty : (nodes,)
    drift : (nodes, nodes)
        Its rows add up to 1. Extrapolation beyond the last node can make an element negative.
    """

    def __init__(self, source: ScalarSource, knee: float, reach: float, points: int) -> None:
        nodes = knee * np.sinh(np.linspace(0, np.arcsinh(reach / knee), points))
        if (step := source.lattice_step()) is not None:
            nodes = np.unique(np.round(nodes / step)) * step
        self.source, self.squares = source, nodes**2

        following = source.a * nodes[:, None] + source.noise_values
        self.penalty: Array = np.abs(following) ** source.power @ source.noise_probabilities

        # Each next error is shared between the two nodes of its cell. `upper` is the upper's share.
        size = len(nodes)
        cell = (np.searchsorted(self.squares, following**2, side="right") - 1).clip(max=size - 2)
        upper = (following**2 - self.squares[cell]) / np.diff(self.squares)[cell]
        positions = (size * np.arange(size)[:, None] + cell).ravel()
        moves = sum(
            np.bincount(positions + side, (share * source.noise_probabilities).ravel(), size**2)
            for side, share in enumerate((1 - upper, upper))
        )
        self.drift: Array = np.reshape(moves, (size, size))
