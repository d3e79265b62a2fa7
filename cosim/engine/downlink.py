"""What the actuator applies when a command is lost."""

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.stages import Clock
from cosim.engine.plant_loop import PlantLoop


class Actuator:
    """Replaces lost commands in place, so that the predictor too steps with what was applied."""

    def __init__(self, loop: PlantLoop, good: Array) -> None:
        plant = loop.plant
        self.loop, self.good = loop, flat(good[:, loop.span])[:, None]
        length = plant.buffer_length if plant.actuator == "buffer" else 1
        self.fallback = zeros(*loop.action.shape, length)
        """What to apply in each of the coming slots if nothing more arrives."""
        if plant.actuator == "buffer":
            self.future, self.future_clock = zeros(*loop.state.shape), Clock()
            self.plan = loop.start_controller(
                self.future, self.future_clock, loop.stream.child("plan")
            )
            self.predict = plant.predictor.bind_step(plant, self.future, self.plan.output)

    def apply(self) -> None:
        loop = self.loop
        self.fallback[loop.finished] = 0
        np.copyto(loop.action, self.fallback[..., 0], where=~self.good)
        if loop.plant.actuator == "hold":
            self.fallback[..., 0] = loop.action
        elif loop.plant.actuator == "buffer":
            self.fallback[..., :-1] = self.fallback[..., 1:]
            self.fallback[..., -1] = 0
            self._buffer_plan()

    def _buffer_plan(self) -> None:
        self.future[:], self.plan.output[:] = self.loop.estimate, self.loop.action
        for ahead in range(self.fallback.shape[-1]):
            self.predict()
            self.future_clock.slot = self.loop.clock.slot + ahead + 1
            np.copyto(self.fallback[..., ahead], self.plan(), where=self.good)
