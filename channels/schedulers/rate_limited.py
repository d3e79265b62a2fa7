"""The paper's single-terminal schemes: a limit on the long-run rate, and no contest for slots."""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from channels.schedulers.ranking import at_present_chance
from channels.schedulers.uoi import update_index
from channels.solvers.lookup import bind_lookup
from channels.solvers.priced import Policy
from channels.solvers.relaxation import Relaxation, mixed_to_rate, relax
from channels.solvers.source import sources_of
from channels.solvers.theory import meets_theorem_assumptions, single_terminal_bound
from cosim.compute.arrays import Array, flat
from cosim.compute.draws import bind_coins
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import bind_difference
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError
from cosim.features.analyses import AGE_THRESHOLDS
from cosim.inputs.parameters import Positive, Share
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import Scheduler
from cosim.protocols.scheduler_view import SchedulerView

_PRICE_GAIN, _PRICE_SETTLES = 0.03, 10_000


class _RateLimited(Scheduler):
    rate: Share
    """ρ: the share of slots in which each terminal may transmit."""

    def check(self, fleet: Fleet) -> None:
        if fleet.terminals > fleet.subchannels:
            raise InputError(
                f"{self.title} decides for each terminal alone, so {fleet.terminals} terminals "
                f"need {fleet.terminals} subchannels; raise subchannels, or use uoi"
            )

    def mean_budget(self, fleet: Fleet) -> float:
        return self.rate * fleet.terminals

    def settling_slots(self, fleet: Fleet) -> float:
        return 20 / self.rate


@kernel
def _serve_queue(
    index: Array, active: Array, v: float, rate: float, queue: Array, out: Array
) -> None:
    for i in range(out.size):
        out[i] = active[i] & (index[i] > v * queue[i])
        queue[i] = max(queue[i] - rate + out[i], 0.0)


class UoiAdaptive(_RateLimited):
    """Transmit when the update index is above V times a virtual queue of overspent slots.

    This is the paper's scheme for one terminal (Proposition 2). U is 1 in a slot with a
    transmission::

        J = p Σ_d (ω̄ (1 / (p ρ) − 1) + ω_d) Q_d²
        U = 1 if J > V H, and 0 otherwise
        H <- max(H − ρ + U, 0)

    J is the index of `uoi` with the `rate` ρ as the share: Q is the error, ω the next weight, ω̄
    the mean weight and p the chance of delivery. The virtual queue H starts at 0. By Theorem 1, the
    long-run rate is at most ρ, and the mean UoI at most ω̄ σ² / (p ρ) + V / 2, where σ² is the
    variance that a slot adds to the error. Each terminal needs a sub-channel of its own.

    Examples
    --------
    >>> import cosim
    >>> scheduler = {"kind": "uoi-adaptive", "rate": 0.25, "v": 1}
    >>> scenario = cosim.load({"plants": [{"kind": "wiener"}], "schedulers": [scheduler]})
    >>> cosim.single_terminal_bound(mean_weight=1, variance=1, success=1, rate=0.25, v=1)
    4.5
    """

    waits_for_errors = True

    v: Positive = 1.0
    """V: larger keeps to the rate over shorter spans, at a higher UoI."""

    def upper_bound(self, fleet: Fleet) -> tuple[str, float] | None:
        if not meets_theorem_assumptions(fleet):
            return None
        terminals = zip(fleet.mean_weight, fleet.error_variance, fleet.success, strict=True)
        bounds = [single_terminal_bound(*terms, self.rate, self.v) for terms in terminals]
        return "Theorem 1", float(np.mean(bounds))

    def settling_slots(self, fleet: Fleet) -> float:
        # The queue climbs to about ω̄ σ² / (V ρ²), and its drift near there is a share of ρ.
        queue = (fleet.mean_weight * fleet.error_variance).max() / (self.v * self.rate**2)
        return 8 * queue / self.rate + super().settling_slots(fleet)

    def start(self, view: SchedulerView) -> Call:
        view = view.for_ranking
        index = at_present_chance(view, update_index(view, self.rate))
        queue, picked = view.zeros(), view.zeros(bool)
        view.watch("queue", queue)
        inputs = (flat(index.output), flat(view.active), self.v, self.rate)
        return Stage(
            chain(index.run, bind(_serve_queue, *inputs, flat(queue), flat(picked))), picked
        )


def _at_random(view: SchedulerView, probability: Array, compute: Call) -> Stage:
    picked = view.zeros(bool)
    return Stage(chain(compute, bind_coins(view.stream, probability, picked)), picked)


@lru_cache(maxsize=8)
def _optimum(fleet: Fleet, rate: float) -> tuple[Relaxation, Policy]:
    relaxation = relax(fleet, rate)
    return relaxation, mixed_to_rate(relaxation, rate)


