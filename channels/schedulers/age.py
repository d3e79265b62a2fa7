"""Schedulers that rank terminals by an age."""

from channels.schedulers.ranking import serve
from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import Scheduler, SchedulerView


@kernel
def _index(age: Array, factor: Array, quadratic: float, out: Array) -> None:
    for i in range(out.size):
        out[i] = factor[i] * age[i] * (quadratic * age[i] + 1)


def _largest(view: SchedulerView, age: Array, factor: Array, *, quadratic: bool) -> Stage:
    """The top K of factor · age, or of factor · age (age + 1)."""
    index = view.zeros()
    compute = bind(_index, flat(age), flat(view.tiled(factor)), float(quadratic), flat(index))
    return serve(view, Stage(compute, index))


class Aoi(Scheduler):
    """The paper's age baseline: the K largest p · age · (age + 1)."""

    reads_errors = False

    def start(self, view: SchedulerView) -> Call:
        return _largest(view, view.age, view.success, quadratic=True)


class MaxWeight(Scheduler):
    """Max-weight on age: the K largest sqrt(ω̄ p) · age."""

    reads_errors = False

    def start(self, view: SchedulerView) -> Call:
        return _largest(view, view.age, (view.mean_weight * view.success) ** 0.5, quadratic=False)


class Aoii(Scheduler):
    """The K largest p · A · (A + 1), where A is the age of incorrect information."""

    def check(self, fleet: Fleet) -> None:
        if any(plant.aoii_tolerance is None for plant in fleet.plants):
            mend = "set aoii_tolerance on every plant"
            raise InputError(f"{self.title} must know which errors count as correct; {mend}")

    def start(self, view: SchedulerView) -> Call:
        return _largest(view, view.aoii, view.success, quadratic=True)
