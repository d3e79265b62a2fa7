"""Random linear scenarios, and their second moments by dense Kronecker products.

It shares nothing with the product's analysis: it uses plain coordinates, every mode at once, and
finds each slot's matrix by stepping unit vectors through a written-out slot.
"""

import itertools

import numpy as np
from scipy.linalg import solve_discrete_are


def random_link(rng, worst):
    if rng.random() < 0.5:
        return {"kind": "bernoulli", "success": rng.uniform(worst, 1)}
    begins, ends = rng.uniform(0.02, 0.3), rng.uniform(worst, 0.95)
    return {"kind": "gilbert-elliott", "good_to_bad": begins, "bad_to_good": ends}


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 3)
    a, b = rng.normal(size=(size, size)), rng.normal(size=(size, 1))
    a *= rng.uniform(0.7, 1.45) / np.abs(np.linalg.eigvals(a)).max()
    p = solve_discrete_are(a, b, np.eye(size), np.eye(1))
    gain = np.linalg.solve(1 + b.T @ p @ b, b.T @ p @ a) * rng.choice([1, 1, 0.6, 1.5, 2.2])
    plant = {"kind": "linear", "count": int(rng.integers(1, 4)), "a": a, "b": b}
    plant |= {"cost": {"q": np.eye(size), "r": 0.5}, "controller": {"kind": "linear", "gain": gain}}
    wrong = {"kind": "model", "parameters": {"a": a * rng.uniform(0.8, 1.1)}}
    plant["predictor"] = ["model", "model", "model", "hold", wrong][rng.integers(5)]
    if rng.random() < 0.25:
        plant["sensor"] = {"kind": "kalman", "c": rng.normal(size=(1, size)), "noise_cov": 1}
    table = {"seed": seed, "slots": 1500, "replications": 48, "plants": [plant]}
    table["measure"] = ["before", "after"][rng.integers(2)]
    table["channel"] = random_link(rng, 0.4) | {"delay": int(rng.choice([0, 0, 1, 2]))}
    table["schedulers"] = [["round-robin", "randomized", "aloha"][rng.integers(3)]]
    if rng.random() < 0.5:
        plant |= {"actuator": ["zero", "hold", "buffer"][rng.integers(3)], "buffer_length": 2}
        table["downlink"] = random_link(rng, 0.6) | {"ack": ["on-arrival", "none"][rng.integers(2)]}
    return table


def link_chain(link):
    """Transitions, and each state's success."""
    if link["kind"] == "bernoulli":
        return np.ones((1, 1)), [link["success"]]
    begins, ends = link["good_to_bad"], link["bad_to_good"]
    return np.array([[1 - begins, begins], [ends, 1 - ends]]), [1, 0]


class Slot:
    def __init__(self, table):
        (self.plant,), self.table = table["plants"], table
        self.a, self.b, self.size = self.plant["a"], self.plant["b"], len(self.plant["a"])
        self.delay, self.down = table["channel"]["delay"], table.get("downlink")
        self.states = (3 + self.delay) * self.size + 4
        if sensor := self.plant.get("sensor"):
            p = solve_discrete_are(self.a.T, sensor["c"].T, np.eye(self.size), np.eye(1))
            self.filter_gain = p @ sensor["c"].T / (sensor["c"] @ p @ sensor["c"].T + 1)

    def predict(self, x, u):
        if self.plant["predictor"] == "hold":
            return x
        a = (
            self.a
            if self.plant["predictor"] == "model"
            else self.plant["predictor"]["parameters"]["a"]
        )
        return a @ x + self.b @ u

    def actuate(self, plan, stored, share):
        """The action, and what is stored for the next two slots."""
        kind = self.plant.get("actuator", "zero")
        action = share * plan[0] + (1 - share) * stored[:1]
        if kind == "buffer":
            return action, share * np.vstack(plan[1:]) + (1 - share) * np.vstack(
                [stored[1:], 0 * action]
            )
        return action, np.vstack([action * (kind == "hold"), 0 * action])

    def matrices(self, arrives, is_applied):
        """The next state from the state and the noises; the error; the roots of the cost."""
        unit = np.eye(self.states + self.size + 1)
        x, estimate, z, *flying = np.split(unit[: self.states - 4], 3 + self.delay)
        stored, assumed_stored = np.split(unit[self.states - 4 : self.states], 2)
        w, v = unit[self.states : -1], unit[-1:]
        packets = [z if "sensor" in self.plant else x, *flying]
        after = packets[-1] if arrives else estimate
        error = x - (after if self.table["measure"] == "after" else estimate)
        plan, future = [], after
        for _ in range(3):
            plan.append(-self.plant["controller"]["gain"] @ future)
            future = self.predict(future, plan[-1])
        u, stored = self.actuate(plan, stored, is_applied)
        assumed = u
        if self.down and self.down["ack"] == "none":
            moves, success = link_chain(self.down)
            usual = np.linalg.matrix_power(moves, 4096)[0] @ success
            assumed, assumed_stored = self.actuate(plan, assumed_stored, usual)
        else:
            assumed_stored = 0 * stored
        following, z = self.a @ x + self.b @ u + w, self.a @ z + self.b @ u
        if sensor := self.plant.get("sensor"):
            z = z + self.filter_gain @ (sensor["c"] @ (following - z) + v)
        rolled = [self.predict(vector, assumed) for vector in (after, *packets[:-1])]
        rows = [following, rolled[0], z * bool(sensor), *rolled[1:], stored, assumed_stored]
        return np.vstack(rows), error, np.vstack([x, 0.5**0.5 * u])