@kernel
def _keep_to_rate(worth: Array, usual: float, rate: float, debt: Array, picked: Array) -> None:
    for i in range(picked.size):
        picked[i] = worth[i] > usual * math.sinh(_PRICE_GAIN * debt[i])
        debt[i] += picked[i] - rate


def _with_feedback(view: SchedulerView, relaxation: Relaxation, rate: float) -> Stage:
    """Let the price follow the overspent slots, so the rate holds although the grid is not exact.

    With λ the solved price, and D the transmissions so far less those that the rate allows, the
    terminal transmits if that is worth more than λ (1 + sinh(_PRICE_GAIN · D)).
    """
    problem, policy, price = relaxation.problems[0], relaxation.sparing[0], relaxation.price
    worth, debt, picked = view.zeros(), view.zeros(), view.zeros(bool)
    table = policy.value_of_transmitting(price)[None] - price
    look_up = bind_lookup(view, slice(0, 1), problem.grid.squares, table, np.zeros(1), worth)
    usual = price or 1e-3 * relaxation.uoi
    pick = bind(_keep_to_rate, flat(worth), usual, rate, flat(debt), flat(picked))
    return Stage(chain(look_up, pick), picked)


class UoiOptimal(_RateLimited):
    """For one scalar terminal, the least UoI at exactly this rate, by policy iteration.

    With the weight ω, the penalty δ of the error Q, and U = 1 in a slot with a transmission::

        minimize the mean of ω δ(Q)    subject to    mean of U = ρ

    The limit ρ = `rate` is replaced by a price λ for each transmission, and the mean of ω δ(Q) + λ
    U is minimized on a grid of errors. The two optimal policies whose rates lie either side of ρ
    are then mixed (Beutler and Ross, 1985). Where a few noise values put the errors between the
    grid's nodes, the price instead moves with the slots that have been overspent.

    Examples
    --------
    >>> import cosim
    >>> scheduler = {"kind": "uoi-optimal", "rate": 0.25}
    >>> cosim.load({"plants": [{"kind": "wiener"}], "schedulers": [scheduler]}).schedulers[0].rate
    0.25
    """

    def check(self, fleet: Fleet) -> None:
        if fleet.terminals > 1:
            raise InputError(f"{self.title} is for one terminal; for a fleet use uoi-whittle")
        with self.explaining():
            sources_of(fleet)

    def settling_slots(self, fleet: Fleet) -> float:
        with suppress(InputError):
            if sources_of(fleet)[0].has_atoms_off_the_grid():
                return max(_PRICE_SETTLES, super().settling_slots(fleet))
        return super().settling_slots(fleet)

    def warnings(self, fleet: Fleet) -> list[str]:
        return relax(fleet, self.rate).warnings()

    def start(self, view: SchedulerView) -> Call:
        with self.explaining():
            relaxation, policy = _optimum(view.fleet, self.rate)
        if relaxation.problems[0].grid.source.has_atoms_off_the_grid():
            return _with_feedback(view, relaxation, self.rate)
        probability, squares = view.zeros(), relaxation.problems[0].grid.squares
        table = policy.transmit[None]
        look_up = bind_lookup(view, slice(0, 1), squares, table, np.zeros(1), probability)
        return _at_random(view, probability, look_up)


class AoiOptimal(_RateLimited):
    """The policy of least mean age at exactly this rate: wait, then transmit until a delivery.

    With the chance of delivery p, a cycle from one delivery to the next has 1 / p attempts on
    average. So the `rate` ρ fixes its mean number of silent slots::

        wait = (1 / ρ − 1) / p
        P(transmit) = age − wait, clipped to the range from 0 to 1

    This mixes the two nearest whole waits, which gives that mean with the least spread. It is the
    paper's age-optimal baseline. Each terminal needs a sub-channel of its own.

    Examples
    --------
    On a perfect link at ρ = 0.25, the age runs through 1, 2, 3 and 4:

    >>> import cosim
    >>> source = {"plants": [{"kind": "wiener"}], "slots": 100, "replications": 2}
    >>> (result,) = cosim.run(source | {"schedulers": [{"kind": "aoi-optimal", "rate": 0.25}]})
    >>> result.metrics["age"].mean
    2.5
    """

    reads_errors = False

    def check(self, fleet: Fleet) -> None:
        super().check(fleet)
        with self.explaining():
            AGE_THRESHOLDS.require(fleet)
            if not fleet.success.all():
                raise InputError("needs success above 0")

    def start(self, view: SchedulerView) -> Call:
        # A coin takes a chance below 0 as 0, and one above 1 as 1.
        wait, probability = (1 / self.rate - 1) / view.success, view.zeros()
        return _at_random(
            view, probability, bind_difference(view.age, view.tiled(wait), probability)
        )
