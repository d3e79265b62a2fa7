"""The paper's distributed scheme (Algorithm 1)."""

import numpy as np

from channels.schedulers.contention import ContentionWindow, WindowScheduler
from channels.schedulers.uoi import update_index
from channels.solvers.theory import expected_window, shares
from cosim.core.arrays import Array, zeros
from cosim.core.fleet import Fleet
from cosim.core.kernels import bind, kernel
from cosim.core.scheduler import SchedulerView
from cosim.core.stages import Call, Stage, chain


@kernel
def _back_off(
    index: Array, active: Array, uniform: Array, threshold: Array, window: int, backoff: Array
) -> None:
    for n in range(len(index)):
        for r in range(threshold.size):
            contends = active[n, r] & (index[n, r] > threshold[r])
            backoff[n, r] = np.int32(uniform[n, r] * window) if contends else window


@kernel
def _move_threshold(
    claimed: Array, length: Array, k: int, usual_length: float, step: float, threshold: Array
) -> None:
    for r in range(threshold.size):
        if claimed[r] < k:
            threshold[r] -= step
        elif length[r] < usual_length:
            threshold[r] += step


class UoiCsma(WindowScheduler):
    """Terminals whose index is above a moving threshold contend with a uniform backoff."""

    def warnings(self, fleet: Fleet) -> list[str]:
        if self.window > fleet.subchannels:
            return []
        stuck = "the threshold can never rise, so it does not settle and every terminal contends"
        return [f"with window <= subchannels {stuck}; widen the window", *super().warnings(fleet)]

    def settling_slots(self, fleet: Fleet) -> float:
        # The index grows as (N/K)², and the threshold climbs to it one step at a time.
        return 20 * (fleet.terminals / fleet.subchannels) ** 2

    def start(self, view: SchedulerView) -> Call:
        index, window = update_index(view, shares(view.fleet)), ContentionWindow(view, self.window)
        uniform, threshold = view.zeros(), zeros(view.replications)
        view.watch("threshold", threshold, settles=True)
        step = float(np.mean(view.mean_weight * view.error_variance))
        k, usual_length = view.subchannels, expected_window(view.subchannels, self.window)
        inputs = (index.output.T, view.active.T, uniform.T, threshold)
        contend = chain(
            index.run,
            view.stream.uniform(uniform),
            bind(_back_off, *inputs, self.window, window.backoff.T),
            window.resolve,
            bind(_move_threshold, window.claimed, window.length, k, usual_length, step, threshold),
        )
        return Stage(contend, window.decision)
