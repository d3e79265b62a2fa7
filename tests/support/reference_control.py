"""The reference simulator's control side: commands on a downlink, and the receiver's filter."""

from dataclasses import dataclass

import numpy as np

from reference import Acks, Delays, Link, Simulator, Terminal, sensors_of


def chances_of(delay):
    if isinstance(delay, dict):
        return dict(zip(delay["values"], delay["probabilities"], strict=True))
    return {delay: 1.0}


@dataclass
class Command:
    stamp: int
    plan: dict
    arrives: int | None
    heard: int | None


class CommandedTerminal(Terminal):
    """`actions` holds what the controller now expects of each past slot."""

    def begin(self, slot):
        super().begin(slot)
        self.commands, self.spreads, self.first_assumed = [], {}, {}

    def believed_estimate(self, slot):
        # The terminal does not hear the late answers that the controller does.
        revised, self.actions = self.actions, self.first_assumed
        estimate, self.actions = super().believed_estimate(slot), revised
        return estimate if self.has_own_belief else super().believed_estimate(slot)

    def corrected(self, offer, slot):
        revised = self.actions
        self.actions = self.first_assumed if self.has_own_belief else revised
        estimate, self.actions = super().corrected(offer, slot), revised
        return estimate


class FilteringTerminal(CommandedTerminal):
    """`group` is all terminals of its plant, whose outputs go into one filter."""

    def join(self, group):
        self.group, self.number = group, group.index(self)
        self.c, self.v = (
            np.array(sensors_of(self.plant)[self.number][k]) for k in ("c", "noise_cov")
        )
        values, vectors = np.linalg.eigh(self.v)
        self.root = vectors * values**0.5 @ vectors.T

    def sense(self, slot, glitch):
        self.outputs[slot] = self.c @ self.states[slot] + self.root @ glitch

    def begin(self, slot):
        super().begin(slot)
        self.outputs, self.arrived, self.sure = {}, set(), set()

    def receive_and_settle(self, slot):
        arrived, confirmed = super().receive_and_settle(slot)
        self.arrived.update(arrived)
        self.sure.update(confirmed)
        return arrived, confirmed

    def filtered(self, stamps_of, slot):
        a, b, stamps = self.plant["a"], self.plant["b"], list(map(stamps_of, self.group))
        x, p = self.states[0], np.zeros_like(a)
        for past in range(slot + 1):
            for own in (own for own in self.group if past in stamps[own.number]):
                gain = p @ own.c.T @ np.linalg.inv(own.c @ p @ own.c.T + own.v)
                x, p = x + gain @ (own.outputs[past] - own.c @ x), p - gain @ own.c @ p
            if past < slot:
                spread = self.spreads.get(past, np.zeros((b.shape[1],) * 2))
                x, p = (
                    a @ x + b @ self.actions[past],
                    a @ p @ a.T + np.eye(len(a)) + b @ spread @ b.T,
                )
        return x

    def counted(self, slot):
        return self.sure | set(self.unsettled(slot) if self.assumes else [])

    def estimate(self, slot):
        return self.filtered(lambda own: own.arrived, slot)

    def believed_estimate(self, slot):
        return self.filtered(lambda own: own.counted(slot), slot)

    def corrected(self, offer, slot):
        return self.filtered(
            lambda own: own.counted(slot) | ({offer} if own is self else set()), slot
        )


