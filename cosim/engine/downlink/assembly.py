"""The downlink of a block: one link for every plant, and each entry's commands."""

from cosim.compute.arrays import zeros
from cosim.compute.stages import Call, chain, nothing
from cosim.engine.channel import fates_of, start_answers, start_channel
from cosim.engine.downlink.actuator import Actuator
from cosim.engine.downlink.commands import bind_sending, new_commands
from cosim.engine.downlink.expectation import Expectation
from cosim.engine.downlink.planner import bind_foresight, bind_planning
from cosim.engine.downlink.revision import Revision
from cosim.engine.plant_loop import PlantLoop
from cosim.packets.flight import Fates
from cosim.protocols.link import Link, LinkView, signalling_of
from cosim.protocols.plant import has_episodes, raw_sensors_of


class CommandPath:
    def __init__(self, loop: PlantLoop, link: Link, fates: Fates) -> None:
        timing, commands = loop.timing, new_commands(loop)
        expectation, actuator = Expectation(loop, link, commands), Actuator(loop, commands)
        self.through = fates.through
        self.revise: Call = nothing
        self.step: Call = nothing
        restart: Call = actuator.restart
        if timing.revised and not raw_sensors_of(loop.plant):  # a filter goes back by itself
            revision = Revision(loop)
            self.revise, self.step = revision.after_reception, revision.step
            restart = chain(restart, revision.restart)
        self.foresee = bind_foresight(loop, expectation)
        self.carry = chain(
            bind_planning(loop, commands, expectation),
            bind_sending(commands, fates, timing.signalling.hears),
            actuator.apply,
            nothing if timing.knows_actions else _bind_assumption(loop, expectation),
        )
        self.end_slot = chain(
            restart if has_episodes(loop.plant) else nothing,
            expectation.end_slot
            if timing.commands_kept > 1 or not timing.knows_actions
            else nothing,
        )


def _bind_assumption(loop: PlantLoop, expectation: Expectation) -> Call:
    """What the predictor is to step with, and what late answers say of the slots before."""
    if not loop.timing.memory:
        return expectation.bind(0, loop.assumed, sent=True)
    history, calls = loop.history, []
    spread = zeros(*loop.action.shape, loop.plant.actions)
    for back in range(loop.timing.revised, -1, -1):
        calls.append(expectation.bind(-back, loop.assumed, sent=True, spread=spread))
        calls += [
            history.mean.bind_write(loop.assumed, back),
            history.spread.bind_write(spread, back),
        ]
    return chain(*calls)


class Downlink:
    def __init__(self, link: Link | None, loops: list[PlantLoop], view: LinkView) -> None:
        self.paths: list[CommandPath] = []
        move: Call = nothing
        if link is not None:
            channel = start_channel(link, view)
            answer, fates = start_answers(
                signalling_of(link), view, channel.good, view.zeros(bool), channel.delay
            )
            controlled = (loop for loop in loops if loop.plant.actions)
            self.paths = [
                CommandPath(loop, link, fates_of(fates, loop.span)) for loop in controlled
            ]
            move = chain(channel.move, answer)
        self.revise = chain(*(path.revise for path in self.paths))
        self.foresee = chain(*(path.foresee for path in self.paths))
        self.carry = chain(move, *(path.carry for path in self.paths))
        self.step = chain(*(path.step for path in self.paths))
        self.end_slot = chain(*(path.end_slot for path in self.paths))
