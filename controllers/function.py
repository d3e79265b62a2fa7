"""Any Python callable or torch module as the control law."""

import sys
from typing import Any

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import Call
from cosim.errors import InputError
from cosim.inputs.parameters import Function, Positive
from cosim.protocols.loop import Controller, ControllerView
from cosim.protocols.plant import Plant


class FunctionController(Controller):
    """Maps estimates (batch, states) to actions (batch, actions), or to one score per choice."""

    function: Function
    """module:name of a function or torch module; in Python, the object itself."""
    with_age: bool = False
    """Whether the estimate's age follows it, as one more column."""
    with_reference: bool = False
    """Whether the next slot's reference comes last."""
    action_scale: Positive = 1.0
    """A factor on continuous actions, such as that of RemoteControl-v0."""

    @property
    def reads_age(self) -> bool:  # type: ignore[override]
        return self.with_age

    def check(self, plant: Plant) -> None:
        if self.with_reference and plant.target(0) is None:
            raise InputError(f"{plant.title} has no reference; remove this key", "with_reference")
        if self.action_scale != 1 and plant.choices:
            raise InputError(f"{plant.title} has discrete actions; remove this key", "action_scale")

    def start(self, view: ControllerView) -> Call:
        torch = sys.modules.get("torch")  # a user with a torch module has imported it
        is_module = torch is not None and isinstance(self.function, torch.nn.Module)
        law = _on_arrays(self.function) if is_module else self.function

        def act() -> Array:
            output = np.asarray(law(view.observation(self.with_age, self.with_reference)))
            scores = view.plant.choices > 1 and output.shape[1:] == (view.plant.choices,)
            if scores:
                return output.argmax(axis=1)
            return output if self.action_scale == 1 else self.action_scale * output

        return act


def _on_arrays(module: Any) -> Any:
    import copy

    import torch

    # A copy in evaluation mode: dropout is off, and threads share no state.
    module = copy.deepcopy(module).eval()
    like = next(module.parameters(), torch.empty(0))

    def law(estimate: Array) -> Array:
        with torch.no_grad():
            return module(torch.tensor(estimate).to(like)).cpu().numpy()

    return law
