"""Filling a command: the law is applied to the estimate as it is predicted for each later slot."""

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.products import bind_copy, bind_products
from cosim.compute.stages import Call, chain, nothing
from cosim.engine.downlink.commands import Commands, bind_entry
from cosim.engine.downlink.expectation import Expectation
from cosim.engine.law import Law, bind_actuation
from cosim.engine.plant_loop import PlantLoop


def bind_foresight(loop: PlantLoop, expectation: Expectation) -> Call:
    """Predict through the commands that are committed, up to the first slot that one can reach."""
    if not loop.timing.lead:
        return nothing
    plant, expected = loop.plant, zeros(*loop.action.shape)
    step = plant.predictor.bind_step(plant, loop.basis, expected)
    slots = (expectation.bind(ahead, expected, sent=False) for ahead in range(loop.timing.lead))
    return chain(bind_copy(loop.estimate, loop.basis), *(chain(expect, step) for expect in slots))


def bind_planning(
    loop: PlantLoop, commands: Commands, expectation: Expectation, delay_chances: Array
) -> Call:
    """Write all entries, after the law has given the first."""
    plant, timing, calls = loop.plant, loop.timing, [bind_entry(commands, 0, loop.command)]
    if timing.entries == 1:
        return calls[0]
    future, applied = zeros(*loop.basis.shape), zeros(*loop.action.shape)
    law = Law(plant, future, loop.terminals.age, loop.clock, loop.stream.child("plan"))
    step = plant.predictor.bind_step(plant, future, applied)
    is_buffered, identity = plant.actuator == "buffer", np.eye(plant.actions)
    own_plan = loop.law.plan if is_buffered else None
    calls += [bind_copy(loop.basis, future), bind_copy(loop.command, law.output)]
    for entry in range(1, timing.entries):
        ahead = timing.lead + entry
        # Only a buffer uses an entry after it has used the one before.
        if is_buffered and ahead > timing.signalling.longest_delay:
            calls.append(bind_copy(law.output, applied))
        else:
            own = float(delay_chances[:ahead].sum()) * is_buffered
            mix = bind_products(
                applied, ((1 - own) * identity, applied), (own * identity, law.output)
            )
            calls += [expectation.bind(ahead - 1, applied, sent=False), mix]
        if own_plan is not None and entry < own_plan.shape[2]:
            act = chain(
                bind_copy(own_plan[..., entry], law.output), bind_actuation(plant, law.output)
            )
        else:
            act = chain(law.bind_view(ahead), law.act)
        calls += [step, act, bind_entry(commands, entry, law.output)]
    return chain(*calls)
