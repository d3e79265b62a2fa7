"""The run state of one plant entry: plants, estimates, weights and actions."""

from cosim.compute.arrays import Array, read_only, zeros
from cosim.compute.products import bind_copy
from cosim.compute.stages import Call, Stage, View, as_stage, chain, nothing
from cosim.engine.frames import start_frame
from cosim.engine.history import History
from cosim.engine.law import Law
from cosim.engine.terminals import Terminals, Totals
from cosim.errors import blamed_on
from cosim.formulas.binding import Place
from cosim.protocols.loop import ContextView
from cosim.protocols.plant import Plant, PlantInputs, raw_outputs_of
from cosim.scenario.timing import Timing


class PlantLoop:
    """Vectors are (batch, dimensions), with batch = replications x count."""

    def __init__(
        self,
        plant: Plant,
        span: slice,
        timing: Timing,
        terminals: Terminals,
        totals: Totals,
        view: View,
    ) -> None:
        self.place = Place(view.clock, span, timing.fleet.terminals)
        self.plant = plant = plant.placed(self.place)
        self.span, self.timing = span, timing
        self.clock, self.stream = clock, stream = view.clock, view.stream
        self.terminals, self._totals = terminals.part(span), totals
        batch = self.terminals.age.size

        self.estimate = zeros(batch, plant.states)
        self.basis = zeros(batch, plant.states) if timing.lead else self.estimate
        """The estimate for the first slot that a command can reach."""
        self.law = Law(
            plant, self.basis, self.terminals.age, self.place, stream.child("controller")
        )
        self.command = self.law.output
        self.action = self.command if timing.downlink is None else zeros(batch, plant.actions)
        self.assumed = self.action if timing.knows_actions else zeros(batch, plant.actions)
        """The action that the controller takes to have been applied."""

        self.finished = zeros(batch, dtype=bool)
        with blamed_on(plant.title):
            self.run = plant.start(
                PlantInputs(stream, self.action, self.finished, self.terminals.active)
            )
        self.state = self.estimate[:] = self.run.state

        sensed = Stage(nothing, self.state)
        if plant.sensor is not None:
            sensed = plant.sensor.start(plant, self.state, self.action, stream.child("sensor"))
        self.measurement, is_raw = sensed.output, raw_outputs_of(plant) is not None
        recentre, self.prediction = start_frame(
            plant,
            self.state,
            self.state if is_raw else self.measurement,
            self.estimate,
            self.assumed,
        )
        self.history = History(clock, timing.memory, self.prediction.drive)
        self.step = chain(recentre, self.run.step, sensed.run, self.history.record)
        self.weight, self.next_weight, self.advance_context = self._start_context()

    def total(self, name: str, dtype: type = float) -> Array:
        return self._totals.of(name, self.span, dtype)

    def measured_weight(self, after: bool) -> Array:
        """The weights of the next measuring point, as the scheduler decides."""
        return self.weight if after else self.next_weight

    def _start_context(self) -> tuple[Array, Array, Call]:
        context, batch = self.plant.context, len(self.state)
        stream = self.stream.child("context")
        view = ContextView(
            self.clock,
            stream,
            batch // self.plant.count,
            self.plant.count,
            self.place,
            self.plant,
            read_only(self.state),
            read_only(self.action),
            self.terminals.level,
        )
        shape = (batch, self.plant.states if context.per_dimension else 1)
        with blamed_on(context.title):
            stage = as_stage(view.as_batch(context.start(view)), zeros(*shape), context.title)
        next_weight = stage.output.reshape(shape, order="F")
        if context.reads_state(self.plant) or stage.run is nothing:
            return next_weight, next_weight, stage.run
        self.clock.slot = -1
        stage.run()
        self.clock.slot = 0
        weight = zeros(*shape)
        return weight, next_weight, chain(bind_copy(next_weight, weight), stage.run)
