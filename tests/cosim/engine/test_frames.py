import numpy as np
import pytest

import cosim
from helpers import first


class OnChange(cosim.Sampler):
    def start(self, view):
        last = np.zeros_like(view.state)

        def is_due():
            due = np.abs(view.state - last)[:, 0] > 2
            last[due] = view.state[due]
            return due

        return is_due


class Exact(cosim.Sensor):
    def start(self, view):
        return lambda: view.state


class FarOut(cosim.Context):
    def mean(self):
        return 1.0

    def start(self, view):
        return lambda: 1 + view.state[:, 0] ** 2


class Even(FarOut):
    def start(self, view):
        return lambda: np.ones_like(view.state[:, 0]) * np.ones(len(view.state))


@pytest.mark.parametrize("part", [{"sampling": OnChange}, {"sensor": Exact}, {"context": FarOut}])
def test_a_part_that_reads_the_state_of_an_unstable_source_is_refused(part):
    assert first({"kind": "linear", "a": 0.9} | part, ["aoi"], slots=50).metrics["age"]
    with pytest.raises(cosim.InputError, match=r"reads view\.state, but this source is unstable"):
        first({"kind": "linear", "a": 1.1} | part, ["aoi"], slots=50)


def test_a_part_that_needs_only_the_shape_of_that_state_runs():
    source = {"kind": "linear", "a": 1.1}
    own, plain = (first(source | part, ["aoi"], slots=50) for part in ({"context": Even}, {}))
    assert own.metrics["uoi"].mean == pytest.approx(plain.metrics["uoi"].mean)
