"""The matrices of one slot of a linear loop, for each pair of uplink and downlink events.

Every quantity is a *form*: a matrix that takes the state z, and then the noise, to it. Samples and
estimates are kept as their errors, so what does not depend on the plant's state has exact zeros.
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
class Loop:
    a: Array
    b: Array
    noise_root: Array
    predicted: tuple[Array, Array]
    gain: Array
    steady_filter: tuple[Array, Array] | None = None
    actuator: str = "zero"
    buffer_length: int = 0
    after: bool = False


class Slot(NamedTuple):
    following: Array
    noise: Array
    error: Array
    state: Array
    action: Array


class LoopForms:
    def __init__(self, loop: Loop, uplink_delay: int, downlink: DownlinkModel) -> None:
        self.loop, self.downlink = loop, downlink
        (states, actions), self.longest = loop.b.shape, len(downlink.delays) - 1
        self.layout = CommandLayout(downlink.delays, loop.buffer_length)
        self.lead, self.entries = self.layout.lead, self.layout.entries
        self.is_sure = downlink.ack_success == 1
        kept = {"zero": 0, "hold": 1, "buffer": loop.buffer_length}[loop.actuator]
        shapes = {
            "state": (1, states),
            "error": (1, states),
            "sensor": (loop.steady_filter is not None, states),
            "held": (1, states),
            "flying": (uplink_delay, states),
            "commands": (self.longest * self.entries, actions),
            "fallback": (kept, actions),
            "assumed_fallback": (kept * (not self.is_sure), actions),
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

    def slot(self, up: UplinkEvent, down: DownlinkEvent) -> Slot:
        loop, z, (x,) = self.loop, self.z, self.z["state"]
        sensor = z["sensor"][0] if z["sensor"] else 0 * x
        packets = [sensor if up.is_sampled else z["held"][0], *z["flying"]]
        error = z["error"][0] if up.adopted is None else packets[up.adopted]
        action, assumed, memory = self._control(x - error, down)
        kick = loop.noise_root @ self.w
        following = loop.a @ x + loop.b @ action + kick
        # Apart, so that equal terms cancel exactly.
        (a, b), drift = loop.predicted, kick
        drift = drift + (loop.a - a) @ x + (loop.b @ action - b @ assumed)
        rows = [following, a @ error + drift]
        if loop.steady_filter is not None:
            seen, on_noise = loop.steady_filter
            rows.append((np.eye(len(x)) - seen) @ (loop.a @ sensor + kick) - on_noise @ self.v)
        rows += [a @ packet + drift for packet in (packets[0], *packets[:-1])]
        whole, measured = np.vstack([*rows, *memory]), error if loop.after else z["error"][0]
        outputs = (form[:, : self.size] for form in (measured, x, action))
        return Slot(whole[:, : self.size], whole[:, self.size :], *outputs)

    def _control(self, estimate: Array, fates: DownlinkEvent) -> tuple[Array, Array, list[Array]]:
        """The applied action, the assumed one, and the rows of what the downlink keeps."""
        link, z = self.downlink, self.z
        assumed_fallback = z["fallback"] if self.is_sure else z["assumed_fallback"]
        plans = [z["commands"][k * self.entries :][: self.entries] for k in range(self.longest)]
        before = [link.believed_chances(fate, waited) for waited, fate in enumerate(fates[1:])]
        plan = self._plan(
            estimate, lambda ahead: self._applied(ahead, assumed_fallback, plans, before, 1)
        )
        plans.insert(0, plan)
        views = [(z["fallback"], [link.true_chances(fate) for fate in fates])]
        if not self.is_sure:
            views.append(
                (assumed_fallback, [link.believed_chances(f, k) for k, f in enumerate(fates)])
            )
        actions = [self._applied(0, fallback, plans, chances, 0) for fallback, chances in views]
        memory = [entry for plan in plans[:-1] for entry in plan]
        for fallback, chances in views:
            oldest = (plans[-1:], chances[-1:], self.longest)
            memory += [self._applied(k + 1, fallback, *oldest) for k in range(len(fallback))]
        return actions[0], actions[-1], memory

    def _plan(self, estimate: Array, older_action: Callable[[int], Array]) -> list[Array]:
        """The entries of this slot's command, by the recursion in `engine/downlink/planner.py`."""
        (a, b), plan = self.loop.predicted, []
        if_late = if_played = estimate
        for ahead in range(self.lead + self.entries):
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
        """The mean action so far ahead, from commands of rising age with those chances of delay."""
        holds = self.loop.actuator == "hold"
        action = (
            fallback[0] if holds else fallback[ahead] if ahead < len(fallback) else self.no_action
        )
        for age in reversed(range(first_age, first_age + len(plans))):
            plan, arrived = plans[age - first_age], chances[age - first_age][: age + ahead + 1]
            action = (1 - arrived.sum()) * action
            for delay in np.flatnonzero(arrived).tolist():
                entry = (delay if holds else age + ahead) - self.lead
                if entry < len(plan) and (self.loop.actuator != "zero" or delay == age + ahead):
                    action = action + arrived[delay] * plan[entry]
        return action
