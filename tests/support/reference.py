"""A plain, slow simulator of one replication, packet by packet, written from the manual.

It shares only its uniform and normal numbers with the engine. Where a scheduler may break a tie
either way, it checks that the engine's pick is as good as its own, and then follows it.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from cosim.compute.streams import Stream


@dataclass
class Dice:
    """One replication's share of the numbers that a stream gives a whole block."""

    stream: Stream
    replication: int
    replications: int

    def child(self, *purpose):
        return Dice(self.stream.child(*purpose), self.replication, self.replications)

    def thrower(self, size, kind="uniform"):
        """A function that gives so many new numbers in each call."""
        out = np.zeros(size * self.replications)
        refill = getattr(self.stream, kind)(out)
        return lambda: (refill(), out[self.replication :: self.replications].copy())[1]

    def once(self, size):
        return self.stream.generator().random((self.replications, size))[self.replication]


def sensors_of(plant):
    return plant.get("sensors") or [plant.get("sensor")]


def terminals_of(plant):
    return plant["count"] * len(sensors_of(plant))


def choose(probabilities, uniform):
    return min(int((uniform >= np.cumsum(probabilities)).sum()), len(probabilities) - 1)


class Delays:
    def __init__(self, delay, dice, count):
        self.table = delay if isinstance(delay, dict) else {"values": [delay], "probabilities": [1]}
        self.longest, self.throw = max(self.table["values"]), dice.thrower(count)
        self.mean = np.dot(self.table["values"], self.table["probabilities"])

    def draw(self):
        return [self.table["values"][choose(self.table["probabilities"], u)] for u in self.throw()]


class Link:
    """`move` gives, for each terminal, whether a packet gets through, and the attempt's worth."""

    def __init__(self, table, knowledge, dice, count):
        """`moves` is (terminals, states, states), `success` (terminals, states or attempts)."""
        self.kind, self.knowledge, self.each = table["kind"], knowledge, np.arange(count)
        self.throw = dice.thrower(count * (2 if self.kind == "gilbert-elliott" else 1))
        if self.kind == "gilbert-elliott":
            keys = ("good_to_bad", "bad_to_good", "success_good", "success_bad")
            down, up, good, bad = (np.broadcast_to(table[key], count) for key in keys)
            self.moves = np.array([[1 - down, down], [up, 1 - up]]).transpose(2, 0, 1)
            self.success = np.array([good, bad]).T
            self.state = (dice.once(count) < down / (down + up)).astype(int)
        elif self.kind == "rayleigh":
            self.usual = np.full(
                count, np.exp(-(2 ** table["rate"] - 1) / 10 ** (table["snr_db"] / 10))
            )
            self.success = self.usual[:, None]
        elif self.kind == "bernoulli":
            self.usual = np.broadcast_to(table["success"], count)
            self.success = self.usual[:, None]
        else:
            self.success = np.array([table["success"]] * count)
        if self.kind == "markov":
            self.moves = np.array([table["transitions"]] * count)
            self.walk = dice.child("states").thrower(count)
        if self.kind in ("gilbert-elliott", "markov"):
            shares = np.linalg.matrix_power(self.moves, 2000)[:, 0]
            self.usual = (shares * self.success).sum(axis=1)
        if self.kind == "markov":
            self.state = np.array(list(map(choose, shares, dice.child("first").thrower(count)())))

    def attempts_left(self, made):
        if self.kind != "harq":
            return 1
        chances = self.success[0, np.minimum(made + np.arange(60), self.success.shape[1] - 1)]
        return 1 + np.cumprod(1 - chances).sum()

    def move(self, attempts):
        each, uniform = self.each, self.throw()
        self.uniform = uniform
        if self.kind in ("bernoulli", "harq", "rayleigh"):
            chance = self.success[each, np.minimum(attempts, self.success.shape[1] - 1)]
            good = uniform < chance
            known = good * 1.0 if self.knowledge == "present" else chance
            left = [np.array([self.attempts_left(r) for r in attempts + k]) for k in (0, 1)]
            return good, known + (1 - known) * (1 - left[1] / left[0])
        before, moves = self.state, self.moves[each, self.state]
        if self.kind == "markov":
            self.state = np.array(list(map(choose, moves, self.walk())))
        else:
            flips, uniform = uniform.reshape(2, -1)
            self.state = before ^ (flips < moves[each, 1 - before])
        known = {
            "none": self.usual,
            "previous": (moves * self.success).sum(axis=1),
            "present": self.success[each, self.state],
        }
        return uniform < known["present"], known[self.knowledge]


