"""Any Python callable or torch module as the control law."""

import sys
from typing import Any

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import Call
from cosim.inputs.parameters import Function
from cosim.protocols.loop import Controller, ControllerView


class FunctionController(Controller):
    """Maps estimates (batch, states) to actions (batch, actions), or to one score per choice."""

    function: Function
    """module:name of a function or torch module; in Python, the object itself."""

    def start(self, view: ControllerView) -> Call:
        torch = sys.modules.get("torch")  # a user with a torch module has imported it
        is_module = torch is not None and isinstance(self.function, torch.nn.Module)
        law = _on_arrays(self.function) if is_module else self.function

        def act() -> Array:
            output = np.asarray(law(view.estimate))
            scores = view.plant.choices > 1 and output.shape[1:] == (view.plant.choices,)
            return output.argmax(axis=1) if scores else output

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
