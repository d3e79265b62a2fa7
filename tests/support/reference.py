"""A plain, slow simulator of one replication, packet by packet, written from the manual.

It shares only its uniform and normal numbers with the engine. Where a scheduler may break a tie
either way, it checks that the engine's pick is as good as its own, and then follows it.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest

from cosim.compute.streams import Stream


def dice(stream, size, kind="uniform"):
    out = np.zeros(size)
    refill = getattr(stream, kind)(out)
    return lambda: (refill(), out.copy())[1]


def choose(probabilities, uniform):
    return min(int((uniform >= np.cumsum(probabilities)).sum()), len(probabilities) - 1)


class Delays:
    def __init__(self, delay, stream, count):
        self.table = delay if isinstance(delay, dict) else {"values": [delay], "probabilities": [1]}
        self.longest, self.dice = max(self.table["values"]), dice(stream, count)

    def draw(self):
        return [self.table["values"][choose(self.table["probabilities"], u)] for u in self.dice()]


class Link:
    """`move` gives, for each terminal, whether a packet gets through, and the known chance."""

    def __init__(self, table, knowledge, stream, count):
        self.table, self.knowledge, kind = table, knowledge, table["kind"]
        self.dice = dice(stream, count * (2 if kind == "gilbert-elliott" else 1))
        if kind == "gilbert-elliott":
            down, up = table["good_to_bad"], table["bad_to_good"]
            self.moves = np.array([[1 - down, down], [up, 1 - up]])
            self.success = np.array([table["success_good"], table["success_bad"]])
            self.state = (stream.generator().random(count) < down / (down + up)).astype(int)
        if kind == "markov":
            self.moves, self.success = np.array(table["transitions"]), np.array(table["success"])
            self.walk = dice(stream.child("states"), count)
        if kind in ("gilbert-elliott", "markov"):
            shares = np.linalg.matrix_power(self.moves, 2000)[0]
            self.usual = shares @ self.success
        if kind == "markov":
            self.state = np.array([choose(shares, u) for u in dice(stream.child("first"), count)()])
        if kind == "bernoulli":
            self.usual = table["success"]
        if kind == "harq":
            failures = 1 - np.array(table["success"] + table["success"][-1:] * 2000)
            self.usual = 1 / (1 + np.cumprod(failures).sum())

    def move(self, attempts):
        kind, uniform = self.table["kind"], self.dice()
        if kind in ("bernoulli", "harq"):
            listed = np.atleast_1d(self.table["success"])
            chance = listed[np.minimum(attempts, len(listed) - 1)]
            good = uniform < chance
            return good, good * 1.0 if self.knowledge == "present" else chance
        before = self.state
        if kind == "markov":
            self.state = np.array(list(map(choose, self.moves[before], self.walk())))
        else:
            flips, uniform = uniform.reshape(2, -1)
            self.state = before ^ (flips < self.moves[before, 1 - before])
        known = {
            "none": np.full(len(before), self.usual),
            "previous": self.moves[before] @ self.success,
            "present": self.success[self.state],
        }
        return uniform < self.success[self.state], known[self.knowledge]


class Acks:
    def __init__(self, channel, longest_delay, stream, count):
        self.ack, self.longest_delay = channel.get("ack", "on-arrival"), longest_delay
        self.occupies = channel.get("occupies", False)
        table = self.ack if isinstance(self.ack, dict) else {"success": 1, "delay": 0}
        self.success, self.dice = table["success"], dice(stream.child("acks"), count)
        self.delays = Delays(table["delay"], stream.child("ack delays"), count)

    def move(self):
        self.heard, self.late = self.dice() < self.success, self.delays.draw()

    def verdict(self, n, through, delay):
        """Whether a packet sent now is confirmed, and after how many slots it is settled."""
        if self.ack in ("instant", "none"):
            return through or self.ack == "none", 0
        if through and self.heard[n]:
            return True, delay + self.late[n]
        return False, (delay if self.occupies else self.longest_delay) + self.delays.longest


@dataclass
class Packet:
    stamp: int
    arrives: int | None
    settles: int
    confirmed: bool


class Terminal:
    def __init__(self, model, table, assumes, harq):
        self.model, self.assumes, self.harq = model, assumes, harq
        self.capacity = table["queue"]["capacity"] if "queue" in table else None
        self.states, self.actions, self.busy_until, self.wrong_for = {}, {}, -1, 0
        self.packets = []
        self.begin(0)

    def begin(self, slot):
        self.start, self.states[slot] = slot, np.zeros(self.model.states)
        self.held = self.confirmed = self.newest = slot - 1
        self.queue, self.kept, self.attempts, self.wrong_for = [], None, 0, 0

    def rolled(self, stamp, slot):
        stamp = max(stamp, self.start)
        vector = self.states[stamp]
        for past in range(stamp, slot):
            vector = self.model.step(vector, self.actions[past], 0 * vector)
        return vector

    def estimate(self, slot):
        return self.rolled(self.held, slot)

    def believed_estimate(self, slot):
        return self.rolled(self.believed(slot), slot)

    def mended(self, offer, slot):
        is_newer = offer > self.believed(slot)
        return self.rolled(offer, slot) if is_newer else self.believed_estimate(slot)

    def unsettled(self, slot):
        return [p.stamp for p in self.packets if p.settles >= slot and p.stamp >= self.start]

    def believed(self, slot):
        return max([self.confirmed, *(self.unsettled(slot) if self.assumes else [])])

    def take_sample(self, slot):
        """Returns whether it was dropped."""
        self.newest = slot
        if self.capacity is None or len(self.queue) == self.capacity:
            return self.capacity is not None
        self.queue.append(slot)
        return False

    def next_packet(self, slot):
        if self.harq and self.attempts:
            return None if self.unsettled(slot) else self.kept
        if self.capacity is None:
            return self.newest if self.newest > self.believed(slot) else None
        counted = self.unsettled(slot) if self.assumes else []
        return next((stamp for stamp in self.queue if stamp not in counted), None)

    def receive_and_settle(self, slot):
        arrived = [p.stamp for p in self.packets if p.arrives == slot]
        self.held = max([self.held, *arrived])
        confirmed = [p.stamp for p in self.packets if p.settles == slot and p.confirmed]
        self.confirmed = max([self.confirmed, *confirmed])
        self.queue = [stamp for stamp in self.queue if stamp not in confirmed]
        self.attempts *= self.kept not in confirmed
        self.packets = [p for p in self.packets if max(p.settles, p.arrives or 0) > slot]
        return arrived, confirmed


@dataclass
class Model:
    """One plant's equations, on single vectors."""

    states: int
    step: object
    law: object = lambda estimate: np.zeros(0)
    failed: object = lambda state: False
    max_steps: float = np.inf
    actions: int = 0


