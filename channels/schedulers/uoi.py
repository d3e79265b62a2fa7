"""The paper's update index, and its centralized scheduler."""

from channels.solvers.theory import shares, theorem_two
from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import Scheduler, SchedulerView


@kernel
def _index(error: Array, urgency: Array, on_error: Array, on_urgency: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = on_error[i] * error[i] + on_urgency[i] * urgency[i]


def update_index(view: SchedulerView, share: Array | float) -> Stage:
    """J = p Σ_d (ω̄ (1/(pπ) - 1) + ω_d) Q_d², where π is a terminal's share of the slots."""
    success, index = view.success, view.zeros()
    on_error = view.mean_weight * (1 / share - success) * (success > 0)
    arrays = (view.squared_error, view.urgency, view.tiled(on_error), view.tiled(success), index)
    return Stage(bind(_index, *map(flat, arrays)), index)


class Uoi(Scheduler):
    """The paper's centralized scheme: the K largest update indices."""

    def upper_bound(self, fleet: Fleet) -> tuple[str, float] | None:
        return theorem_two(fleet)

    def start(self, view: SchedulerView) -> Call:
        index = update_index(view, shares(view.fleet))
        return view.largest(index.output, index.run)
