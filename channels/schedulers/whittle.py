"""The Lagrangian index: what a transmission is worth, at the price that keeps to the budget."""

import numpy as np

from channels.solvers.lookup import bind_lookup
from channels.solvers.relaxation import relax
from channels.solvers.source import sources_of
from cosim.compute.products import bind_multiplication
from cosim.compute.stages import Call, Stage, chain
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import Scheduler
from cosim.protocols.scheduler_view import SchedulerView


def lagrangian_index(view: SchedulerView) -> Stage:
    """Return the stage that fills the index of `UoiWhittle`, of shape (replications, terminals)."""
    fleet, index = view.fleet, view.zeros()
    relaxation, calls = relax(fleet, fleet.subchannels), []
    solved = list(zip(relaxation.problems, relaxation.sparing, strict=True))
    factor = np.empty(fleet.terminals)
    for source, terminals in zip(sources_of(fleet), fleet.slices, strict=True):
        problems, policies = zip(
            *(pair for pair in solved if pair[0].grid.source == source), strict=True
        )
        tables = np.array([policy.value_of_transmitting(relaxation.price) for policy in policies])
        # A terminal between two solved link qualities takes the nearer table, scaled to its own.
        known = np.array([problem.success for problem in problems])
        success = fleet.success[terminals]
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, success)
        factor[terminals] = success / np.where(known[nearest] > 0, known[nearest], 1)
        calls.append(bind_lookup(view, terminals, problems[0].grid.squares, tables, nearest, index))
    tiled = view.tiled(factor)
    return Stage(chain(*calls, bind_multiplication(index, tiled, index)), index)


class UoiWhittle(Scheduler):
    """For scalar plants: the K largest Lagrangian indices, which value all future UoI.

    As in Whittle (1988), the limit of K transmissions in each slot is relaxed to a price λ for each
    one, at which the terminals use K in the mean. Each terminal then minimizes its own UoI plus
    that price, which policy iteration solves on a grid of errors. With the chance of delivery p::

        index = p (V(Q, ω) − V(0, ω))

    V is the relative cost to go under that solution, from the error that the slot's deliveries
    leave and the next weight ω. So the index compares keeping the error Q with correcting it.
    Whittle's own index would find a price for each state, where this one takes all states at λ.

    Examples
    --------
    >>> import cosim
    >>> urgent = {"kind": "iid", "weights": [1, 100], "probabilities": [0.95, 0.05]}
    >>> plants = [{"kind": "wiener", "count": 10, "context": urgent}]
    >>> cosim.load({"plants": plants, "schedulers": ["uoi-whittle"]}).schedulers[0].label
    'uoi-whittle'
    """

    fills_subchannels = True

    def check(self, fleet: Fleet) -> None:
        with self.explaining():
            sources_of(fleet)

    def warnings(self, fleet: Fleet) -> list[str]:
        return relax(fleet, fleet.subchannels).warnings()

    def start(self, view: SchedulerView) -> Call:
        with self.explaining():
            index = lagrangian_index(view)
        return view.largest(index.output, index.run)