class Simulator:
    terminal = Terminal

    def __init__(self, table, model, engine_trace):
        (self.plant,), self.channel = table["plants"], table["channel"]
        self.table, self.model, self.engine = table, model, engine_trace
        self.count, (self.scheduler,) = self.plant["count"], table["schedulers"]
        self.block = block = Stream(table["seed"]).child(0)
        channel, count, uplink = self.channel, self.count, block.child("link")
        self.parallel = channel["kind"] == "parallel"
        parts = channel["links"] if self.parallel else [channel]
        streams = [uplink.child(k) for k in range(len(parts))] if self.parallel else [uplink]
        knowledge = channel.get("knowledge", "none")
        self.links = [Link(p, knowledge, s, count) for p, s in zip(parts, streams, strict=True)]
        self.delays = [
            Delays(p.get("delay", 0), s.child("delays"), count)
            for p, s in zip(parts, streams, strict=True)
        ]
        self.acks = Acks(channel, max(d.longest for d in self.delays), uplink, count)
        self.busy_until = [-1] * (len(parts) if self.parallel else channel["subchannels"])
        assumes = channel.get("in_flight") != "ignore"
        harq = any(part["kind"] == "harq" for part in parts)
        self.terminals = [self.terminal(model, self.plant, assumes, harq) for _ in range(count)]
        self.noise = dice(block.child(0, "noise"), count * model.states, "normal")
        self.samples = dice(block.child(0, "samples"), count)
        self.aloha, self.turn = dice(block.child("scheduler"), count), 0
        self.rows = {}

    def keep(self, name, values):
        self.rows.setdefault(name, []).append(np.array(values, dtype=float))

    def run(self):
        """Columns (slots, terminals), named as in a trace or as metrics."""
        for slot in range(self.table["slots"]):
            self.arise(slot)
            if self.table["measure"] == "before":
                self.measure(slot)
            self.transmit(slot, self.schedule(slot))
            if self.table["measure"] == "after":
                self.measure(slot)
            self.step(slot, self.control(slot))
        return {name: np.array(rows) for name, rows in self.rows.items()}

    def arise(self, slot):
        sampling, draws = self.plant.get("sampling", {}), self.samples()
        due = slot % sampling.get("period", 1) == sampling.get("offset", 0)
        fresh = due & (draws < sampling.get("probability", 1))
        drops = [new and t.take_sample(slot) for t, new in zip(self.terminals, fresh, strict=True)]
        if "queue" in self.plant:
            self.keep("drop_rate", drops)
            self.keep("queue_length", [len(t.queue) for t in self.terminals])
        attempts = np.array([t.attempts * t.harq for t in self.terminals])
        moved = [
            (*link.move(attempts), delays.draw())
            for link, delays in zip(self.links, self.delays, strict=True)
        ]
        moved *= 1 if self.parallel else len(self.busy_until)
        self.good, self.chance, self.delay = map(np.array, zip(*moved, strict=True))
        self.acks.move()

    def measure(self, slot):
        errors = np.array([t.states[slot] - t.estimate(slot) for t in self.terminals])
        for terminal, error in zip(self.terminals, errors, strict=True):
            is_wrong = np.linalg.norm(error) > self.plant["aoii_tolerance"]
            terminal.wrong_for = (terminal.wrong_for + 1) * is_wrong
        self.keep("error", errors)
        self.keep("mse", (errors**2).sum(axis=1))
        self.keep("age", [slot - t.held for t in self.terminals])
        self.keep("aoii", [t.wrong_for for t in self.terminals])

    def schedule(self, slot):
        """The sub-channel of each terminal that transmits."""
        terminals = self.terminals
        self.offers = [t.next_packet(slot) for t in terminals]
        ready = [
            n for n, t in enumerate(terminals) if self.offers[n] is not None and t.busy_until < slot
        ]
        free = [k for k, until in enumerate(self.busy_until) if until < slot]
        beliefs = [t.believed(slot) for t in terminals]
        self.keep("believed_age", slot - np.array(beliefs))
        self.keep("believed_error", [t.states[slot] - t.believed_estimate(slot) for t in terminals])
        ages, errors = np.zeros((2, self.count))
        for n in ready:
            mended = terminals[n].mended(self.offers[n], slot) - terminals[n].believed_estimate(
                slot
            )
            ages[n], errors[n] = max(self.offers[n] - beliefs[n], 0), mended @ mended

        if self.scheduler == "aloha":
            chance, draws = min(len(self.busy_until) / self.count, 1), self.aloha()
            senders = [n for n in ready if draws[n] < chance and free]
            return {n: free[int(draws[n] / chance * len(free))] for n in senders}
        picks = self.engine_picks(slot, free)
        assert set(picks) <= set(ready)
        assert len(set(picks.values()) & set(free)) == len(picks)
        if self.scheduler == "aoi":
            self.assert_best(picks, self.chance * ages * (ages + 1), ready, free)
            return picks
        if self.scheduler == "round-robin":
            turns = sorted(ready, key=lambda n: (n - self.turn) % self.count)[: len(free)]
            assert set(picks) == set(turns)
            self.turn = (turns[-1] + 1) % self.count if 0 < len(turns) == len(free) else self.turn
        else:
            assert len(picks) == min(len(ready), len(free))
            self.assert_best(picks, 0 * self.chance + errors, ready, free)
        self.assert_best(picks, 1 + self.chance, list(picks), free)
        return picks

    def engine_picks(self, slot, free):
        senders = np.flatnonzero(self.engine["transmitted"][slot]).tolist()
        if "subchannel" not in self.engine:
            return {n: free[turn] for turn, n in enumerate(senders)}
        return {n: int(self.engine["subchannel"][slot, n]) for n in senders}

    @staticmethod
    def assert_best(picks, worth, ready, free):
        best = max(
            sum(worth[k, n] for k, n in zip(free, order, strict=True) if n is not None)
            for order in itertools.permutations([*ready, *[None] * len(free)], len(free))
        )
        assert sum(worth[k, n] for n, k in picks.items()) == pytest.approx(best, abs=1e-9)

    def transmit(self, slot, picks):
        deliveries = np.zeros(self.count)
        for n, k in picks.items():
            terminal, delay = self.terminals[n], self.delay[k, n]
            deliveries[n] = through = self.good[k, n] and list(picks.values()).count(k) == 1
            confirmed, wait = self.acks.verdict(n, through, delay)
            arrives = slot + delay if through else None
            terminal.packets.append(Packet(self.offers[n], arrives, slot + wait, confirmed))
            terminal.kept, terminal.attempts = self.offers[n], terminal.attempts + 1
            if self.channel.get("occupies"):
                terminal.busy_until = slot + delay
                self.busy_until[k] = max(self.busy_until[k], slot + delay)
        news = [terminal.receive_and_settle(slot) for terminal in self.terminals]
        self.keep("update_rate", [n in picks for n in range(self.count)])
        self.keep("delivery_rate", deliveries)
        self.keep(
            "sent_sample", [self.offers[n] if n in picks else np.nan for n in range(self.count)]
        )
        self.keep("delivered_sample", [max(arrived, default=np.nan) for arrived, _ in news])
        self.keep("acknowledged", [bool(acks) and self.acks.ack != "none" for _, acks in news])

    def control(self, slot):
        """The applied actions."""
        for terminal in self.terminals:
            terminal.actions[slot] = self.model.law(terminal.estimate(slot))
        return [terminal.actions[slot] for terminal in self.terminals]

    def step(self, slot, actions):
        noises = self.noise().reshape(self.model.states, -1).T
        for terminal, action, noise in zip(self.terminals, actions, noises, strict=True):
            terminal.states[slot + 1] = state = self.model.step(
                terminal.states[slot], action, noise
            )
            if self.model.failed(state) or slot + 1 - terminal.start >= self.model.max_steps:
                terminal.begin(slot + 1)
