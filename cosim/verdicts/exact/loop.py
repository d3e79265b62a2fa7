"""The matrices of one slot of a linear loop, for each pair of uplink and downlink events.

The state z of the jump system has these parts, at the start of a slot::

    state             x, the plant's state
    error             Q = x − x̂, before the slot's delivery
    sensor            s = x − the estimate of the terminal's own Kalman filter, if it has one
    held              x − the terminal's newest sample, predicted to this slot
    flying            the same for the packets sent 1, 2, ... slots ago
    commands          the planned actions of the commands that may still be in flight
    fallback          what the actuator applies if none of those arrives
    assumed_fallback  the controller's expectation of that, if it cannot be sure

Let e be the error that the delivery leaves: Q, or that of the adopted packet. The controller plans
from x − e, the actuator applies u, and the predictor, whose model is Â and B̂, assumes û. Then::

    x⁺ = A x + B u + G w
    Q⁺ = Â e + d,    d = G w + (A − Â) x + B u − B̂ û
    s⁺ = (I − LC) (A s + G w) − L V v

The errors of samples move as e does, and a new sample's error is s, or 0 without a sensor. L is
the steady Kalman gain, C the sensor's matrix and V V' the covariance of its noise. The noises w
and v are white, with unit covariance.

The code runs these equations once, on forms in place of numbers. The *form* of a quantity is the
matrix that takes (z, w, v) to it. Samples and estimates are kept as their errors, so that what does
not depend on x has exact zeros there, and an unstable x does not make a stable error look infinite.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.modes import OutOfReach
from cosim.scenario.timing import CommandLayout
from cosim.verdicts.exact.downlink import DownlinkEvent, DownlinkModel
from cosim.verdicts.exact.uplink import UplinkEvent

MAX_STATES = 160


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """One plant with its sensor, predictor, law and actuator.

    Attributes
    ----------
    a, b, noise_root
        A, B and G.
    predicted
        Â and B̂.
    gain
        K in the law u = −K x̂.
    steady_filter
        LC and LV, if there is a sensor.
    after
        Whether the error is measured after the delivery.
    """

    a: Array
    b: Array
    noise_root: Array
    predicted: tuple[Array, Array]
    gain: Array
    steady_filter: tuple[Array, Array] | None = None
    actuator: str = "zero"
    buffer_length: int = 0
    after: bool = False


class SlotMatrices(NamedTuple):
    """z⁺ = following @ z + noise @ (w, v). The others take z to the measured error, x and u."""

    following: Array
    noise: Array
    error: Array
    state: Array
    action: Array


class LoopForms:
    """The forms of a loop's quantities. `z` holds those of the state's parts, each as a list."""

    def __init__(self, loop: LinearLoop, uplink_delay: int, downlink: DownlinkModel) -> None:
        self.loop, self.downlink = loop, downlink
        (states, actions), self.longest = loop.b.shape, len(downlink.delays) - 1
        self.layout = CommandLayout(downlink.delays, loop.buffer_length)
        self.lead, self.plan_length = self.layout.lead, self.layout.planned_actions
        self.is_sure = downlink.ack_success == 1
        kept = {"zero": 0, "hold": 1, "buffer": loop.buffer_length}[loop.actuator]
        shapes = {
            "state": (1, states),
            "error": (1, states),
            "sensor": (0 if loop.steady_filter is None else 1, states),
            "held": (1, states),
            "flying": (uplink_delay, states),
            "commands": (self.longest * self.plan_length, actions),
            "fallback": (kept, actions),
            "assumed_fallback": (0 if self.is_sure else kept, actions),
        }
        self.size = sum(count * width for count, width in shapes.values())
        if self.size > MAX_STATES:
            raise OutOfReach
        sensor_noises = 0 if loop.steady_filter is None else loop.steady_filter[1].shape[1]
        rows, first = np.eye(self.size + states + sensor_noises), 0
        self.z: dict[str, list[Array]] = {}
        for name, (count, width) in shapes.items():
            self.z[name] = [rows[first + k * width : first + (k + 1) * width] for k in range(count)]
            first += count * width
        self.w, self.v = rows[first : first + states], rows[first + states :]
        self.no_action = np.zeros((actions, len(rows)))

    def slot(self, up: UplinkEvent, down: DownlinkEvent) -> SlotMatrices:
        """Return the matrices of a slot in which these two events occur."""
        loop, z, (x,) = self.loop, self.z, self.z["state"]
        sensor = z["sensor"][0] if z["sensor"] else 0 * x
        packets = [sensor if up.is_sampled else z["held"][0], *z["flying"]]
        error = z["error"][0] if up.adopted is None else packets[up.adopted]
        action, assumed, memory = self._control(x - error, down)
        kick = loop.noise_root @ self.w
        following = loop.a @ x + loop.b @ action + kick
        a, b = loop.predicted
        # The differences are taken first, so that they are exactly 0 for an exact predictor.
        drift = kick + (loop.a - a) @ x + (loop.b @ action - b @ assumed)
        rows = [following, a @ error + drift]
        if loop.steady_filter is not None:
            seen, on_noise = loop.steady_filter
            rows.append((np.eye(len(x)) - seen) @ (loop.a @ sensor + kick) - on_noise @ self.v)
        rows += [a @ packet + drift for packet in (packets[0], *packets[:-1])]
        whole, measured = np.vstack([*rows, *memory]), error if loop.after else z["error"][0]
        outputs = (form[:, : self.size] for form in (measured, x, action))
        return SlotMatrices(whole[:, : self.size], whole[:, self.size :], *outputs)

    def _control(self, estimate: Array, fates: DownlinkEvent) -> tuple[Array, Array, list[Array]]:
        """Return u, û, and the next slot's `commands`, `fallback` and `assumed_fallback`."""
        link, z = self.downlink, self.z
        assumed_fallback = z["fallback"] if self.is_sure else z["assumed_fallback"]
        length = self.plan_length
        plans = [z["commands"][k * length :][:length] for k in range(self.longest)]
        before = [link.believed_chances(fate, waited) for waited, fate in enumerate(fates[1:])]
        plan = self._plan(
            estimate, lambda ahead: self._applied(ahead, assumed_fallback, plans, before, 1)
        )
        plans.insert(0, plan)
        # The same rule gives the truth and, from the believed delays, the controller's expectation.
        accounts = [(z["fallback"], [link.true_chances(fate) for fate in fates])]
        if not self.is_sure:
            accounts.append(
                (assumed_fallback, [link.believed_chances(f, k) for k, f in enumerate(fates)])
            )
        actions = [self._applied(0, fallback, plans, chances, 0) for fallback, chances in accounts]
        memory = [action for plan in plans[:-1] for action in plan]
        for fallback, chances in accounts:
            oldest = (plans[-1:], chances[-1:], self.longest)
            memory += [self._applied(k + 1, fallback, *oldest) for k in range(len(fallback))]
        return actions[0], actions[-1], memory

    def _plan(self, estimate: Array, older_action: Callable[[int], Array]) -> list[Array]:
        """The planned actions of this slot's command, as in `cosim.engine.downlink.planner`.

        `older_action(k)` is the action that is expected k slots ahead from the older commands
        alone.
        """
        (a, b), plan = self.loop.predicted, []
        if_late = if_played = estimate
        for ahead in range(self.lead + self.plan_length):
            if ahead >= self.lead:
                chance = self.layout.chance_just_arrived(ahead - self.lead)
                if_played = (1 - chance) * if_played + chance * if_late
                plan.append(-self.loop.gain @ if_played)
                if_played = a @ if_played + b @ plan[-1]
            if ahead < self.longest:
                if_late = a @ if_late + b @ older_action(ahead)
        return plan

    def _applied(
        self,
        ahead: int,
        fallback: list[Array],
        plans: list[list[Array]],
        chances: list[Array],
        first_age: int,
    ) -> Array:
        """The mean action that the actuator applies `ahead` slots from now.

        `plans[k]` is the command that was sent `first_age` + k slots ago, and `chances[k]` holds
        the probability of each of its delays. The newest command to have arrived decides. So,
        starting from the fallback and going from the oldest command to the newest::

            action ← P(not arrived) action + Σ_delay P(delay) (its planned action for that slot)

        A `hold` actuator keeps the action for the slot of arrival, and a `zero` actuator applies
        one only in that slot.
        """
        holds = self.loop.actuator == "hold"
        action = (
            fallback[0] if holds else fallback[ahead] if ahead < len(fallback) else self.no_action
        )
        for age in reversed(range(first_age, first_age + len(plans))):
            plan, arrived = plans[age - first_age], chances[age - first_age][: age + ahead + 1]
            action = (1 - arrived.sum()) * action
            for delay in np.flatnonzero(arrived).tolist():
                at = (delay if holds else age + ahead) - self.lead
                if at < len(plan) and (self.loop.actuator != "zero" or delay == age + ahead):
                    action = action + arrived[delay] * plan[at]
        return action
