"""A link of your own that decides each packet's fate after it has seen who sends, and how."""

import numpy as np

import cosim


class SuccessiveCancellation(cosim.Link):
    """The receiver decodes the strongest signal, subtracts it, and goes on until one fails."""

    sees_senders = True

    snr_db: float = 10.0

    def success_probability(self, terminals):
        return np.exp(-(10 ** (-self.snr_db / 10)))

    def start(self, view):
        means = np.array([10 ** ((self.snr_db + (m.gain_db or 0)) / 10) for m in view.modes])

        def decide():
            # Drawn for all terminals, so that every scheduler meets the same fading.
            power = view.sent * means[view.mode] * view.rng.exponential(size=view.sent.shape)
            order = np.argsort(-power, axis=1)
            ranked = np.take_along_axis(power, order, axis=1)
            weaker = ranked.sum(axis=1, keepdims=True) - ranked.cumsum(axis=1)
            decoded = np.logical_and.accumulate(ranked >= 1 + weaker, axis=1)
            return np.take_along_axis(decoded, order.argsort(axis=1), axis=1)

        return decide


if __name__ == "__main__":
    link = SuccessiveCancellation(modes=[{"gain_db": 0}, {"gain_db": 10, "energy": 10}])
    cosim.check(link)
    schedulers = [
        {"kind": "aloha", "name": "one power", "probability": 0.3},
        {"kind": "aloha", "name": "two powers", "probability": 0.3, "mode": "age > 4"},
    ]
    scenario = {"plants": [{"kind": "wiener", "count": 8}], "channel": link, "slots": 2000}
    for result in cosim.run(scenario | {"schedulers": schedulers}):
        print(result.scheduler, result.metrics["age"], result.metrics["energy"])