def solve(table):
    """For mse and control_cost: the second moment's growth in a slot, and any finite mean."""
    count, (scheduler,) = table["plants"][0]["count"], table["schedulers"]
    turns = {
        "round-robin": [1] + [0] * (count - 1),
        "randomized": [1 / count],
        "aloha": [(1 - 1 / count) ** (count - 1) / count],
    }[scheduler]
    found, plant = {}, table["plants"][0]
    is_apart = plant["predictor"] == "model" and table.get("downlink", {}).get("ack") != "none"
    for name in ("mse", "control_cost"):
        slot = Slot(table)
        found[name] = _solve(slot, turns, name, errors_alone=is_apart and name == "mse")
    return found


def _solve(slot, turns, name, errors_alone):
    up = link_chain(slot.table["channel"])
    down = link_chain(slot.down or {"kind": "bernoulli", "success": 1})
    modes = list(itertools.product(range(len(turns)), range(len(up[1])), range(len(down[1]))))
    n, size = slot.states, slot.size
    keep = back = np.eye(n)
    if errors_alone:  # x less each copy of it moves by itself, also while x diverges
        copies = [k for k in range(1, 3 + slot.delay) if k != 2 or "sensor" in slot.plant]
        back = np.hstack([-np.eye(n)[:, k * size : (k + 1) * size] for k in copies])
        keep = back.T + np.tile(np.eye(n)[:size], (len(copies), 1))
    tables = {pair: slot.matrices(*pair) for pair in itertools.product((0, 1), repeat=2)}
    live = np.any([(keep @ whole).any(axis=1) for whole, _, _ in tables.values()], axis=0)
    keep, back = keep[live], back[:, live]
    square = len(keep) ** 2
    operator, forcing = (
        np.zeros((len(modes), square, len(modes), square)),
        np.zeros((len(modes), square)),
    )
    weights = np.zeros((len(modes), square))
    shares = [np.linalg.matrix_power(moves, 4096)[0] for moves, _ in (up, down)]
    for (m, (phase, i, j)), (pair, (whole, *outputs)) in itertools.product(
        enumerate(modes), tables.items()
    ):
        through = (turns[phase] * up[1][i], down[1][j])
        chance = np.prod(
            [p if happens else 1 - p for p, happens in zip(through, pair, strict=True)]
        )
        a, g = keep @ whole[:, :n] @ back, keep @ whole[:, n:]
        c = outputs[name != "mse"][:, :n] @ back
        weights[m] += chance * (c.T @ c).ravel()
        for k, (later, i2, j2) in enumerate(modes):
            move = chance * (later == (phase + 1) % len(turns)) * up[0][i, i2] * down[0][j, j2]
            operator[k, :, m] += move * np.kron(a, a)
            forcing[k] += move * shares[0][i] * shares[1][j] / len(turns) * (g @ g.T).ravel()
    operator = operator.reshape(forcing.size, -1)
    growth = _radius(operator)
    if growth >= 1:
        return growth, None
    return growth, weights.ravel() @ np.linalg.solve(
        np.eye(forcing.size) - operator, forcing.ravel()
    )


def _radius(operator):
    """By 24 squarings, which is quicker than all the eigenvalues."""
    used = operator.any(axis=0) & operator.any(axis=1)
    power, logarithm = operator[np.ix_(used, used)], 0.0
    for squarings in range(24):
        if not (size := np.abs(power).max(initial=0)):
            return 0.0
        logarithm += np.log(size) / 2**squarings
        power = np.where(np.abs(power) > 1e-100 * size, power / size, 0)
        power = power @ power
    return np.exp(logarithm)
