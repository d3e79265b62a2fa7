"""The reference simulator's radio: modes, batteries and capture."""

import numpy as np

from reference import Simulator, choose


class RadioSimulator(Simulator):
    """The scheduler's mode is (slot + terminal) modulo their number."""

    def __init__(self, table, models, replication, engine_choices):
        super().__init__(
            table | {"schedulers": [table["schedulers"][0]["kind"]]},
            models,
            replication,
            engine_choices,
        )
        self.modes = self.channel["modes"]
        delays = [mode.get("delay", 0) for mode in self.modes]
        if all("delay" in mode for mode in self.modes):
            self.acks.longest_delay = 0
        self.acks.longest_delay = max(self.acks.longest_delay, *delays)
        self.charge = [t.plant.get("battery", {}).get("capacity", np.inf) for t in self.terminals]
        self.harvests = [
            self.dice.child("link").child("harvest", entry).thrower(plant["count"])
            for entry, (plant, _) in enumerate(self.entries)
        ]

    def snr(self, n):
        return 10 ** ((self.channel["snr_db"] + self.mode[n].get("gain_db", 0)) / 10)

    def arise(self, slot):
        self.mode = [self.modes[(slot + n) % len(self.modes)] for n in range(self.count)]
        kept = [terminal.attempts for terminal in self.terminals]
        for terminal, mode in zip(self.terminals, self.mode, strict=True):
            terminal.attempts *= not mode.get("fresh")
        super().arise(slot)
        for n, (terminal, mode) in enumerate(zip(self.terminals, self.mode, strict=True)):
            terminal.attempts, chance = kept[n], mode.get("success")
            if "gain_db" in mode:
                chance = np.exp(-(2 ** self.channel["rate"] - 1) / self.snr(n))
            if chance is not None:
                self.good[:, n] = self.links[0].uniform[n] < chance
                self.chance[:, n] = (
                    self.good[:, n] if self.channel["knowledge"] == "present" else chance
                )
            self.delay[:, n] = mode.get("delay", self.delay[:, n])

    def can_pay(self, n):
        return self.charge[n] >= self.mode[n]["energy"]

    def gets_through(self, n, k, picks):
        if not self.channel.get("capture"):
            return super().gets_through(n, k, picks)
        powers = {
            m: -self.snr(m) * np.log(self.links[0].uniform[m]) for m in picks if picks[m] == k
        }
        return (
            np.log2(1 + powers[n] / (1 + sum(powers.values()) - powers[n])) >= self.channel["rate"]
        )

    def transmit(self, slot, picks):
        for n in (n for n in picks if self.mode[n].get("fresh")):
            self.terminals[n].attempts, self.offers[n] = 0, self.terminals[n].newest
        super().transmit(slot, picks)
        spent = [mode["energy"] * (n in picks) for n, mode in enumerate(self.mode)]
        self.keep("energy", spent)
        has_one = np.array([1 if "battery" in t.plant else np.nan for t in self.terminals])
        if np.isfinite(has_one).any():
            self.keep("battery", has_one * self.charge)
            self.keep("energy_outage", has_one * [not self.can_pay(n) for n in range(self.count)])
        for n, draw in enumerate(np.concatenate([throw() for throw in self.harvests])):
            if battery := self.terminals[n].plant.get("battery"):
                gain = battery["harvest"]["values"][
                    choose(battery["harvest"]["probabilities"], draw)
                ]
                self.charge[n] = min(self.charge[n] - spent[n] + gain, battery["capacity"])
