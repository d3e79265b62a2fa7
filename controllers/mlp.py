"""A trained multi-layer perceptron as the control law."""

from cosim.compute.arrays import zeros
from cosim.compute.stages import Call, Stage
from cosim.errors import InputError, located
from cosim.inputs.parameters import File
from cosim.networks.perceptron import Bundled, Perceptron, policy_file, read_network
from cosim.protocols.loop import Controller, ControllerView
from cosim.protocols.plant import Plant


class Mlp(Controller):
    """A network from `cosim train`. With discrete actions, the largest output wins."""

    path: File | None = None
    """A policy file of your own."""
    bundled: Bundled = "cartpole"
    """Without a path: cartpole, or cartpole-pair, which was trained with the learned scheduler."""

    def network(self) -> Perceptron:
        return read_network(policy_file(self.path, self.bundled), "controller")

    def check(self, plant: Plant) -> None:
        with located("path"):
            network = self.network()
        needed = (plant.states, plant.choices or plant.actions)
        if (network.inputs, network.outputs) != needed:
            raise InputError(
                f"the policy has {network.inputs} inputs and {network.outputs} outputs, but "
                f"{plant.title} needs {needed[0]} and {needed[1]}; "
                "use another controller, from which `cosim train --scenario` can train one",
                "path",
            )

    def start(self, view: ControllerView) -> Call:
        return network_law(self.network(), view)


def network_law(network: Perceptron, view: ControllerView) -> Call:
    if view.plant.choices == 2:
        network = network.margin()
    outputs = zeros(len(view.estimate), network.outputs)
    evaluate = Stage(network.bind(view.estimate, outputs), outputs)
    return (lambda: evaluate().argmax(axis=1)) if view.plant.choices > 2 else evaluate