class ControlSimulator(Simulator):
    def __init__(self, table, models, replication, engine_choices):
        super().__init__(table, models, replication, engine_choices)
        plants, harq = table["plants"], self.terminals[0].harq
        is_plain = not harq and not any(
            plant.keys() & {"sampling", "sensor", "sensors"} for plant in plants
        )
        is_prompt = self.acks.longest_delay == 0 and self.acks.ack in ("on-arrival", "instant")
        for terminal in self.terminals:
            terminal.has_own_belief = not (is_plain and is_prompt)
        left = list(self.terminals)
        while left:
            size = len(sensors_of(left[0].plant))
            group, left = left[:size], left[size:]
            for terminal in group if isinstance(group[0], FilteringTerminal) else ():
                terminal.join(group)
        self.glitches = []
        for number in range(max(len(sensors_of(plant)) for plant in plants)):
            sensors = [[*sensors_of(plant), None, None][number] for plant in plants]
            outputs = [len(sensor["c"]) if sensor else 1 for sensor in sensors]
            self.glitches.append(
                self.thrower(f"sensor {number}" if number else "sensor", outputs, "normal")
            )
        self.downlink = link = table.get("downlink")
        if link:
            dice = self.dice.child("downlink")
            self.down = Link(link, "none", dice, self.count)
            self.down_delays = Delays(link["delay"], dice.child("delays"), self.count)
            self.down_acks = Acks(link, self.down_delays.longest, dice, self.count)

    def terminal_class(self, plant):
        return FilteringTerminal if sensors_of(plant)[0] else CommandedTerminal

    def arise(self, slot):
        super().arise(slot)
        glitches = [throw() for throw in self.glitches]
        for n, terminal in enumerate(self.terminals):
            if isinstance(terminal, FilteringTerminal):
                terminal.sense(slot, glitches[terminal.number][n])

    def arrival_chances(self, n, command, known):
        """Slot by slot, for a command to plant n, given the answers back by slot `known`."""
        acks, success = self.down_acks, self.down.usual[n]
        if command.heard is not None and command.heard <= known:
            return {command.arrives: 1.0}
        if acks.ack == "instant":
            return {}
        answers = chances_of(acks.delays.table)
        weights = {}
        for delay, chance in chances_of(self.downlink["delay"]).items():
            back = sum(p for late, p in answers.items() if command.stamp + delay + late <= known)
            silent = 1 if acks.ack == "none" else 1 - acks.success[n] * back
            weights[command.stamp + delay] = success * chance * silent
        total = sum(weights.values()) + 1 - success
        return {slot: weight / total for slot, weight in weights.items()}

    def outcomes(self, terminal, slot, chances):
        """Pairs of a chance and the action that is then applied in a slot."""
        newest, nothing = 1.0, np.zeros(terminal.model.actions)
        actuator = terminal.plant["actuator"]
        for command in reversed(terminal.commands):
            arrivals = {at: p for at, p in chances(command).items() if at <= slot}
            for at, chance in arrivals.items():
                entry = {"zero": slot if at == slot else None, "hold": at, "buffer": slot}[actuator]
                yield newest * chance, command.plan.get(entry, nothing)
            newest *= 1 - sum(arrivals.values())
            if newest < 1e-14:
                break
        yield newest, nothing

    def expected(self, n, slot, known):
        terminal = self.terminals[n]
        pairs = list(self.outcomes(terminal, slot, lambda c: self.arrival_chances(n, c, known)))
        mean = sum(chance * action for chance, action in pairs)
        return mean, sum(chance * np.outer(u - mean, u - mean) for chance, u in pairs)

    def plan(self, n, slot):
        terminal, delays = self.terminals[n], chances_of(self.downlink["delay"])
        plant, model = terminal.plant, terminal.model
        is_buffered = plant["actuator"] == "buffer"
        # `late` is the state without this command; `played` the chance and state once it is there.
        plan, late, played = {}, terminal.estimate(slot), (0.0, 0.0)
        for ahead in range(max(delays) + 1 + is_buffered * plant["buffer_length"]):
            if ahead >= min(delays):
                cases = [(delays.get(ahead, 0), late), played] if is_buffered else [(1, late)]
                total = sum(chance for chance, _ in cases)
                x = sum(chance * state for chance, state in cases) / total
                plan[slot + ahead] = terminal.law(x)
                played = total, model.step(x, plan[slot + ahead], 0 * x)
            late = model.step(late, self.expected(n, slot + ahead, slot - 1)[0], 0 * late)
        return plan

    def control(self, slot):
        if not self.downlink:
            for terminal in self.terminals:
                terminal.first_assumed[slot] = terminal.law(terminal.estimate(slot))
            return super().control(slot)
        good, delays = self.down.move(np.zeros(self.count, int))[0], self.down_delays.draw()
        self.down_acks.move()
        applied = []
        for n, terminal in enumerate(self.terminals):
            if not terminal.model.actions:
                terminal.actions[slot] = terminal.first_assumed[slot] = np.zeros(0)
                applied.append(np.zeros(0))
                continue
            confirmed, wait = self.down_acks.verdict(n, good[n], delays[n])
            heard = slot + wait if confirmed and self.down_acks.ack != "none" else None
            arrives = slot + delays[n] if good[n] else None
            terminal.commands.append(Command(slot, self.plan(n, slot), arrives, heard))
            truth = self.outcomes(
                terminal, slot, lambda c: {} if c.arrives is None else {c.arrives: 1}
            )
            applied.append(sum(chance * action for chance, action in truth))
            for past in range(max(slot - self.down_acks.delays.longest, terminal.start), slot + 1):
                terminal.actions[past], terminal.spreads[past] = self.expected(n, past, slot)
            terminal.first_assumed[slot] = terminal.actions[slot]
        self.keep_vectors("action", applied)
        return applied