class Acks:
    def __init__(self, channel, longest_delay, dice, count):
        self.ack, self.longest_delay = channel.get("ack", "on-arrival"), longest_delay
        self.occupies = channel.get("occupies", False)
        table = self.ack if isinstance(self.ack, dict) else {"success": 1, "delay": 0}
        self.success = np.broadcast_to(table["success"], count)
        self.throw = dice.child("acks").thrower(count)
        self.delays = Delays(table["delay"], dice.child("ack delays"), count)

    def move(self):
        self.heard, self.late = self.throw() < self.success, self.delays.draw()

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
    number = 0
    """Among the terminals of its plant. Each of those steps the same plant on the same noise."""

    def __init__(self, model, plant, assumes, harq):
        self.model, self.plant, self.assumes, self.harq = model, plant, assumes, harq
        self.capacity = plant["queue"]["capacity"] if "queue" in plant else None
        self.states, self.actions, self.busy_until, self.wrong_for = {}, {}, -1, 0
        self.packets = []
        self.begin(0)

    def begin(self, slot):
        self.start, self.states[slot] = slot, np.zeros(self.model.states)
        self.held = self.confirmed = self.newest = slot - 1
        self.queue, self.kept, self.attempts, self.wrong_for = [], None, 0, 0

    def law(self, estimate):
        limit = self.plant.get("action_limit", np.inf)
        return np.clip(self.model.law(estimate), -limit, limit)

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

    def corrected(self, offer, slot):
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
    def __init__(self, table, models, replication, engine_choices):
        """`engine_choices` holds this replication's `transmitted`, and perhaps its `subchannel`."""
        self.table, self.channel, self.engine = table, table["channel"], engine_choices
        self.entries = list(zip(table["plants"], models, strict=True))
        self.count = sum(map(terminals_of, table["plants"]))
        (self.scheduler,) = table["schedulers"]
        self.dice = Dice(Stream(table["seed"]).child(0), replication, table["replications"])
        channel, count, uplink = self.channel, self.count, self.dice.child("link")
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
        self.terminals = [
            self.terminal_class(plant)(model, plant, assumes, harq)
            for plant, model in self.entries
            for _ in range(terminals_of(plant))
        ]
        self.noises = self.thrower("noise", [model.states for model in models], "normal")
        self.samples = self.thrower("samples", [1] * len(models), shared=False)
        self.aloha, self.turn = self.dice.child("scheduler").thrower(count), 0
        self.seats, self.rows = self.dice.child("scheduler").child("seats").thrower(count), {}

    def terminal_class(self, plant):
        return Terminal

    def thrower(self, purpose, sizes, kind="uniform", shared=True):
        """A function that gives each terminal a vector; if `shared`, the same within a plant."""
        throws = []
        for entry, ((plant, _), size) in enumerate(zip(self.entries, sizes, strict=True)):
            count = plant["count"] if shared else terminals_of(plant)
            throw = self.dice.child(entry, purpose).thrower(count * size, kind)
            throws.append((throw, (size, count), terminals_of(plant) // count))
        return lambda: [
            vector
            for throw, shape, each in throws
            for vector in throw().reshape(shape).T.repeat(each, 0)
        ]

    def keep(self, name, values):
        self.rows.setdefault(name, []).append(np.array(values, dtype=float))

    def keep_vectors(self, name, vectors):
        for d in range(max(map(len, vectors))):
            self.keep(f"{name}_{d}", [v[d] if d < len(v) else np.nan for v in vectors])

    def run(self):
        """Columns (slots, terminals), named as in a trace or as metrics; NaN where none applies."""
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
        queues = []
        for terminal, (draw,) in zip(self.terminals, self.samples(), strict=True):
            sampling = terminal.plant.get("sampling", {})
            is_due = slot % sampling.get("period", 1) == sampling.get("offset", 0)
            drops = is_due and draw < sampling.get("probability", 1) and terminal.take_sample(slot)
            queues.append((drops, len(terminal.queue)) if terminal.capacity else (np.nan, np.nan))
        if any(terminal.capacity for terminal in self.terminals):
            self.keep("drop_rate", [drops for drops, _ in queues])
            self.keep("queue_length", [length for _, length in queues])
        attempts = np.array([t.attempts * t.harq for t in self.terminals])
        moved = [
            (*link.move(attempts), delays.draw())
            for link, delays in zip(self.links, self.delays, strict=True)
        ]
        moved *= 1 if self.parallel else len(self.busy_until)
        self.good, self.chance, self.delay = map(np.array, zip(*moved, strict=True))
        if self.parallel and not self.channel.get("delay"):
            means = np.array([delays.mean for delays in self.delays])[:, None]
            occupies = self.channel.get("occupies") and self.acks.longest_delay
            between = 1 if occupies else max(self.count / len(means), 1)
            self.chance = self.chance * (between + means.min()) / (between + means)
        self.acks.move()

    def measure(self, slot):
        errors = [t.states[slot] - t.estimate(slot) for t in self.terminals]
        for terminal, error in zip(self.terminals, errors, strict=True):
            is_wrong = np.linalg.norm(error) > terminal.plant["aoii_tolerance"]
            terminal.wrong_for = (terminal.wrong_for + 1) * is_wrong
        self.keep_vectors("error", errors)
        counts = np.array([np.nan if t.number else 1 for t in self.terminals])  # once for a plant
        self.keep("mse", counts * [error @ error for error in errors])
        self.keep("age", [slot - t.held for t in self.terminals])
        self.keep("aoii", counts * [t.wrong_for for t in self.terminals])

    def schedule(self, slot):
        """The sub-channel of each terminal that transmits."""
        terminals = self.terminals
        self.offers = [t.next_packet(slot) for t in terminals]
        ready = [
            n
            for n, t in enumerate(terminals)
            if self.offers[n] is not None and t.busy_until < slot and self.can_pay(n)
        ]
        free = [k for k, until in enumerate(self.busy_until) if until < slot]
        beliefs = [t.believed(slot) for t in terminals]
        self.keep("believed_age", slot - np.array(beliefs))
        believed = [t.believed_estimate(slot) for t in terminals]
        self.keep_vectors(
            "believed_error", [t.states[slot] - x for t, x in zip(terminals, believed, strict=True)]
        )
        ages, errors = np.zeros((2, self.count))
        for n in ready:
            if (newest := terminals[n].newest) > beliefs[n]:
                corrected = terminals[n].corrected(newest, slot) - believed[n]
                ages[n], errors[n] = newest - beliefs[n], corrected @ corrected

        if self.scheduler == "aloha":
            chance, draws = min(len(self.busy_until) / self.count, 1), self.aloha()
            senders = [n for n in ready if draws[n] < chance and free]
            return {n: free[int(draws[n] / chance * len(free))] for n in senders}
        picks, seat_weights = self.engine_picks(slot, free), self.seats()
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
        self.assert_best(picks, 1 + seat_weights * self.chance, list(picks), free)
        return picks

    def engine_picks(self, slot, free):
        senders = np.flatnonzero(self.engine["transmitted"][slot]).tolist()
        if "subchannel" not in self.engine:
            return {n: free[turn] for turn, n in enumerate(senders)}
        return {n: int(self.engine["subchannel"][slot, n]) for n in senders}

    @staticmethod
    def assert_best(picks, worth, ready, free):
        open_to = worth[np.ix_(free, ready)]
        best = open_to[linear_sum_assignment(open_to, maximize=True)].sum()
        assert sum(worth[k, n] for n, k in picks.items()) == pytest.approx(best, abs=1e-9)

    def can_pay(self, n):
        return True

    def gets_through(self, n, k, picks):
        return self.good[k, n] and list(picks.values()).count(k) == 1

    def transmit(self, slot, picks):
        deliveries = np.zeros(self.count)
        for n, k in picks.items():
            terminal, delay = self.terminals[n], self.delay[k, n]
            deliveries[n] = through = self.gets_through(n, k, picks)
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
            terminal.actions[slot] = terminal.law(terminal.estimate(slot))
        return [terminal.actions[slot] for terminal in self.terminals]

    def step(self, slot, actions):
        for terminal, action, noise in zip(self.terminals, actions, self.noises(), strict=True):
            model = terminal.model
            terminal.states[slot + 1] = state = model.step(terminal.states[slot], action, noise)
            if model.failed(state) or slot + 1 - terminal.start >= model.max_steps:
                terminal.begin(slot + 1)
