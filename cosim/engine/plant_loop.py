"""The run state of one plant entry: plants, estimates, weights and actions."""

from cosim.compute.arrays import Array, read_only, zeros
from cosim.compute.products import bind_copy
from cosim.compute.stages import Call, Clock, Stage, as_stage, chain, nothing
from cosim.compute.streams import Stream
from cosim.engine.frames import start_frame
from cosim.engine.terminals import Terminals, Totals
from cosim.errors import blamed_on
from cosim.protocols.loop import ContextView, ControllerView
from cosim.protocols.plant import Plant, PlantInputs


class PlantLoop:
    """Vectors are (batch, dimensions), with batch = replications x count."""

    def __init__(
        self,
        plant: Plant,
        span: slice,
        terminals: Terminals,
        totals: Totals,
        clock: Clock,
        stream: Stream,
    ) -> None:
        self.plant, self.span, self.clock, self.stream = plant, span, clock, stream
        self.terminals, self._totals = terminals.part(span), totals
        batch = self.terminals.age.size

        self.estimate = zeros(batch, plant.states)
        command = self.start_controller(self.estimate, clock, stream.child("controller"))
        self.control, self.action = command.run, command.output

        self.finished = zeros(batch, dtype=bool)
        with blamed_on(plant.title):
            self.run = plant.start(
                PlantInputs(stream, self.action, self.finished, self.terminals.active)
            )
        self.state = self.estimate[:] = self.run.state

        sensed = Stage(nothing, self.state)
        if plant.sensor is not None:
            sensed = plant.sensor.start(plant, self.state, self.action, stream.child("sensor"))
        self.measurement = sensed.output

        recentre, self.prediction = start_frame(
            plant, self.state, self.measurement, self.estimate, self.action
        )
        predict = self.prediction.bind_step(self.estimate)
        self.step = chain(recentre, self.run.step, sensed.run, predict)
        self.weight, self.next_weight, self.advance_context = self._start_context()

    def total(self, name: str, dtype: type = float) -> Array:
        return self._totals.of(name, self.span, dtype)

    def measured_weight(self, after: bool) -> Array:
        """The weights of the next measuring point, as the scheduler decides."""
        return self.weight if after else self.next_weight

    def start_controller(self, estimate: Array, clock: Clock, stream: Stream) -> Stage:
        """The action that the plant would apply for an estimate."""
        plant, action = self.plant, zeros(len(estimate), self.plant.actions)
        if plant.controller is None:
            return Stage(nothing, action)
        with blamed_on(plant.controller.title):
            law = plant.controller.start(ControllerView(clock, stream, plant, read_only(estimate)))
        stage = as_stage(law, action, plant.controller.title)
        return Stage(chain(stage.run, plant.bind_actuation(stage.output)), stage.output)

    def _start_context(self) -> tuple[Array, Array, Call]:
        context, batch = self.plant.context, len(self.state)
        stream = self.stream.child("context")
        view = ContextView(self.clock, stream, read_only(self.state), self.terminals.level)
        shape = (batch, self.plant.states if context.per_dimension else 1)
        with blamed_on(context.title):
            stage = as_stage(context.start(view), zeros(*shape), context.title)
        next_weight = stage.output.reshape(shape, order="F")
        if context.from_state or stage.run is nothing:
            return next_weight, next_weight, stage.run
        self.clock.slot = -1
        stage.run()
        self.clock.slot = 0
        weight = zeros(*shape)
        return weight, next_weight, chain(bind_copy(next_weight, weight), stage.run)
